"""Named arrays, as MAT and HDF5 files hold them."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyro_rffhsmm.files.table import Column, Table

_RATE = re.compile(r"fs|sr|fps|srate|(sampl\w*|frame)?_?(rate|freq\w*)", re.IGNORECASE)

Variable = tuple[str, str, np.ndarray]  # the group that it is in, its name and its value


def variable_tables(variables: Iterable[Variable]) -> list[Table]:
    """In each group, arrays of one length are the columns of a table. The longest axis is time."""
    rates: dict[str, float] = {}
    groups: dict[tuple[str, int], dict[str, np.ndarray]] = {}
    for group, name, array in variables:
        if array.dtype.kind not in "fiub":
            continue
        if array.size == 1 and _RATE.fullmatch(name) and 0 < array.item() < np.inf:
            rates[group] = float(array.item())
        elif array.size > 1:
            array = np.moveaxis(array, np.argmax(array.shape), 0)
            groups.setdefault((group, len(array)), {})[name] = array.reshape(len(array), -1)
    tables = []
    for (group, _), arrays in groups.items():
        title = "/".join(filter(None, [group, max(arrays, key=lambda name: arrays[name].size)]))
        fps = next(
            (rates[own] for own in sorted(rates, reverse=True) if _is_within(group, own)), None
        )
        if len(arrays) == 1:
            tables.append(Table.of_array(next(iter(arrays.values())), None, title, fps))
        else:
            columns = [own for name, array in arrays.items() for own in _columns(name, array)]
            tables.append(Table(columns, True, None, [], title, fps))
    return tables


def _is_within(group: str, outer: str) -> bool:
    return not outer or f"{group}/".startswith((f"{outer}/", f"{outer}["))


def _columns(name: str, array: np.ndarray) -> list[Column]:
    columns = Table.of_array(array, None).columns
    return [
        replace(own, name=name if len(columns) == 1 else f"{name}[{own.name}]") for own in columns
    ]
