"""Templates that stretch, with correlated noise."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_rffhsmm.distributions import LinearGaussian
from pyro_rffhsmm.models.common import TemplateModel, sample_site
from pyro_rffhsmm.models.features import RandomFourierFeatures

NUM_FEATURES, LENGTHSCALE = 40, 0.12  # in phase: a template can bend about eight times
CONCENTRATION = 0.5  # Jeffreys' prior; a sparser one would not let a rare transition start
LEAST_SPREAD, MOST_SPREAD = 0.15, 0.25  # of log durations: repetitions vary by about a fifth


@dataclass(eq=False)
class MotionModel(TemplateModel):
    """RFF templates that stretch to fit each segment, with a noise covariance for each class.

    The priors suit channels of mean zero and variance one. The sites are ``initial``,
    ``transition``, ``weights`` and ``precision``, and the three methods can be overridden as in
    :class:`RFFHSMM`.

    :param features: maps phases of the segment, in 0..1, to features. A constant one is added.
        By default 40 random features of the RBF kernel, with a lengthscale of 0.12.
    :param num_positions: a template is piecewise constant over this many phases.
    :param template_scale: the prior standard deviation of a template's level and of its shape.
    :param noise_frames: the noise prior counts as this many frames of unit variance.
    :param num_channels: how many to simulate; data brings its own.
    """

    _: KW_ONLY
    features: Callable[[Tensor], Tensor] | None = None
    num_positions: int = 48
    template_scale: float = 1.0
    noise_frames: float = 3.0
    full_covariance: bool = True
    stretch: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.features is None:
            self.features = RandomFourierFeatures(NUM_FEATURES, LENGTHSCALE)

    def transitions(self, ones: Tensor) -> tuple[Tensor, Tensor]:
        size = self.num_classes
        prior = dist.Dirichlet(ones.new_full((size,), CONCENTRATION))
        return sample_site("initial", prior, size), sample_site("transition", prior, size, size)

    def durations(self, ones: Tensor) -> Distribution:
        """Shared and fixed: learnt durations let classes shrink to parts of a motion."""
        spread = math.log(self.max_duration / self.min_duration) / 6  # three each way to the bounds
        spread = min(max(spread, LEAST_SPREAD), MOST_SPREAD)
        return dist.LogNormal(ones[0] * math.log(self.mean_duration), spread)

    def emissions(self, ones: Tensor) -> Distribution:
        classes, channels, features = self.num_classes, len(ones), self.basis(ones)
        prior = dist.Normal(ones[0] * 0, self.template_scale)
        weights = sample_site("weights", prior, classes, features.size(-1), channels)
        frames, scatter = ones[0] * self.noise_frames, self.noise_scatter(ones)
        if not self.full_covariance:  # under either prior the mean noise is scatter / frames
            gamma = dist.Gamma(1 + frames / 2, scatter / 2)
            precision = sample_site("precision", gamma, classes, channels)
            return LinearGaussian(features, weights, precision)
        root = torch.linalg.cholesky(torch.linalg.inv(scatter.double())).to(ones)
        wishart = dist.Wishart(frames + channels + 1, scale_tril=root)
        precision = sample_site("precision", wishart, classes, channels, channels)
        return LinearGaussian(features, weights, precision_matrix=precision)

    def basis(self, like: Tensor) -> Tensor:
        """A constant and the features, at each position; (G, M). Not for users."""
        assert self.features is not None
        size = self.num_positions if self.stretch else self.max_duration
        phase = (torch.arange(size).to(like) + 0.5) / (size if self.stretch else self.mean_duration)
        return torch.cat([like.new_ones(size, 1), self.features(phase)], -1)

    def noise_scatter(self, ones: Tensor) -> Tensor:
        """The noise prior's sum of squares; (D, D), or (D,). Not for users."""
        return self.noise_frames * (ones.diag() if self.full_covariance else ones)
