"""Propose a typical duration, where the user gave none, from the data's autocorrelation."""

import torch
from torch import Tensor

SHORTEST_PROPOSAL = 4  # frames; fewer have no shape
LONGEST_PROPOSAL = 2000  # frames; this bounds the cost
LEAST_SEGMENTS = 10  # in all the data: what happens less often is a slow drift, and no motion
LEAST_IN_RECORDING = 3  # segments in the longest one: longer lags have too few pairs of frames
EARLIEST_PEAK, LATEST_PEAK = 3, 10  # in quarter swings: a segment has about one swing, or two
FAINT = 0.08  # autocorrelation below this is taken as none
FADE_TO_GONE = 1.3  # it is faint a little before it is gone
NEAR_PEAK = 0.8  # the first peak of this share of the highest is the period; later ones repeat it


def propose_duration(data: Tensor, lengths: Tensor) -> int:
    """How far the signal's level, or how much it moves, stays correlated with itself.

    Frames more than a segment apart belong to different motions, so that is where it fades.
    """
    lags = max(SHORTEST_PROPOSAL, min(LONGEST_PROPOSAL, int(lengths.max()) // LEAST_IN_RECORDING))
    level, motion = _autocorrelations(data.double(), lengths, lags)
    fade = max(_leading(level > FAINT), _leading(motion > FAINT))
    guess = max(FADE_TO_GONE * fade, _swing(level))
    return max(SHORTEST_PROPOSAL, round(min(guess, lags, len(data) / LEAST_SEGMENTS)))


def _autocorrelations(data: Tensor, lengths: Tensor, lags: int) -> Tensor:
    """Of the values and of their absolute changes, averaged over channels; (2, lags + 1)."""
    signals = torch.cat([data, data.diff(dim=0, prepend=data[:1]).abs()], 1)
    total = signals.new_zeros((lags + 1, signals.size(1)))
    for part in signals.split(lengths.tolist()):
        centred, size = (part - part.nanmean(0)).nan_to_num(), len(part) + lags
        power = torch.fft.rfft(centred, size, 0).abs().square()
        total += torch.fft.irfft(power, size, 0)[: lags + 1]
    return (total / total[0]).nan_to_num().unflatten(1, (2, -1)).mean(2).T


def _swing(correlation: Tensor) -> int:
    """The length of a gesture that swings out and back; zero if there is no sign of one.

    The correlation crosses zero after a quarter of a swing and turns negative. It peaks again at a
    whole segment if the gestures have something in common.
    """
    quarter = _leading(correlation > 0)
    later = correlation[quarter : LATEST_PEAK * quarter]
    if not len(later) or later[:quarter].min() >= -FAINT:
        return 0
    rise = int((later >= NEAR_PEAK * later.max()).int().argmax())
    peak = quarter + rise + int(later[rise : rise + quarter].argmax())
    repeats = later.max() > FAINT and peak > EARLIEST_PEAK * quarter
    return peak if repeats else 4 * quarter


def _leading(holds: Tensor) -> int:
    """For how many entries from the start something holds."""
    return int(holds.cumprod(0).sum())
