"""The generative process of Saito et al., arXiv:2507.10632."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..distributions import HiddenSemiMarkov, LinearGaussian
from ..distributions.gaussian import unwrap
from ..features import RandomFourierFeatures
from .common import check_settings, describe_data, sample_site


@dataclass(eq=False)
class RFFHSMM:
    """RFF-GP-HSMM as a Pyro model: ``model(data, lengths)`` observes, ``data=None`` simulates.

    A prior is repeated to its site's shape. To change more than a prior, override
    :meth:`transitions`, :meth:`durations` or :meth:`emissions` in a subclass. Each is passed a
    frame of ones, which has the data's channels, dtype and device.

    :param lengthscale: in frames; by default a fifth of ``mean_duration``.
    :param features: replaces the ``num_features`` random features of the RBF kernel.
    :param precision: the inverse noise variance, unless ``precision_prior`` is given.
    :param initial_prior: for ``initial`` (C,); by default Dirichlet(0.1).
    :param transition_prior: for ``transition`` (C, C); by default Dirichlet(0.1).
    :param weight_prior: for ``weights`` (C, M, D); by default Normal(0, 1).
    :param precision_prior: for ``precision`` (C, D), or on matrices for (C, D, D).
    :param duration_rate_prior: for ``duration_rate`` (C,), which replaces ``mean_duration``.
    :param num_channels: how many to simulate; data brings its own.
    """

    num_classes: int
    min_duration: int
    mean_duration: float
    max_duration: int
    _: KW_ONLY
    num_features: int = 20
    lengthscale: float | None = None
    features: Callable[[Tensor], Tensor] | None = None
    precision: float = 10.0
    initial_prior: Distribution | None = None
    transition_prior: Distribution | None = None
    weight_prior: Distribution | None = None
    precision_prior: Distribution | None = None
    duration_rate_prior: Distribution | None = None
    censored: str = "end"
    stretch: bool = False
    num_channels: int = 1

    def __post_init__(self) -> None:
        durations = self.min_duration, self.mean_duration, self.max_duration
        check_settings(self.num_classes, *durations, self.censored)
        self.num_classes = int(self.num_classes)
        if self.features is None:
            scale = self.mean_duration / 5 if self.lengthscale is None else self.lengthscale
            self.features = RandomFourierFeatures(self.num_features, scale)

    def __call__(
        self, data: Tensor | None = None, lengths: Tensor | Sequence[int] | None = None
    ) -> Tensor:
        ones, lengths = describe_data(data, lengths, self.num_channels)
        initial, transition = self.transitions(ones)
        hsmm = HiddenSemiMarkov(
            initial,
            transition,
            self.durations(ones),
            self.emissions(ones),
            min_duration=self.min_duration,
            max_duration=self.max_duration,
            lengths=lengths,
            censored=self.censored,
            stretch=self.stretch,
        )
        return pyro.sample("obs", hsmm, obs=data)

    def transitions(self, ones: Tensor) -> tuple[Tensor, Tensor]:
        """The initial (C,) and transition (C, C) probabilities."""
        size = self.num_classes
        sparse = dist.Dirichlet(ones.new_full((size,), 0.1))
        initial = sample_site("initial", self.initial_prior or sparse, size)
        return initial, sample_site("transition", self.transition_prior or sparse, size, size)

    def durations(self, ones: Tensor) -> Distribution:
        """The distribution of a segment's length."""
        if self.duration_rate_prior is None:
            return dist.Poisson(ones[0] * self.mean_duration)
        rate = sample_site("duration_rate", self.duration_rate_prior, self.num_classes)
        return dist.Poisson(rate)

    def emissions(self, ones: Tensor) -> Distribution:
        """The distribution of a frame, for each class and position."""
        assert self.features is not None
        classes, channels = self.num_classes, len(ones)
        features = self.features(torch.arange(self.max_duration).to(ones))
        prior = self.weight_prior or dist.Normal(0 * ones, ones)
        weights = sample_site("weights", prior, classes, features.size(-1), channels)
        if self.precision_prior is None:
            return LinearGaussian(features, weights, self.precision)
        if len(unwrap(self.precision_prior).event_shape) == 2:
            matrix = sample_site("precision", self.precision_prior, classes, channels, channels)
            return LinearGaussian(features, weights, precision_matrix=matrix)
        precision = sample_site("precision", self.precision_prior, classes, channels)
        return LinearGaussian(features, weights, precision)
