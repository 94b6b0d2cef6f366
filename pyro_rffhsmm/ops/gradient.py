"""The log partition function of a lattice, with its gradient from the backward filter.

Autograd through the filter would give NaN wherever a state is impossible; the gradient of a log
partition function is a posterior probability, which is simply zero there.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from .messages import Exit, Lattice, backward_filter, forward_filter


def log_partition(lattice: Lattice, entry: Tensor, exit: Exit) -> Tensor:
    """Log of the summed weight of all paths; (H, N), float64. ``exit`` gets no gradient."""
    return _LogPartition.apply(*lattice[:3], entry, lattice, exit)


class _LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        *_, entry, lattice, exit = inputs
        forward = forward_filter(lattice, entry)
        total = exit.terms(forward).logsumexp((1, 2))
        starts, ends = forward.at(forward.starts), forward.at(forward.ends)
        ctx.save_for_backward(*lattice[:3], entry, starts, ends, total)
        ctx.rest = lattice.interior, lattice.max_duration, exit
        return total

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        scores, log_duration, log_transition, entry, starts, ends, total = ctx.saved_tensors
        interior, longest, exit = ctx.rest
        lattice = Lattice(scores, log_duration, log_transition, interior, longest)
        total = total.nan_to_num(neginf=0.0)[:, None, None]
        from_start, from_end = (message - total for message in backward_filter(lattice, exit))
        grad = grad[:, None, None]

        before = pad(starts, (0, 0, longest - 1, 0), value=-math.inf).unfold(2, len(scores), 1)
        around = before.movedim(-1, 0)[:, :, :, : scores.size(3)] + from_end[:, :, 1:]
        segments = around.add_(scores).add_(log_duration[..., None, None]).exp_().mul_(grad)
        moves = ends.masked_fill(~interior, -math.inf)[:, :, None] + from_start[:, None]
        moves = moves.add_(log_transition[..., None, None]).exp_().mul_(grad[:, None])
        entering = (entry + from_start[:, :, : entry.size(2)]).exp_().mul_(grad)
        return segments, segments.sum((3, 4)), moves.sum((3, 4)), entering, None, None
