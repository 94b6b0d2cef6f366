"""A quick stand-in for the model's marginal likelihood of any grouping of segments.

The search needs to score thousands of groupings with the class parameters integrated out. It uses
the fully conjugate model nearest to the user's, whose priors it reads from the trace. That affects
only where the chains start.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..distributions.frames import CHUNK, Frames
from ..distributions.gaussian import unwrap
from ..features import ExactFeatures
from ..ops.segments import Segments, carry_forward
from .conjugate import GammaPrecision, WishartPrecision
from .plan import Plan
from .program import Run
from .statistics import gaussian_of
from .weights import prior_moments

WEAK = 3.0  # frames' worth of belief in the noise level, where the model states none


class Evidence(NamedTuple):
    """Templates ``basis @ w``, with w as spread as the noise, and a conjugate noise prior."""

    mean: Tensor  # (G, D), the prior mean of a template
    basis: Tensor  # (G, B)
    noise: Tensor  # (D, D) for full covariance, else (D,): the prior's scatter
    degrees: float  # and its degrees of freedom; infinite for fixed noise, given as variances

    @property
    def full(self) -> bool:
        return self.noise.dim() == 2

    def summarise(self, run: Run, frames: Frames, lengths: Tensor, segments: Segments) -> Tensor:
        """A row of sums for each segment. The row of a group is the sum of its members' rows."""
        hsmm = run.hsmm
        index, age = segments.frames(lengths)
        position = hsmm._durations.position(age, segments.duration[index])
        filled = carry_forward(frames.value, lengths)
        residual = filled.where(~filled.isnan(), frames.centre) - self.mean[position]
        rows = torch.cat([self.basis[position], residual], 1)
        padded = rows.new_zeros((len(segments.label), hsmm.max_duration, rows.size(1)))
        padded[index, age] = rows * ~frames.value.isnan().all(1, keepdim=True)
        size = self.basis.size(1)
        values = padded[..., size:]
        squares = values.mT @ values if self.full else values.square().sum(1)
        count = padded.any(2).sum(1, keepdim=True)
        return torch.cat(
            [(padded[..., :size].mT @ padded).flatten(1), squares.flatten(1), count], 1
        )

    def __call__(self, rows: Tensor) -> Tensor:
        """Log marginal likelihood of each group (..., row), up to a constant for each frame."""
        size, channels = self.basis.size(1), len(self.noise)
        products, squares = rows[..., :-1].tensor_split([size * (size + channels)], -1)
        gram, cross = products.unflatten(-1, (size, -1)).tensor_split([size], -1)
        root = torch.linalg.cholesky(gram + torch.eye(size).to(gram))
        explained = torch.linalg.solve_triangular(root, cross, upper=False)
        occam = channels * root.diagonal(0, -2, -1).log().sum(-1)
        if self.full:
            scatter = squares.unflatten(-1, (channels, -1)) - explained.mT @ explained
            spread = 2 * torch.linalg.cholesky(scatter + self.noise).diagonal(0, -2, -1).log()
            prior, lost = torch.logdet(self.noise), torch.arange(channels).to(rows)
        else:
            scatter = squares - explained.square().sum(-2)
            if math.isinf(self.degrees):
                return -0.5 * (scatter / self.noise).sum(-1) - occam
            spread = (scatter + self.noise).log()
            prior, lost = self.noise.log().sum(), torch.zeros_like(self.noise)
        degrees = self.degrees + rows[..., -1:]
        gain = ((degrees - lost) / 2).lgamma() - ((self.degrees - lost) / 2).lgamma()
        return (gain - 0.5 * degrees * spread).sum(-1) + 0.5 * self.degrees * prior - occam

    def joining(self, rows: Tensor, groups: Tensor, member: Tensor) -> Tensor:
        """The gain (n, k) from each of n rows being in, not out of, each of its k groups.

        :param groups: (k, row), or (n, k, row).
        :param member: (n, k), whether the group's sums include the row already.
        """
        sign, alone = 1 - 2 * member.double(), self(groups)
        groups = groups.expand(len(rows), -1, -1)
        size = max(1, CHUNK // groups[0].numel())
        parts = zip(*(tensor.split(size) for tensor in (rows, groups, sign)), strict=True)
        toggled = [self(torch.addcmul(g, s[..., None], r[:, None])) for r, g, s in parts]
        return sign * (torch.cat(toggled) - alone)


def nearest_conjugate(run: Run, plan: Plan, frames: Frames, label: Tensor) -> Evidence:
    """Match the priors in ``run``; ``label`` gives each segment's class, to weigh the classes."""
    hsmm, gaussian, emission = run.hsmm, gaussian_of(run.hsmm), unwrap(run.hsmm.emission)
    positions = hsmm._durations.num_positions
    centred = (frames.value - frames.centre).double().nan_to_num()
    spread = centred.square().mean(0).clamp(min=1e-12)
    if gaussian is None:
        variance = spread / 2
    elif gaussian.full:
        variance = torch.linalg.inv(gaussian.precision).diagonal(0, -2, -1)[label].mean(0)
    else:
        variance = gaussian.precision.mean(1).reciprocal()[label].mean(0)

    weights = [s for s in run.sites.values() if s.value is getattr(emission, "weights", None)]
    if weights:
        moments = prior_moments(unwrap(weights[0].fn), emission.weights)
        loc, scale = (x.expand(emission.weights.shape).flatten(0, -3).mean(0) for x in moments)
        features = emission.features.double().reshape(-1, positions, len(loc))
        mean = features.mean(0) @ loc
        kernel = ((features * (scale / variance).log().mean(1).exp()) @ features.mT).mean(0)
    else:  # a smooth template that varies as much as the data
        grid = torch.arange(positions, device=spread.device)
        mean = frames.centre.double().expand(positions, -1)
        kernel = ExactFeatures(positions / 6).covariance(grid) * (spread / variance).mean()
    sizes, axes = torch.linalg.eigh(kernel)
    kept = sizes >= min(0.01, float(sizes[-1]))  # smaller directions need 100 segments to show
    basis = axes[:, kept] * sizes[kept].clamp(min=1e-12).sqrt()

    for update in plan.updates:
        prior = unwrap(run.sites[update.site].fn)
        if isinstance(update, WishartPrecision):
            noise = torch.cholesky_inverse(prior.scale_tril.double()).reshape(
                -1, *prior.event_shape
            )
            return Evidence(mean, basis, noise.mean(0), float(prior.df.mean()))
        if isinstance(update, GammaPrecision):
            rate = prior.rate.double().expand(*prior.rate.shape[:-1], len(spread))
            noise = 2 * rate.reshape(-1, len(spread)).mean(0)
            return Evidence(mean, basis, noise, 2 * float(prior.concentration.mean()))
    if weights and gaussian is not None and not gaussian.full:
        return Evidence(mean, basis, variance, math.inf)
    if gaussian is not None and gaussian.full:
        return Evidence(mean, basis, WEAK * variance.diag(), WEAK + len(spread))
    return Evidence(mean, basis, WEAK * variance, WEAK)
