"""Batch a product in which each frame has the matrix of its own group, or class."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_rffhsmm.distributions.frames import CHUNK
from pyro_rffhsmm.ops.segments import ceil_div, first_frames

BINS_PER_KEY = 4  # on average; padding then adds about an eighth, however uneven the keys are


class Bins:
    """Frames sorted into bins of one width. The frames in a bin have the same key.

    :param keys: (frames,), from 0 to ``num_keys - 1``.
    :ivar keys: (bins,).
    """

    def __init__(self, keys: Tensor, num_keys: int) -> None:
        self.width = max(1, math.ceil(len(keys) / (BINS_PER_KEY * num_keys)))
        counts = keys.bincount(minlength=num_keys)
        num_bins = ceil_div(counts, self.width)
        self.keys = torch.repeat_interleave(num_bins)
        padding = first_frames(num_bins) * self.width - first_frames(counts)  # before each key
        ordered, order = keys.int().sort(stable=True)
        places = torch.arange(len(keys), device=keys.device) + padding[ordered]
        self._places = torch.empty_like(places).scatter_(0, order, places)
        self._sources = places.new_full((len(self.keys) * self.width,), len(keys))
        self._sources.scatter_(0, places, order)

    def deal(self, columns: Tensor) -> Tensor:
        """Columns (F, frames) as (bins, F, width), padded with zeros."""
        dealt = pad(columns, (0, 1)).gather(1, self._sources.expand(len(columns), -1))
        return dealt.view(len(columns), len(self.keys), self.width).transpose(0, 1)

    def collect(self, dealt: Tensor) -> Tensor:
        """(bins, ..., width) as (..., frames)."""
        flat = dealt.movedim(0, -2).flatten(-2)
        return flat.gather(-1, self._places.expand(*flat.shape[:-1], -1))


def times_own_matrix(rows: Tensor, matrices: Tensor, keys: Tensor) -> Tensor:
    """``rows[n] @ matrices[keys[n]]``, without a copy of a matrix for every row."""
    bins = Bins(keys, len(matrices))
    return bins.collect(matrices[bins.keys].mT @ bins.deal(rows.T)).T


def by_group(
    function: Callable[..., Tensor], columns: Tensor, groups: Tensor | None, *parameters: Tensor
) -> Tensor:
    """Apply a function of frames (F, frames) with each one's parameters; (X, H, C, frames).

    :param function: from columns (B, F, n) and parameters (B, H, C, ...) to (B, H, C, X, n).
    :param parameters: each (H, S, C, ...).
    """
    if groups is None:
        dealt, own = columns[None], [part.transpose(0, 1) for part in parameters]
    else:
        num_groups = max(part.size(1) for part in parameters)
        bins = Bins(groups, num_groups)
        dealt = bins.deal(columns)
        own = [part.transpose(0, 1)[bins.keys % part.size(1)] for part in parameters]
    size = max(1, CHUNK // (own[0].shape[:3].numel() * len(columns)))
    found = torch.cat([function(part, *own) for part in dealt.split(size, 2)], -1)
    found = found[0] if groups is None else bins.collect(found)
    return found.movedim(2, 0)


def product(matrices: Tensor, columns: Tensor) -> Tensor:
    """(B, H, C, X, F) times (B, F, n), for the functions of :func:`by_group`."""
    return (matrices.flatten(1, 3) @ columns).unflatten(1, matrices.shape[1:4])
