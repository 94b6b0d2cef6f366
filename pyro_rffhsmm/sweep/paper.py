"""The paper's schedule: each recording in turn, against the predictive of all the others.

It is approximate, as it scores a recording's frames as if independent under that predictive.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.diagonal import add_diagonal
from pyro_rffhsmm.distributions.families import unwrap
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.distributions.gaussian import Gaussian
from pyro_rffhsmm.distributions.scoring import frame_scorer
from pyro_rffhsmm.ops.posterior import decode
from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.ops.semi_markov import SemiMarkov, stack_tables, with_known_labels
from pyro_rffhsmm.sweep.sampler import Sampler, State
from pyro_rffhsmm.sweep.statistics import Statistics, collect, gaussian_of
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.updates.conjugate import DirichletRows
from pyro_rffhsmm.sweep.updates.members import stands_alone
from pyro_rffhsmm.sweep.updates.weights import NormalWeights


@dataclass
class PaperSampler(Sampler):
    """Takes each recording out of the statistics, segments it anew, and puts it back."""

    def sweep(self, state: State, tune: bool, power: float = 1.0, made_up: bool = False) -> State:
        """This schedule is not annealed, and forbids nothing: only ``tune`` has any effect."""
        runs = [chain.current() for chain in state.chains]
        totals = self.statistics(state)
        drawn: list[list[Segments]] = [[] for _ in runs]  # by chain, then by recording
        log_likelihood = torch.zeros(len(runs), dtype=torch.float64, device=self.lengths.device)
        for index, frames in enumerate(self.frames.split(self.lengths)):
            length = self.lengths[index : index + 1]
            alone = torch.arange(len(self.lengths), device=length.device) == index
            old = [segments.of_recordings(alone) for segments in state.segments]
            totals = _add_recording(totals, runs, frames, length, old, sign=-1)
            new, terms = decode(self._predictive(runs, totals, frames, length), best=False)
            totals = _add_recording(totals, runs, frames, length, new, sign=1)
            for own, segments in zip(drawn, new, strict=True):
                own.append(segments._replace(sequence=segments.sequence + index))
            log_likelihood += terms[:, 0]
        joined = [Segments(*map(torch.cat, zip(*own, strict=True))) for own in drawn]
        state = State(state.chains, joined, log_likelihood)
        return state._replace(chains=self.update_parameters(state, tune))

    def _predictive(
        self, runs: list[Execution], totals: list[Statistics], frames: Frames, length: Tensor
    ) -> SemiMarkov:
        """The model of one recording, with the conjugate sites integrated out given ``totals``."""
        tables, emissions = [], []
        for run, statistics in zip(runs, totals, strict=True):
            own = run.hsmm.log_tables()
            for update in self.plan.updates:
                if isinstance(update, DirichletRows):
                    probs = _predictive_probs(update, run, statistics)
                    table = probs.log().view_as(getattr(own, update.part))
                    own = own._replace(**{update.part: table})
                elif isinstance(update, NormalWeights):
                    emissions.append(predictive_emission(update, run, statistics))
            tables.append(own)
        hsmm, score = (
            runs[0].hsmm,
            with_known_labels(frame_scorer(emissions, frames), frames.labels),
        )
        workspace = self.frames.workspace
        return SemiMarkov(
            stack_tables(tables), hsmm.timing, hsmm.censored, length, score, workspace
        )

    def require_conjugate_weights(self, run: Execution) -> None:
        gaussian = gaussian_of(run.hsmm)
        conjugate = any(
            isinstance(update, NormalWeights)
            and stands_alone(update.members[0], update.members, run)
            for update in self.plan.updates
        )
        beyond_the_paper = any(part is not None for part in self.frames.tensors()[2:])
        if beyond_the_paper:
            raise ValueError(
                'schedule="paper" does not know groups, lags or inputs. Use schedule="batched".'
            )
        if gaussian is None or gaussian.full or not conjugate or self.shards.size > 1:
            raise ValueError(
                'schedule="paper" needs one process and a LinearGaussian with independent channels '
                'whose weights are a conjugate Normal site. Use schedule="batched" for this '
                f"model, whose plan is:\n{self.plan}"
            )


def predictive_emission(update: NormalWeights, run: Execution, statistics: Statistics) -> Gaussian:
    """The mean and inverse variance of a new frame at each position, the weights integrated out."""
    (posterior,), gaussian = update.posterior(run, statistics).stages, gaussian_of(run.hsmm)
    assert gaussian is not None
    features = unwrap(run.hsmm.emission).features.double()
    spread = torch.linalg.solve_triangular(
        posterior.root[0], features.mT.unsqueeze(-3), upper=False
    )
    variance = 1 / gaussian.precision + spread.square().sum(-2).mT
    return Gaussian(features @ posterior.solve()[0], 1 / variance, False)


def _predictive_probs(update: DirichletRows, run: Execution, statistics: Statistics) -> Tensor:
    prior, counts = update.terms(run, statistics)
    counts = prior + counts
    if update.part == "transition" and not run.hsmm.self_transitions:
        counts = add_diagonal(counts)
    return counts / counts.sum(-1, keepdim=True)


def _add_recording(
    totals: list[Statistics],
    runs: list[Execution],
    frames: Frames,
    length: Tensor,
    segments: list[Segments],
    sign: int,
) -> list[Statistics]:
    """Add one recording to, or take it from, each chain's statistics."""
    changed = []
    for total, run, own in zip(totals, runs, segments, strict=True):
        pairs: Iterable[Any] = zip(total, collect(run.hsmm, frames, length, own), strict=True)
        changed.append(
            Statistics._make(a.add(b, alpha=sign) if isinstance(a, Tensor) else a for a, b in pairs)
        )
    return changed
