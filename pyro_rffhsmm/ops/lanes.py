"""Lay recordings of any lengths out as groups of lanes of similar length and bounded size.

A long recording is cut into pieces, one lane each. The lane after a cut begins K - 1 frames early,
because it owns the segment that covers the cut; the lane before ends where that segment starts.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .scores import Durations

PIECE_LENGTH = 8  # in longest durations: the overlap of one at each cut then wastes an eighth
GROUP_SIZE = 2**23  # scores in a group: 32 MB in float32 stays in cache and in the allocator
LARGEST_GROUP = 2**26  # a group may grow to this when its filter steps would be too small
STEP_SIZE = 2**17  # scores that take about as long as the overhead of one filter step


class Lanes(NamedTuple):
    """A group of lanes. Every field is (N,), and times count from the start of the recording."""

    sequence: Tensor
    origin: Tensor  # the time that is the lane's time zero
    begin: Tensor  # the lane owns the segment covering this frame ...
    end: Tensor  # ... and all later ones up to, but for, the one covering this frame
    cut: Tensor  # whether `end` is a cut and not the end of the recording
    exit: Tensor  # the first of the K times at which the lane's last segment may end

    def num_frames(self, longest: int) -> int:
        return int((self.exit - self.origin).max()) + longest - 1


def plan_lanes(
    lengths: Tensor,
    durations: Durations,
    censored: str,
    width: int,
    cut: bool = True,
    shift: int = 0,
) -> list[Lanes]:
    """Group the lanes. The pieces of a recording stay in order, within and across groups.

    :param width: chains times classes.
    :param cut: whether to cut long recordings.
    :param shift: moves every cut earlier, by ``0..K``.
    """
    longest = durations.longest
    target = PIECE_LENGTH * longest
    count = torch.where((lengths > 2 * target) & cut, -(-lengths // target), 1)
    # The last piece comes out short by what its lane needs for running past the end.
    span = torch.where(count > 1, lengths + 2 * longest, lengths)
    order = (-(-span // count)).argsort(descending=True, stable=True)
    ranked = count[order]
    sequence = order.repeat_interleave(ranked)
    piece = torch.arange(len(sequence), device=lengths.device)
    piece = piece - (ranked.cumsum(0) - ranked).repeat_interleave(ranked)
    span, count, length = span[sequence], count[sequence], lengths[sequence]

    is_cut = piece < count - 1
    begin = torch.where(piece > 0, span * piece // count - shift, 0)
    end = torch.where(is_cut, span * (piece + 1) // count - shift, length)
    origin = torch.where((piece > 0) | (censored == "both"), begin - longest + 1, 0)
    lanes = Lanes(sequence, origin, begin, end, is_cut, torch.where(is_cut, end - longest + 1, end))
    sizes = _group_sizes(lanes.exit - origin + longest, durations, width)
    return [Lanes(*group) for group in zip(*(field.split(sizes) for field in lanes), strict=True)]


def _group_sizes(frames: Tensor, durations: Durations, width: int) -> list[int]:
    """Grow each group until it is full or its padding costs more than another group's steps."""
    per_frame = width * (durations.longest - durations.shortest + 1)
    sizes = []
    while len(frames):
        longest = int(frames[0])
        budget = min(max(GROUP_SIZE, 2 * STEP_SIZE * longest // durations.shortest), LARGEST_GROUP)
        capacity = max(1, budget // (per_frame * longest))
        num_groups = -(-len(frames) // capacity)
        candidates = frames[: -(-len(frames) // num_groups)]
        padding = (longest - candidates).clamp(min=0).cumsum(0) * per_frame
        sizes.append(int((padding <= STEP_SIZE * longest // durations.shortest).sum()))
        frames = frames[sizes[-1] :]
    return sizes
