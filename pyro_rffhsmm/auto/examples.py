"""Learn from the labels that a user gives to ``segment``: durations, priors and starting values.

Known labels are a tensor with the class of each frame, and -1 where it is unknown. A *run* is a
maximal sequence of consecutive frames with the same known label. If the runs are long enough to be
whole segments, they are called *examples*. The *bounds* are the shortest and longest allowed
durations of a segment, together with the mean duration that is assumed before the fit.
``auto.options`` uses the runs to widen and check the bounds. ``auto.problem`` uses the examples to
set the model's duration priors and starting values.

``segment`` may average each block of consecutive recorded frames into one frame of the model.
Frames and durations here refer to the model's frames. A *template* is a class's mean trajectory,
and a *position* is an index along it. The *pooled noise* is the noise covariance averaged over the
classes. A *subject* is a performer, whose frames may have a constant *offset* in the model.
"""

import bisect
import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.auto.defaults import MAX_LONGEST_RATIO, DurationBounds
from pyro_rffhsmm.auto.noise import shrink_covariance
from pyro_rffhsmm.distributions import LinearGaussian
from pyro_rffhsmm.distributions.frames import indexed_matmul
from pyro_rffhsmm.infer.search.starts import adopt_values
from pyro_rffhsmm.ops.types import Censoring, Segments, ceil_div, split_evenly, start_offsets
from pyro_rffhsmm.results.random_intercepts import group_means
from pyro_rffhsmm.results.recipe import call_optional
from pyro_rffhsmm.sweep.plan import find_argument_site, offset_site
from pyro_rffhsmm.sweep.sampler import Sampler, State
from pyro_rffhsmm.sweep.tracing import Chain
from pyro_rffhsmm.sweep.updates.conjugate import DirichletRows

# The runs count as whole segments if the upper quartile of their lengths is at least this share of
# the mean duration.
MIN_WHOLE_SEGMENT_SHARE = 0.6
# Two adjacent intervals that the user marked with one class count as two repetitions only if each
# has at least this many frames.
MIN_REPETITION_FRAMES = 4
# The longest duration may be raised to this multiple of the longest run, to leave room for longer
# repetitions that the user did not label. `widen_bounds` also applies a cap.
LONGEST_RUN_MARGIN = 1.3

# If the templates cannot be fitted by regression, the sites get this many updates instead.
NUM_EXAMPLE_UPDATES = 12
# A class's starting noise is shrunk towards the pooled noise. The pooled noise has the weight of
# this many segments, each of the examples' median duration.
POOLED_NOISE_SEGMENTS = 8
# The ridge penalty on the weights of the basis functions that make up a starting template.
TEMPLATE_RIDGE = 2.0
# The offsets start at the subjects' mean frames only if the templates then explain at least this
# share of what they explain with zero offsets (see `_ExampleFit.explained`). The share is below 1
# because, with zero offsets, the templates also explain differences between subjects.
MIN_EXPLAINED_SHARE = 0.4


# Runs of known labels, and the durations that they need


def known_runs(labels: Tensor, lengths: Tensor | None = None) -> Segments:
    """Return each run of one known label as a segment.

    :param labels: (frames,), the known labels of the recordings, end to end.
    :param lengths: the number of frames in each recording. By default there is one recording.
    """
    if lengths is None:
        lengths = labels.new_tensor([len(labels)])
    is_run_start = labels != labels.roll(1)
    is_run_start[start_offsets(lengths)] = True
    start = is_run_start.nonzero()[:, 0]
    duration = start.diff(append=start.new_tensor([len(labels)]))
    sequence = torch.repeat_interleave(lengths)[start]
    runs = Segments(sequence, start - start_offsets(lengths)[sequence], duration, labels[start])
    return runs.select(runs.label >= 0)


def separate_repetitions(labels: Tensor, interval_index: Tensor) -> Tensor:
    """Return one recording's labels with an unknown frame between adjacent intervals of one class.

    If a user marks two repetitions of a motion back to back, their labels form a single run.
    Setting the label of the earlier repetition's last frame to -1 makes them two runs, and so two
    examples. This is done only if both intervals have at least ``MIN_REPETITION_FRAMES`` frames.

    :param interval_index: (frames,), the index of the labelled interval that covers each frame, or
        -1 if none does.
    """
    intervals = known_runs(interval_index)
    is_long = intervals.duration >= MIN_REPETITION_FRAMES
    later_start = intervals.start[1:]
    is_repetition = is_long[:-1] & is_long[1:] & (labels[later_start - 1] == labels[later_start])
    return labels.index_fill(0, later_start[is_repetition] - 1, -1)


def find_examples(
    labels: Tensor | None, lengths: Tensor, bounds: DurationBounds
) -> Segments | None:
    """Return each run as an example, or None if the runs are not whole segments or there are none.

    This is one verdict for all the runs, from the upper quartile of their lengths.

    :param labels: (frames,), the known labels of the recordings, end to end; or None if no label
        is known.
    :param lengths: the number of frames in each recording.
    """
    if labels is None:
        return None
    runs = known_runs(labels, lengths)
    are_whole = runs.duration.double().quantile(0.75) >= MIN_WHOLE_SEGMENT_SHARE * bounds.mean
    return runs if are_whole else None


def widen_bounds(
    bounds: DurationBounds, run_lengths: Tensor, *, widen_shortest: bool, widen_longest: bool
) -> DurationBounds:
    """Return the bounds, widened where permitted to suit the runs, or unchanged without runs.

    :param widen_shortest: whether the shortest duration may be lowered, to the shortest run.
    :param widen_longest: whether the longest duration may be raised, to a little over the longest
        run but not beyond ``MAX_LONGEST_RATIO`` times the mean. Regardless of that cap, the longest
        duration is raised to at least ``2 * shortest - 1``, so that any run that is too long for
        one segment can be cut into several.
    """
    if not len(run_lengths):
        return bounds
    shortest, mean, longest = bounds
    if widen_shortest:
        shortest = min(shortest, int(run_lengths.min()))
    if widen_longest:
        wanted = min(LONGEST_RUN_MARGIN * int(run_lengths.max()), MAX_LONGEST_RATIO * mean)
        # With 2 * shortest - 1 allowed, every length from `shortest` up is a sum of durations.
        longest = max(longest, math.ceil(wanted), 2 * shortest - 1)
    return DurationBounds(shortest, mean, longest)


def find_infeasible_run(
    labels: Tensor, bounds: DurationBounds, censored: Censoring
) -> tuple[int, int] | None:
    """Find where one recording's known labels contradict the bounds on durations.

    The labels are feasible if the recording can be cut into segments of allowed durations, none of
    which contains two different known labels. This is checked by a forward pass over the frames
    that tracks which boundaries can be reached.

    :param censored: which ends of the recording may cut a segment short: "none", "end" or "both".
    :returns: None if the labels are feasible. Otherwise the start and stop of the run at which the
        pass got stuck. A recording with no known labels can be infeasible through its length alone,
        and then gives ``(0, its length)``.
    """
    shortest, longest = bounds.shortest, bounds.longest
    num_frames = len(labels)
    runs = known_runs(labels)
    run_starts = runs.start.tolist()
    run_stops = (runs.start + runs.duration).tolist()
    run_labels = runs.label.tolist()
    num_runs = len(run_labels)

    # If run i is the first to stop after a segment's start, that segment must stop by
    # `latest_stop[i]`: the start of the next run with another label, or `recording_limit` if there
    # is no such run.
    recording_limit = num_frames if censored == "none" else num_frames + longest
    latest_stop = [recording_limit] * (num_runs + 1)
    for run in reversed(range(num_runs - 1)):
        has_same_label = run_labels[run] == run_labels[run + 1]
        latest_stop[run] = latest_stop[run + 1] if has_same_label else run_starts[run + 1]

    reachable = 0  # a bit set: bit k says that a segment can stop k frames after `time`
    last_run_reached = 0
    earliest_start = 1 - longest if censored == "both" else 0
    for time in range(earliest_start, num_frames):
        if time <= 0 or reachable & 1:  # a segment can start here
            run = bisect.bisect_right(run_stops, time)
            min_duration = max(shortest, 1 - time)  # a censored segment must reach frame 0
            max_duration = min(longest, latest_stop[run] - time)
            if max_duration >= min_duration:
                reachable |= (1 << (max_duration + 1)) - (1 << min_duration)
            last_run_reached = min(run, num_runs - 1)
        reachable >>= 1
    if reachable:
        return None
    if not num_runs:
        return 0, num_frames
    return run_starts[last_run_reached], run_stops[last_run_reached]


# Priors and starting values from examples


def start_from_examples(sampler: Sampler, chain: Chain, examples: Segments) -> Chain:
    """Return a copy of the chain whose values fit the examples.

    The templates and the noise are fitted by regression if the model allows it. Otherwise the
    sampler's updates are applied to the examples alone. Examples say nothing about transitions, so
    conjugate probabilities start at their prior means.

    :param sampler: holds the standardised frames that the examples lie in.
    """
    # Cut any example that is too long into nearly equal segments, and make each a recording.
    hsmm = chain.trace().hsmm
    example, start, stop = split_evenly(
        examples.duration, ceil_div(examples.duration, hsmm.max_duration)
    )
    lengths = stop - start
    first_frame = (start_offsets(sampler.lengths)[examples.sequence] + examples.start)[
        example
    ] + start
    sequence, age, _ = split_evenly(lengths, lengths)
    example_sampler = replace(
        sampler, frames=sampler.frames.select(first_frame[sequence] + age), lengths=lengths
    )
    segments = Segments(
        sequence=torch.arange(len(lengths), device=lengths.device),
        start=torch.zeros_like(lengths),
        duration=lengths.clamp(min=hsmm.min_duration),
        label=examples.label[example],
    )

    fitted_chain = _start_by_regression(sampler, example_sampler, segments, chain)
    if fitted_chain is None:
        state = State([chain], [segments], torch.zeros(1))
        (fitted_chain,) = example_sampler.fit_parameters(
            state, tune=True, may_be_impossible=True, num_updates=NUM_EXAMPLE_UPDATES
        )
    sites = fitted_chain.trace().sites
    for name in sampler.plan.sites_updated_by(DirichletRows):
        fitted_chain.set(name, sites[name].fn.mean)
    return fitted_chain


class _ExampleFit(NamedTuple):
    """The parameters of a ``LinearGaussian`` that were fitted to the examples, for C classes."""

    weights: Tensor  # (C, features, channels)
    noise: Tensor  # (C, channels, channels), the covariances
    pooled_noise: Tensor  # (channels, channels)
    # How much the templates explain: logdet Cov(frames) - logdet Cov(residuals), over the examples'
    # frames. Both covariances are regularised first.
    explained: float


def _start_by_regression(
    sampler: Sampler, example_sampler: Sampler, segments: Segments, chain: Chain
) -> Chain | None:
    """Return a copy of the chain with templates, noise and offsets that fit the examples.

    Each subject's offset normally starts at the mean of its frames. The offsets start at zero if
    subtracting the means would remove most of the differences between the classes, as happens when
    each subject performs mostly one class.

    :param sampler: holds all the frames of the search.
    :param example_sampler: holds the examples' frames, and ``segments`` describes those.
    :returns: None unless the emission is a ``LinearGaussian`` whose weights are a site, with no
        lags and no inputs but the offsets, and the fitted values suit their sites.
    """
    trace, frames = chain.trace(), example_sampler.frames
    hsmm, emission = trace.hsmm, trace.hsmm.emission
    weights_site, offsets_site = find_argument_site(trace, "weights"), offset_site(trace)
    if not isinstance(emission, LinearGaussian) or weights_site is None:
        return None
    if emission.features.dim() > 2 or (emission.has_regressors and offsets_site is None):
        return None

    position = (
        hsmm.emission_index(segments, frames, example_sampler.lengths) % hsmm.timing.num_positions
    )
    design, label = (
        emission.features.double()[position],
        segments.frame_labels(example_sampler.lengths),
    )
    prior_frames = POOLED_NOISE_SEGMENTS * float(segments.duration.median())
    fit = _fit_examples(frames.value.double(), design, label, hsmm.num_classes, prior_frames)
    values = {}
    if offsets_site is not None:
        assert sampler.frames.groups is not None
        means = group_means(sampler.frames.value.double(), sampler.frames.groups, hsmm.num_groups)
        centred = frames.value - means[frames.groups]
        centred_fit = _fit_examples(centred, design, label, hsmm.num_classes, prior_frames)
        if centred_fit.explained >= MIN_EXPLAINED_SHARE * fit.explained:
            fit = centred_fit
            values[offsets_site] = means.view(chain.values[offsets_site].shape)
    values[weights_site] = fit.weights
    if (precision_site := find_argument_site(trace, "precision")) is not None:
        is_full = emission.full_covariance
        values[precision_site] = fit.noise.inverse() if is_full else 1 / fit.noise.diagonal(0, 1, 2)
    model = call_optional(chain.bound_model.model, "with_pooled_noise", fit.pooled_noise)
    chain = chain.with_model(model)
    return chain if len(adopt_values(chain, values)) == len(values) else None


def _fit_examples(
    value: Tensor, design: Tensor, label: Tensor, num_classes: int, prior_frames: float
) -> _ExampleFit:
    """Fit each class's template to its examples by ridge regression, and then estimate its noise.

    A class without examples gets a zero template, and the identity as its noise covariance, which
    is as wide as the standardised data.

    :param value: the examples' frames. Missing values count as zero.
    :param design: the features of each of those frames.
    :param label: the class of each.
    :param prior_frames: the weight with which a class's noise is shrunk towards the pooled noise.
    """
    value = value.nan_to_num()
    is_member = (label == torch.arange(num_classes).to(label)[:, None]).double()

    def class_products(first: Tensor, second: Tensor) -> Tensor:
        """Return ``first.T @ second`` for each class, over the rows that are its frames."""
        return (is_member[:, None] * first.T) @ second

    ridge = TEMPLATE_RIDGE * torch.eye(design.size(1)).to(value)
    gram = class_products(design, design)
    weights = torch.linalg.solve(gram + ridge, class_products(design, value))

    residual = value - indexed_matmul(design, weights, label)
    scatter = class_products(residual, residual)
    num_frames = is_member.sum(1)[:, None, None]
    pooled = shrink_covariance(scatter.sum(0) / num_frames.sum())
    noise = (scatter + prior_frames * pooled) / (num_frames + prior_frames)
    noise = noise.where(num_frames > 0, torch.eye(len(pooled)).to(value))
    total_covariance = shrink_covariance(torch.atleast_2d(value.T.cov(correction=0)))
    return _ExampleFit(weights, noise, pooled, float(total_covariance.logdet() - pooled.logdet()))
