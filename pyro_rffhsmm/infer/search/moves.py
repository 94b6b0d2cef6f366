"""Moves of whole classes. They keep no posterior, so they only choose where a chain starts."""

import math

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.slots import copy_index
from pyro_rffhsmm.infer.search.evidence import Evidence, frame_counts
from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.ops.semi_markov import Timing

TINY = 1e-100  # in place of zero
SPLIT_TRIES = 3  # of random directions: one try often halves a class along its noise
TURNS = 4  # of power iteration, which bring a direction near one along which the members differ
SPLIT_ROUNDS = 2  # of reassigning the members, after which few still change sides


def pool(rows: Tensor, label: Tensor, size: int) -> Tensor:
    """The sum of the rows of each of ``size`` groups."""
    return rows.new_zeros((size, rows.size(1))).index_add_(0, label, rows)


def split_classes(evidence: Evidence, rows: Tensor, label: Tensor, size: int) -> Tensor:
    """Split every class in two, by the best of a few tries; class c gives 2c and 2c + 1."""
    whole = pool(rows, label, size)
    pulls = evidence.pulls(rows, whole, label) / frame_counts(rows).clamp(min=1).sqrt()[:, None]
    pulls = pulls / pulls.norm(dim=1, keepdim=True).clamp(min=TINY).sqrt()  # tames the outliers
    sides = _two_means(pulls, label, size)
    halves = torch.stack([pool(rows * side[:, None], label, size) for side in sides.T])
    best = (evidence(halves) + evidence(whole - halves)).argmax(0)
    return 2 * label + sides.gather(1, best[label, None])[:, 0].long()


def _two_means(points: Tensor, label: Tensor, size: int) -> Tensor:
    """Several ways (n, tries) to divide each class's points in two, as zeros and ones."""
    count = label.bincount(minlength=size)[label, None]
    points = points - pool(points, label, size)[label] / count

    # Each class's points are padded to one number, so that all are multiplied at once.
    place = copy_index(label)
    padded = points.new_zeros((size, int(place.max()) + 1, points.size(1)))
    padded[label, place] = points

    def products(weights: Tensor) -> Tensor:  # of each point with its class's weighted sums
        dealt = weights.new_zeros((*padded.shape[:2], weights.size(1)))
        dealt[label, place] = weights
        return (padded @ (padded.mT @ dealt))[label, place]

    along = torch.randn(len(points), SPLIT_TRIES, dtype=points.dtype, device=points.device)
    for _ in range(TURNS):
        along = products(along)
        along = along / pool(along.abs(), label, size)[label].clamp(min=TINY)
    sides = (along > 0).to(points)
    for _ in range(SPLIT_ROUNDS):
        halves = torch.cat([sides, 1 - sides], 1)
        halves = halves / pool(halves, label, size)[label].clamp(min=1)
        with_mean = products(halves)
        nearness = with_mean - pool(halves * with_mean, label, size)[label] / 2
        sides = torch.gt(*nearness.chunk(2, 1)).to(points)
    return sides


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


def merge_classes(
    evidence: Evidence, rows: Tensor, label: Tensor, limit: int, price: float = 0.0
) -> Tensor:
    """Join the most alike groups until at most ``limit`` are left and no join pays.

    :param price: what each group costs, on top of its evidence.
    """
    label = label.unique(return_inverse=True)[1]
    groups = pool(rows, label, int(label.max()) + 1)
    value = evidence(groups)
    gain = evidence.joining(groups, groups) - value[:, None]  # from joining each pair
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
