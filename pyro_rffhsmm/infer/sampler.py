"""One sweep of the blocked Gibbs sampler, as a step from one explicit state to the next."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..distributions.frames import Frames
from ..distributions.hsmm import bind
from ..ops import recordings
from ..ops.segments import Segments, random_segments
from .moves import seed_classes
from .plan import Plan
from .shards import Shards
from .statistics import Statistics, collect
from .update import Chain


class State(NamedTuple):
    """Every chain's parameters, the segmentation drawn given them, and their log likelihood."""

    chains: list[Chain]
    segments: list[Segments]
    log_likelihood: Tensor  # (H,)


@dataclass
class Sampler:
    """The exact schedule: parameters given the segmentation, then all recordings at once."""

    plan: Plan
    frames: Frames
    lengths: Tensor
    shards: Shards

    def random_start(self, chains: list[Chain]) -> State:
        segments = []
        for chain in chains:
            hsmm = chain.current().hsmm
            probs = hsmm._log_tables()[2][0].exp()
            segments.append(random_segments(self.lengths, probs, hsmm.min_duration))
        return State(chains, segments, torch.full((len(chains),), -torch.inf))

    def spread_start(self, chains: list[Chain]) -> State:
        """Random cuts, with classes seeded far apart: random classes would all start alike."""
        state, centred = (
            self.random_start(chains),
            (self.frames.value - self.frames.centre).nan_to_num_(),
        )
        segments = []
        for chain, cuts in zip(chains, state.segments, strict=True):
            index, _ = cuts.frames(self.lengths)
            means = centred.new_zeros((len(cuts.label), centred.size(1))).index_add_(
                0, index, centred
            )
            label = seed_classes(means / cuts.duration[:, None], chain.current().hsmm.num_classes)
            segments.append(cuts._replace(label=label))
        return state._replace(segments=segments)

    def start_from(self, chains: list[Chain], best: bool = False) -> State:
        """A state with these parameters and an exact draw of the segmentation, or the best."""
        model = bind([chain.current().hsmm for chain in chains], self.frames, self.lengths)
        segments, total = recordings.decode(model, best)
        return State(chains, segments, self.shards.total(total.sum(1)))

    def sweep(self, state: State, tune: bool, weight: float = 1.0, exact: bool = True) -> State:
        """Leaves ``state`` as it was.

        :param weight: the power of the emission density in the draw of the segmentation.
        :param exact: whether the segmentation was drawn from the model, not made up.
        """
        chains = self.update_parameters(state, tune, exact)
        model = bind([chain.current().hsmm for chain in chains], self.frames, self.lengths, weight)
        segments, total = recordings.resample_segments(model, state.segments)
        return State(chains, segments, self.shards.total(total.sum(1)))

    def statistics(self, state: State) -> list[Statistics]:
        local = [
            collect(chain.current().hsmm, self.frames, self.lengths, segments)
            for chain, segments in zip(state.chains, state.segments, strict=True)
        ]
        return self.shards.total_statistics(local)

    def update_parameters(self, state: State, tune: bool, exact: bool = True) -> list[Chain]:
        chains = [chain.copy() for chain in state.chains]
        for chain, statistics in zip(chains, self.statistics(state), strict=True):
            if not exact:
                statistics = _drop_impossible(chain, statistics)
            for update in self.plan.updates:
                update.apply(chain, statistics, tune)
        return self.share(chains)

    def share(self, chains: list[Chain]) -> list[Chain]:
        """Ranks draw differently; all go on with the first one's values."""
        if self.shards.size > 1:
            slots = [(chain, name) for chain in chains for name in chain.values]
            shared = self.shards.from_first([chain.values[name] for chain, name in slots])
            for (chain, name), value in zip(slots, shared, strict=True):
                chain.set(name, value)
        return chains


def _drop_impossible(chain: Chain, statistics: Statistics) -> Statistics:
    """Forget counts of what the model forbids, which would make every value equally impossible."""
    tables = chain.current().hsmm._log_tables()
    counts = (
        count * (table[0] > -torch.inf) for count, table in zip(statistics[:3], tables, strict=True)
    )
    return Statistics._make([*counts, *statistics[3:]])
