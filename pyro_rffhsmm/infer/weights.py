"""The Gaussian conditional of template weights, and the updates built on it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..distributions.gaussian import unwrap
from .program import Run
from .statistics import Statistics, gaussian_log_likelihood, gaussian_of
from .update import Chain, ClosedForm, Update


class WeightPosterior(NamedTuple):
    """Independent Gaussian blocks of S weights each; ``unpack`` arranges them as (..., M, D)."""

    location: Tensor  # (..., blocks, S, 1)
    root: Tensor  # (..., blocks, S, S), the Cholesky factor of the precision
    unpack: Callable[[Tensor], Tensor]

    @property
    def mean(self) -> Tensor:
        return self.unpack(self.location[..., 0])

    def noise(self, count: int) -> Tensor:
        """Draws less the mean; (count, ..., M, D)."""
        white = self.root.new_empty((*self.root.shape[:-1], count)).normal_()
        return self.unpack(
            torch.linalg.solve_triangular(self.root.mT, white, upper=True).movedim(-1, 0)
        )


def weight_posterior(
    features: Tensor,
    precision: Tensor,
    full: bool,
    count: Tensor,
    total: Tensor,
    prior_loc: Tensor,
    prior_precision: Tensor,
) -> WeightPosterior:
    """Bayesian linear regression from sums at each position.

    Shapes: ``features`` (..., G, M); ``precision`` as in :class:`Gaussian`; ``count`` and
    ``total`` (..., C, G, D); the prior's (..., C, M, D).
    """

    def solve(
        matrix: Tensor, vector: Tensor, unpack: Callable[[Tensor], Tensor]
    ) -> WeightPosterior:
        root = torch.linalg.cholesky(matrix)
        return WeightPosterior(torch.cholesky_solve(vector[..., None], root), root, unpack)

    pull = prior_precision * prior_loc
    if not full:
        products = (features[..., None] * features[..., None, :]).flatten(-2)
        matrix = ((count * precision).mT @ products).unflatten(-1, (features.size(-1), -1))
        vector = features.mT @ (total * precision) + pull
        return solve(matrix + prior_precision.mT.diag_embed(), vector.mT, lambda x: x.mT)
    gram = (features * count[..., :1]).mT @ features
    vector = features.mT @ total @ precision + pull
    shared = prior_precision.stride(-1) == 0 or (
        not prior_precision.requires_grad and (prior_precision == prior_precision[..., :1]).all()
    )
    if shared and not precision.requires_grad:  # eigh has no gradient at equal eigenvalues
        values, axes = torch.linalg.eigh(precision)  # along these the channels are independent
        matrix = values[..., None, None] * gram[..., None, :, :]
        matrix = matrix + prior_precision[..., 0].diag_embed()[..., None, :, :]
        return solve(matrix, (vector @ axes).mT, lambda x: x.mT @ axes.mT)
    matrix = torch.einsum("...mn,...de->...mdne", gram, precision).flatten(-2).flatten(-3, -2)
    matrix = matrix + prior_precision.flatten(-2).diag_embed()
    return solve(
        matrix[..., None, :, :],
        vector.flatten(-2)[..., None, :],
        lambda x: x[..., 0, :].unflatten(-1, vector.shape[-2:]),
    )


def _conditional(
    run: Run, statistics: Statistics, loc: Tensor, variance: Tensor
) -> WeightPosterior:
    emission, gaussian = unwrap(run.hsmm.emission), gaussian_of(run.hsmm)
    assert gaussian is not None
    count, total, _ = statistics.moments()
    shape = emission.weights.shape[-3:]
    loc, precision = (
        x.double().expand(emission.weights.shape).view(shape) for x in (loc, 1 / variance)
    )
    features = emission.features.double()
    return weight_posterior(
        features, gaussian.precision, gaussian.full, count, total, loc, precision
    )


class NormalWeights(ClosedForm):
    method, part = "conjugate Normal", "emission"

    def posterior(self, run: Run, statistics: Statistics) -> WeightPosterior:
        prior = unwrap(run.sites[self.site].fn)
        scale = prior.scale[..., :1] if prior.scale.stride()[-1:] == (0,) else prior.scale
        return _conditional(run, statistics, prior.loc, scale.double().square())

    def draw(self, run: Run, statistics: Statistics) -> Tensor:
        posterior = self.posterior(run, statistics)
        return posterior.mean + posterior.noise(1)[0]

    def log_evidence(self, run: Run, statistics: Statistics) -> Tensor:
        posterior, gaussian = self.posterior(run, statistics), gaussian_of(run.hsmm)
        assert gaussian is not None
        mean = posterior.mean  # likelihood times prior over posterior, the same at any point
        loc = unwrap(run.hsmm.emission).features.double() @ mean
        log_peak = posterior.root.diagonal(0, -2, -1).log() - 0.5 * math.log(2 * math.pi)
        return (
            gaussian_log_likelihood(gaussian._replace(loc=loc), statistics)
            + unwrap(run.sites[self.site].fn).log_prob(mean).sum()
            - log_peak.sum()
        )


class GuidedWeights(Update):
    """Metropolis steps for weights under any independent prior on the real line.

    Crank-Nicolson proposals preserve the conditional under a Gaussian stand-in for the prior, so
    only the ratio of the two priors is left to accept or reject, in each block at once.
    """

    method = "Metropolis, guided by the Gaussian conditional"
    STEPS = 24

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        run = chain.current()
        prior, value = unwrap(run.sites[self.site].fn), chain.values[self.site]
        axes = (-2, -1) if unwrap(run.hsmm.emission).full_covariance else (-2,)
        loc, variance = prior_moments(prior, value)
        variance = variance * chain.tuning.get(self.site, 1.0)
        posterior = _conditional(run, statistics, loc, variance)
        mean, current = posterior.mean, value.double().reshape(posterior.mean.shape)

        def log_ratio(weights: Tensor) -> Tensor:
            terms = prior.log_prob(weights) + 0.5 * (weights - loc).square() / variance
            return terms.reshape(mean.shape).sum(axes, keepdim=True)

        ratio = log_ratio(current)
        angles, thresholds = ratio.new_empty((2, self.STEPS, *ratio.shape)).uniform_()
        angles = (angles * math.pi).clamp_(max=math.pi / 2)  # half are independent proposals
        jumps = posterior.noise(self.STEPS) * angles.sin() + mean * (1 - angles.cos())
        for keep, jump, threshold in zip(angles.cos(), jumps, thresholds.log(), strict=True):
            proposal = torch.addcmul(jump, keep, current)
            proposed = log_ratio(proposal)
            accept = proposed - ratio > threshold
            current, ratio = proposal.where(accept, current), proposed.where(accept, ratio)
        if tune:  # widen the stand-in where the data pulls the weights into the prior's tails
            spread = (mean - loc).square().add((current - loc).square()).div(2 * variance)
            widened = chain.tuning.get(self.site, 1.0) * spread.mean(axes, keepdim=True)
            chain.tuning[self.site] = widened.clamp(min=1.0)
        chain.set(self.site, current)


def prior_moments(prior: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance, or for a prior without them its location and scale squared."""
    moments = []
    for name, fallback, default, power in (("mean", "loc", 0.0, 1), ("variance", "scale", 1.0, 2)):
        substitute = torch.as_tensor(getattr(prior, fallback, default)).to(like) ** power
        try:
            moment = getattr(prior, name)
        except NotImplementedError:
            moment = substitute
        moments.append(moment.where(moment.isfinite(), substitute).double())
    return moments[0], moments[1]
