"""The forward filter one frame at a time, in constant memory."""

import math

import torch
from torch import Tensor

from .scores import Durations


class OnlineFilter:
    """Keeps a log weight for each age, duration and class that the current segment may have.

    The batch filter needs whole segments; this one also scores those still under way.

    :param tables: log initial (C,), transition (C, C) and duration (C, R) probabilities.
    """

    def __init__(self, tables: tuple[Tensor, ...], durations: Durations, censored: str) -> None:
        initial, self.log_transition, log_duration = tables
        self.log_duration = log_duration.T
        duration = torch.arange(durations.shortest, durations.longest + 1, device=initial.device)
        age = torch.arange(durations.longest, device=initial.device)[:, None]
        self.position = durations.position(age.minimum(duration - 1), duration).flatten()
        self.ending = (duration - 1) * len(duration) + duration - durations.shortest
        # Before each frame: (K, R, C), for the segment that will cover it.
        self.weights = initial.new_full((len(age), *self.log_duration.shape), -math.inf)
        self.weights[0] = initial + self.log_duration
        if censored == "both":
            first = self.weights[0] - (log_duration.exp() @ duration.double()).log()
            self.weights = first.where((age < duration)[..., None], -math.inf)

    def step(self, scores: Tensor) -> Tensor:
        """Take one frame's log densities (G, C); return its class probabilities so far."""
        weights = self.weights.flatten(0, 1).add_(scores.index_select(0, self.position))
        weights -= weights.max()
        probabilities = (weights * math.log2(math.e)).exp2_().sum(0)
        ended = weights.index_select(0, self.ending).logsumexp(0)
        weights.index_fill_(0, self.ending, -math.inf)
        starting = (ended[:, None] + self.log_transition).logsumexp(0) + self.log_duration
        self.weights = torch.cat([starting[None], self.weights[:-1]])
        return probabilities / probabilities.sum()
