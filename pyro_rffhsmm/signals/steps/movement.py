"""Lower the frame rate, and keep how much the signal moved."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_rffhsmm.ops.segments import carry_forward, first_frames
from pyro_rffhsmm.signals.steps.blocks import AverageBlocks
from pyro_rffhsmm.signals.steps.step import Signal, Step, log_jacobian_of_division
from pyro_rffhsmm.util.shards import Shards

STILLNESS = 0.1  # of the mean movement; the logarithm does not tell smaller ones apart
WEIGHT = 0.6  # the movement's standard deviation, beside the other channels' one
LEAST_SCALE = 1e-3  # of a channel that averaging has all but flattened


@dataclass(frozen=True, eq=False)
class AverageWithMovement(Step):
    """Block means, and one more channel: the log of the change from frame to frame in the block.

    That is a root mean square over frames and channels, so the input must be standardised. The
    output is standardised again.
    """

    size: int
    usual: float  # the mean movement; it stands in where there is no frame before
    mean: Tensor  # (D + 1,)
    scale: Tensor  # (D + 1,)

    @classmethod
    def fit(cls, signal: Signal, size: int, shards: Shards) -> "AverageWithMovement":
        def average(data: Tensor) -> Tensor:
            count = shards.total((~data.isnan()).sum(0).double())
            return (shards.total(data.nansum(0)) / count).nan_to_num()

        blocks = AverageBlocks(size).apply(_with_changes(signal)).data
        usual = max(float(average(blocks[:, -1].sqrt())), LEAST_SCALE)
        unscaled = cls(size, usual, torch.zeros(()), torch.ones(()))
        data = unscaled._scaled(blocks)
        mean = average(data)
        scale = average((data - mean).square()).sqrt().clamp(min=LEAST_SCALE)
        scale[-1] /= WEIGHT
        return replace(unscaled, mean=mean, scale=scale)

    @property
    def block(self) -> int:
        return self.size

    @property
    def num_derived(self) -> int:
        return 1

    def apply(self, signal: Signal) -> Signal:
        blocks = AverageBlocks(self.size).apply(_with_changes(signal))
        return blocks._replace(data=self._scaled(blocks.data))

    def advance(self, data: Tensor, memory: Tensor | None, last: bool) -> tuple[Tensor, Tensor]:
        """The memory is each channel's last seen value, then the frames of the unfinished block."""
        if memory is None:
            memory = data.new_full((1, data.size(1)), torch.nan)
        signal = Signal.single(torch.cat([memory, data]))
        blocks, waiting = AverageBlocks(self.size).advance(
            _with_changes(signal).data[1:], None, last
        )
        done = len(signal.data) - len(waiting)
        memory = torch.cat([carry_forward(*signal)[done - 1 : done], signal.data[done:]])
        return self._scaled(blocks), memory

    def invert(self, data: Tensor, lead_in: Signal | None) -> Tensor:
        data = data.double()
        return (data * self.scale.to(data) + self.mean.to(data))[..., :-1]

    def log_jacobian(self, signal: Signal) -> Tensor:
        """Each block's, at its first frame."""
        blocks = AverageBlocks(self.size).apply(signal)
        owner = torch.repeat_interleave(blocks.lengths)
        rank = torch.arange(len(owner), device=owner.device) - first_frames(blocks.lengths)[owner]
        terms = log_jacobian_of_division(blocks.data, self.scale[:-1])
        first = first_frames(signal.lengths)[owner] + rank * self.size
        return terms.new_zeros(len(signal.data)).index_add_(0, first, terms)

    def _scaled(self, blocks: Tensor) -> Tensor:
        means, movement = blocks[:, :-1], blocks[:, -1:].sqrt().nan_to_num(self.usual)
        movement = (movement + STILLNESS * self.usual).log()
        movement = movement.masked_fill(means.isnan().all(1, keepdim=True), torch.nan)
        return (torch.cat([means, movement], 1) - self.mean.to(means)) / self.scale.to(means)


def _with_changes(signal: Signal) -> Signal:
    """With a last channel for the mean squared change since each value was last seen."""
    previous = carry_forward(*signal).roll(1, 0)
    previous[first_frames(signal.lengths)] = torch.nan
    changes = (signal.data - previous).square_().nanmean(1, keepdim=True)
    return signal._replace(data=torch.cat([signal.data, changes], 1))
