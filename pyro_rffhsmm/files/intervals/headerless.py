"""The exports of Audacity and ELAN, whose columns have no names."""

import itertools
import re
from pathlib import Path

import numpy as np

from pyro_rffhsmm.files.formats.text.rows import Row
from pyro_rffhsmm.files.intervals.interval import TIME, Interval, place_of, time_in

ROUNDING = 0.002  # seconds by which a duration may differ from a stop less a start


def without_header(path: Path, rows: list[Row]) -> list[Interval]:
    """Audacity has a start, a stop and a label. ELAN has a tier first."""
    if rows and not TIME.fullmatch(rows[0][1][0]):
        return _of_elan([place_of(path, line) for line, _ in rows], [cells for _, cells in rows])
    intervals = []
    for line, cells in rows:
        place = place_of(path, line)
        start, stop = (time_in(place, cell) for cell in [*cells, ""][:2])
        intervals.append(Interval(place, start, stop, "seconds", " ".join(cells[2:]).strip()))
    return intervals


def _of_elan(places: list[str], rows: list[list[str]]) -> list[Interval]:
    """A tier, perhaps a participant, a start, a stop, perhaps a duration, a label, perhaps a file.

    Each time may come in several forms side by side: as hh:mm:ss.ms, seconds and milliseconds.
    """
    columns = [*itertools.zip_longest(*rows, fillvalue="")]
    forms = [*map(_form, columns)]
    first = next((n for n, form in enumerate(forms) if form and form in forms[n + 1 :]), None)
    if first is None:
        raise ValueError(
            f"{places[0]}: no start and stop. Give a table with the columns start_time, stop_time "
            "and label, or an export of Audacity, BORIS or ELAN."
        )
    step = forms.index(forms[first], first + 1) - first
    scale = 1e-3 if forms[first] == "milliseconds" else 1.0

    def seconds(column: int) -> np.ndarray:
        return scale * np.array([*map(time_in, places, columns[column])])

    start, stop, label = seconds(first), seconds(first + step), first + 2 * step
    if len(columns) > label + step and forms[label] == forms[first]:
        if first == 1 and not np.allclose(stop - start, seconds(label), atol=ROUNDING):
            # What was taken for the start is a participant's number.
            return _of_elan(places, [[cells[0], "", *cells[2:]] for cells in rows])
        label += step
    intervals = []
    for place, cells, *bounds in zip(places, rows, start, stop, strict=True):
        name, *files = cells[label:] or [""]
        hints = tuple(filter(None, files))
        intervals.append(
            Interval(place, bounds[0], bounds[1], "seconds", name, "", hints, cells[0])
        )
    return intervals


def _form(column: tuple[str, ...]) -> str:
    """Empty if it holds no times. A spreadsheet drops the decimals of whole seconds."""
    if not TIME.fullmatch(column[0]):
        return ""
    text = "".join(column)
    return "clock" if ":" in text else "seconds" if re.search("[.,]", text) else "milliseconds"
