"""From the score of each frame at each template position to the score of each segment."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag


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
    learnt = any(part is not None and part.requires_grad for part in frames)
    if durations.stretch or learnt:
        return _gathered_sums(frames, durations, num_lanes, None if learnt else workspace)
    return _running_sums(frames, durations, num_lanes, workspace).unflatten(-1, (-1, num_lanes))


def _running_sums(
    frames: FrameScores, durations: Durations, step: int, workspace: Workspace
) -> Tensor:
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


def _gathered_sums(
    frames: FrameScores, durations: Durations, num_lanes: int, workspace: Workspace | None
) -> Tensor:
    """Any map from frames to positions, as one bag of rows for each segment. Differentiable.

    The lanes are laid end to end. A sum that reaches into the lane before is never used, as its
    segment would start before time zero.
    """
    coefficients, design, table = frames
    like = table if coefficients is None else coefficients
    assert like is not None
    chains, classes, lead = like.size(1), like.size(2), durations.longest - 1

    def by_lane(tensor: Tensor) -> Tensor:  # (..., T * N) to (lead + N * T, ...)
        rows = tensor.unflatten(-1, (-1, num_lanes)).movedim((-1, -2), (0, 1)).flatten(0, 1)
        return torch.cat([rows.new_zeros((lead, *rows.shape[1:])), rows])

    design, table = (None if part is None else by_lane(part) for part in (design, table))
    num_frames = max(len(part) for part in (design, table) if part is not None) - lead
    members, offsets = _bags(durations, like.device)  # for a block of last frames
    shape = num_frames, offsets.size(1), chains * classes
    parts, sums = [], workspace.empty(like, *shape) if workspace else None
    for first in range(0, num_frames, len(members)):
        size = min(len(members), num_frames - first)
        window = slice(first, first + lead + size)
        if coefficients is None or design is None:
            assert table is not None
            rows = table[window].expand(-1, durations.num_positions, -1, -1)
        else:
            rows = (design[window] @ coefficients.flatten(0, 2).T).view(
                lead + size, *like.shape[:3]
            )
            rows = rows if table is None else rows.add_(table[window])
        index, rows = members[:size].flatten(), rows.reshape(-1, chains * classes)
        part = embedding_bag(index, rows, offsets[:size].flatten(), mode="sum")
        if sums is None:
            parts.append(part)
        else:
            sums[first : first + size] = part.view(size, *shape[1:])
    sums = torch.cat(parts) if sums is None else sums
    return sums.view(num_lanes, num_frames // num_lanes, -1, chains, classes).permute(2, 3, 4, 1, 0)


@lru_cache(maxsize=4)
def _bags(durations: Durations, device: torch.device) -> tuple[Tensor, Tensor]:
    lengths = torch.arange(durations.longest, durations.shortest - 1, -1, device=device)
    offsets = lengths.cumsum(0) - lengths
    duration = lengths.repeat_interleave(lengths)
    age = torch.arange(len(duration), device=device) - offsets.repeat_interleave(lengths)
    frame = durations.longest - duration + age
    members = frame * durations.num_positions + durations.position(age, duration)
    last = torch.arange(max(1, min(128, 2**22 // len(members))), device=device)[:, None]
    return (members + last * durations.num_positions).int(), (offsets + last * len(members)).int()
