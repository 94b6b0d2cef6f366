"""Priors that are mixtures of Normals, and the Normal, or component, that a value came from.

Laplace, Cauchy and Student's t are mixtures over the variance; a spike and slab is a finite one.
"""

from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_rffhsmm.distributions.families import is_family, unwrap

LEAST_VARIANCE = 1e-20  # of the scale squared; a weight exactly at the centre may draw zero


class Components(NamedTuple):
    """A Normal prior for each weight, in float64."""

    loc: Tensor
    variance: Tensor

    def select(self, picks: Tensor) -> "Components":
        """Of several options on the first axis, each weight's pick."""
        return Components(*(field.gather(0, picks[None])[0] for field in self))


def is_normal_mixture(prior: Any) -> bool:
    if is_family(prior, "MixtureSameFamily"):
        return prior.event_shape == () and is_normal_mixture(prior.component_distribution)
    return any(is_family(prior, name) for name in ("Normal", "Laplace", "Cauchy", "StudentT"))


def draw_components(prior: Any, value: Tensor) -> Components:
    """Each value's component, given the value; in float64."""
    prior, value = unwrap(prior), value.double()
    if is_family(prior, "MixtureSameFamily"):
        parts = prior.component_distribution
        logits = prior.mixture_distribution.logits + parts.log_prob(value[..., None])
        choice = dist.Categorical(logits=logits).sample()[..., None]
        each = draw_components(parts, value[..., None].expand_as(logits))
        return Components(*(field.gather(-1, choice)[..., 0] for field in each))
    loc, scale = prior.loc.double().expand_as(value), prior.scale.double()
    distance = (value - loc).abs() / scale
    if is_family(prior, "Normal"):
        variance = torch.ones_like(distance)
    elif is_family(prior, "Laplace"):
        # Its inverse is inverse Gaussian: one of two roots (Michael, Schucany and Haas 1976).
        half = torch.randn_like(distance).square() / 2
        root = distance + half + (half * (2 * distance + half)).sqrt()
        larger = torch.rand_like(root) * (root + distance) <= root
        variance = root.where(larger, distance.square() / root)
    else:
        degrees = torch.as_tensor(getattr(prior, "df", 1.0)).to(value)  # Cauchy's has one
        variance = 1 / dist.Gamma((degrees + 1) / 2, (degrees + distance.square()) / 2).sample()
    return Components(loc, variance.clamp(min=LEAST_VARIANCE) * scale.square())
