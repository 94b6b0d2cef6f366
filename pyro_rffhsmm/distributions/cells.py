"""Give each frame its own batch element, or cell, of an emission of any class.

A distribution cannot be indexed in general, so frames are dealt onto copies of its whole batch.
"""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution


def _copy_index(cell: Tensor) -> Tensor:
    """For each frame, how many earlier frames have the same cell."""
    ordered, order = cell.sort(stable=True)
    rank = torch.arange(len(cell), device=cell.device) - torch.searchsorted(ordered, ordered)
    return torch.empty_like(cell).scatter_(0, order, rank)


def deal(value: Tensor, cell: Tensor, batch_shape: torch.Size) -> Tensor:
    """Frames (n, D) as (copies, *batch_shape, D), with NaN where a cell has run out."""
    copy = _copy_index(cell)
    grid = value.new_full((int(copy.max()) + 1, batch_shape.numel(), value.size(1)), math.nan)
    grid[copy, cell] = value
    return grid.unflatten(1, batch_shape)


def sample_cells(emission: Distribution, cell: Tensor) -> Tensor:
    """An independent draw for each frame; (n, D)."""
    copy, size = _copy_index(cell), emission.batch_shape.numel()
    needed = int(copy.max()) + 1
    step = max(1, min(needed, 2**22 // (size * emission.event_shape.numel())))
    parts, places = [], []
    for first in range(0, needed, step):
        draws = emission.sample(torch.Size([step])).reshape(step, size, -1)
        places.append(((copy >= first) & (copy < first + step)).nonzero()[:, 0])
        parts.append(draws[copy[places[-1]] - first, cell[places[-1]]])
    return torch.cat(parts)[torch.cat(places).argsort()]
