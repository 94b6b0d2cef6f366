"""What each ingredient of ``segment`` contributes: mean NHD with that one taken away.

Each set is fitted with the candidate that ``segment`` chooses for it, but for the last row.
"""

import sys
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from common import SETTINGS, benchmark_set, header, row

from pyro_rffhsmm import automatic, segment
from pyro_rffhsmm.infer import search
from pyro_rffhsmm.metrics import normalized_hamming_distance

SEEDS = range(3)
CHOSEN = {"cmu14": 1, "mocap6": 1, "characters": 0, "openpack": 0}
BUILD, CANDIDATES = automatic.Candidate.model, automatic.CANDIDATES


def model(**changes: object) -> AbstractContextManager:
    return patch.object(automatic.Candidate, "model", lambda *a: replace(BUILD(*a), **changes))


def searching(**changes: object) -> AbstractContextManager:
    return patch.object(automatic, "KEEP_ALL", automatic.KEEP_ALL._replace(**changes))


WITHOUT = {
    "nothing": nullcontext,
    "stretching": lambda: model(stretch=False),
    "covariance across channels": lambda: model(full_covariance=False),
    "stickiness": lambda: model(stickiness=0.0),
    "annealing": lambda: searching(first_weight=1.0),
    "the lower weight after annealing": lambda: searching(last_weight=1.0),
    "split and merge": lambda: patch.object(search, "split", lambda e, rows, label, size: label),
    "relabelling": lambda: patch.object(search, "relabel", lambda e, rows, label, prior: label),
    "shifting": lambda: searching(shifts=()),
    "the choice of model (the other one)": nullcontext,
}

if __name__ == "__main__":
    names = sys.argv[1:] or list(SETTINGS)
    header("taken away", *names)
    for title, change in WITHOUT.items():
        means = []
        for name in names:
            data, candidate = benchmark_set(name), CANDIDATES[CHOSEN[name] ^ ("other" in title)]
            with change(), patch.object(automatic, "CANDIDATES", [candidate]):
                fits = [segment(data, *SETTINGS[name], seed=s, progress=False) for s in SEEDS]
            means.append(np.mean([normalized_hamming_distance(f.labels, data.truth) for f in fits]))
        row(title, *(f"{mean:.2f}" for mean in means))
