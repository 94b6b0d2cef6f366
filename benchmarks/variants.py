"""Measure the accuracy and the time of ``segment`` with other priors and other models.

Run it as ``python variants.py [SET ...]``. By default it uses all the benchmark sets. The protocol
is "given", under which ``segment`` is told the number of classes and the mean duration. The
variants are fitted in rotation, so that a change in the machine's load affects them equally.
"""

import itertools
import sys
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
from common import header, row
from protocols import SETS, Score, on_two_cores, ours, score
from torch import Tensor

from pyro_rffhsmm import RFFHSMM, PerformedMotions


class GammaDurations(PerformedMotions):
    """The default model, with Gamma durations of about the same centre and spread."""

    def durations(self, ones: Tensor) -> dist.Gamma:
        """Sample the default model's two sites, and return a Gamma distribution."""
        log_normal = super().durations(ones)
        shape = log_normal.scale**-2
        return dist.Gamma(shape, shape / log_normal.loc.exp())


class PoissonDurations(PerformedMotions):
    """The default model, with Poisson durations and a learnt rate for each class."""

    def durations(self, ones: Tensor) -> dist.Poisson:
        """Sample the rates, and return a Poisson distribution."""
        prior = dist.Gamma(self.mean_duration, 1.0).expand([self.num_classes])
        return dist.Poisson(pyro.sample("rate", prior.to_event(1)))


SEEDS = range(3)
# The arguments of `segment` for each variant. The times are given relative to the first.
VARIANTS = {
    "the default": {},
    "Laplace(0, 0.3) weights": {"priors": {"weights": dist.Laplace(0.0, 0.3)}},
    "Gamma durations": {"model": GammaDurations},
    "Poisson durations": {"model": PoissonDurations},
    "`model=RFFHSMM`": {"model": RFFHSMM},
}


def score_variant(seed: int, set_name: str, variant: str) -> Score:
    """Fit one variant to one data set, and return its score."""
    return score(set_name, "given", partial(ours, **VARIANTS[variant]), seed)


if __name__ == "__main__":
    set_names = sys.argv[1:] or SETS
    scores = on_two_cores(score_variant, itertools.product(SEEDS, set_names, VARIANTS))
    # Each field of `table` has the shape (variants, sets, seeds).
    table = Score(*np.reshape(scores, (len(SEEDS), len(set_names), len(VARIANTS), -1)).T)
    header("variant", "mean error", "range over seeds", "time ratio", "on the worst set")
    for variant, errors, seconds in zip(VARIANTS, table.error, table.seconds, strict=True):
        by_seed = errors.mean(0)
        row(
            variant,
            f"{errors.mean():.3f}",
            f"{by_seed.min():.3f} to {by_seed.max():.3f}",
            f"{seconds.sum() / table.seconds[0].sum():.2f}",
            f"{(seconds.sum(1) / table.seconds[0].sum(1)).max():.2f}",
        )
