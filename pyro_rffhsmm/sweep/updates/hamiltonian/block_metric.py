"""A metric from a Hessian with a block for each class, channel and group, and some shared rows."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.sweep.updates.hamiltonian.coordinates import Coordinates
from pyro_rffhsmm.sweep.updates.hamiltonian.curvature import Reach
from pyro_rffhsmm.sweep.updates.hamiltonian.trajectory import Metric

MOST_PROBES = 600  # Hessian-vector products; a larger block costs more than its metric saves
PROBES_AT_ONCE = 32  # each holds a copy of the emission's graph
MOST_BOUNCES = 200  # in one step, before the trajectory is given up
FLATTEST = 1e-12  # an eigenvalue, as a share of the largest; below it there is only rounding


class Blocks(NamedTuple):
    """Indices into the coordinates. Coordinates of different blocks do not interact."""

    local: Tensor  # (blocks, size)
    shared: Tensor  # (shared,)

    @property
    def num_probes(self) -> int:
        return self.local.size(1) + len(self.shared)


def find_blocks(coordinates: Coordinates, reach: Mapping[str, Reach]) -> Blocks | None:
    """The division that takes the fewest probes; None if that is too many."""
    everything = torch.arange(len(coordinates.start), device=coordinates.start.device)
    options = []
    kinds = "class_axis", "channel_axis", "group_axis"
    for fields in (own for size in (3, 2, 1, 0) for own in itertools.combinations(kinds, size)):
        local, shared = [], [everything[:0]]
        for name, index in coordinates.split(everything).items():
            axes = [getattr(reach[name], field) for field in fields]
            if None in axes or len(set(axes)) < len(axes):
                shared.append(index.flatten())
            else:
                count = math.prod(index.size(axis) for axis in axes)
                local.append(index.movedim(axes, list(range(len(axes)))).reshape(count, -1))
        if local:
            options.append(Blocks(torch.cat(local, 1), torch.cat(shared)))
    best = min(options, key=lambda blocks: blocks.num_probes)
    return best if best.num_probes <= MOST_PROBES else None


class BlockMetric(Metric):
    """Whitens the Hessian of the sum of ``energies`` at ``leaf``, plus a ``diagonal``.

    One product gives a column of every block at once, and one more each shared column.
    """

    def __init__(
        self, energies: list[Tensor], leaf: Tensor, diagonal: Tensor, blocks: Blocks
    ) -> None:
        self.local, self.shared = local, shared = blocks
        size = local.size(1)
        probes = leaf.new_zeros((blocks.num_probes, len(leaf)))
        probes[:size].scatter_(1, local.T, 1.0)
        probes[size:].scatter_(1, shared[:, None], 1.0)
        products = [_hessian_products(energy, leaf, probes) for energy in energies]
        columns = sum(products, probes * diagonal).T
        self.root = _inverse_root(columns[local, :size])
        # The local coordinates follow the shared ones by their regression on them.
        coupling = self.root.mT @ columns[local, size:]
        self.slope = self.root @ coupling
        self.shared_root = _inverse_root(columns[shared, size:] - (coupling.mT @ coupling).sum(0))

    def velocity(self, momentum: Tensor) -> Tensor:
        result = torch.empty_like(momentum)
        result[self.shared] = shared = self.shared_root @ momentum[self.shared]
        result[self.local] = _times(self.root, momentum[self.local]) - self.slope @ shared
        return result

    def force(self, gradient: Tensor) -> Tensor:
        result, local = torch.empty_like(gradient), gradient[self.local]
        result[self.local] = _times(self.root.mT, local)
        left = gradient[self.shared] - _times(self.slope.mT, local).sum(0)
        result[self.shared] = self.shared_root.T @ left
        return result


class Walls(NamedTuple):
    """Bounds on every coordinate; infinite where there is none."""

    low: Tensor
    high: Tensor

    def time_to_reach(self, position: Tensor, velocity: Tensor) -> Tensor:
        gap = torch.where(velocity > 0, self.high - position, position - self.low)
        return gap.clamp(min=0).div(velocity.abs()).nan_to_num(nan=math.inf, posinf=math.inf)


class WalledMetric(BlockMetric):
    """For one bounded site, which has no shared coordinates. Trajectories bounce off the bounds.

    A map to unconstrained space would bend the narrow ridge along which the weights are free.
    """

    effort = 2  # bouncing covers less ground than coasting

    def __init__(
        self, energies: list[Tensor], leaf: Tensor, diagonal: Tensor, blocks: Blocks, walls: Walls
    ) -> None:
        super().__init__(energies, leaf, diagonal, blocks)
        self.walls = Walls(walls.low[self.local], walls.high[self.local])

    def drift(self, position: Tensor, momentum: Tensor, time: float) -> tuple[Tensor, Tensor]:
        place, push = position[self.local], momentum[self.local]
        left = torch.full_like(place[:, :1], time)
        block = torch.arange(len(place), device=place.device)
        for _ in range(MOST_BOUNCES):
            velocity = _times(self.root, push)
            until, wall = self.walls.time_to_reach(place, velocity).min(1, keepdim=True)
            hits, spent = until < left, until.minimum(left)
            place, left = place + spent * velocity, left - spent
            if not hits.any():
                index = (self.local,)
                return position.index_put(index, place), momentum.index_put(index, push)
            normal = self.root[block, wall[:, 0]]
            along = velocity.gather(1, wall) / normal.square().sum(1, keepdim=True)
            push = push - 2 * hits * along * normal
        return position * math.nan, momentum


def _hessian_products(energy: Tensor, leaf: Tensor, probes: Tensor) -> Tensor:
    """Zero where they overflow, as they may for a class that has no frames."""
    if not energy.requires_grad:
        return torch.zeros_like(probes)
    (slope,) = torch.autograd.grad(energy, leaf, create_graph=True)
    if not slope.requires_grad:
        return torch.zeros_like(probes)
    products = [
        torch.autograd.grad(slope, leaf, part, retain_graph=True, is_grads_batched=True)[0]
        for part in probes.split(PROBES_AT_ONCE)
    ]
    return torch.cat(products).nan_to_num(0.0, 0.0, 0.0)


def _inverse_root(matrix: Tensor) -> Tensor:
    """R with ``R @ R.T`` the inverse of the matrix, once that is made symmetric and positive."""
    if not matrix.numel():
        return matrix
    matrix = (matrix + matrix.mT) / 2
    root, failed = torch.linalg.cholesky_ex(matrix)
    if not failed.any():
        identity = torch.eye(root.size(-1)).to(root)
        return torch.linalg.solve_triangular(root.mT, identity, upper=True)
    values, axes = torch.linalg.eigh(matrix)
    floor = FLATTEST * values.abs().amax(-1, keepdim=True).clamp(min=1)
    return axes * values.abs().maximum(floor).rsqrt()[..., None, :]


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]
