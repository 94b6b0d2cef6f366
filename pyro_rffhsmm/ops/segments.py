"""One segmentation of a set of recordings."""

from typing import NamedTuple

import torch
from torch import Tensor


def first_frames(lengths: Tensor) -> Tensor:
    """Where each recording begins when they are laid end to end."""
    return lengths.cumsum(0) - lengths


def carry_forward(value: Tensor, lengths: Tensor) -> Tensor:
    """Each NaN in (frames, D) replaced by the last value seen in its recording, if there is one."""
    if not value.sum().isnan():
        return value
    source = torch.arange(len(value), device=value.device)[:, None] * ~value.isnan()
    source[first_frames(lengths)] = first_frames(lengths)[:, None]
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


def random_segments(lengths: Tensor, duration_probs: Tensor, shortest: int) -> Segments:
    """Cut each recording into near-equal parts of a random duration, with random classes.

    :param duration_probs: (C, R), for the durations from ``shortest`` up.
    """
    num_classes, num_durations = duration_probs.shape
    longest = shortest + num_durations - 1
    wanted = shortest + torch.multinomial(duration_probs.sum(0), len(lengths), replacement=True)
    count = (lengths / wanted).round().long().minimum(lengths // shortest)
    count = count.maximum(-(-lengths // longest))
    sequence = torch.repeat_interleave(count)
    rank = torch.arange(len(sequence), device=lengths.device) - first_frames(count)[sequence]
    span, count = lengths.maximum(count * shortest)[sequence], count[sequence]
    start, stop = span * rank // count, span * (rank + 1) // count
    return Segments(sequence, start, stop - start, torch.randint_like(start, num_classes))
