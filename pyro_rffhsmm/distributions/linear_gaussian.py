"""Gaussian noise around templates that are linear in their weights."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from pyro_rffhsmm.util.tensors import broadcast_shapes, hold


class LinearGaussian(TorchDistribution):
    """A frame of class ``c`` at position ``k`` is ``features[k] @ weights[c]`` plus noise.

    The batch shape is ``(..., C, G)`` for G positions, and the event shape ``(D,)``. It keeps
    the tensors it is given, which is how ``BlockedGibbs`` recognises conjugate sites.

    :param features: ``(..., G, M)``, or ``(..., C, G, M)`` for features that differ by class.
    :param weights: ``(..., C, M, D)``.
    :param precision: inverse noise variances, broadcastable to ``(..., C, D)``.
    :param precision_matrix: instead, inverse covariances, broadcastable to ``(..., C, D, D)``.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012 (as torch declares it)
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self,
        features: Tensor,
        weights: Tensor,
        precision: Tensor | float | None = None,
        *,
        precision_matrix: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if (precision is None) == (precision_matrix is None):
            raise ValueError("Give LinearGaussian exactly one of precision and precision_matrix.")
        if weights.dim() < 3 or features.dim() < 2 or features.size(-1) != weights.size(-2):
            raise ValueError(
                "LinearGaussian needs features (positions, M) and weights (classes, M, channels), "
                f"but got {tuple(features.shape)} and {tuple(weights.shape)}."
            )
        noise = precision_matrix if precision is None else precision
        if not isinstance(noise, Tensor):
            noise = torch.as_tensor(noise, dtype=weights.dtype, device=weights.device)
        self.features, self.weights, self.precision = hold(features), hold(weights), hold(noise)
        self.full_covariance = precision_matrix is not None
        event = weights.shape[-1:] * (2 if self.full_covariance else 1)
        try:
            shape = broadcast_shapes(weights.shape[:-2] + event, noise.shape)
            classes = broadcast_shapes(shape[: -len(event)], features.shape[:-2])
        except RuntimeError:
            raise ValueError(
                f"The precision has shape {tuple(noise.shape)}; with these weights it must "
                f"broadcast to {tuple(weights.shape[:-2] + event)}."
            ) from None
        super().__init__(classes + features.shape[-2:-1], event[:1], validate_args=validate_args)
        if self._validate_args:
            self._check_values()

    def _check_values(self) -> None:
        if not (self.weights.isfinite().all() and self.features.isfinite().all()):
            raise ValueError("The features and weights of LinearGaussian must be finite.")
        if self.full_covariance:
            if torch.linalg.cholesky_ex(self.precision).info.any():
                raise ValueError("precision_matrix must be positive definite.")
        elif not (self.precision > 0).all():
            raise ValueError("precision must be positive; give it a prior on positive numbers.")

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "LinearGaussian":
        new = self._get_checked_instance(LinearGaussian, _instance)
        new.__dict__.update(self.__dict__)
        new._batch_shape = broadcast_shapes(batch_shape, self.batch_shape)  # noqa: SLF001
        return new

    @property
    def mean(self) -> Tensor:
        dtype = torch.promote_types(self.features.dtype, self.weights.dtype)
        return (self.features.to(dtype) @ self.weights.to(dtype)).expand(self.shape())

    @property
    def variance(self) -> Tensor:
        if self.full_covariance:
            variance = torch.linalg.inv(self.precision).diagonal(dim1=-2, dim2=-1)
        else:
            variance = torch.atleast_1d(self.precision).reciprocal()
        return variance.unsqueeze(-2).expand(self.shape())

    def _precision_root(self, dtype: torch.dtype) -> Tensor:
        """The precision's Cholesky factor, or its square root, with an axis for positions."""
        if self.full_covariance:
            return torch.linalg.cholesky(self.precision.to(dtype)).unsqueeze(-3)
        return torch.atleast_1d(self.precision).to(dtype).sqrt().unsqueeze(-2)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        mean = self.mean
        noise = mean.new_empty(self.shape(torch.Size(sample_shape))).normal_()
        root = self._precision_root(mean.dtype)
        if not self.full_covariance:
            return mean + noise / root
        return mean + torch.linalg.solve_triangular(root.mT, noise[..., None], upper=True)[..., 0]

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        residual = value - self.mean
        root = self._precision_root(residual.dtype)
        if self.full_covariance:
            white, root = (residual[..., None, :] @ root)[..., 0, :], root.diagonal(0, -2, -1)
        else:
            white = residual * root
        return (root.log() - 0.5 * white.square() - 0.5 * math.log(2 * math.pi)).sum(-1)
