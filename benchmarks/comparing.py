"""Measure whether ``compare`` detects a harmful change to the model, and ignores a change of seed.

Every third recording of a data set is held out, and ``segment`` is fitted to the others with the
true number of classes and the true median duration. Each changed model is fitted both by a new call
of ``segment`` and by ``refit``. The true labels of the held-out recordings give a second opinion on
whether the change does harm.
"""

import itertools
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from common import SEEDS, header, row
from protocols import load_task, on_two_cores

from pyro_rffhsmm import RFFHSMM, PerformedMotions, RandomFourierFeatures, Result, compare, segment
from pyro_rffhsmm.metrics import normalized_hamming_distance

warnings.filterwarnings("ignore", "The predictions of")  # the table shows the effective draws

SETS = ["characters", "digits", "gait", "mocap6"]
# The changed models. The default lengthscale is 0.12.
CHANGES = {
    "lengthscale x 5": partial(PerformedMotions, features=RandomFourierFeatures(40, 0.6)),
    "`RFFHSMM`": RFFHSMM,
}


class Outcome(NamedTuple):
    """One comparison of a changed fit with the default fit."""

    behind: float  # the default's elpd minus the changed fit's, in nats
    error: float  # the standard error of that difference
    added_distance: float  # the changed fit's NHD on the held-out labels, minus the default's
    effective_draws: float  # of the default fit


def compare_changes(set_name: str) -> dict[str, list[Outcome]]:
    """Return each change's outcomes on a data set: one for each seed, or each pair of seeds."""
    task, truth, _ = load_task(set_name, "given", seed=0)
    train = [recording for index, recording in enumerate(task.recordings) if index % 3 != 2]
    held_out = task.recordings[2::3]
    truth = np.concatenate(np.split(truth, np.cumsum([*map(len, task.recordings)])[:-1])[2::3])
    fit = partial(segment, train, task.num_classes, mean_duration=task.duration, progress=False)

    def distance(result: Result) -> float:
        """Return the NHD of a fit's labels for the held-out frames that have a true label."""
        labels = np.concatenate(result.predict(held_out))
        return normalized_hamming_distance(labels[truth != ""], truth[truth != ""])

    def outcome(default: Result, changed: Result) -> Outcome:
        """Compare two fits on the held-out recordings."""
        table = compare({"default": default, "changed": changed}, held_out)
        return Outcome(
            behind=table["elpd"]["default"] - table["elpd"]["changed"],
            error=table["dse"].max(),
            added_distance=distance(changed) - distance(default),
            effective_draws=table["effective_draws"]["default"],
        )

    defaults = {seed: fit(seed=seed) for seed in SEEDS}
    pairs = itertools.combinations(defaults.values(), 2)
    outcomes = {"another seed": [outcome(*pair) for pair in pairs]}
    for change, model in CHANGES.items():
        outcomes[change] = [
            outcome(default, fit(seed=seed, model=model)) for seed, default in defaults.items()
        ]
        outcomes[f"{change}, by refit"] = [
            outcome(default, default.refit(model=model)) for default in defaults.values()
        ]
    return outcomes


def print_row(change: str, set_name: str, outcomes: list[Outcome]) -> None:
    """Print how many comparisons went each way by over two standard errors, and their means."""
    behind, error, added_distance, effective_draws = np.array(outcomes).T
    row(
        change,
        set_name,
        f"{(behind > 2 * error).sum()} of {len(outcomes)}",
        (behind < -2 * error).sum(),
        f"{behind.mean():,.0f}",
        f"{error.mean():,.0f}",
        f"{added_distance.mean():+.2f}",
        f"{effective_draws.mean():.0f}",
    )


if __name__ == "__main__":
    by_set = on_two_cores(compare_changes, [(set_name,) for set_name in SETS])
    header("change", "set", "behind", "ahead", "nats behind", "dse", "NHD", "draws")
    for change in by_set[0]:
        for set_name, outcomes in zip(SETS, by_set, strict=True):
            print_row(change, set_name, outcomes[change])
