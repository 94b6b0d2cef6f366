"""Move the starts of one class's segments together.

A class that starts a few frames late leaves its beginning to the tails of the classes before it.
No single boundary can undo that, as the templates have learnt it.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.infer.search.evidence import Evidence
from pyro_rffhsmm.infer.search.moves import can_move, pool, shift_boundaries
from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.sweep.tracing.program import Execution

REACH = 0.5  # of the typical duration, either way
NUM_STEPS = 8  # tried either way, at most
MOST_MOVES = 3  # in one call; a sweep in between serves better than more


def realign(
    evidence: Evidence, run: Execution, frames: Frames, lengths: Tensor, segments: Segments
) -> Segments:
    """Make the best such move, for as long as one raises the evidence."""
    size, reach = run.hsmm.num_classes, math.ceil(REACH * float(segments.duration.median()))
    later = torch.linspace(1, reach, NUM_STEPS).round().long().unique().tolist()
    steps = [*later, *(-step for step in later)]
    summarise = partial(evidence.summarise, run, frames, lengths)
    for _ in range(MOST_MOVES):
        rows = summarise(segments)
        pooled = pool(rows, segments.label, size)
        changes = (_changes(summarise, segments, lengths, rows, step, size) for step in steps)
        gains = torch.stack([evidence(pooled + change).sum(1) for change in changes])
        step, label = divmod(int(gains.argmax()), size)
        if gains.max() <= evidence(pooled).sum() + 1:
            break
        moves = steps[step] * (segments.label == label)
        segments = shift_boundaries(segments, lengths, moves, run.hsmm.timing)
    return segments


def _changes(
    summarise: Callable[[Segments], Tensor],
    segments: Segments,
    lengths: Tensor,
    rows: Tensor,
    step: int,
    size: int,
) -> Tensor:
    """For each class whose starts might move, how every class's sums would change; (C, C, row)."""
    label, following = segments.label, segments.label.roll(-1)
    start = step * can_move(segments, lengths, step)
    end = (start * (segments.start > 0)).roll(-1)
    # If its own class moves, a segment's start does, and its end if the next is of that class too.
    own = segments._replace(
        start=segments.start + start,
        duration=segments.duration - start + end * (following == label),
    )
    before = segments._replace(duration=segments.duration + end * (following != label))
    change = pool(summarise(own) - rows, label * size + label, size**2)
    change += pool(summarise(before) - rows, following * size + label, size**2)
    return change.unflatten(0, (size, size))
