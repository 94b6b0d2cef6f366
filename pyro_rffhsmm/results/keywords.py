"""A model's further arguments: which carry over to new recordings, and how a file holds them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_rffhsmm.sweep.tracing.program import ModelKwargs
from pyro_rffhsmm.util.notes import abridge


class NotSaved:
    """Stands for an argument that a file could not hold."""


def for_new_recordings(fitted: ModelKwargs, given: ModelKwargs | None) -> ModelKwargs:
    """Single numbers and strings carry over. Anything else may describe the fitted recordings."""
    given = dict(given or {})
    if missing := [name for name in fitted if name not in given and not _is_plain(fitted[name])]:
        raise ValueError(
            f"The model was fitted with {abridge(missing)} in model_kwargs. Pass the values for "
            f"these recordings: model_kwargs={{{missing[0]!r}: ...}}."
        )
    return {**fitted, **given}


def unsaved(kwargs: ModelKwargs) -> list[str]:
    return [name for name, value in kwargs.items() if isinstance(value, NotSaved)]


def describe_keywords(kwargs: ModelKwargs) -> dict[str, tuple[str, Any]]:
    described: dict[str, tuple[str, Any]] = {}
    for name, value in kwargs.items():
        if isinstance(value, np.ndarray) and value.dtype.kind in "bif":
            described[name] = "array", torch.tensor(value.copy())
        elif isinstance(value, Tensor):
            described[name] = "as it is", value.detach().clone()
        elif _is_plain(value) or (type(value) in (list, tuple) and all(map(_is_plain, value))):
            described[name] = "as it is", value
        else:
            described[name] = "not saved", None
    return described


def rebuild_keywords(described: Mapping[str, tuple[str, Any]]) -> ModelKwargs:
    readers = {
        "array": Tensor.numpy,
        "as it is": lambda value: value,
        "not saved": lambda _: NotSaved(),
    }
    return {name: readers[kind](value) for name, (kind, value) in described.items()}


def _is_plain(value: object) -> bool:
    return value is None or type(value) in (bool, int, float, str)
