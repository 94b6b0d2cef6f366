"""Lay recordings of any lengths out as groups of lanes of similar length and bounded size.

A long recording is cut into pieces, one lane each. The lane after a cut begins K - 1 frames early,
because it owns the segment that covers the cut; the lane before ends where that segment starts.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.ops.segments import ceil_div, equal_parts
from pyro_rffhsmm.ops.semi_markov import SemiMarkov

PIECE_LENGTH = 8  # in longest durations: the overlap of one at each cut then wastes an eighth
GROUP_SIZE = 2**24  # scores in a group, 64 MB in float32; smaller groups take more steps in all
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


def longest_piece(model: SemiMarkov) -> int:
    """The frames of a piece that fills half the largest group; a lane may be twice that."""
    frames = LARGEST_GROUP // (2 * model.scores_per_frame)
    return max(frames, PIECE_LENGTH * model.timing.longest)


def plan_lanes(model: SemiMarkov, piece_length: int | None = None, shift: int = 0) -> list[Lanes]:
    """Group the lanes. The pieces of a recording stay in order, within and across groups.

    :param piece_length: in frames. A recording of more than two pieces is cut.
    :param shift: moves every cut earlier, by ``0..K``.
    """
    lengths, longest = model.lengths, model.timing.longest
    piece_length = piece_length or PIECE_LENGTH * longest
    count = torch.where(lengths > 2 * piece_length, ceil_div(lengths, piece_length), 1)
    # The last piece comes out short by what its lane needs for running past the end.
    span = torch.where(count > 1, lengths + 2 * longest, lengths)
    order = ceil_div(span, count).argsort(descending=True, stable=True)  # longest pieces first
    owner, start, stop = equal_parts(span[order], count[order])
    sequence = order[owner]

    after_cut, before_cut = start > 0, stop < span[sequence]
    begin = torch.where(after_cut, start - shift, 0)
    end = torch.where(before_cut, stop - shift, lengths[sequence])
    origin = torch.where(after_cut | (model.censored == "both"), begin - longest + 1, 0)
    exit = torch.where(before_cut, end - longest + 1, end)
    sizes = _group_sizes(exit - origin + longest, model)
    fields = (field.split(sizes) for field in (sequence, origin, begin, end, before_cut, exit))
    return [Lanes(*group) for group in zip(*fields, strict=True)]


def _group_sizes(frames: Tensor, model: SemiMarkov) -> list[int]:
    """Grow each group until it is full or its padding costs more than another group's steps."""
    scores_per_frame = model.scores_per_frame
    sizes = []
    while len(frames):
        width = int(frames[0])
        overhead = STEP_SIZE * width // model.timing.shortest  # of a group's steps, in scores
        budget = min(max(GROUP_SIZE, 2 * overhead), LARGEST_GROUP)
        capacity = max(1, budget // (scores_per_frame * width))
        num_groups = math.ceil(len(frames) / capacity)
        candidates = frames[: math.ceil(len(frames) / num_groups)]
        padding = (width - candidates).clamp(min=0).cumsum(0) * scores_per_frame
        sizes.append(int((padding <= overhead).sum()))
        frames = frames[sizes[-1] :]
    return sizes
