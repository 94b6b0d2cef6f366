"""The frames before each frame, as regressors.

Frames before a recording count as zero. A missing value counts as the last one seen in its channel
and recording, or as zero if there is none.
"""

import torch
from torch import Tensor

from pyro_rffhsmm.ops.segments import carry_forward, first_frames


def lagged(value: Tensor, lengths: Tensor, num_lags: int) -> Tensor:
    """``[x[t - 1], ..., x[t - L]]`` for each frame of recordings end to end; (frames, L * D)."""
    filled = carry_forward(value, lengths).nan_to_num()
    frame = torch.arange(len(value), device=value.device)[:, None]
    source = frame - torch.arange(1, num_lags + 1, device=value.device)
    inside = source >= first_frames(lengths).repeat_interleave(lengths)[:, None]
    padded = torch.cat([filled, filled.new_zeros((1, filled.size(1)))])
    return padded.index_select(0, source.where(inside, len(value)).flatten()).view(len(value), -1)


def follow_lags(
    value: Tensor, lag_weights: Tensor, which: Tensor, lengths: Tensor, before: Tensor | None = None
) -> Tensor:
    """To each frame in turn, add what the frames before it contribute to its mean.

    :param lag_weights: (options, L * D, D), of which frame t takes entry ``which[t]``.
    :param before: (N, L * D), the lags of each recording's first frame; by default zero.
    """
    value, size = value.clone(), lag_weights.size(1)
    ordered, order = lengths.sort(descending=True)
    lags = value.new_zeros((len(lengths), size)) if before is None else before[order]
    first, times = first_frames(lengths)[order], torch.arange(int(ordered[0])).to(lengths)
    for time, unfinished in enumerate(torch.searchsorted(-ordered, -times).tolist()):
        index, lags = first[:unfinished] + time, lags[:unfinished]
        frame = value[index] + (lags[:, None] @ lag_weights[which[index]])[:, 0]
        value[index], lags = frame, torch.cat([frame, lags], 1)[:, :size]
    if not value.isfinite().all():
        raise ValueError(
            "The simulated frames grow without bound: these lag_weights are unstable. Give them "
            "a narrower prior, or simulate shorter recordings."
        )
    return value
