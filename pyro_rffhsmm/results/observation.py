"""What a model does to its ``data`` before it observes it, as in ``obs=data.log()``."""

from collections.abc import Callable

import torch
from torch import Tensor

from pyro_rffhsmm.util.isolation import isolated

_ADVICE = "Transform the recordings before fitting, or use a TransformedDistribution emission."


def is_selection(observed: Tensor, data: Tensor) -> bool:
    """Whether every observed channel is one of the data's, as it is."""
    if observed is data:
        return True
    channels = data.nan_to_num().T
    return all(
        any(torch.allclose(column, channel.to(column)) for channel in channels)
        for column in observed.nan_to_num().T
    )


def require_selection(observed: Tensor, data: Tensor, action: str) -> None:
    if not is_selection(observed, data):
        raise ValueError(
            f"The model transforms its data before it observes it, and that cannot be undone to "
            f"{action} in the data's units. {_ADVICE}"
        )


def observation_jacobian(observe: Callable[[Tensor], Tensor], data: Tensor) -> Tensor:
    """For each frame, what turns a log density of the observed value into one of the data."""
    if is_selection(observe(data), data):
        return data.new_zeros(len(data), dtype=torch.float64)
    leaf = data.detach().requires_grad_()
    with torch.enable_grad():
        observed = observe(leaf)
        if observed.shape == data.shape and observed.requires_grad:
            with isolated(0):
                signs = torch.randn_like(observed).sign()
            (slope,) = torch.autograd.grad(
                observed, leaf, torch.ones_like(observed), retain_graph=True
            )
            (signed,) = torch.autograd.grad(observed, leaf, signs)
            seen = ~data.isnan()
            # If each value maps alone, its slope does not depend on the others' signs.
            if torch.allclose(signed[seen], (signs * slope)[seen]) and slope[seen].all():
                return slope.double().abs().log().where(seen, 0.0).sum(1)
    raise ValueError(
        "The model transforms its data before it observes it, and not value by value, so its "
        f"density is not one of the data. {_ADVICE}"
    )
