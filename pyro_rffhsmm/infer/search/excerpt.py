"""A random part of the data, large enough to show every common class many times."""

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.ops.segments import equal_parts, first_frames
from pyro_rffhsmm.ops.tuned.lanes import PIECE_LENGTH
from pyro_rffhsmm.util.shards import Shards

LEAST_DURATIONS = 220  # an excerpt is as long as this many longest durations ...
DURATIONS_PER_CLASS = 11  # ... or this many for each class, if that is more


def gather_excerpt(
    frames: Frames, lengths: Tensor, shards: Shards, num_classes: int, longest: int
) -> tuple[Frames, Tensor]:
    """The same frames and lengths on every rank, with an equal share from each."""
    size = max(LEAST_DURATIONS, DURATIONS_PER_CLASS * num_classes) * longest // shards.size
    labels = frames.labels
    if labels is None:
        labels = lengths.new_full((len(frames.value),), -1)
    index, sizes = _choose_frames(lengths, labels >= 0, max(size, 1), PIECE_LENGTH * longest)
    parts = shards.gather((frames.value[index], labels[index], sizes))
    value, labels, sizes = (torch.cat(part) for part in zip(*parts, strict=True))
    return Frames(value, labels if (labels >= 0).any() else None), sizes


def _choose_frames(lengths: Tensor, known: Tensor, size: int, piece: int) -> tuple[Tensor, Tensor]:
    """About ``size`` frames in whole recordings and pieces of long ones, and the pieces' lengths.

    Pieces with known labels come first.
    """
    if len(known) <= size:
        return torch.arange(len(known), device=lengths.device), lengths
    _, start, stop = equal_parts(lengths, (lengths // piece).clamp(min=1))
    sizes = stop - start
    owner = torch.repeat_interleave(sizes)  # each frame's piece
    priority = torch.rand(len(sizes), device=lengths.device)
    priority[owner[known].unique()] -= 1
    order = priority.argsort()
    chosen = torch.zeros_like(sizes, dtype=torch.bool)
    chosen[order] = first_frames(sizes[order]) < size
    return chosen[owner].nonzero()[:, 0], sizes[chosen]
