"""Intervals in text tables: ours, and the exports of Audacity, BORIS and ELAN."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from pyro_rffhsmm.files.formats.text.decoding import Text
from pyro_rffhsmm.files.formats.text.rows import SAMPLE, Row, is_blank, split_rows
from pyro_rffhsmm.files.intervals.interval import Interval, Unit, paired, place_of
from pyro_rffhsmm.files.vocabulary import START, STOP, lists_events
from pyro_rffhsmm.files.writing import unguarded
from pyro_rffhsmm.signals.channels import name_key

_TIME = re.compile(r"-?(\d+:){0,2}\d+([.,]\d*)?(e[+-]?\d+)?", re.IGNORECASE)
_LABELS = ("name", "label", "behavior", "behaviour", "annotation", "action", "activity", "class")
_BOOKKEEPING = re.compile("duration.*|tier|participant|file|file path|recording|template|")


def read_table(
    path: Path, tier: str | None, encoding: str | None, notes: list[str]
) -> list[Interval]:
    """:param tier: may name the column of labels."""
    with Text(path, encoding, notes) as text:
        lines = text.whole().split("\n")
    first = next((line for line in lines if line.strip()), "")
    delimiter = max("\t,;", key=first.count) if "\t" not in first else "\t"
    rows = [
        (line, [cell.strip() for cell in cells])
        for line, cells in split_rows(None, lines, delimiter)
        if not is_blank(cells)
    ]
    for number, (_, cells) in enumerate(rows[:SAMPLE]):
        if _is_header([*map(name_key, cells)]):
            list(split_rows(path, lines, delimiter))  # which refuses a quote that is never closed
            return _below_header(path, cells, rows[number + 1 :], tier)
    # Neither tool quotes a label. Audacity notes frequencies, and ELAN videos, in marked lines.
    return [
        _without_header(place_of(path, line), content.split("\t"))
        for line, content in enumerate(lines, 1)
        if content.strip() and not content.startswith(("\\", "#", '"#'))
    ]


def _is_header(keys: list[str]) -> bool:
    has_bounds = all(any(map(pattern.fullmatch, keys)) for pattern in (START, STOP))
    return has_bounds or lists_events(keys)


def _below_header(
    path: Path, header: list[str], rows: list[Row], tier: str | None
) -> list[Interval]:
    keys = [*map(name_key, header)]
    bounds = ["time", "time"]
    if not lists_events(keys):
        bounds = [min(filter(own.fullmatch, keys), key=_coarseness) for own in (START, STOP)]
    is_ours = {"sequence", "start", "stop", "class"} <= set(keys)
    bounds = ["start", "stop"] if is_ours else bounds
    unit, scale = _unit("frame" if is_ours else bounds[0])
    column = _label_column(path, keys, tier)
    intervals, events = list[Interval](), list[Interval]()
    for place, row in _by_name(path, keys, rows):
        start, stop = (_number(place, row[key]) * scale for key in bounds)
        label: str | int = unguarded(row[column])
        if is_ours and column == "class" and row[column].isdecimal():
            label = int(label)
        videos = (row.get(key) for key in ("media file", "media file name", "media file path"))
        own_tier = row.get("tier") or row.get("subject", "")
        interval = Interval(
            place,
            start,
            stop,
            "seconds" if ":" in row[bounds[0]] else unit,
            label,
            unguarded(row.get("recording", "")),
            tuple(filter(None, [row.get("observation id"), row.get("file"), *videos])),
            str(tier) if column == name_key(tier) else own_tier,
            row.get("template", ""),
        )
        is_state = (row.get("status") or row.get("behavior type", "")).upper() in ("START", "STOP")
        (events if is_state else intervals).append(interval)
    if any(own.start % 1 or own.stop % 1 for own in intervals) and unit == "unstated":
        intervals = [own._replace(unit="seconds") for own in intervals]
    return intervals + paired(events)


def _by_name(path: Path, keys: list[str], rows: list[Row]) -> Iterator[tuple[str, dict[str, str]]]:
    for line, cells in rows:
        if any(cells[len(keys) :]):
            raise ValueError(
                f"{place_of(path, line)}: {len(cells)} cells, where the header has {len(keys)}. "
                "Put a name that has a comma in quotes."
            )
        yield place_of(path, line), dict(zip(keys, cells + [""] * len(keys), strict=False))


def _coarseness(key: str) -> int:
    """Of several columns for one bound: frames are exact, and a video's timecode is worst."""
    return -1 if "frame" in key else int(bool(re.search("pal|ntsc", key)))


def _unit(key: str) -> tuple[Unit, float]:
    """And how many of it one in this column is."""
    if "frame" in key:
        return "frames", 1.0
    if re.search(r"(?<![.a-z])ms(ec)?\b", key):  # but not ELAN's ss.msec
        return "seconds", 1e-3
    return ("unstated" if key in ("start", "begin", "onset") else "seconds"), 1.0


def _label_column(path: Path, keys: list[str], tier: str | None) -> str:
    if tier is not None and name_key(tier) in keys:
        return name_key(tier)
    patterns = (START, STOP, _BOOKKEEPING)
    others = [key for key in keys if not any(own.fullmatch(key) for own in patterns)]
    if named := [key for key in _LABELS if key in keys] or (others if len(others) == 1 else []):
        return named[0]
    raise ValueError(
        f"{path}: it is not clear which of the columns {others} has the labels. Call it label, or "
        "name it with --tier."
    )


def _without_header(place: str, cells: list[str]) -> Interval:
    """Audacity has a start, a stop and a label. ELAN has a tier first, and perhaps a duration."""
    cells = [cell.strip() for cell in cells]
    if _TIME.fullmatch(cells[0]) and len(cells) > 1:
        start, stop = (_number(place, cell) for cell in cells[:2])
        return Interval(place, start, stop, "seconds", " ".join(cells[2:]).strip())
    # Each of ELAN's times may come in several forms: as hh:mm:ss.ms, seconds and milliseconds.
    forms = [(":" in cell, "." in cell) if _TIME.fullmatch(cell) else None for cell in cells]
    first = next((n for n, form in enumerate(forms) if form and form in forms[n + 1 :]), None)
    if first is None:
        raise ValueError(
            f"{place}: no start and stop. Give a table with the columns start_time, stop_time and "
            "label, or an export of Audacity, BORIS or ELAN."
        )
    step = forms.index(forms[first], first + 1) - first
    scale = 1e-3 if forms[first] == (False, False) else 1.0
    start, stop = (_number(place, cells[n]) * scale for n in (first, first + step))
    rest = first + 2 * step
    has_duration = len(cells) > rest + step and forms[rest] == forms[first]
    label = next(iter(cells[rest + step * has_duration :]), "")
    return Interval(place, start, stop, "seconds", label, tier=cells[0])


def _number(place: str, cell: str) -> float:
    """Also from hh:mm:ss.ms, and with a decimal comma."""
    if _TIME.fullmatch(cell):
        parts = map(float, reversed(cell.lstrip("-").replace(",", ".").split(":")))
        if math.isfinite(size := sum(part * 60**n for n, part in enumerate(parts))):
            return -size if cell[0] == "-" else size
    raise ValueError(f"{place}: {cell!r} is no time or frame number. Mend the line.")
