"""Hamiltonian Monte Carlo on the complete-data log joint, for every site with no better update."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .program import Run
from .statistics import Statistics
from .transforms import unconstrain
from .update import Chain, Update

Target = Callable[[Run, Statistics], Tensor]
ACCEPTANCE = 0.8
MAX_STEPS = 16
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
        start = torch.cat([value.flatten() for value in free.values()]).nan_to_num(0.0, 30.0, -30.0)
        point = first = evaluate(start)
        state = dict(chain.tuning.get(self.site) or _initial_state(start))
        for _ in range(FIRST_TRAJECTORIES if tune and not state["tuned"] else 1):
            for _ in range(4):  # while tuning, a rejection is tried again with a smaller step
                before, point = point, _trajectory(point, evaluate, state, tune)
                if point is not before or not tune:
                    break
        if not tune:
            state["tried"] += 1
            state["moved"] += point is not first
        chain.tuning[self.site] = state
        if point is not first:
            moved = chain.program.run(chain.values, unpack(point.position)).sites
            for name in self.sites:
                chain.set(name, moved[name].value)
            chain.current()

    def stuck(self, chain: Chain) -> bool:
        state = chain.tuning.get(self.site, {"tried": 0})
        return bool(state["tried"] >= 10 and state["moved"] < 0.1 * state["tried"])


def _initial_state(position: Tensor) -> dict:
    return {
        "step": 0.1,
        "scale": torch.ones_like(position),
        "tuned": 0,
        "tried": 0,
        "moved": 0,
    }


def _trajectory(
    start: Point, evaluate: Callable[[Tensor], Point], state: dict, tune: bool
) -> Point:
    # The random step also gets a chain moving again if its conditional narrows after warm-up.
    size = state["step"] * 4 ** -(float(torch.rand(())) ** 2)
    step = size * state["scale"]
    momentum = torch.randn_like(start.position)
    energy, point = 0.5 * momentum.square().sum() - start.log_density, start
    moves, bends, error = torch.zeros_like(step), torch.zeros_like(step), math.inf
    for _ in range(min(MAX_STEPS, math.ceil(1.5 / state["step"]))):
        momentum = momentum + 0.5 * step * point.gradient
        previous, point = point, evaluate(point.position + step * momentum)
        momentum = momentum + 0.5 * step * point.gradient
        if not point.log_density.isfinite():
            error = math.inf
            break
        error = float(0.5 * momentum.square().sum() - point.log_density - energy)
        if tune:
            if error > 1000:
                break
            moves = moves + (point.position - previous.position).square()
            bends = bends + (point.gradient - previous.gradient).square()
    chance = 0.0 if math.isnan(error) else math.exp(min(0.0, -error))
    if tune:
        state["tuned"] += 1
        state["step"] *= math.exp(
            (chance - ACCEPTANCE) * max(0.3, 3 / math.sqrt(state["tuned"] + 2))
        )
        state["step"] = min(state["step"], 1.2)
        # Each trajectory votes in logs, or the steep start would be remembered for good.
        wanted = (moves / bends).pow(0.25).nan_to_num(nan=1.0).clamp(1e-8, 10.0)
        change = (wanted / state["scale"]).pow(0.3).clamp(0.3, 1.5)
        state["scale"] = state["scale"] * change.where(moves > 0, 1.0)
    return point if float(torch.rand(())) < chance else start
