"""Find good starting values: anneal, then alternate sweeps with moves of whole classes.

Plain Gibbs sticks within a few sweeps and never refills an emptied class. Nothing here preserves
the posterior, so all of it comes before the first sweep that counts.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..distributions.frames import Frames
from ..metrics import match_classes
from ..ops.segments import Segments
from .conjugate import DirichletRows, dirichlet_evidence
from .evidence import Evidence, nearest_conjugate
from .excerpt import gather_excerpt
from .moves import merge, pool, shift, split
from .program import Run
from .sampler import Sampler, State
from .shards import Shards
from .statistics import count_segments, log_likelihood


class Search(NamedTuple):
    """The search's settings.

    :ivar last_weight: the power of the emission density after annealing. Neighbouring frames of
        real recordings repeat each other's evidence, which at full weight buys extra segments.
    :ivar price: the share of what all classes explain that each must add to be kept. At zero the
        evidence alone decides; far below zero, no class is given up.
    :ivar boldness: added to the price in early rounds. Copies of a class that are out of step
        only look alike after they have been joined and swept; a wrong join is split again.
    :ivar smooth: search on smoothed frames, so that classes form by course and not by jitter.
    :ivar shifts: how far to try moving all boundaries together, in typical durations.
    """

    annealing_sweeps: int = 8
    first_weight: float = 0.06
    last_weight: float = 0.25
    rounds: int = 6
    sweeps_per_round: int = 2
    price: float = 0.0
    boldness: float = 0.03
    smooth: bool = False
    shifts: tuple[float, ...] = (0.05, 0.1, 0.2)

    @property
    def num_steps(self) -> int:
        return self.annealing_sweeps + self.rounds * self.sweeps_per_round + 1

    def scout(self, sampler: Sampler, run: Run) -> Sampler:
        """A sampler of this process alone, on an excerpt whose size bounds the search's cost."""
        data = sampler.frames, sampler.lengths, sampler.shards
        frames, lengths = gather_excerpt(*data, run.hsmm.num_classes, run.hsmm.max_duration)
        return Sampler(sampler.plan, frames, lengths, Shards(False))

    def steps(self, sampler: Sampler, state: State) -> Iterator[State]:
        """After each sweep, the best state so far of each chain."""
        plain = sampler
        if self.smooth:
            sampler = replace(plain, frames=_smoothed(plain.frames))
        first_weight = self.first_weight / _stiffness(sampler, state)
        for step in range(self.annealing_sweeps):
            weight = min(self.last_weight, first_weight ** (1 - step / self.annealing_sweeps))
            state = sampler.sweep(state, tune=True, weight=weight, exact=False)
            yield state
        best = state
        for left in reversed(range(self.rounds)):
            price = self.price + self.boldness * left / self.rounds
            runs = [chain.current() for chain in state.chains]
            moved = [
                self._regroup(sampler, *pair, price)
                for pair in zip(runs, state.segments, strict=True)
            ]
            state = state._replace(segments=moved)
            for _ in range(self.sweeps_per_round):
                state = sampler.sweep(state, tune=True, weight=self.last_weight, exact=False)
                yield best
            best = self._better(sampler, best, state)
        yield (
            plain.sweep(best, tune=True, weight=self.last_weight, exact=False)
            if self.smooth
            else best
        )

    def _regroup(self, sampler: Sampler, run: Run, segments: Segments, price: float) -> Segments:
        size, label = run.hsmm.num_classes, segments.label
        evidence = nearest_conjugate(run, sampler.plan, sampler.frames, label)
        rows = evidence.summarise(run, sampler.frames, sampler.lengths, segments)
        price *= _explained(evidence, rows, label, size)
        moved = merge(evidence, rows, split(evidence, rows, label, size), size, price)
        # Keep the classes' numbers where possible: priors and known labels may tell them apart.
        weight = rows[:, -1] + 1e-3
        if sampler.frames.labels is not None:
            known = _known_labels(sampler, segments)
            label, weight = known.where(known >= 0, label), weight.where(known < 0, weight.sum())
        table = rows.new_zeros((size, size)).index_put_((moved, label), weight, accumulate=True)
        moved = torch.as_tensor(match_classes(table.cpu().numpy()), device=moved.device)[moved]
        if sampler.frames.labels is not None:
            moved = known.where(known >= 0, moved)
        segments = segments._replace(label=moved)
        sizes = {math.ceil(float(segments.duration.median()) * share) for share in self.shifts}
        steps = [0, *sorted(sizes), *sorted(-size for size in sizes)]
        options = (shift(segments, sampler.lengths, step, run.hsmm._durations) for step in steps)
        return max(options, key=lambda option: self.score(sampler, evidence, run, option))

    def _better(self, sampler: Sampler, old: State, new: State) -> State:
        chains, segments, totals = list(old.chains), list(old.segments), old.log_likelihood.clone()
        for index, chain in enumerate(new.chains):
            run, candidate = chain.current(), new.segments[index]
            evidence = nearest_conjugate(run, sampler.plan, sampler.frames, candidate.label)
            before = self.score(sampler, evidence, chains[index].current(), segments[index])
            if self.score(sampler, evidence, run, candidate) > before:
                chains[index], segments[index] = chain, candidate
                totals[index] = new.log_likelihood[index]
        return State(chains, segments, totals)

    def score(self, sampler: Sampler, evidence: Evidence, run: Run, segments: Segments) -> float:
        """The stand-in's log probability of the data and this segmentation."""
        rows = evidence.summarise(run, sampler.frames, sampler.lengths, segments)
        total = evidence(pool(rows, segments.label, run.hsmm.num_classes)).sum()
        counts = count_segments(run.hsmm, segments)
        dirichlet = {u.part: u for u in sampler.plan.updates if isinstance(u, DirichletRows)}
        for part in ("initial", "transition", "duration"):
            if part in dirichlet:
                total += dirichlet_evidence(*dirichlet[part].terms(run, counts))
            else:
                total += log_likelihood(part, run.hsmm, counts)
        explained = _explained(evidence, rows, segments.label, run.hsmm.num_classes)
        return float(total) - max(self.price, 0) * explained * len(segments.label.unique())


def _smoothed(frames: Frames) -> Frames:
    """Each value averaged with its two neighbours, by weights 1, 2, 1."""
    value = frames.value
    sides = torch.cat([value[:1], value[:-1]]), torch.cat([value[1:], value[-1:]])
    return Frames(torch.stack([*sides, value, value]).nanmean(0) + 0 * value, frames.labels)


def _stiffness(sampler: Sampler, state: State) -> float:
    """How many times the data's variance exceeds fixed noise. Learnt noise starts out as wide."""
    label = state.segments[0].label
    evidence = nearest_conjugate(state.chains[0].current(), sampler.plan, sampler.frames, label)
    if math.isfinite(evidence.degrees):
        return 1.0
    spread = (sampler.frames.value - sampler.frames.centre).square().nanmean(0)
    return max(1.0, float((spread / evidence.noise).nanmean()))


def _explained(evidence: Evidence, rows: Tensor, label: Tensor, size: int) -> float:
    """The log evidence that these classes gain over a single one."""
    return abs(float(evidence(pool(rows, label, size)).sum() - evidence(rows.sum(0))))


def _known_labels(sampler: Sampler, segments: Segments) -> Tensor:
    assert sampler.frames.labels is not None
    index, _ = segments.frames(sampler.lengths)
    unknown = torch.full_like(segments.label, -1)
    return unknown.scatter_reduce(0, index, sampler.frames.labels, "amax")
