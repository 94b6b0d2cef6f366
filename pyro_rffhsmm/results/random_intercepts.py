"""Subtract each recording's random intercept, so that a fitted model can be applied to it.

The model that ``segment`` fits may give each subject a random intercept, or *offset*: a constant
vector that shifts the emission's mean in every frame of that subject. When the fit is later applied
to recordings whose subjects are not given, ``FittedModel.prepare`` subtracts an offset from each
recording, and the model is then run without subjects.

A ``Signal`` holds standardised recordings laid end to end, as ``data`` (frames, D) and ``lengths``
(N,). If a recording was cut at long gaps, each stretch between them counts as a recording here. N
is the number of recordings, D the number of channels and C the number of classes (hidden states). A
class's *template* is its mean trajectory.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.hsmm import to_hsmm_tensors
from pyro_rffhsmm.ops.posterior import viterbi_segments
from pyro_rffhsmm.results.model_arguments import recording_fingerprints
from pyro_rffhsmm.signals.steps.base import Signal
from pyro_rffhsmm.sweep.plan import offset_site
from pyro_rffhsmm.sweep.statistics import gaussian_emission
from pyro_rffhsmm.sweep.tracing import BoundModel, ModelTrace

# A new recording's offset is estimated by updating its segmentation and its offset in turn, this
# many times. After that, few frames still change their class.
NUM_ITERATIONS = 3
# A recording's fingerprint is two numbers: the sum of its observed values, and its length. Two
# recordings count as the same if their fingerprints agree within this tolerance. The tolerance is
# both relative and absolute, and allows only for rounding.
FINGERPRINT_TOLERANCE = 1e-9

# A function that runs the fitted model on recordings, without subjects and with its sites at their
# fitted values, and returns the record of that execution.
TraceModel = Callable[[Signal], ModelTrace]


class RandomIntercepts(NamedTuple):
    """The offsets of the fitted recordings, and what is needed to estimate those of others.

    The *fitted* recordings are those to which the model was fitted. The names of the fields are
    keys in model files, so they must not change.

    :ivar signatures: the fingerprints by which the fitted recordings are recognised; (2, N), with
        the sums in the first row and the lengths in the second.
    :ivar offsets: the offset of each fitted recording; (N, D).
    :ivar share: the fraction of a new recording's mean frame that is the first guess at its offset.
        The fraction comes from regressing fitted subjects' offsets on their mean frames, with one
        slope for all channels. That slope is clamped to between 0 and 1.
    :ivar prior_mean: (D,), the mean of the model's prior for an offset.
    :ivar prior_variance: (D,), its variance. New offsets are estimated under the Normal prior with
        these two moments.
    """

    signatures: Tensor
    offsets: Tensor
    share: float
    prior_mean: Tensor
    prior_variance: Tensor

    def remove(self, signal: Signal, trace_model: TraceModel) -> tuple[Signal, Tensor]:
        """Return the recordings with their offsets subtracted, and those offsets (N, D).

        If a recording has the fingerprint of a fitted recording, the stored offset is used. The
        offset of any other recording is estimated from its frames.
        """
        matches = torch.isclose(
            recording_fingerprints(signal).T[:, None],
            self.signatures.T,
            rtol=FINGERPRINT_TOLERANCE,
            atol=FINGERPRINT_TOLERANCE,
        ).all(2)  # (recordings in `signal`, fitted recordings)
        offsets = self.offsets[matches.int().argmax(1)].to(signal.data)
        is_new = ~matches.any(1).to(offsets.device)
        if is_new.any():
            new_frames = signal.data[is_new.repeat_interleave(signal.lengths)]
            estimates, _ = self._estimate(Signal(new_frames, signal.lengths[is_new]), trace_model)
            offsets[is_new] = estimates.to(offsets)
        return _subtract_offsets(signal, offsets), offsets

    def log_occam_factor(
        self, signal: Signal, trace_model: TraceModel, num_channels: int
    ) -> Tensor:
        """Return the change in each new recording's log likelihood if its offset is integrated out.

        The likelihood at the estimated offset is too high, because the estimate comes from the same
        frames. By Laplace's method, the correction is::

            log prior(estimate) + log det(2 pi * posterior covariance) / 2

        :param num_channels: how many of the first channels the likelihood covers.
        :returns: (N,), in nats.
        """
        offsets, cholesky = self._estimate(signal, trace_model)
        mean, variance = (
            m[:num_channels].to(offsets) for m in (self.prior_mean, self.prior_variance)
        )
        covariance = torch.cholesky_inverse(cholesky)[:, :num_channels, :num_channels]
        squares = (offsets[:, :num_channels] - mean).square() / variance
        return (covariance.logdet() - (squares + variance.log()).sum(1)) / 2

    def _estimate(self, signal: Signal, trace_model: TraceModel) -> tuple[Tensor, Tensor]:
        """Estimate the offsets of new recordings, by iterated conditional modes.

        Each iteration finds the most probable segmentation given the offsets, and then the most
        probable offsets given that segmentation. Let ``n[c]`` be the number of a recording's frames
        in class c, and ``r[c]`` their mean residual from the template. Its offset then has::

            precision = 1 / prior_variance + sum over c of n[c] * noise_precision[c]
            precision @ mean = prior_mean / prior_variance + sum of n[c] * noise_precision[c] @ r[c]

        If frames lack some channels, each channel has its own count and mean. Entry (d, e) of the
        noise precision is then weighted by the geometric mean of the counts of d and e. That is
        exact for independent channels, and otherwise approximate.

        :returns: the offsets (N, D), and the lower Cholesky factors (N, D, D) of their precisions.
        """
        hsmm = trace_model(signal).hsmm
        gaussian = gaussian_emission(hsmm)
        assert gaussian is not None
        data = signal.data.double()
        prior_precision = 1 / self.prior_variance.to(data)
        recording = torch.repeat_interleave(signal.lengths)  # (frames,)
        shape = len(signal.lengths), hsmm.num_classes
        offsets = self.share * group_means(data, recording, shape[0])

        for _ in range(NUM_ITERATIONS):
            frames = hsmm.make_frames(_subtract_offsets(signal, offsets).data, None)
            (segments,), _ = viterbi_segments(to_hsmm_tensors([hsmm], frames, signal.lengths))
            templates = gaussian.loc.flatten(0, 1)[
                hsmm.emission_index(segments, frames, signal.lengths)
            ]
            pair = recording * hsmm.num_classes + segments.frame_labels(signal.lengths)
            residuals = group_means(data - templates, pair, shape[0] * shape[1]).unflatten(0, shape)
            counts = torch.zeros_like(residuals)  # (N, C, D)
            counts.flatten(0, 1).index_add_(0, pair, (~data.isnan()).double())

            if gaussian.full_covariance:
                by_class = (counts[..., None] * counts[..., None, :]).sqrt() * gaussian.precision
                precision, weighted = by_class.sum(1), (by_class @ residuals[..., None]).sum((1, 3))
            else:
                by_class = counts * gaussian.precision[:, 0]
                precision, weighted = by_class.sum(1).diag_embed(), (by_class * residuals).sum(1)
            cholesky = torch.linalg.cholesky(precision + prior_precision.diag())
            weighted += prior_precision * self.prior_mean.to(data)
            offsets = torch.cholesky_solve(weighted[..., None], cholesky)[..., 0]
        return offsets, cholesky


def removable_offset_site(bound_model: BoundModel, trace: ModelTrace) -> str | None:
    """Return the site of the subjects' offsets, if subtracting them makes the subjects needless.

    That holds if the model can also be run without its keyword arguments, and then gives the same
    distribution but for the offsets. Otherwise the result is None.

    :param trace: any trace of ``bound_model``.
    """
    site = offset_site(trace)
    if site is None:
        return None
    try:
        plain = bound_model._replace(kwargs={}).execute(trace.latent_values())
    except (TypeError, ValueError, AttributeError):  # the model needs its subjects
        return None
    with_offsets, without = gaussian_emission(trace.hsmm), gaussian_emission(plain.hsmm)
    if with_offsets is None or without is None or without.slopes is not None:
        return None
    pairs = zip(
        [*trace.hsmm.log_tables(), with_offsets.loc, with_offsets.precision],
        [*plain.hsmm.log_tables(), without.loc, without.precision],
        strict=True,
    )
    is_same = plain.hsmm.num_groups == 1 and all((first == second).all() for first, second in pairs)
    return site if is_same and trace.hsmm.transition_inputs is None else None


def group_means(data: Tensor, group: Tensor, num_groups: int) -> Tensor:
    """Return the mean of each channel over each group's frames, ignoring missing values.

    :param data: (frames, D), with NaN where a value is missing.
    :param group: the index of each frame's group, such as its subject or recording; (frames,).
    :returns: (num_groups, D), with zero where a group has no observed value in a channel.
    """
    zeros = data.new_zeros((num_groups, data.size(1)))
    num_observed = zeros.index_add(0, group, (~data.isnan()).to(data))
    return zeros.index_add(0, group, data.nan_to_num()) / num_observed.clamp(min=1)


def _subtract_offsets(signal: Signal, offsets: Tensor) -> Signal:
    """Subtract each recording's row of ``offsets`` (N, D) from all of its frames."""
    frame_offsets = offsets.to(signal.data).repeat_interleave(signal.lengths, 0)
    return signal._replace(data=signal.data - frame_offsets)
