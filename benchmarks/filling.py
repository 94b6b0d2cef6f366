"""Measure how well ``Result.trajectories`` fills in hidden values of real recordings.

A tenth of each channel is hidden, in runs of one mean duration, before ``segment`` is fitted. The
table gives the root mean squared error on those values, in units of each channel's standard
deviation. Run it as ``python benchmarks/filling.py [set ...]``.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import header, read_benchmark, row

from pyro_rffhsmm import segment

SETS = [
    "birdsong",
    "characters",
    "cmu14",
    "ecg",
    "gait",
    "gesture_phase",
    "hapt_raw",
    "mocap6",
    "peeling",
]
HIDDEN_SHARE = 0.1


def measure(name: str) -> list[str]:
    """Return the errors of the channel means, of linear interpolation and of the trajectory."""
    recordings = read_benchmark(name)
    labels = [np.asarray(truth) for truth in recordings.truth]
    num_segments = sum(1 + (truth[1:] != truth[:-1]).sum() for truth in labels)
    duration = round(sum(map(len, labels)) / num_segments)
    rng = np.random.default_rng(0)
    damaged = []
    for table in recordings:
        is_hidden = rng.random((len(table) // duration + 2, table.shape[1])) < HIDDEN_SHARE
        first = rng.integers(duration)
        damaged.append(table.mask(is_hidden.repeat(duration, 0)[first : first + len(table)]))
    with warnings.catch_warnings(action="ignore"):
        result = segment(damaged, len(set(np.concatenate(labels))), mean_duration=duration)

    truth, given = pd.concat(list(recordings)), pd.concat(damaged)
    trajectory = np.concatenate(result.trajectories())
    interpolated = pd.concat(table.interpolate(limit_direction="both") for table in damaged)
    is_scored = given.isna().to_numpy() & ~np.isnan(trajectory)
    errors = [
        ((truth.to_numpy() - np.asarray(estimate)) / truth.std().to_numpy())[is_scored]
        for estimate in (given.mean(), interpolated, trajectory)
    ]
    return [f"{np.sqrt(np.nanmean(error**2)):.2f}" for error in errors]


if __name__ == "__main__":
    header("set", "channel means", "linear interpolation", "trajectory")
    for name in sys.argv[1:] or SETS:
        row(name, *measure(name))
