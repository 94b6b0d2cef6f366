"""The map from a user's recordings to the frames that a model sees, and back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .ops.segments import carry_forward, first_frames
from .recordings import Batch, abridge, as_batch, require_finite

Total = Callable[[Tensor], Tensor]  # adds a tensor up over the ranks of a distributed run


@dataclass(frozen=True, eq=False)
class Preparation:
    """In order: average blocks of frames; standardise and drop redundant channels; subtract what
    the previous frame predicts. With the defaults it changes nothing."""

    num_channels: int
    channels: list[str] | None
    dtype: torch.dtype
    block: int = 1
    mean: Tensor | None = None  # (D,), NaN for a channel that was never seen
    scale: Tensor | None = None  # (D,)
    kept: Tensor | None = None  # (D',), the channels that the model sees
    lift: Tensor | None = None  # (D', D), from those to all, both standardised
    regression: Tensor | None = None  # (D', D'), from one frame to the next
    innovation_scale: Tensor | None = None  # (D',)

    def check(self, sequences: Any) -> Batch:
        batch = as_batch(sequences, self.channels)
        if batch.values[0].size(1) != self.num_channels:
            raise ValueError(
                f"Recording {batch.names[0]} has {batch.values[0].size(1)} channels, but the model "
                f"was fitted to {self.num_channels}"
                + (f": {abridge(self.channels, 12)}" if self.channels else "")
                + ". Give the same channels, as (frames, channels)."
            )
        return batch

    def __call__(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The model's ``data`` and ``lengths``."""
        value, lengths = self.standardised(batch)
        if self.regression is not None:
            value = self.innovations(value, previous_frames(value, lengths))
        return value.to(self.dtype), lengths

    def standardised(self, batch: Batch) -> tuple[Tensor, Tensor]:
        value, lengths = join(batch, self.block)
        return self.standardise(value), lengths

    def standardise(self, value: Tensor) -> Tensor:
        if self.mean is None or self.scale is None:
            return value
        mean, scale = self.mean.to(value.device), self.scale.to(value.device)
        return ((value - mean) / scale)[:, self.kept]

    def innovations(self, value: Tensor, previous: Tensor) -> Tensor:
        assert self.regression is not None and self.innovation_scale is not None
        return (value - previous @ self.regression.to(value)) / self.innovation_scale.to(value)

    def restore(self, frames: Tensor, before: Tensor | None = None) -> Tensor:
        """Model frames (..., T, D') in the data's units and channels, a frame for each block.

        :param before: (..., D'), the standardised frame before the first; by default the mean.
        """
        if self.mean is None or self.scale is None or self.lift is None:
            return frames
        frames = frames.double()
        if self.regression is not None and self.innovation_scale is not None:
            frames, power = frames * self.innovation_scale.to(frames), self.regression.to(frames)
            if before is not None:
                frames[..., 0, :] += before @ power
            lag = 1
            while lag < frames.size(-2):  # the linear recursion, by doubling
                frames = frames + pad(frames[..., :-lag, :] @ power, (0, 0, lag, 0))
                power, lag = power @ power, 2 * lag
        return frames @ self.lift.to(frames) * self.scale.to(frames) + self.mean.to(frames)

    def log_jacobian(self, data: Tensor) -> float:
        """What turns a log density of ``data`` into one of the kept channels in their own units."""
        if self.scale is None:
            return 0.0
        scale = self.scale[self.kept] * (
            1 if self.innovation_scale is None else self.innovation_scale
        )
        return -float((~data.isnan()).sum(0).double() @ scale.log().to(data.device))

    def blocks(self, lengths: list[int]) -> list[int]:
        return [-(-length // self.block) for length in lengths]

    def expand(self, per_block: Tensor, lengths: list[int]) -> list[Tensor]:
        """Something with a row for each block, as a row for each frame of each recording."""
        if self.block == 1:
            return list(per_block.split(lengths))
        parts = per_block.split(self.blocks(lengths))
        return [p.repeat_interleave(self.block, 0)[:n] for p, n in zip(parts, lengths, strict=True)]


def join(batch: Batch, block: int = 1) -> tuple[Tensor, Tensor]:
    """The recordings end to end, block-averaged, and their lengths."""
    value = torch.cat(batch.values)
    require_finite(batch, value)
    if block > 1:
        value = torch.cat([average_blocks(part, block) for part in batch.values])
    return value, -(-torch.tensor(batch.lengths, device=value.device) // block)


def average_blocks(value: Tensor, block: int) -> Tensor:
    padded = pad(value.double(), (0, 0, 0, -len(value) % block), value=torch.nan)
    return padded.unflatten(0, (-1, block)).nanmean(1)


def previous_frames(value: Tensor, lengths: Tensor) -> Tensor:
    """Each channel's last seen value before each frame; failing that its own, or zero."""
    previous = carry_forward(value, lengths).roll(1, 0)
    previous[first_frames(lengths)] = torch.nan
    return previous.where(~previous.isnan(), value).nan_to_num_()


def fit_scaling(batch: Batch, block: int, dtype: torch.dtype, total: Total) -> Preparation:
    """Unit variance for every channel, less those that are constant, unseen or redundant."""
    value = join(batch, block)[0].double()
    count = total((~value.isnan()).sum(0).double())
    if not count.any():
        raise ValueError("Every value is missing, so there is nothing to segment.")
    mean = total(value.nansum(0)) / count
    value = value - mean
    scale = (total(value.square().nansum(0)) / count).sqrt()
    varies = scale > 1e-12 * mean.abs()
    scale = scale.where(varies, 1.0)
    value = (value / scale).where(varies, 0.0)
    whole = value[~value.isnan().any(1)]
    rows = total(value.new_tensor(len(whole)))
    if rows < 5 * value.size(1):  # too few to tell a copy from chance
        gram = varies.double().diag()
    else:
        gram = total(whole.T @ whole) / rows
        gram += (varies & (gram.diagonal() < 1e-6)).double().diag()
    kept, left = [], gram.clone()
    for channel in range(len(gram)):  # Gram-Schmidt, in the columns' order
        if left[channel, channel] > 1e-7:
            kept.append(channel)
            left -= torch.outer(left[channel], left[channel]) / left[channel, channel]
    kept = kept or [int(count.argmax())]
    lift = torch.linalg.pinv(gram[kept][:, kept], hermitian=True) @ gram[kept]
    index = torch.tensor(kept)
    return Preparation(len(gram), batch.channels, dtype, block, mean, scale, index, lift)


def fit_regression(scaling: Preparation, batch: Batch, joint: bool, total: Total) -> Preparation:
    """Add the least-squares prediction from the previous frame, jointly or channel by channel."""
    value, lengths = scaling.standardised(batch)
    previous, seen = previous_frames(value, lengths), ~value.isnan()
    filled = value.where(seen, previous)
    gram, cross = total(previous.T @ previous), total(previous.T @ filled)
    gram += (1e-3 * gram.diagonal() + 1).diag()
    regression = torch.linalg.solve(gram, cross) if joint else (cross / gram).diagonal().diag()
    residual = (value - previous @ regression).square().nansum(0)
    scale = ((total(residual) + 1e-3) / (total(seen.sum(0).double()) + 1e-3)).sqrt()
    return replace(scaling, regression=regression, innovation_scale=scale)
