"""Moves of whole classes. They keep no posterior, so they only choose where a chain starts."""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ..ops.scores import Durations
from ..ops.segments import Segments
from .evidence import Evidence


def pool(rows: Tensor, label: Tensor, size: int) -> Tensor:
    return rows.new_zeros((size, rows.size(1))).index_add_(0, label, rows)


def seed_classes(points: Tensor, size: int) -> Tensor:
    """Label each point by the nearest of ``size`` seeds, drawn as in k-means++."""
    nearest, label = torch.full_like(points[:, 0], math.inf), points.new_zeros(len(points)).long()
    for seed in range(size):
        chosen = torch.multinomial(nearest.clamp(1e-30, 1e30), 1)
        distance = (points - points[chosen]).square().sum(1)
        nearest, label = nearest.minimum(distance), label.masked_fill(distance < nearest, seed)
    return label


def split(evidence: Evidence, rows: Tensor, label: Tensor, size: int) -> Tensor:
    """Split every class in two, by the best of a few tries; class c gives 2c and 2c + 1."""
    own, alone = torch.arange(len(rows), device=rows.device), evidence(rows)
    best, best_value = 2 * label, evidence(pool(rows, label, size)) - math.inf
    for _ in range(3):
        # Seed with a random member and the member that is least like it.
        first = _top_of_class(torch.rand_like(alone), label, size)[label]
        affinity = (evidence(rows + rows[first]) - alone - alone[first]) / rows[:, -1].clamp(min=1)
        second = _top_of_class((-affinity).where(own != first, -math.inf), label, size)[label]
        halves = torch.stack([rows[first], rows[second]], 1)
        member = torch.stack([own == first, own == second], 1)
        for _ in range(3):
            side = evidence.joining(rows, halves, member).argmax(1)
            side = side.where(own != second, 1).where(own != first, 0)
            pooled = pool(rows, 2 * label + side, 2 * size).unflatten(0, (size, 2))
            halves, member = pooled[label], one_hot(side, 2)
        value = evidence(pooled).sum(1)
        best = (2 * label + side).where((value > best_value)[label], best)
        best_value = value.maximum(best_value)
    return best


def shift(segments: Segments, lengths: Tensor, step: int, durations: Durations) -> Segments:
    """Move every boundary by ``step`` frames, but for any that would make a segment impossible."""
    stop, length = segments.start + segments.duration, lengths[segments.sequence]
    moves = (segments.start > 0) & (segments.start + step > 0) & (segments.start + step < length)
    while True:
        start = segments.start + step * moves
        end_moves = moves.roll(-1) & (stop < length)
        duration = stop + step * end_moves - start
        bad = (duration < durations.shortest) | (duration > durations.longest)
        if not bad.any():
            return segments._replace(start=start, duration=duration)
        moves = moves & ~bad & ~bad.roll(1)


def _top_of_class(score: Tensor, label: Tensor, size: int) -> Tensor:
    """The index of each class's highest-scoring segment."""
    member = one_hot(label, size).bool()
    return score.clamp(min=-1e300)[:, None].where(member, -math.inf).argmax(0)


def merge(
    evidence: Evidence, rows: Tensor, label: Tensor, limit: int, price: float = 0.0
) -> Tensor:
    """Join the most alike groups until at most ``limit`` are left and no join pays.

    :param price: what each group costs, on top of its evidence.
    """
    label = label.unique(return_inverse=True)[1]
    groups = pool(rows, label, int(label.max()) + 1)
    value = evidence(groups)
    gain = evidence.joining(groups, groups, torch.zeros_like(value).diag()) - value[:, None]
    gain.fill_diagonal_(-math.inf)
    alive = torch.ones_like(value, dtype=torch.bool)
    for left in range(len(groups), 1, -1):
        if left <= limit and gain.max() + price <= 0:
            break
        kept, gone = divmod(int(gain.argmax()), len(groups))
        label, alive[gone] = label.where(label != gone, kept), False
        groups[kept] += groups[gone]
        value[kept] = evidence(groups[kept])
        joined = (evidence(groups + groups[kept]) - value - value[kept]).where(alive, -math.inf)
        gain[kept] = gain[:, kept] = joined
        gain[gone] = gain[:, gone] = gain[kept, kept] = -math.inf
    return label.unique(return_inverse=True)[1]
