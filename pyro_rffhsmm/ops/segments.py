"""One segmentation of a set of recordings."""

from typing import NamedTuple

import torch
from torch import Tensor


def first_frames(lengths: Tensor) -> Tensor:
    """Where each recording begins when they are laid end to end."""
    return lengths.cumsum(0) - lengths


def locate_frame(frame: int, lengths: Tensor) -> tuple[int, int]:
    """From an index into the recordings end to end: the recording, and the frame within it."""
    recording = int(torch.searchsorted(lengths.cumsum(0), frame, right=True))
    return recording, frame - int(lengths[:recording].sum())


def ceil_div(size: Tensor, part: Tensor | int) -> Tensor:
    """How many parts it takes to cover ``size``."""
    return (size + part - 1) // part


def equal_parts(span: Tensor, count: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Cut each span into ``count`` near-equal parts: which span each is of, its start and stop."""
    owner = torch.repeat_interleave(count)
    rank = torch.arange(len(owner), device=count.device) - first_frames(count)[owner]
    span, count = span[owner], count[owner]
    return owner, span * rank // count, span * (rank + 1) // count


def carry_forward(value: Tensor, lengths: Tensor) -> Tensor:
    """Each NaN in (frames, D) replaced by the last value seen in its recording, if there is one."""
    if not value.sum().isnan():
        return value
    source = torch.arange(len(value), device=value.device)[:, None] * ~value.isnan()
    source[first_frames(lengths)] = first_frames(lengths)[:, None]  # never look into another
    return value.gather(0, source.cummax(0).values)


class Segments(NamedTuple):
    """Segments in order of recording and time, as four int64 vectors.

    A censored segment keeps its whole duration, so ``start`` may be negative and ``start +
    duration`` may lie past the end of the recording.
    """

    sequence: Tensor
    start: Tensor
    duration: Tensor
    label: Tensor

    def select(self, index: Tensor) -> "Segments":
        return Segments(*(field[index] for field in self))

    def visible(self, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The first and one-past-last recorded frames of each segment."""
        return self.start.clamp(min=0), (self.start + self.duration).minimum(lengths[self.sequence])

    def of_recordings(self, chosen: Tensor) -> "Segments":
        """Those of the recordings where ``chosen`` (N,) is true, as if there were no others."""
        own = self.select(chosen[self.sequence])
        return own._replace(sequence=(chosen.cumsum(0) - 1)[own.sequence])

    def frames(self, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """For every recorded frame: its segment's index, and how many frames of it came before."""
        start, stop = self.visible(lengths)
        index = torch.repeat_interleave(stop - start)
        origin = first_frames(lengths)[self.sequence] + self.start
        return index, torch.arange(len(index), device=index.device) - origin.index_select(0, index)

    def labels(self, lengths: Tensor) -> Tensor:
        """The class of every recorded frame."""
        start, stop = self.visible(lengths)
        return self.label.repeat_interleave(stop - start)
