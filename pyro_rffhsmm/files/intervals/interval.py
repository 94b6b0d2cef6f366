"""One labelled stretch, as a file states it."""

import re
from pathlib import Path
from typing import Literal, NamedTuple

Unit = Literal["frames", "seconds", "unstated"]


class Interval(NamedTuple):
    place: str  # the file and line, for errors
    start: float
    stop: float  # exclusive
    unit: Unit
    label: str | int  # a number only for the class of an unnamed result
    recording: str = ""  # the one that it must belong to
    hints: tuple[str, ...] = ()  # an observation or a video, after which its recording may be named
    tier: str = ""  # ELAN's tier, or BORIS's subject
    template: str = ""  # tells apart the ways in which one label looks


def place_of(path: Path, line: int) -> str:
    return f"{path}, line {line}"


def stems_of(name: str) -> list[str]:
    """As in ``take_female`` and ``take``, for ``data/take.h5:female``; fit to name a file."""
    file, *within = re.split(r"[\\/]", name)[-1].split(":")
    stem = re.sub(r"\.[A-Za-z]\w{0,6}$", "", file)
    return [re.sub('[<>"|?*\0-\x1f]', "_", own) for own in ("_".join([stem, *within]), stem)]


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
