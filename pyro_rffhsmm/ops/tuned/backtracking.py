"""Backward sampling, or Viterbi's trace, over a padded batch of lanes."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.ops.tuned.messages import BITS, Exit, Lattice, Messages


class Walk(NamedTuple):
    """Segments in lane time, last to first; (steps, H, N). Unused steps have duration zero."""

    start: Tensor
    duration: Tensor
    label: Tensor


# Picks an index on the last axis of bits (H, N, options), told the time (H, N) and whether
# the options are CLASSES or DURATIONS.
Chooser = Callable[[Tensor, Tensor, int], Tensor]
CLASSES, DURATIONS = 0, 1


def backtrack(
    lattice: Lattice, forward: Messages, exit: Exit, choose: Chooser
) -> tuple[Walk, Tensor]:
    """Walk back through every lane, one segment a step.

    This is ``plain.backward_sample``, but it chooses a segment's class first and then its duration,
    whose weights it computes again. Also returns ``exit.endings(forward)``.
    """
    scores, longest = lattice.scores, lattice.max_duration
    num_durations, num_chains, _, _, num_lanes = scores.shape
    chain = torch.arange(num_chains, device=scores.device)[:, None]
    lane = torch.arange(num_lanes, device=scores.device)
    # Views with the axis to choose from last, so that one index gathers a row of options.
    ends = forward.ends[:, :, longest:].permute(0, 2, 3, 1)
    starts = forward.starts.unfold(2, num_durations, 1)
    offsets = forward.offset[:, 0].unfold(1, num_durations, 1)
    segment_scores = scores.movedim(0, -1)
    duration_bits = (lattice.log_duration.movedim(0, -1) * BITS).expand(-1, -1, num_lanes, -1)
    arrivals = (lattice.log_transition.mT * BITS).expand(-1, num_lanes, -1, -1)

    endings = exit.endings(forward)
    last = endings.permute(0, 3, 2, 1)  # (H, N, K, C)
    choice = choose(last.flatten(2) * BITS, torch.zeros_like(chain + lane), CLASSES)
    time, label = exit.first + choice // last.size(3), choice % last.size(3)
    active = torch.ones_like(time, dtype=torch.bool)
    steps = []
    while True:
        # Starts at different times may have different offsets. Ends at one time share theirs.
        options = offsets[chain, time, lane].add_(duration_bits[chain, label, lane])
        options.add_(starts[chain, label, time, lane])
        options.add_(segment_scores[chain, label, time - 1, lane], alpha=BITS)
        duration = (longest - choose(options, time, DURATIONS)) * active
        time = (time - duration).clamp_(min=0)
        steps.append(torch.stack([time, duration, label]))
        active = lattice.interior[time, lane]
        if not active.any():
            return Walk(*torch.stack(steps, 1)), endings
        label = choose(arrivals[chain, lane, label].add_(ends[chain, time, lane]), time, CLASSES)


def choose_best(bits: Tensor, time: Tensor, kind: int) -> Tensor:
    return bits.argmax(-1)


def choose_at_random(bits: Tensor, time: Tensor, kind: int) -> Tensor:
    return _quantile(bits, torch.rand_like(time, dtype=torch.float64))


def repeatable_chooser(lattice: Lattice) -> Chooser:
    """Choose at random with one number for each time, so two walks that meet stay together."""
    _, chains, _, frames, lanes = lattice.scores.shape
    uniform = lattice.scores.new_empty((2, chains, lanes, frames + 1), dtype=torch.float64)
    uniform.uniform_()
    return lambda bits, time, kind: _quantile(
        bits, uniform[kind].gather(-1, time[..., None])[..., 0]
    )


def _quantile(bits: Tensor, uniform: Tensor) -> Tensor:
    cumulative = (bits - bits.amax(-1, keepdim=True)).exp2_().cumsum_(-1)
    level = uniform[..., None] * cumulative[..., -1:]
    index = torch.searchsorted(cumulative.contiguous(), level, right=True)[..., 0]
    return index.remainder_(bits.size(-1))  # a row with no possible option takes the first
