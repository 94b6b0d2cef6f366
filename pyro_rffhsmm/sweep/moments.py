"""The sufficient statistics of a Gaussian emission."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.bins import Bins, times_own_matrix
from pyro_rffhsmm.distributions.frames import CHUNK, Frames
from pyro_rffhsmm.distributions.gaps import by_number_missing
from pyro_rffhsmm.distributions.gaussian import Gaussian

IN_CACHE = 32  # chunks this many times smaller than usual stay in cache as float64


class Moments(NamedTuple):
    """Sums over each slot's frames, in float64, with any axis for groups in front.

    With full covariance or regressors they are sums of whole vectors ``[x, regressors]``, whose
    missing channels have been drawn. Those have Z entries.
    """

    seen: Tensor  # (C, G, D): how many values, ...
    total: Tensor  # (C, G, D) or (C, G, Z): their sum ...
    square: Tensor  # (C, G, D), and their squares; or (C, Z, Z), each class's outer products

    def scatter(self, gaussian: Gaussian) -> Tensor:
        """Sums of squared residuals: (C, D, D) for full covariance, else (C, G or 1, D)."""
        count, total, square = self
        if gaussian.slopes is not None:
            to_residual = gaussian.to_residual()
            total, square = total @ to_residual, to_residual.mT @ square @ to_residual
        loc = gaussian.loc
        half = total - 0.5 * count * loc
        if not gaussian.needs_vectors:
            return square - 2 * loc * half
        matrix = square - loc.mT @ half - half.mT @ loc
        return matrix if gaussian.full else matrix.diagonal(0, -2, -1).unsqueeze(-2)

    def weighted_squares(self, gaussian: Gaussian) -> Tensor:
        """The sum of all squared residuals, each in units of its noise."""
        scatter = self.scatter(gaussian)
        return (gaussian.precision[..., : scatter.size(-2), :] * scatter).sum()


def add_up(gaussian: Gaussian, frames: Frames, slot: Tensor) -> Moments:
    """Sum about the frames' centre, then shift to zero, so that the sums of shards add up."""
    shape, channels = gaussian.loc.shape[:-1], frames.num_channels
    centre = frames.linear_centre.double()
    if not gaussian.needs_vectors:
        sums = _by_slot(frames.design[:, :-1], slot, shape)
        total, square, count = sums.tensor_split([channels, 2 * channels], -1)
        square = square + (2 * total + count * centre) * centre
        return Moments(count.expand_as(total), total + count * centre, square)
    design = frames.linear_design[:, :-1]
    if not frames.complete:
        design = _impute(design, slot, frames.centred(gaussian))
    total, count = _by_slot(design, slot, shape).tensor_split([len(centre)], -1)
    outer = _outer_products(design[:-1], slot // shape[-1], shape[:-1])
    half = (total + 0.5 * count * centre).sum(-2)[..., None] * centre
    return Moments(count.expand_as(gaussian.loc), total + count * centre, outer + half + half.mT)


def _by_slot(design: Tensor, slot: Tensor, shape: torch.Size) -> Tensor:
    """The sum of each slot's columns; (*shape, F)."""
    sums = design.new_zeros((len(design), shape.numel()), dtype=torch.float64)
    size = CHUNK // (len(design) * IN_CACHE)
    for part, where in zip(design.split(size, 1), slot.split(size), strict=True):
        sums.index_add_(1, where, part.double())
    return sums.T.unflatten(0, shape)


def _outer_products(design: Tensor, owner: Tensor, shape: torch.Size) -> Tensor:
    """The sum of the outer products of each owner's columns; (*shape, F, F)."""
    outer = design.new_zeros((shape.numel(), len(design), len(design)), dtype=torch.float64)
    size = CHUNK // len(design)
    for part, where in zip(design.split(size, 1), owner.split(size), strict=True):
        bins = Bins(where, len(outer))
        dealt = bins.deal(part).double()
        outer.index_add_(0, bins.keys, dealt @ dealt.mT)
    return outer.unflatten(0, shape)


def _impute(design: Tensor, slot: Tensor, gaussian: Gaussian) -> Tensor:
    """Complete the partly missing frames of a linear design, and keep one row of ones.

    Wholly missing frames stay unseen. Lags are not touched: they follow their own rule.
    """
    channels, positions = gaussian.loc.size(-1), gaussian.loc.size(-2)
    seen = design[-channels:].T > 0
    design = torch.cat([design[:-channels], seen.any(1)[None].to(design.dtype)])
    gappy = (seen.any(1) & ~seen.all(1)).nonzero()[:, 0]
    seen, slot, rows = seen[gappy], slot[gappy], design[:-1, gappy].T.double()
    value, mean = rows[:, :channels], gaussian.loc.flatten(0, -2)[slot]
    if gaussian.slopes is not None:
        slopes = gaussian.slopes.flatten(0, -3)
        mean = mean + times_own_matrix(rows[:, channels:], slopes, slot // positions)
    if gaussian.full:
        noise = _conditional_noise(value - mean, seen, gaussian.precision, slot // positions)
    else:
        noise = torch.randn_like(mean) * gaussian.precision.flatten(0, -2)[slot].rsqrt()
    design[:channels, gappy] = value.where(seen, mean + noise).T.to(design.dtype)
    return design


def _conditional_noise(residual: Tensor, seen: Tensor, precision: Tensor, owner: Tensor) -> Tensor:
    """Draws of the residuals (frames, D) that were not seen, given those that were."""
    noise, precision = residual * seen, precision.flatten(0, -3)
    for which, missing in by_number_missing(seen, seen.size(1)):
        # Given the other channels, the missing ones have their block of the precision as theirs.
        rows = precision[owner[which, None], missing]
        root = torch.linalg.cholesky(rows.gather(2, missing[:, None].expand(-1, rows.size(1), -1)))
        pull = -(rows * noise[which, None]).sum(2, keepdim=True)
        pull = pull + (root * torch.randn_like(pull).mT).sum(2, keepdim=True)
        noise[which[:, None], missing] = torch.cholesky_solve(pull, root)[..., 0]
    return noise
