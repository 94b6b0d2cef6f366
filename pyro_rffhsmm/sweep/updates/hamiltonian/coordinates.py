"""Some of a chain's sites as one vector, in which to move."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.statistics import Statistics
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.tracing.recorder import Values
from pyro_rffhsmm.sweep.tracing.transforms import unconstrain
from pyro_rffhsmm.sweep.updates.target import Target

EDGE = 15.0  # stands for an infinite unconstrained value; float32 can just tell it from the edge


class Point(NamedTuple):
    position: Tensor
    log_density: Tensor
    gradient: Tensor


class Coordinates:
    """The sites unconstrained, or with ``native`` as they are; flat, and in float64."""

    def __init__(self, chain: Chain, sites: Sequence[str], native: bool = False) -> None:
        self.chain, self.native = chain, native
        self.priors = {name: chain.current().sites[name].fn for name in sites}
        parts = {name: chain.values[name].double() for name in sites}
        if not native:
            parts = {name: unconstrain(self.priors[name].support, parts[name]) for name in sites}
        self.shapes = {name: part.shape for name, part in parts.items()}
        # A value may have been rounded onto the edge of its support.
        self.start = self.join(parts).nan_to_num(0.0, EDGE, -EDGE)

    def join(self, parts: Mapping[str, Tensor]) -> Tensor:
        return torch.cat(
            [parts[name].expand(shape).flatten() for name, shape in self.shapes.items()]
        )

    def split(self, position: Tensor) -> Values:
        parts = position.split([shape.numel() for shape in self.shapes.values()])
        return {
            name: part.view(self.shapes[name])
            for name, part in zip(self.shapes, parts, strict=True)
        }

    def run(self, position: Tensor) -> Execution:
        values, parts = self.chain.values, self.split(position)
        if not self.native:
            return self.chain.program.run(values, parts)
        rounded = {name: part.to(values[name].dtype) for name, part in parts.items()}
        return self.chain.program.run(values | rounded)

    def evaluate(self, position: Tensor, target: Target, statistics: Statistics) -> Point:
        leaf = position.detach().requires_grad_()
        try:
            with torch.enable_grad():
                run = self.run(leaf)
                terms = [*target.terms(run, statistics), leaf.new_zeros(()) + run.log_jacobian]
                density = torch.stack(terms).sum()
        except torch.linalg.LinAlgError:  # a trajectory has diverged
            return Point(position, position.new_tensor(math.nan), torch.zeros_like(position))
        gradient = _gradient(density, leaf)
        if not gradient.isfinite().all():  # overflow in an empty class must not hide its prior
            slopes = [_gradient(term, leaf).nan_to_num(0.0, 0.0, 0.0) for term in terms]
            gradient = torch.stack(slopes).sum(0)
        return Point(position, density.detach(), gradient)

    def commit(self, position: Tensor) -> None:
        """Give the chain these values."""
        sites = self.run(position).sites
        for name in self.shapes:
            self.chain.set(name, sites[name].value)
        self.chain.current()


def _gradient(output: Tensor, leaf: Tensor) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(leaf)
    return torch.autograd.grad(output, leaf, retain_graph=True, materialize_grads=True)[0]
