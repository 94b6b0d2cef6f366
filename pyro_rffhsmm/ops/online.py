"""The HSMM's forward filter, one frame at a time and in constant memory.

``results.stream`` uses it to report class probabilities while frames arrive, and
``results.comparison`` to find the density of each frame given the earlier ones. A *class* is a
hidden state, and a *segment* is one visit to a class. A frame's *age* is the number of earlier
frames in its segment. Each class has a mean trajectory, and a frame's *position* is an index along
that trajectory.

Shapes: H chains (sets of parameter values), C classes, G positions, and R allowed durations.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from pyro_rffhsmm.ops.tuned.messages import BITS_PER_NAT
from pyro_rffhsmm.ops.types import (
    Censoring,
    HSMMTensors,
    LogTables,
    Timing,
    split_evenly,
    start_offsets,
)
from pyro_rffhsmm.util.tensors import MAX_TEMPORARY_ELEMENTS

# A term this many nats below the largest of a sum is lost to rounding even in float64, but its
# exponential does not yet underflow in float32.
MIN_LOG_TERM = -80.0
# Clamping the terms of a sum to that limit saves time only in a tensor of at least this size.
MIN_SIZE_TO_CLAMP = 2048


class OnlineFilter:
    """The filtering distribution over the duration, age and class of the current segment.

    The filters for whole recordings score a segment all at once, but here a segment's frames arrive
    one by one, and its duration is not yet known. This filter therefore treats (duration, age,
    class) as the state of an ordinary hidden Markov model. At each frame the age increases by one,
    unless the segment has reached its duration, in which case a new segment starts with age zero.

    There is a *row* for each pair of a duration and an age below it. The rows are sorted by
    duration and then by age, so a segment moves down by one row at each frame.

    :param tables: supplies the initial and duration distributions, as log probabilities. If it
        holds tables for several groups of recordings, those of the first group are used. The
        transitions are passed to ``step`` instead.
    :param timing: the allowed durations, and the rule that gives a frame's position from its age
        and its segment's duration.
    :param censored: with ``"both"``, the recording may begin in the middle of a segment. Otherwise
        its first frame starts a segment.
    :param dtype: the dtype of the scores that ``step`` will be given.
    :ivar log_weights: (rows, H, C), the log joint density of each state and the frames so far,
        minus ``log_scale``. Before any frame has arrived, it is the prior for the first frame.
    :ivar log_scale: (H,), in float64. It is split off to keep the largest log weights near zero,
        whenever probabilities or a likelihood are computed.
    """

    def __init__(
        self,
        tables: LogTables,
        timing: Timing,
        censored: Censoring,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        log_initial = tables.log_initial_weights(timing, censored)[:, 0]
        log_duration = tables.duration[:, 0].movedim(-1, 0)  # (R, H, C)
        durations = timing.durations(log_initial.device)
        duration_index, age, _ = split_evenly(durations, durations)
        self.row_positions = timing.position(age, durations[duration_index])
        # These are the R rows in which a segment is at its last frame. The row after each of them
        # is the first of the next duration, where the last row of all is followed by row zero.
        self.last_frame_rows = durations.cumsum(0) - 1
        self.log_next_duration = log_duration.roll(-1, 0).to(dtype)
        self.log_weights = (log_initial + log_duration).to(dtype)[duration_index]
        if censored != "both":
            self.log_weights[age > 0] = -math.inf
        self.log_scale = log_initial.new_zeros(len(log_initial))
        self.has_started = False

    def step(self, scores: Tensor, log_transition: Tensor) -> None:
        """Advance the filter by one frame.

        :param scores: (G, H, C), the frame's log density at each position of each class.
        :param log_transition: (H, C, C) or (C, C), the log transition probabilities, from row to
            column, that apply if a segment starts at this frame. The first frame ignores them.
        """
        previous = self.log_weights
        self.log_weights = scores.index_select(0, self.row_positions)
        if not self.has_started:
            self.has_started = True
            self.log_weights += previous
            return
        # Replace the segments that are complete by new ones. Moving every row down by one then
        # takes the new segments to age zero, and makes all others one frame older.
        ends = _logsumexp(previous.index_select(0, self.last_frame_rows), 0)
        starts = _logsumexp(ends.unsqueeze(2) + log_transition, 1)
        previous.index_copy_(0, self.last_frame_rows, starts + self.log_next_duration)
        self.log_weights[1:].add_(previous[:-1])
        self.log_weights[0].add_(previous[-1])

    def class_probabilities(self) -> Tensor:
        """Return the probability of each class at the latest frame, given the frames so far.

        :returns: (H, C). It is NaN for a chain under which those frames are impossible.
        """
        self._rescale(self.log_weights.amax((0, 2)))
        class_weights = (self.log_weights * BITS_PER_NAT).exp2_().sum(0)  # exp(log_weights).sum(0)
        return class_weights / class_weights.sum(1, keepdim=True)

    def log_likelihood(self, at_boundary: bool = False) -> Tensor:
        """Return the log density of the frames so far; (H,), in float64.

        :param at_boundary: whether to return their joint density with the event that a segment
            ends at the latest frame.
        """
        rows = self.log_weights[self.last_frame_rows] if at_boundary else self.log_weights
        log_total = _logsumexp(rows, 0).logsumexp(1)
        log_likelihood = self.log_scale + log_total
        self._rescale(log_total)
        return log_likelihood

    def _rescale(self, log_factor: Tensor) -> None:
        """Move a log factor (H,) from each chain's weights to its scale, unless it is ``-inf``."""
        log_factor = log_factor.nan_to_num(neginf=0.0)
        self.log_weights -= log_factor.unsqueeze(1)
        self.log_scale += log_factor


def _logsumexp(values: Tensor, dim: int) -> Tensor:
    """Return ``values.logsumexp(dim)``, which is far slower if many exponentials underflow."""
    if values.numel() < MIN_SIZE_TO_CLAMP:
        return values.logsumexp(dim)
    largest = values.amax(dim, keepdim=True)
    shifted = (values - largest.nan_to_num()).clamp_(min=MIN_LOG_TERM)
    return shifted.mul_(BITS_PER_NAT).exp2_().sum(dim).log_().add_(largest.squeeze(dim))


def predictive_log_densities(model: HSMMTensors) -> Tensor:
    """Return each frame's log density given the earlier frames of its recording.

    The sum over a recording is its log likelihood. So with ``censored="none"``, the last frame's
    density includes the probability that a segment ends there.

    :returns: (H, frames), in float64. It is NaN where the earlier frames are impossible.
    """
    # The filter keeps its numbers near zero, so the precision of the scores is enough for it.
    dtype = model.score_frames(model.lengths.new_zeros(1)).dense().dtype
    log_densities = []
    for sequence, start in enumerate(start_offsets(model.lengths).tolist()):
        stop = start + int(model.lengths[sequence])
        tables = model.tables_for(slice(sequence, sequence + 1))
        online_filter = OnlineFilter(tables, model.timing, model.censored, dtype)
        log_transition = tables.transition[:, 0].to(dtype)
        log_likelihoods = [torch.zeros_like(online_filter.log_scale)]
        for frame, scores in enumerate(_scores_by_frame(model, start, stop), start):
            log_transition_here = log_transition
            if model.transition_log_factors is not None:
                entering, leaving = model.transition_log_factors
                log_factors = entering[:, None, :, frame] + leaving[:, :, None, frame - 1]
                log_transition_here = (tables.transition[:, 0] + log_factors).to(dtype)
            online_filter.step(scores.to(dtype), log_transition_here)
            at_boundary = model.censored == "none" and frame == stop - 1
            log_likelihoods.append(online_filter.log_likelihood(at_boundary))
        log_densities.append(torch.stack(log_likelihoods, 1).diff())
    return torch.cat(log_densities, 1)


def _scores_by_frame(model: HSMMTensors, start: int, stop: int) -> Iterator[Tensor]:
    """Yield the emission log densities (G, H, C) of each frame from ``start`` up to ``stop``."""
    shape = (model.timing.num_positions, model.num_chains, model.num_classes)
    frames_at_once = max(1, MAX_TEMPORARY_ELEMENTS // math.prod(shape))
    for index in torch.arange(start, stop, device=model.lengths.device).split(frames_at_once):
        yield from model.score_frames(index).dense().movedim(-1, 0).expand(-1, *shape).contiguous()
