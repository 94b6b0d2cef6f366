"""The stretches of recordings that a model sees: without their long gaps, and at one rate."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_rffhsmm.ops.segments import ceil_div
from pyro_rffhsmm.signals.batch import Batch
from pyro_rffhsmm.signals.rates import are_alike
from pyro_rffhsmm.signals.steps.mend import extremes

MOST_RESAMPLING = 20  # times; a rate further off has more likely been misread
JUMP = 0.5  # of a channel's range: a wrap, a flip or a lost marker, with no value in between


class Pieces(NamedTuple):
    """For each piece, in order. Every recording has at least one."""

    sequence: list[int]
    start: list[int]  # in the recording's own frames
    stop: list[int]
    size: list[int]  # how many frames it has at the model's rate

    @classmethod
    def whole(cls, lengths: list[int]) -> "Pieces":
        return cls(list(range(len(lengths))), [0] * len(lengths), list(lengths), list(lengths))

    @classmethod
    def of(cls, batch: Batch, fps: float | None, longest_gap: int | None) -> "Pieces":
        """:param longest_gap: in frames at ``fps``; a longer one is left out."""
        rows = []
        for sequence, rate in enumerate(batch.rates):
            value, ratio = batch.values[sequence], resampling(rate, fps)
            stretches = [(0, len(value))]
            if longest_gap is not None:
                ticks = np.arange(len(value))
                if batch.times is not None and rate:
                    ticks = batch.times[sequence] * rate
                stretches = _between_gaps(value, ticks, longest_gap / ratio) or stretches
            rows += [(sequence, a, b, max(1, round((b - a) * ratio))) for a, b in stretches]
        return cls(*map(list, zip(*rows, strict=True)))

    def cut(self, batch: Batch) -> Batch:
        """Each piece as a recording."""
        if self == Pieces.whole(batch.lengths):
            return batch
        values = [
            _resampled(batch.values[n][a:b], size) for n, a, b, size in zip(*self, strict=True)
        ]
        return Batch(values, batch.channels, [batch.names[n] for n in self.sequence], None, None)

    def cut_labels(self, labels: list[Tensor]) -> list[Tensor]:
        return [
            labels[sequence][start + _places(stop - start, size).round().long()]
            for sequence, start, stop, size in zip(*self, strict=True)
        ]

    def spread(self, parts: list[Tensor], lengths: list[int], fill: float) -> list[Tensor]:
        """Rows for the pieces' frames, as rows for the recordings' own, with ``fill`` in gaps."""
        if self == Pieces.whole(lengths):
            return parts
        whole = [parts[0].new_full((length, *parts[0].shape[1:]), fill) for length in lengths]
        for part, sequence, start, stop, size in zip(parts, *self, strict=True):
            whole[sequence][start:stop] = part[torch.arange(stop - start) * size // (stop - start)]
        return whole

    def recorded(self, piece: Tensor, frame: Tensor) -> Tensor:
        """The recording's first frame at or after this frame of this piece."""
        _, start, stop, size = (piece.new_tensor(field)[piece] for field in self)
        return (start + ceil_div(frame * (stop - start), size)).minimum(stop)


def resampling(rate: float | None, fps: float | None) -> float:
    """How many frames at ``fps`` are made of each one at ``rate``."""
    if not (rate and fps) or are_alike(rate, fps):
        return 1.0
    return fps / rate if max(fps / rate, rate / fps) <= MOST_RESAMPLING else 1.0


def _between_gaps(value: Tensor, ticks: np.ndarray, longest: float) -> list[tuple[int, int]]:
    """A gap is frames in which nothing was seen, or a jump of the clock.

    :param ticks: each frame's time, in frames.
    """
    seen = np.arange(len(value))
    if value.sum().isnan():
        seen = seen[~value.isnan().all(1).cpu().numpy()]
    if not len(seen):
        return []
    last = np.flatnonzero(np.diff(ticks[seen]) > longest + 1)
    first = seen[0] if ticks[seen[0]] - ticks[0] > longest else 0
    end = seen[-1] + 1 if ticks[-1] - ticks[seen[-1]] > longest else len(value)
    starts, stops = [int(first), *seen[last + 1].tolist()], [*(seen[last] + 1).tolist(), int(end)]
    return list(zip(starts, stops, strict=True))


def _places(length: int, size: int) -> Tensor:
    """Where ``size`` even frames lie among ``length`` that span the same time."""
    middles = (torch.arange(size, dtype=torch.float64) + 0.5) * length / size
    return (middles - 0.5).clamp(0, length - 1)


def _resampled(value: Tensor, size: int) -> Tensor:
    """By linear interpolation; across a jump or beside a missing value, the nearest frame."""
    if size == len(value):
        return value
    places = _places(len(value), size).to(value.device)
    before, after = value[places.floor().long()], value[places.ceil().long()]
    low, high = extremes(value)
    between = before.lerp(after, places.frac().to(value)[:, None])
    unsafe = ((after - before).abs() > JUMP * (high - low)).any(1, keepdim=True) | between.isnan()
    return value[places.round().long()].where(unsafe, between)
