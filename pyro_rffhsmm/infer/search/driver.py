"""The search for good starting values, which ``segment`` and ``BlockedGibbs`` run on any model.

Gibbs sweeps alone soon get stuck in a local mode, and hardly ever refill a class that has become
empty. So several chains go through these steps, on a subsample of the data:

1. *Annealing.* They sweep with the emission density raised to a small but growing exponent, the
   *inverse temperature*. It stays below 1 until step 4.
2. *Rounds.* Each splits every class in two, merges the most similar of the resulting clusters of
   segments, may move boundaries (``moves``), and makes a few sweeps. In most sweeps, *dropout*
   hides the frames of random segments from the updates of the emission's parameters.
3. *Selection.* The chains that agree best with the others are kept.
4. *Final shift.* Each kept chain tries moving all its boundaries together.

Steps 1 to 3 may use only every other frame (``half_rate``). None of this leaves the posterior
invariant, so it all happens before the first sweep whose draws are kept. ``config`` has the tuning.

The moves are scored under the *surrogate*, a conjugate approximation of the model. A *group* is a
set of recordings that share parameters, such as one subject's. If the emission's parameters vary by
both group and class, a second series of rounds makes the moves in each group separately. Each
group's classes may then be renumbered to match those of the other groups. A segment is *known* if
the user has labelled any of its frames. A ``State`` holds every chain's parameter values,
segmentation and log likelihood.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov, LinearGaussian
from pyro_rffhsmm.distributions.families import base_distribution, support_has_parameters
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.infer.search.config import SearchConfig
from pyro_rffhsmm.infer.search.half_rate import (
    HalfRateModel,
    at_full_rate,
    can_halve_rate,
    sampler_at_half_rate,
)
from pyro_rffhsmm.infer.search.moves import (
    SplitMerge,
    known_classes,
)
from pyro_rffhsmm.infer.search.starts import random_start
from pyro_rffhsmm.infer.summary import match_chains
from pyro_rffhsmm.ops.types import Segments
from pyro_rffhsmm.sweep.sampler import Sampler, State
from pyro_rffhsmm.sweep.statistics import gaussian_emission
from pyro_rffhsmm.sweep.tracing import Chain
from pyro_rffhsmm.sweep.updates.regression import with_group_and_class_axes

# The rounds end early only if there are this many chains, because two may make the same mistake.
MIN_CHAINS_TO_STOP_EARLY = 3


class SearchOutcome(NamedTuple):
    """What a search found.

    :ivar sampler: holds the frames that ``state`` describes. Those are at half rate only if the
        search was, and ended before the final shift.
    :ivar state: the chains that were kept, with the most central first.
    :ivar all_chains: every chain at the end of the rounds, in the same order.
    :ivar disagreement: the mean share of frames on which another chain differs from the first.
    :ivar interrupted: whether Ctrl-C ended the search early.
    """

    sampler: Sampler
    state: State
    all_chains: list[Chain]
    disagreement: float
    interrupted: bool


def search(
    sampler: Sampler,
    start: list[Chain] | State,
    config: SearchConfig,
    typical_duration: float,
    num_kept: int = 1,
    on_step: Callable[[], None] = lambda: None,
) -> SearchOutcome:
    """Run the search, and keep the chains that agree best with the others.

    Ctrl-C ends the search early, and the outcome then holds the latest state. But if the start is
    random and no sweep has finished, there is no state worth returning, and ``KeyboardInterrupt``
    propagates.

    :param sampler: holds the subsample. It must not communicate with other processes.
    :param start: chains, which will get random segmentations; or a state to improve.
    :param typical_duration: the expected number of frames in a segment.
    :param on_step: is called after each sweep, to advance the progress bar.
    """
    searcher = sampler
    is_random = not isinstance(start, State)
    if isinstance(start, State):
        state = start
    elif should_halve_rate(sampler.frames, start[0].trace().hsmm, config, typical_duration):
        searcher = sampler_at_half_rate(sampler)
        chains = [chain.with_model(HalfRateModel(chain.bound_model.model)) for chain in start]
        state = random_start(searcher, chains)
    else:
        state = random_start(sampler, start)
    round_config = config
    if searcher is not sampler:
        round_config = replace(config, inverse_temperature=config.half_rate_inverse_temperature)

    interrupted = False
    has_result = not is_random
    try:
        for latest in _anneal_and_run_rounds(searcher, state, round_config, is_random):
            state, has_result = latest, True
            on_step()
    except KeyboardInterrupt:
        if not has_result:
            raise
        interrupted = True
    order, disagreement = _rank_by_centrality(searcher, state)
    all_chains = [at_full_rate(state.chains[index]) for index in order]
    outcome = SearchOutcome(
        searcher, state.select_chains(order[:num_kept]), all_chains, disagreement, interrupted
    )
    if config.final_shift and not interrupted:
        try:
            kept = (
                outcome.state if searcher is sampler else sampler.start_from(all_chains[:num_kept])
            )
            outcome = outcome._replace(sampler=sampler, state=_best_shifts(sampler, kept, config))
            on_step()
        except KeyboardInterrupt:
            outcome = outcome._replace(interrupted=True)
    return outcome


def should_halve_rate(
    frames: Frames, hsmm: HiddenSemiMarkov, config: SearchConfig, typical_duration: float
) -> bool:
    """Return whether a search from a random start should use only every other frame."""
    return (
        len(frames.value) >= config.half_rate_frames
        and typical_duration >= config.half_rate_duration
        and frames.labels is None
        and can_halve_rate(hsmm)
    )


class RecordingSubset(NamedTuple):
    """Recordings whose classes are split and merged together: one group's, or all of them."""

    sampler: Sampler  # a sampler that holds only these recordings
    mask: Tensor | None  # for each recording, whether it is in the subset; None means all

    def select(self, segments: Segments) -> Segments:
        """Return the segments in this subset, with its recordings renumbered from 0."""
        return segments if self.mask is None else segments.select_recordings(self.mask)

    def restore_numbering(self, segments: Segments) -> Segments:
        """Give this subset's segments the indices that their recordings have in all the data."""
        if self.mask is None:
            return segments
        return segments._replace(sequence=self.mask.nonzero()[segments.sequence, 0])


def _anneal_and_run_rounds(
    sampler: Sampler, state: State, config: SearchConfig, is_random: bool
) -> Iterator[State]:
    """Yield the state after each sweep of the annealing and the rounds. See ``anneal``."""
    for state in anneal(sampler, state, config, is_random):  # noqa: B020
        yield state
    state = yield from _run_rounds(sampler, state, config, [RecordingSubset(sampler, None)])
    if config.rounds and _classes_differ_by_group(state.chains[0].trace().hsmm):
        state = yield from _run_rounds(sampler, state, config, _subsets_by_group(sampler))
        aligned = [
            SplitMerge(sampler, chain.trace(), segments).align_group_labels()
            for chain, segments in zip(state.chains, state.segments, strict=True)
        ]
        yield _sweep(sampler, state._replace(segments=aligned), config)


def anneal(
    sampler: Sampler, state: State, config: SearchConfig, is_random: bool
) -> Iterator[State]:
    """Yield the state after each sweep of the annealing.

    :param is_random: whether the segmentation is random. Any other start is swept at the full
        inverse temperature, because tempering it further would undo its segmentation.
    """
    first_share = config.first_share if is_random else 1.0
    for step in range(config.annealing_sweeps):
        share = min(1.0, first_share ** (1 - 2 * step / config.annealing_sweeps))
        state = _sweep(sampler, state, config, share, has_dropout=config.rounds > 0)
        yield state


def _run_rounds(
    sampler: Sampler,
    state: State,
    config: SearchConfig,
    subsets: list[RecordingSubset],
) -> Generator[State, None, State]:
    """Run the rounds, yield the state after each sweep, and return the last state.

    :param subsets: a partition of the recordings. The moves treat each subset separately, while the
        sweeps cover all the recordings.
    """
    for rounds_left in reversed(range(config.rounds)):
        proposed = []
        for chain, segments in zip(state.chains, state.segments, strict=True):
            proposals = [
                SplitMerge(subset.sampler, chain.trace(), subset.select(segments)).propose(
                    config.penalty_per_class, config.realign
                )
                for subset in subsets
            ]
            proposed.append(_join_segments(subsets, proposals))
        state = state._replace(segments=proposed)
        for _ in range(config.sweeps_per_round):
            has_dropout = rounds_left >= config.rounds_without_dropout
            state = _sweep(sampler, state, config, has_dropout=has_dropout)
            yield state
        if len(state.chains) >= MIN_CHAINS_TO_STOP_EARLY:
            _, disagreement = _rank_by_centrality(sampler, state)
            if disagreement < config.agreement_to_stop:
                break
    return state


def _sweep(
    sampler: Sampler,
    state: State,
    config: SearchConfig,
    share: float = 1.0,
    has_dropout: bool = False,
) -> State:
    """Make one Gibbs sweep, at this share of the inverse temperature."""
    # If the emission's support can move, hidden frames could end up outside it.
    if not support_has_parameters(state.chains[0].trace().hsmm.emission):
        draw_visible = partial(
            _draw_visible, sampler, config.dropout * has_dropout, config.max_unknown_per_known
        )
        sampler = replace(sampler, segment_filter=draw_visible)
    return sampler.sweep(
        state,
        tune=True,
        inverse_temperature=share * config.inverse_temperature,
        may_be_impossible=True,  # the moves ignore transitions that the model forbids
    )


def _draw_visible(
    sampler: Sampler, dropout: float, max_unknown_per_known: float, segments: Segments
) -> Tensor:
    """Draw a boolean for each segment, which says whether the parameter updates see its frames.

    Known segments are always visible. An unknown one is visible with probability ``1 - dropout``.
    If its class has k > 0 known segments and u unknown ones, that probability is capped at
    ``max_unknown_per_known * k / u``. If the draw hides every segment, all are made visible
    instead.
    """
    label = segments.label
    is_known = known_classes(sampler, segments) >= 0
    # For each segment, count the known and the unknown segments of its class.
    num_known = label.bincount(is_known.double())[label]
    num_unknown = label.bincount((~is_known).double())[label]
    limit = (max_unknown_per_known * num_known / num_unknown).nan_to_num(1.0)
    probability = limit.where(num_known > 0, 1.0).clamp(max=1 - dropout)
    is_visible = is_known | (torch.rand_like(probability) < probability)
    return is_visible | ~is_visible.any()


def _rank_by_centrality(sampler: Sampler, state: State) -> tuple[list[int], float]:
    """Order the chains by how close each one's segmentation is to those of all the others.

    The most central chain is more often right than the likeliest one, which has often overfitted.
    Likelihood only breaks ties. The distance between two chains is the share of frames on which
    they differ, once their classes have been matched.

    :returns: the chains' indices, the most central first; and that chain's mean distance from the
        others, which is 0 if there are none.
    """
    _, distances = match_chains(sampler, state, 0)
    total_distance = distances.sum(1)
    by_likelihood = state.log_likelihood.argsort(descending=True).cpu()
    by_distance = by_likelihood[total_distance[by_likelihood].argsort(stable=True)]
    return by_distance.tolist(), float(total_distance.min()) / max(1, len(total_distance) - 1)


def _best_shifts(sampler: Sampler, state: State, config: SearchConfig) -> State:
    """Try moving each chain's boundaries a little earlier and later, and keep the best.

    The candidates are the shifted segmentations and the unshifted one. Every candidate is swept
    before the comparison, with no tempering or dropout. Without those sweeps the unshifted
    candidate would win, because its boundaries already suit its templates. The surrogate judges the
    candidates if the emission is Gaussian, and otherwise the model's log likelihood does.
    """
    state = _sweep(sampler, state, config)
    is_gaussian = gaussian_emission(state.chains[0].trace().hsmm) is not None
    winners = []
    for index, (chain, segments) in enumerate(zip(state.chains, state.segments, strict=True)):
        moves = SplitMerge(sampler, chain.trace(), segments)
        shifted = moves.shift_candidates(segments, [config.final_shift])
        candidates = state.select_chains([index] * len(shifted))._replace(segments=shifted)
        for _ in range(config.sweeps_per_round):
            candidates = sampler.sweep(candidates, tune=True, may_be_impossible=True)
        scores = candidates.log_likelihood
        if is_gaussian:
            scores = torch.tensor([moves.log_joint(each) for each in candidates.segments])
        winners.append(candidates.select_chains([int(scores.argmax())]))
    return State.concatenate(winners)


def _classes_differ_by_group(hsmm: HiddenSemiMarkov) -> bool:
    """Return whether the same class may look quite different in another group.

    The answer is False if the emission has no group axis. For a ``LinearGaussian`` with a group
    axis, the answer is True if some regression weights of its mean vary by both group and class.
    Other emissions with a group axis cannot be inspected, so for them the answer is always True.
    """
    has_group_axis = len(hsmm.emission_shape) != 2
    if not has_group_axis:
        return False
    emission = base_distribution(hsmm.emission)
    if type(emission) is not LinearGaussian:
        return True
    return any(
        min(with_group_and_class_axes(weights).shape[:2]) > 1
        for weights in emission.coefficients().values()
    )


def _subsets_by_group(sampler: Sampler) -> list[RecordingSubset]:
    """Divide the sampler's recordings into subsets by group, omitting groups with no recordings."""
    frames, lengths = sampler.frames, sampler.lengths
    groups = frames.recording_groups(lengths)
    assert groups is not None
    subsets = []
    for group in groups.unique():
        mask = groups == group
        group_frames = frames.select(frames.groups == group)
        group_sampler = replace(sampler, frames=group_frames, lengths=lengths[mask])
        subsets.append(RecordingSubset(group_sampler, mask))
    return subsets


def _join_segments(subsets: list[RecordingSubset], segmentations: list[Segments]) -> Segments:
    """Combine one segmentation of each subset into a segmentation of all the recordings."""
    renumbered = [
        subset.restore_numbering(segments)
        for subset, segments in zip(subsets, segmentations, strict=True)
    ]
    joined = Segments(*map(torch.cat, zip(*renumbered, strict=True)))
    return joined.select(joined.sequence.argsort(stable=True))
