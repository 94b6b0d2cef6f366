"""One sweep of the blocked Gibbs sampler, as a step from one explicit state to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.distributions.readable import bind
from pyro_rffhsmm.ops.posterior import decode, resample_segments
from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.likelihood import log_moves
from pyro_rffhsmm.sweep.plan import Plan
from pyro_rffhsmm.sweep.statistics import Moves, Statistics, collect, total_statistics
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.util.shards import Shards


class State(NamedTuple):
    """Every chain's parameters, the segmentation drawn given them, and their log likelihood.

    For a recording that is cut, that is the likelihood jointly with the segments held at the cuts.
    """

    chains: list[Chain]
    segments: list[Segments]
    log_likelihood: Tensor  # (H,)

    def select(self, order: list[int]) -> "State":
        """These chains; one may come several times."""
        chains, segments = [self.chains[n] for n in order], [self.segments[n] for n in order]
        return State(chains, segments, self.log_likelihood[order])


@dataclass
class Sampler:
    """The exact schedule: parameters given the segmentation, then all recordings at once."""

    plan: Plan
    frames: Frames
    lengths: Tensor
    shards: Shards
    # Says which segments' frames the updates see. Only the search leaves any out.
    counts: Callable[[Segments], Tensor] | None = None

    def start_from(self, chains: list[Chain]) -> State:
        """A state with these parameters and an exact draw of the segmentation."""
        model = bind([chain.current().hsmm for chain in chains], self.frames, self.lengths)
        segments, total = decode(model, best=False)
        return State(chains, segments, self.shards.total(total.sum(1)))

    def sweep(self, state: State, tune: bool, power: float = 1.0, made_up: bool = False) -> State:
        """Leaves ``state`` as it was.

        :param tune: whether the updates may adapt, as they do in warm-up.
        :param power: the power of the emission density in the draw of the segmentation.
        :param made_up: whether ``state``'s segmentation is other than a draw from the model.
        """
        chains = self.update_parameters(state, tune, made_up)
        model = bind([chain.current().hsmm for chain in chains], self.frames, self.lengths, power)
        segments, total = resample_segments(model, state.segments)
        return State(chains, segments, self.shards.total(total.sum(1)))

    def collect(self, run: Execution, segments: Segments) -> Statistics:
        """Of this rank's recordings."""
        counted = None if self.counts is None else self.counts(segments)
        return collect(
            run.hsmm, self.frames, self.lengths, segments, self.plan.needs_frames, counted
        )

    def statistics(self, state: State) -> list[Statistics]:
        """Of each chain's segmentation, over all ranks."""
        local = [
            self.collect(chain.current(), segments)
            for chain, segments in zip(state.chains, state.segments, strict=True)
        ]
        return total_statistics(local, self.shards)

    def update_parameters(self, state: State, tune: bool, made_up: bool = False) -> list[Chain]:
        chains = [chain.copy() for chain in state.chains]
        for chain, statistics in zip(chains, self.statistics(state), strict=True):
            if made_up:
                statistics = _drop_impossible(chain, statistics)
            for update in self.plan.updates:
                update.apply(chain, statistics, tune)
        return self.share(chains)

    def share(self, chains: list[Chain]) -> list[Chain]:
        """Ranks draw differently; all go on with the first one's values."""
        if self.shards.size > 1:
            sites = [(chain, name) for chain in chains for name in chain.values]
            shared = self.shards.from_first([chain.values[name] for chain, name in sites])
            for (chain, name), value in zip(sites, shared, strict=True):
                chain.set(name, value)
        return chains


def _drop_impossible(chain: Chain, statistics: Statistics) -> Statistics:
    """Forget counts of what the model forbids, which would make every value equally impossible."""
    hsmm, moves = chain.current().hsmm, statistics.moves
    initial, transition, duration = (t[0].squeeze(0) > -torch.inf for t in hsmm.log_tables())
    if moves is not None:
        possible = log_moves(hsmm, moves) > -torch.inf
        moves = Moves(*(field[possible] for field in moves))
    return statistics._replace(
        initial=statistics.initial * initial,
        transition=statistics.transition * transition,
        duration=statistics.duration * duration,
        moves=moves,
    )
