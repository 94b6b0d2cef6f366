"""Make the channels comparable, and leave out those that add nothing."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_rffhsmm.signals.steps.step import Signal, Step, count_seen, log_jacobian_of_division
from pyro_rffhsmm.util.shards import Shards

CONSTANT = 1e-12  # a spread below this share of the mean is float64's rounding
REDUNDANT = 1e-7  # so is this share of the variance, left by other channels, in a six-digit file
FLAT = 1e-6  # a variance so small in the complete frames says nothing of the other frames
FRAMES_PER_CHANNEL = 5  # with fewer complete frames, a copy cannot be told from chance


@dataclass(frozen=True, eq=False)
class Standardise(Step):
    """Mean zero and variance one, without channels that are constant, unseen or redundant."""

    mean: Tensor  # (D,), NaN for a channel that was never seen
    scale: Tensor  # (D,)
    kept: Tensor  # (D',), the channels that go on
    lift: Tensor  # (D', D), from those to all, both standardised

    @classmethod
    def fit(cls, signal: Signal, shards: Shards) -> "Standardise":
        data = signal.data.double()
        count = shards.total(count_seen(data))
        if not count.any():
            raise ValueError("Every value is missing, so there is nothing to segment.")
        mean = shards.total(data.nansum(0)) / count
        data = data - mean
        scale = (shards.total(data.square().nansum(0)) / count).sqrt()
        varies = scale > CONSTANT * mean.abs()
        scale = scale.where(varies, 1.0)
        gram = _correlations(data.div_(scale).masked_fill_(~varies, 0.0), varies, shards)
        kept = _independent_channels(gram) or [int(count.argmax())]
        lift = torch.linalg.pinv(gram[kept][:, kept], hermitian=True) @ gram[kept]
        return cls(mean, scale, torch.tensor(kept), lift)

    @property
    def dropped(self) -> list[int]:
        return sorted(set(range(len(self.mean))) - set(self.kept.tolist()))

    def apply(self, signal: Signal) -> Signal:
        mean, scale = self.mean.to(signal.data.device), self.scale.to(signal.data.device)
        return signal._replace(data=(signal.data - mean).div_(scale)[:, self.kept])

    def invert(self, data: Tensor, lead_in: Signal | None) -> Tensor:
        data = data.double()
        return data @ self.lift.to(data) * self.scale.to(data) + self.mean.to(data)

    def log_jacobian(self, signal: Signal) -> Tensor:
        return log_jacobian_of_division(signal.data[:, self.kept], self.scale[self.kept])


def _correlations(data: Tensor, varies: Tensor, shards: Shards) -> Tensor:
    """Of standardised channels, over the complete frames. A constant channel's row is zero."""
    complete = data[~data.isnan().any(1)]
    count = shards.total(data.new_tensor(len(complete)))
    if count < FRAMES_PER_CHANNEL * data.size(1):
        return varies.double().diag()
    gram = shards.total(complete.T @ complete) / count
    return gram + (varies & (gram.diagonal() < FLAT)).double().diag()


def _independent_channels(gram: Tensor) -> list[int]:
    """Those that earlier ones do not explain: Gram-Schmidt, in the columns' order."""
    kept, unexplained = [], gram.clone()
    for channel in range(len(gram)):
        row = unexplained[channel]
        if row[channel] > REDUNDANT:
            kept.append(channel)
            unexplained -= torch.outer(row, row) / row[channel]
    return kept
