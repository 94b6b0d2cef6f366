"""Complete the durations that a user gave, in frames or seconds, or propose them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .distributions.checks import check_count
from .models.common import check_settings

Duration = int | float | str | None
LONGEST_PROPOSAL = 2000  # frames
FAINT = 0.08  # autocorrelation below this is taken as none


class Bounds(NamedTuple):
    shortest: int
    mean: float
    longest: int

    def allow(self, block: int) -> bool:
        """Whether some whole number of blocks is a possible duration."""
        return self.longest // block * block >= self.shortest

    def in_blocks(self, block: int) -> "Bounds":
        if not self.allow(block):
            raise ValueError(
                f"No whole number of blocks of {block} frames lasts {self.shortest} to "
                f"{self.longest} frames. Lower downsample, or widen the durations."
            )
        shortest, longest = math.ceil(self.shortest / block), self.longest // block
        return Bounds(shortest, min(max(self.mean / block, shortest), longest), longest)


def in_frames(name: str, duration: Duration, fps: float | None) -> float | None:
    """A number is frames; text such as ``"2.5s"`` is seconds."""
    if duration is None:
        return None
    text = str(duration).strip().lower()
    try:
        value = float(text.removesuffix("s"))
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise ValueError(
            f"{name} must be a positive number of frames, or seconds as in 2.5s, not {duration!r}."
        )
    if not text.endswith("s"):
        return value
    if fps is None:
        raise ValueError(
            f"{name} is in seconds, which needs a time column or the frame rate (fps)."
        )
    return max(1, round(value * fps))


def complete_bounds(shortest: float | None, mean: float, longest: float | None) -> Bounds:
    shortest = max(1, round(mean / 2)) if shortest is None else shortest
    longest = math.ceil(2 * mean) if longest is None else longest
    for name, value in (("min_duration", shortest), ("max_duration", longest)):
        check_count(name, value if value % 1 else int(value))
    bounds = Bounds(int(shortest), mean, int(longest))
    check_settings(1, *bounds, "end")
    return bounds


def propose_duration(data: Tensor, lengths: Tensor) -> int:
    """How far the signal's level, or how much it moves, stays correlated with itself.

    Frames more than a segment apart belong to different motions, so that is where it fades.
    """
    lags = max(4, min(LONGEST_PROPOSAL, int(lengths.max()) // 3))
    level = data.double()
    motion = level.diff(dim=0, prepend=level[:1]).abs()
    signals = torch.cat([level, motion], 1)
    total = signals.new_zeros((lags + 1, signals.size(1)))
    for part in signals.split(lengths.tolist()):
        part, size = (part - part.nanmean(0)).nan_to_num(), len(part) + lags
        total += torch.fft.irfft(torch.fft.rfft(part, size, 0).abs().square(), size, 0)[: lags + 1]
    level, motion = (total / total[0]).nan_to_num().unflatten(1, (2, -1)).mean(2).T
    fade = max(int((curve > FAINT).cumprod(0).sum()) for curve in (level, motion))
    guess = 1.3 * fade  # it is faint a little before it is gone
    # A gesture swings out and back: the correlation crosses zero after a quarter of a swing, and
    # peaks again at a whole segment if the gestures have something in common.
    crossing = int((level > 0).cumprod(0).sum())
    later = level[crossing : 10 * crossing]
    if len(later) and later[:crossing].min() < -FAINT:
        rise = int((later >= 0.8 * later.max()).int().argmax())
        peak = crossing + rise + int(later[rise : rise + crossing].argmax())
        repeats = later.max() > FAINT and peak > 3 * crossing
        guess = max(guess, peak if repeats else 4 * crossing)
    return max(4, round(min(guess, lags, len(data) / 10)))  # a slow drift is no motion
