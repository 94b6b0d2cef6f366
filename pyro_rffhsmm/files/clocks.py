"""Find the columns that tell the time or count rows, and what they say in seconds and frames."""

import math
from typing import NamedTuple

import numpy as np

from pyro_rffhsmm.files.sheet import Sheet, first_true
from pyro_rffhsmm.files.stamps import DAY, is_stamp, parse_stamps, unwrapped
from pyro_rffhsmm.files.table import Column
from pyro_rffhsmm.files.vocabulary import (
    counts_frames,
    counts_subframes,
    is_unit_alone,
    may_count,
    may_tell_time,
    unit_of,
)
from pyro_rffhsmm.signals.channels import counts_evenly, name_key, named_like_clock

Groups = list[np.ndarray]  # the rows of each recording

RARELY = 0.05  # of its changes, a clock or a counter may fall: it wraps, or a row is out of order
MOSTLY = 0.8  # of its steps, a counter takes its usual one
LONGEST_CHANCE_RISE = 20  # rows; a signal that rises for longer without a dip may be a clock
DATES = (1e8, 4e9)  # seconds since 1970, from 1973 to 2096
SERIAL_DAYS = (3e4, 8e5)  # as spreadsheets and MATLAB count dates
DOTNET_TICKS = (6.2e17, 6.6e17)  # of 100 ns, since the year one
DAY_STEP = 2e-4  # in them; as seconds, that would be faster than sensors sample
SLOWEST_STEP, SLOWEST_SECONDS = 3600, 4  # seconds; at all, and where no unit is stated
UNIT_NAMES = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}


class Clock(NamedTuple):
    name: str
    values: np.ndarray
    unit: float | None  # in seconds
    is_certain: bool  # whether its name leaves no doubt, so that a fault in it is an error


class Counter(NamedTuple):
    name: str
    values: np.ndarray  # rising by one for each frame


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
            clocks += [] if given or not (own := _as_clock(sheet, column, columns)) else [own]
            sheet.drop(column, "times")
        elif _counts(column, groups, is_alone=len(columns) == 1):
            counters.append(column)
            sheet.drop(column, "counters")
        elif _always_rises(column.values, groups):
            sheet.warn(
                f"column {column.name!r} rises in every row, and is fitted. "
                "If it is a clock, name it with --time or --ignore."
            )
    counters.sort(key=lambda column: not counts_frames(column.name))
    usable = (_as_counter(sheet, column, subframes, groups) for column in counters)
    counter = next(filter(None, usable), None)
    # A coarse clock often stands beside a finer one.
    clocks.sort(key=lambda clock: -np.count_nonzero(_steps(clock.values, groups) > 0) // 2)
    times = (_in_seconds(sheet, clock, counter, groups) for clock in clocks)
    return next((own for own in times if own is not None), None), counter


def _steps(values: np.ndarray, groups: Groups) -> np.ndarray:
    """Between the values that each recording has."""
    parts = [values] if len(groups) == 1 else [values[rows] for rows in groups]
    return np.concatenate([np.diff(own[np.isfinite(own)]) for own in parts])


def _always_rises(values: np.ndarray, groups: Groups) -> bool:
    first = values[groups[0][:LONGEST_CHANCE_RISE]]
    if (first[1:] <= first[:-1]).any():  # the quick test
        return False
    return len(steps := _steps(values, groups)) > LONGEST_CHANCE_RISE and bool(steps.min() > 0)


def _rises(column: Column, groups: Groups) -> bool:
    """Or stays as it is."""
    steps = _steps(column.values, groups)
    falls = np.count_nonzero(steps < 0)
    return not falls or bool(falls <= RARELY * np.count_nonzero(steps) and (steps > 0).mean() > 0.5)


def _tells_time(sheet: Sheet, column: Column, groups: Groups) -> bool:
    if column.words is not None and column.mostly_text:
        return may_tell_time(column.name) or is_stamp(column.words[column.is_text.argmax()])
    if may_tell_time(column.name):
        return _is_certain(column.name) or _rises(column, groups)
    is_date = not sheet.named and _unit_of_date(column.values[:1], 0.0) is not None
    return is_date and _rises(column, groups) and bool(_steps(column.values, groups).any())


def _is_certain(name: str) -> bool:
    """A short name such as "t" may be a signal's."""
    return len(name_key(name)) > 2 and (named_like_clock(name) or name_key(name) == "%time")


def _counts(column: Column, groups: Groups, is_alone: bool) -> bool:
    if column.mostly_text:
        return False
    if counts_frames(column.name) or (_is_certain(column.name) and column.is_whole):
        return True
    if may_count(column.name) and column.is_whole and _rises(column, groups):
        return True
    return not is_alone and all(
        _counts_but_for_skips(column.values[rows[:1000]]) for rows in groups
    )


def _counts_but_for_skips(values: np.ndarray) -> bool:
    if np.isinf(values).any():
        return False
    if counts_evenly(values):
        return True
    steps = np.diff(_without_wraps(values))
    if len(steps) < LONGEST_CHANCE_RISE or not (steps > 0).all():
        return False
    return bool(np.isclose(steps, np.median(steps)).mean() > MOSTLY)


def _without_wraps(values: np.ndarray) -> np.ndarray:
    """A register of so many bits starts again at zero."""
    finite = values[np.isfinite(values)]
    if len(finite) < 2 or finite.min() < 0 or (finite % 1).any() or (np.diff(finite) >= 0).all():
        return values
    period = 2.0 ** max(8, 4 * math.ceil(math.log2(finite.max() + 1) / 4))
    result = unwrapped(values, period)
    steps = np.diff(result[np.isfinite(result)])
    is_seamless = steps[np.diff(finite) < 0].max() <= max(np.diff(finite).max(), 1) * 4
    return result if is_seamless else values


def _as_counter(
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
        values[rows] = _without_wraps(values[rows])
    steps = _steps(values, groups)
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


def _given_clock(sheet: Sheet, column: Column) -> Clock:
    if clock := _as_clock(sheet, column, sheet.left):
        return clock._replace(is_certain=True)
    raise sheet.error(
        int(column.is_text.argmax()),
        f"column {column.name!r} does not hold numbers, times of day or dates with times. "
        "Leave out --time and give --fps.",
    )


def _as_clock(sheet: Sheet, column: Column, others: list[Column]) -> Clock | None:
    certain = _is_certain(column.name)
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
    coarse = (
        [given] if given else [c for c in sheet.left if may_tell_time(c.name) and c not in parts]
    )
    for first in [*parts[:1] * (given is None), *coarse] if parts else []:
        clock = _as_clock(sheet, first, sheet.left)
        if clock is None or (np.nan_to_num(clock.values) % 1).any():
            continue
        step, used = clock.unit or 1.0, [first]
        seconds = clock.values * step
        for part in parts:
            unit = unit_of(part.name) or 1.0
            if unit < step and 0 <= np.nanmin(part.values) <= np.nanmax(part.values) < step / unit:
                seconds, step, used = seconds + part.values * unit, unit, [*used, part]
        if (
            len(used) > 1
            and (np.diff(seconds) > 0).mean() > 0.5
            and (np.diff(clock.values) == 0).any()
        ):
            for column in used:
                sheet.drop(column, "times")
            return Clock(first.name, unwrapped(seconds, DAY), 1.0, True)
    return None


def _in_seconds(
    sheet: Sheet, clock: Clock, counter: Counter | None, groups: Groups
) -> np.ndarray | None:
    values = clock.values.copy()
    for rows in groups:
        values[rows] = _without_wraps(values[rows])
        if clock.unit and np.nanmax(values[rows], initial=0) * clock.unit <= DAY:
            values[rows] = unwrapped(values[rows], DAY / clock.unit)
    steps = _steps(values, groups)
    if not (steps > 0).any():
        return None
    if (steps < 0).any():
        if not clock.is_certain:
            return None
        values = _by_counter(sheet, clock._replace(values=values), counter, groups)
        steps = _steps(values, groups)
    step = float(np.median(steps)) or float(steps.mean())
    return values * (clock.unit or _guess_unit(sheet, clock, step))


def _by_counter(sheet: Sheet, clock: Clock, counter: Counter | None, groups: Groups) -> np.ndarray:
    """For a clock that goes back: even times, at the rate that most rows agree on."""
    values, paces = clock.values.copy(), []
    groups = [rows[np.isfinite(values[rows])] for rows in groups]
    row = next(
        rows[1 + n] for rows in groups if (n := first_true(np.diff(values[rows]) < 0)) is not None
    )
    if counter is not None and counts_frames(counter.name):
        for rows in (rows for rows in groups if len(rows) > 1):
            passed = counter.values[rows[1:]] - counter.values[rows[0]]
            paces.append((values[rows[1:]] - values[rows[0]]) / passed)
        pace = np.nanmedian(np.concatenate(paces))
        if (np.abs(np.concatenate(paces) - pace) < 0.1 * pace).mean() > 0.5:
            sheet.warn(
                f"{clock.name!r} goes back in {sheet.place(row)}; {counter.name!r} was used."
            )
            for rows in (rows for rows in groups if len(rows)):
                values[rows] = values[rows[0]] + pace * (
                    counter.values[rows] - counter.values[rows[0]]
                )
            return values
    raise sheet.error(
        row,
        f"the time in column {clock.name!r} goes back. Sort the rows, name the column that tells "
        "recordings apart with --recording, or --ignore it.",
    )


def _unit_of_date(values: np.ndarray, step: float) -> float | None:
    """If these are dates since 1970."""
    size = np.nanmax(values, initial=0)
    fits = (u for u in UNIT_NAMES if DATES[0] < size * u < DATES[1] and step * u <= SLOWEST_STEP)
    return next(fits, None)


def _guess_unit(sheet: Sheet, clock: Clock, step: float) -> float:
    """From the stated rate, from the size of a date, or else from a likely rate."""
    unit, size = _unit_of_date(clock.values, step), np.nanmax(clock.values)
    if DOTNET_TICKS[0] < size < DOTNET_TICKS[1]:
        return 1e-7
    if unit and step * unit <= 1:
        return unit
    if sheet.fps:
        agreeing = (unit for unit in UNIT_NAMES if 0.5 < sheet.fps * unit * step < 2)
        return next(agreeing, 1 / (step * sheet.fps))
    if SERIAL_DAYS[0] < size < SERIAL_DAYS[1] and step < DAY_STEP:
        unit, name = DAY, "days"
    elif name_key(clock.name) == "sampletimefine" and step < 1000:  # Xsens's
        unit, name = 1e-4, "ticks of 0.1 ms"
    else:
        if unit not in (1, 1e-3):  # slow loggers write those; any other is the time since a start
            likely = (u for u in UNIT_NAMES if step * u < (SLOWEST_SECONDS if u == 1 else 1))
            unit = next(likely, 1e-9)
        name = UNIT_NAMES[unit]
    note = f"Column {clock.name!r} states no unit; {name} are a guess. If it is wrong, give --fps."
    sheet.notes.append(note) if unit == 1 and step < 1 else sheet.warn(note)
    return unit
