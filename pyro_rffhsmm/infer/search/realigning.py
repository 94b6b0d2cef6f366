"""Move the starts of one class's segments together, or their ends.

A class that starts a few frames late leaves its beginning to the tails of the classes before it.
No single boundary can undo that, as the templates have learnt it.
"""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from pyro_rffhsmm.infer.search.evidence import Evidence, pool
from pyro_rffhsmm.infer.search.moves import can_move, shift_boundaries
from pyro_rffhsmm.ops.segments import Segments

REACH = 0.5  # of the typical duration, either way
NUM_STEPS = 8  # tried either way, at most
MOST_MOVES = 3  # in one call; a sweep in between serves better than more


def realign(evidence: Evidence, segments: Segments, size: int) -> Segments:
    """Make the best such move of ``size`` classes, for as long as one raises the evidence."""
    reach = math.ceil(REACH * float(segments.duration.median()))
    later = torch.linspace(1, reach, NUM_STEPS).round().long().unique().tolist()
    steps = [*later, *(-step for step in later)]
    summarise, lengths = evidence.summarise, evidence.frames.lengths
    for _ in range(MOST_MOVES):
        rows = summarise(segments)
        pooled = pool(rows, segments.label, size)
        # Each boundary goes with the class after it; or, if templates stretch, the class before.
        owners = [segments.label, segments.label.roll(1)][: 2 if evidence.timing.stretch else 1]
        tries = list(itertools.product(owners, steps))
        changes = (
            _changes(summarise, segments, lengths, rows, owner, step, size) for owner, step in tries
        )
        gains = torch.stack([evidence(pooled + change).sum(1) for change in changes])
        best, label = divmod(int(gains.argmax()), size)
        if gains.max() <= evidence(pooled).sum() + 1:
            break
        owner, step = tries[best]
        moves = step * (owner == label)
        segments = shift_boundaries(segments, lengths, moves, evidence.timing)
    return segments


def _changes(
    summarise: Callable[[Segments], Tensor],
    segments: Segments,
    lengths: Tensor,
    rows: Tensor,
    owner: Tensor,
    step: int,
    size: int,
) -> Tensor:
    """For each class whose boundaries move, how every class's sums change; (C, C, row).

    :param owner: the class with which each segment's start moves.
    """
    label, following = segments.label, owner.roll(-1)
    start = step * can_move(segments, lengths, step)
    end = (start * (segments.start > 0)).roll(-1)
    # A segment changes with its start's owner, and with its end's if that is another.
    own = segments._replace(
        start=segments.start + start,
        duration=segments.duration - start + end * (following == owner),
    )
    before = segments._replace(duration=segments.duration + end * (following != owner))
    change = pool(summarise(own) - rows, owner * size + label, size**2)
    change += pool(summarise(before) - rows, following * size + label, size**2)
    return change.unflatten(0, (size, size))
