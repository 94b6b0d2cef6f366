"""Estimate the *pooled noise*, which is the average of the classes' noise covariances.

``segment`` passes the estimate to a model's optional method ``with_pooled_noise``, so that the
model can centre each class's noise prior on it. This is empirical Bayes. D is the number of
channels.
"""

import torch
from torch import Tensor

from pyro_rffhsmm.results.recipe import call_optional
from pyro_rffhsmm.sweep.plan import Plan
from pyro_rffhsmm.sweep.statistics import Statistics, gaussian_emission
from pyro_rffhsmm.sweep.tracing import Chain, ModelTrace
from pyro_rffhsmm.sweep.updates.base import Update
from pyro_rffhsmm.sweep.updates.durations import DurationResampling

# The share by which the off-diagonal entries of the pooled noise are reduced. Without this
# reduction, the noise's directions of least variance would dominate the likelihood, and those
# directions distinguish subjects rather than motions.
COVARIANCE_SHRINKAGE = 0.15
# Added to the pooled noise variances, in case the templates explain the frames perfectly.
VARIANCE_JITTER = 1e-3


class PooledNoiseUpdate(Update):
    """A step of a search's sweeps that gives each chain's model that chain's pooled noise.

    It changes a prior, so it is not a valid MCMC move, and the exact sweeps do without it.
    """

    method = "empirical Bayes"

    def __init__(self) -> None:
        super().__init__("(pooled noise)")

    def added_to(self, plan: Plan) -> Plan:
        """Return a plan with this step, placed where it needs no further execution of the model."""
        last = [update for update in plan.updates if isinstance(update, DurationResampling)]
        first = [update for update in plan.updates if update not in last]
        return plan._replace(updates=[*first, self, *last])

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        """Replace the chain's model, if its emission is Gaussian."""
        if (noise := pooled_noise(chain.last_trace(), statistics)) is not None:
            chain.set_model(call_optional(chain.bound_model.model, "with_pooled_noise", noise))


def pooled_noise(trace: ModelTrace, statistics: Statistics) -> Tensor | None:
    """Return the mean of the classes' noise, weighted by frames; None if it is not Gaussian.

    The result is a point estimate, because a pooled noise that was sampled under a hierarchical
    prior would follow the class with the least noise. Every class counts one extra frame, and a
    full covariance matrix is shrunk towards its diagonal.

    :returns: a covariance (D, D), or variances (D,) if the channels are independent.
    """
    gaussian = gaussian_emission(trace.hsmm)
    if gaussian is None or statistics.seen is None:
        return None
    class_frames = statistics.seen.amax(-1).sum(-1)  # ([groups,] classes)
    precision = gaussian.precision
    if precision.dim() == 4 and precision.stride(0) == 0:  # all groups have the same noise
        precision, class_frames = precision[0], class_frames.sum(0)
    noise = torch.linalg.inv(precision) if gaussian.full_covariance else (1 / precision).mean(-2)
    shares = (class_frames + 1) / (class_frames + 1).sum()
    return shrink_covariance(torch.tensordot(shares, noise, shares.dim()))


def shrink_covariance(covariance: Tensor) -> Tensor:
    """Shrink a covariance towards its diagonal, so that it is well conditioned.

    :param covariance: a matrix; or a vector of variances, which needs no shrinking. Either way,
        ``VARIANCE_JITTER`` is added to the variances.
    """
    if covariance.dim() == 1:
        return covariance + VARIANCE_JITTER
    diagonal = COVARIANCE_SHRINKAGE * covariance.diagonal() + VARIANCE_JITTER
    return (1 - COVARIANCE_SHRINKAGE) * covariance + diagonal.diag()
