"""Columns of times, and the frame rate that they give."""

import re

import numpy as np
import pandas as pd

from pyro_rffhsmm.files.formats.text.cells import MISSING
from pyro_rffhsmm.files.table import Column
from pyro_rffhsmm.signals.channels import name_key

_SECONDS = {"ms": 1e-3, "msec": 1e-3, "millis": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0}
EPOCH_SECONDS = 1e8  # a time above this is a date since 1970 (after 1973), and no elapsed time
ROWS_PER_STAMP = 50  # a date that stays the same for longer is too coarse to time frames
UNEVEN = 0.25  # of a step; rounding and jitter stay below it, and a lost frame is far above


def parse_times(column: Column) -> np.ndarray | None:
    """Seconds; None if the column is text in no form that is sure."""
    if not column.mostly_text:
        return column.values * _unit(column)
    cells = pd.Series([column.words.get(row, "") for row in range(len(column.values))])
    cells = cells.mask(cells.str.lower().isin(MISSING))
    try:
        if cells.dropna().str.fullmatch(r"\d+:\d\d:\d\d(\.\d+)?").all():
            return pd.to_timedelta(cells).dt.total_seconds().to_numpy()
        dates = pd.to_datetime(cells, format="ISO8601", utc=True)
    except ValueError:
        return None
    if dates.nunique() <= len(dates) / ROWS_PER_STAMP:
        return None
    return (dates - dates.min()).dt.total_seconds().to_numpy()


def _unit(column: Column) -> float:
    """In seconds: as the column's name says, or as the size of a date since 1970 shows."""
    for word in re.findall("[a-z]+", name_key(column.name)):
        if word in _SECONDS:
            return _SECONDS[word]
    size = np.nanmax(np.abs(column.values), initial=0)
    return next((unit for unit in (1e-9, 1e-6, 1e-3) if size * unit > EPOCH_SECONDS), 1.0)


def frame_rate(names: list[str], times: list[np.ndarray], notes: list[str]) -> float | None:
    """Of all these recordings together, with a note for each that is unevenly sampled."""
    steps = np.concatenate([np.diff(part) for part in times])
    if not steps.any():
        return None
    usual = np.median(steps) or steps.mean()
    regular = steps[np.abs(steps - usual) <= usual / 2]
    step = float(regular.mean() if len(regular) else usual)  # the mean evens out rounded times
    for name, part in zip(names, times, strict=True):
        uneven = np.flatnonzero(np.abs(np.diff(part) - step) > UNEVEN * step)
        if len(uneven):
            notes.append(
                f"Warning: {name} is unevenly sampled: {len(uneven)} steps are far from "
                f"{step:.4g} s, the first after frame {uneven[0]}. "
                "Frames are taken as evenly spaced."
            )
    return 1 / step
