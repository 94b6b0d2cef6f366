"""Priors for the transition matrix."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor


def sticky_prior(
    num_classes: int, concentration: Tensor | float = 1.0, stickiness: Tensor | float = 5.0
) -> dist.Independent:
    """Dirichlet rows (C, C), with ``stickiness`` extra counts for a class following itself."""
    concentration = torch.as_tensor(concentration)
    stay = stickiness * torch.eye(num_classes, device=concentration.device)
    return dist.Dirichlet(concentration + stay).to_event(1)


def hierarchical_transitions(
    num_classes: int,
    concentration: Tensor | float = 5.0,
    diversity: Tensor | float = 3.0,
    stickiness: Tensor | float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Sample a weak-limit hierarchical Dirichlet process, which leaves unneeded classes empty.

    Returns the sites ``initial`` and ``transition``. The site ``popularity`` holds independent
    Gamma variables; normalised, they are the Dirichlet-distributed shares of the classes.

    :param num_classes: an upper bound on the number of classes.
    :param concentration: how closely every row follows the shares.
    :param diversity: larger values favour more classes.
    :param stickiness: extra counts for a class following itself.
    """
    shape = torch.as_tensor(diversity / num_classes)
    popularity = pyro.sample("popularity", dist.Gamma(shape, 1.0).expand([num_classes]).to_event(1))
    counts = concentration * popularity / popularity.sum(-1, keepdim=True)
    counts = counts.clamp(min=torch.finfo(counts.dtype).tiny)
    initial = pyro.sample("initial", dist.Dirichlet(counts))
    rows = sticky_prior(num_classes, counts[..., None, :], stickiness)
    return initial, pyro.sample("transition", rows)
