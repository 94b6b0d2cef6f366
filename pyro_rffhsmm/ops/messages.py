"""Forward filter, backward filter and backtracking over a padded batch of lanes.

A lane is a stretch of one recording. Time ``t`` is the gap before frame ``t``, so a lane of T
frames has the times ``0..T``. Whatever happens at its edges (a true start, a cut-off end, the join
to the next lane) arrives as the log weights ``entry`` and ``exit``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

# The filter counts in bits: on CPUs exp2 is several times faster than exp, most so on underflow.
BITS = math.log2(math.e)


class Lattice(NamedTuple):
    """Log weights of every segment and transition. The duration axis runs longest first."""

    scores: Tensor  # (R, H, C, T, N): the segment whose last frame is t
    log_duration: Tensor  # (R, H, C)
    log_transition: Tensor  # (H, C, C), float64, from row to column
    interior: Tensor  # (T + 1, N): whether one segment may follow another at time t
    max_duration: int


class Messages(NamedTuple):
    """Log weights of all paths up to, or on from, a segment's start or end; (H, C, T + 1, N).

    They grow with time, so they are float64 whatever the scores are.
    """

    starts: Tensor
    ends: Tensor


class Exit(NamedTuple):
    """Log weights for leaving each lane after a segment that ends at time ``first + i``."""

    weights: Tensor  # (H, C, K, N)
    first: Tensor  # (N,)

    def times(self) -> Tensor:
        """The times of ``weights``, as an index of the same shape."""
        steps = torch.arange(self.weights.size(2), device=self.first.device)
        return (steps[:, None] + self.first).expand_as(self.weights)

    def terms(self, ends: Tensor) -> Tensor:
        """Log weights of all complete paths by their last class and time; (H, C, K, N)."""
        return ends.gather(2, self.times()) + self.weights


class Path(NamedTuple):
    """Segments in lane time, last to first; (steps, H, N). Unused steps have duration zero."""

    start: Tensor
    duration: Tensor
    label: Tensor


# Picks an index on the last axis of log weights (H, N, options), told the time (H, N) and whether
# the options are classes (0) or durations (1).
Chooser = Callable[[Tensor, Tensor, int], Tensor]


def _sum_bits_(terms: Tensor, dim: int) -> Tensor:
    """``log2(sum(2 ** terms))``, overwriting ``terms``."""
    top = terms.amax(dim, keepdim=True).clamp_(min=torch.finfo(terms.dtype).min)
    return terms.sub_(top).exp2_().sum(dim).log2_().add_(top.squeeze(dim))


def _max_bits(terms: Tensor, dim: int) -> Tensor:
    return terms.amax(dim)


def _transition_step(log_transition: Tensor, best: bool) -> Callable[[Tensor], Tensor]:
    """The map from the ends to the starts of a block of times, in bits."""
    # A matrix product drops classes over 1,000 bits behind the leader. That is exact to rounding
    # unless the leader's way to some class is about as unlikely, as with a zero in the matrix.
    if best or log_transition.min() < -500:
        reduce = _max_bits if best else _sum_bits_
        bits = log_transition[..., None, None] * BITS
        return lambda ends: reduce(ends[:, :, None] + bits, 1)
    into = log_transition.exp().mT.contiguous()

    def step(ends: Tensor) -> Tensor:
        top = ends.amax(1, keepdim=True).clamp_(min=-1e300)
        moved = torch.bmm(into, (ends - top).exp2_().flatten(2))
        return moved.view(ends.shape).log2_().add_(top)

    return step


def _timeline_like(scores: Tensor, length: int, dtype: torch.dtype) -> Tensor:
    """An (H, C, length, N) tensor of log zero, laid out in memory as ``scores`` is."""
    _, chains, classes, _, lanes = scores.shape
    if scores.stride(3) > scores.stride(0):
        shape = (length, chains, classes, lanes)
        return scores.new_full(shape, -math.inf, dtype=dtype).permute(1, 2, 0, 3)
    return scores.new_full((chains, classes, length, lanes), -math.inf, dtype=dtype)


def forward_filter(lattice: Lattice, entry: Tensor, best: bool = False) -> Messages:
    """Sum over the paths up to each time, or with ``best`` take their maximum.

    :param entry: (H, C, E, N), log weights for a first segment starting at times ``0..E-1``.
    """
    scores, longest = lattice.scores, lattice.max_duration
    num_durations, _, _, num_frames, _ = scores.shape
    block = longest - num_durations + 1  # no segment both starts and ends within so few frames
    reduce, combine = (_max_bits, torch.maximum) if best else (_sum_bits_, torch.logaddexp2)
    transition = _transition_step(lattice.log_transition, best)
    duration_bits = (lattice.log_duration * BITS).to(scores.dtype)[..., None, None]
    closed = torch.where(lattice.interior, 0.0, -math.inf).double()
    entry = entry * BITS

    starts = _timeline_like(scores, num_frames + 1, torch.float64)
    ends = _timeline_like(scores, num_frames + 1, torch.float64)
    starts[:, :, : entry.size(2)] = entry
    # `recent` holds the starts less a moving offset, small enough for the scores' dtype.
    padded = _timeline_like(scores, longest + num_frames + 1, scores.dtype)
    recent = padded[:, :, longest:]
    segment_starts = padded.unfold(2, num_durations, 1).movedim(-1, 0)  # (R, H, C, end, N)
    buffer = torch.empty_like(scores[:, :, :, :block])

    rebased = -longest
    for time in range(block, num_frames + 1, block):
        if time - rebased >= longest:
            rebased, window = time, slice(max(time - longest, 0), time)
            offset = starts[:, :, window].amax((1, 2), keepdim=True).nan_to_num_(neginf=0.0)
            torch.sub(starts[:, :, window], offset, out=recent[:, :, window])
        size = min(block, num_frames + 1 - time)
        terms = buffer if size == block else buffer.narrow(3, 0, size)
        before, score = segment_starts.narrow(3, time, size), scores.narrow(3, time - 1, size)
        torch.add(before, score, alpha=BITS, out=terms).add_(duration_bits)
        ending = torch.add(offset, reduce(terms, 0), out=ends.narrow(2, time, size))
        starting = starts.narrow(2, time, size)
        moved = transition(ending)
        if time < entry.size(2):
            combine(moved.add_(closed[time : time + size]), starting, out=starting)
        else:
            torch.add(moved, closed[time : time + size], out=starting)
        torch.sub(starting, offset, out=recent.narrow(2, time, size))
    return Messages(starts.mul_(1 / BITS), ends.mul_(1 / BITS))


def backward_filter(lattice: Lattice, exit: Exit) -> Messages:
    """Sum over the paths from each time on: the forward filter, run on the lanes reversed."""
    longest = lattice.max_duration
    padded = pad(lattice.scores, (0, 0, 0, longest - 1), value=-math.inf).contiguous()
    duration_stride, *strides = padded.stride()
    time_stride = strides[2]
    by_first_frame = padded.as_strided(
        lattice.scores.shape, (duration_stride - time_stride, *strides), (longest - 1) * time_stride
    )
    mirror = lattice._replace(
        scores=by_first_frame.flip(3),
        log_transition=lattice.log_transition.mT,
        interior=lattice.interior.flip(0),
    )
    entry = _timeline_like(padded, len(lattice.interior), torch.float64)
    mirrored = forward_filter(mirror, entry.scatter_(2, exit.times(), exit.weights).flip(2))
    return Messages(starts=mirrored.ends.flip(2), ends=mirrored.starts.flip(2))


def backtrack(lattice: Lattice, forward: Messages, exit: Exit, choose: Chooser) -> Path:
    """Walk back through every lane, one segment a step: backward sampling, or Viterbi's trace."""
    scores, longest = lattice.scores, lattice.max_duration
    num_durations, num_chains, _, _, num_lanes = scores.shape
    chain = torch.arange(num_chains, device=scores.device)[:, None]
    lane = torch.arange(num_lanes, device=scores.device)
    # Views with the axis to choose from last, so that one index gathers a row of options.
    ends = forward.ends.permute(0, 2, 3, 1)
    segment_scores = scores.movedim(0, -1)
    log_duration = lattice.log_duration.movedim(0, -1)
    arrivals = lattice.log_transition.mT
    starts = pad(forward.starts, (0, 0, longest, 0), value=-math.inf).unfold(2, num_durations, 1)

    last = exit.terms(forward.ends).permute(0, 3, 2, 1)  # (H, N, K, C)
    choice = choose(last.flatten(2), torch.zeros_like(chain + lane), 0)
    time, label = exit.first + choice // last.size(3), choice % last.size(3)
    active = torch.ones_like(time, dtype=torch.bool)
    steps = []
    while True:
        options = starts[chain, label, time, lane] + segment_scores[chain, label, time - 1, lane]
        duration = (longest - choose(options.add_(log_duration[chain, label]), time, 1)) * active
        time = (time - duration).clamp_(min=0)
        steps.append(torch.stack([time, duration, label]))
        active = lattice.interior[time, lane]
        if not active.any():
            return Path(*torch.stack(steps, 1))
        label = choose(ends[chain, time, lane].add_(arrivals[chain, label]), time, 0)


def choose_best(log_weights: Tensor, time: Tensor, kind: int) -> Tensor:
    return log_weights.argmax(-1)


def choose_at_random(log_weights: Tensor, time: Tensor, kind: int) -> Tensor:
    return _quantile(log_weights, torch.rand_like(time, dtype=torch.float64))


def repeatable_chooser(lattice: Lattice) -> Chooser:
    """Choose at random with one number for each time, so two walks that meet stay together."""
    _, chains, _, frames, lanes = lattice.scores.shape
    uniform = lattice.scores.new_empty((2, chains, lanes, frames + 1), dtype=torch.float64)
    uniform.uniform_()
    return lambda log_weights, time, kind: _quantile(
        log_weights, uniform[kind].gather(-1, time[..., None])[..., 0]
    )


def _quantile(log_weights: Tensor, uniform: Tensor) -> Tensor:
    cumulative = (log_weights - log_weights.amax(-1, keepdim=True)).mul_(BITS).exp2_().cumsum_(-1)
    return (cumulative <= uniform[..., None] * cumulative[..., -1:]).sum(-1)
