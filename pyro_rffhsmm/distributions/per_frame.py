"""Checks of the arguments that have an entry for each frame, or for each recording."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

_FOR_NEW_RECORDINGS = "Make it an argument of the model, and pass it in model_kwargs."


def as_inputs(name: str, inputs: Any, weights_name: str, weights: Tensor | None) -> Tensor | None:
    """Covariates (frames, P) as a tensor on their weights' device."""
    if (inputs is None) != (weights is None):
        raise ValueError(f"{name} and {weights_name} go together. Give both, or neither.")
    if weights is None:
        return None
    if isinstance(inputs, list | tuple) and all(np.ndim(part) == 2 for part in inputs):
        parts = [p if isinstance(p, Tensor) else torch.tensor(np.asarray(p, float)) for p in inputs]
        inputs = torch.cat(parts).to(weights.device)  # they were given recording by recording
    if not isinstance(inputs, Tensor):
        inputs = torch.tensor(np.asarray(inputs, dtype=float), device=weights.device)
    if inputs.dim() != 2:
        raise ValueError(
            f"{name} has shape {tuple(inputs.shape)}, but needs (frames, inputs): the recordings "
            f"end to end, with no batch. For a single input, use {name}[:, None]."
        )
    return inputs


def check_inputs(name: str, inputs: Tensor | None, num_frames: int) -> None:
    if inputs is None:
        return
    if len(inputs) != num_frames:
        raise ValueError(
            f"{name} has {len(inputs)} rows, but the recordings have {num_frames} frames. It "
            f"needs a row for each, end to end. {_FOR_NEW_RECORDINGS}"
        )
    if not inputs.isfinite().all():
        row, column = (~inputs.isfinite()).nonzero()[0].tolist()
        raise ValueError(
            f"{name} is {float(inputs[row, column])} at row {row}, column {column}. Inputs cannot "
            "be missing: fill it in."
        )


def as_groups(groups: Any, device: torch.device) -> Tensor | None:
    if groups is None:
        return None
    if not isinstance(groups, Tensor):
        groups = np.asarray(groups)
        groups = torch.tensor(groups) if groups.dtype.kind in "biu" else None
    if groups is None or groups.is_floating_point() or groups.dim() != 1:
        raise ValueError(
            "groups must hold one whole number for each recording, counted from 0. "
            "pandas.factorize numbers a list of names."
        )
    return groups.to(device, torch.long)


def check_groups(groups: Tensor | None, num_recordings: int, num_groups: int) -> None:
    if groups is None:
        return
    if len(groups) != num_recordings:
        raise ValueError(
            f"groups has {len(groups)} entries, but there are {num_recordings} recordings. It "
            f"needs one for each. {_FOR_NEW_RECORDINGS}"
        )
    if groups.min() < 0 or groups.max() >= num_groups > 1:
        raise ValueError(
            f"groups runs from {int(groups.min())} to {int(groups.max())}, but the parameters are "
            f"for groups 0..{num_groups - 1}. Give numbers in that range. To infer the effects of "
            "a group that a fit has not seen, use pyro_rffhsmm.adapt."
        )


def warn_of_idle_groups(groups: Tensor | None, num_groups: int) -> None:
    if groups is not None and num_groups == 1 and groups.any():
        warnings.warn(
            "groups has no effect, as no argument has an axis for groups before its classes. For a "
            "value that a group's classes share, make that (groups, 1), as in rate[:, None].",
            stacklevel=4,
        )
