"""Named arrays, as MAT and HDF5 files hold them."""

import math
import re
from collections.abc import Iterable

import numpy as np

from pyro_rffhsmm.files.table import Table

_RATE = re.compile(r"fs|sr|fps|srate|(sampl\w*|frame)?_?(rate|freq\w*)", re.IGNORECASE)
_LABELS = re.compile(r"\w*(label|name)s?|channels", re.IGNORECASE)
_POINTS = re.compile(r"data|pos|positions?|points|markers|xyz", re.IGNORECASE)

Variable = tuple[str, str, np.ndarray]  # the group that it is in, its name and its value


def variable_tables(variables: Iterable[Variable]) -> list[Table]:
    """In each group, arrays of one length are the columns of a table. The longest axis is time."""
    rates: dict[str, float] = {}
    groups: dict[tuple[str, int], dict[str, np.ndarray]] = {}
    labels: dict[str, list[str]] = {}
    for group, name, array in variables:
        if array.dtype.kind == "U" and array.ndim == 1 and _LABELS.fullmatch(name):
            labels[group] = array.tolist()
        if array.dtype.kind not in "fiub":
            continue
        if array.size == 1 and _RATE.fullmatch(name) and 0 < array.item() < np.inf:
            rates[group] = float(array.item())
        elif array.size > 1:
            array = np.moveaxis(array, np.argmax(array.shape), 0)
            groups.setdefault((group, len(array)), {})[name] = array
    tables = []
    for (group, _), arrays in groups.items():
        largest = max(arrays, key=lambda name: arrays[name].size)
        title, given = "/".join(filter(None, [group, largest])), labels.get(group, [])
        fps = next(
            (rates[own] for own in sorted(rates, reverse=True) if _is_within(group, own)), None
        )
        columns = []
        for name, array in arrays.items():
            names = _names(group, name, array.shape[1:], given, is_main=name == largest)
            columns += Table.of_array(array, names).columns
        if len(arrays) == 1 and arrays[largest].shape[1:2] != (len(given),):
            tables.append(Table.of_array(arrays[largest], None, title, fps))
        else:
            tables.append(Table(columns, True, None, [], title, fps))
    return tables


def _is_within(group: str, outer: str) -> bool:
    return not outer or f"{group}/".startswith((f"{outer}/", f"{outer}["))


def _names(
    group: str, name: str, shape: tuple[int, ...], labels: list[str], is_main: bool
) -> list[str]:
    """Of an array's channels, by the group's labels if it has one for each.

    :param shape: that of one frame.
    """
    if shape[:1] != (len(labels),):
        size = math.prod(shape)
        return [name] if size == 1 else [f"{name}[{n}]" for n in range(size)]
    size = math.prod(shape[1:])
    if size == 1:
        return labels if is_main else [f"{label}_{name}" for label in labels]
    parts = [f"{name}[{n}]" for n in range(size)]
    if _POINTS.fullmatch(name) and size <= (4 if "Trajectories" in group else 3):
        parts = ["x", "y", "z", "residual"][:size]  # the last is in Qualisys's files
    return [f"{label}_{part}" for label in labels for part in parts]
