"""One sweep of the blocked Gibbs sampler. This is the best place to start reading the package.

The model is a Pyro program that observes one ``HiddenSemiMarkov`` distribution, the HSMM. The data
are *recordings*, which are sequences of *frames* (time steps). A *class* is a hidden state of the
HSMM. A *segmentation* divides every recording into segments, and gives each segment a class. A
*chain* is one Markov chain of the sampler, and holds a value for every latent site of the model.
Some models also have *groups* of recordings with their own parameters, *lags* (earlier frames used
as regressors) or *inputs* (covariates of each frame). The *emission* is the distribution of a
frame, given its class and its position within its segment. In a ``LinearGaussian`` emission, the
mean is a linear regression on *features* of the position. The regression's coefficients are called
*weights*.

``Sampler.sweep`` takes every chain from one ``State`` to the next, in four steps:

1. Reduce the chain's segmentation to sufficient statistics: counts of initial classes, transitions
   and durations, and the data of each class and position. A Gaussian emission usually needs only
   sums of those data, and any other emission needs the frames themselves (``sweep/statistics.py``).
2. Update each latent site given those statistics (``sweep/updates/``). The *plan* lists the updates
   in order. It is made once, before the first sweep. A site that is recognised as conjugate gets an
   exact draw, and any other site gets a move such as Hamiltonian Monte Carlo (``sweep/plan.py``).
3. Execute the Pyro model at the new values. The resulting *trace* holds the HSMM with its new
   parameters (``sweep/tracing.py``). The HSMMs of all chains are then stacked into tables of log
   probabilities and a function that scores frames (``distributions/hsmm.py``).
4. Draw a new segmentation of all recordings in all chains at once, by forward filtering and
   backward sampling (``ops/posterior.py``; ``ops/plain.py`` has the same recursion in its simplest
   form).

``infer/gibbs.py`` repeats the sweep and collects the draws. The search for a good starting state,
in ``infer/search/``, also makes sweeps.

``PaperSampler`` replaces this exact sweep by the approximate one of Saito, Nagano, Nakamura,
Mochihashi and Mimura (2025), "Scalable Unsupervised Segmentation via Random Fourier Feature-based
Gaussian Process", which is called "the paper" below.

In a distributed run, a *rank* is one process, and has its own share of the recordings. In shapes,
H is the number of chains, C of classes, G of positions along a class's mean trajectory, D of
channels in a frame, M of features and N of recordings.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.families import base_distribution
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.distributions.hsmm import to_hsmm_tensors
from pyro_rffhsmm.distributions.linear_gaussian import GaussianParameters
from pyro_rffhsmm.distributions.scoring import frame_scorer
from pyro_rffhsmm.distributions.transitions import add_diagonal
from pyro_rffhsmm.ops.posterior import resample_segments, sample_segments
from pyro_rffhsmm.ops.types import HSMMTensors, Segments, stack_tables, with_known_labels
from pyro_rffhsmm.sweep.plan import Plan
from pyro_rffhsmm.sweep.statistics import (
    Statistics,
    TransitionList,
    collect_statistics,
    gaussian_emission,
    log_prob_of_transitions,
    sum_statistics_over_ranks,
)
from pyro_rffhsmm.sweep.tracing import Chain, ModelTrace
from pyro_rffhsmm.sweep.updates.conjugate import DirichletRows
from pyro_rffhsmm.sweep.updates.regression import NormalWeights, is_independent_block
from pyro_rffhsmm.util.shards import Shards


class State(NamedTuple):
    """The state of all chains between two sweeps.

    :ivar chains: each chain's latent values, and the tuning of its updates.
    :ivar segments: each chain's segmentation of this rank's recordings.
    :ivar log_likelihood: (H,), the log density of all ranks' data given each chain's values, with
        the segmentation summed out, and the emission density raised to the sweep's
        ``inverse_temperature``. A sweep may hold the starts and classes of a few segments fixed, so
        that it can filter chunks of a long recording in parallel. The value is then the joint
        log density of the data and of what was held fixed. ``PaperSampler`` stores the sum of the
        recordings' log predictive densities instead.
    """

    chains: list[Chain]
    segments: list[Segments]
    log_likelihood: Tensor

    def select_chains(self, indices: list[int]) -> "State":
        """Return the state of the chains with these indices. An index may be repeated."""
        return State(
            [self.chains[index] for index in indices],
            [self.segments[index] for index in indices],
            self.log_likelihood[indices],
        )

    @staticmethod
    def concatenate(states: Sequence["State"]) -> "State":
        """Return the state that has the chains of all these states."""
        return State(
            [chain for state in states for chain in state.chains],
            [segments for state in states for segments in state.segments],
            torch.cat([state.log_likelihood for state in states]),
        )


@dataclass
class Sampler:
    """The exact blocked Gibbs sampler for one model and one set of recordings.

    :ivar plan: the updates of the latent sites, in the order in which they are applied.
    :ivar frames: this rank's recordings end to end, with their groups and inputs, and the classes
        of any frames that the user has labelled.
    :ivar lengths: (N,), the number of frames in each of those recordings.
    :ivar shards: the object through which this rank communicates with the others, if there are any.
    :ivar segment_filter: a function that returns a boolean for each segment of a segmentation. If
        it is given, the emission's statistics include only the frames of the segments marked True.
        The search for a starting state uses it to leave random segments out of the fit.
        The sampler is then no longer exact.
    """

    plan: Plan
    frames: Frames
    lengths: Tensor
    shards: Shards
    segment_filter: Callable[[Segments], Tensor] | None = None

    def start_from(self, chains: list[Chain]) -> State:
        """Return a state with these chains, and an exact draw of the segmentation for each."""
        hsmms = [chain.trace().hsmm for chain in chains]
        tensors = to_hsmm_tensors(hsmms, self.frames, self.lengths)
        segments, log_likelihoods = sample_segments(tensors)
        return State(chains, segments, self.shards.sum_over_ranks(log_likelihoods.sum(1)))

    def sweep(
        self,
        state: State,
        tune: bool,
        inverse_temperature: float = 1.0,
        may_be_impossible: bool = False,
    ) -> State:
        """Update every chain's latent sites and then its segmentation, and return the new state.

        :param state: the state before the sweep. It is not modified.
        :param tune: whether the updates may adapt their tuning, such as step sizes. That is valid
            only during warm-up.
        :param inverse_temperature: the exponent on the emission density when the segmentation is
            drawn. Only the value 1 preserves the posterior. Lower values are for annealing.
        :param may_be_impossible: whether the segmentations in ``state`` may have probability zero,
            because they were not drawn from the model. If so, the updates ignore any initial class,
            transition or duration that has probability zero at the chain's current values.
        """
        chains = self.fit_parameters(state, tune, may_be_impossible)
        hsmms = [chain.trace().hsmm for chain in chains]
        tensors = to_hsmm_tensors(hsmms, self.frames, self.lengths, inverse_temperature)
        segments, log_likelihoods = resample_segments(tensors, state.segments)
        return State(chains, segments, self.shards.sum_over_ranks(log_likelihoods.sum(1)))

    def fit_parameters(
        self, state: State, tune: bool, may_be_impossible: bool = False, num_updates: int = 1
    ) -> list[Chain]:
        """Make the first half of a sweep, which updates the sites given the segmentation.

        The other arguments are as in ``sweep``.

        :param num_updates: how many times to apply the plan. The statistics are collected only
            once, unless they hold draws of missing values.
        :returns: updated copies of the chains.
        """
        chains = state.chains
        for step in range(num_updates):
            if step == 0 or self.draws_missing_values(chains[0]):
                statistics = self.total_statistics(state._replace(chains=chains))
                if may_be_impossible:
                    statistics = list(map(_drop_impossible_counts, chains, statistics))
            chains = self.update_parameters(chains, statistics, tune)
        return chains

    def draws_missing_values(self, chain: Chain) -> bool:
        """Return whether any rank's statistics may hold draws of missing values.

        The statistics then depend on the chain's values, and not only on its segmentation.
        """
        gaussian = gaussian_emission(chain.last_trace().hsmm)
        is_coupled = gaussian is not None and gaussian.couples_channels
        return is_coupled and not all(self.shards.gather(self.frames.is_complete))

    def update_parameters(
        self, chains: list[Chain], statistics: list[Statistics], tune: bool
    ) -> list[Chain]:
        """Return copies of the chains, with the plan's updates applied given their statistics."""
        updated = []
        for chain, chain_statistics in zip(chains, statistics, strict=True):
            chain.trace()  # the updates start from a trace at the current values
            updated.append(chain.copy())
            for update in self.plan.updates:
                update.apply(updated[-1], chain_statistics, tune)
        return self.broadcast_values(updated)

    def total_statistics(self, state: State) -> list[Statistics]:
        """Return the sufficient statistics of each chain's segmentation, summed over all ranks."""
        rank_statistics = [
            self.local_statistics(chain.trace(), segments)
            for chain, segments in zip(state.chains, state.segments, strict=True)
        ]
        return sum_statistics_over_ranks(rank_statistics, self.shards)

    def local_statistics(self, trace: ModelTrace, segments: Segments) -> Statistics:
        """Return the sufficient statistics of one segmentation, for this rank's recordings only.

        :param trace: the chain's trace. Its HSMM decides which statistics are needed. A Gaussian
            emission with full covariance or regressors needs every channel of a frame. For such an
            emission, the missing values of partly observed frames are drawn from the HSMM.
        """
        included = None if self.segment_filter is None else self.segment_filter(segments)
        return collect_statistics(
            trace.hsmm, self.frames, self.lengths, segments, self.plan.needs_frames, included
        )

    def broadcast_values(self, chains: list[Chain]) -> list[Chain]:
        """Overwrite the chains' values with those of rank 0, in place, and return the chains.

        Every rank makes the same updates with different random numbers, so their values would
        otherwise differ. In a single process this does nothing.
        """
        if self.shards.size > 1:
            sites = [(chain, name) for chain in chains for name in chain.values]
            values = self.shards.broadcast([chain.values[name] for chain, name in sites])
            for (chain, name), value in zip(sites, values, strict=True):
                chain.set(name, value)
        return chains


def _drop_impossible_counts(chain: Chain, statistics: Statistics) -> Statistics:
    """Return the statistics without the counts of events that the chain's HSMM makes impossible.

    These are the initial classes, transitions and durations of probability zero. With even one such
    count, the log joint could be minus infinity at every value of a site, and an update could then
    not compare values.
    """
    hsmm = chain.trace().hsmm
    # Each table has leading axes for the chain and the group. The counts have no chain axis, and
    # have a group axis only if there are several groups.
    initial_allowed, transition_allowed, duration_allowed = (
        table[0].squeeze(0) > -torch.inf for table in hsmm.log_tables()
    )
    # If transition probabilities depend on inputs, the statistics also list each transition.
    transitions = statistics.moves
    if transitions is not None:
        is_possible = log_prob_of_transitions(hsmm, transitions) > -torch.inf
        transitions = TransitionList(*(field[is_possible] for field in transitions))
    return statistics._replace(
        initial=statistics.initial * initial_allowed,
        transition=statistics.transition * transition_allowed,
        duration=statistics.duration * duration_allowed,
        moves=transitions,
    )


@dataclass
class PaperSampler(Sampler):
    """The paper's collapsed sampler, which segments one recording at a time.

    It subtracts one recording from the statistics, and computes the posterior predictive
    distribution given the other recordings. It draws the recording's segmentation under that
    distribution, and adds the recording back. This is approximate, because it ignores the
    dependence among the recording's frames, and among its transitions, that comes from integrating
    out the parameters.
    """

    def sweep(
        self,
        state: State,
        tune: bool,
        inverse_temperature: float = 1.0,
        may_be_impossible: bool = False,
    ) -> State:
        """Segment each recording in turn, then update the latent sites, and return the new state.

        The state's log likelihood is the sum of the recordings' log predictive densities.
        ``inverse_temperature`` and ``may_be_impossible`` are ignored.
        """
        traces = [chain.trace() for chain in state.chains]
        totals = self.total_statistics(state)
        drawn_by_chain: list[list[Segments]] = [[] for _ in traces]  # an item for each recording
        log_likelihood = torch.zeros(len(traces), dtype=torch.float64, device=self.lengths.device)

        for sequence, frames in enumerate(self.frames.split(self.lengths)):
            length = self.lengths[sequence : sequence + 1]
            is_selected = torch.arange(len(self.lengths), device=length.device) == sequence
            old_segments = [segments.select_recordings(is_selected) for segments in state.segments]
            totals = _add_recording(totals, traces, frames, length, old_segments, sign=-1)
            predictive = self._predictive_hsmm(traces, totals, frames, length)
            new_segments, log_predictive = sample_segments(predictive)
            totals = _add_recording(totals, traces, frames, length, new_segments, sign=1)
            for drawn, segments in zip(drawn_by_chain, new_segments, strict=True):
                # The recording was segmented alone, as number 0, so restore its index.
                drawn.append(segments._replace(sequence=segments.sequence + sequence))
            log_likelihood += log_predictive[:, 0]

        segmentations = [
            Segments(*map(torch.cat, zip(*drawn, strict=True))) for drawn in drawn_by_chain
        ]
        state = State(state.chains, segmentations, log_likelihood)
        return state._replace(chains=self.fit_parameters(state, tune))

    def require_supported_model(self, trace: ModelTrace) -> None:
        """Raise a ValueError unless this sampler can compute the model's predictive distribution.

        It needs a single process, and a ``LinearGaussian`` emission with independent channels. The
        emission's weights must be a conjugate Normal site with separate weights for each class.
        A hierarchical model, in which the weights are drawn jointly with their prior mean, is not
        supported. Nor are groups, lags and inputs.
        """
        gaussian = gaussian_emission(trace.hsmm)
        has_conjugate_weights = any(
            isinstance(update, NormalWeights)
            and is_independent_block(update.coefficient_blocks[0], update.coefficient_blocks, trace)
            for update in self.plan.updates
        )
        extensions = self.frames.regressors, self.frames.groups, self.frames.transition_inputs
        if any(tensor is not None for tensor in extensions):
            raise ValueError(
                'schedule="paper" does not know groups, lags or inputs. Use schedule="batched".'
            )
        has_independent_channels = gaussian is not None and not gaussian.full_covariance
        if not has_independent_channels or not has_conjugate_weights or self.shards.size > 1:
            raise ValueError(
                'schedule="paper" needs one process and a LinearGaussian with independent channels '
                'whose weights are a conjugate Normal site. Use schedule="batched" for this '
                f"model, whose plan is:\n{self.plan}"
            )

    def _predictive_hsmm(
        self, traces: list[ModelTrace], totals: list[Statistics], frames: Frames, length: Tensor
    ) -> HSMMTensors:
        """Return every chain's HSMM for one recording, given the other recordings.

        Initial and transition probabilities that have conjugate Dirichlet updates are replaced by
        their posterior means. The emission is that of ``predictive_emission``. Other sites keep the
        values that they have in ``traces``.

        :param totals: each chain's statistics of all the other recordings.
        :param frames: the frames of the one recording.
        :param length: (1,), the number of those frames.
        """
        tables_by_chain = []
        emissions = []
        for trace, statistics in zip(traces, totals, strict=True):
            tables = trace.hsmm.log_tables()
            for update in self.plan.updates:
                if isinstance(update, DirichletRows):  # `update.part` is "initial" or "transition"
                    probs = _predictive_probs(update, trace, statistics)
                    table = probs.log().view_as(getattr(tables, update.part))
                    tables = tables._replace(**{update.part: table})
                elif isinstance(update, NormalWeights):
                    emissions.append(predictive_emission(update, trace, statistics))
            tables_by_chain.append(tables)
        hsmm = traces[0].hsmm
        scorer = with_known_labels(frame_scorer(emissions, frames), frames.labels)
        workspace = self.frames.workspace
        return HSMMTensors(
            stack_tables(tables_by_chain), hsmm.timing, hsmm.censored, length, scorer, workspace
        )


def predictive_emission(
    update: NormalWeights, trace: ModelTrace, statistics: Statistics
) -> GaussianParameters:
    """Return the distribution of a new frame, with the emission's weights integrated out.

    This is the posterior predictive of Bayesian linear regression. For one class and channel, let
    the weights have the posterior mean ``m`` and covariance ``S``. At a position with the features
    ``phi``::

        mean = phi @ m
        variance = 1 / noise_precision + phi @ S @ phi

    :param update: the conjugate update of the weights, which computes their posterior.
    :returns: the means and the inverse variances, each of shape (C, G, D).
    """
    (posterior,) = update.posterior(trace, statistics).stages
    gaussian = gaussian_emission(trace.hsmm)
    assert gaussian is not None
    features = base_distribution(trace.hsmm.emission).features.double()  # (..., G, M)
    # With L the Cholesky factor of the inverse of S, phi @ S @ phi is the squared norm of L^-1 phi.
    whitened_features = torch.linalg.solve_triangular(
        posterior.cholesky[0], features.mT.unsqueeze(-3), upper=False
    )
    variance = 1 / gaussian.precision + whitened_features.square().sum(-2).mT
    return GaussianParameters(features @ posterior.solve()[0], 1 / variance, False)


def _predictive_probs(update: DirichletRows, trace: ModelTrace, statistics: Statistics) -> Tensor:
    """Return the posterior mean of the initial (C,) or the transition (C, C) probabilities."""
    prior_concentration, counts = update.concentration_and_counts(trace, statistics)
    concentration = prior_concentration + counts
    if update.part == "transition" and not trace.hsmm.self_transitions:
        concentration = add_diagonal(concentration)  # (C, C - 1) to (C, C), with a zero diagonal
    return concentration / concentration.sum(-1, keepdim=True)


def _add_recording(
    totals: list[Statistics],
    traces: list[ModelTrace],
    frames: Frames,
    length: Tensor,
    segmentations: list[Segments],
    sign: int,
) -> list[Statistics]:
    """Return each chain's statistics with those of one recording added or subtracted.

    :param totals: each chain's statistics before the change.
    :param frames: the frames of the one recording.
    :param length: (1,), the number of those frames.
    :param segmentations: each chain's segmentation of that recording.
    :param sign: 1 to add the recording, or -1 to subtract it.
    """
    new_totals = []
    for statistics, trace, segments in zip(totals, traces, segmentations, strict=True):
        recording_statistics = collect_statistics(trace.hsmm, frames, length, segments)
        field_pairs: Iterable[Any] = zip(statistics, recording_statistics, strict=True)
        new_totals.append(
            Statistics._make(
                total.add(term, alpha=sign) if isinstance(total, Tensor) else total
                for total, term in field_pairs
            )
        )
    return new_totals
