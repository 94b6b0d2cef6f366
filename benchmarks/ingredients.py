"""What each ingredient of ``segment`` contributes: mean NHD with that one taken away.

Each set is fitted with the candidate that ``segment`` chooses for it, but for the last row. The
fits are single chains, since choosing the best of six would hide much of each difference.
"""

import sys
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from common import SETTINGS, benchmark_set, header, row
from pyro_rffhsmm.auto.candidates import Candidate

from pyro_rffhsmm import datasets, segment
from pyro_rffhsmm.auto import job
from pyro_rffhsmm.infer.search import schedule
from pyro_rffhsmm.metrics import normalized_hamming_distance

SEEDS = range(8)
CHOSEN = {"cmu14": 1, "mocap6": 1, "characters": 0, "openpack": 0, "gestures": 0}
BUILD, CANDIDATES = Candidate.model, job.CANDIDATES


def model(**changes: object) -> AbstractContextManager:
    return patch.object(Candidate, "model", lambda *a: replace(BUILD(*a), **changes))


def searching(**changes: object) -> AbstractContextManager:
    return patch.object(job, "KEEP_ALL", job.KEEP_ALL._replace(**changes))


WITHOUT = {
    "nothing": nullcontext,
    "stretching": lambda: model(stretch=False),
    "covariance across channels": lambda: model(full_covariance=False),
    "smoothing": lambda: patch.object(schedule, "_smoothed", lambda frames: frames),
    "annealing": lambda: searching(first_power=1.0),
    "the lower weight after annealing": lambda: searching(last_power=1.0),
    "split and merge": lambda: patch.object(schedule, "split_classes", lambda *given: given[2]),
    "shifting": lambda: searching(shifts=()),
    "the choice of model (the other one)": nullcontext,
}


def score(name: str, seed: int) -> float:
    if name == "gestures":
        data, settings = datasets.gestures(seed=seed), (5, 10, 20, 40)
    else:
        data, settings = benchmark_set(name), SETTINGS[name]
    result = segment(data, *settings, seed=seed, num_chains=1, num_sweeps=4, progress=False)
    return normalized_hamming_distance(result.labels, data.truth)


if __name__ == "__main__":
    names = sys.argv[1:] or list(CHOSEN)
    header("taken away", *names)
    for title, change in WITHOUT.items():
        means = []
        for name in names:
            candidate = CANDIDATES[CHOSEN[name] ^ ("other" in title)]
            with change(), patch.object(job, "CANDIDATES", [candidate]):
                means.append(np.mean([score(name, seed) for seed in SEEDS]))
        row(title, *(f"{mean:.2f}" for mean in means))
