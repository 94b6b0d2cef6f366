"""Moves that change whole classes of a segmentation at once: splits, merges and boundary shifts.

A Gibbs sweep cannot make such changes, because the templates (the classes' mean trajectories) have
been fitted to the current segments. The moves are greedy and do not leave the posterior invariant,
so they only choose where a chain starts. The search in ``driver`` uses them through
``SplitMerge``.

Moves are judged under the *surrogate*, a conjugate linear regression that approximates the user's
model (see ``surrogate``). A *cluster* is a set of segments that is treated as one class, and its
*log evidence* is the log likelihood of its frames under the surrogate, with its template and any
unknown noise integrated out. A segment's *sums* are its sufficient statistics as one vector, and a
cluster's sums are the total over its segments. A *group* is a set of recordings that share
parameters, such as one subject's. A segment's class is *known* if the user has labelled any of its
frames.

Shapes: C classes, S groups, n segments, and Z entries in a vector of sums. A ``label`` is a tensor
(n,) with the class or cluster of each segment, and ``lengths`` holds each recording's frame count.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.frames import occurrence_index
from pyro_rffhsmm.infer.search.surrogate import (
    ConjugateSurrogate,
    build_surrogate,
    frame_counts,
    sum_by_label,
)
from pyro_rffhsmm.ops.types import Segments, Timing
from pyro_rffhsmm.sweep.sampler import Sampler
from pyro_rffhsmm.sweep.statistics import count_segments, part_log_likelihood
from pyro_rffhsmm.sweep.tracing import ModelTrace
from pyro_rffhsmm.sweep.updates.base import CollapsibleUpdate
from pyro_rffhsmm.sweep.updates.conjugate import DirichletRows, dirichlet_log_evidence
from pyro_rffhsmm.util.matching import match_classes
from pyro_rffhsmm.util.tensors import MAX_TEMPORARY_ELEMENTS

# The number of attempts in `split_by_scores`, and the number of reassignments in each attempt.
SCORE_SPLIT_TRIES = 3
SCORE_SPLIT_ROUNDS = 2
# The steps of power iteration that turn a random direction towards a principal axis of a class.
POWER_ITERATIONS = 4
# The lower limit on a norm, which prevents division by zero.
MIN_NORM = 1e-100

# The distances by which a round tries to move all boundaries together, as fractions of the
# segments' median duration.
ROUND_SHIFTS = (0.05, 0.1, 0.2)
# The largest shift that `realign_classes` tries in either direction, as a fraction of the segments'
# median duration.
MAX_REALIGN_SHIFT = 0.5
# The largest number of distances that `realign_classes` tries in either direction.
MAX_REALIGN_CANDIDATES = 8
# The largest number of moves in one call of `realign_classes`. Beyond it, a sweep helps more.
MAX_REALIGN_MOVES = 3
# The gain in log evidence, in nats, that a move must exceed.
MIN_REALIGN_GAIN = 1

# The number of passes over all groups in `align_group_labels`. After that, few labels change.
ALIGNMENT_PASSES = 3
# When clusters are matched to classes, each segment is weighted by its number of observed frames
# plus this amount. A segment whose frames are all missing can then still break a tie.
TIE_BREAK_FRAMES = 1e-3


class SplitMerge:
    """Proposes and scores changes to one chain's segmentation. It never modifies the chain.

    :param sampler: supplies the frames, any known labels, and which sites are conjugate.
    :param trace: an execution of the model at the chain's current values. The surrogate is built
        from it.
    :param segments: the chain's current segmentation.
    """

    def __init__(self, sampler: Sampler, trace: ModelTrace, segments: Segments) -> None:
        self.sampler = sampler
        self.trace = trace
        self.segments = segments
        self.num_classes = trace.hsmm.num_classes
        self.surrogate = build_surrogate(trace, sampler, segments.label)

    def propose(self, penalty_per_class: float | None, realign: bool) -> Segments:
        """Return the segmentation after the moves of one round.

        :param penalty_per_class: as in ``split_and_merge``, which is the first move.
        :param realign: whether to move boundaries next. All are shifted together if that raises
            ``log_joint``, and then ``realign_classes`` shifts those of single classes.
        """
        segments = self.split_and_merge(penalty_per_class)
        if not realign:
            return segments
        segments = max(self.shift_candidates(segments, ROUND_SHIFTS), key=self.log_joint)
        return realign_classes(self.surrogate, segments, self.num_classes)

    def split_and_merge(self, penalty_per_class: float | None) -> Segments:
        """Split each class in two, then merge the most similar clusters so that at most C remain.

        :param penalty_per_class: the cost of keeping a cluster, as a fraction of the absolute
            difference in log evidence between the current classes and a single class. A merge that
            loses less log evidence than this cost is made even if fewer than C clusters would
            remain. With None, no such merge is made.
        :returns: the same segments with new labels. A known segment has its known label, and the
            other segments keep their old labels as far as possible.
        """
        surrogate, segments, num_classes = self.surrogate, self.segments, self.num_classes
        sums = surrogate.segment_sums(segments)
        evidence = surrogate.log_evidence(sum_by_label(sums, segments.label, num_classes)).sum()
        gain_over_one_class = abs(float(evidence - surrogate.log_evidence(sums.sum(0))))
        halves = split_by_scores(surrogate, sums, segments.label, num_classes)
        penalty = (
            -math.inf if penalty_per_class is None else penalty_per_class * gain_over_one_class
        )
        clusters = merge_clusters(surrogate, sums, halves, num_classes, penalty)
        return segments._replace(label=self._match_to_classes(clusters, frame_counts(sums)))

    def shift_candidates(self, segments: Segments, shifts: Sequence[float]) -> list[Segments]:
        """Return the segmentation unchanged, followed by copies with all boundaries shifted.

        :param shifts: distances, as fractions of the segments' median duration. Each distance is
            rounded up to whole frames, and is applied in both directions by ``shift_boundaries``,
            which leaves some boundaries in place.
        """
        median_duration = float(segments.duration.median())
        distances = sorted({math.ceil(median_duration * share) for share in shifts})
        steps = [0, *distances, *(-distance for distance in reversed(distances))]
        lengths, timing = self.sampler.lengths, self.surrogate.timing
        return [shift_boundaries(segments, lengths, step, timing) for step in steps]

    def align_group_labels(self) -> Segments:
        """Permute each group's labels so that a label means the same motion in all groups.

        The recordings must have groups, whose classes may have been found separately. Each group
        in turn has its classes matched one to one with the pooled classes of all other groups, so
        as to maximise the log evidence. A class with known segments in a group keeps its label.

        The matching uses the surrogate, which is only an approximation. So if the emission's
        weights can be integrated out of the user's model, the old labels are kept unless the new
        ones have a higher marginal likelihood under that model. Only the emission and any
        probabilities with a conjugate Dirichlet prior count in this comparison.
        """
        renumbered = self.segments._replace(label=self._labels_aligned_by_surrogate())
        updates = self.sampler.plan.updates
        collapsible = [update for update in updates if isinstance(update, CollapsibleUpdate)]
        if all(update.part != "emission" for update in collapsible):
            return renumbered

        def model_log_evidence(candidate: Segments) -> float:
            """Sum the model's terms whose conjugate sites can be integrated out."""
            statistics = self.sampler.local_statistics(self.trace, candidate)
            return sum(float(update.log_evidence(self.trace, statistics)) for update in collapsible)

        return max(self.segments, renumbered, key=model_log_evidence)

    def log_joint(self, segments: Segments) -> float:
        """Return an approximation of ``log p(frames, segments)``, up to a constant.

        The frames are scored by the surrogate. The classes and durations are scored by the model at
        its current values, except that sites with a conjugate Dirichlet update are integrated out.
        """
        surrogate, trace, sampler = self.surrogate, self.trace, self.sampler
        sums = surrogate.segment_sums(segments)
        total = surrogate.log_evidence(sum_by_label(sums, segments.label, self.num_classes)).sum()
        counts = count_segments(trace.hsmm, sampler.frames, sampler.lengths, segments)
        dirichlet_updates = {
            update.part: update
            for update in sampler.plan.updates
            if isinstance(update, DirichletRows)
        }
        for part in ("initial", "transition", "duration"):
            if part in dirichlet_updates:
                update = dirichlet_updates[part]
                total += dirichlet_log_evidence(*update.concentration_and_counts(trace, counts))
            else:
                total += part_log_likelihood(part, trace.hsmm, counts)
        return float(total)

    def _match_to_classes(self, clusters: Tensor, num_frames: Tensor) -> Tensor:
        """Label the new clusters by matching them one to one with the current classes.

        The matching maximises the number of frames that keep their label. Labels are not
        interchangeable, because classes may have different priors or known segments. A known
        segment outweighs all unknown segments in the matching, and always gets its known label.

        :param clusters: (n,), the new cluster of each segment.
        :param num_frames: (n,), the number of observed frames in each segment.
        :returns: (n,), the new label of each segment.
        """
        known = known_classes(self.sampler, self.segments)
        label = known.where(known >= 0, self.segments.label)
        weight = num_frames + TIE_BREAK_FRAMES
        weight = weight.where(known < 0, weight.sum())  # one known segment outweighs all unknown
        overlap = weight.new_zeros((self.num_classes, self.num_classes))
        overlap.index_put_((clusters, label), weight, accumulate=True)
        matched = torch.as_tensor(match_classes(overlap.cpu().numpy()), device=clusters.device)
        return known.where(known >= 0, matched[clusters])

    def _labels_aligned_by_surrogate(self) -> Tensor:
        """Return the labels (n,) after matching each group's classes with the other groups'."""
        surrogate, segments, num_classes = self.surrogate, self.segments, self.num_classes
        groups = self.sampler.frames.recording_groups(self.sampler.lengths)
        assert groups is not None
        num_groups = self.trace.hsmm.num_groups
        group_and_class = groups[segments.sequence] * num_classes + segments.label
        num_pairs = num_groups * num_classes
        sums = sum_by_label(surrogate.segment_sums(segments), group_and_class, num_pairs)
        sums = sums.unflatten(0, (num_groups, num_classes))
        is_known = known_classes(self.sampler, segments) >= 0
        has_known = group_and_class[is_known].bincount(minlength=num_pairs) > 0
        forced_matches = has_known.view(num_groups, num_classes).diag_embed()  # (S, C, C)

        new_label = torch.arange(num_classes, device=group_and_class.device).repeat(num_groups, 1)
        pooled_sums = sums.sum(0)
        for group in groups.unique().tolist() * ALIGNMENT_PASSES:
            # Take the group out of the pooled classes, match it with them, and put it back.
            pooled_sums = pooled_sums.index_add(0, new_label[group], sums[group], alpha=-1)
            gain = surrogate.merging_gain(sums[group], pooled_sums)
            gain = gain + forced_matches[group] * 2 * gain.abs().sum()
            new_label[group] = torch.as_tensor(match_classes(gain.cpu().numpy()))
            pooled_sums = pooled_sums.index_add(0, new_label[group], sums[group])
        return new_label.flatten()[group_and_class]


def known_classes(sampler: Sampler, segments: Segments) -> Tensor:
    """Return the known label of each segment (n,), or -1 if none of its frames has one.

    If the frames of a segment have different known labels, the highest is returned.
    """
    unknown = torch.full_like(segments.label, -1)
    if sampler.frames.labels is None:
        return unknown
    segment_index, _ = segments.segment_and_age(sampler.lengths)
    return unknown.scatter_reduce(0, segment_index, sampler.frames.labels, "amax")


# Splitting classes


def split_by_scores(
    surrogate: ConjugateSurrogate, sums: Tensor, label: Tensor, num_classes: int
) -> Tensor:
    """Split every class in two, by 2-means clustering of its segments' whitened score vectors.

    A segment's score vector is the gradient of its log likelihood with respect to the parameters of
    its class, and is whitened by the Fisher information. The clustering is attempted a few times,
    and each class keeps the split with the highest log evidence.

    :param sums: (n, Z), the sums of the segments.
    :returns: (n,), the half of each segment. Class ``c`` is split into ``2c`` and ``2c + 1``.
    """
    class_sums = sum_by_label(sums, label, num_classes)
    scores = surrogate.whitened_scores(sums, class_sums, label)
    # Give long and short segments the same variance. Then replace each vector's norm by its square
    # root, so that outliers count less.
    scores = scores / frame_counts(sums).clamp(min=1).sqrt()[:, None]
    scores = scores / scores.norm(dim=1, keepdim=True).clamp(min=MIN_NORM).sqrt()
    sides = _two_means(scores, label, num_classes)
    half_sums = torch.stack(
        [sum_by_label(sums * side[:, None], label, num_classes) for side in sides.T]
    )
    evidence = surrogate.log_evidence(half_sums) + surrogate.log_evidence(class_sums - half_sums)
    best_try = evidence.argmax(0)
    return 2 * label + sides.gather(1, best_try[label, None])[:, 0].long()


def _two_means(points: Tensor, label: Tensor, num_classes: int) -> Tensor:
    """Divide the points of each class in two by k-means with k = 2, in several random attempts.

    Each attempt first divides the class by a hyperplane through its mean. The hyperplane's normal
    is a random direction, which a few steps of power iteration have turned towards the class's
    first principal axis.

    :param points: (n, dimensions).
    :returns: (n, SCORE_SPLIT_TRIES), the half of each point in each attempt, as 0.0 or 1.0.
    """
    class_size = label.bincount(minlength=num_classes)[label, None]
    points = points - sum_by_label(points, label, num_classes)[label] / class_size

    # Pad the classes to the same number of points, so that one batched product serves them all.
    index_in_class = occurrence_index(label)
    padded = points.new_zeros((num_classes, int(index_in_class.max()) + 1, points.size(1)))
    padded[label, index_in_class] = points

    def dot_with_weighted_sums(weights: Tensor) -> Tensor:
        """For each column of weights (n, k), dot each point with its class's weighted sum."""
        padded_weights = weights.new_zeros((*padded.shape[:2], weights.size(1)))
        padded_weights[label, index_in_class] = weights
        return (padded @ (padded.mT @ padded_weights))[label, index_in_class]

    def class_totals(values: Tensor) -> Tensor:
        """Replace each row of values (n, k) by the total over the rows of its class."""
        return sum_by_label(values, label, num_classes)[label]

    projection = torch.randn(
        len(points), SCORE_SPLIT_TRIES, dtype=points.dtype, device=points.device
    )
    for _ in range(POWER_ITERATIONS):
        projection = dot_with_weighted_sums(projection)
        projection = projection / class_totals(projection.abs()).clamp(min=MIN_NORM)
    sides = (projection > 0).to(points)
    for _ in range(SCORE_SPLIT_ROUNDS):
        # The nearer of two centroids m is the one with the larger x.m - m.m / 2.
        membership = torch.cat([sides, 1 - sides], 1)
        centroid_weights = membership / class_totals(membership).clamp(min=1)
        dot_with_centroid = dot_with_weighted_sums(centroid_weights)
        closeness = dot_with_centroid - class_totals(centroid_weights * dot_with_centroid) / 2
        closeness_to_one, closeness_to_zero = closeness.chunk(2, 1)
        sides = (closeness_to_one > closeness_to_zero).to(points)
    return sides


# Merging clusters


def merge_clusters(
    surrogate: ConjugateSurrogate,
    sums: Tensor,
    label: Tensor,
    max_clusters: int,
    penalty: float = 0.0,
) -> Tensor:
    """Merge pairs of clusters greedily, until at most ``max_clusters`` remain and no merge helps.

    This is agglomerative clustering by marginal likelihood, a simpler form of Heller and Ghahramani
    (2005), "Bayesian hierarchical clustering". The gain of merging clusters a and b is::

        gain = log_evidence(a and b together) - log_evidence(a) - log_evidence(b)

    The pair with the largest gain is merged, so long as ``gain + penalty > 0`` or too many clusters
    remain.

    :param sums: (n, Z), the sums of the segments.
    :param label: (n,), the cluster in which each segment starts.
    :param penalty: the cost of keeping a cluster, in nats.
    :returns: (n,), the cluster of each segment, numbered from 0 without gaps.
    """
    label = label.unique(return_inverse=True)[1]
    cluster_sums = sum_by_label(sums, label, int(label.max()) + 1)
    num_clusters = len(cluster_sums)
    evidence = surrogate.log_evidence(cluster_sums)

    def merge_gain(first: Tensor, second: Tensor | int) -> Tensor:
        """Return the gains of merging the clusters that these two indices select."""
        merged_evidence = surrogate.log_evidence(cluster_sums[first] + cluster_sums[second])
        return merged_evidence - evidence[first] - evidence[second]

    gain = evidence.new_full((num_clusters, num_clusters), -math.inf)
    pairs = torch.triu_indices(num_clusters, num_clusters, 1, device=label.device)
    for first, second in pairs.split(max(1, MAX_TEMPORARY_ELEMENTS // sums.size(1)), 1):
        gain[first, second] = gain[second, first] = merge_gain(first, second)

    is_active = torch.ones_like(evidence, dtype=torch.bool)
    for num_active in range(num_clusters, 1, -1):
        if num_active <= max_clusters and gain.max() + penalty <= 0:
            break
        # Move the source cluster into the target, and recompute the gains that involve them.
        target, source = divmod(int(gain.argmax()), num_clusters)
        label = label.where(label != source, target)
        is_active[source] = False
        evidence[target] += evidence[source] + gain[target, source]
        cluster_sums[target] += cluster_sums[source]
        gain[source] = gain[:, source] = -math.inf
        gain[target, is_active] = gain[is_active, target] = merge_gain(is_active, target)
        gain[target, target] = -math.inf
    return label.unique(return_inverse=True)[1]


# Shifting boundaries


def shift_boundaries(
    segments: Segments, lengths: Tensor, step: Tensor | int, timing: Timing
) -> Segments:
    """Move the start of each segment, and with it the end of the previous one, by ``step`` frames.

    A start at frame 0 never moves. A positive start moves only if it stays after frame 0 and within
    its recording. A segment that was already under way when its recording began has a negative
    start, which may move as far as frame 0 but no further. If a segment's new duration would not be
    allowed, neither end of that segment moves.

    :param step: one number for all segments, or (n,). A positive step moves a start later.
    :param timing: gives the shortest and longest allowed durations. The segments must already be
        within those limits.
    """
    stop = segments.start + segments.duration
    has_successor = stop < lengths[segments.sequence]
    shift = step * _can_move_start(segments, lengths, step)
    while True:
        start = segments.start + shift
        duration = stop + shift.roll(-1) * has_successor - start
        is_invalid = (duration < timing.min_duration) | (duration > timing.max_duration)
        if not is_invalid.any():
            return segments._replace(start=start, duration=duration)
        shift = shift * (~is_invalid & ~is_invalid.roll(1))  # keep both ends of invalid segments


def realign_classes(
    surrogate: ConjugateSurrogate, segments: Segments, num_classes: int
) -> Segments:
    """Shift all the starts, or all the ends, of one class's segments, to raise the log evidence.

    If a class's segments always start a few frames late, the beginning of its motion is absorbed
    into the templates of the preceding classes. Moving a single boundary cannot undo that, but
    moving all the class's starts can.

    Each round makes the move with the largest gain in log evidence, among all classes and
    distances. The rounds stop after ``MAX_REALIGN_MOVES`` moves, or when no gain exceeds
    ``MIN_REALIGN_GAIN``. The gains are estimates, because they ignore the limits on durations. The
    move itself respects those limits.

    Ends are shifted only if the model rescales a template in time to each segment's duration
    (``timing.stretch``). Without rescaling, only a segment's start determines how the segment lines
    up with its template.
    """
    max_distance = math.ceil(MAX_REALIGN_SHIFT * float(segments.duration.median()))
    grid = torch.linspace(1, max_distance, MAX_REALIGN_CANDIDATES)
    distances = grid.round().long().unique().tolist()
    steps = [*distances, *(-distance for distance in distances)]
    # Each assignment gives every boundary the class with which it moves. To move a class's starts,
    # a boundary gets the class of the later segment. To move a class's ends, a boundary gets the
    # class of the earlier segment.
    assignments = [segments.label]
    if surrogate.timing.stretch:
        assignments.append(segments.label.roll(1))
    candidates = list(itertools.product(assignments, steps))

    for _ in range(MAX_REALIGN_MOVES):
        sums = surrogate.segment_sums(segments)
        class_sums = sum_by_label(sums, segments.label, num_classes)
        changes = (
            _class_sum_changes(surrogate, segments, sums, boundary_class, step, num_classes)
            for boundary_class, step in candidates
        )
        # The total log evidence after each move; (candidates, class whose boundaries move).
        evidence = torch.stack(
            [surrogate.log_evidence(class_sums + change).sum(1) for change in changes]
        )
        if evidence.max() <= surrogate.log_evidence(class_sums).sum() + MIN_REALIGN_GAIN:
            break
        best_candidate, moving_class = divmod(int(evidence.argmax()), num_classes)
        boundary_class, step = candidates[best_candidate]
        shift = step * (boundary_class == moving_class)
        segments = shift_boundaries(segments, surrogate.residuals.lengths, shift, surrogate.timing)
    return segments


def _can_move_start(segments: Segments, lengths: Tensor, step: Tensor | int) -> Tensor:
    """Return whether ``shift_boundaries`` may move each start (n,), ignoring duration limits."""
    new_start = segments.start + step
    stays_inside = (segments.start > 0) & (new_start > 0) & (new_start < lengths[segments.sequence])
    return stays_inside | ((segments.start < 0) & (new_start <= 0))


def _class_sum_changes(
    surrogate: ConjugateSurrogate,
    segments: Segments,
    sums: Tensor,
    boundary_class: Tensor,
    step: int,
    num_classes: int,
) -> Tensor:
    """Return how the sums of every class would change if the boundaries of one class moved.

    Limits on durations are ignored here.

    :param sums: (n, Z), the sums of the segments before any move.
    :param boundary_class: (n,), the class to which the boundary at each segment's start belongs. To
        move starts, pass each segment's own class. To move ends, pass the class of the previous
        segment.
    :param step: how many frames the boundaries move.
    :returns: (C, C, Z). Entry ``[a, b]`` is the change in the sums of class b when all boundaries
        that belong to class a move.
    """
    start_class, end_class = boundary_class, boundary_class.roll(-1)
    start_shift = step * _can_move_start(segments, surrogate.residuals.lengths, step)
    end_shift = (start_shift * (segments.start > 0)).roll(-1)  # zero at the end of a recording
    # If both boundaries of a segment belong to one class, they move together. Otherwise each moves
    # alone, as part of the move of the class to which it belongs.
    after_start_move = segments._replace(
        start=segments.start + start_shift,
        duration=segments.duration - start_shift + end_shift * (end_class == start_class),
    )
    after_end_move = segments._replace(
        duration=segments.duration + end_shift * (end_class != start_class)
    )

    def change_by_class_pair(moved: Segments, moving_class: Tensor) -> Tensor:
        """Add up the changes in the segments' sums, by ``moving_class`` and by label."""
        pair = moving_class * num_classes + segments.label
        return sum_by_label(surrogate.segment_sums(moved) - sums, pair, num_classes**2)

    change = change_by_class_pair(after_start_move, start_class)
    change += change_by_class_pair(after_end_move, end_class)
    return change.unflatten(0, (num_classes, num_classes))
