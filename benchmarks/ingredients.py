"""Measure what each ingredient of ``segment`` contributes, by the mean error without it.

Run it as ``python ingredients.py [SET ...]``. By default it uses all the benchmark sets. An
ingredient of the search or the model is removed through an argument of ``segment``. One of the
preparation is removed by patching a constant. The two protocols come from ``protocols``: under
"given", ``segment`` is told the number of classes and the mean duration, and under "examples" it
also gets a few labelled segments of each class.
"""

import itertools
import sys
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
from common import header, row
from protocols import SETS, on_two_cores, ours, score

from pyro_rffhsmm import MotionModel, PerformedMotions
from pyro_rffhsmm.auto import examples, options
from pyro_rffhsmm.auto.problem import SEARCH
from pyro_rffhsmm.signals.steps import averaging


class SharedDurations(PerformedMotions):
    """The default model, with one fixed distribution of durations for all classes."""

    durations = MotionModel.durations


# The seeds of each protocol. Under "examples", the seed also chooses which segments are labelled.
SEEDS = {"given": range(3), "examples": range(6)}
# For each protocol and ingredient: the arguments of `segment` that remove it, or the patch.
ABLATIONS = {
    "given": {
        "nothing": {},
        "the rounds of split and merge": {"search": replace(SEARCH, rounds=0, annealing_sweeps=18)},
        "annealing": {"search": replace(SEARCH, first_share=1.0)},
        "dropout": {"search": replace(SEARCH, dropout=0.0)},
        "all chains but one": {"num_chains": 1},
        "the strong prior on the noise": {"model": partial(PerformedMotions, noise_frames=3.0)},
        "each class's own duration": {"model": SharedDurations},
        "the subjects' offsets": patch.object(options, "MIN_SEGMENTS_FOR_OFFSET", np.inf),
        "the movement channel": patch.object(averaging, "MOVEMENT_STD", 1e-4),
    },
    "examples": {
        "nothing": {},
        "patterns of movement": patch.object(options, "MAX_MOVEMENT_PATTERNS", 0),
        "the start from centred recordings": patch.object(examples, "MIN_EXPLAINED_SHARE", np.inf),
    },
}


def error_without(protocol: str, ingredient: str, seed: int, set_name: str) -> float:
    """Return the error on one benchmark set without an ingredient."""
    ablation = ABLATIONS[protocol][ingredient]
    arguments, context = (ablation, nullcontext()) if isinstance(ablation, dict) else ({}, ablation)
    with context:
        return score(set_name, protocol, partial(ours, **arguments), seed).error


if __name__ == "__main__":
    set_names = sys.argv[1:] or SETS
    header("protocol", "taken away", "mean error", "range over seeds")
    for protocol, ingredients in ABLATIONS.items():
        for ingredient in ingredients:
            jobs = itertools.product([protocol], [ingredient], SEEDS[protocol], set_names)
            by_seed = np.reshape(on_two_cores(error_without, jobs), (-1, len(set_names))).mean(1)
            spread = f"{by_seed.min():.3f} to {by_seed.max():.3f}"
            row(protocol, ingredient, f"{by_seed.mean():.3f}", spread)
