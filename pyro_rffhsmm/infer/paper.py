"""The paper's schedule: each recording in turn, against the predictive of all the others.

It is approximate, as it scores a recording's frames as if independent under that predictive.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..distributions.frames import Frames, frame_scorer
from ..distributions.gaussian import Gaussian, unwrap
from ..distributions.hsmm import add_diagonal
from ..ops import recordings
from ..ops.segments import Segments
from .conjugate import DirichletRows
from .program import Run
from .sampler import Sampler, State
from .statistics import Statistics, collect, gaussian_of
from .weights import NormalWeights


@dataclass
class PaperSampler(Sampler):
    def sweep(self, state: State, tune: bool, weight: float = 1.0, exact: bool = True) -> State:
        runs = [chain.current() for chain in state.chains]
        totals, drawn = self.statistics(state), []
        sizes = self.lengths.tolist()
        labels = (
            [None] * len(sizes) if self.frames.labels is None else self.frames.labels.split(sizes)
        )
        log_likelihood = torch.zeros(len(runs), dtype=torch.float64, device=self.lengths.device)
        for index, value in enumerate(self.frames.value.split(sizes)):
            frames, length = Frames(value, labels[index]), self.lengths[index : index + 1]
            old = [segments.select(segments.sequence == index) for segments in state.segments]
            old = [segments._replace(sequence=segments.sequence * 0) for segments in old]
            totals = _shift(totals, runs, frames, length, old, -1)
            new, terms = recordings.decode(self._predictive(runs, totals, frames, length), False)
            totals = _shift(totals, runs, frames, length, new, 1)
            drawn.append(
                [segments._replace(sequence=segments.sequence + index) for segments in new]
            )
            log_likelihood += terms[:, 0]
        joined = [
            Segments(*map(torch.cat, zip(*pieces, strict=True)))
            for pieces in zip(*drawn, strict=True)
        ]
        state = State(state.chains, joined, log_likelihood)
        return state._replace(chains=self.update_parameters(state, tune))

    def _predictive(
        self, runs: list[Run], totals: list[Statistics], frames: Frames, length: Tensor
    ) -> recordings.SemiMarkov:
        tables, emissions = [], []
        for run, statistics in zip(runs, totals, strict=True):
            table = dict(
                zip(("initial", "transition", "duration"), run.hsmm._log_tables(), strict=True)
            )
            for update in self.plan.updates:
                if isinstance(update, DirichletRows):
                    counts = sum(update.terms(run, statistics), torch.zeros(()))
                    if update.part == "transition" and not run.hsmm.self_transitions:
                        counts = add_diagonal(counts)
                    probs = counts / counts.sum(-1, keepdim=True)
                    table[update.part] = probs.log().view_as(table[update.part])
                elif isinstance(update, NormalWeights):
                    emissions.append(predictive_emission(update, run, statistics))
            tables.append(table.values())
        initial, transition, duration = map(torch.cat, zip(*tables, strict=True))
        hsmm, score = runs[0].hsmm, frame_scorer(emissions, frames)
        return recordings.SemiMarkov(
            initial,
            transition,
            duration,
            hsmm._durations,
            hsmm.censored,
            length,
            score,
            self.frames.workspace,
        )

    def require_conjugate_weights(self, run: Run) -> None:
        gaussian = gaussian_of(run.hsmm)
        conjugate = any(isinstance(update, NormalWeights) for update in self.plan.updates)
        if gaussian is None or gaussian.full or not conjugate or self.shards.size > 1:
            raise ValueError(
                'schedule="paper" needs one process and a LinearGaussian with independent channels '
                'whose weights are a conjugate Normal site. Use schedule="batched" for this '
                f"model, whose plan is:\n{self.plan}"
            )


def predictive_emission(update: NormalWeights, run: Run, statistics: Statistics) -> Gaussian:
    """The mean and inverse variance of a new frame at each position, the weights integrated out."""
    posterior, gaussian = update.posterior(run, statistics), gaussian_of(run.hsmm)
    assert gaussian is not None
    features = unwrap(run.hsmm.emission).features.double()
    spread = torch.linalg.solve_triangular(posterior.root, features.mT.unsqueeze(-3), upper=False)
    variance = 1 / gaussian.precision + spread.square().sum(-2).mT
    return Gaussian(features @ posterior.mean, 1 / variance, False)


def _shift(
    totals: list[Statistics],
    runs: list[Run],
    frames: Frames,
    length: Tensor,
    segments: list[Segments],
    sign: int,
) -> list[Statistics]:
    """Add one recording to, or take it from, each chain's statistics."""
    shifted = []
    for total, run, own in zip(totals, runs, segments, strict=True):
        pairs = zip(total, collect(run.hsmm, frames, length, own), strict=True)
        shifted.append(
            Statistics._make(a if a is None or b is None else a + sign * b for a, b in pairs)
        )
    return shifted
