"""Live use of a fitted model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..distributions.checks import check_count
from ..distributions.frames import Frames, frame_scorer
from ..distributions.gaussian import as_gaussian
from ..distributions.hsmm import bind
from ..ops import recordings
from ..ops.online import OnlineFilter
from ..preparation import average_blocks, previous_frames
from ..recordings import require_finite
from .fitted import Fitted


class Step(NamedTuple):
    """What one push brought."""

    probabilities: Tensor  # (frames, C): each frame's class, given the frames up to it
    segments: list[tuple[int, int, int]]  # newly settled: start, stop (exclusive), class


class Stream:
    """Filters one recording as it arrives; get one from ``Result.stream``.

    Settled segments join up and are never revised. They do not depend on how the frames were
    divided between pushes.

    :ivar lag: a segment is reported at most this many frames after its end.
    """

    def __init__(self, fitted: Fitted, lengths: list[int], lag: int | None) -> None:
        self._preparation = preparation = fitted.preparation
        blank = fitted.blank(lengths[:1])
        run = fitted.run(*blank)
        if run.observed is not blank[0]:
            raise ValueError("A model that transforms its data cannot stream. Transform it first.")
        self._hsmm = hsmm = run.hsmm
        lag = 3 * hsmm.max_duration * preparation.block if lag is None else lag
        check_count("lag", lag, 2 * preparation.block)
        self.lag = lag
        self._period = max(1, lag // preparation.block // 3)  # how often segments are settled
        self._margin = lag // preparation.block - self._period + 1
        tables = tuple(table[0].detach() for table in hsmm._log_tables())
        self._emission = as_gaussian(hsmm.emission) or hsmm.emission
        self._filter = OnlineFilter(tables, hsmm._durations, hsmm.censored)
        self._latest = tables[0].exp()
        self._partial = blank[0].new_zeros((0, preparation.num_channels))  # of the next block
        self._previous = torch.full_like(blank[0][:1], torch.nan, dtype=torch.float64)
        self._pending = blank[0][:0]  # the blocks since the last settled boundary
        self._frames = self._settled = 0
        self._last_class: int | None = None
        self._closed = False

    @torch.no_grad()
    def push(self, frames: Any) -> Step:
        """Take one frame ``(channels,)`` or several ``(frames, channels)``.

        Where blocks are averaged, a frame gets the probabilities of the last complete block.
        """
        if self._closed:
            raise ValueError("This stream is closed. Start another with result.stream().")
        if isinstance(frames, pd.Series) and self._preparation.num_channels > 1:
            frames = frames.to_frame().T
        frames = frames if isinstance(frames, pd.DataFrame | Tensor) else np.asarray(frames)
        if frames.ndim < 2:
            frames = frames.reshape((1, -1) if self._preparation.num_channels > 1 else (-1, 1))
        if not len(frames):
            return Step(self._pending.new_zeros((0, len(self._latest))), [])
        batch = self._preparation.check([frames])
        require_finite(batch, batch.values[0])
        block, waiting = self._preparation.block, len(self._partial)
        value = torch.cat([self._partial, batch.values[0]])
        whole = len(value) // block * block
        rows = [self._latest]
        segments = self._advance(value[:whole], rows)
        self._partial, self._latest = value[whole:], rows[-1]
        self._frames += len(frames)
        index = torch.arange(waiting + 1, len(value) + 1, device=value.device) // block
        return Step(torch.stack(rows)[index].to(self._pending.dtype), segments)

    @torch.no_grad()
    def close(self) -> list[tuple[int, int, int]]:
        """End the recording, and return the segments not yet reported."""
        segments = [] if self._closed else self._advance(self._partial, []) + self._settle(None)
        self._closed = True
        return [(start, min(stop, self._frames), label) for start, stop, label in segments]

    def _advance(self, value: Tensor, rows: list[Tensor]) -> list[tuple[int, int, int]]:
        data, segments = self._prepare(value) if len(value) else self._pending[:0], []
        while len(data):
            size = self._period - (self._settled + len(self._pending)) % self._period
            part, data = data[:size], data[size:]
            index = torch.arange(len(part), device=part.device)
            scores = frame_scorer([self._emission], Frames(part))(index).dense()
            rows += [self._filter.step(frame) for frame in scores[:, 0].double().unbind(-1)]
            if rows[-1].isnan().any():
                self._closed = True
                raise ValueError("A frame is impossible under every class. Start a new stream.")
            self._pending = torch.cat([self._pending, part])
            if len(part) == size:
                segments += self._settle(len(self._pending) - self._margin)
        return segments

    def _prepare(self, value: Tensor) -> Tensor:
        preparation = self._preparation
        if preparation.block > 1:
            value = average_blocks(value, preparation.block)
        value = preparation.standardise(value)
        if preparation.regression is not None:
            # The last seen values go in front, and a blank frame behind to read off the next ones.
            run = torch.cat([self._previous, value, torch.full_like(self._previous, torch.nan)])
            previous = previous_frames(run, torch.tensor([len(run)], device=run.device))
            self._previous = previous[-1:].masked_fill(run.isnan().all(0), torch.nan)
            value = preparation.innovations(value, previous[1:-1])
        return value.to(preparation.dtype)

    def _settle(self, limit: int | None) -> list[tuple[int, int, int]]:
        """Fix the best segmentation's segments that end by ``limit``, given those fixed before."""
        size = len(self._pending)
        if not size or (limit is not None and limit < 1):
            return []
        lengths = torch.tensor([size], device=self._pending.device)
        model = bind([self._hsmm], Frames(self._pending), lengths)
        if self._last_class is not None:
            model = model._replace(log_initial=model.log_transition[:, self._last_class])
        if self._last_class is not None or model.censored == "none":
            model = model._replace(censored="end")
        best = recordings.decode(model, best=True)[0][0]
        found = zip(*(part.tolist() for part in (*best.visible(lengths), best.label)), strict=True)
        done = [segment for segment in found if limit is None or segment[1] <= limit]
        first, block = self._settled, self._preparation.block
        if done:
            _, stop, self._last_class = done[-1]
            self._pending, self._settled = self._pending[stop:], first + stop
        return [((first + a) * block, (first + b) * block, label) for a, b, label in done]
