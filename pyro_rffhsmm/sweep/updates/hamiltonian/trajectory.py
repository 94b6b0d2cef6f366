"""One Hamiltonian trajectory under any metric, and the tuning of its step.

Pyro's kernels assume a fixed target. This one changes with the segmentation in every sweep.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.updates.hamiltonian.coordinates import Point
from pyro_rffhsmm.sweep.updates.target import Targeted

ACCEPTANCE = 0.8  # that tuning aims for, as Stan and Pyro do
LENGTH = 1.5  # of a trajectory, in standard deviations: about a quarter of an orbit
MAX_STEPS = 16  # each runs the model; beyond this, another sweep is the better buy
LARGEST_STEP = 1.2  # leapfrog is unstable at 2
STEP_RANGE = 4  # a step is up to this many times smaller than the tuned one, at random
FIRST_RATE, LAST_RATE = 3, 0.3  # of tuning the log step: it falls as a root, but is never frozen
DIVERGENCE = 1000  # nats of error in the energy, as Stan and Pyro have it
RETRIES = 4  # while tuning, a rejection is tried again with a smaller step

Evaluate = Callable[[Tensor], Point]


class Metric(ABC):
    """A linear map from white coordinates, in which the target is about a standard Normal."""

    effort = 1  # multiplies the length of a trajectory, and its most steps

    @abstractmethod
    def velocity(self, momentum: Tensor) -> Tensor:
        """The map itself."""

    @abstractmethod
    def force(self, gradient: Tensor) -> Tensor:
        """Its transpose."""

    def drift(self, position: Tensor, momentum: Tensor, time: float) -> tuple[Tensor, Tensor]:
        """The position and momentum after coasting for this long."""
        return position + time * self.velocity(momentum), momentum


class Hamiltonian(Targeted):
    """Keeps its step, and counts of how its moves went, in ``chain.tuning``."""

    def tuning(self, chain: Chain, **initial: Any) -> dict[str, Any]:
        """The chain's own record, as a copy that may be changed. Checkpoints hold it."""
        counts = {"tuned": 0, "tried": 0, "diverged": 0}
        chain.tuning[self.key] = tuning = dict(chain.tuning.get(self.key) or counts | initial)
        return tuning

    def divergent_share(self, chains: Sequence[Chain]) -> float:
        """Of the moves after warm-up."""
        records = [chain.tuning[self.key] for chain in chains if self.key in chain.tuning]
        return sum(own["diverged"] for own in records) / max(
            1, sum(own["tried"] for own in records)
        )

    def move(
        self, start: Point, evaluate: Evaluate, metric: Metric, tuning: dict[str, Any], tune: bool
    ) -> tuple[Point, list[Point]]:
        """Where one trajectory leaves the chain, and its path. ``tune`` also adapts the step."""
        # Mostly near the tuned step. A small one gets a chain moving if its conditional narrows.
        step = tuning["step"] / STEP_RANGE ** (float(torch.rand(())) ** 2)
        path, error = _leapfrog(start, evaluate, metric, step)
        chance = 0.0 if math.isnan(error) else math.exp(min(0.0, -error))
        if tune:
            tuning["tuned"] += 1
            rate = max(LAST_RATE, FIRST_RATE / math.sqrt(tuning["tuned"] + 2))
            tuning["step"] = min(
                tuning["step"] * math.exp((chance - ACCEPTANCE) * rate), LARGEST_STEP
            )
        else:
            tuning["tried"] += 1
            tuning["diverged"] += math.isnan(error) or DIVERGENCE < error < math.inf  # not a bound
        return path[-1] if float(torch.rand(())) < chance else start, path


def _leapfrog(
    start: Point, evaluate: Evaluate, metric: Metric, step: float
) -> tuple[list[Point], float]:
    """The points on the way, for as long as the energy held; and its gain at the end."""
    momentum = torch.randn_like(start.position)
    energy, path, error = 0.5 * momentum.square().sum() - start.log_density, [start], 0.0
    force = metric.force(start.gradient)
    for _ in range(math.ceil(metric.effort * min(MAX_STEPS, LENGTH / step))):
        position, momentum = metric.drift(path[-1].position, momentum + 0.5 * step * force, step)
        if not position.isfinite().all():
            return path, math.nan
        point = evaluate(position)
        if point.log_density == math.inf:  # rounded onto an edge where the prior has a pole
            return path, math.inf
        force = metric.force(point.gradient)
        momentum = momentum + 0.5 * step * force
        error = float(0.5 * momentum.square().sum() - point.log_density - energy)
        if not error < DIVERGENCE:
            break
        path.append(point)
    return path, error
