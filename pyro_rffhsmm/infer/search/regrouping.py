"""Propose a better segmentation by moves of whole classes, and score it, under the stand-in."""

import copy
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pyro_rffhsmm.infer.search.evidence import Evidence, frame_counts, pool
from pyro_rffhsmm.infer.search.levelling import level
from pyro_rffhsmm.infer.search.moves import merge_classes, shift_boundaries, split_classes
from pyro_rffhsmm.infer.search.nearest import nearest_conjugate
from pyro_rffhsmm.infer.search.realigning import realign
from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.sweep.likelihood import log_part
from pyro_rffhsmm.sweep.sampler import Sampler
from pyro_rffhsmm.sweep.statistics import count_segments
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.updates.conjugate import DirichletRows, dirichlet_evidence
from pyro_rffhsmm.sweep.updates.update import Collapsible
from pyro_rffhsmm.util.matching import match_classes

MATCHING_PASSES = 3  # over the groups; by then they have settled on one numbering
TIE_BREAK = 1e-3  # frames; a segment of missing values still has a say in its class's number


class Regrouping:
    """The stand-in for one chain, at one execution of the model and one segmentation."""

    def __init__(self, sampler: Sampler, run: Execution, segments: Segments) -> None:
        self.sampler, self.run, self.segments = sampler, run, segments
        self.size = run.hsmm.num_classes
        self.evidence = nearest_conjugate(run, sampler, segments.label)

    def propose(self, price: float, shifts: Sequence[float]) -> Segments:
        """Regroup, then try shifting all boundaries, and those of each class alone."""
        return realign(self.evidence, self.shifted(self.regrouped(price), shifts), self.size)

    def regrouped(
        self, price: float, split: Callable[..., Tensor] = split_classes, evenness: float = 0.0
    ) -> Segments:
        """Split every class, and merge the most alike groups.

        :param price: the share of what all classes explain that each must add to be kept.
        :param evenness: see ``merge_classes``.
        """
        evidence, segments, size = self.evidence, self.segments, self.size
        rows = evidence.summarise(segments)
        explained = _explained(evidence, rows, evidence(pool(rows, segments.label, size)).sum())
        halves = split(evidence, rows, segments.label, size)
        moved = merge_classes(evidence, rows, halves, size, price * explained, evenness)
        moved = _keep_numbers(self.sampler, segments, moved, frame_counts(rows), size)
        return segments._replace(label=moved)

    def shifted(self, segments: Segments, shifts: Sequence[float]) -> Segments:
        """The best of moving all boundaries by these shares of a typical duration, either way."""
        return max(self.shifts(segments, shifts), key=self.score)

    def shifts(self, segments: Segments, shifts: Sequence[float]) -> list[Segments]:
        """All of those, after the segments as they are."""
        typical, lengths = float(segments.duration.median()), self.sampler.lengths
        later = sorted({math.ceil(typical * share) for share in shifts})
        steps = [0, *later, *(-step for step in reversed(later))]
        return [shift_boundaries(segments, lengths, n, self.evidence.timing) for n in steps]

    def renumber_groups(self) -> Segments:
        """Number each group's classes as the other groups' that they are most like."""
        evidence, segments, size = self.evidence, self.segments, self.size
        groups, count = (
            self.sampler.frames.groups_of(self.sampler.lengths),
            self.run.hsmm.num_groups,
        )
        assert groups is not None
        cell = groups[segments.sequence] * size + segments.label
        rows = pool(evidence.summarise(segments), cell, count * size).unflatten(0, (count, size))
        named = cell[known_classes(self.sampler, segments) >= 0].bincount(minlength=count * size)
        pinned = (named > 0).view(count, size).diag_embed()  # these keep their numbers
        numbers = torch.arange(size, device=cell.device).repeat(count, 1)
        total, apart = rows.sum(0), rows.new_zeros((size, size))
        for group in groups.unique().tolist() * MATCHING_PASSES:
            total = total.index_add(0, numbers[group], rows[group], alpha=-1)
            gain = evidence.joining(rows[group], total, apart)
            gain = gain + pinned[group] * 2 * gain.abs().sum()
            numbers[group] = torch.as_tensor(match_classes(gain.cpu().numpy()))
            total = total.index_add(0, numbers[group], rows[group])
        renumbered = segments._replace(label=numbers.flatten()[cell])
        closed = [update for update in self.sampler.plan.updates if isinstance(update, Collapsible)]
        if all(update.part != "emission" for update in closed):
            return renumbered

        def exact(option: Segments) -> float:  # the model can tell which groups belong together
            statistics = self.sampler.collect(self.run, option)
            return sum(float(update.log_evidence(self.run, statistics)) for update in closed)

        return max(segments, renumbered, key=exact)

    def beats(self, run: Execution, segments: Segments) -> bool:
        """Whether it scores above another state, whose frames keep that state's own levels."""
        frames = level(run.hsmm, self.sampler.frames, self.sampler.lengths, segments.label)
        other = copy.copy(self)
        other.run = run
        other.evidence = self.evidence._replace(
            frames=self.evidence.frames._replace(value=frames.value)
        )
        return self.score(self.segments) > other.score(segments)

    def score(self, segments: Segments) -> float:
        """The stand-in's log probability of the data and this segmentation."""
        evidence, run, sampler = self.evidence, self.run, self.sampler
        rows = evidence.summarise(segments)
        total = evidence(pool(rows, segments.label, self.size)).sum()
        counts = count_segments(run.hsmm, sampler.frames, sampler.lengths, segments)
        dirichlet = {u.part: u for u in sampler.plan.updates if isinstance(u, DirichletRows)}
        for part in ("initial", "transition", "duration"):
            if part in dirichlet:
                total += dirichlet_evidence(*dirichlet[part].terms(run, counts))
            else:
                total += log_part(part, run.hsmm, counts)
        return float(total)


def _explained(evidence: Evidence, rows: Tensor, of_classes: Tensor) -> float:
    """What classes with this much log evidence gain over a single one."""
    return abs(float(of_classes - evidence(rows.sum(0))))


def _keep_numbers(
    sampler: Sampler, segments: Segments, moved: Tensor, frames: Tensor, size: int
) -> Tensor:
    """The new classes ``moved``, numbered as the old were: priors and labels may tell them apart.

    :param frames: how many each segment has.
    """
    known = known_classes(sampler, segments)
    label, weight = known.where(known >= 0, segments.label), frames + TIE_BREAK
    weight = weight.where(known < 0, weight.sum())  # one known segment outweighs all others
    table = weight.new_zeros((size, size)).index_put_((moved, label), weight, accumulate=True)
    numbers = torch.as_tensor(match_classes(table.cpu().numpy()), device=moved.device)
    return known.where(known >= 0, numbers[moved])


def known_classes(sampler: Sampler, segments: Segments) -> Tensor:
    """The known class of each segment, or -1."""
    unknown = torch.full_like(segments.label, -1)
    if sampler.frames.labels is None:
        return unknown
    index, _ = segments.frames(sampler.lengths)
    return unknown.scatter_reduce(0, index, sampler.frames.labels, "amax")
