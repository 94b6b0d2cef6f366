"""What the ready-made models share: argument checks, and priors of any shape."""

from collections.abc import Sequence

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..distributions.checks import check_bounds, check_count
from ..limits import require_bytes


def check_settings(
    num_classes: int, min_duration: int, mean_duration: float, max_duration: int, censored: str
) -> None:
    check_count("num_classes", num_classes)
    require_bytes({"num_classes": 100 * int(num_classes) ** 2})  # before any matrix is drawn
    check_bounds(min_duration, max_duration, censored)
    if not min_duration <= mean_duration <= max_duration:
        raise ValueError(
            f"mean_duration ({mean_duration}) is outside min_duration..max_duration "
            f"({min_duration}..{max_duration}). Put the three in order."
        )


def describe_data(
    data: Tensor | None, lengths: Tensor | Sequence[int] | None, num_channels: int
) -> tuple[Tensor, Tensor | Sequence[int]]:
    """A frame of ones with the data's channels, dtype and device; and the lengths."""
    if data is None:
        if lengths is None:
            raise ValueError("To simulate, give the lengths: model(None, [200, 150]).")
        return torch.ones(num_channels), lengths
    if data.dim() < 2:
        raise ValueError("The data needs shape (frames, channels); use data[:, None].")
    return data.new_ones(data.size(-1)), [data.size(-2)] if lengths is None else lengths


def sample_site(name: str, prior: Distribution, *shape: int) -> Tensor:
    """Sample one site of this whole shape, repeating ``prior`` as needed."""
    batch = torch.Size(shape[: len(shape) - len(prior.event_shape)])
    try:
        fits = torch.broadcast_shapes(prior.batch_shape, batch) + prior.event_shape == shape
    except RuntimeError:
        fits = False
    if not fits:
        raise ValueError(
            f"The prior for {name!r} has shape {tuple(prior.batch_shape + prior.event_shape)}; "
            f"give one that broadcasts to {shape}."
        )
    return pyro.sample(name, dist.Independent(prior.expand(batch), len(batch)))
