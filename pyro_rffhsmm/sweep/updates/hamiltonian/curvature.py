"""The Fisher information that the frames hold about any sites, through any emission.

A frame's density depends on its slot alone, so the information is a sum over slots, weighted by
their counts. It is the Hessian of ``information``, which autograd takes through the model.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.families import unwrap
from pyro_rffhsmm.distributions.gaussian import Gaussian
from pyro_rffhsmm.distributions.support import log_prob_by_channel
from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.moments import Moments
from pyro_rffhsmm.sweep.statistics import Statistics, gaussian_of
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.updates.hamiltonian.coordinates import Coordinates

NUM_SIMULATED = 24  # frames a slot; neighbouring positions share weights, and average the noise out
SLOPE_ROUNDING = 1e-4  # of the largest slope, in float32 sums over slots


def sensitivities(run: Execution) -> list[Tensor]:
    """Tensors (..., C, G, D) whose squared gradients add up to the information of one frame a slot.

    The axis for positions or for channels has size one where they cannot be told apart. The slopes
    of a regression come last, with its regressors in place of positions.
    """
    gaussian = gaussian_of(run.hsmm)
    if gaussian is None:  # the information is the variance of the score
        emission, base = run.hsmm.emission, unwrap(run.hsmm.emission)
        scores = base.log_prob(emission.sample(torch.Size([NUM_SIMULATED])))
        shape = NUM_SIMULATED, *run.hsmm.slot_shape, -1
        return [scores.reshape(shape) / math.sqrt(NUM_SIMULATED)]
    loc, precision, full, slopes = gaussian
    if not full:
        root = precision.detach().sqrt()
        found = [loc * root, precision.log() / math.sqrt(2)]
        return found if slopes is None else [*found, slopes * root[..., :1, :]]
    root = torch.linalg.cholesky(precision.detach())
    inverse = torch.linalg.inv(root)
    white = (inverse @ precision @ inverse.mT).movedim(-1, 0).unsqueeze(-2)
    found = [loc @ root, white / math.sqrt(2)]
    return found if slopes is None else [*found, slopes @ root]


def information(run: Execution, statistics: Statistics, observed: bool = False) -> Tensor:
    """Zero, with no slope, and with the information as its Hessian.

    :param observed: from the scores of the frames themselves, and not of simulated ones.
    """
    if observed and statistics.frames is not None:
        scores = log_prob_by_channel(run.hsmm.emission, statistics.frames)
        return 0.5 * (scores - scores.detach()).square().double().sum()
    if statistics.frames is None:
        counts = statistics.moments().seen
    else:
        counts = (~statistics.frames.isnan()).sum(0)
    total = counts.new_zeros((), dtype=torch.float64)
    tensors, gaussian = sensitivities(run), gaussian_of(run.hsmm)
    if gaussian is not None and gaussian.slopes is not None:
        total, tensors = _regression_information(gaussian, statistics.moments()), tensors[1:2]
    for tensor in tensors:
        weight = counts.sum(-2, keepdim=True) if tensor.size(-2) == 1 else counts
        weight = weight.amax(-1, keepdim=True) if tensor.size(-1) == 1 else weight
        total = total + 0.5 * (weight * (tensor - tensor.detach()).square()).sum()
    return total


def _regression_information(gaussian: Gaussian, moments: Moments) -> Tensor:
    """About the mean: half the squared residuals that a change would leave in frames of zero."""
    change = gaussian.map(lambda part: part - part.detach())
    change = change._replace(precision=gaussian.precision.detach())
    column = torch.arange(moments.total.size(-1), device=moments.total.device)
    kept = column >= gaussian.loc.size(-1)  # the regressors
    zeros = Moments(moments.seen, moments.total * kept, moments.square * kept * kept[:, None])
    return 0.5 * zeros.weighted_squares(change)


class Reach(NamedTuple):
    """How a site acts on the emission."""

    class_axis: int | None  # along which each entry acts on one class alone
    channel_axis: int | None  # and on one channel alone
    group_axis: int | None  # and on one group alone
    entangled: bool  # whether several of its entries act on one value, as weights do

    def of_mean(self, shape: torch.Size, mean: torch.Size) -> "Reach":
        """That of another site, of shape ``mean``, which is the prior mean of this one."""

        def kept(axis: int | None) -> int | None:
            return axis if axis and -axis <= len(mean) and mean[axis] == shape[axis] else None

        return Reach(kept(self.class_axis), kept(self.channel_axis), kept(self.group_axis), False)


def find_reach(chain: Chain, site: str) -> Reach | None:
    """By a few random gradients. None if the information cannot be had for this site."""
    coordinates = Coordinates(chain, [site])
    leaf, hsmm = coordinates.start.requires_grad_(), chain.current().hsmm
    sizes = {-3: hsmm.num_classes, -1: hsmm.event_shape[1]}  # by axis of the sensitivities
    if len(hsmm.slot_shape) == 3:
        sizes[-4] = hsmm.num_groups
    try:
        with torch.enable_grad():
            tensors = sensitivities(coordinates.run(leaf))
            noises = [torch.randn_like(tensor) for tensor in tensors]

            def slope(factor: Callable[[Tensor], Tensor | float]) -> Tensor:
                terms = [(t * n * factor(t)).sum() for t, n in zip(tensors, noises, strict=True)]
                (found,) = torch.autograd.grad(torch.stack(terms).sum(), leaf, create_graph=True)
                return found.view(coordinates.shapes[site])

            plain = slope(lambda tensor: 1.0)
            if plain.requires_grad:  # raises if the emission has no second derivative
                torch.autograd.grad(plain.sum(), leaf, retain_graph=True, allow_unused=True)
            weighted = {axis: slope(partial(_numbered, axis=axis)) for axis in sizes}
            one_position = slope(lambda t: _numbered(t, -2) == (t.size(-2) + 1) // 2)
    except (NotImplementedError, RuntimeError):  # it cannot be sampled, or differentiated
        return None
    own = {axis: _matching_axis(plain, weighted[axis], size) for axis, size in sizes.items()}
    apart = math.prod(size for axis, size in sizes.items() if own[axis] is not None)
    return Reach(own[-3], own[-1], own.get(-4), int(one_position.count_nonzero()) > apart)


def _numbered(tensor: Tensor, axis: int) -> Tensor:
    """1, 2, 3 and so on along one axis, counted from the right."""
    return torch.arange(1, tensor.size(axis) + 1).to(tensor).view(-1, *(1,) * (-1 - axis))


def _matching_axis(plain: Tensor, weighted: Tensor, size: int) -> int | None:
    """The axis whose numbers scale the slope as those of the classes, channels or groups did."""
    rounding = SLOPE_ROUNDING * size * float(plain.detach().abs().max())
    for axis in range(-plain.dim(), 0):
        expected = plain * _numbered(plain, axis)
        if plain.size(axis) == size > 1 and (weighted - expected).abs().max() <= rounding:
            return axis
    return None
