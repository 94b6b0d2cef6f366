"""Choose the mean duration of a segment (the *time scale*) if ``segment()`` was not given one.

Each candidate duration is twice the previous one. If there are several, each gets a *trial*: a
short *search*, which fits classes (the HSMM's hidden states) to a subsample by Gibbs sweeps and by
split and merge moves. The trials are then ranked by ``Trial.selection_score``.

Before a trial, *blocks* of consecutive recorded frames are averaged into one frame of the model.
The block size grows with the duration, so the trials fit different data and their likelihoods alone
cannot be compared. All durations here are in recorded frames.
"""

import math
from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

import torch
from torch.special import entr

from pyro_rffhsmm.auto.noise import shrink_covariance
from pyro_rffhsmm.auto.problem import PreparedProblem
from pyro_rffhsmm.infer.search.config import SearchConfig
from pyro_rffhsmm.infer.search.driver import SearchOutcome
from pyro_rffhsmm.ops.types import Segments
from pyro_rffhsmm.results.random_intercepts import group_means
from pyro_rffhsmm.sweep.statistics import PARTS, part_log_likelihood
from pyro_rffhsmm.util.global_state import isolated_state

# The first candidate, unless the user's limits on durations call for another (see
# `candidate_durations`). A shorter segment has no visible shape.
MIN_CANDIDATE = 6
# The next three constants limit the candidates after the first.
# Candidates longer than this would cost too much to try.
MAX_CANDIDATE = 2000
# A candidate must fit this many times into all the data. Anything slower is drift, not a motion.
MIN_SEGMENTS_IN_DATA = 10
# A candidate must fit this many times into the longest recording.
MIN_SEGMENTS_IN_RECORDING = 3

# A trial's block size is the candidate duration divided by this, rounded, and at least one frame.
TRIAL_BLOCKS_PER_SEGMENT = 12
# The number of classes with which a trial starts.
TRIAL_CLASSES = 8
# The number of chains in a trial. With only two chains, their agreement would be largely a matter
# of chance.
TRIAL_CHAINS = 4
# A trial's search. `penalty_per_class` makes it merge classes that add little.
# Otherwise the chains would use the spare classes in different ways, and so disagree.
TRIAL_SEARCH = SearchConfig(
    subsample_segments=120,
    segments_per_class=0,
    annealing_sweeps=4,
    rounds=4,
    penalty_per_class=0.02,
    realign=False,
    final_shift=0,
)

# A duration other than the best is reported as plausible only if its score is over this share of
# the best score.
MIN_ALTERNATIVE_SCORE_SHARE = 0.85
# A plausible duration must also be at least this many times longer or shorter than the best
# duration. A closer duration describes the same motions.
MIN_ALTERNATIVE_RATIO = 3


class Trial(NamedTuple):
    """The outcome of a short search at one candidate duration.

    Apart from ``agreement``, the statistics are means over the search's chains, which makes them
    depend less on the seed.

    :ivar duration: the candidate mean duration.
    :ivar gain: the joint log density of the frames and the fitted segmentation, minus the frames'
        log density under a baseline Gaussian without classes, in nats for each observed value.
    :ivar agreement: the mean share of frames on which the search's other chains agree with its
        most central chain.
    :ivar conditional_entropy: the entropy of a segment's class given the previous class, divided by
        the unconditional entropy of the class. The ratio is 0 if classes follow in a fixed order,
        and 1 if the previous class says nothing about the next. The ratio is taken to be 0 if the
        unconditional entropy is zero.
    :ivar repeat_share: the share of transitions that go from a class to itself.
    """

    duration: int
    gain: float
    agreement: float
    conditional_entropy: float
    repeat_share: float

    @property
    def selection_score(self) -> float:
        """A heuristic score that is high if the segments are whole motions that fit well.

        It is ``max(gain, 0) * agreement * conditional_entropy * sqrt(1 - repeat_share)``. The last
        two factors penalise too short a duration: classes in a fixed order are probably phases of
        one motion, and classes that follow themselves are probably slices of one longer activity.
        """
        order_factor = self.conditional_entropy * math.sqrt(1 - self.repeat_share)
        return max(self.gain, 0.0) * self.agreement * order_factor


def candidate_durations(
    lengths: list[int], shortest: float | None, longest: float | None
) -> list[int]:
    """Return the mean durations to try: at least one, and each twice the previous one.

    :param lengths: the number of frames in each recording.
    :param shortest: the user's ``min_duration``, if any. The first candidate is this minimum,
        rounded up. Without a minimum, the first candidate is ``MIN_CANDIDATE``, or ``longest``
        rounded up if ``longest`` is smaller.
    :param longest: the user's ``max_duration``, if any. No candidate after the first exceeds it.
    """
    first = math.ceil(shortest or min(MIN_CANDIDATE, longest or MIN_CANDIDATE))
    limit = min(
        MAX_CANDIDATE, sum(lengths) / MIN_SEGMENTS_IN_DATA, max(lengths) / MIN_SEGMENTS_IN_RECORDING
    )
    limit = max(first, min(limit, longest or limit))
    return [first * 2**doublings for doublings in range(int(math.log2(limit / first)) + 1)]


def rank_durations(
    durations: list[int],
    prepare: Callable[[int, int], PreparedProblem],
    on_sweep: Callable[[], None],
) -> list[Trial]:
    """Run a trial at each duration, and return the trials with the highest score first.

    If there is only one duration, nothing is fitted, and its trial holds zeros.

    :param prepare: takes a mean duration and a block size, and returns a ``PreparedProblem``. That
        object holds the recordings, averaged in blocks of that size, and the model's settings.
    :param on_sweep: is called after each sweep, to advance the progress bar.
    :raises KeyboardInterrupt: if the user interrupts a trial.
    """
    if len(durations) == 1:
        return [Trial(durations[0], 0.0, 0.0, 0.0, 0.0)]
    trials = []
    for duration in durations:
        block_size = max(1, round(duration / TRIAL_BLOCKS_PER_SEGMENT))
        trials.append(_run_trial(duration, prepare(duration, block_size), on_sweep))
    return sorted(trials, key=lambda trial: -trial.selection_score)


def plausible_alternative(ranked_trials: list[Trial]) -> Trial | None:
    """Return a trial that nearly matches the best score at a very different duration, or None.

    :param ranked_trials: the trials, sorted with the highest score first. If several trials
        qualify, the earliest in this list is returned.
    """
    best, *others = ranked_trials
    for other in others:
        ratio = max(other.duration / best.duration, best.duration / other.duration)
        scores_well = other.selection_score > MIN_ALTERNATIVE_SCORE_SHARE * best.selection_score
        if ratio >= MIN_ALTERNATIVE_RATIO and scores_well:
            return other
    return None


def _run_trial(duration: int, problem: PreparedProblem, on_sweep: Callable[[], None]) -> Trial:
    """Search for classes in a subsample of ``problem``, the data prepared for this duration."""
    problem = problem.with_default_model()
    outcome = problem.run_search(
        TRIAL_CLASSES, TRIAL_SEARCH, TRIAL_CHAINS, on_sweep, num_kept=TRIAL_CHAINS
    ).outcome
    if outcome.interrupted:
        raise KeyboardInterrupt
    by_chain = map(_transition_statistics, outcome.state.segments)
    conditional_entropy, repeat_share = map(fmean, zip(*by_chain, strict=True))
    return Trial(
        duration=duration,
        gain=_gain_over_one_gaussian(outcome),
        agreement=1 - outcome.disagreement,
        conditional_entropy=conditional_entropy,
        repeat_share=repeat_share,
    )


def _gain_over_one_gaussian(outcome: SearchOutcome) -> float:
    """Return the ``gain`` of a ``Trial``: how much better a search's fit is than a baseline.

    The baseline is a Gaussian with a mean for each subject (performer) and a common covariance.
    """
    hsmms, frames = [chain.trace().hsmm for chain in outcome.state.chains], outcome.sampler.frames
    with isolated_state(0):  # missing values may be drawn
        by_chain = outcome.sampler.total_statistics(outcome.state)
    log_likelihood = fmean(
        float(sum(part_log_likelihood(part, hsmm, statistics) for part in PARTS))
        for hsmm, statistics in zip(hsmms, by_chain, strict=True)
    )

    value, num_subjects = frames.value.double(), hsmms[0].num_groups
    subject = torch.zeros_like(value[:, 0]).long() if frames.groups is None else frames.groups
    observed = ~value.isnan()
    centred = (value - group_means(value, subject, num_subjects)[subject]).nan_to_num()
    covariance = shrink_covariance(centred.T @ centred / observed.sum(0).max())
    mean_square = ((centred @ covariance.inverse()) * centred).sum() / observed.sum()
    baseline = -0.5 * (covariance.logdet() / len(covariance) + mean_square + math.log(2 * math.pi))
    return float(log_likelihood / observed.sum() - baseline)


def _transition_statistics(segments: Segments) -> tuple[float, float]:
    """Return the ``conditional_entropy`` and ``repeat_share`` of a ``Trial``, from its segments."""
    # Encode each transition, from the previous segment's class to this segment's, as one index.
    pair = segments.label.roll(1) * TRIAL_CLASSES + segments.label
    has_predecessor = segments.start > 0
    counts = pair[has_predecessor].bincount(minlength=TRIAL_CLASSES**2).view(TRIAL_CLASSES, -1)
    joint = counts / counts.sum().clamp(min=1)  # of the previous class (row) and the next (column)
    entropy_given_previous = entr(joint).sum() - entr(joint.sum(1)).sum()
    normalised = entropy_given_previous / entr(joint.sum(0)).sum()
    # The denominator is zero if there are no transitions, or if they all lead to the same class.
    conditional_entropy = float(normalised.nan_to_num(0.0, 0.0).clamp(min=0))
    return conditional_entropy, float(joint.trace().clamp(max=1))
