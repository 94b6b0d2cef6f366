"""Pick out batch elements of a distribution of any class."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .gaussian import as_gaussian


def select_cells(emission: Distribution, cell: Tensor) -> Distribution | None:
    """The distribution of the flattened batch elements ``cell``, or None if that is not known.

    Known are independent channels from a class that ``arg_constraints`` describes in full.
    """
    base: Any = getattr(emission, "base_dist", None)
    if not isinstance(emission, torch.distributions.Independent) or base.event_shape != ():
        return None
    if not type(base).__module__.startswith(("torch.distributions", "pyro.distributions.torch")):
        return None
    try:
        names = [name for name in base.arg_constraints if name in vars(base)]
        names = [name for name in names if not (name == "probs" and "logits" in names)]
        shape = base.batch_shape
        rows = {
            name: getattr(base, name).expand(shape).reshape(-1, shape[-1]).index_select(0, cell)
            for name in names
        }
        return torch.distributions.Independent(type(base)(**rows, validate_args=False), 1)
    except (TypeError, AttributeError, NotImplementedError):
        return None


def sample_cells(emission: Distribution, cell: Tensor) -> Tensor:
    """One independent draw from each of the flattened batch elements ``cell``; (len(cell), D)."""
    gaussian = as_gaussian(emission)
    if gaussian is not None and not gaussian.full:
        loc, precision = (part.reshape(-1, part.size(-1))[cell] for part in gaussian[:2])
        return (loc + torch.randn_like(loc) * precision.rsqrt()).to(emission.mean.dtype)
    # Draw the whole batch as often as its most used element needs, a bounded number at a time.
    order = cell.argsort(stable=True)
    repeat = torch.empty_like(cell)
    repeat[order] = torch.arange(len(cell), device=cell.device) - torch.searchsorted(
        cell[order], cell[order]
    )
    size, needed = emission.batch_shape.numel(), int(repeat.max()) + 1
    step = max(1, min(needed, 2**22 // (size * emission.event_shape.numel())))
    result = None
    for first in range(0, needed, step):
        draws = emission.sample(torch.Size([step])).reshape(step, size, -1)
        result = draws.new_empty((len(cell), draws.size(2))) if result is None else result
        now = (repeat >= first) & (repeat < first + step)
        result[now] = draws[repeat[now] - first, cell[now]]
    assert result is not None
    return result
