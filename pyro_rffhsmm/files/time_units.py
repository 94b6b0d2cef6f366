"""The unit of a clock that states none."""

import numpy as np

from pyro_rffhsmm.files.sheet import Sheet
from pyro_rffhsmm.files.stamps import DAY
from pyro_rffhsmm.signals.channels import name_key

DATES = (1e8, 4e9)  # seconds since 1970, from 1973 to 2096
SERIAL_DAYS = (3e4, 8e5)  # as spreadsheets and MATLAB count dates
DAY_STEP = 2e-4  # in them; as seconds, that would be faster than sensors sample
DOTNET_TICKS = (6.2e17, 6.6e17)  # of 100 ns, since the year one
SLOWEST_STEP, SLOWEST_SECONDS = 3600, 4  # seconds; at all, and where no unit is stated
UNIT_NAMES = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}


def unit_of_date(values: np.ndarray, step: float) -> float | None:
    """If these are dates since 1970."""
    size = np.nanmax(values, initial=0)
    fits = (u for u in UNIT_NAMES if DATES[0] < size * u < DATES[1] and step * u <= SLOWEST_STEP)
    return next(fits, None)


def guess_unit(sheet: Sheet, title: str, values: np.ndarray, step: float) -> float:
    """From the stated rate, from the size of a date, or else from a likely rate."""
    unit, size = unit_of_date(values, step), np.nanmax(values)
    if DOTNET_TICKS[0] < size < DOTNET_TICKS[1]:
        return 1e-7
    if unit and step * unit <= 1:
        return unit
    if sheet.fps:
        agreeing = (unit for unit in UNIT_NAMES if 0.5 < sheet.fps * unit * step < 2)
        return next(agreeing, 1 / (step * sheet.fps))
    if SERIAL_DAYS[0] < size < SERIAL_DAYS[1] and step < DAY_STEP:
        unit, name = DAY, "days"
    elif name_key(title) == "sampletimefine" and step < 1000:  # Xsens's
        unit, name = 1e-4, "ticks of 0.1 ms"
    else:
        if unit not in (1, 1e-3):  # slow loggers write those; any other is the time since a start
            likely = (u for u in UNIT_NAMES if step * u < (SLOWEST_SECONDS if u == 1 else 1))
            unit = next(likely, 1e-9)
        name = UNIT_NAMES[unit]
    note = f"Column {title!r} states no unit; {name} are a guess. If it is wrong, give --fps."
    if unit == 1 and step < 1:  # there is little doubt
        sheet.notes.append(note)
    else:
        sheet.warn(note)
    return unit
