"""The variant of ``PerformedMotions`` that the search sweeps."""

from dataclasses import dataclass
from functools import cached_property

import pyro
import torch
from torch import Tensor

from pyro_rffhsmm.auto.fitting import steadied
from pyro_rffhsmm.models.performed import PerformedMotions
from pyro_rffhsmm.sweep.updates.by_user import Conditional

POOLED = "pyro_rffhsmm.pooled_noise"
FAINT = 0.03  # a combination of features with a smaller norm, over all positions, is left out


@dataclass(eq=False)
class SearchedMotions(PerformedMotions):
    """The pooled noise is a param, which follows the classes' own. And the weights are fewer.

    Smooth features are nearly collinear. So its features are their principal components, which give
    the same templates for a tenth of the arithmetic.
    """

    def noise_scatter(self, ones: Tensor) -> Tensor:
        unit = ones.diag() if self.full_covariance else ones
        return self.noise_frames * pyro.param(POOLED, unit)

    def basis(self, like: Tensor) -> Tensor:
        return self._components[0].to(like)

    def own_weights(self, weights: Tensor) -> Tensor:
        """From those (C, M, D) of ``PerformedMotions``."""
        return self._components[1].to(weights) @ weights

    def whole_weights(self, weights: Tensor) -> Tensor:
        """And back."""
        return self._components[1].to(weights).T @ weights

    @cached_property
    def _components(self) -> tuple[Tensor, Tensor]:
        """Their values at each position (G, B), and their axes (B, M)."""
        features = super().basis(torch.ones((), dtype=torch.float64))
        values, sizes, axes = torch.linalg.svd(features, full_matrices=False)
        return (values * sizes)[:, sizes > FAINT], axes[sizes > FAINT]


def pool_noise(now: Conditional) -> Tensor:
    """The mean over frames. A hierarchical prior would follow the quietest class instead."""
    seen, precision = now.statistics.moments().seen, now.values["precision"].double()
    frames = seen.amax(-1).sum(-1).view(-1, len(precision)).sum(0) + 1
    noise = torch.linalg.inv(precision) if precision.dim() == 3 else 1 / precision
    return steadied(torch.tensordot(frames / frames.sum(), noise, 1))
