"""Split classes along the direction in which their segments pull their parameters apart.

It is several times quicker than ``moves.split_classes``, and rougher: it suits many chains, of
which one is chosen.
"""

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.slots import copy_index
from pyro_rffhsmm.infer.search.evidence import Evidence, frame_counts, pool

TINY = 1e-100  # in place of zero
SPLIT_TRIES = 3  # of random directions: one try often halves a class along its noise
TURNS = 4  # of power iteration, which bring a direction near one along which the members differ
SPLIT_ROUNDS = 2  # of reassigning the members, after which few still change sides


def split_by_pulls(evidence: Evidence, rows: Tensor, label: Tensor, size: int) -> Tensor:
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
