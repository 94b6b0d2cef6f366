"""Small helpers for the tensors that a distribution is built from."""

from collections.abc import Sequence

import torch
from torch import Tensor


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """As torch's, which is slow enough to show in a model that runs in every sweep."""
    longest = torch.Size(sorted(shapes, key=len)[-1])
    if all(tuple(shape) == longest[len(longest) - len(shape) :] for shape in shapes):
        return longest
    return torch.broadcast_shapes(*shapes)


def hold(tensor: Tensor) -> Tensor:
    """The tensor itself; of a network's parameter a view, which the sampler can substitute."""
    return tensor.view_as(tensor) if isinstance(tensor, torch.nn.Parameter) else tensor
