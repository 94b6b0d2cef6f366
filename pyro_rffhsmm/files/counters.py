"""Columns that count rows or frames."""

import math
from typing import NamedTuple

import numpy as np

from pyro_rffhsmm.files.sheet import Sheet
from pyro_rffhsmm.files.stamps import unwrapped
from pyro_rffhsmm.files.table import Column
from pyro_rffhsmm.files.vocabulary import counts_frames, is_surely_clock, may_count
from pyro_rffhsmm.signals.channels import counts_evenly

Groups = list[np.ndarray]  # the rows of each recording

RARELY = 0.05  # of its changes, a clock or a counter may fall: it wraps, or a row is out of order
MOSTLY = 0.8  # of its steps, a counter takes its usual one
LONGEST_CHANCE_RISE = 20  # rows; a signal that rises for longer without a dip may be a clock
ROWS_CHECKED = 1000  # of a column whose name says nothing


class Counter(NamedTuple):
    name: str
    values: np.ndarray  # rising by one for each frame


def steps_of(values: np.ndarray, groups: Groups) -> np.ndarray:
    """Between the values that each recording has."""
    parts = [values] if len(groups) == 1 else [values[rows] for rows in groups]
    return np.concatenate([np.diff(own[np.isfinite(own)]) for own in parts])


def always_rises(values: np.ndarray, groups: Groups) -> bool:
    first = values[groups[0][:LONGEST_CHANCE_RISE]]
    if (first[1:] <= first[:-1]).any():  # the quick test
        return False
    return len(steps := steps_of(values, groups)) > LONGEST_CHANCE_RISE and bool(steps.min() > 0)


def rises(column: Column, groups: Groups) -> bool:
    """Or stays as it is."""
    steps = steps_of(column.values, groups)
    falls = np.count_nonzero(steps < 0)
    return not falls or bool(falls <= RARELY * np.count_nonzero(steps) and (steps > 0).mean() > 0.5)


def counts_rows(column: Column, groups: Groups, is_alone: bool) -> bool:
    if column.mostly_text:
        return False
    if counts_frames(column.name) or (is_surely_clock(column.name) and column.is_whole):
        return True
    if may_count(column.name) and column.is_whole:
        steps = steps_of(column.values, groups)  # a short register starts again all the time
        if rises(column, groups) or (steps == 1).mean() > MOSTLY:
            return True
    return not is_alone and all(
        _counts_but_for_skips(column.values[rows[:ROWS_CHECKED]]) for rows in groups
    )


def _counts_but_for_skips(values: np.ndarray) -> bool:
    if np.isinf(values).any():
        return False
    if counts_evenly(values):
        return True
    steps = np.diff(without_wraps(values))
    if len(steps) < LONGEST_CHANCE_RISE or not (steps > 0).all():
        return False
    return bool(np.isclose(steps, np.median(steps)).mean() > MOSTLY)


def without_wraps(values: np.ndarray) -> np.ndarray:
    """A register of so many bits starts again at zero."""
    finite = values[np.isfinite(values)]
    if len(finite) < 2 or finite.min() < 0 or (finite % 1).any() or (np.diff(finite) >= 0).all():
        return values
    period = 2.0 ** max(8, 4 * math.ceil(math.log2(finite.max() + 1) / 4))
    result = unwrapped(values, period)
    steps = np.diff(result[np.isfinite(result)])
    is_seamless = steps[np.diff(finite) < 0].max() <= max(np.diff(finite).max(), 1) * 4
    return result if is_seamless else values


def as_counter(
    sheet: Sheet, column: Column, subframes: Column | None, groups: Groups
) -> Counter | None:
    """None if it does not say which frame each row is."""
    if counts_frames(column.name):
        sheet.require_numbers(column)
    if not column.is_whole or np.isinf(column.values).any():
        return None
    values = column.values.copy()
    if subframes is not None and np.isfinite(subframes.values).all():
        values = values * (subframes.values.max() + 1) + subframes.values
    for rows in groups:
        values[rows] = without_wraps(values[rows])
    steps = steps_of(values, groups)
    if counts_frames(column.name) and (steps < 0).any():
        sheet.warn(
            f"{column.name!r} goes back; rows are taken in their order. If they are several "
            "recordings, name the column that tells them apart with --recording."
        )
    if not len(steps) or (steps <= 0).any() or (steps % steps.min()).any():
        return None
    if not counts_frames(column.name) and (steps == steps.min()).mean() < MOSTLY:
        return None
    return Counter(column.name, values / steps.min())
