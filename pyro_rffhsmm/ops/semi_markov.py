"""All that the filters need to know of a model and its recordings, as tensors."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

Censoring = Literal["none", "end", "both"]  # which edges of a recording may cut a segment short


class Timing(NamedTuple):
    """The allowed durations, and how a segment's frames map to template positions."""

    shortest: int
    longest: int
    num_positions: int
    stretch: bool

    @property
    def num_durations(self) -> int:
        return self.longest - self.shortest + 1

    def durations(self, device: torch.device) -> Tensor:
        """The allowed durations, shortest first; (R,)."""
        return torch.arange(self.shortest, self.longest + 1, device=device)

    def position(self, age: Tensor, duration: Tensor | int) -> Tensor:
        """The template position of the frame ``age`` frames into a segment of this duration."""
        if not self.stretch:
            return age
        return (2 * age + 1) * self.num_positions // (2 * duration)


class LogTables(NamedTuple):
    """Log probabilities of classes and durations for H sets of parameters, in float64."""

    initial: Tensor  # (H, C)
    transition: Tensor  # (H, C, C), from row to column
    duration: Tensor  # (H, C, R), shortest first

    def log_mean_duration(self, timing: Timing) -> Tensor:
        """(H, C). A recording that may start inside a segment divides its first class by this."""
        return (self.duration.exp() * timing.durations(self.duration.device)).sum(-1).log()


def stack_tables(tables: Sequence[LogTables]) -> LogTables:
    return LogTables(*(torch.cat(parts) for parts in zip(*tables, strict=True)))


class FrameScores(NamedTuple):
    """Log densities (G, H, C, frames), held as ``coefficients @ design + table``.

    The product is never formed whole on the fast path. Either term may be absent.
    """

    coefficients: Tensor | None  # (G, H, C, F)
    design: Tensor | None  # (F, frames)
    table: Tensor | None  # (G or 1, H, C, frames)

    @property
    def like(self) -> Tensor:
        """A tensor with the scores' dtype and device, and their axes for chains and classes."""
        like = self.table if self.coefficients is None else self.coefficients
        assert like is not None
        return like

    @property
    def requires_grad(self) -> bool:
        return any(part is not None and part.requires_grad for part in self)

    def dense(self) -> Tensor:
        """The log densities themselves; (G or 1, H, C, frames)."""
        if self.coefficients is None or self.design is None:
            return self.like
        product = self.coefficients @ self.design
        return product if self.table is None else product.add_(self.table)

    def select(self, index: Tensor) -> "FrameScores":
        """The scores of the frames with these indices."""
        design = None if self.design is None else self.design[..., index]
        table = None if self.table is None else self.table[..., index]
        return FrameScores(self.coefficients, design, table)


# Scores the frames with these indices. One past the last frame stands for an unseen one, whose
# log density is zero.
Scorer = Callable[[Tensor], FrameScores]


def with_known_labels(score: Scorer, labels: Tensor | None) -> Scorer:
    """A scorer that rules out every other class where ``labels`` (frames,) is not -1."""
    if labels is None:
        return score
    padded = torch.cat([labels, labels.new_full((1,), -1)])  # for the unseen frame

    def constrained(index: Tensor) -> FrameScores:
        scores, known = score(index), padded[index]
        _, num_chains, num_classes, _ = scores.like.shape
        classes = torch.arange(num_classes, device=index.device)[:, None]
        penalty = scores.like.new_zeros((1, num_chains, num_classes, len(index)))
        penalty.masked_fill_((known >= 0) & (known != classes), -math.inf)
        return scores._replace(table=penalty if scores.table is None else scores.table + penalty)

    return constrained


class Workspace:
    """One buffer, used again and again: fresh pages cost more than the sums that fill them."""

    def __init__(self) -> None:
        self._buffer = torch.empty(0)

    def empty(self, like: Tensor, *shape: int) -> Tensor:
        size = torch.Size(shape).numel()
        if len(self._buffer) < size or self._buffer.dtype != like.dtype:
            self._buffer = like.new_empty(size + size // 8)  # sizes vary a little between sweeps
        return self._buffer[:size].view(shape)


class SemiMarkov(NamedTuple):
    """H sets of parameters, and the recordings that they score, end to end."""

    tables: LogTables
    timing: Timing
    censored: Censoring
    lengths: Tensor  # (N,)
    score_frames: Scorer
    workspace: Workspace

    def score_all_frames(self) -> FrameScores:
        """The scores of every frame, and last of an unseen one."""
        count = int(self.lengths.sum()) + 1
        return self.score_frames(torch.arange(count, device=self.lengths.device))
