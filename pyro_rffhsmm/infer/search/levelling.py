"""The frames as the search groups them: without what is the same in every class.

A subject's offset, or a frame's dependence on the one before, would otherwise form the classes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.bins import times_own_matrix
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.ops.segments import carry_forward
from pyro_rffhsmm.sweep.statistics import gaussian_of
from pyro_rffhsmm.sweep.updates.members import as_cells


class Levelled(NamedTuple):
    value: Tensor  # (frames, D), with gaps filled
    seen: Tensor  # (frames,), whether any channel was
    regressors: Tensor  # (frames, J or 0), those on which the classes depend in their own ways
    lengths: Tensor


def level(hsmm: HiddenSemiMarkov, frames: Frames, lengths: Tensor, label: Tensor) -> Levelled:
    """:param label: each segment's class, to weigh the classes. The regressors are left empty."""
    value, gaussian = frames.value, gaussian_of(hsmm)
    shares = (label.bincount(minlength=hsmm.num_classes) / len(label)).double()
    by_group = frames.groups is not None and len(hsmm.slot_shape) == 3
    group = frames.groups if by_group else lengths.new_zeros(len(value))
    assert group is not None
    if gaussian is not None and gaussian.slopes is not None and frames.regressors is not None:
        slopes = torch.einsum("c,scjd->sjd", shares, as_cells(gaussian.slopes))
        value = value - times_own_matrix(frames.regressors.double(), slopes, group)
    if by_group and (means := _means(hsmm)) is not None:
        levels = shares @ means.mean(2)
        value = value - (levels - levels[group].mean(0))[group]
    filled = carry_forward(value, lengths)
    if not frames.complete:
        filled = filled.where(~filled.isnan(), value.nanmean(0).nan_to_num())
    return Levelled(
        filled, ~value.isnan().all(1), value.new_zeros((len(value), 0)).double(), lengths
    )


def _means(hsmm: HiddenSemiMarkov) -> Tensor | None:
    """(S, C, G, D), if the emission has them."""
    try:
        means = hsmm.emission.mean.double()
    except NotImplementedError:
        return None
    return means.reshape(*hsmm.slot_shape, -1) if means.isfinite().all() else None
