"""The complete-data likelihood, ``p(data, segmentation)``, from a segmentation's statistics."""

import torch
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.diagonal import drop_diagonal
from pyro_rffhsmm.distributions.families import unwrap
from pyro_rffhsmm.distributions.gaussian import Gaussian
from pyro_rffhsmm.distributions.scoring import LOG_TWO_PI
from pyro_rffhsmm.distributions.support import log_prob_seen
from pyro_rffhsmm.sweep.statistics import Statistics, gaussian_of
from pyro_rffhsmm.sweep.tracing.program import Execution

PARTS = ("initial", "transition", "duration", "emission")  # the arguments of HiddenSemiMarkov


def log_joint(run: Execution, statistics: Statistics) -> Tensor:
    """``log p(latent sites, segmentation, data)``."""
    priors = [site.log_prob() for site in run.sites.values()]
    likelihood = [log_part(part, run.hsmm, statistics) for part in PARTS]
    return torch.stack(priors + likelihood).sum()


def log_part(part: str, hsmm: HiddenSemiMarkov, statistics: Statistics) -> Tensor:
    """The term of ``log p(data, segmentation)`` that depends on one argument of ``hsmm``."""
    if part == "emission":
        if statistics.frames is not None:
            return log_prob_seen(hsmm.emission, statistics.frames).double().sum()
        gaussian = gaussian_of(hsmm)
        if gaussian is None:
            raise ValueError(
                "A continuous site changes the emission from a Gaussian to a "
                f"{type(unwrap(hsmm.emission)).__name__}. Make the choice a discrete site."
            )
        return gaussian_log_likelihood(gaussian, statistics)
    if part == "duration":
        log_probs = hsmm.log_duration()
        total = (statistics.duration * log_probs.where(statistics.duration > 0, 0.0)).sum()
        if hsmm.censored == "both":  # each first class is divided by its mean duration
            options = hsmm.timing.durations(log_probs.device).double()
            total = total - (statistics.initial * (log_probs.exp() @ options).log()).sum()
        return total
    counts = counts_for(part, hsmm, statistics)
    return (counts * getattr(hsmm, part).double().where(counts > 0, 1.0).log()).sum()


def counts_for(part: str, hsmm: HiddenSemiMarkov, statistics: Statistics) -> Tensor:
    """The counts of ``initial`` or ``transition``, in the shape of that argument."""
    counts: Tensor = getattr(statistics, part)
    if part == "transition" and not hsmm.self_transitions:
        return drop_diagonal(counts)
    return counts


def gaussian_log_likelihood(gaussian: Gaussian, statistics: Statistics) -> Tensor:
    count = statistics.moments()[0]
    if gaussian.full:
        normaliser = (count[:, :, 0].sum(1) * torch.logdet(gaussian.precision)).sum()
    else:
        normaliser = (count * gaussian.precision.log()).sum()
    squares = (gaussian.precision * scatter(statistics, gaussian.loc, gaussian.full)).sum()
    return 0.5 * (normaliser - squares - count.sum() * LOG_TWO_PI)


def scatter(statistics: Statistics, loc: Tensor, full: bool) -> Tensor:
    """Sums of squared residuals from ``loc``, in the shape of ``statistics.square``."""
    count, total, square = statistics.moments()
    half = total - 0.5 * count * loc
    return square - loc.mT @ half - half.mT @ loc if full else square - 2 * loc * half
