"""The Fisher information that the frames hold about any sites, through any emission.

A frame's density depends on its slot alone, so the information is a sum over slots, weighted by
their counts. It is the Hessian of ``information``, which autograd takes through the model.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.families import unwrap
from pyro_rffhsmm.distributions.support import log_prob_by_channel
from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.statistics import Statistics, gaussian_of
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.updates.hamiltonian.coordinates import Coordinates

NUM_SIMULATED = 24  # frames a slot; neighbouring positions share weights, and average the noise out
SLOPE_ROUNDING = 1e-4  # of the largest slope, in float32 sums over slots


def sensitivities(run: Execution) -> list[Tensor]:
    """Tensors (..., C, G, D) whose squared gradients add up to the information of one frame a slot.

    The axis for positions or for channels has size one where they cannot be told apart.
    """
    gaussian = gaussian_of(run.hsmm)
    if gaussian is None:  # the information is the variance of the score
        emission, base = run.hsmm.emission, unwrap(run.hsmm.emission)
        scores = base.log_prob(emission.sample(torch.Size([NUM_SIMULATED])))
        shape = NUM_SIMULATED, *emission.batch_shape[-2:], -1
        return [scores.reshape(shape) / math.sqrt(NUM_SIMULATED)]
    loc, precision = gaussian.loc, gaussian.precision
    if not gaussian.full:
        return [loc * precision.detach().sqrt(), precision.log() / math.sqrt(2)]
    root = torch.linalg.cholesky(precision.detach())
    inverse = torch.linalg.inv(root)
    white = (inverse @ precision @ inverse.mT).movedim(-1, 0)[:, :, None]
    return [loc @ root, white / math.sqrt(2)]


def information(run: Execution, statistics: Statistics, observed: bool = False) -> Tensor:
    """Zero, with no slope, and with the information as its Hessian.

    :param observed: from the scores of the frames themselves, and not of simulated ones.
    """
    if observed and statistics.frames is not None:
        scores = log_prob_by_channel(run.hsmm.emission, statistics.frames)
        return 0.5 * (scores - scores.detach()).square().double().sum()
    if statistics.frames is None:
        counts = statistics.moments()[0]
    else:
        counts = (~statistics.frames.isnan()).sum(0)
    total = counts.new_zeros((), dtype=torch.float64)
    for tensor in sensitivities(run):
        weight = counts.sum(1, keepdim=True) if tensor.size(-2) == 1 else counts
        weight = weight.amax(2, keepdim=True) if tensor.size(-1) == 1 else weight
        total = total + 0.5 * (weight * (tensor - tensor.detach()).square()).sum()
    return total


class Reach(NamedTuple):
    """How a site acts on the emission."""

    class_axis: int | None  # along which each entry acts on one class alone
    channel_axis: int | None  # and on one channel alone
    entangled: bool  # whether several of its entries act on one value, as weights do


def find_reach(chain: Chain, site: str) -> Reach | None:
    """By a few random gradients. None if the information cannot be had for this site."""
    coordinates = Coordinates(chain, [site])
    leaf = coordinates.start.requires_grad_()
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
            by_class = slope(lambda tensor: _numbered(tensor, -3))
            by_channel = slope(lambda tensor: _numbered(tensor, -1))
            one_position = slope(lambda t: _numbered(t, -2) == (t.size(-2) + 1) // 2)
    except (NotImplementedError, RuntimeError):  # it cannot be sampled, or differentiated
        return None
    classes, channels = chain.current().hsmm.num_classes, chain.current().observed.size(1)
    class_axis = _matching_axis(plain, by_class, classes)
    channel_axis = _matching_axis(plain, by_channel, channels)
    apart = (1 if class_axis is None else classes) * (1 if channel_axis is None else channels)
    return Reach(class_axis, channel_axis, int(one_position.count_nonzero()) > apart)


def _numbered(tensor: Tensor, axis: int) -> Tensor:
    """1, 2, 3 and so on along one axis, counted from the right."""
    return torch.arange(1, tensor.size(axis) + 1).to(tensor).view(-1, *(1,) * (-1 - axis))


def _matching_axis(plain: Tensor, weighted: Tensor, size: int) -> int | None:
    """The axis whose numbers scale the slope as those of the classes, or channels, did."""
    rounding = SLOPE_ROUNDING * size * float(plain.detach().abs().max())
    for axis in range(-plain.dim(), 0):
        expected = plain * _numbered(plain, axis)
        if plain.size(axis) == size > 1 and (weighted - expected).abs().max() <= rounding:
            return axis
    return None
