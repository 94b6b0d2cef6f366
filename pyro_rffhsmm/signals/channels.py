"""Columns by name: matching them between tables, and telling clocks from signals."""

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
