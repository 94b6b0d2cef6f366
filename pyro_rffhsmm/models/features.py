"""Bases whose inner products give, or approximate, a stationary kernel of unit variance."""

import math
from typing import Literal, get_args

import torch
from torch import Tensor

from pyro_rffhsmm.util.checks import check_count

MATERN_ORDERS = {"matern12": 1, "matern32": 3, "matern52": 5}  # twice the smoothness
KernelName = Literal["rbf", "matern12", "matern32", "matern52", "periodic"]
KERNELS = get_args(KernelName)


class _Kernel:
    def __init__(self, lengthscale: float, kernel: KernelName, period: float | None) -> None:
        if kernel not in KERNELS:
            raise ValueError(f"Unknown kernel {kernel!r}. Choose from {', '.join(KERNELS)}.")
        if (kernel == "periodic") != (period is not None):
            raise ValueError('Give a period with kernel="periodic", and with no other kernel.')
        if isinstance(lengthscale, Tensor):
            raise TypeError(
                "Give the constructor a number. Pass a latent lengthscale to the call instead: "
                "features(positions, lengthscale)."
            )
        if not (lengthscale > 0 and (period is None or period > 0)):
            raise ValueError("The lengthscale and the period must be positive.")
        self.lengthscale, self.kernel, self.period = float(lengthscale), kernel, period

    def _inputs(self, positions: Tensor, lengthscale: Tensor | float | None) -> Tensor:
        """Positions in lengthscales; (..., G, 1), or on a circle (..., G, 2)."""
        points = positions.double()[..., None]
        if self.period is not None:
            radius = self.period / (2 * math.pi)
            points = radius * torch.cat([(points / radius).cos(), (points / radius).sin()], -1)
        return self._in_lengthscales(points, lengthscale)

    def _in_lengthscales(self, matrix: Tensor, lengthscale: Tensor | float | None) -> Tensor:
        if isinstance(lengthscale, Tensor):
            return matrix / lengthscale[..., None, None]
        return matrix / (self.lengthscale if lengthscale is None else lengthscale)

    def covariance(self, positions: Tensor, lengthscale: Tensor | float | None = None) -> Tensor:
        """The exact kernel matrix; (..., G, G), in float64."""
        unit = self._inputs(positions, 1.0)
        distance = (unit[..., None, :] - unit[..., None, :, :]).norm(dim=-1)
        distance = self._in_lengthscales(distance, lengthscale)
        if self.kernel not in MATERN_ORDERS:
            return (-0.5 * distance.square()).exp()
        order = MATERN_ORDERS[self.kernel]
        scaled = math.sqrt(order) * distance
        terms = [torch.ones_like(scaled), scaled, scaled.square() / 3]
        return sum(terms[: (order + 1) // 2]) * (-scaled).exp()


def _float_like(features: Tensor, positions: Tensor) -> Tensor:
    return features.to(positions.dtype if positions.is_floating_point() else torch.float32)


class RandomFourierFeatures(_Kernel):
    """``sqrt(2 / M) cos(frequency * position + phase)``, with frequencies drawn once.

    Call it with positions ``(G,)`` for features ``(G, M)``. A second argument replaces the
    lengthscale; it may be a latent site, and with shape ``(C,)`` gives features ``(C, G, M)``.

    :param kernel: ``"rbf"``, ``"matern12"``, ``"matern32"``, ``"matern52"`` or ``"periodic"``.
        The last is the RBF kernel on a circle of circumference ``period``.
    :param lengthscale: in the units of the positions.
    :param seed: seeds a private generator.
    """

    def __init__(
        self,
        num_features: int = 20,
        lengthscale: float = 1.0,
        seed: int = 0,
        *,
        kernel: KernelName = "rbf",
        period: float | None = None,
    ) -> None:
        super().__init__(lengthscale, kernel, period)
        check_count("num_features", num_features)
        self.num_features = num_features
        generator = torch.Generator().manual_seed(seed)
        # Two rows for frequencies and five for a chi-square, so that kernels share their draws.
        noise = torch.empty((7, num_features), dtype=torch.float64).normal_(generator=generator)
        self.frequencies = noise[: 1 if period is None else 2].clone()
        if kernel in MATERN_ORDERS:  # the spectrum is Student's t
            self.frequencies /= noise[-MATERN_ORDERS[kernel] :].square().mean(0).sqrt()
        self.phases = torch.empty_like(noise[0]).uniform_(0, 2 * math.pi, generator=generator)

    def __call__(self, positions: Tensor, lengthscale: Tensor | float | None = None) -> Tensor:
        inputs = self._inputs(positions, lengthscale)
        angles = inputs @ self.frequencies.to(inputs.device) + self.phases.to(inputs.device)
        return _float_like(math.sqrt(2 / self.num_features) * angles.cos(), positions)


class ExactFeatures(_Kernel):
    """A square root of the kernel matrix: G features for G positions, and the exact GP.

    The arguments and the call are those of :class:`RandomFourierFeatures`.
    """

    JITTER = 1e-9  # smooth kernels are singular to rounding

    def __init__(
        self, lengthscale: float = 1.0, *, kernel: KernelName = "rbf", period: float | None = None
    ) -> None:
        super().__init__(lengthscale, kernel, period)

    def __call__(self, positions: Tensor, lengthscale: Tensor | float | None = None) -> Tensor:
        covariance = self.covariance(positions, lengthscale)
        identity = torch.eye(len(positions), dtype=torch.float64, device=positions.device)
        return _float_like(torch.linalg.cholesky(covariance + self.JITTER * identity), positions)
