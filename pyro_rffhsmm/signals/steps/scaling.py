"""Preparation steps that make the channels of recordings comparable.

A *step* is a fitted transformation of recordings, applied before the HSMM sees them. It acts on a
``Signal``, which holds the recordings end to end as ``data`` (frames, D) and their ``lengths``.

The function ``segment`` applies ``Standardise`` after any steps that repair sensor faults.
``Innovations`` is only ever loaded from older model files (format 1).

D is the number of input channels. A frame is *complete* if it has a value in every channel that
varies.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_rffhsmm.ops.types import forward_fill, start_offsets
from pyro_rffhsmm.signals.steps.base import Signal, Step, count_observed, log_jacobian_of_division
from pyro_rffhsmm.util.shards import Shards

# A channel counts as constant if its standard deviation is at most this fraction of its absolute
# mean. So little variation is only the rounding error of float64.
MIN_RELATIVE_STD = 1e-12
# A channel counts as redundant if a regression on the earlier channels leaves at most this fraction
# of its variance unexplained. So small a residual may come from a file's rounding to six digits.
MIN_UNEXPLAINED_VARIANCE = 1e-7
# If a standardised channel's mean square in the complete frames is below this limit, the complete
# frames cannot show whether the channel is redundant, so it is kept unless it is constant.
MIN_COMPLETE_VARIANCE = 1e-6
# Redundancy is tested only if the number of complete frames is at least this many times D. With
# fewer frames, a channel could look redundant by chance.
MIN_FRAMES_PER_CHANNEL = 5


@dataclass(frozen=True, eq=False)
class Standardise(Step):
    """A step that scales channels to mean zero and variance one, and drops uninformative ones.

    A channel is dropped if it is constant, never observed, or redundant (a linear combination of
    earlier channels). Redundancy is judged from the complete frames, and only if there are enough
    of them. At least one channel is always kept.

    :ivar mean: each channel's mean, shape (D,); NaN for a channel that was never observed.
    :ivar scale: each channel's standard deviation, shape (D,); 1 for a channel that does not vary.
    :ivar kept: the indices of the channels that are output.
    :ivar lift: the least-squares coefficients that predict all standardised channels from the kept
        ones, shape (kept channels, D). ``invert`` rebuilds the dropped channels with it.
    """

    mean: Tensor
    scale: Tensor
    kept: Tensor
    lift: Tensor

    @classmethod
    def fit(cls, signal: Signal, shards: Shards) -> "Standardise":
        """Fit the step to the observed values of these recordings.

        :param shards: sums the statistics over the processes of a distributed fit.
        :raises ValueError: if every value is missing.
        """
        data = signal.data.double()
        num_observed = shards.sum_over_ranks(count_observed(data))
        if not num_observed.any():
            raise ValueError("Every value is missing, so there is nothing to segment.")
        mean = shards.sum_over_ranks(data.nansum(0)) / num_observed
        data = data - mean
        scale = (shards.sum_over_ranks(data.square().nansum(0)) / num_observed).sqrt()
        is_varying = scale > MIN_RELATIVE_STD * mean.abs()
        scale = scale.where(is_varying, 1.0)
        standardised = data.div_(scale).masked_fill_(~is_varying, 0.0)

        gram = _gram_matrix(standardised, is_varying, shards)
        kept = _independent_channels(gram) or [int(num_observed.argmax())]
        regression = torch.linalg.pinv(gram[kept][:, kept], hermitian=True) @ gram[kept]
        return cls(mean, scale, torch.tensor(kept), lift=regression)

    @property
    def dropped(self) -> list[int]:
        """The sorted indices of the input channels that are not output."""
        return sorted(set(range(len(self.mean))) - set(self.kept.tolist()))

    def apply(self, signal: Signal) -> Signal:
        """Return the recordings with only the kept channels, standardised."""
        mean, scale = self.mean.to(signal.data.device), self.scale.to(signal.data.device)
        return signal._replace(data=(signal.data - mean).div_(scale)[:, self.kept])

    def invert(self, data: Tensor, lead_in: Signal | None) -> Tensor:
        """Rebuild all D channels from the kept ones, in their original units.

        Each frame is rebuilt alone, so the preceding frames in ``lead_in`` are ignored.
        """
        data = data.double()
        return data @ self.lift.to(data) * self.scale.to(data) + self.mean.to(data)

    def log_jacobian(self, signal: Signal) -> Tensor:
        """Return each frame's log Jacobian determinant, over the kept channels only."""
        return log_jacobian_of_division(signal.data[:, self.kept], self.scale[self.kept])


@dataclass(frozen=True, eq=False)
class Innovations(Step):
    """A step that keeps only what a linear regression on the previous frame does not predict.

    The output is the scaled residual of a first-order vector autoregression::

        output[t] = (x[t] - x[t - 1] @ regression) / scale

    A missing value in ``x[t - 1]`` is replaced by that channel's last observed value. If the
    channel has no earlier observation, as in the first frame, its value in ``x[t]`` is used. If
    that value is missing too, zero is used.

    :ivar regression: the coefficients, shape (D, D).
    :ivar scale: the standard deviation of each channel's residuals, shape (D,).
    """

    regression: Tensor
    scale: Tensor

    def apply(self, signal: Signal) -> Signal:
        """Return the recordings with each frame replaced by its scaled residual."""
        data = signal.data
        predicted = _previous_frames(signal) @ self.regression.to(data)
        return signal._replace(data=(data - predicted) / self.scale.to(data))

    def advance(self, data: Tensor, memory: Tensor | None, last: bool) -> tuple[Tensor, Tensor]:
        """Transform the next frames of a recording that is still arriving.

        :param memory: each channel's last observed value so far, shape (1, D); None at first.
        :param last: whether the recording ends here. It is ignored, as no frames are held back.
        :returns: the scaled residuals of ``data``, and the memory for the next call.
        """
        if memory is None:
            memory = data.new_full((1, data.size(1)), torch.nan)
        signal = Signal.single(torch.cat([memory, data]))
        return self.apply(signal).data[1:], forward_fill(signal.data, signal.lengths)[-1:]

    def invert(self, data: Tensor, lead_in: Signal | None) -> Tensor:
        """Rebuild frames from their residuals, by running the autoregression forward.

        :param data: excerpts of consecutive residuals, shape (excerpts, frames, D).
        :param lead_in: one recording for each excerpt, holding this step's input up to and
            including the excerpt's first frame. The autoregression starts from the frame just
            before the excerpt. If ``lead_in`` is None, the autoregression starts from zero, which
            is the mean of standardised input.
        """
        data = data.double()
        data = data * self.scale.to(data)
        regression = self.regression.to(data)
        if lead_in is not None:
            last_frames = lead_in.lengths.cumsum(0) - 1
            data[:, 0] += _previous_frames(lead_in)[last_frames] @ regression
        # This is a parallel prefix scan. After the pass with a given lag, each frame includes the
        # effect of the latest 2 * lag residuals.
        lag = 1
        regression_over_lag = regression
        while lag < data.size(1):
            data = data + pad(data[:, :-lag] @ regression_over_lag, (0, 0, lag, 0))
            regression_over_lag = regression_over_lag @ regression_over_lag
            lag *= 2
        return data

    def invert_along(self, data: Tensor, signal: Signal) -> Tensor:
        """Add to estimated residuals what the regression predicts from the recorded frames."""
        predicted = _previous_frames(signal).to(data) @ self.regression.to(data)
        return data * self.scale.to(data) + predicted

    def log_jacobian(self, signal: Signal) -> Tensor:
        """Return each frame's log Jacobian determinant, which only the scaling contributes to."""
        return log_jacobian_of_division(signal.data, self.scale)


def _gram_matrix(standardised: Tensor, is_varying: Tensor, shards: Shards) -> Tensor:
    """Return the (D, D) mean products of standardised channels, over the complete frames.

    Without missing values this is the correlation matrix, with zeros for constant channels. Two
    adjustments keep a channel from being dropped for lack of evidence. If there are too few
    complete frames, the varying channels are taken to be uncorrelated. A varying channel whose
    diagonal entry is below ``MIN_COMPLETE_VARIANCE`` is made to look independent, by adding 1 to
    that entry.

    :param is_varying: whether each channel varies, shape (D,). A channel that does not vary must be
        zero in ``standardised``.
    """
    complete = standardised[~standardised.isnan().any(1)]
    num_complete = shards.sum_over_ranks(standardised.new_tensor(len(complete)))
    if num_complete < MIN_FRAMES_PER_CHANNEL * standardised.size(1):
        return is_varying.double().diag()
    gram = shards.sum_over_ranks(complete.T @ complete) / num_complete
    varies_only_elsewhere = is_varying & (gram.diagonal() < MIN_COMPLETE_VARIANCE)
    return gram + varies_only_elsewhere.double().diag()


def _independent_channels(gram: Tensor) -> list[int]:
    """Return the indices of the channels that are not linear combinations of earlier channels.

    This is Gram-Schmidt orthogonalisation in channel order, carried out on the Gram matrix. A
    channel that is all zero is left out too.
    """
    independent = []
    unexplained = gram.clone()  # the Gram matrix of the residuals, given the channels chosen so far
    for channel in range(len(gram)):
        row = unexplained[channel]
        if row[channel] > MIN_UNEXPLAINED_VARIANCE:
            independent.append(channel)
            unexplained -= torch.outer(row, row) / row[channel]
    return independent


def _previous_frames(signal: Signal) -> Tensor:
    """Return, for each frame, every channel's last observed value before it in its recording.

    A channel with no earlier observation gets its value in the frame itself, or zero if that value
    is missing too.
    """
    previous = forward_fill(signal.data, signal.lengths).roll(1, 0)
    previous[start_offsets(signal.lengths)] = torch.nan
    return previous.where(~previous.isnan(), signal.data).nan_to_num_()
