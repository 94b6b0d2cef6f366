"""Gaussian noise around templates that are linear in their weights."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from pyro_rffhsmm.distributions.per_frame import as_inputs
from pyro_rffhsmm.util.tensors import broadcast_shapes, hold


class LinearGaussian(TorchDistribution):
    """A frame of class ``c`` at position ``k`` is ``features[k] @ weights[c]`` plus noise.

    The batch shape is ``(..., C, G)`` for G positions, and the event shape ``(D,)``. It keeps
    the tensors it is given, which is how ``BlockedGibbs`` recognises conjugate sites.

    In a ``HiddenSemiMarkov``, the mean of frame ``t`` also gets ``inputs[t] @ input_weights[c]``,
    and ``x[t - l] @ lag_weights[c, l - 1]`` for ``l`` in ``1..L``; the ``mean`` property has
    neither. Lags cross segment boundaries. Frames before a recording count as zero, and a missing
    value as the last one seen in its channel.

    :param features: ``(..., G, M)``, or ``(..., C, G, M)`` for features that differ by class.
    :param weights: ``(..., C, M, D)``.
    :param precision: inverse noise variances, broadcastable to ``(..., C, D)``.
    :param precision_matrix: instead, inverse covariances, broadcastable to ``(..., C, D, D)``.
    :param lag_weights: ``(..., C or 1, L, D, D)``.
    :param inputs: ``(frames, P)``, the recordings' covariates end to end.
    :param input_weights: ``(..., C or 1, P, D)``.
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
        lag_weights: Tensor | None = None,
        inputs: Tensor | None = None,
        input_weights: Tensor | None = None,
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
        self.lag_weights = None if lag_weights is None else hold(lag_weights)
        self.input_weights = None if input_weights is None else hold(input_weights)
        self.inputs = as_inputs("inputs", inputs, "input_weights", input_weights)
        self.num_lags = 0 if lag_weights is None or lag_weights.dim() < 3 else lag_weights.size(-3)
        self.has_regressors = lag_weights is not None or inputs is not None
        if self.has_regressors:
            classes = self._with_regression(classes)
        super().__init__(classes + features.shape[-2:-1], event[:1], validate_args=validate_args)
        if self._validate_args:
            self._check_values()

    def _with_regression(self, classes: torch.Size) -> torch.Size:
        """Check the shapes of the other weights, and broadcast the classes with theirs."""
        channels, count = self.weights.size(-1), 0 if self.inputs is None else self.inputs.size(1)
        for name, form, tail in (
            ("lag_weights", "lags, channels, channels", (self.num_lags or 1, channels, channels)),
            ("input_weights", "inputs, channels", (count, channels)),
        ):
            given = getattr(self, name)
            if given is None:
                continue
            refusal = ValueError(
                f"{name} has shape {tuple(given.shape)}, but needs (classes or 1, {form}), such "
                f"as {(classes[-1], *tail)}."
            )
            if given.dim() <= len(tail) or given.shape[-len(tail) :] != tail:
                raise refusal
            try:
                classes = broadcast_shapes(classes, given.shape[: -len(tail)])
            except RuntimeError:
                raise refusal from None
        return classes

    def coefficients(self) -> dict[str, Tensor]:
        """Each kind of weights that it has, as (..., C or 1, regressors, D). Not for users."""
        found = {"weights": self.weights}
        if self.lag_weights is not None:
            found["lag_weights"] = self.lag_weights.flatten(-3, -2)
        if self.input_weights is not None:
            found["input_weights"] = self.input_weights
        return found

    def slopes(self) -> Tensor | None:
        """The weights of the lags, then of the inputs; (..., C or 1, J, D). Not for users."""
        if not self.has_regressors:
            return None
        _, *parts = self.coefficients().values()
        classes = broadcast_shapes(*(part.shape[:-2] for part in parts))
        return torch.cat([part.expand(*classes, -1, -1) for part in parts], -2)

    def template(self) -> "LinearGaussian":
        """This distribution without its lags and inputs. Not for users."""
        new = self.expand(self.batch_shape)
        new.lag_weights = new.inputs = new.input_weights = None
        new.num_lags, new.has_regressors = 0, False
        return new

    def _require_no_regressors(self) -> None:
        if self.has_regressors:
            raise ValueError(
                "With lags or inputs, a LinearGaussian needs to know which frame it is asked "
                "about. Pass it to HiddenSemiMarkov as it is, and not subclassed or transformed."
            )

    def _check_values(self) -> None:
        if not all(
            part.isfinite().all() for part in (self.features, *self.coefficients().values())
        ):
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
        self._require_no_regressors()
        mean = self.mean
        noise = mean.new_empty(self.shape(torch.Size(sample_shape))).normal_()
        root = self._precision_root(mean.dtype)
        if not self.full_covariance:
            return mean + noise / root
        return mean + torch.linalg.solve_triangular(root.mT, noise[..., None], upper=True)[..., 0]

    def log_prob(self, value: Tensor) -> Tensor:
        self._require_no_regressors()
        if self._validate_args:
            self._validate_sample(value)
        residual = value - self.mean
        root = self._precision_root(residual.dtype)
        if self.full_covariance:
            white, root = (residual[..., None, :] @ root)[..., 0, :], root.diagonal(0, -2, -1)
        else:
            white = residual * root
        return (root.log() - 0.5 * white.square() - 0.5 * math.log(2 * math.pi)).sum(-1)
