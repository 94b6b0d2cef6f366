"""Give each frame its own slot of an emission of any class.

A slot is an element of the emission's flattened batch: one class at one template position, and
of one group if it has several. A distribution cannot be indexed in general, so frames are dealt
onto copies of its whole batch.
"""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_rffhsmm.distributions.bins import times_own_matrix
from pyro_rffhsmm.distributions.frames import CHUNK
from pyro_rffhsmm.distributions.gaussian import regression_of, without_regressors
from pyro_rffhsmm.distributions.lags import follow_lags
from pyro_rffhsmm.ops.segments import first_frames


def copy_index(slot: Tensor) -> Tensor:
    """For each frame, how many earlier frames have the same slot."""
    ordered, order = slot.sort(stable=True)
    rank = torch.arange(len(slot), device=slot.device) - torch.searchsorted(ordered, ordered)
    return torch.empty_like(slot).scatter_(0, order, rank)


def deal_to_slots(value: Tensor, slot: Tensor, batch_shape: torch.Size) -> Tensor:
    """Frames (n, D) as (copies, *batch_shape, D), with NaN where a slot has run out."""
    copy = copy_index(slot)
    grid = value.new_full((int(copy.max()) + 1, batch_shape.numel(), value.size(1)), math.nan)
    grid[copy, slot] = value
    return grid.unflatten(1, batch_shape)


def sample_slots(emission: Distribution, slot: Tensor) -> Tensor:
    """An independent draw for each frame; (n, D)."""
    copy, size = copy_index(slot), emission.batch_shape.numel()
    needed = int(copy.max()) + 1
    step = max(1, min(needed, CHUNK // (size * emission.event_shape.numel())))
    parts, places = [], []
    for first in range(0, needed, step):
        draws = emission.sample(torch.Size([step])).reshape(step, size, -1)
        served = ((copy >= first) & (copy < first + step)).nonzero()[:, 0]
        places.append(served)
        parts.append(draws[copy[served] - first, slot[served]])
    return torch.cat(parts)[torch.cat(places).argsort()]


def sample_frames(
    emission: Distribution, slot: Tensor, lengths: Tensor, regressors: Tensor | None
) -> Tensor:
    """Draw recordings of these lengths, following any lags and inputs; (n, D).

    :param regressors: (n, J). Of the lags, only those of each recording's first frame are read.
    """
    value = sample_slots(without_regressors(emission), slot)
    regression = regression_of(emission)
    if regression is None:
        return value
    slopes = regression.slopes()
    assert slopes is not None and regressors is not None
    slopes = slopes.expand(*emission.batch_shape[:-1], -1, -1).flatten(0, -3).to(value.dtype)
    size, owner = regression.num_lags * value.size(1), slot // emission.batch_shape[-1]
    lags, inputs = regressors.to(value.dtype).tensor_split([size], 1)
    value = value + times_own_matrix(inputs, slopes[:, size:], owner)
    if not size:
        return value
    return follow_lags(value, slopes[:, :size], owner, lengths, lags[first_frames(lengths)])
