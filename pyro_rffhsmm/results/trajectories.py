"""The fitted trajectory along a recording: the emission's mean at every frame, in recorded units.

The mean follows the most probable segmentation. It is computed for the model's frames, and then
taken back through the fit's ``Preparation`` to the recorded frames and channels.
"""

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.frames import indexed_matmul
from pyro_rffhsmm.distributions.linear_gaussian import as_regression
from pyro_rffhsmm.ops.types import Segments
from pyro_rffhsmm.results.prediction import TRANSFORM_ADVICE, FittedModel
from pyro_rffhsmm.signals.recordings import Batch
from pyro_rffhsmm.sweep.tracing import ModelTrace


@torch.no_grad()
def fitted_trajectories(
    fitted: FittedModel, batch: Batch, known_labels: Tensor | None
) -> list[Tensor]:
    """Return each recording's trajectory (frames, channels), as ``Result.trajectories`` describes.

    :param known_labels: the model's class to condition on at each model frame, or -1.
    """
    signal, offsets = fitted.prepare_with_offsets(batch)
    trace, segments = fitted.trace_and_segment(signal, known_labels)
    observed = trace.observed_data
    if observed.shape != signal.data.shape or not torch.allclose(
        observed.to(signal.data), signal.data, equal_nan=True
    ):
        raise ValueError(
            "The model transforms or selects from its data before it observes it, so its means are "
            f"not in the data's units and channels. {TRANSFORM_ADVICE}"
        )
    means = frame_means(trace, segments)
    if means is None:
        raise ValueError(
            "The emission has no finite mean, or does not implement it, so there is no trajectory. "
            "Use an emission that has one, such as a Student-t with over one degree of freedom."
        )
    means += offsets.repeat_interleave(signal.lengths, 0)
    return fitted.preparation.restore_along(means, batch)


def frame_means(trace: ModelTrace, segments: Segments) -> Tensor | None:
    """Return the emission's mean at each model frame, in float64, given its lags and inputs.

    :returns: (frames, channels), or None if the emission has no finite mean.
    """
    hsmm = trace.hsmm
    emission = hsmm.batched_emission()
    try:
        table = emission.mean
    except NotImplementedError:
        return None
    frames = hsmm.make_frames(trace.observed_data, None)
    index = hsmm.emission_index(segments, frames, hsmm.lengths)
    means = table.flatten(0, -2)[index].double()
    if not means.isfinite().all():
        return None
    regression = as_regression(emission)
    if regression is not None:
        slopes = regression.slopes()
        assert slopes is not None and frames.regressors is not None
        # The slopes are the same at every position, so they are indexed without the position.
        slopes = slopes.expand(*emission.batch_shape[:-1], -1, -1).flatten(0, -3).double()
        means += indexed_matmul(
            frames.regressors.double(), slopes, index // emission.batch_shape[-1]
        )
    return means
