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

from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.infer.search.evidence import Evidence, frame_counts
from pyro_rffhsmm.infer.search.excerpt import gather_excerpt
from pyro_rffhsmm.infer.search.moves import merge_classes, pool, shift_boundaries, split_classes
from pyro_rffhsmm.infer.search.nearest import nearest_conjugate
from pyro_rffhsmm.infer.search.realigning import realign
from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.sweep.likelihood import log_part
from pyro_rffhsmm.sweep.sampler import Sampler, State
from pyro_rffhsmm.sweep.statistics import count_segments, gaussian_of
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.updates.conjugate import DirichletRows, dirichlet_evidence
from pyro_rffhsmm.util.matching import match_classes
from pyro_rffhsmm.util.shards import Shards

TIE_BREAK = 1e-3  # frames; a segment of missing values still has a say in its class's number


class Search(NamedTuple):
    """The search's settings.

    :ivar first_power: the power of the emission density at which annealing begins.
    :ivar last_power: the power of the emission density after annealing. Neighbouring frames of
        real recordings repeat each other's evidence, which at full weight buys extra segments.
    :ivar price: the share of what all classes explain that each must add to be kept. At zero the
        evidence alone decides; far below zero, no class is given up.
    :ivar boldness: added to the price in early rounds. Copies of a class that are out of step
        only look alike after they have been joined and swept; a wrong join is split again.
    :ivar smooth: search on smoothed frames, so that classes form by course and not by jitter.
    :ivar shifts: how far to try moving all boundaries together, in typical durations.
    :ivar spare_chains: so many more chains search than will go on. A lone chain in a poor mode
        could not know it.
    :ivar realign: whether also to try moving the boundaries of one class alone.
    """

    annealing_sweeps: int = 8
    first_power: float = 0.06
    last_power: float = 0.25
    rounds: int = 6
    sweeps_per_round: int = 2
    price: float = 0.0
    boldness: float = 0.03
    smooth: bool = False
    shifts: tuple[float, ...] = (0.05, 0.1, 0.2)
    realign: bool = True
    spare_chains: int = 1

    @property
    def num_steps(self) -> int:
        return self.annealing_sweeps + self.rounds * self.sweeps_per_round + 1

    def scout(self, sampler: Sampler, run: Execution) -> Sampler:
        """A sampler of this process alone, on an excerpt whose size bounds the search's cost."""
        frames, lengths = gather_excerpt(
            sampler.frames,
            sampler.lengths,
            sampler.shards,
            run.hsmm.num_classes,
            run.hsmm.max_duration,
        )
        return Sampler(sampler.plan, frames, lengths, Shards(False))

    def steps(self, sampler: Sampler, state: State) -> Iterator[State]:
        """After each sweep, the best state so far of each chain."""
        plain, is_gaussian = sampler, gaussian_of(state.chains[0].current().hsmm) is not None
        if self.smooth:
            sampler = replace(plain, frames=_smoothed(plain.frames))
        first_power = self.first_power / _stiffness(sampler, state)
        for step in range(self.annealing_sweeps):
            # It heads for one, and so reaches its limit a little before the end.
            power = min(self.last_power, first_power ** (1 - step / self.annealing_sweeps))
            state = sampler.sweep(state, tune=True, power=power, made_up=True)
            yield state
        best = state
        for left in reversed(range(self.rounds)):
            price = self.price + self.boldness * left / self.rounds
            moved = [
                self._regroup(sampler, chain.current(), segments, price)
                for chain, segments in zip(state.chains, state.segments, strict=True)
            ]
            state = state._replace(segments=moved)
            for _ in range(self.sweeps_per_round):
                state = sampler.sweep(state, tune=True, power=self.last_power, made_up=True)
                yield best
            if is_gaussian:
                best = self._better(sampler, best, state)
            else:  # the stand-in is too unlike the model to judge, and may only propose
                state = best = _likelier(best, state)
        if self.smooth:  # the noise has been learnt too narrow
            best = plain.sweep(best, tune=True, power=self.last_power, made_up=True)
        yield best

    def _regroup(
        self, sampler: Sampler, run: Execution, segments: Segments, price: float
    ) -> Segments:
        """Split every class, merge the most alike groups, and try shifting all boundaries."""
        size, label = run.hsmm.num_classes, segments.label
        evidence = nearest_conjugate(run, sampler.plan, sampler.frames, label)
        rows = evidence.summarise(run, sampler.frames, sampler.lengths, segments)
        price *= _explained(evidence, rows, evidence(pool(rows, label, size)).sum())
        halves = split_classes(evidence, rows, label, size)
        moved = merge_classes(evidence, rows, halves, size, price)
        moved = _keep_numbers(sampler, segments, moved, frame_counts(rows), size)
        segments = segments._replace(label=moved)
        return self._shift(sampler, evidence, run, segments)

    def _shift(
        self, sampler: Sampler, evidence: Evidence, run: Execution, segments: Segments
    ) -> Segments:
        """Try moving all boundaries together, and then those of single classes."""
        typical = float(segments.duration.median())
        later = sorted({math.ceil(typical * share) for share in self.shifts})
        steps = [0, *later, *(-step for step in reversed(later))]
        options = [shift_boundaries(segments, sampler.lengths, s, run.hsmm.timing) for s in steps]
        best = max(options, key=lambda option: self.score(sampler, evidence, run, option))
        return (
            realign(evidence, run, sampler.frames, sampler.lengths, best) if self.realign else best
        )

    def _better(self, sampler: Sampler, old: State, new: State) -> State:
        """Chain by chain, the state that scores higher."""
        chains, segments, totals = list(old.chains), list(old.segments), old.log_likelihood.clone()
        for index, chain in enumerate(new.chains):
            run, candidate = chain.current(), new.segments[index]
            evidence = nearest_conjugate(run, sampler.plan, sampler.frames, candidate.label)
            before = self.score(sampler, evidence, chains[index].current(), segments[index])
            if self.score(sampler, evidence, run, candidate) > before:
                chains[index], segments[index] = chain, candidate
                totals[index] = new.log_likelihood[index]
        return State(chains, segments, totals)

    def score(
        self, sampler: Sampler, evidence: Evidence, run: Execution, segments: Segments
    ) -> float:
        """The stand-in's log probability of the data and this segmentation."""
        rows = evidence.summarise(run, sampler.frames, sampler.lengths, segments)
        of_classes = evidence(pool(rows, segments.label, run.hsmm.num_classes)).sum()
        total = of_classes.clone()
        counts = count_segments(run.hsmm, segments)
        dirichlet = {u.part: u for u in sampler.plan.updates if isinstance(u, DirichletRows)}
        for part in ("initial", "transition", "duration"):
            if part in dirichlet:
                total += dirichlet_evidence(*dirichlet[part].terms(run, counts))
            else:
                total += log_part(part, run.hsmm, counts)
        if self.price <= 0:
            return float(total)
        explained = _explained(evidence, rows, of_classes)
        return float(total) - self.price * explained * len(segments.label.unique())


def _likelier(old: State, new: State) -> State:
    """Chain by chain, the state of higher likelihood."""
    wins = (new.log_likelihood > old.log_likelihood).tolist()
    states = [new if won else old for won in wins]
    return State(
        [state.chains[index] for index, state in enumerate(states)],
        [state.segments[index] for index, state in enumerate(states)],
        new.log_likelihood.maximum(old.log_likelihood),
    )


def _smoothed(frames: Frames) -> Frames:
    """Each value averaged with its two neighbours, by weights 1, 2, 1."""
    value = frames.value
    sides = torch.cat([value[:1], value[:-1]]), torch.cat([value[1:], value[-1:]])
    mean = torch.stack([*sides, value, value]).nanmean(0)
    return Frames(mean.masked_fill(value.isnan(), torch.nan), frames.labels)


def _stiffness(sampler: Sampler, state: State) -> float:
    """How many times the data's variance exceeds fixed noise. Learnt noise starts out as wide."""
    label = state.segments[0].label
    evidence = nearest_conjugate(state.chains[0].current(), sampler.plan, sampler.frames, label)
    if math.isfinite(evidence.degrees):
        return 1.0
    spread = (sampler.frames.value - sampler.frames.centre).square().nanmean(0)
    return max(1.0, float((spread / evidence.noise).nanmean()))


def _explained(evidence: Evidence, rows: Tensor, of_classes: Tensor) -> float:
    """What classes with this much log evidence gain over a single one."""
    return abs(float(of_classes - evidence(rows.sum(0))))


def _keep_numbers(
    sampler: Sampler, segments: Segments, moved: Tensor, frames: Tensor, size: int
) -> Tensor:
    """The new classes ``moved``, numbered as the old were: priors and labels may tell them apart.

    :param frames: how many each segment has.
    """
    known = _known_labels(sampler, segments)
    label, weight = known.where(known >= 0, segments.label), frames + TIE_BREAK
    weight = weight.where(known < 0, weight.sum())  # one known segment outweighs all others
    table = weight.new_zeros((size, size)).index_put_((moved, label), weight, accumulate=True)
    numbers = torch.as_tensor(match_classes(table.cpu().numpy()), device=moved.device)
    return known.where(known >= 0, numbers[moved])


def _known_labels(sampler: Sampler, segments: Segments) -> Tensor:
    """The known class of each segment, or -1."""
    unknown = torch.full_like(segments.label, -1)
    if sampler.frames.labels is None:
        return unknown
    index, _ = segments.frames(sampler.lengths)
    return unknown.scatter_reduce(0, index, sampler.frames.labels, "amax")
