"""The fully conjugate model nearest to the user's, with its priors read from the trace.

A poor match affects only where the chains start.
"""

import math
from functools import partial

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.families import unwrap
from pyro_rffhsmm.infer.search.evidence import Evidence
from pyro_rffhsmm.infer.search.levelling import level
from pyro_rffhsmm.models import ExactFeatures
from pyro_rffhsmm.sweep.conjugacy import held_tensors, is_reshaped
from pyro_rffhsmm.sweep.plan import Plan
from pyro_rffhsmm.sweep.sampler import Sampler
from pyro_rffhsmm.sweep.statistics import gaussian_of
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.updates.conjugate import GammaPrecision, WishartPrecision
from pyro_rffhsmm.sweep.updates.members import as_cells
from pyro_rffhsmm.sweep.updates.weights import prior_moments

WEAK = 3.0  # frames' worth of belief in the noise level, where the model states none
FIRM = 100.0  # for other emissions, whose spread follows their mean and must not form classes
FAINT_DIRECTION = 0.01  # of the noise variance; a template's fainter ones need 100 segments to show
BENDS = 6  # lengthscales in a template, where the model states no features
TINY_VARIANCE = 1e-12  # in place of zero


def nearest_conjugate(run: Execution, sampler: Sampler, label: Tensor) -> Evidence:
    """Match the priors in ``run``; ``label`` gives each segment's class, to weigh the classes."""
    gaussian, timing = gaussian_of(run.hsmm), run.hsmm.timing
    frames = level(run.hsmm, sampler.frames, sampler.lengths, label)
    spread, centre = torch.var_mean(frames.value.double(), 0, correction=0)
    spread = spread.clamp(min=TINY_VARIANCE)
    if gaussian is None:
        variance = spread / 2  # half noise, half template
    else:
        precision = as_cells(gaussian.precision)
        if gaussian.full:
            variance = torch.linalg.inv(precision).diagonal(0, -2, -1)[:, label].mean((0, 1))
        else:
            variance = precision.mean(2).reciprocal()[:, label].mean((0, 1))

    stated = _stated_templates(run, variance)
    if stated is None:  # a smooth template that varies as much as the data
        grid = torch.arange(timing.num_positions, device=spread.device)
        mean = centre.expand(len(grid), -1)
        kernel = ExactFeatures(len(grid) / BENDS).covariance(grid) * (spread / variance).mean()
    else:
        mean, kernel = stated
    sizes, axes = torch.linalg.eigh(kernel)
    kept = sizes >= min(FAINT_DIRECTION, float(sizes[-1]))
    basis = axes[:, kept] * sizes[kept].clamp(min=TINY_VARIANCE).sqrt()
    if sampler.frames.regressors is not None:
        frames = frames._replace(
            regressors=_own_regressors(run, sampler.frames.regressors, variance)
        )

    evidence = partial(Evidence, frames, timing, mean, basis)
    if noise := _stated_noise(run, sampler.plan, len(spread)):
        return evidence(*noise)
    if gaussian is None:
        return evidence(FIRM * variance, FIRM)
    if gaussian.full:
        return evidence(WEAK * variance.diag(), WEAK + len(spread))
    if stated is not None:
        return evidence(variance, math.inf)
    return evidence(WEAK * variance, WEAK)


def _stated_prior(run: Execution, role: str, variance: Tensor) -> tuple[Tensor, Tensor] | None:
    """If these weights are a site: the mean of a class's rows, and each row's variance in noise."""
    held = held_tensors(run).get(role)
    if held is None:
        return None
    sites = run.sites.values()
    site = next((s for s in sites if s.value is held or is_reshaped(held, s.value)), None)
    if site is None:
        return None
    rows = unwrap(run.hsmm.emission).coefficients()[role].shape[-2:]
    moments = prior_moments(unwrap(site.fn), site.value)
    loc, spread = (moment.expand(site.value.shape).reshape(-1, *rows) for moment in moments)
    spread = spread.mean(0) + loc.var(0, correction=0)  # in a hierarchy, the classes' means differ
    return loc.mean(0), (spread / variance).log().mean(1).exp()


def _stated_templates(run: Execution, variance: Tensor) -> tuple[Tensor, Tensor] | None:
    """If the weights are a site: a template's mean, and its covariance in units of the noise."""
    stated = _stated_prior(run, "weights", variance)
    if stated is None:
        return None
    (loc, ratio), features = stated, unwrap(run.hsmm.emission).features
    features = features.double().reshape(-1, run.hsmm.timing.num_positions, len(loc))
    return features.mean(0) @ loc, ((features * ratio) @ features.mT).mean(0)


def _own_regressors(run: Execution, regressors: Tensor, variance: Tensor) -> Tensor:
    """Those whose weights differ by class, scaled to make the weights as spread as the noise."""
    _, *roles = unwrap(run.hsmm.emission).coefficients().items()
    blocks = regressors.double().split([weights.size(-2) for _, weights in roles], 1)
    kept = [blocks[0][:, :0]]
    for (role, weights), block in zip(roles, blocks, strict=True):
        if weights.size(-3) > 1:
            stated = _stated_prior(run, role, variance)
            ratio = 1 / variance.mean() if stated is None else stated[1]  # a variance of one
            kept.append(block * ratio.sqrt())
    return torch.cat(kept, 1)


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
