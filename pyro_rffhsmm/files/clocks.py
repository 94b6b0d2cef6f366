"""Find the columns that tell the time or count rows, and what they say in seconds and frames."""

from typing import NamedTuple

import numpy as np

from pyro_rffhsmm.files.counters import (
    Counter,
    Groups,
    always_rises,
    as_counter,
    counts_rows,
    rises,
    steps_of,
    without_wraps,
)
from pyro_rffhsmm.files.sheet import Sheet
from pyro_rffhsmm.files.stamps import DAY, is_stamp, parse_stamps, unwrapped
from pyro_rffhsmm.files.table import Column
from pyro_rffhsmm.files.time_units import guess_unit, unit_of_date
from pyro_rffhsmm.files.vocabulary import (
    counts_frames,
    counts_subframes,
    is_surely_clock,
    is_unit_alone,
    may_tell_time,
    unit_of,
)
from pyro_rffhsmm.signals.channels import name_key

SAME_PACE = 0.1  # of the usual one; rounded times differ by less


class Clock(NamedTuple):
    name: str
    values: np.ndarray
    unit: float | None  # in seconds
    is_certain: bool  # whether its name leaves no doubt, so that a fault in it is an error


def take_clocks(sheet: Sheet, groups: Groups) -> tuple[np.ndarray | None, Counter | None]:
    """Take out every such column. Returns the best clock in seconds, and the best counter."""
    given = sheet.given.get("time")
    clocks = [] if given is None else [_given_clock(sheet, given)]
    counters, subframes = [], None
    if split := _split_clock(sheet, given):
        clocks.insert(0, split)
    columns = list(sheet.left)
    for column in [column for column in columns if not sheet.is_wanted(column)]:
        if counts_subframes(column.name):
            subframes = column
            sheet.drop(column, "counters")
        elif _tells_time(sheet, column, groups):
            if given is None and (clock := _as_clock(sheet, column, columns)):
                clocks.append(clock)
            sheet.drop(column, "times")
        elif counts_rows(column, groups, is_alone=len(columns) == 1):
            counters.append(column)
            sheet.drop(column, "counters")
        elif always_rises(column.values, groups):
            sheet.warn(
                f"column {column.name!r} rises in every row, and is fitted. "
                "If it is a clock, name it with --time or --ignore."
            )
    counters.sort(key=lambda column: not counts_frames(column.name))
    usable = (as_counter(sheet, column, subframes, groups) for column in counters)
    counter = next(filter(None, usable), None)
    # A coarse clock often stands beside a finer one.
    clocks.sort(
        key=lambda clock: -round((steps_of(clock.values, groups) > 0).sum() / sheet.size, 1)
    )
    times = (_in_seconds(sheet, clock, counter, groups) for clock in clocks)
    return next((own for own in times if own is not None), None), counter


def _tells_time(sheet: Sheet, column: Column, groups: Groups) -> bool:
    if column.words is not None and column.mostly_text:
        return may_tell_time(column.name) or is_stamp(column.words[column.is_text.argmax()])
    if may_tell_time(column.name):
        return is_surely_clock(column.name) or rises(column, groups)
    is_date = not sheet.named and unit_of_date(column.values[:1], 0.0) is not None
    return is_date and rises(column, groups) and bool(steps_of(column.values, groups).any())


def _given_clock(sheet: Sheet, column: Column) -> Clock:
    if clock := _as_clock(sheet, column, sheet.left):
        return clock._replace(is_certain=True)
    raise sheet.error(
        int(column.is_text.argmax()),
        f"column {column.name!r} does not hold numbers, times of day or dates with times. "
        "Leave out --time and give --fps.",
    )


def _as_clock(sheet: Sheet, column: Column, others: list[Column]) -> Clock | None:
    certain = is_surely_clock(column.name)
    if not column.mostly_text:
        sheet.require_numbers(column)
        return Clock(
            column.name, column.values, unit_of(column.name) or unit_of(column.unit), certain
        )
    dates = (c for c in others if c is not column and c.mostly_text and "date" in name_key(c.name))
    cells = column.texts()
    seconds = parse_stamps(cells, next((own.texts() for own in dates), None))
    if seconds is None and is_stamp(cells[column.is_text.argmax()]):
        row = next(row for row, cell in enumerate(cells) if cell and not is_stamp(cell))
        raise sheet.error(
            row, f"{cells[row]!r} in column {column.name!r} is no time. Mend the row."
        )
    return None if seconds is None else Clock(column.name, seconds, 1.0, certain)


def _split_clock(sheet: Sheet, given: Column | None) -> Clock | None:
    """A time in columns such as ``secs`` and ``nsecs``, each less than one of the one before."""
    parts = [c for c in sheet.left if is_unit_alone(c.name) and c.is_whole and not c.is_text.any()]
    parts = [c for c in parts if not c.is_blank.all() and not sheet.is_wanted(c)]
    parts.sort(key=lambda column: -(unit_of(column.name) or 1.0))
    if not parts:
        return None
    others = [c for c in sheet.left if may_tell_time(c.name) and c not in parts]
    for first in [given] if given else [parts[0], *others]:
        clock = _as_clock(sheet, first, sheet.left)
        if clock is None or (np.nan_to_num(clock.values) % 1).any():
            continue
        step, used = clock.unit or 1.0, [first]
        seconds = clock.values * step
        for part in parts:
            unit = unit_of(part.name) or 1.0
            if unit < step and 0 <= np.nanmin(part.values) <= np.nanmax(part.values) < step / unit:
                seconds, step, used = seconds + part.values * unit, unit, [*used, part]
        is_coarse = (np.diff(clock.values) == 0).any()
        if len(used) > 1 and is_coarse and (np.diff(seconds) > 0).mean() > 0.5:
            for column in used:
                sheet.drop(column, "times")
            return Clock(first.name, unwrapped(seconds, DAY), 1.0, True)
    return None


def _in_seconds(
    sheet: Sheet, clock: Clock, counter: Counter | None, groups: Groups
) -> np.ndarray | None:
    values = clock.values.copy()
    for rows in groups:
        values[rows] = without_wraps(values[rows])
        if clock.unit and np.nanmax(values[rows], initial=0) * clock.unit <= DAY:
            values[rows] = unwrapped(values[rows], DAY / clock.unit)
    steps = steps_of(values, groups)
    if not (steps > 0).any():
        return None
    if (steps < 0).any():
        if not clock.is_certain:
            return None
        values = _by_counter(sheet, clock._replace(values=values), counter, groups)
        steps = steps_of(values, groups)
    step = float(np.median(steps)) or float(steps.mean())
    return values * (clock.unit or guess_unit(sheet, clock.name, values, step))


def _by_counter(sheet: Sheet, clock: Clock, counter: Counter | None, groups: Groups) -> np.ndarray:
    """For a clock that goes back: even times, at the rate that most rows agree on."""
    values = clock.values.copy()
    groups = [own for rows in groups if len(own := rows[np.isfinite(values[rows])]) > 1]
    row = min(int(back) for rows in groups for back in rows[1:][np.diff(values[rows]) < 0][:1])
    if counter is not None and counts_frames(counter.name):
        firsts = np.concatenate([np.full(len(rows) - 1, rows[0]) for rows in groups])
        later = np.concatenate([rows[1:] for rows in groups])
        frames = counter.values[later] - counter.values[firsts]
        paces = (values[later] - values[firsts]) / frames
        pace = np.nanmedian(paces)
        if (np.abs(paces - pace) < SAME_PACE * pace).mean() > 0.5:
            sheet.warn(
                f"{clock.name!r} goes back in {sheet.place(row)}; {counter.name!r} was used."
            )
            values[later] = values[firsts] + pace * frames
            return values
    raise sheet.error(
        row,
        f"the time in column {clock.name!r} goes back. Sort the rows, name the column that tells "
        "recordings apart with --recording, or --ignore it.",
    )
