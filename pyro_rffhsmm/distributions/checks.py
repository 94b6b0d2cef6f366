"""Checks of the arguments of :class:`HiddenSemiMarkov`, with messages that give the remedy."""

from numbers import Integral

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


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


def check_lengths(lengths: Tensor, shortest: int, longest: int, censored: str) -> None:
    if not len(lengths):
        raise ValueError("lengths is empty. Give the number of frames of at least one recording.")
    if lengths.is_floating_point():
        raise ValueError("lengths must be whole numbers; convert them with .long().")
    if (lengths < 1).any():
        raise ValueError(f"Recording {int(lengths.argmin())} has no frames. Leave it out.")
    uncovered = -(-lengths // longest) > lengths // shortest
    if censored == "none" and uncovered.any():
        index = int(uncovered.nonzero()[0])
        raise ValueError(
            f"Recording {index} has {int(lengths[index])} frames, which no whole segments of "
            f'{shortest} to {longest} frames add up to. Use censored="end", or widen '
            "min_duration..max_duration."
        )


def check_probabilities(name: str, probs: Tensor) -> None:
    if not ((probs >= 0).all() and ((probs.sum(-1) - 1).abs() < 1e-4).all()):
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
    if value.nansum().isfinite() or not value.isinf().any():
        return
    *_, frame, channel = value.isinf().nonzero()[0].tolist()
    index = int(torch.searchsorted(lengths.cumsum(0), frame, right=True))
    raise ValueError(
        f"Recording {index} is infinite at frame {frame - int(lengths[:index].sum())}, channel "
        f"{channel}. Replace the value with NaN to treat it as missing."
    )
