"""Hidden semi-Markov models for motions that are repeated at varying speeds.

``MotionModel`` has fixed durations. The package's function ``segment`` by default fits its subclass
``PerformedMotions``, which also learns durations and subjects' offsets.

A *class* is a hidden state, and its *template* is the mean trajectory of its segments. By default a
template is *stretched* to the duration of each segment: it is a function of the *phase*, the
fraction of the segment that has elapsed. With ``stretch=False`` the phase is instead the elapsed
time divided by ``mean_duration``, and so can exceed one. A template is evaluated at G equally
spaced phases, called *positions*. The *spread* of a log-normal duration is the standard deviation
of its log. Several methods take ``ones``, a vector of D ones with the data's dtype and device.

Shapes: C classes, D channels, G positions, M features (including a constant one), and S subjects.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Self

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_rffhsmm.distributions import LinearGaussian
from pyro_rffhsmm.models.base import TemplateModel, ones_and_lengths, sample_site
from pyro_rffhsmm.models.features import RandomFourierFeatures

# The default number of random Fourier features.
DEFAULT_NUM_FEATURES = 40
# The features' default lengthscale, in units of phase.
DEFAULT_LENGTHSCALE = 0.12
# The concentration of the Dirichlet priors, which makes them Jeffreys priors. Under a sparser
# prior, the sampler would hardly ever start to use a rare transition.
CONCENTRATION = 0.5
# The lower limit on the spread of MotionModel's durations. This limit and the upper one are near
# 0.2, because repetitions of a motion vary in length by about a fifth.
MIN_DURATION_SPREAD = 0.15
# The upper limit on the spread of MotionModel's durations.
MAX_DURATION_SPREAD = 0.25
# The default prior median of a class's spread in PerformedMotions. Within one class, durations vary
# by about a sixth.
DEFAULT_MEDIAN_SPREAD = 0.16
# The default prior standard deviation of log(typical) and of log(spread), where `typical` and
# `spread` are the sites of PerformedMotions that hold each class's median duration and spread.
DEFAULT_LOG_PRIOR_SCALE = 0.3
# The prior standard deviation of a subject's offset, for channels that have a variance of one.
OFFSET_SCALE = 0.5

# The remaining constants set the priors of PerformedMotions from the data.
# With more channels than this, a class has too few frames to estimate a full covariance matrix.
MAX_FULL_COVARIANCE_CHANNELS = 33
# The strength of the noise prior is counted in frames, and is about this share of the frames in an
# average class.
NOISE_PRIOR_SHARE = 0.3
# A strong noise prior stops one motion from being divided into classes that differ only in their
# noise. A class with only this many segments is too small to be divided, and needs no such prior.
# So the frames of this many segments are subtracted before NOISE_PRIOR_SHARE is applied.
NOISE_PRIOR_EXEMPT_SEGMENTS = 2
# This many frames are added to the strength, so that the noise prior has some weight even with
# little data.
MIN_NOISE_PRIOR_FRAMES = 3.0
# The strength of the prior on `typical` is counted in segments. It is 0.5 plus this share of the
# segments in an average class.
TYPICAL_PRIOR_SHARE = 0.13
# The prior standard deviation of log(typical) is this, divided by the square root of the strength.
TYPICAL_PRIOR_SCALE = 0.2
# The spread of a class's examples is shrunk towards this value, which has the weight of
# EXAMPLE_SPREAD_WEIGHT examples.
EXAMPLE_SPREAD = 0.25
EXAMPLE_SPREAD_WEIGHT = 3
# The prior standard deviations of log(typical) and of log(spread) for a class with examples. They
# are small, so that unlabelled segments barely move the sites.
EXAMPLE_TYPICAL_PRIOR_SCALE = 0.03
EXAMPLE_SPREAD_PRIOR_SCALE = 0.05


@dataclass(eq=False)
class MotionModel(TemplateModel):
    """A hidden semi-Markov model with templates that stretch, and with correlated noise.

    A recording is a sequence of frames with D channels, and consists of consecutive segments. Each
    segment belongs to one of C classes, which are the hidden states. Its frames follow the class's
    *template*, a mean trajectory that is a weighted sum of M features. Unlike in :class:`RFFHSMM`,
    the features depend on the *phase*, the fraction of the segment that has elapsed. A fast and a
    slow repetition of a motion therefore share one template. By default the generative process
    is::

        initial       ~ Dirichlet(0.5)                    # site of shape (C,)
        transition[c] ~ Dirichlet(0.5)                    # site of shape (C, C)
        weights[c]    ~ Normal(0, template_scale)         # site of shape (C, M, D)
        precision[c]  ~ Wishart(noise_frames + D + 1, I / noise_frames)    # site, (C, D, D)
        for each segment of each recording:
            c ~ Categorical(initial for the first segment, else transition[previous c])
            k ~ LogNormal(log(mean_duration), spread), restricted to min_duration .. max_duration
            for t in 0 .. k - 1:
                phase = (t + 1/2) / k, rounded to one of num_positions values
                frame ~ MultivariateNormal([1, features(phase)] @ weights[c], inverse(precision[c]))

    Here ``spread`` is a constant between 0.15 and 0.25, derived from ``min_duration`` and
    ``max_duration``. The priors suit channels with a mean of zero and a variance of one. An
    instance is a Pyro model: ``model(data, lengths)`` observes the concatenated recordings
    ``data``, and ``model(None, lengths)`` simulates recordings. To write a variant, override
    ``transitions``, ``durations`` or ``emissions`` in a subclass.

    :param num_classes: the number of classes, C.
    :param min_duration: the shortest allowed segment, in frames.
    :param mean_duration: the typical length of a segment, in frames. It is the median of the
        log-normal distribution, before the distribution is restricted to the allowed durations.
    :param max_duration: the longest allowed segment, in frames.
    :param censored: which edges of a recording may cut a segment short. With ``"none"`` a recording
        starts and ends at segment boundaries, with ``"end"`` its last segment may be incomplete,
        and with ``"both"`` its first segment may be incomplete too.
    :param stretch: if false, templates are not stretched. The phase of frame t is then
        ``(t + 1/2) / mean_duration`` in every segment, so it exceeds one in long segments, and
        ``num_positions`` is ignored.
    :param num_channels: the number of channels to simulate. It is ignored when there is data.
    :param features: a function that maps a vector of phases to a matrix with a row of features for
        each phase. The model adds a constant feature. The default is 40
        :class:`RandomFourierFeatures` of the RBF kernel, with a lengthscale of 0.12.
    :param num_positions: the resolution of a template. The phases from 0 to 1 are divided into this
        many equal intervals, and a template is constant within each interval.
    :param template_scale: the prior standard deviation of the weights. With the default features, a
        template's constant level has about this size, and so does the template's variation around
        that level.
    :param noise_frames: the strength of the prior on the noise. The prior carries as much
        information as this many frames with a variance of one.
    :param full_covariance: if false, the noise is independent between channels. The site
        ``precision`` then has shape ``(C, D)`` and a Gamma prior.

    Example:

    >>> import torch
    >>> from pyro import poutine
    >>> from pyro_rffhsmm import MotionModel
    >>> model = MotionModel(3, min_duration=5, mean_duration=10, max_duration=20, num_channels=2)
    >>> trace = poutine.trace(model).get_trace(None, [50, 40])
    >>> for name in trace.stochastic_nodes:
    ...     print(name, tuple(trace.nodes[name]["value"].shape))
    initial (3,)
    transition (3, 3)
    weights (3, 41, 2)
    precision (3, 2, 2)
    obs (90, 2)
    """

    _: KW_ONLY
    features: Callable[[Tensor], Tensor] | None = None
    num_positions: int = 48
    template_scale: float = 1.0
    noise_frames: float = 3.0
    full_covariance: bool = True
    stretch: bool = True

    def __post_init__(self) -> None:
        """Check the classes, durations and censoring, and create default features if needed."""
        super().__post_init__()
        if self.features is None:
            self.features = RandomFourierFeatures(DEFAULT_NUM_FEATURES, DEFAULT_LENGTHSCALE)

    def transitions(self, ones: Tensor) -> tuple[Tensor, Tensor]:
        """Sample the sites ``initial`` and ``transition`` from Dirichlet(0.5) priors.

        :param ones: a vector ``(D,)`` of ones, with the data's dtype and device.
        :returns: the probabilities ``(C,)`` of a recording's first class, and the transition matrix
            ``(C, C)``, whose row c holds the probabilities of the class that follows class c.

        Example:

        >>> initial, transition = model.transitions(torch.ones(2))
        >>> initial.shape, transition.shape
        (torch.Size([3]), torch.Size([3, 3]))
        """
        num_classes = self.num_classes
        prior = dist.Dirichlet(ones.new_full((num_classes,), CONCENTRATION))
        initial = sample_site("initial", prior, num_classes)
        return initial, sample_site("transition", prior, num_classes, num_classes)

    def durations(self, ones: Tensor) -> Distribution:
        """Return the fixed log-normal distribution of durations that all classes share.

        It is not learnt, because under a vague prior a class's segments can shrink until they cover
        only a fragment of a motion. The standard deviation of the log duration is
        ``log(max_duration / min_duration) / 6``, limited to the range 0.15 to 0.25.

        :param ones: a vector ``(D,)`` of ones, with the data's dtype and device.
        :returns: a distribution whose median is ``mean_duration``. The model evaluates its density
            at the integers ``min_duration .. max_duration``, and normalises those values.

        Example:

        >>> duration = model.durations(torch.ones(2))
        >>> type(duration).__name__, round(duration.loc.exp().item())
        ('LogNormal', 10)
        """
        # On the log scale, let the shortest and longest durations be six standard deviations apart.
        spread = math.log(self.max_duration / self.min_duration) / 6
        spread = min(max(spread, MIN_DURATION_SPREAD), MAX_DURATION_SPREAD)
        return dist.LogNormal(ones[0] * math.log(self.mean_duration), spread)

    def emissions(self, ones: Tensor) -> Distribution:
        """Sample the sites ``weights`` and ``precision``, and return the distribution of a frame.

        :param ones: a vector ``(D,)`` of ones, with the data's dtype and device.
        :returns: a :class:`LinearGaussian` for each class and each position along its template. The
            event shape is ``(D,)``. The batch shape is ``(C, num_positions)``, or
            ``(C, max_duration)`` if templates are not stretched.

        Example:

        >>> emission = model.emissions(torch.ones(2))
        >>> emission.batch_shape, emission.event_shape
        (torch.Size([3, 48]), torch.Size([2]))
        """
        num_classes = self.num_classes
        num_channels = len(ones)
        features = self.basis(ones)
        weight_prior = dist.Normal(ones[0] * 0, self.template_scale)
        weights = sample_site("weights", weight_prior, num_classes, features.size(-1), num_channels)

        # Under either prior below, the mean of the noise covariance is scatter / noise_frames.
        noise_frames = ones[0] * self.noise_frames
        scatter = self.noise_scatter(ones)
        if not self.full_covariance:
            gamma = dist.Gamma(1 + noise_frames / 2, scatter / 2)
            precision = sample_site("precision", gamma, num_classes, num_channels)
            return LinearGaussian(features, weights, precision)
        scale_tril = torch.linalg.cholesky(torch.linalg.inv(scatter.double())).to(ones)
        wishart = dist.Wishart(noise_frames + num_channels + 1, scale_tril=scale_tril)
        precision = sample_site("precision", wishart, num_classes, num_channels, num_channels)
        return LinearGaussian(features, weights, precision_matrix=precision)

    def basis(self, like: Tensor) -> Tensor:
        """Return the features at each template position, with a first column of ones; (G, M).

        The templates are ``basis @ weights``. If templates are stretched, G is ``num_positions``
        and position g has the phase ``(g + 1/2) / G``. Otherwise G is ``max_duration``, and the
        phase is ``(g + 1/2) / mean_duration``.

        This method is internal to the package.

        :param like: any tensor with the dtype and device that the result should have.
        """
        assert self.features is not None
        num_positions = self.num_positions if self.stretch else self.max_duration
        positions_per_segment = num_positions if self.stretch else self.mean_duration
        phase = (torch.arange(num_positions).to(like) + 0.5) / positions_per_segment
        return torch.cat([like.new_ones(num_positions, 1), self.features(phase)], -1)

    def noise_scatter(self, ones: Tensor) -> Tensor:
        """Return ``noise_frames`` times the prior mean of the noise covariance.

        The result is the prior's scatter matrix, which is the inverse of the Wishart's scale
        matrix. In ``MotionModel`` the prior mean is the identity. The result is (D, D), or only the
        diagonal (D,) if ``full_covariance`` is false. This method is internal to the package.
        """
        return self.noise_frames * (ones.diag() if self.full_covariance else ones)


@dataclass(eq=False)
class PerformedMotions(MotionModel):
    """The model of :func:`segment`: a :class:`MotionModel` with learnt durations and offsets.

    A *subject* is a person or animal that performs the motions in some of the recordings. The model
    has all of ``MotionModel``'s sites, and three more::

        typical[c] ~ LogNormal(*typical_prior)    # (C,), the median duration of class c
        spread[c]  ~ LogNormal(*spread_prior)     # (C,), the standard deviation of its log duration
        offsets[s] ~ Normal(0, 0.5)               # (S, D), added to subject s's frames if S > 1

    A segment of class c has a duration from ``LogNormal(log(typical[c]), spread[c])``, restricted
    to ``min_duration .. max_duration``. Narrow priors stop a class from shrinking to a fragment of
    a motion. To write a variant, override ``transitions``, ``durations`` or ``emissions`` in a
    subclass, and pass that as ``segment(..., model=)``. The offsets are added only if the emission
    is a :class:`LinearGaussian` without lags or inputs.

    :param num_classes: the number of classes, C.
    :param min_duration: the shortest allowed segment, in frames.
    :param mean_duration: the typical length of a segment, in frames.
    :param max_duration: the longest allowed segment, in frames.
    :param censored: which edges of a recording may cut a segment short, as in ``MotionModel``.
    :param stretch: whether a template is stretched to the duration of each segment.
    :param num_channels: the number of channels to simulate. It is ignored when there is data.
    :param features: a function from phases to features, as in ``MotionModel``.
    :param num_positions: the number of phases at which a template is evaluated.
    :param template_scale: the prior standard deviation of the weights.
    :param noise_frames: the strength of the prior on the noise, in frames. The default is 3, but
        grows with the data in :meth:`with_data_size`.
    :param full_covariance: whether the noise is correlated between channels. By default it is,
        unless :meth:`with_data_size` is told of more than 33 channels.
    :param num_subjects: the number of subjects, S.
    :param pooled_noise: the prior mean of each class's noise covariance. It is a matrix ``(D, D)``,
        or only the diagonal ``(D,)`` if ``full_covariance`` is false. The default is the identity,
        until :meth:`with_pooled_noise` replaces it.
    :param typical_prior: the mean and the standard deviation of ``log(typical)``, with shape
        ``(2,)``, or ``(2, C)`` to differ between classes. By default ``typical`` is near
        ``mean_duration``.
    :param spread_prior: the mean and the standard deviation of ``log(spread)``, with shape ``(2,)``
        or ``(2, C)``. By default ``spread`` is near 0.16.

    Example:

    >>> import torch
    >>> from pyro import poutine
    >>> from pyro_rffhsmm import PerformedMotions
    >>> model = PerformedMotions(3, 5, 10, 20, num_channels=2, num_subjects=2)
    >>> poutine.trace(model).get_trace(None, [50, 40], subjects=[0, 1]).stochastic_nodes
    ['initial', 'transition', 'typical', 'spread', 'weights', 'precision', 'offsets', 'obs']
    """

    _: KW_ONLY
    num_positions: int = 24
    template_scale: float = 0.45
    # For these two, `__post_init__` replaces None.
    noise_frames: float = None  # type: ignore[assignment]
    full_covariance: bool = None  # type: ignore[assignment]
    num_subjects: int = 1
    pooled_noise: Tensor | None = None
    typical_prior: Tensor | None = None
    spread_prior: Tensor | None = None

    # Whether the user left an argument out, so that the `with_` methods may choose it. A model from
    # an older file has these class attributes.
    _has_default_noise_frames = _has_default_covariance = _has_default_pooled_noise = True

    def __post_init__(self) -> None:
        """Check the arguments, and fill in those that were left out."""
        super().__post_init__()
        self._has_default_noise_frames = self.noise_frames is None
        self._has_default_covariance = self.full_covariance is None
        self._has_default_pooled_noise = self.pooled_noise is None
        if self._has_default_noise_frames:
            self.noise_frames = MIN_NOISE_PRIOR_FRAMES
        if self._has_default_covariance:
            self.full_covariance = True

    def __call__(
        self,
        data: Tensor | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        subjects: Tensor | Sequence[int] | None = None,
    ) -> Tensor:
        """Run the Pyro model, and return the observed or simulated frames.

        :param data: (frames, D), the concatenated recordings, or None to simulate.
        :param lengths: the number of frames in each recording.
        :param subjects: for each recording, the index of its subject, from 0 to S - 1. If this is
            None, or the model has only one subject, the site ``offsets`` is still sampled but is
            not added to the frames.
        :returns: the value of the site ``obs``, which is ``data`` or the simulated frames.

        Example:

        >>> model(None, [50, 40], subjects=[0, 1]).shape
        torch.Size([90, 2])
        """
        ones, lengths = ones_and_lengths(data, lengths, self.num_channels)
        initial, transition = self.transitions(ones)
        duration = self.durations(ones)
        emission = self.emissions(ones)
        offset_prior = dist.Normal(0 * ones, OFFSET_SCALE)
        offsets = sample_site("offsets", offset_prior, self.num_subjects, len(ones))
        has_subjects = subjects is not None and self.num_subjects > 1
        if not has_subjects or type(emission) is not LinearGaussian or emission.has_regressors:
            return self.observe(data, lengths, initial, transition, duration, emission)

        # Express the offsets as a regression on a constant input, with weights for each subject.
        precision_keyword = "precision_matrix" if emission.full_covariance else "precision"
        emission = LinearGaussian(
            emission.features,
            emission.weights,
            inputs=ones.new_ones(int(torch.as_tensor(lengths).sum()), 1),
            input_weights=offsets[:, None, None],
            **{precision_keyword: emission.precision},  # type: ignore[arg-type]
        )
        return self.observe(data, lengths, initial, transition, duration, emission, groups=subjects)

    def duration_priors(self, ones: Tensor) -> dict[str, Tensor]:
        """Return the parameters of the log-normal priors of ``typical`` and ``spread``.

        This method is internal to the package.

        :param ones: any tensor with the dtype and device that the results should have.
        :returns: for each of the two site names, a tensor (2, C). Its rows are the mean and the
            standard deviation of the log of that site.
        """

        def for_each_class(prior: Tensor | None, default_median: float) -> Tensor:
            """Expand a prior's parameters to (2, C), using the default if there are none."""
            if prior is None:
                prior = ones.new_tensor([math.log(default_median), DEFAULT_LOG_PRIOR_SCALE])
            return prior.to(ones).view(2, -1).expand(2, self.num_classes)

        return {
            "typical": for_each_class(self.typical_prior, self.mean_duration),
            "spread": for_each_class(self.spread_prior, DEFAULT_MEDIAN_SPREAD),
        }

    def durations(self, ones: Tensor) -> Distribution:
        """Sample ``typical`` and ``spread``, and return each class's log-normal durations.

        :param ones: a vector ``(D,)`` of ones, with the data's dtype and device.
        :returns: a distribution with batch shape ``(C,)``. The model evaluates its density at the
            integers ``min_duration .. max_duration``, and normalises those values.

        Example:

        >>> model.durations(torch.ones(2)).batch_shape
        torch.Size([3])
        """
        priors = self.duration_priors(ones)
        typical = sample_site("typical", dist.LogNormal(*priors["typical"]), self.num_classes)
        spread = sample_site("spread", dist.LogNormal(*priors["spread"]), self.num_classes)
        return dist.LogNormal(typical.log(), spread)

    def noise_scatter(self, ones: Tensor) -> Tensor:
        """Return ``noise_frames`` times ``pooled_noise``, which defaults to the identity.

        This method is internal to the package.
        """
        if self.pooled_noise is None:
            return super().noise_scatter(ones)
        return self.noise_frames * self.pooled_noise.to(ones)

    # The optional methods through which `segment` adapts a model's priors to the data.

    def with_data_size(self, num_frames: int, num_channels: int, num_subjects: int) -> Self:
        """Return a copy for data of this size. :func:`segment` calls this on each model it builds.

        Neighbouring frames of real recordings are correlated, so the likelihood overstates their
        evidence, and would overwhelm any fixed prior. The priors of the noise and of ``typical``
        therefore get stronger with the number of frames. The copy has the given ``num_channels``
        and ``num_subjects``, but keeps any other argument that you passed to the class.

        :param num_frames: how many frames the model will be fitted to.
        :param num_channels: the number of channels, D.
        :param num_subjects: the number of subjects, S.
        :returns: the copy.

        Example:

        >>> round(model.with_data_size(3000, num_channels=2, num_subjects=1).noise_frames)
        297
        """
        sized = copy.copy(self)
        sized.num_channels, sized.num_subjects = num_channels, num_subjects
        frames_per_class = num_frames / self.num_classes
        if self._has_default_noise_frames:
            counted_frames = frames_per_class - NOISE_PRIOR_EXEMPT_SEGMENTS * self.mean_duration
            sized.noise_frames = MIN_NOISE_PRIOR_FRAMES + NOISE_PRIOR_SHARE * max(0, counted_frames)
        if self._has_default_covariance:
            sized.full_covariance = num_channels <= MAX_FULL_COVARIANCE_CHANNELS
        if self.typical_prior is None:
            strength = 0.5 + TYPICAL_PRIOR_SHARE * frames_per_class / self.mean_duration
            scale = TYPICAL_PRIOR_SCALE / math.sqrt(strength)
            sized.typical_prior = torch.tensor([math.log(self.mean_duration), scale])
        return sized

    def with_example_durations(self, labels: Tensor, durations: Tensor) -> Self:
        """Return a copy whose duration priors are estimated from segments that the user labelled.

        For each class that has such examples, ``typical`` and ``spread`` get narrow priors that are
        centred on estimates from the examples' log durations. The other classes keep their priors.

        :param labels: the class of each example.
        :param durations: its number of frames, which is at most ``max_duration``.
        :returns: the copy.

        Example:

        >>> taught = model.with_example_durations(torch.tensor([0, 0]), torch.tensor([8, 18]))
        >>> taught.typical_prior[0].exp().round().tolist()  # the prior medians
        [12.0, 10.0, 10.0]
        """
        labels, log_durations = labels.cpu(), durations.double().log().cpu()
        num_examples = labels.bincount(minlength=self.num_classes)
        log_typical = labels.bincount(log_durations, self.num_classes) / num_examples.clamp(min=1)
        squares = labels.bincount((log_durations - log_typical[labels]).square(), self.num_classes)
        squares = squares + EXAMPLE_SPREAD_WEIGHT * EXAMPLE_SPREAD**2
        spread = (squares / (num_examples - 1 + EXAMPLE_SPREAD_WEIGHT)).sqrt()
        old_priors = self.duration_priors(log_durations)

        def prior(name: str, loc: Tensor, scale: float) -> Tensor:
            """Return a site's locations and scales (2, C), which are new where examples exist."""
            empirical = torch.stack([loc, torch.full_like(loc, scale)])
            return empirical.where(num_examples > 0, old_priors[name])

        updated = copy.copy(self)
        updated.typical_prior = prior("typical", log_typical, EXAMPLE_TYPICAL_PRIOR_SCALE)
        updated.spread_prior = prior("spread", spread.log(), EXAMPLE_SPREAD_PRIOR_SCALE)
        return updated

    def with_pooled_noise(self, covariance: Tensor) -> Self:
        """Return a copy whose noise prior is centred on the noise of all the classes together.

        :func:`segment` calls this in each sweep of its search, and keeps the last estimate. A
        ``pooled_noise`` that you gave is kept.

        :param covariance: ``(D, D)``, or only the variances ``(D,)``.
        :returns: the copy.

        Example:

        >>> model.with_pooled_noise(0.5 * torch.eye(2)).pooled_noise.tolist()
        [[0.5, 0.0], [0.0, 0.5]]
        """
        updated = copy.copy(self)
        if self._has_default_pooled_noise:
            has_right_shape = covariance.dim() == (2 if self.full_covariance else 1)
            updated.pooled_noise = covariance if has_right_shape else covariance.diag()
        return updated
