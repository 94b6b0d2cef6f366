"""Hamiltonian moves of any continuous sites, with a tuned scale for each coordinate."""

from functools import partial

import torch
from torch import Tensor

from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.statistics import Statistics
from pyro_rffhsmm.sweep.updates.hamiltonian.coordinates import Coordinates, Point
from pyro_rffhsmm.sweep.updates.hamiltonian.trajectory import RETRIES, Hamiltonian, Metric

CAUTIOUS_STEP = 0.1  # the first, when no scale is known yet
FIRST_TRAJECTORIES = 20  # the first tuning call has a start to leave and scales to find
VOTE = 0.3  # of one trajectory on the log scales; in logs, or a steep start is never forgotten
SHRINK, GROWTH = 0.3, 1.5  # of a scale, at most, in one trajectory: too large is the worse mistake
SCALES = 1e-8, 10.0  # from float32's resolution to a flat prior's, in unconstrained space


class _Scales(Metric):
    def __init__(self, scale: Tensor) -> None:
        self.scale = scale

    def velocity(self, momentum: Tensor) -> Tensor:
        return self.scale * momentum

    def force(self, gradient: Tensor) -> Tensor:
        return self.scale * gradient


class DiagonalHamiltonian(Hamiltonian):
    """One trajectory a sweep, in unconstrained space.

    Tuning takes the scales from how fast the gradient changes along trajectories. Unlike the
    variance of past draws, that is the curvature of the conditional, and needs few sweeps.
    """

    name = "Hamiltonian Monte Carlo"

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        coordinates = Coordinates(chain, self.sites)
        evaluate = partial(coordinates.evaluate, target=self.target, statistics=statistics)
        point = first = evaluate(coordinates.start)
        if not first.log_density.isfinite():  # a made-up segmentation may be impossible
            return
        tuning = self.tuning(chain, step=CAUTIOUS_STEP, scale=torch.ones_like(first.position))
        for _ in range(FIRST_TRAJECTORIES if tune and not tuning["tuned"] else 1):
            for _ in range(RETRIES if tune else 1):
                before = point
                point, path = self.move(point, evaluate, _Scales(tuning["scale"]), tuning, tune)
                if tune:
                    tuning["scale"] = _adapted(tuning["scale"], path)
                if point is not before:
                    break
        if point is not first:
            coordinates.commit(point.position)


def _adapted(scale: Tensor, path: list[Point]) -> Tensor:
    moves = torch.stack([point.position for point in path]).diff(dim=0).square().sum(0)
    bends = torch.stack([point.gradient for point in path]).diff(dim=0).square().sum(0)
    wanted = (moves / bends).pow(0.25).nan_to_num(nan=1.0).clamp(*SCALES)  # curvature ** -0.5
    change = (wanted / scale).pow(VOTE).clamp(SHRINK, GROWTH)
    return scale * change.where(moves > 0, 1.0)
