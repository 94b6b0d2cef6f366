"""Look through wrappers at what kind of distribution something is."""

from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch.distributions import Distribution, Independent

_WRAPPERS = (Independent, dist.Independent, ExpandedDistribution)  # a subclass may do more


def unwrap(distribution: Any) -> Any:
    """Strip the wrappers that only change a distribution's shape."""
    while type(distribution) in _WRAPPERS:
        distribution = distribution.base_dist
    return distribution


def is_family(distribution: Distribution, name: str) -> bool:
    """Whether this is exactly torch's or Pyro's class of that name. A subclass may differ."""
    return type(unwrap(distribution)) in (getattr(dist, name), getattr(torch.distributions, name))


def base_constraint(support: Any) -> Any:
    """The constraint under ``.to_event`` and mixtures."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support
