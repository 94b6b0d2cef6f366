"""The complete-data likelihood, ``p(data, segmentation)``, from a segmentation's statistics."""

import torch
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.bins import times_own_matrix
from pyro_rffhsmm.distributions.covariates import tilted
from pyro_rffhsmm.distributions.diagonal import drop_diagonal
from pyro_rffhsmm.distributions.families import unwrap
from pyro_rffhsmm.distributions.gaussian import Gaussian
from pyro_rffhsmm.distributions.readable import transition_weights_of
from pyro_rffhsmm.distributions.scoring import LOG_TWO_PI
from pyro_rffhsmm.distributions.support import log_prob_seen
from pyro_rffhsmm.sweep.statistics import Moves, Statistics, gaussian_of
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
    if part == "transition" and statistics.moves is not None:
        return log_moves(hsmm, statistics.moves).sum()
    counts = counts_for(part, hsmm, statistics)
    return (counts * getattr(hsmm, part).double().where(counts > 0, 1.0).log()).sum()


def counts_for(part: str, hsmm: HiddenSemiMarkov, statistics: Statistics) -> Tensor:
    """The counts of ``initial`` or ``transition``, with the last axes of that argument."""
    counts: Tensor = getattr(statistics, part)
    if part == "transition" and not hsmm.self_transitions:
        return drop_diagonal(counts)
    return counts


def gaussian_log_likelihood(gaussian: Gaussian, statistics: Statistics) -> Tensor:
    moments = statistics.moments()
    if gaussian.full:
        normaliser = (moments.seen[..., 0].sum(-1) * torch.logdet(gaussian.precision)).sum()
    else:
        normaliser = (moments.seen * gaussian.precision.log()).sum()
    squares = moments.weighted_squares(gaussian)
    return 0.5 * (normaliser - squares - moments.seen.sum() * LOG_TWO_PI)


def log_moves(hsmm: HiddenSemiMarkov, moves: Moves) -> Tensor:
    """The log probability of each transition, given its inputs."""
    rows = hsmm.log_tables().transition[0].expand(hsmm.num_groups, -1, -1)
    weights = transition_weights_of(hsmm)[0]
    if len(weights) == 1:
        bias = moves.inputs @ weights[0]
    else:
        bias = times_own_matrix(moves.inputs, weights, moves.group)
    return tilted(rows[moves.group, moves.before], bias).gather(1, moves.after[:, None])[:, 0]
