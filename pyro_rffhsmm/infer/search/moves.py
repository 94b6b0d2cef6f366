"""Moves of whole classes. They keep no posterior, so they only choose where a chain starts."""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from pyro_rffhsmm.distributions.frames import CHUNK
from pyro_rffhsmm.infer.search.evidence import Evidence, frame_counts, pool
from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.ops.semi_markov import Timing

FEW = 2  # segments that are added to a group's size, or a tiny one could never be joined
SPLIT_TRIES = 3  # of random seeds: one try often halves a class along its noise
SPLIT_ROUNDS = 3  # of reassigning the members, after which few still change sides


def split_classes(evidence: Evidence, rows: Tensor, label: Tensor, size: int) -> Tensor:
    """Split every class in two, by the best of a few tries; class c gives 2c and 2c + 1."""
    own, alone = torch.arange(len(rows), device=rows.device), evidence(rows)
    frames = frame_counts(rows).clamp(min=1)
    best, best_value = 2 * label, rows.new_full((size,), -math.inf)
    for _ in range(SPLIT_TRIES):
        # Seed with a random member and the member that is least like it.
        first = _top_of_class(torch.rand_like(alone), label, size)[label]
        affinity = (evidence(rows + rows[first]) - alone - alone[first]) / frames
        second = _top_of_class((-affinity).where(own != first, -math.inf), label, size)[label]
        halves = torch.stack([rows[first], rows[second]], 1)
        member = torch.stack([own == first, own == second], 1)
        for _ in range(SPLIT_ROUNDS):
            side = evidence.joining(rows, halves, member).argmax(1)
            side = side.where(own != second, 1).where(own != first, 0)  # the seeds stay apart
            pooled = pool(rows, 2 * label + side, 2 * size).unflatten(0, (size, 2))
            halves, member = pooled[label], one_hot(side, 2)
        value = evidence(pooled).sum(1)
        best = (2 * label + side).where((value > best_value)[label], best)
        best_value = value.maximum(best_value)
    return best


def shift_boundaries(
    segments: Segments, lengths: Tensor, step: Tensor | int, timing: Timing
) -> Segments:
    """Move each start by its ``step``, but for any that would make a segment impossible."""
    stop, length = segments.start + segments.duration, lengths[segments.sequence]
    moves = step * can_move(segments, lengths, step)
    while True:
        start = segments.start + moves
        duration = stop + moves.roll(-1) * (stop < length) - start
        bad = (duration < timing.shortest) | (duration > timing.longest)
        if not bad.any():
            return segments._replace(start=start, duration=duration)
        moves = moves * (~bad & ~bad.roll(1))  # neither end of a bad segment moves


def can_move(segments: Segments, lengths: Tensor, step: Tensor | int) -> Tensor:
    """Whether each start would stay inside its recording, or before it if it is censored."""
    moved = segments.start + step
    inside = (segments.start > 0) & (moved > 0) & (moved < lengths[segments.sequence])
    return inside | ((segments.start < 0) & (moved <= 0))


def _top_of_class(score: Tensor, label: Tensor, size: int) -> Tensor:
    """The index of each class's highest-scoring segment."""
    member = one_hot(label, size).bool()
    finite = score.clamp(min=torch.finfo(score.dtype).min)  # any member beats an outsider
    return finite[:, None].where(member, -math.inf).argmax(0)


def merge_classes(
    evidence: Evidence,
    rows: Tensor,
    label: Tensor,
    limit: int,
    price: float = 0.0,
    evenness: float = 0.0,
) -> Tensor:
    """Join the most alike groups until at most ``limit`` are left and no join pays.

    :param price: what each group costs, on top of its evidence.
    :param evenness: a join's loss grows with the groups' sizes, so by evidence alone two rare
        motions are joined before the halves of a common one. At one, size makes no difference.
    """
    label = label.unique(return_inverse=True)[1]
    groups = pool(rows, label, int(label.max()) + 1)
    value, count = evidence(groups), len(groups)
    pairs = torch.triu_indices(count, count, 1, device=label.device)
    gain = value.new_full((count, count), -math.inf)  # from joining each pair
    for one, other in pairs.split(max(1, CHUNK // rows.size(1)), 1):
        joined = evidence(groups[one] + groups[other]) - value[one] - value[other]
        gain[one, other] = gain[other, one] = joined
    alive, slack = torch.ones_like(value, dtype=torch.bool), FEW * frame_counts(rows).mean() + 1
    for left in range(count, 1, -1):
        if gain.max() + price > 0:
            best = gain.argmax()
        elif left > limit:
            smallness = 1 / (frame_counts(groups) + slack)
            best = (gain * (smallness + smallness[:, None]) ** evenness).argmax()
        else:
            break
        kept, gone = divmod(int(best), count)
        label, alive[gone] = label.where(label != gone, kept), False
        value[kept] += value[gone] + gain[kept, gone]
        groups[kept] += groups[gone]
        gain[gone] = gain[:, gone] = -math.inf
        joined = evidence(groups[alive] + groups[kept]) - value[alive] - value[kept]
        gain[kept, alive] = gain[alive, kept] = joined
        gain[kept, kept] = -math.inf
    return label.unique(return_inverse=True)[1]
