"""Hamiltonian Monte Carlo on the complete-data log joint, for every site with no better update."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.statistics import Statistics
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.tracing.transforms import unconstrain
from pyro_rffhsmm.sweep.updates.update import Update

Target = Callable[[Execution, Statistics], Tensor]
ACCEPTANCE = 0.8  # that tuning aims for, as Stan and Pyro do
LENGTH = 1.5  # of a trajectory, in standard deviations: about a quarter of an orbit
MAX_STEPS = 16  # each runs the model; beyond this, another sweep is the better buy
LARGEST_STEP = 1.2  # leapfrog is unstable at 2
DIVERGENCE = 1000  # nats of error in the energy, as Stan and Pyro have it
RETRIES = 4  # while tuning, a rejection is tried again with a smaller step
EDGE = 30.0  # stands for an infinite unconstrained value; float32 rounds to the edge well before
LEAST_TRIES, LEAST_ACCEPTANCE = 10, 0.1  # a move that is accepted less over so many tries is stuck
FIRST_TRAJECTORIES = 20  # the first tuning call has a prior draw to leave and scales to find


class Point(NamedTuple):
    position: Tensor
    log_density: Tensor
    gradient: Tensor


class Hamiltonian(Update):
    """One trajectory a sweep, in unconstrained space, with a diagonal metric.

    Tuning takes the metric from how fast the gradient changes along trajectories. Unlike the
    variance of past draws, that is the curvature of the conditional, and needs few sweeps.
    """

    def __init__(self, sites: list[str], target: Target, collapsed: list[str]) -> None:
        super().__init__(*sites)
        self.target = target
        self.method = "Hamiltonian Monte Carlo"
        if collapsed:
            self.method += f", with {', '.join(collapsed)} integrated out"

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        sites = chain.current().sites
        free = {
            name: unconstrain(sites[name].fn.support, chain.values[name]) for name in self.sites
        }

        def unpack(position: Tensor) -> dict[str, Tensor]:
            parts = position.split([value.numel() for value in free.values()])
            return {n: part.view(free[n].shape) for n, part in zip(free, parts, strict=True)}

        def evaluate(position: Tensor) -> Point:
            leaf, gradient = position.detach().requires_grad_(), None
            try:
                with torch.enable_grad():
                    run = chain.program.run(chain.values, unpack(leaf))
                    density = self.target(run, statistics) + run.log_jacobian
                    if density.requires_grad:
                        (gradient,) = torch.autograd.grad(density, leaf, allow_unused=True)
            except torch.linalg.LinAlgError:  # a trajectory has diverged
                density = position.new_tensor(-math.inf)
            gradient = torch.zeros_like(position) if gradient is None else gradient
            return Point(position, density.detach(), gradient.nan_to_num(0.0, 0.0, 0.0))

        # A prior draw may have been rounded onto the edge of its support.
        start = torch.cat([value.flatten() for value in free.values()]).nan_to_num(0.0, EDGE, -EDGE)
        point = first = evaluate(start)
        tuning = dict(chain.tuning.get(self.site) or _initial_tuning(start))
        for _ in range(FIRST_TRAJECTORIES if tune and not tuning["tuned"] else 1):
            for _ in range(RETRIES):
                before, point = point, _trajectory(point, evaluate, tuning, tune)
                if point is not before or not tune:
                    break
        if not tune:
            tuning["tried"] += 1
            tuning["moved"] += point is not first
        chain.tuning[self.site] = tuning
        if point is not first:
            moved = chain.program.run(chain.values, unpack(point.position)).sites
            for name in self.sites:
                chain.set(name, moved[name].value)
            chain.current()

    def stuck(self, chain: Chain) -> bool:
        tuning = chain.tuning.get(self.site, {"tried": 0})
        return bool(
            tuning["tried"] >= LEAST_TRIES and tuning["moved"] < LEAST_ACCEPTANCE * tuning["tried"]
        )


def _initial_tuning(position: Tensor) -> dict:
    return {
        "step": 0.1,
        "scale": torch.ones_like(position),
        "tuned": 0,
        "tried": 0,
        "moved": 0,
    }


def _trajectory(
    start: Point, evaluate: Callable[[Tensor], Point], tuning: dict, tune: bool
) -> Point:
    # The random step also gets a chain moving again if its conditional narrows after warm-up.
    size = tuning["step"] * 4 ** -(float(torch.rand(())) ** 2)
    step = size * tuning["scale"]
    momentum = torch.randn_like(start.position)
    energy, point = 0.5 * momentum.square().sum() - start.log_density, start
    moves, bends, error = torch.zeros_like(step), torch.zeros_like(step), math.inf
    for _ in range(min(MAX_STEPS, math.ceil(LENGTH / tuning["step"]))):
        momentum = momentum + 0.5 * step * point.gradient
        previous, point = point, evaluate(point.position + step * momentum)
        momentum = momentum + 0.5 * step * point.gradient
        if not point.log_density.isfinite():
            error = math.inf
            break
        error = float(0.5 * momentum.square().sum() - point.log_density - energy)
        if tune:
            if error > DIVERGENCE:
                break
            moves = moves + (point.position - previous.position).square()
            bends = bends + (point.gradient - previous.gradient).square()
    chance = 0.0 if math.isnan(error) else math.exp(min(0.0, -error))
    if tune:
        _adapt(tuning, chance, moves, bends)
    return point if float(torch.rand(())) < chance else start


def _adapt(tuning: dict, chance: float, moves: Tensor, bends: Tensor) -> None:
    """Tune the step towards ACCEPTANCE, and each coordinate's scale towards its curvature.

    :param moves: the squared changes of position along a trajectory; ``bends``, of the gradient.
    """
    tuning["tuned"] += 1
    rate = max(0.3, 3 / math.sqrt(tuning["tuned"] + 2))  # fast at first, and never frozen
    tuning["step"] = min(tuning["step"] * math.exp((chance - ACCEPTANCE) * rate), LARGEST_STEP)
    # Each trajectory votes in logs, or the steep start would be remembered for good.
    wanted = (moves / bends).pow(0.25).nan_to_num(nan=1.0).clamp(1e-8, 10.0)
    change = (wanted / tuning["scale"]).pow(0.3).clamp(0.3, 1.5)
    tuning["scale"] = tuning["scale"] * change.where(moves > 0, 1.0)
