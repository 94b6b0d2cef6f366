"""The sufficient statistics of a segmentation, and the complete-data likelihood that they give.

A Gibbs sweep calls ``collect_statistics`` on the segmentation of each Markov chain. The parameter
updates then read the resulting ``Statistics`` in place of the data. For a Gaussian emission, these
are normally counts and sums whose size does not grow with the data. From the statistics,
``part_log_likelihood`` evaluates the terms of ``log p(data, segmentation | parameters)`` at any
values of the parameters, and ``log_joint`` adds the log prior to their sum.

A *class* is a hidden state, a *frame* is a time step of D *channels*, and a *position* is an index
along a class's mean trajectory. A *group* is a set of recordings that share parameters, such as one
subject's. The *emission* is the distribution of a frame, and a frame's *emission index* is its
index into the emission's flattened batch of ([group,] class, position). *Inputs* are covariates of
each frame, for the emission or for the transitions. *Regressors* are the emission's inputs and its
*lags* (the frames just before), on which a Gaussian's mean depends linearly. A *part* is one of the
four main arguments of ``HiddenSemiMarkov``, which ``PARTS`` lists.

``Frames`` holds the frames of all recordings end to end, with their regressors and groups.
``Segments`` lists the recording, start, duration and class (``label``) of every segment.

Shapes: S groups, C classes, G positions, D channels, J regressors, R allowed durations, Q
transition inputs, F rows of a design matrix.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.families import base_distribution, log_prob_observed
from pyro_rffhsmm.distributions.frames import Frames, PaddedBins, indexed_matmul, scatter_by_index
from pyro_rffhsmm.distributions.hsmm import batched_transition_weights
from pyro_rffhsmm.distributions.linear_gaussian import GaussianParameters, as_gaussian
from pyro_rffhsmm.distributions.scoring import LOG_TWO_PI, batches_by_num_missing
from pyro_rffhsmm.distributions.transitions import drop_diagonal, transition_log_probs
from pyro_rffhsmm.ops.types import Segments, start_offsets
from pyro_rffhsmm.sweep.tracing import ModelTrace
from pyro_rffhsmm.util.shards import Shards
from pyro_rffhsmm.util.tensors import MAX_TEMPORARY_ELEMENTS

# The arguments of HiddenSemiMarkov that each contribute one term to the complete-data likelihood.
PARTS = ("initial", "transition", "duration", "emission")

# _sum_by_index works on MAX_TEMPORARY_ELEMENTS / CACHE_STEP_DIVISOR elements at a time, so that
# their float64 copy stays in the processor's cache.
CACHE_STEP_DIVISOR = 32


class Moments(NamedTuple):
    """The sufficient statistics of a Gaussian emission, as float64 sums over frames.

    With independent channels and no regressors, all three fields have shape (C, G, D), and cover
    the observed values of each class, position and channel.

    With full covariance or regressors, the sums are over vectors ``z = [x, regressors]``, where
    ``x`` is a whole frame. Then ``total`` has shape (C, G, D + J). ``square`` holds outer products
    that are also summed over positions, and has shape (C, D + J, D + J). A partly missing frame is
    completed by a random draw, and then counts as observed in all channels.

    If the emission differs between groups, every field has an axis for groups in front.
    """

    num_observed: Tensor  # (C, G, D): the number of values
    total: Tensor  # (C, G, D): their sum; or (C, G, D + J): the sum of z
    square: Tensor  # (C, G, D): the sum of their squares; or (C, D + J, D + J): the sum of z z'

    def residual_scatter(self, gaussian: GaussianParameters) -> Tensor:
        """Return the sums of squared residuals about the Gaussian's mean.

        :returns: for full covariance, each class's sum of outer products, of shape (C, D, D). For
            independent channels without regressors, sums of squares of shape (C, G, D). With
            independent channels and regressors, the squares are also summed over positions, which
            gives the shape (C, 1, D).
        """
        total, square = self.total, self.square
        if gaussian.slopes is not None:  # change to the moments of x - regressors @ slopes
            to_residual = gaussian.residual_matrix()
            total = total @ to_residual
            square = to_residual.mT @ square @ to_residual
        # sum((x - loc)**2) = sum(x**2) - 2 * loc * sum(x - loc / 2), and likewise for matrices.
        loc = gaussian.loc
        half_shifted_total = total - 0.5 * self.num_observed * loc
        if not gaussian.couples_channels:
            return square - 2 * loc * half_shifted_total
        matrix = square - loc.mT @ half_shifted_total - half_shifted_total.mT @ loc
        return matrix if gaussian.full_covariance else matrix.diagonal(0, -2, -1).unsqueeze(-2)

    def total_squared_mahalanobis(self, gaussian: GaussianParameters) -> Tensor:
        """Return the sum of each frame's squared Mahalanobis distance from its Gaussian's mean."""
        scatter = self.residual_scatter(gaussian)
        # If the scatter is summed over positions, the precision is the same at all positions, and
        # the slice takes the first position. In the other cases the slice takes everything.
        return (gaussian.precision[..., : scatter.size(-2), :] * scatter).sum()


class TransitionList(NamedTuple):
    """The transitions of a segmentation. Each field has one entry for each transition.

    If transitions depend on inputs, counts are not sufficient and this list is needed.
    """

    group: Tensor  # the group of the recording, or 0 if there are no groups
    before: Tensor  # the class of the earlier segment
    after: Tensor  # the class of the later segment
    inputs: Tensor  # (transitions, Q): the inputs at the first frame of the later segment


class Statistics(NamedTuple):
    """All that the parameter updates need to know about the data and one segmentation of it.

    Counts and sums are in float64, and are added up over recordings. Only ``frames`` and ``moves``
    grow with the data. With several groups, ``initial``, ``transition`` and ``duration`` have an
    axis for groups in front. The emission's statistics have such an axis, just before the classes,
    only if the emission differs between groups.

    :ivar initial: shape (C,): the number of recordings that start in each class.
    :ivar transition: shape (C, C): the number of transitions from each class (row) to each class.
    :ivar duration: shape (C, R): the number of segments of each class and duration, shortest first.
        A segment that is cut by the edge of a recording counts with its whole sampled duration,
        including the frames beyond the edge.
    :ivar seen: for a Gaussian emission, the numbers of observed values (``Moments.num_observed``).
    :ivar total: for a Gaussian emission, the sums of the values (``Moments.total``).
    :ivar square: for a Gaussian emission, the sums of their squares (``Moments.square``).
    :ivar frames: the frames themselves if there are no Gaussian sums, and otherwise None. The shape
        is (copies, C, G, D): the frames that share a class and position are stacked along the first
        axis, and shorter stacks are padded with NaN.
    :ivar moves: the list of all transitions if their probabilities depend on inputs, and otherwise
        None.
    """

    initial: Tensor
    transition: Tensor
    duration: Tensor
    seen: Tensor | None = None
    total: Tensor | None = None
    square: Tensor | None = None
    frames: Tensor | None = None
    moves: TransitionList | None = None

    def moments(self) -> Moments:
        """Return the three sums of a Gaussian emission, which must be present, as ``Moments``."""
        assert self.seen is not None and self.total is not None and self.square is not None
        return Moments(self.seen, self.total, self.square)


# Collecting the statistics.


def collect_statistics(
    hsmm: HiddenSemiMarkov,
    frames: Frames,
    lengths: Tensor,
    segments: Segments,
    keep_frames: bool = False,
    included: Tensor | None = None,
) -> Statistics:
    """Return the statistics of one segmentation of the frames.

    The sums for a Gaussian with full covariance or regressors need whole frames, so the missing
    channels of partly missing frames are drawn, given the parameters of ``hsmm``.

    :param lengths: the number of frames in each recording.
    :param keep_frames: whether to return the frames instead of their sums even for a Gaussian
        emission. That is needed if a latent site can switch the emission to one that is not
        Gaussian. The argument is ignored if the emission has regressors.
    :param included: a mask of the segments whose frames enter the emission's statistics; by default
        all of them. The counts of classes, transitions and durations always cover every segment.
    """
    counts = count_segments(hsmm, frames, lengths, segments)
    emission_index = hsmm.emission_index(segments, frames, lengths)
    gaussian = gaussian_emission(hsmm)
    if included is not None:
        frame_segment, _ = segments.segment_and_age(lengths)
        included_frames = included[frame_segment].nonzero()[:, 0]
        frames = frames.select(included_frames)
        emission_index = emission_index[included_frames]
    if gaussian is None or (keep_frames and gaussian.slopes is None):
        arranged = scatter_by_index(frames.value, emission_index, hsmm.emission_shape)
        return counts._replace(frames=arranged)
    moments = compute_moments(gaussian, frames.with_safe_dtype(gaussian), emission_index)
    return counts._replace(seen=moments.num_observed, total=moments.total, square=moments.square)


def count_segments(
    hsmm: HiddenSemiMarkov, frames: Frames, lengths: Tensor, segments: Segments
) -> Statistics:
    """Return ``Statistics`` with the counts of initial classes, transitions and durations.

    The emission's fields are None. If transitions depend on inputs, the result also lists every
    transition, in ``moves``.

    :param lengths: the number of frames in each recording.
    """
    num_classes = hsmm.num_classes
    label = segments.label
    recording_groups = frames.recording_groups(lengths)
    if recording_groups is None:
        group = torch.zeros_like(label)
    else:
        group = recording_groups[segments.sequence]

    def count_pairs(row: Tensor, column: Tensor, num_rows: int, num_columns: int) -> Tensor:
        """Count the segments with each (row, column). Each group has its own table."""
        flat_index = (group * num_rows + row) * num_columns + column
        table = flat_index.bincount(minlength=hsmm.num_groups * num_rows * num_columns)
        return table.view(-1, num_rows, num_columns).squeeze(0).double()

    # Count a recording's first segment as a transition from an extra class, which is the last row.
    has_previous = segments.start > 0
    previous_label = torch.where(has_previous, label.roll(1), num_classes)
    pair_counts = count_pairs(previous_label, label, num_classes + 1, num_classes)
    duration_index = segments.duration - hsmm.min_duration
    counts = Statistics(
        initial=pair_counts[..., -1, :],
        transition=pair_counts[..., :-1, :],
        duration=count_pairs(label, duration_index, num_classes, hsmm.timing.num_durations),
    )
    if frames.transition_inputs is None:
        return counts

    first_frame = (start_offsets(lengths)[segments.sequence] + segments.start)[has_previous]
    transitions = TransitionList(
        group=group[has_previous],
        before=previous_label[has_previous],
        after=label[has_previous],
        inputs=frames.transition_inputs[first_frame].double(),
    )
    return counts._replace(moves=transitions)


def sum_statistics_over_ranks(chains: list[Statistics], shards: Shards) -> list[Statistics]:
    """Combine each chain's statistics over all ranks (processes) of a distributed run.

    Every rank must call this. Counts and sums are added, for all chains in a single collective
    operation, and lists of transitions are concatenated. The statistics must hold Gaussian sums,
    because the field ``frames`` cannot be combined.

    :param chains: the statistics of this rank's recordings, for each chain.
    :param shards: the means of communication between the ranks.
    """
    if shards.size == 1:
        return chains
    tensors_by_chain = [
        {name: field for name, field in statistics._asdict().items() if isinstance(field, Tensor)}
        for statistics in chains
    ]
    local_tensors = [tensor for tensors in tensors_by_chain for tensor in tensors.values()]
    totals = iter(shards.sum_each_over_ranks(local_tensors))  # in the same order

    combined = []
    for statistics, tensors in zip(chains, tensors_by_chain, strict=True):
        transitions = None
        if statistics.moves is not None:
            by_field = zip(*shards.gather(statistics.moves), strict=True)
            transitions = TransitionList(*(torch.cat(by_rank) for by_rank in by_field))
        summed = {name: next(totals) for name in tensors}
        combined.append(statistics._replace(**summed, moves=transitions))
    return combined


def gaussian_emission(hsmm: HiddenSemiMarkov) -> GaussianParameters | None:
    """Return the parameters of the HSMM's emission if it is Gaussian, and otherwise None.

    Here Gaussian means a ``LinearGaussian``, a ``Normal``, or a ``MultivariateNormal`` with one
    covariance for all positions. Plates may add leading axes of size one to the emission. Those
    axes are removed, so that ``loc`` has shape (C, G, D), or (S, C, G, D) if the emission differs
    between groups.
    """
    gaussian = as_gaussian(hsmm.emission)
    num_axes = len(hsmm.emission_shape) + 1
    if gaussian is None or gaussian.loc.dim() == num_axes:
        return gaussian
    return gaussian.map(lambda tensor: tensor.reshape(tensor.shape[-num_axes:]))


# The complete-data likelihood.


def log_joint(trace: ModelTrace, statistics: Statistics) -> Tensor:
    """Return ``log p(latent sites, segmentation, data)``, as a scalar.

    The sites' values come from ``trace``, which is one execution of the Pyro model. The
    segmentation and the data are those that ``statistics`` summarises.
    """
    log_priors = [site.log_prob() for site in trace.sites.values()]
    log_likelihoods = [part_log_likelihood(part, trace.hsmm, statistics) for part in PARTS]
    return torch.stack(log_priors + log_likelihoods).sum()


def part_log_likelihood(part: str, hsmm: HiddenSemiMarkov, statistics: Statistics) -> Tensor:
    """Return the term of ``log p(data, segmentation)`` that depends on one argument of ``hsmm``.

    :param part: ``"initial"``, ``"transition"``, ``"duration"`` or ``"emission"``. The four terms
        add up to the complete-data log likelihood.
    """
    if part == "emission":
        return _emission_log_likelihood(hsmm, statistics)
    if part == "duration":
        return duration_log_likelihoods(hsmm, hsmm.log_duration(), statistics).sum()
    if part == "transition" and statistics.moves is not None:
        return log_prob_of_transitions(hsmm, statistics.moves).sum()
    counts = categorical_counts(part, hsmm, statistics)
    # Where a count is zero, its probability is replaced by one, so that 0 * log(0) is not NaN.
    probs = getattr(hsmm, part).double().where(counts > 0, 1.0)
    return (counts * probs.log()).sum()


def categorical_counts(part: str, hsmm: HiddenSemiMarkov, statistics: Statistics) -> Tensor:
    """Return the counts of initial classes or of transitions.

    If ``hsmm`` has no self-transitions, the transition counts lack their diagonal, and so have the
    shape ([S,] C, C - 1) to match ``hsmm.transition``.

    :param part: ``"initial"`` or ``"transition"``.
    """
    counts: Tensor = getattr(statistics, part)
    if part == "transition" and not hsmm.self_transitions:
        return drop_diagonal(counts)
    return counts


def gaussian_log_likelihood(gaussian: GaussianParameters, statistics: Statistics) -> Tensor:
    """Return the log density of all frames given the segmentation, from their Gaussian moments."""
    moments = statistics.moments()
    if gaussian.full_covariance:
        frames_per_class = moments.num_observed[..., 0].sum(-1)
        total_log_precision = (frames_per_class * torch.logdet(gaussian.precision)).sum()
    else:
        total_log_precision = (moments.num_observed * gaussian.precision.log()).sum()
    squares = moments.total_squared_mahalanobis(gaussian)
    return 0.5 * (total_log_precision - squares - moments.num_observed.sum() * LOG_TWO_PI)


def log_prob_of_transitions(hsmm: HiddenSemiMarkov, moves: TransitionList) -> Tensor:
    """Return the log probability of each listed transition, given its inputs.

    :param hsmm: one chain's distribution, whose transitions depend on inputs.
    :returns: shape (transitions,).
    """
    log_transition = hsmm.log_tables().transition[0].expand(hsmm.num_groups, -1, -1)
    weights = batched_transition_weights(hsmm)[0]  # (S or 1, Q, C)
    if len(weights) == 1:
        bias = moves.inputs @ weights[0]
    else:
        bias = indexed_matmul(moves.inputs, weights, moves.group)
    log_probs = transition_log_probs(log_transition[moves.group, moves.before], bias)
    return log_probs.gather(1, moves.after[:, None])[:, 0]


def _emission_log_likelihood(hsmm: HiddenSemiMarkov, statistics: Statistics) -> Tensor:
    """Return the log density of all frames given the segmentation.

    :raises ValueError: if the statistics are Gaussian sums, but this emission is not Gaussian.
    """
    if statistics.frames is not None:
        return log_prob_observed(hsmm.emission, statistics.frames).double().sum()
    gaussian = gaussian_emission(hsmm)
    if gaussian is None:
        family_name = type(base_distribution(hsmm.emission)).__name__
        raise ValueError(
            "A continuous site changes the emission from a Gaussian to a "
            f"{family_name}. The kind of emission may depend only on discrete sites, so choose it "
            "with one, such as a Bernoulli site."
        )
    return gaussian_log_likelihood(gaussian, statistics)


def duration_log_likelihoods(
    hsmm: HiddenSemiMarkov, log_probs: Tensor, statistics: Statistics
) -> Tensor:
    """Return the log probability of the segments' durations, for each class.

    If ``hsmm.censored`` is ``"both"``, a recording starts at a random time within its first
    segment. That segment's duration and that time have the joint probability
    ``p(duration) / mean``, where ``mean`` is the class's mean duration.

    :param log_probs: ``hsmm.log_duration()``, which may have leading axes for a batch.
    :returns: (..., C), with the same leading axes. So the terms are summed over groups, unless the
        durations differ between them.
    """
    counts, initial_counts = statistics.duration, statistics.initial
    if counts.dim() == 3 and log_probs.shape[-3:-2] != counts.shape[:1]:
        counts, initial_counts = counts.sum(0), initial_counts.sum(0)
    terms = (counts * log_probs.where(counts > 0, 0.0)).sum(-1)
    if hsmm.censored == "both":
        durations = hsmm.timing.durations(log_probs.device).double()
        terms = terms - initial_counts * (log_probs.exp() @ durations).log()
    return terms


# The moments of a Gaussian emission. These functions read the design matrices of `Frames`, which
# have a column for each frame. The first rows are the values, centred on their mean over the data.
# In `quadratic_design`, the middle rows are the squares of the centred values. In `linear_design`,
# the middle rows are the centred regressors. The last rows are indicators, which are one where a
# value is observed. There is an indicator row for each channel, or a single row if no value is
# missing.


def compute_moments(
    gaussian: GaussianParameters, frames: Frames, emission_index: Tensor
) -> Moments:
    """Return the Gaussian moments of the frames, given each frame's ``emission_index``.

    For accuracy, the sums are taken about the frames' mean. They are then converted to sums about
    zero, so that the moments of different sets of frames can be added together.

    :param gaussian: the emission, which decides the form of the moments. With full covariance or
        regressors, the missing channels of partly missing frames are drawn from this emission.
    """
    emission_shape = gaussian.loc.shape[:-1]  # ([S,] C, G)
    num_channels = frames.num_channels
    centre = frames.joint_centre.double()
    # The last column of a design matrix is padding, and is left out.
    if not gaussian.couples_channels:
        sums = _sum_by_index(frames.quadratic_design[:, :-1], emission_index, emission_shape)
        total, square, num_observed = sums.tensor_split([num_channels, 2 * num_channels], -1)
        square = square + (2 * total + num_observed * centre) * centre
        return Moments(num_observed.expand_as(total), total + num_observed * centre, square)

    design = frames.linear_design[:, :-1]
    if not frames.is_complete:
        design = _impute_missing_channels(design, emission_index, frames.centre_emission(gaussian))
    sums = _sum_by_index(design, emission_index, emission_shape)
    total, num_observed = sums.tensor_split([len(centre)], -1)
    class_index = emission_index // emission_shape[-1]
    outer = _sum_outer_products(design[:-1], class_index, emission_shape[:-1])
    # For centred z and the centre m, sum((z + m)(z + m)') = sum(z z') + cross + cross', where
    # cross = sum(z + m / 2) m'.
    cross = (total + 0.5 * num_observed * centre).sum(-2)[..., None] * centre
    return Moments(
        num_observed=num_observed.expand_as(gaussian.loc),
        total=total + num_observed * centre,
        square=outer + cross + cross.mT,
    )


def _sum_by_index(design: Tensor, index: Tensor, shape: torch.Size) -> Tensor:
    """Add up, in float64, the columns that have the same index. ``design`` is (F, frames).

    :param index: each column's index into the flattened ``shape``.
    :returns: shape (*shape, F).
    """
    sums = design.new_zeros((len(design), shape.numel()), dtype=torch.float64)
    step = MAX_TEMPORARY_ELEMENTS // (len(design) * CACHE_STEP_DIVISOR)
    for columns, column_index in zip(design.split(step, 1), index.split(step), strict=True):
        sums.index_add_(1, column_index, columns.double())
    return sums.T.unflatten(0, shape)


def _sum_outer_products(design: Tensor, index: Tensor, shape: torch.Size) -> Tensor:
    """Add up ``z z'`` over the columns z that have the same index. ``design`` is (F, frames).

    :param index: each column's index into the flattened ``shape``.
    :returns: float64 of shape (*shape, F, F).
    """
    sums = design.new_zeros((shape.numel(), len(design), len(design)), dtype=torch.float64)
    step = MAX_TEMPORARY_ELEMENTS // len(design)
    for columns, column_index in zip(design.split(step, 1), index.split(step), strict=True):
        bins = PaddedBins(column_index, len(sums))
        binned = bins.to_bins(columns).double()
        sums.index_add_(0, bins.bin_keys, binned @ binned.mT)
    return sums.unflatten(0, shape)


def _impute_missing_channels(
    design: Tensor, emission_index: Tensor, gaussian: GaussianParameters
) -> Tensor:
    """Draw the missing channels of partly missing frames, given their observed channels.

    Wholly missing frames stay missing. The drawn values are not copied into the lags of later
    frames, because the model defines a missing lag as the last value observed in its channel.

    :param design: shape (D + J + D, frames): centred values, centred regressors and indicators.
    :param gaussian: the emission, with its mean shifted to match the centred values.
    :returns: a completed copy of shape (D + J + 1, frames). Its single indicator row is zero for
        wholly missing frames, and one for all others.
    """
    num_positions, num_channels = gaussian.loc.shape[-2:]
    is_observed = design[-num_channels:].T > 0
    design = torch.cat([design[:-num_channels], is_observed.any(1)[None].to(design.dtype)])

    # From here on, work only with the partly missing frames.
    partly_missing = (is_observed.any(1) & ~is_observed.all(1)).nonzero()[:, 0]
    is_observed = is_observed[partly_missing]
    emission_index = emission_index[partly_missing]
    class_index = emission_index // num_positions
    vectors = design[:-1, partly_missing].T.double()
    value, regressors = vectors[:, :num_channels], vectors[:, num_channels:]

    mean = gaussian.loc.flatten(0, -2)[emission_index]
    if gaussian.slopes is not None:
        mean = mean + indexed_matmul(regressors, gaussian.slopes.flatten(0, -3), class_index)
    if gaussian.full_covariance:
        noise = _draw_missing_residuals(value - mean, is_observed, gaussian.precision, class_index)
    else:
        noise = torch.randn_like(mean) * gaussian.precision.flatten(0, -2)[emission_index].rsqrt()
    completed = value.where(is_observed, mean + noise)
    design[:num_channels, partly_missing] = completed.T.to(design.dtype)
    return design


def _draw_missing_residuals(
    residual: Tensor, is_observed: Tensor, precision: Tensor, class_index: Tensor
) -> Tensor:
    """Return the residuals, with their missing entries drawn given their observed entries.

    For a frame with precision matrix ``P``, missing channels ``m`` and observed channels ``o``::

        r[m] ~ Normal(mean = -inverse(P[m, m]) @ P[m, o] @ r[o], precision = P[m, m])

    :param residual: frames minus their means; shape (frames, D). Missing entries must be finite,
        and are ignored.
    :param is_observed: booleans of the same shape.
    :param precision: shape ([S,] C, D, D).
    :param class_index: each frame's index into the flattened ([S,] C).
    """
    residual = residual * is_observed
    precision = precision.flatten(0, -3)
    num_channels = is_observed.size(1)
    for index, missing in batches_by_num_missing(is_observed, num_channels):
        rows = precision[class_index[index, None], missing]  # P[m, :] for each frame
        submatrix = rows.gather(2, missing[:, None].expand(-1, rows.size(1), -1))  # P[m, m]
        root = torch.linalg.cholesky(submatrix)
        # Solve P[m, m] @ r[m] = -P[m, o] @ r[o] + noise. The noise has covariance P[m, m], so the
        # solution has precision P[m, m].
        rhs = -(rows * residual[index, None]).sum(2, keepdim=True)
        rhs = rhs + (root * torch.randn_like(rhs).mT).sum(2, keepdim=True)
        residual[index[:, None], missing] = torch.cholesky_solve(rhs, root)[..., 0]
    return residual
