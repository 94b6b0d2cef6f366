"""The conjugate surrogate, a simple model under which the search scores clusters of segments.

The search finds a starting point for the Gibbs sampler. A *cluster* is a set of segments that the
search treats as one class. The search's moves, in the module ``moves``, compare thousands of
clusterings by their *log evidence*: the log marginal likelihood of the frames, with each cluster's
template (its mean trajectory) and noise integrated out. Under the user's model the evidence may
have no closed form. So ``build_surrogate`` approximates that model with a Bayesian linear
regression whose priors are read from a trace of the model. A poor approximation affects only where
the sampler starts.

The surrogate is fitted to *residuals*: the frames minus what the model explains in the same way for
all classes, such as a subject's offset or a frame's dependence on the previous one. Otherwise the
clusters would follow those effects, and not the motions.

A segment's sufficient statistics are flattened into one vector, its *sums*. The sums of a cluster
are the total of its segments' sums, so a segment moves between clusters by addition.

A *group* is a set of recordings that share parameters, such as one subject's. A *position* is an
index along a template. A *regressor* is a value on which the emission's mean is regressed: a
channel of an earlier frame (a lag), or a covariate (an input). A *trace* is the record of one
execution of the model, and the *plan* is the list of the sampler's updates.

``LinearGaussian`` is this library's regression emission. Its template is ``features @ weights``,
where the *features* are fixed functions of the position. Its ``lag_weights`` and ``input_weights``
multiply the regressors.

Shapes: C classes, D channels, G positions, S groups, J regressors, B basis functions of a template,
n segments, and Z entries in a vector of sums.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.families import base_distribution
from pyro_rffhsmm.distributions.frames import Frames, indexed_matmul
from pyro_rffhsmm.distributions.linear_gaussian import GaussianParameters
from pyro_rffhsmm.models import ExactFeatures
from pyro_rffhsmm.ops.types import Segments, Timing, forward_fill, start_offsets
from pyro_rffhsmm.sweep.plan import Plan, conjugate_arguments, is_reshaped_view
from pyro_rffhsmm.sweep.sampler import Sampler
from pyro_rffhsmm.sweep.statistics import gaussian_emission
from pyro_rffhsmm.sweep.tracing import ModelTrace
from pyro_rffhsmm.sweep.updates.conjugate import GammaPrecision, WishartPrecision
from pyro_rffhsmm.sweep.updates.regression import prior_moments, with_group_and_class_axes
from pyro_rffhsmm.util.tensors import MAX_TEMPORARY_ELEMENTS

# The strength of the surrogate's noise prior, in frames, if the emission is Gaussian but the model
# has no conjugate noise prior to copy.
WEAK_NOISE_PRIOR_FRAMES = 3.0
# The strength of the noise prior if the emission is not Gaussian. Such an emission's variance often
# depends on its mean. A strong prior gives all clusters nearly the same noise, so that they do not
# form by variance.
STRONG_NOISE_PRIOR_FRAMES = 100.0
# Eigenvectors of the template's prior covariance are dropped if their variance is below this share
# of the noise variance. It would take over 100 segments to detect so small a component.
MIN_EIGENVALUE = 0.01
# If the model's template prior cannot be read, the surrogate uses a Gaussian process whose
# lengthscale is the template's length divided by this number.
LENGTHSCALES_PER_TEMPLATE = 6
# Variances are raised to at least this value, so that they can be divided by.
MIN_VARIANCE = 1e-12


class Residuals(NamedTuple):
    """The recordings, laid end to end, without the effects that all classes share."""

    value: Tensor  # (frames, D), with missing values filled in
    observed: Tensor  # (frames,), whether the frame has at least one observed channel
    regressors: Tensor  # (frames, J), the regressors whose weights differ by class, rescaled
    lengths: Tensor  # the number of frames in each recording


class UnpackedSums(NamedTuple):
    """The matrices in a vector of sums, for design matrix ``F`` and centred frames ``X``.

    ``F`` and ``X`` each have a row for each observed frame. A row of ``F`` holds the basis
    functions at the frame's position, followed by the frame's regressors. A row of ``X`` is the
    frame's residual, minus the template's prior mean at that position.
    """

    gram: Tensor  # (..., B + J, B + J), F'F
    cross: Tensor  # (..., B + J, D), F'X
    squares: Tensor  # (..., D, D), X'X; or only its diagonal (..., D) for independent noise


class NoisePrior(NamedTuple):
    """An inverse-Wishart prior on a noise covariance, or inverse-gamma priors on variances.

    Infinite degrees of freedom mean that the noise is fixed. ``scatter`` then holds the variances.
    """

    scatter: Tensor  # (D, D), the scale matrix; or (D,), twice each inverse-gamma's scale
    degrees_of_freedom: float  # for an inverse-gamma, twice its shape


class ConjugateSurrogate(NamedTuple):
    """A conjugate Bayesian linear regression of the frames in one cluster.

    The residual ``x`` of a frame at position ``g`` with regressors ``r`` is modelled as::

        x ~ Normal(prior_mean[g] + [basis[g], r] @ W, Sigma)
        each row of W ~ Normal(0, Sigma)
        Sigma ~ noise_prior
    """

    residuals: Residuals
    timing: Timing  # the allowed durations, and the position of each frame of a segment
    prior_mean: Tensor  # (G, D), the prior mean of a template
    basis: Tensor  # (G, B), scaled to give templates their prior covariance
    noise_prior: NoisePrior

    @property
    def full_covariance(self) -> bool:
        """Whether the noise is correlated between channels."""
        return self.noise_prior.scatter.dim() == 2

    @property
    def has_fixed_noise(self) -> bool:
        """Whether the noise variances are constants, and are not integrated out."""
        return math.isinf(self.noise_prior.degrees_of_freedom)

    def segment_sums(self, segments: Segments) -> Tensor:
        """Return the sufficient statistics of each segment, as vectors (n, Z).

        A vector holds the flattened matrices of ``UnpackedSums``, followed by the number of
        observed frames. The segments may overlap, and may have any duration of at least one
        frame. Any part of a segment that lies outside its recording is ignored.
        """
        timing, residuals = self.timing, self.residuals
        lengths = residuals.lengths
        # Pad all segments to one length. A frame's age is its index within its segment.
        duration = segments.duration.clamp(min=1)[:, None]
        age = torch.arange(max(timing.max_duration, int(duration.max())), device=lengths.device)
        position = timing.position(age, duration).clamp(max=timing.num_positions - 1)
        time = segments.start[:, None] + age
        is_recorded = (age < duration) & (time >= 0) & (time < lengths[segments.sequence, None])
        frame = (start_offsets(lengths)[segments.sequence, None] + time) * is_recorded
        observed = (is_recorded & residuals.observed[frame])[..., None]

        basis = self.basis[position].expand(len(frame), -1, -1)
        design = torch.cat([basis, residuals.regressors[frame]], 2) * observed
        centred = (residuals.value[frame] - self.prior_mean[position]) * observed
        squares = centred.mT @ centred if self.full_covariance else centred.square().sum(1)
        gram_and_cross = design.mT @ torch.cat([design, centred], 2)
        return torch.cat([gram_and_cross.flatten(1), squares.flatten(1), observed.sum(1)], 1)

    def log_evidence(self, sums: Tensor) -> Tensor:
        """Return the log marginal likelihood (...) of each cluster, from its sums (..., Z).

        A constant for each frame is left out, as it is the same in every clustering. For ``m``
        frames, with ``F`` and ``X`` as in ``UnpackedSums`` and a noise prior with scatter ``V`` and
        ``v`` degrees of freedom, the result is::

            A = I + F'F
            E = X'X - X'F inv(A) F'X
            log Gamma_D((v + m) / 2) - log Gamma_D(v / 2)
                + v/2 log|V| - (v + m)/2 log|V + E| - D/2 log|A|

        ``Gamma_D`` is the multivariate gamma function. With independent noise, this formula is
        applied to each channel alone, and the results are added. With fixed noise, ``V`` holds the
        variances and the result is ``-tr(inv(V) E)/2 - D/2 log|A|``.
        """
        gram, cross, squares = self._unpack(sums)
        prior_scatter, prior_degrees = self.noise_prior
        num_channels = len(prior_scatter)
        cholesky = torch.linalg.cholesky(gram + torch.eye(gram.size(-1)).to(gram))
        explained = torch.linalg.solve_triangular(cholesky, cross, upper=False)
        occam_penalty = num_channels * cholesky.diagonal(0, -2, -1).log().sum(-1)  # D/2 log|A|
        if self.full_covariance:
            scatter = squares - explained.mT @ explained
            scatter_cholesky = torch.linalg.cholesky(scatter + prior_scatter)
            log_det_terms = 2 * scatter_cholesky.diagonal(0, -2, -1).log()
            prior_log_det = torch.logdet(prior_scatter)
            gamma_offsets = torch.arange(num_channels).to(sums)  # Gamma_D has D shifted factors
        else:
            scatter = squares - explained.square().sum(-2)
            if self.has_fixed_noise:
                return -0.5 * (scatter / prior_scatter).sum(-1) - occam_penalty
            log_det_terms = (scatter + prior_scatter).log()
            prior_log_det = prior_scatter.log().sum()
            gamma_offsets = torch.zeros_like(prior_scatter)
        degrees = prior_degrees + frame_counts(sums)[..., None]
        log_gamma = ((degrees - gamma_offsets) / 2).lgamma()
        prior_log_gamma = ((prior_degrees - gamma_offsets) / 2).lgamma()
        channel_terms = log_gamma - prior_log_gamma - 0.5 * degrees * log_det_terms
        return channel_terms.sum(-1) + 0.5 * prior_degrees * prior_log_det - occam_penalty

    def merging_gain(self, sums: Tensor, cluster_sums: Tensor) -> Tensor:
        """Return how much each cluster's log evidence rises if further frames join it.

        :param sums: (n, Z), the sums of n sets of frames.
        :param cluster_sums: (k, Z), the sums of k clusters.
        :returns: (n, k), the gain for each set and cluster.
        """
        batch_size = max(1, MAX_TEMPORARY_ELEMENTS // cluster_sums.numel())
        merged = [
            self.log_evidence(cluster_sums + each[:, None]) for each in sums.split(batch_size)
        ]
        return torch.cat(merged) - self.log_evidence(cluster_sums)

    def whitened_scores(self, sums: Tensor, cluster_sums: Tensor, label: Tensor) -> Tensor:
        """Return each segment's whitened score vector at the fit of its cluster.

        The score is the gradient of the segment's log likelihood with respect to the cluster's
        weights ``W`` and noise ``Sigma``. The score is approximately whitened by the Fisher
        information of an average frame. Segments with similar scores would move the parameters in
        the same direction, so they would gain from a separate cluster.

        :param sums: (n, Z), the sums of the segments.
        :param cluster_sums: (k, Z), the sums of the clusters.
        :param label: (n,), the cluster of each segment.
        :returns: a row for each segment, with the scores for ``W`` and then those for ``Sigma``,
            unless the noise is fixed.
        """
        clusters, segments = self._unpack(cluster_sums), self._unpack(sums)
        prior_scatter, prior_degrees = self.noise_prior
        cluster_frames = frame_counts(cluster_sums)[:, None, None]
        identity = torch.eye(clusters.gram.size(-1)).to(clusters.gram)
        cholesky = torch.linalg.cholesky(clusters.gram + identity)
        weights = torch.cholesky_solve(clusters.cross, cholesky)  # the posterior means
        segment_weights = weights[label]

        # F'(X - FW) is the gradient for the weights. Whiten it here along the basis functions, and
        # below along the channels. The gradient for the noise comes from the squared errors.
        gradient = segments.cross - segments.gram @ segment_weights
        weight_scores = (torch.linalg.inv(cholesky) * cluster_frames.sqrt())[label] @ gradient
        if self.has_fixed_noise:
            return (weight_scores / prior_scatter.sqrt()).flatten(1)
        if self.full_covariance:
            cluster_scatter = clusters.squares - clusters.cross.mT @ weights + prior_scatter
            covariance = cluster_scatter / (cluster_frames + prior_degrees)
            whitening = torch.linalg.inv(torch.linalg.cholesky(covariance))[label]
            scatter = segments.squares - segments.cross.mT @ segment_weights
            scatter = scatter - segment_weights.mT @ gradient
            weight_scores = weight_scores @ whitening.mT
            scatter = (whitening @ scatter @ whitening.mT).flatten(1)
        else:
            cluster_scatter = clusters.squares - (clusters.cross * weights).sum(1) + prior_scatter
            variance = cluster_scatter / (cluster_frames[:, 0] + prior_degrees)
            scatter = segments.squares - ((segments.cross + gradient) * segment_weights).sum(1)
            weight_scores = weight_scores / variance.sqrt()[label, None]
            scatter = scatter / variance[label]

        # Centre each segment's squared errors: subtract the cluster's mean squared error once for
        # each frame of the segment.
        total_scatter = sum_by_label(scatter, label, len(cluster_sums))
        scatter_per_frame = total_scatter / cluster_frames[:, 0].clamp(min=1)
        noise_scores = (scatter - frame_counts(sums)[:, None] * scatter_per_frame[label]) / 2
        return torch.cat([weight_scores.flatten(1), noise_scores], 1)

    def _unpack(self, sums: Tensor) -> UnpackedSums:
        """Return views of the three matrices in vectors of sums (..., Z)."""
        num_weights = self.basis.size(1) + self.residuals.regressors.size(1)
        num_channels = len(self.noise_prior.scatter)
        num_products = num_weights * (num_weights + num_channels)
        gram_and_cross, squares = sums[..., :-1].tensor_split([num_products], -1)
        gram_and_cross = gram_and_cross.unflatten(-1, (num_weights, -1))
        gram, cross = gram_and_cross.tensor_split([num_weights], -1)
        if self.full_covariance:
            squares = squares.unflatten(-1, (num_channels, -1))
        return UnpackedSums(gram, cross, squares)


def frame_counts(sums: Tensor) -> Tensor:
    """Return the number of observed frames (...) in each vector of sums (..., Z)."""
    return sums[..., -1]


def sum_by_label(rows: Tensor, label: Tensor, num_labels: int) -> Tensor:
    """Add up the rows of a matrix that have the same label, into a matrix with a row per label."""
    return rows.new_zeros((num_labels, rows.size(1))).index_add_(0, label, rows)


def build_surrogate(trace: ModelTrace, sampler: Sampler, label: Tensor) -> ConjugateSurrogate:
    """Build a surrogate whose priors approximate those of the user's model.

    A prior that cannot be read from the model is replaced by a default.

    :param trace: an execution of the model at one chain's current values.
    :param sampler: holds the frames and the plan. The plan shows whether the noise is conjugate.
    :param label: (n,), the current class of each segment. Averages of the shared effects and of
        the noise variance weight each class by its number of segments.
    """
    gaussian, timing = gaussian_emission(trace.hsmm), trace.hsmm.timing
    residuals = remove_shared_effects(trace.hsmm, sampler.frames, sampler.lengths, label)
    data_variance, data_mean = torch.var_mean(residuals.value.double(), 0, correction=0)
    data_variance = data_variance.clamp(min=MIN_VARIANCE)
    # Without a Gaussian emission, attribute half of the variance to noise and half to templates.
    noise_variance = data_variance / 2 if gaussian is None else _noise_variance(gaussian, label)

    template_prior = _read_template_prior(trace, noise_variance)
    if template_prior is None:  # assume a smooth template that varies as much as the data
        positions = torch.arange(timing.num_positions, device=data_variance.device)
        prior_mean = data_mean.expand(len(positions), -1)
        kernel = ExactFeatures(len(positions) / LENGTHSCALES_PER_TEMPLATE).covariance(positions)
        prior_covariance = kernel * (data_variance / noise_variance).mean()
    else:
        prior_mean, prior_covariance = template_prior
    basis = _low_rank_factor(prior_covariance)
    if sampler.frames.regressors is not None:
        regressors = _class_specific_regressors(trace, sampler.frames.regressors, noise_variance)
        residuals = residuals._replace(regressors=regressors)

    noise_prior = _read_noise_prior(trace, sampler.plan, len(data_variance))
    if noise_prior is None:
        noise_prior = _default_noise_prior(gaussian, noise_variance, template_prior is not None)
    return ConjugateSurrogate(residuals, timing, prior_mean, basis, noise_prior)


def remove_shared_effects(
    hsmm: HiddenSemiMarkov, frames: Frames, lengths: Tensor, label: Tensor
) -> Residuals:
    """Subtract from the frames the effects of regressors and groups, averaged over the classes.

    A group's effect is its templates' mean level, minus the frame-weighted mean of all groups'
    levels. It is subtracted only if the emission differs by group and has finite means. The
    regressors' effect is subtracted only if the emission is Gaussian.

    Finally, each missing value is replaced by the previous observed value in its channel and
    recording. If there is no such value, the channel's mean is used.

    :param hsmm: the model's distribution of the recordings, from which the effects are read.
    :param lengths: the number of frames in each recording.
    :param label: (n,), the class of each segment. The averages are weighted by the classes' numbers
        of segments.
    :returns: the residuals. Their field ``regressors`` has no columns; ``build_surrogate`` fills it
        in.
    """
    value = frames.value
    gaussian = gaussian_emission(hsmm)
    class_shares = (label.bincount(minlength=hsmm.num_classes) / len(label)).double()
    differs_by_group = frames.groups is not None and len(hsmm.emission_shape) == 3
    group = frames.groups if differs_by_group else lengths.new_zeros(len(value))
    assert group is not None
    if gaussian is not None and gaussian.slopes is not None and frames.regressors is not None:
        slopes = with_group_and_class_axes(gaussian.slopes)
        mean_slopes = torch.einsum("c,scjd->sjd", class_shares, slopes)
        value = value - indexed_matmul(frames.regressors.double(), mean_slopes, group)
    if differs_by_group and (means := emission_means(hsmm)) is not None:
        group_levels = class_shares @ means.mean(2)  # (S, D)
        value = value - (group_levels - group_levels[group].mean(0))[group]
    filled = forward_fill(value, lengths)
    if not frames.is_complete:
        filled = filled.where(~filled.isnan(), value.nanmean(0).nan_to_num())
    no_regressors = value.new_zeros((len(value), 0)).double()
    return Residuals(filled, ~value.isnan().all(1), no_regressors, lengths)


def emission_means(hsmm: HiddenSemiMarkov) -> Tensor | None:
    """Return the emission's means ([S,] C, G, D), or None if they are undefined or not finite."""
    try:
        means = hsmm.emission.mean.double()
    except NotImplementedError:
        return None
    return means.reshape(*hsmm.emission_shape, -1) if means.isfinite().all() else None


def _noise_variance(gaussian: GaussianParameters, label: Tensor) -> Tensor:
    """Return each channel's noise variance (D,), averaged over groups and the segments' classes."""
    precision = with_group_and_class_axes(gaussian.precision)
    if gaussian.full_covariance:
        variance = torch.linalg.inv(precision).diagonal(0, -2, -1)
    else:
        variance = precision.mean(2).reciprocal()
    return variance[:, label].mean((0, 1))


def _low_rank_factor(covariance: Tensor) -> Tensor:
    """Return a basis (G, B) such that ``basis @ basis.T`` approximates a covariance (G, G).

    Eigenvalues below ``MIN_EIGENVALUE`` are dropped, but the largest is always kept.
    """
    eigenvalues, eigenvectors = torch.linalg.eigh(covariance)
    is_kept = eigenvalues >= min(MIN_EIGENVALUE, float(eigenvalues[-1]))
    return eigenvectors[:, is_kept] * eigenvalues[is_kept].clamp(min=MIN_VARIANCE).sqrt()


class _WeightPrior(NamedTuple):
    """The prior of one class's weight matrix, which has a row for each feature or regressor."""

    mean: Tensor  # (rows, D)
    # (rows,), the prior variance divided by the noise variance; a geometric mean over channels.
    relative_variance: Tensor


def _read_weight_prior(
    trace: ModelTrace, argument: str, noise_variance: Tensor
) -> _WeightPrior | None:
    """Return the prior of some weights of a ``LinearGaussian``, pooled over classes and groups.

    :param argument: ``"weights"``, ``"lag_weights"`` or ``"input_weights"``.
    :param noise_variance: (D,), the unit in which the prior variance is expressed.
    :returns: None unless the emission is a ``LinearGaussian`` and that argument is the value of one
        sample site. The value may have been reshaped.
    """
    weights = conjugate_arguments(trace).get(argument)
    if weights is None:
        return None
    matching_sites = (
        site
        for site in trace.sites.values()
        if site.value is weights or is_reshaped_view(weights, site.value)
    )
    site = next(matching_sites, None)
    if site is None:
        return None
    matrix_shape = base_distribution(trace.hsmm.emission).coefficients()[argument].shape[-2:]
    mean, variance = (
        moment.expand(site.value.shape).reshape(-1, *matrix_shape)
        for moment in prior_moments(base_distribution(site.fn), site.value)
    )
    # In a hierarchical prior the classes have different means, which adds to the variance.
    variance = variance.mean(0) + mean.var(0, correction=0)
    return _WeightPrior(mean.mean(0), (variance / noise_variance).log().mean(1).exp())


def _read_template_prior(trace: ModelTrace, noise_variance: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return the prior over templates that the prior of the emission's weights implies.

    :returns: the mean (G, D), and the covariance between positions (G, G) in units of the noise
        variance. None unless the emission is a ``LinearGaussian`` whose ``weights`` are the value
        of one site.
    """
    prior = _read_weight_prior(trace, "weights", noise_variance)
    if prior is None:
        return None
    features = base_distribution(trace.hsmm.emission).features
    features = features.double().reshape(-1, trace.hsmm.timing.num_positions, len(prior.mean))
    covariance = ((features * prior.relative_variance) @ features.mT).mean(0)
    return features.mean(0) @ prior.mean, covariance


def _class_specific_regressors(
    trace: ModelTrace, regressors: Tensor, noise_variance: Tensor
) -> Tensor:
    """Return the columns of ``regressors`` (frames, J) whose weights differ by class, rescaled.

    In the surrogate, the prior variance of every weight is the noise variance. In the user's model,
    a column's weights have some other prior variance ``v``. So that the column's effect has
    about the same prior variance in both models, the column is multiplied by
    ``sqrt(v / noise_variance)``.
    """
    coefficients = base_distribution(trace.hsmm.emission).coefficients()
    slopes = {name: weights for name, weights in coefficients.items() if name != "weights"}
    column_sets = regressors.double().split([weights.size(-2) for weights in slopes.values()], 1)
    selected = [column_sets[0][:, :0]]  # no columns, in case all weights are shared
    for (argument, weights), columns in zip(slopes.items(), column_sets, strict=True):
        if weights.size(-3) > 1:  # the class axis
            prior = _read_weight_prior(trace, argument, noise_variance)
            # If the prior cannot be read, assume that the weights have a variance of one.
            ratio = 1 / noise_variance.mean() if prior is None else prior.relative_variance
            selected.append(columns * ratio.sqrt())
    return torch.cat(selected, 1)


def _read_noise_prior(trace: ModelTrace, plan: Plan, num_channels: int) -> NoisePrior | None:
    """Return the model's conjugate noise prior, averaged over classes, or None if it has none."""
    for update in plan.updates:
        if isinstance(update, WishartPrecision):
            wishart = base_distribution(trace.sites[update.site].fn)
            scatter = torch.cholesky_inverse(wishart.scale_tril.double())
            scatter = scatter.reshape(-1, num_channels, num_channels).mean(0)
            return NoisePrior(scatter, float(wishart.df.mean()))
        if isinstance(update, GammaPrecision):
            gamma = base_distribution(trace.sites[update.site].fn)
            rate = gamma.rate.double().expand(*gamma.rate.shape[:-1], num_channels)
            scatter = 2 * rate.reshape(-1, num_channels).mean(0)
            return NoisePrior(scatter, 2 * float(gamma.concentration.mean()))
    return None


def _default_noise_prior(
    gaussian: GaussianParameters | None, noise_variance: Tensor, has_template_prior: bool
) -> NoisePrior:
    """Return a noise prior around the current variances (D,), for a model with no conjugate one.

    The first case that applies decides the prior:

    - An emission that is not Gaussian gets strong inverse-gamma priors.
    - A Gaussian with a full covariance gets a weak inverse-Wishart prior.
    - If the template prior was read from the model, the noise is fixed at ``noise_variance``, which
      is the unit in which that prior was expressed.
    - Otherwise the priors are weak inverse-gammas.

    :param gaussian: the emission's parameters, or None if it is not Gaussian.
    :param has_template_prior: whether the template prior was read from the model.
    """
    if gaussian is None:
        return NoisePrior(STRONG_NOISE_PRIOR_FRAMES * noise_variance, STRONG_NOISE_PRIOR_FRAMES)
    if gaussian.full_covariance:
        degrees_of_freedom = WEAK_NOISE_PRIOR_FRAMES + len(noise_variance)
        return NoisePrior(WEAK_NOISE_PRIOR_FRAMES * noise_variance.diag(), degrees_of_freedom)
    if has_template_prior:
        return NoisePrior(noise_variance, math.inf)
    return NoisePrior(WEAK_NOISE_PRIOR_FRAMES * noise_variance, WEAK_NOISE_PRIOR_FRAMES)
