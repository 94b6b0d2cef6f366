"""Subtract each recording's random intercept, so that a fitted model can be applied to it.

The function ``segment`` fits the model ``PerformedMotions``. If there are several subjects, the
model gives each subject a random intercept, or *offset*: a constant vector that shifts the
emission's mean in every frame of that subject. When the fit is later applied to recordings whose
subjects are not given, ``FittedModel.prepare`` subtracts an offset from each recording, and the
model is then run without offsets.

A ``Signal`` holds standardised recordings laid end to end, as ``data`` (frames, D) and ``lengths``
(N,). If a recording was cut at long gaps, each stretch between them counts as a recording here. N
is the number of recordings, D the number of channels, C the number of classes (hidden states), and
G the number of positions along a class's template (its mean trajectory).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.hsmm import to_hsmm_tensors
from pyro_rffhsmm.models.motion import PerformedMotions
from pyro_rffhsmm.ops.posterior import viterbi_segments
from pyro_rffhsmm.results.model_arguments import recording_fingerprints
from pyro_rffhsmm.signals.steps.base import Signal
from pyro_rffhsmm.sweep.tracing import ModelTrace

# A new recording's offset is estimated by updating its segmentation and its offset in turn, this
# many times. After that, few frames still change their class.
NUM_ITERATIONS = 3
# A recording's fingerprint is two numbers: the sum of its observed values, and its length. Two
# recordings count as the same if their fingerprints agree within this tolerance. The tolerance is
# both relative and absolute, and allows only for rounding.
FINGERPRINT_TOLERANCE = 1e-9


class RandomIntercepts(NamedTuple):
    """The offsets of the fitted recordings, and a starting guess for those of other recordings.

    The *fitted* recordings are those to which the model was fitted. The names of the fields are
    keys in model files, so they must not change.

    :ivar signatures: the fingerprints by which the fitted recordings are recognised; (2, N), with
        the sums in the first row and the lengths in the second.
    :ivar offsets: the offset of each fitted recording; (N, D).
    :ivar share: the fraction of a new recording's mean frame that is the first guess at its offset.
        The fraction comes from regressing fitted subjects' offsets on their mean frames, with one
        slope for all channels. That slope is clamped to between 0 and 1.
    """

    signatures: Tensor
    offsets: Tensor
    share: float

    def remove(
        self, signal: Signal, model: PerformedMotions, trace_model: Callable[[Signal], ModelTrace]
    ) -> tuple[Signal, Tensor]:
        """Return the recordings with their offsets subtracted, and those offsets (N, D).

        If a recording has the fingerprint of a fitted recording, the stored offset is used. The
        offset of any other recording is estimated from its frames.

        :param model: the fitted model, which gives the conditional distribution of an offset.
        :param trace_model: runs that model on recordings, with its sites at their fitted values,
            and returns the record of that execution.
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
            new_signal = Signal(new_frames, signal.lengths[is_new])
            offsets[is_new] = self._estimate_offsets(new_signal, model, trace_model).to(offsets)
        return _subtract_offsets(signal, offsets), offsets

    def _estimate_offsets(
        self, signal: Signal, model: PerformedMotions, trace_model: Callable[[Signal], ModelTrace]
    ) -> Tensor:
        """Estimate the offsets (N, D) of new recordings, by iterated conditional modes.

        Each iteration finds the most probable segmentation given the offsets, and then the most
        probable offsets given that segmentation. ``remove`` describes the arguments.
        """
        recording_index = torch.repeat_interleave(signal.lengths)  # (frames,)
        trace = trace_model(signal)
        hsmm = trace.hsmm
        data = signal.data.double()
        offsets = self.share * group_means(data, recording_index, len(signal.lengths))
        table_shape = (len(offsets), *hsmm.emission_shape)  # (N, C, G)

        def sum_into_table(values: Tensor, table_index: Tensor) -> Tensor:
            """Sum values (frames, D) by recording, class and position, giving (N, C, G, D)."""
            sums = data.new_zeros((*table_shape, data.size(1))).flatten(0, 2)
            return sums.index_add_(0, table_index, values).unflatten(0, table_shape)

        for _ in range(NUM_ITERATIONS):
            frames = hsmm.make_frames(_subtract_offsets(signal, offsets).data, None)
            (segments,), _ = viterbi_segments(to_hsmm_tensors([hsmm], frames, signal.lengths))
            # This is each frame's index into the flattened (recording, class, position).
            table_index = (
                hsmm.emission_index(segments, frames, signal.lengths)
                + recording_index * hsmm.emission_shape.numel()
            )
            num_observed = sum_into_table((~data.isnan()).double(), table_index)
            value_sums = sum_into_table(data.nan_to_num(), table_index)
            offsets, _ = model.offsets_given(trace.latent_values(), num_observed, value_sums)
        return offsets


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
