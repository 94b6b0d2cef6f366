"""Updates of template weights, built on their Gaussian conditional."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_rffhsmm.distributions.families import unwrap
from pyro_rffhsmm.distributions.scoring import LOG_TWO_PI
from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.likelihood import gaussian_log_likelihood
from pyro_rffhsmm.sweep.statistics import Statistics, gaussian_of
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.updates.regression import WeightPosterior, weight_posterior
from pyro_rffhsmm.sweep.updates.update import ClosedForm, Update


def _conditional(
    run: Execution, statistics: Statistics, loc: Tensor, variance: Tensor
) -> WeightPosterior:
    emission, gaussian = unwrap(run.hsmm.emission), gaussian_of(run.hsmm)
    assert gaussian is not None
    count, total, _ = statistics.moments()
    shape = emission.weights.shape[-3:]
    loc = loc.double().expand(emission.weights.shape).view(shape)
    precision = (1 / variance).double().expand(emission.weights.shape).view(shape)
    features = emission.features.double()
    return weight_posterior(
        features, gaussian.precision, gaussian.full, count, total, loc, precision
    )


class NormalWeights(ClosedForm):
    method, part = "conjugate Normal", "emission"

    def posterior(self, run: Execution, statistics: Statistics) -> WeightPosterior:
        prior = unwrap(run.sites[self.site].fn)
        # A scale that all channels share stays unexpanded, which shows that it is shared.
        scale = prior.scale[..., :1] if prior.scale.stride()[-1:] == (0,) else prior.scale
        return _conditional(run, statistics, prior.loc, scale.double().square())

    def draw(self, run: Execution, statistics: Statistics) -> Tensor:
        posterior = self.posterior(run, statistics)
        return posterior.mean + posterior.noise(1)[0]

    def log_evidence(self, run: Execution, statistics: Statistics) -> Tensor:
        posterior, gaussian = self.posterior(run, statistics), gaussian_of(run.hsmm)
        assert gaussian is not None
        mean = posterior.mean  # likelihood times prior over posterior, the same at any point
        loc = unwrap(run.hsmm.emission).features.double() @ mean
        log_peak = posterior.root.diagonal(0, -2, -1).log() - 0.5 * LOG_TWO_PI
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
    STEPS = 24  # they share one factorisation, which costs about as much as all of them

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


def prior_moments(prior: Distribution, like: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance, or for a prior without them its location and scale squared."""

    def moment(name: str, substitute: Tensor) -> Tensor:
        try:
            value = getattr(prior, name)
        except NotImplementedError:
            value = substitute
        return value.where(value.isfinite(), substitute).double()

    loc = torch.as_tensor(getattr(prior, "loc", 0.0)).to(like)
    scale = torch.as_tensor(getattr(prior, "scale", 1.0)).to(like)
    return moment("mean", loc), moment("variance", scale**2)
