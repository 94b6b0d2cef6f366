"""The fully conjugate model nearest to the user's, with its priors read from the trace.

A poor match affects only where the chains start.
"""

import math

import torch
from torch import Tensor

from pyro_rffhsmm.distributions import LinearGaussian
from pyro_rffhsmm.distributions.families import unwrap
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.infer.search.evidence import Evidence
from pyro_rffhsmm.models import ExactFeatures
from pyro_rffhsmm.sweep.plan import Plan
from pyro_rffhsmm.sweep.statistics import gaussian_of
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.updates.conjugate import GammaPrecision, WishartPrecision
from pyro_rffhsmm.sweep.updates.weights import prior_moments

WEAK = 3.0  # frames' worth of belief in the noise level, where the model states none
FIRM = 100.0  # for other emissions, whose spread follows their mean and must not form classes
FAINT_DIRECTION = 0.01  # of the noise variance; a template's fainter ones need 100 segments to show
BENDS = 6  # lengthscales in a template, where the model states no features
TINY_VARIANCE = 1e-12  # in place of zero


def nearest_conjugate(run: Execution, plan: Plan, frames: Frames, label: Tensor) -> Evidence:
    """Match the priors in ``run``; ``label`` gives each segment's class, to weigh the classes."""
    gaussian = gaussian_of(run.hsmm)
    centred = (frames.value - frames.centre).double().nan_to_num()
    spread = centred.square().mean(0).clamp(min=TINY_VARIANCE)
    if gaussian is None:
        variance = spread / 2  # half noise, half template
    elif gaussian.full:
        variance = torch.linalg.inv(gaussian.precision).diagonal(0, -2, -1)[label].mean(0)
    else:
        variance = gaussian.precision.mean(1).reciprocal()[label].mean(0)

    stated = _stated_templates(run, variance)
    if stated is None:  # a smooth template that varies as much as the data
        positions = run.hsmm.timing.num_positions
        grid = torch.arange(positions, device=spread.device)
        mean = frames.centre.double().expand(positions, -1)
        kernel = ExactFeatures(positions / BENDS).covariance(grid) * (spread / variance).mean()
    else:
        mean, kernel = stated
    sizes, axes = torch.linalg.eigh(kernel)
    kept = sizes >= min(FAINT_DIRECTION, float(sizes[-1]))
    basis = axes[:, kept] * sizes[kept].clamp(min=TINY_VARIANCE).sqrt()

    if noise := _stated_noise(run, plan, frames.num_channels):
        return Evidence(mean, basis, *noise)
    if gaussian is None:
        return Evidence(mean, basis, FIRM * variance, FIRM)
    if gaussian.full:
        return Evidence(mean, basis, WEAK * variance.diag(), WEAK + len(spread))
    if stated is not None:
        return Evidence(mean, basis, variance, math.inf)
    return Evidence(mean, basis, WEAK * variance, WEAK)


def _stated_templates(run: Execution, variance: Tensor) -> tuple[Tensor, Tensor] | None:
    """If the weights are a site: a template's mean, and its covariance in units of the noise."""
    emission = unwrap(run.hsmm.emission)
    weights = emission.weights if isinstance(emission, LinearGaussian) else None
    site = next((site for site in run.sites.values() if site.value is weights), None)
    if site is None:
        return None
    moments = prior_moments(unwrap(site.fn), site.value)
    loc, spread = (moment.expand(site.value.shape).flatten(0, -3).mean(0) for moment in moments)
    features = emission.features.double().reshape(-1, run.hsmm.timing.num_positions, len(loc))
    ratio = (spread / variance).log().mean(1).exp()  # for each feature, over the channels
    return features.mean(0) @ loc, ((features * ratio) @ features.mT).mean(0)


def _stated_noise(run: Execution, plan: Plan, channels: int) -> tuple[Tensor, float] | None:
    """If the noise has a conjugate prior: its scatter and its degrees of freedom."""
    for update in plan.updates:
        if isinstance(update, WishartPrecision):
            prior = unwrap(run.sites[update.site].fn)
            scatter = torch.cholesky_inverse(prior.scale_tril.double())
            return scatter.reshape(-1, channels, channels).mean(0), float(prior.df.mean())
        if isinstance(update, GammaPrecision):
            prior = unwrap(run.sites[update.site].fn)
            rate = prior.rate.double().expand(*prior.rate.shape[:-1], channels)
            return 2 * rate.reshape(-1, channels).mean(0), 2 * float(prior.concentration.mean())
    return None
