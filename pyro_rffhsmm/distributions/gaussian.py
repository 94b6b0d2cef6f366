"""Recognise Gaussian emissions, whichever class states them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_rffhsmm.distributions.families import is_family, unwrap
from pyro_rffhsmm.distributions.linear_gaussian import LinearGaussian


class Gaussian(NamedTuple):
    """A Gaussian emission in float64."""

    loc: Tensor  # (..., C, G, D)
    precision: Tensor  # (..., C, G, D), or when `full` (..., C, D, D)
    full: bool
    slopes: Tensor | None = None  # (..., C, J, D); the mean is `loc + regressors @ slopes`

    @property
    def needs_vectors(self) -> bool:
        """Whether a frame must be taken whole, and not channel by channel."""
        return self.full or self.slopes is not None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Gaussian":
        """With a function applied to each tensor. They all have the same leading axes."""
        slopes = None if self.slopes is None else function(self.slopes)
        return Gaussian(function(self.loc), function(self.precision), self.full, slopes)

    def to_residual(self) -> Tensor:
        """The matrix (..., C, D + J, D) that takes ``[x, regressors]`` to what ``loc`` predicts."""
        channels = self.loc.size(-1)
        identity = torch.eye(channels).to(self.loc).expand(*self.loc.shape[:-2], -1, -1)
        return identity if self.slopes is None else torch.cat([identity, -self.slopes], -2)


def as_gaussian(emission: Distribution) -> Gaussian | None:
    """None unless it is Gaussian, with any correlations the same at every position."""
    base, shape = unwrap(emission), emission.batch_shape + emission.event_shape
    matrix_shape = (*shape[:-2], shape[-1], shape[-1])
    if type(base) is LinearGaussian:
        loc = (base.features.double() @ base.weights.double()).expand(shape)
        precision = torch.atleast_1d(base.precision.double())
        slopes = base.slopes()
        if slopes is not None:
            slopes = slopes.double().expand(*shape[:-2], -1, -1)
        if base.full_covariance:
            return Gaussian(loc, precision.expand(matrix_shape), True, slopes)
        return Gaussian(loc, precision.unsqueeze(-2).expand(shape), False, slopes)
    if is_family(base, "Normal"):
        precision = base.scale.double().pow(-2)
        return Gaussian(base.loc.double().expand(shape), precision.expand(shape), False)
    if is_family(base, "MultivariateNormal"):
        root = base._unbroadcasted_scale_tril.double()  # noqa: SLF001 (shows what is shared)
        if root.dim() == 2 or root.size(-3) == 1:  # the same at every position
            precision = torch.cholesky_inverse(root if root.dim() == 2 else root.squeeze(-3))
            return Gaussian(base.loc.double().expand(shape), precision.expand(matrix_shape), True)
    return None


def regression_of(emission: Distribution) -> LinearGaussian | None:
    """The emission, if it is a ``LinearGaussian`` with lags or inputs."""
    base = unwrap(emission)
    return base if type(base) is LinearGaussian and base.has_regressors else None


def without_regressors(emission: Distribution) -> Distribution:
    """The distribution of what any lags and inputs leave of a frame."""
    regression = regression_of(emission)
    return emission if regression is None else regression.template().expand(emission.batch_shape)
