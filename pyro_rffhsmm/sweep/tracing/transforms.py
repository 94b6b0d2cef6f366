"""Maps between a site's support and unconstrained real numbers."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import biject_to, constraints
from torch.nn.functional import pad

from pyro_rffhsmm.distributions.families import base_constraint, unwrap


def has_continuous_prior(fn: Any) -> bool:
    """Whether a site with this distribution has the maps below, and a density to follow."""
    if isinstance(unwrap(fn), dist.Delta):
        return False
    try:
        support = base_constraint(fn.support)
        if support is not constraints.positive_definite:
            biject_to(support)
    except (NotImplementedError, AttributeError):
        return False
    return True


def constrain(support: constraints.Constraint, free: Tensor) -> tuple[Tensor, Tensor]:
    """The value, and the log determinant of the Jacobian up to a constant."""
    support = base_constraint(support)
    if support is constraints.simplex:  # torch's stick-breaking loses the small entries
        logits = pad(free, (0, 1)).log_softmax(-1)
        return logits.exp(), logits.sum()
    if support is constraints.positive_definite:  # the upper triangle of `free` is left at rest
        diagonal = free.diagonal(0, -2, -1)
        root = free.tril(-1) + diagonal.exp().diag_embed()
        powers = torch.arange(free.size(-1) + 1, 1, -1, device=free.device)
        return root @ root.mT, (powers * diagonal).sum()
    transform = biject_to(support)
    value = transform(free)
    return value, transform.log_abs_det_jacobian(free, value).sum()


def unconstrain(support: constraints.Constraint, value: Tensor) -> Tensor:
    """The inverse of :func:`constrain`, in float64."""
    support, value = base_constraint(support), value.double()
    if support is constraints.simplex:
        return value[..., :-1].log() - value[..., -1:].log()
    if support is constraints.positive_definite:
        root = torch.linalg.cholesky(value)
        return root.tril(-1) + root.diagonal(0, -2, -1).log().diag_embed()
    return biject_to(support).inv(value)
