"""From the score of each frame at each template position to the score of each segment."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad


class FrameScores(NamedTuple):
    """Log densities (G, H, C, frames), held as ``coefficients @ design + table``.

    The product is never formed whole on the fast path. Either term may be absent.
    """

    coefficients: Tensor | None  # (G, H, C, F)
    design: Tensor | None  # (F, frames)
    table: Tensor | None  # (G or 1, H, C, frames)

    def dense(self) -> Tensor:
        if self.coefficients is None or self.design is None:
            assert self.table is not None
            return self.table
        product = self.coefficients @ self.design
        return product if self.table is None else product.add_(self.table)


class Durations(NamedTuple):
    """The allowed durations, and how a segment's frames map to template positions."""

    shortest: int
    longest: int
    num_positions: int
    stretch: bool

    def position(self, age: Tensor, duration: Tensor) -> Tensor:
        """The template position of the frame ``age`` frames into a segment of this duration."""
        if not self.stretch:
            return age
        return (2 * age + 1) * self.num_positions // (2 * duration)


class Workspace:
    """One buffer, used again by each group: fresh pages cost more than the sums that fill them."""

    def __init__(self) -> None:
        self._buffer = torch.empty(0)

    def empty(self, like: Tensor, *shape: int) -> Tensor:
        size = torch.Size(shape).numel()
        if len(self._buffer) < size or self._buffer.dtype != like.dtype:
            self._buffer = like.new_empty(size + size // 8)  # groups vary a little between sweeps
        return self._buffer[:size].view(shape)


def segment_scores(
    frames: FrameScores, durations: Durations, num_lanes: int, workspace: Workspace
) -> Tensor:
    """Sum along every segment. Frames are in (T, N) order; the result is ``Lattice.scores``."""
    if durations.stretch or any(part is not None and part.requires_grad for part in frames):
        return _gathered_sums(frames.dense(), durations, num_lanes)
    return _running_sums(frames, durations, num_lanes, workspace).unflatten(-1, (-1, num_lanes))


def _running_sums(frames: FrameScores, durations: Durations, step: int, workspace: Workspace) -> Tensor:
    """Each segment is the one a frame shorter, ending a frame sooner, plus its own last frame.

    The loops over positions do in place what ``cumsum`` would, at a quarter of its cost on a CPU.
    """
    shortest, longest = durations.shortest, durations.longest
    coefficients, design, table = frames
    head = range(shortest - 1)  # the positions at which no segment can end
    if table is not None:
        table = table.expand(longest, -1, -1, -1)
    if coefficients is None or design is None:
        assert table is not None
        sums = table[shortest - 1 :].flip(0)
    else:
        rows = coefficients.flatten(1, 2)
        # Classes are outermost in memory: threads then split this and every later op by class,
        # and the numbers stay in one core's cache.
        tail = rows[shortest - 1 :].flip(0).transpose(0, 1).contiguous()
        sums = workspace.empty(design, *tail.shape[:2], design.size(1))
        sums = torch.bmm(tail, design.expand(len(tail), -1, -1), out=sums).transpose(0, 1)
        for position in head:
            lag = (shortest - 1 - position) * step
            sums[-1, :, lag:].addmm_(rows[position], design[:, :-lag])
        sums = sums.unflatten(1, coefficients.shape[1:3])
        if table is not None:
            sums += table[-1] if table.stride(0) == 0 else table[shortest - 1 :].flip(0)
    if table is not None:
        for position in head:
            lag = (shortest - 1 - position) * step
            sums[-1, ..., lag:] += table[position, ..., :-lag]
    later, earlier = sums[..., step:].unbind(), sums[..., :-step].unbind()
    for index in range(len(sums) - 2, -1, -1):
        later[index].add_(earlier[index + 1])
    return sums


def _gathered_sums(table: Tensor, durations: Durations, num_lanes: int) -> Tensor:
    """Any map from frames to positions, as one bag of rows for each segment. Differentiable."""
    positions, chains, classes, _ = table.shape
    rows = table.unflatten(-1, (-1, num_lanes)).permute(3, 0, 1, 2, 4)  # (T, G, H, C, N)
    num_frames, longest = len(rows), durations.longest
    rows = pad(rows, (0, 0) * 4 + (longest - 1, 0)).reshape(-1, chains * classes * num_lanes)
    members, offsets = _bags(durations, table.device)  # for a block of last frames
    parts = []
    for first in range(0, num_frames, len(members)):
        size = min(len(members), num_frames - first)
        window = rows[first * positions : (first + size + longest - 1) * positions]
        parts.append(
            embedding_bag(members[:size].flatten(), window, offsets[:size].flatten(), mode="sum")
        )
    sums = torch.cat(parts) if len(parts) > 1 else parts[0]
    return sums.view(num_frames, -1, chains, classes, num_lanes).permute(1, 2, 3, 0, 4)


@lru_cache(maxsize=4)
def _bags(durations: Durations, device: torch.device) -> tuple[Tensor, Tensor]:
    lengths = torch.arange(durations.longest, durations.shortest - 1, -1, device=device)
    offsets = lengths.cumsum(0) - lengths
    duration = lengths.repeat_interleave(lengths)
    age = torch.arange(len(duration), device=device) - offsets.repeat_interleave(lengths)
    frame = durations.longest - duration + age
    members = frame * durations.num_positions + durations.position(age, duration)
    last = torch.arange(max(1, min(1024, 2**21 // len(members))), device=device)[:, None]
    return (members + last * durations.num_positions).int(), (offsets + last * len(members)).int()
