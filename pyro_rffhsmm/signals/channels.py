"""Columns by name: matching them between tables, and telling clocks from signals."""

import fnmatch
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyro_rffhsmm.util.notes import abridge

_CLOCK = re.compile(
    r"(time|timestamp|time stamp|datetime|date|elapsed|t|secs?|seconds|ms|frames?|index|idx"
    r"|sample|unnamed: \d+)([ _.-]?(s|sec|secs|seconds|ms|us|ns|min|no|nr|num|number|id|idx|index"
    r"|#|[(\[].*[)\]]))?\.?"
)
LEAST_EVEN_STEPS = 8  # a signal may rise evenly by chance for fewer
EVEN_STEPS_CHECKED = 1000  # rows; enough to know a counter
STEP_TOLERANCE = 1e-3  # of a step, for times that were rounded when they were written


def name_key(name: object) -> str:
    """Column names match whatever their case and padding."""
    return " ".join(str(name).split()).casefold()


def words_of(name: str) -> list[str]:
    """In lower case; a capital or a digit also starts one."""
    return [word.casefold() for word in re.findall(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])|\d+", name)]


def matches(name: str, pattern: str | int) -> bool:
    """By name, or by a pattern with * and ?. A name also stands for its elements, ``name[0]``."""
    key, wanted = name_key(name), name_key(pattern)
    if wanted in (key, key.partition("[")[0]):
        return True
    return fnmatch.fnmatchcase(key, wanted.replace("[", "[[]"))


def select_channels(names: list[str], patterns: str | Sequence[str | int], use: str) -> list[int]:
    """Those that match, in their own order.

    :param use: what the patterns are for, to say in an error.
    """
    chosen: set[int] = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        found = [number for number, name in enumerate(names) if matches(name, pattern)]
        if not found:
            raise ValueError(f"No channel matches {pattern!r}, for {use}: {abridge(names, 20)}.")
        chosen.update([names.index(str(pattern))] if pattern in names else found)
    return sorted(chosen)


def named_like_clock(name: object) -> bool:
    return _CLOCK.fullmatch(name_key(name)) is not None


def counts_evenly(values: np.ndarray) -> bool:
    """Whether a column rises by the same step throughout, as a frame number or a clock does."""
    steps = np.diff(values[:EVEN_STEPS_CHECKED].astype(float))
    if len(steps) < LEAST_EVEN_STEPS or not steps[0] > 0:
        return False
    return bool(np.allclose(steps, steps[0], rtol=STEP_TOLERANCE, atol=0))


def match_columns(table: pd.DataFrame, channels: Sequence[str], subject: str) -> pd.DataFrame:
    """The table with exactly these columns, in this order and spelling.

    :param subject: what to call the table in an error.
    """
    names = [str(column) for column in table.columns]
    if names == list(channels):
        return table
    keys, wanted = [name_key(name) for name in names], [name_key(name) for name in channels]
    if sorted(names) == sorted(channels):  # some may differ only in their case
        keys, wanted = names, list(channels)
    if sorted(keys) == sorted(wanted) and len(set(keys)) == len(keys):
        return table.iloc[:, [keys.index(key) for key in wanted]].set_axis(list(channels), axis=1)
    faults = []
    if lacking := [name for name in channels if name_key(name) not in keys]:
        faults.append(f"lacks {abridge(lacking, 12)}")
    if added := [name for name in names if name_key(name) not in wanted]:
        faults.append(f"adds {abridge(added, 12)}")
    raise ValueError(
        f"{subject} has other channels: it {' and '.join(faults) or 'repeats a name'}. "
        f"Drop or rename columns so that they are {abridge(channels, 12)}."
    )
