"""What every step of a preparation can do."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor


class Signal(NamedTuple):
    """Recordings end to end: a model's two arguments."""

    data: Tensor  # (frames, channels); NaN marks a missing value
    lengths: Tensor  # (recordings,)

    @classmethod
    def single(cls, data: Tensor) -> "Signal":
        return cls(data, torch.tensor([len(data)], device=data.device))

    def split(self) -> list[Tensor]:
        return list(self.data.split(self.lengths.tolist()))

    def totals(self, by_frame: Tensor) -> Tensor:
        """A number for each frame, added up in each recording."""
        owner = torch.repeat_interleave(self.lengths)
        return by_frame.new_zeros(len(self.lengths)).index_add_(0, owner, by_frame)


class Step(ABC):
    """A fitted map of recordings.

    A step is a frozen dataclass of tensors and plain values, which are saved with the model. Only
    ``apply`` is required: the defaults suit a step that maps each frame alone and keeps its units.
    """

    @abstractmethod
    def apply(self, signal: Signal) -> Signal:
        """Map whole recordings."""

    def advance(
        self, data: Tensor, memory: Tensor | None, last: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Map the next frames of a live recording, of which there may be none.

        :param memory: what the call before returned beside its frames; at first None.
        :param last: whether the recording ends here.
        """
        return self.apply(Signal.single(data)).data, None

    def invert(self, data: Tensor, lead_in: Signal | None) -> Tensor:
        """Take sequences (S, T, channels) back to the units and channels of this step's input.

        :param lead_in: for each sequence, input that ends at its first frame, for a step that
            looks back.
        """
        return data

    def log_jacobian(self, signal: Signal) -> Tensor:
        """For each frame of this input, what turns a log density of the output into one of it."""
        return signal.data.new_zeros(len(signal.data), dtype=torch.float64)

    @property
    def block(self) -> int:
        """How many frames go in for each that comes out."""
        return 1

    @property
    def delay(self) -> int:
        """How many frames it looks ahead, and so holds back in ``advance``. Its block is one."""
        return 0

    @property
    def num_derived(self) -> int:
        """How many channels it adds at the end, which are computed from the others."""
        return 0


def count_seen(data: Tensor) -> Tensor:
    """How many values in each column are not missing, in float64."""
    return len(data) - data.isnan().sum(0, dtype=torch.int32).double()


def log_jacobian_of_division(data: Tensor, scale: Tensor) -> Tensor:
    """Of dividing each channel by its ``scale``, over the values that each frame has."""
    return -(~data.isnan()).double() @ scale.log().to(data.device)
