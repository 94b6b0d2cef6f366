"""Gaussian log densities of weights, as batches of independent blocks, and their elimination.

Weights are rows (S, C, n, D): for each group and class, n regressors by D channels. Where all
blocks have the same matrix, as they do if channels share their noise and prior, it is held once.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor


class Layout(NamedTuple):
    """How rows (..., n, D) are arranged as blocks (..., blocks, size)."""

    channels: int
    joined: bool = False  # one block of all n * D weights, in place of one for each channel
    axes: Tensor | None = None  # (S or 1, C or 1, D, D): the blocks are along these columns

    @property
    def width(self) -> int:
        """How many entries of a block each row gives."""
        return self.channels if self.joined else 1

    def pack(self, rows: Tensor) -> Tensor:
        if self.joined:
            return rows.flatten(-2).unsqueeze(-2)
        return (rows if self.axes is None else rows @ self.axes).mT

    def unpack(self, blocks: Tensor) -> Tensor:
        if self.joined:
            return blocks.reshape(
                *blocks.shape[:-2], blocks.size(-1) // self.channels, self.channels
            )
        return blocks.mT if self.axes is None else blocks.mT @ self.axes.mT


class Eliminated(NamedTuple):
    """Some rows x, given the rest: ``root.mT @ x = pull - coupling @ rest + white noise``."""

    root: Tensor  # (S, C, blocks or 1, size, size), the Cholesky factor of the precision
    pull: Tensor  # (S, C, blocks, size)
    coupling: Tensor  # (S, C, blocks or 1, size, rest)
    layout: Layout

    def solve(self, rest: Tensor | None = None, noise: float = 0.0) -> Tensor:
        """The mean, or with a ``noise`` of one a draw; as rows, like ``rest``."""
        right = self.pull
        if rest is not None:
            right = right - _blockwise(torch.matmul, self.coupling, self.layout.pack(rest))
        if noise:
            right = right + noise * right.new_empty(right.shape).normal_()
        backward = partial(torch.linalg.solve_triangular, upper=True)
        return self.layout.unpack(_blockwise(backward, self.root.mT, right))

    def log_determinant(self) -> Tensor:
        """Of all the roots."""
        return self.root.diagonal(0, -2, -1).log().expand_as(self.pull).sum()


class Quadratic(NamedTuple):
    """``vector @ x - x @ matrix @ x / 2``, for each group and class."""

    matrix: Tensor  # (S, C, blocks or 1, size, size)
    vector: Tensor  # (S, C, blocks, size)
    layout: Layout

    def eliminate(self, loc: Tensor, precision: Tensor) -> tuple[Eliminated, "Quadratic"]:
        """Give the first rows this prior; return their conditional, and the rest without them.

        :param precision: rows like ``loc``; with one column if all channels share it.
        """
        if self.layout.axes is not None and precision.size(-1) > 1:
            return self.joined().eliminate(loc, precision)
        layout, size = self.layout, loc.size(-2) * self.layout.width
        diagonal = layout.pack(precision.expand_as(loc)) if layout.joined else precision.mT
        root = torch.linalg.cholesky(self.matrix[..., :size, :size] + diagonal.diag_embed())
        forward = partial(torch.linalg.solve_triangular, upper=False)
        pull = _blockwise(forward, root, self.vector[..., :size] + layout.pack(precision * loc))
        coupling = forward(root, self.matrix[..., :size, size:])
        matrix = self.matrix[..., size:, size:] - coupling.mT @ coupling
        vector = self.vector[..., size:] - _blockwise(torch.matmul, coupling.mT, pull)
        return Eliminated(root, pull, coupling, layout), Quadratic(matrix, vector, layout)

    def joined(self) -> "Quadratic":
        """The same, with rotated blocks as one in the channels themselves."""
        axes, layout = self.layout.axes, Layout(self.layout.channels, joined=True)
        assert axes is not None
        matrix = torch.einsum(
            "...kmn,...kde->...mdne", self.matrix, axes.mT[..., None] * axes.mT[..., None, :]
        )
        matrix = matrix.flatten(-2).flatten(-3, -2).unsqueeze(-3)
        return Quadratic(matrix, layout.pack(self.layout.unpack(self.vector)), layout)

    def summed(self, axis: int) -> "Quadratic":
        """The sum over groups (axis 0) or classes (1), all of which have the same rows."""
        own = self._alike_along(axis)
        return Quadratic(own.matrix.sum(axis, True), own.vector.sum(axis, True), own.layout)

    def assembled(self, index: Tensor, num_rows: int) -> "Quadratic":
        """The sum over groups, where row i of group s is row ``index[s, i]`` of the result."""
        matrix, vector, layout = self._alike_along(0)
        within = torch.arange(layout.width, device=index.device)
        index, size = (index[..., None] * layout.width + within).flatten(1), num_rows * layout.width

        def add_up(terms: Tensor, places: Tensor, count: int) -> Tensor:
            flat = terms.flatten(3).movedim(3, 1).flatten(0, 1)
            total = flat.new_zeros((count, *flat.shape[1:])).index_add(0, places.flatten(), flat)
            return total.movedim(0, -1)[None]

        matrix = add_up(matrix, index[:, :, None] * size + index[:, None], size**2)
        return Quadratic(matrix.unflatten(-1, (size, size)), add_up(vector, index, size), layout)

    def _alike_along(self, axis: int) -> "Quadratic":
        axes = self.layout.axes
        return self.joined() if axes is not None and axes.size(axis) > 1 else self


def _blockwise(operation: Callable[..., Tensor], matrices: Tensor, vectors: Tensor) -> Tensor:
    """Apply each block's matrix to its vector (..., blocks, size)."""
    if matrices.size(-3) == 1:
        return operation(matrices[..., 0, :, :], vectors.mT).mT
    return operation(matrices, vectors[..., None])[..., 0]
