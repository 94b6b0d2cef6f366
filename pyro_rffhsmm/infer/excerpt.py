"""A random part of the data, large enough to show every common class many times."""

import torch
from torch import Tensor

from ..distributions.frames import Frames
from ..ops.lanes import PIECE_LENGTH
from ..ops.segments import first_frames
from .shards import Shards

LEAST_DURATIONS = 220  # an excerpt is as long as this many longest durations ...
DURATIONS_PER_CLASS = 11  # ... or this many for each class, if that is more


def gather_excerpt(
    frames: Frames, lengths: Tensor, shards: Shards, num_classes: int, longest: int
) -> tuple[Frames, Tensor]:
    """The same frames and lengths on every rank, with an equal share from each."""
    size = max(LEAST_DURATIONS, DURATIONS_PER_CLASS * num_classes) * longest // shards.size
    labels = frames.labels
    labels = torch.full((len(frames.value),), -1).to(lengths) if labels is None else labels
    index, sizes = _choose(lengths, labels >= 0, max(size, 1), PIECE_LENGTH * longest)
    parts = shards.gather((frames.value[index], labels[index], sizes))
    value, labels, sizes = (torch.cat(part) for part in zip(*parts, strict=True))
    return Frames(value, labels if (labels >= 0).any() else None), sizes


def _choose(lengths: Tensor, known: Tensor, size: int, piece: int) -> tuple[Tensor, Tensor]:
    """Whole recordings and pieces of long ones, those with known labels first."""
    if len(known) <= size:
        return torch.arange(len(known), device=lengths.device), lengths
    count = (lengths // piece).clamp(min=1)
    sequence = torch.repeat_interleave(count)
    rank = torch.arange(len(sequence), device=lengths.device) - first_frames(count)[sequence]
    span, count = lengths[sequence], count[sequence]
    sizes = span * (rank + 1) // count - span * rank // count
    owner = torch.repeat_interleave(sizes)
    priority = torch.rand(len(sizes), device=lengths.device)
    priority[owner[known].unique()] -= 1
    order = priority.argsort()
    chosen = torch.zeros_like(sizes, dtype=torch.bool)
    chosen[order] = first_frames(sizes[order]) < size
    return chosen[owner].nonzero()[:, 0], sizes[chosen]
