"""Lower the frame rate."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_rffhsmm.ops.segments import ceil_div
from pyro_rffhsmm.signals.steps.step import Signal, Step

AT_ONCE = 2**14  # blocks; a mean of what is not NaN makes several copies of its input


@dataclass(frozen=True, eq=False)
class AverageBlocks(Step):
    """Each channel's mean over blocks of frames. A recording's last block may be short."""

    size: int

    @property
    def block(self) -> int:
        return self.size

    def apply(self, signal: Signal) -> Signal:
        if self.size == 1:
            return signal._replace(data=signal.data.double())
        parts = [part for own in signal.split() for part in own.split(self.size * AT_ONCE)]
        means = torch.cat([self._means(part) for part in parts])
        return Signal(means, ceil_div(signal.lengths, self.size))

    def advance(self, data: Tensor, memory: Tensor | None, last: bool) -> tuple[Tensor, Tensor]:
        """The memory is the frames of the unfinished block."""
        data = data if memory is None else torch.cat([memory, data])
        ready = len(data) if last else len(data) // self.size * self.size
        return self._means(data[:ready]), data[ready:]

    def _means(self, data: Tensor) -> Tensor:
        padded = pad(data.double(), (0, 0, 0, -len(data) % self.size), value=torch.nan)
        return padded.unflatten(0, (len(padded) // self.size, self.size)).nanmean(1)
