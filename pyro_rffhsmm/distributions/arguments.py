"""Checks of the arguments of :class:`HiddenSemiMarkov`, with messages that give the remedy."""

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from pyro_rffhsmm.distributions.families import base_constraint, unwrap
from pyro_rffhsmm.distributions.support import impossible_frames, support_has_parameters
from pyro_rffhsmm.ops.segments import ceil_div, locate_frame
from pyro_rffhsmm.util.checks import check_count
from pyro_rffhsmm.util.notes import abridge
from pyro_rffhsmm.util.tensors import broadcast_shapes

SUM_TOLERANCE = 1e-4  # float32 probabilities of some hundreds of classes sum to one within this


def check_bounds(min_duration: int, max_duration: int, censored: str) -> None:
    check_count("min_duration", min_duration)
    check_count("max_duration", max_duration)
    if min_duration > max_duration:
        raise ValueError(
            f"min_duration ({min_duration}) is above max_duration ({max_duration}). "
            "Swap them, or raise max_duration."
        )
    if censored not in ("none", "end", "both"):
        raise ValueError(f'censored must be "none", "end" or "both", not {censored!r}.')


def check_emission(
    emission: Distribution, max_duration: int, stretch: bool, num_frames: int
) -> None:
    if len(emission.batch_shape) < 2 or len(emission.event_shape) != 1:
        raise ValueError(
            "The emission needs batch shape (classes, positions) and event shape (channels,), "
            f"not {tuple(emission.batch_shape)} and {tuple(emission.event_shape)}. "
            "For independent channels, end it with .to_event(1)."
        )
    positions = emission.batch_shape[-1]
    if positions != max_duration and not stretch:
        if positions == num_frames:
            raise no_time_axis(positions)
        raise ValueError(
            f"The emission has {positions} positions but max_duration is {max_duration}. "
            f"Evaluate the features at torch.arange({max_duration}.0), or pass stretch=True."
        )


def no_time_axis(positions: int) -> ValueError:
    return ValueError(
        f"The emission has {positions} positions, one for each frame of the data. That axis is "
        "the place within a segment: an emission has no axis for time. To depend on earlier "
        "frames or on covariates, give LinearGaussian lag_weights, or inputs and input_weights."
    )


def check_transition_weights(weights: Tensor, num_inputs: int, classes: int) -> None:
    if weights.shape[-2:] != (num_inputs, classes):
        raise ValueError(
            f"transition_weights has shape {tuple(weights.shape)}, but needs (inputs, classes): "
            f"{(num_inputs, classes)}."
        )


def check_class_axes(
    classes: int,
    initial: Tensor,
    transition: Tensor,
    duration: Distribution,
    self_transitions: bool,
) -> None:
    rows = (classes, classes if self_transitions else classes - 1)
    if initial.shape[-1:] != (classes,) or transition.shape[-2:] != rows:
        raise ValueError(
            f"With {classes} classes in the emission, initial needs shape ({classes},) and "
            f"transition {rows}, not {tuple(initial.shape)} and {tuple(transition.shape)}."
        )
    if duration.event_shape or duration.batch_shape[-1:] not in ((), (1,), (classes,)):
        raise ValueError(
            f"The duration needs batch shape () or ({classes},) and no event shape, not "
            f"{tuple(duration.batch_shape)} and {tuple(duration.event_shape)}. With groups it may "
            f"be (groups, {classes}) or (groups, 1)."
        )


def common_batch(batches: dict[str, torch.Size]) -> torch.Size:
    try:
        return broadcast_shapes(*batches.values())
    except RuntimeError:
        shapes = ", ".join(f"{name} {tuple(shape)}" for name, shape in batches.items())
        raise ValueError(
            f"The axes before the classes do not broadcast: {shapes}. With groups, the last of "
            "them is the groups', so give it the same size everywhere, or size one."
        ) from None


def check_lengths(lengths: Tensor, shortest: int, longest: int, censored: str) -> None:
    if not len(lengths):
        raise ValueError("lengths is empty. Give the number of frames of at least one recording.")
    if lengths.is_floating_point():
        raise ValueError("lengths must be whole numbers; convert them with .long().")
    if (lengths < 1).any():
        raise ValueError(f"Recording {int(lengths.argmin())} has no frames. Leave it out.")
    uncovered = ceil_div(lengths, longest) > lengths // shortest
    if censored == "none" and uncovered.any():
        index = int(uncovered.nonzero()[0])
        raise ValueError(
            f"Recording {index} has {int(lengths[index])} frames, which no whole segments of "
            f'{shortest} to {longest} frames add up to. Use censored="end", or widen '
            "min_duration..max_duration."
        )


def check_probabilities(name: str, probs: Tensor) -> None:
    if not ((probs >= 0).all() and ((probs.sum(-1) - 1).abs() < SUM_TOLERANCE).all()):
        raise ValueError(
            f"{name} must hold probabilities that sum to one on the last axis; normalise it."
        )


def check_duration(duration: Distribution, shortest: int, longest: int) -> None:
    if isinstance(duration, Categorical) and duration.param_shape[-1] == longest - shortest + 1:
        raise ValueError(
            f"A Categorical duration counts from 0, not from min_duration. Put {shortest} "
            "probabilities in front of yours; they are cut off again."
        )


def check_labels(labels: Tensor | None, num_frames: int, num_classes: int) -> None:
    if labels is None:
        return
    if labels.shape != (num_frames,) or labels.is_floating_point():
        raise ValueError(f"labels must hold one integer for each of the {num_frames} frames.")
    if labels.max() >= num_classes or labels.min() < -1:
        raise ValueError(
            f"The known labels run from {int(labels.min())} to {int(labels.max())}, but the "
            f"classes are 0..{num_classes - 1}, and -1 is unknown. Renumber them or add classes."
        )


def check_finite(value: Tensor, lengths: Tensor) -> None:
    # The sum is the quick test, but it may also overflow.
    if value.nansum().isfinite() or not value.isinf().any():
        return
    *_, frame, channel = value.isinf().nonzero()[0].tolist()
    recording, frame = locate_frame(frame, lengths)
    raise ValueError(
        f"Recording {recording} is infinite at frame {frame}, channel {channel}. Replace the "
        "value with NaN to treat it as missing."
    )


def check_support(emission: Distribution, value: Tensor, lengths: Tensor) -> None:
    """Refuse frames (..., frames, D) that no class can have at any position."""
    frames = value.reshape(-1, value.size(-1))
    impossible = impossible_frames(emission, frames)
    if impossible.any():
        index = int(impossible.nonzero()[0])
        recording, frame = locate_frame(index % value.size(-2), lengths)
        shown = abridge([f"{entry:g}" for entry in frames[index].tolist()], 12)
        family, support = type(unwrap(emission)).__name__, base_constraint(emission.support)
        advice = "Recode the data, set such values to NaN, or choose another emission."
        if support_has_parameters(emission):
            advice += " If a site sets the bounds, start it where they hold the data, with init=."
        raise ValueError(
            f"Recording {recording} has the values ({shown}) at frame {frame}, outside the support "
            f"of its {family} emission ({type(support).__name__.strip('_')}). {advice}"
        )
