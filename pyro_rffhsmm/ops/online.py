"""The forward filter one frame at a time, in constant memory."""

import math

import torch
from torch import Tensor

from pyro_rffhsmm.ops.semi_markov import LogTables, Timing
from pyro_rffhsmm.ops.tuned.messages import BITS


class OnlineFilter:
    """Keeps a log weight for each age, duration and class that the current segment may have.

    The batch filter needs whole segments; this one also scores those still under way.

    :param tables: of one chain.
    """

    def __init__(self, tables: LogTables, timing: Timing, censored: str) -> None:
        initial, self.log_transition = tables.initial[0], tables.transition[0]
        self.log_duration = tables.duration[0].T  # (R, C)
        duration = timing.durations(initial.device)
        age = torch.arange(timing.longest, device=initial.device)[:, None]
        # Both are for the flattened (age, duration): its template position, and where it ends.
        self.position = timing.position(age.minimum(duration - 1), duration).flatten()
        self.ending = (duration - 1) * len(duration) + duration - timing.shortest
        # Before each frame: (K, R, C), for the segment that will cover it.
        self.weights = initial.new_full((len(age), *self.log_duration.shape), -math.inf)
        self.weights[0] = initial + self.log_duration
        if censored == "both":
            first = self.weights[0] - tables.log_mean_duration(timing)[0]
            self.weights = first.where((age < duration)[..., None], -math.inf)

    def step(self, scores: Tensor) -> Tensor:
        """Take one frame's log densities (G, C); return its class probabilities so far."""
        weights = self.weights.flatten(0, 1).add_(scores.index_select(0, self.position))
        weights -= weights.max()
        probabilities = (weights * BITS).exp2_().sum(0)
        ended = weights.index_select(0, self.ending).logsumexp(0)
        weights.index_fill_(0, self.ending, -math.inf)
        starting = (ended[:, None] + self.log_transition).logsumexp(0) + self.log_duration
        self.weights = torch.cat([starting[None], self.weights[:-1]])
        return probabilities / probabilities.sum()
