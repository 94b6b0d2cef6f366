"""A model's further arguments: which carry over to new recordings, and how a file holds them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_rffhsmm.ops.segments import locate_frame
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
        elif isinstance(value, pd.DataFrame | pd.Series) and _is_simple_table(value):
            kind = "series" if isinstance(value, pd.Series) else "table"
            described[name] = kind, pd.DataFrame(value).to_dict("list")
        elif isinstance(value, Tensor) or _is_plain(value) or _is_plain_list(value):
            described[name] = "as it is", value
        else:
            described[name] = "not saved", None
    return described


def rebuild_keywords(described: Mapping[str, tuple[str, Any]]) -> ModelKwargs:
    readers: dict[str, Callable[[Any], Any]] = {
        "array": Tensor.numpy,
        "table": pd.DataFrame,
        "series": lambda columns: pd.DataFrame(columns).iloc[:, 0],
        "as it is": lambda value: value,
        "not saved": lambda _: NotSaved(),
    }
    return {name: readers[kind](value) for name, (kind, value) in described.items()}


def _is_simple_table(value: pd.DataFrame | pd.Series) -> bool:
    table = pd.DataFrame(value)
    numeric = all(isinstance(kind, np.dtype) and kind.kind in "bif" for kind in table.dtypes)
    return numeric and table.columns.is_unique and all(map(_is_plain, table.columns.tolist()))


def snapshot(kwargs: ModelKwargs) -> ModelKwargs:
    """With its own copy of any data, which the user may go on to change."""
    copied: dict[str, Any] = {
        name: value.detach().clone() for name, value in kwargs.items() if isinstance(value, Tensor)
    }
    kinds = np.ndarray, pd.DataFrame, pd.Series, list
    copied |= {name: value.copy() for name, value in kwargs.items() if isinstance(value, kinds)}
    return {**kwargs, **copied}


def num_rows(value: Any) -> int:
    """Zero for what is not a list, a table or an array."""
    return len(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0 else 0


def rows_of(value: Any, rows: slice) -> Any:
    return getattr(value, "iloc", value)[rows]


def of_one_frame(kwargs: ModelKwargs, lengths: Tensor, frame: int) -> ModelKwargs:
    """What has an entry for each frame or recording, cut down to this frame and its recording."""
    recording, time = locate_frame(frame, lengths)

    def cut(value: Any) -> Any:
        if num_rows(value) == int(lengths.sum()):
            return rows_of(value, slice(frame, frame + 1))
        if num_rows(value) != len(lengths):
            return value
        own = rows_of(value, slice(recording, recording + 1))
        if isinstance(own, list | tuple) and np.ndim(own[0]) == 2:  # each recording's own inputs
            return [own[0][time : time + 1]]
        return own

    return {name: cut(value) for name, value in kwargs.items()}


def _is_plain_list(value: Any) -> bool:
    return type(value) in (list, tuple) and all(map(_is_plain, value))


def _is_plain(value: object) -> bool:
    return value is None or type(value) in (bool, int, float, str)
