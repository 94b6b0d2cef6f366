"""One labelled stretch, as a file states it."""

import math
import re
from pathlib import Path
from typing import Literal, NamedTuple

Unit = Literal["frames", "seconds", "unstated"]
TIME = re.compile(r"-?(\d+:){0,2}\d+([.,]\d*)?(e[+-]?\d+)?", re.IGNORECASE)
_SUFFIX = r"\.[A-Za-z]\w{0,6}"


class Interval(NamedTuple):
    place: str  # the file and line, for errors
    start: float
    stop: float  # exclusive
    unit: Unit
    label: str | int  # a number only for the class of an unnamed result
    recording: str = ""  # the one that it must belong to
    hints: tuple[str, ...] = ()  # an observation or a video, after which its recording may be named
    tier: str = ""  # ELAN's tier, or BORIS's subject
    trial: str = ""  # a recording of a long table, or just a part of one
    template: str = ""  # tells apart the ways in which one label looks


def place_of(path: Path, line: int) -> str:
    return f"{path}, line {line}"


def time_in(place: str, cell: str) -> float:
    """A number; also from hh:mm:ss.ms, and with a decimal comma."""
    if TIME.fullmatch(cell):
        parts = map(float, reversed(cell.lstrip("-").replace(",", ".").split(":")))
        if math.isfinite(size := sum(part * 60**n for n, part in enumerate(parts))):
            return -size if cell[0] == "-" else size
    raise ValueError(f"{place}: {cell!r} is no time or frame number. Mend the line.")


def stems_of(name: str) -> list[str]:
    """As in ``take_female`` and ``take``, for ``data/take.h5:female``; fit to name a file."""
    path, within = parts_of(name)
    stem = re.sub(f"{_SUFFIX}$", "", re.split(r"[\\/]", path)[-1])
    stems = f"{stem}_{within}" if within else stem, stem
    return [re.sub(r'[<>:"/\\|?*\0-\x1f]', "_", own) for own in stems]


def parts_of(name: str) -> tuple[str, str]:
    """A recording's file, and its animal or trial in that file, if it has one."""
    found = re.fullmatch(f"(.*?{_SUFFIX}):(.*)", name, re.DOTALL)
    return (found[1], found[2]) if found else (name, "")


def paired(events: list[Interval]) -> list[Interval]:
    """BORIS notes a state twice: as it starts, and as it stops. Each event's time is its start."""
    intervals, running = [], dict[tuple, Interval]()
    for event in sorted(events, key=lambda event: event.start):
        key = event.label, event.tier, event.hints[:1]
        if key in running:
            intervals.append(running.pop(key)._replace(stop=event.start))
        else:
            running[key] = event
    if unpaired := next(iter(running.values()), None):
        raise ValueError(f"{unpaired.place}: {unpaired.label!r} starts and never stops. End it.")
    return intervals
