"""The Gaussian conditional of template weights, and their closed-form update."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_rffhsmm.distributions.families import unwrap
from pyro_rffhsmm.distributions.scoring import LOG_TWO_PI
from pyro_rffhsmm.sweep.likelihood import gaussian_log_likelihood
from pyro_rffhsmm.sweep.statistics import Statistics, gaussian_of
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.updates.regression import WeightPosterior, weight_posterior
from pyro_rffhsmm.sweep.updates.update import Collapsible


def weight_conditional(
    run: Execution, statistics: Statistics, loc: Tensor, variance: Tensor, rotate: bool = True
) -> WeightPosterior:
    """Of a ``LinearGaussian``'s weights, under independent Normal priors."""
    emission, gaussian = unwrap(run.hsmm.emission), gaussian_of(run.hsmm)
    assert gaussian is not None
    count, total, _ = statistics.moments()
    shape = emission.weights.shape[-3:]
    loc = loc.double().expand(emission.weights.shape).view(shape)
    precision = (1 / variance).double().expand(emission.weights.shape).view(shape)
    features = emission.features.double()
    return weight_posterior(
        features, gaussian.precision, gaussian.full, count, total, loc, precision, rotate
    )


class NormalWeights(Collapsible):
    method, part = "conjugate Normal", "emission"

    def posterior(self, run: Execution, statistics: Statistics) -> WeightPosterior:
        prior = unwrap(run.sites[self.site].fn)
        # A scale that all channels share stays unexpanded, which shows that it is shared.
        scale = prior.scale[..., :1] if prior.scale.stride()[-1:] == (0,) else prior.scale
        return weight_conditional(run, statistics, prior.loc, scale.double().square())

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
