"""A tracker's glitches: a point jumps away for a frame or a few, and comes back."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_rffhsmm.ops.segments import first_frames
from pyro_rffhsmm.signals.points import find_places
from pyro_rffhsmm.signals.steps.mend import Evidence, Finding, Mend, doubts
from pyro_rffhsmm.signals.steps.step import Signal

LONGEST = 3  # frames in a spike; a median over as many on each side is not moved by one
# A spike is this many brisk steps of its channel from that median; three steps in four are smaller.
BRISK, BRISK_STEPS = 0.75, 12
NEARBY_STEPS = 10  # and this many of the steps around it, unlike a kick or an impact
# In what is no tracked point, spikes get a warning if they are larger than this range of quantiles,
# and make up most of the channel's large steps.
USUAL_RANGE = (0.05, 0.95)


@dataclass(frozen=True, eq=False)
class RemoveSpikes(Mend):
    """A spike becomes missing, in all coordinates of its point."""

    kind, action = "spikes", "Took brief jumps in {} for tracking errors, and made them missing."

    least: Tensor  # (D,), the height of a spike; infinite in a channel that is left alone
    point: Tensor  # (D,), the first channel of each one's point

    @property
    def delay(self) -> int:
        return LONGEST

    def apply(self, signal: Signal) -> Signal:
        frame, channel, _ = _spikes(signal, self.least.to(signal.data))
        if not len(frame):
            return signal
        lost, point = torch.zeros_like(signal.data, dtype=torch.bool), self.point.to(frame.device)
        lost[frame, point[channel]] = True
        return signal._replace(data=signal.data.masked_fill(lost[:, point], torch.nan))

    def advance(self, data: Tensor, memory: Tensor | None, last: bool) -> tuple[Tensor, Tensor]:
        return self.advance_in_window(data, memory, last, LONGEST)


def examine_spikes(evidence: Evidence) -> Finding:
    """Plain are those of tracked points. In another channel, a spike may be the signal."""
    data, names = evidence.sample.data, evidence.names
    point, is_place = torch.arange(len(names)), torch.zeros(len(names), dtype=torch.bool)
    for place in find_places(names):
        point[place.channels], is_place[place.channels] = place.channels[0], True
    steps = data.diff(dim=0).abs()
    least = BRISK_STEPS * _quantile(steps.where(steps > 0, torch.nan), BRISK).nan_to_num(torch.inf)
    _, channel, height = _spikes(evidence.sample, least)
    chosen = is_place if is_place[channel].any() else torch.zeros_like(is_place)
    if evidence.asked:
        chosen = torch.tensor([evidence.allows([own]) for own in range(len(names))])
    doubtful = []
    for own in [] if evidence.asked else channel[~is_place[channel]].unique().tolist():
        low, high = (_quantile(data[:, own, None], share) for share in USUAL_RANGE)
        heights, large = height[channel == own], (steps[:, own] > least[own]).sum()
        if heights.median() > high - low and 2 * len(heights) > large / 2:  # each has two steps
            doubtful.append(own)
    warnings = doubts("spikes", "The brief, large jumps in {} may be glitches.", names, doubtful)
    step = RemoveSpikes(least.where(chosen, torch.inf), point)
    return Finding([step] if chosen.any() else [], warnings)


def _quantile(data: Tensor, share: float) -> Tensor:
    return data.nanquantile(share, 0, interpolation="lower")


def _spikes(signal: Signal, least: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The frame, channel and height of each."""
    data, lengths = signal
    # A frame can be so far from the median only if it is as far from some frame on each side.
    before, after = (torch.zeros_like(data, dtype=torch.bool) for _ in range(2))
    for lag in range(1, LONGEST + 1):
        apart = (data[lag:] - data[:-lag]).abs_() > least
        before[lag:] |= apart
        after[:-lag] |= apart
    frame, channel = (before & after).nonzero().T
    owner = torch.searchsorted(lengths.cumsum(0), frame.contiguous(), right=True)[:, None]
    around = frame[:, None] + torch.arange(-LONGEST, LONGEST + 1, device=data.device)
    time = around - first_frames(lengths)[owner]
    window = data[around.clamp(0, len(data) - 1), channel[:, None]]
    window = window.masked_fill((time < 0) | (time >= lengths[owner]), torch.nan)
    apart = (window - window[:, LONGEST, None]).abs() > least[channel, None]
    height = (window[:, LONGEST] - window.nanmedian(1).values).abs()
    nearby = window.diff(dim=1).abs().nanmedian(1).values.nan_to_num()
    is_spike = (height > least[channel]) & (height > NEARBY_STEPS * nearby)
    is_spike &= apart[:, :LONGEST].any(1) & apart[:, LONGEST:].any(1)
    return frame[is_spike], channel[is_spike], height[is_spike]
