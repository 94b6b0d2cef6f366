"""Transition matrices (..., C, C), and their rows without the diagonal (..., C, C - 1)."""

import torch
from torch import Tensor


def add_diagonal(rows: Tensor) -> Tensor:
    """The square matrix, with zeros on the diagonal."""
    square = rows.new_zeros((*rows.shape[:-1], rows.size(-2)))
    return square.masked_scatter(_off_diagonal(square), rows)


def drop_diagonal(square: Tensor) -> Tensor:
    return square[..., _off_diagonal(square)].view(*square.shape[:-1], square.size(-1) - 1)


def _off_diagonal(square: Tensor) -> Tensor:
    return ~torch.eye(square.size(-1), dtype=torch.bool, device=square.device)
