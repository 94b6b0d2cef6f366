"""Frames that lack some channels, under a Gaussian whose channels are correlated.

A dead sensor leaves one pattern of gaps in many frames, which then share a smaller Gaussian. A pose
tracker leaves another pattern in nearly every frame. Those are batched by how many they lack.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.gaussian import Gaussian

COMMON = 1000  # missing values in a pattern's frames, from which a Gaussian of its own is cheaper
WORD = 31  # channels whose gaps are compared as the bits of one number
IN_CACHE = 2**19  # elements in a temporary


def common_patterns(seen: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """For each common way in which frames (n, D) are partly seen: their indices, and that way."""
    pattern = torch.zeros_like(seen[:, 0], dtype=torch.long)
    for word in seen.split(WORD, 1):
        bits = (word.long() << torch.arange(word.size(1), device=seen.device)).sum(1)
        pattern = ((pattern << WORD) + bits).unique(return_inverse=True)[1]
    missing = pattern.bincount(_num_missing(seen).double())
    for number in (missing >= COMMON).nonzero()[:, 0]:
        frames = (pattern == number).nonzero()[:, 0]
        yield frames, seen[frames[0]].clone()


def by_number_missing(seen: Tensor, width: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Batches of partly seen frames: their indices (n,), and the channels (n, m) that each lacks.

    :param width: the elements that the work on one missing value takes.
    """
    number = _num_missing(seen)
    for count in number[number > 0].unique().tolist():
        for frames in (number == count).nonzero()[:, 0].split(max(1, IN_CACHE // (count * width))):
            yield frames, (~seen[frames]).nonzero()[:, 1].view(-1, count)


def _num_missing(seen: Tensor) -> Tensor:
    """Zero for a frame that is not seen at all."""
    return (~seen).sum(1) % seen.size(1)


class IntegratedGaps:
    """What integrating out its missing values adds to the log density of a frame with zeros there.

    With ``A`` their block of the precision, and ``b`` the log density's gradient in them, that is
    ``b' inv(A) b / 2 - log det(A / 2 pi) / 2``. It is computed one missing value after another.

    :param gaussian: with tensors (H, S, C, ...).
    """

    def __init__(self, gaussian: Gaussian, dtype: torch.dtype) -> None:
        def by_channel(tensor: Tensor) -> Tensor:  # from (H, S, C, D, X) to (S * D, X, H * C)
            return tensor.permute(1, 3, 4, 0, 2).flatten(3).flatten(0, 1).contiguous()

        precision = gaussian.precision
        self.precision = by_channel(precision)
        self.pull = by_channel(precision @ gaussian.loc.mT).to(dtype)
        self.push = by_channel(precision @ gaussian.to_residual().mT).to(dtype)
        self.width = self.pull[0].numel() + self.push[0].numel()

    def __call__(self, vectors: Tensor, missing: Tensor, groups: Tensor | None) -> Tensor:
        """For frames ``[x, regressors]`` (n, Z) that lack these channels (n, m); (n, G, H * C)."""
        rows = missing if groups is None else missing + groups[:, None] * self.precision.size(1)
        block = self.precision[rows[:, :, None], missing[:, None]]
        pull, push = (
            table.index_select(0, rows.flatten()).unflatten(0, rows.shape)
            for table in (self.pull, self.push)
        )
        gradient = pull.sub_(push.mul_(vectors[:, None, :, None]).sum(2, keepdim=True))
        squares, volume = pull.new_zeros(()), block.new_zeros(())
        for _ in range(missing.size(1)):
            pivot, first = block[:, 0, :1], gradient[:, 0]
            squares = torch.addcmul(squares, first, first * (0.5 / pivot).to(first))
            volume = volume + (pivot / (2 * math.pi)).log()
            slope = block[:, 1:, :1] / pivot[:, None]
            block = torch.addcmul(block[:, 1:, 1:], slope, block[:, :1, 1:], value=-1)
            gradient = torch.addcmul(gradient[:, 1:], slope.to(first), first[:, None], value=-1)
        return squares.sub_(volume.to(squares), alpha=0.5)
