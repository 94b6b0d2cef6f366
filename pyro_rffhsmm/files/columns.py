"""Give each column of a table its role: signal, time, truth, recording name, or none."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..recordings import abridge, counts_evenly, name_key, named_like_clock
from .cells import MISSING
from .text import Column, Table, is_text_column

RECORDING_NAMES = {"recording", "sequence", "trial"}
_LABEL_NAMES = {"label", "labels", "class", "truth", "id", "subject", "session"}
_UNITS = {"ms": 1e-3, "msec": 1e-3, "millis": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0}


@dataclass(frozen=True)
class Roles:
    """The columns that the user named."""

    ignore: tuple[str, ...]
    truth: str | None
    time: str | None
    recording: str | None
    min_confidence: float


class Part(NamedTuple):
    """One recording."""

    name: str | None  # within its file
    signals: pd.DataFrame
    times: np.ndarray | None
    truth: np.ndarray | None


class Assigner:
    """Takes columns out of a table role by role; what is left is the signals."""

    def __init__(self, path: Path, table: Table, roles: Roles) -> None:
        self.path, self.table, self.roles = path, table, roles
        self.left, self.notes = list(table.columns), table.notes
        self.size = len(table.columns[0].values)

    def parts(self) -> list[Part]:
        roles = self.roles
        truth, clock = self._take(roles.truth), self._take(roles.time)
        owner = self._take(roles.recording)
        ignored = {name_key(name) for name in roles.ignore}
        self.left = [column for column in self.left if name_key(column.name) not in ignored]
        if owner is None:
            owner = next((c for c in self.left if name_key(c.name) in RECORDING_NAMES), None)
            self._drop(owner, "names the recordings")
        groups = self._groups(owner)
        times = self._times(clock, list(groups.values()))
        signals = self._signals()
        labels = None if truth is None else self._labels(truth)
        return [
            Part(
                name,
                signals.iloc[rows].reset_index(drop=True),
                None if times is None else times[rows],
                None if labels is None else labels[rows],
            )
            for name, rows in groups.items()
        ]

    def _error(self, row: int, problem: str) -> ValueError:
        lines = self.table.lines
        place = f"row {row}" if lines is None else f"line {lines[row]}"
        return ValueError(f"{self.path}, {place}: {problem}")

    def _take(self, name: str | None) -> Column | None:
        if name is None:
            return None
        found = [column for column in self.left if name_key(column.name) == name_key(name)]
        if len(found) != 1:
            names = abridge([column.name for column in self.table.columns], 20)
            raise ValueError(f"{self.path} needs exactly one column {name!r}. It has: {names}.")
        self.left = [column for column in self.left if column is not found[0]]
        return found[0]

    def _drop(self, column: Column | None, reason: str) -> None:
        if column is not None:
            self.left = [other for other in self.left if other is not column]
            self.notes.append(f"Column {column.name!r} {reason}, and is not fitted.")

    @staticmethod
    def _word(column: Column, row: int) -> str:
        return column.words[row] if row in column.words else f"{column.values[row]:.15g}"

    def _labels(self, column: Column) -> np.ndarray:
        cells = [unicodedata.normalize("NFKC", self._word(column, row)) for row in range(self.size)]
        spellings: dict[str, str] = {}
        for cell in dict.fromkeys(cells):
            first = spellings.setdefault(cell.casefold().rstrip("."), cell)
            if first != cell:
                self.notes.append(f"Warning: {first!r} and {cell!r} count as different labels.")
        return np.array([None if c.lower() in ("", "nan") else c for c in cells], dtype=object)

    def _groups(self, owner: Column | None) -> dict[str | None, np.ndarray]:
        if owner is None:
            return {None: np.arange(self.size)}
        names = pd.Series([self._word(owner, row) for row in range(self.size)])
        for row in np.flatnonzero(names.isin(["", "nan"]))[:1]:
            raise self._error(row, f"no recording is named in column {owner.name!r}. Fill it in.")
        return {name: group.index.to_numpy() for name, group in names.groupby(names, sort=False)}

    def _times(self, clock: Column | None, groups: list[np.ndarray]) -> np.ndarray | None:
        """Take out every column that tells the time or counts rows; return the time in seconds."""
        times = None if clock is None else self._seconds(clock, groups)
        for column in list(self.left):
            key, values = name_key(column.name), column.values
            steps = np.concatenate([np.diff(values[rows]) for rows in groups])
            rising = len(steps) > 0 and bool((steps > 0).all())
            timed = re.match(r"time|date|elapsed|sec|ms\b", key) or (key[:1] == "t" and rising)
            if (
                named_like_clock(key)
                and timed
                and times is None
                and _parse_time(column) is not None
            ):
                times = self._seconds(column, groups)
                self._drop(column, "gives the time")
            elif (named_like_clock(key) and (len(key) > 2 or rising)) or (key == "" and rising):
                self._drop(column, "is a time or a frame number")
                if rising and len(set(steps)) > 1 and not timed:
                    self.notes.append(f"Warning: {column.name!r} skips; frames are taken as even.")
            elif all(counts_evenly(values[rows]) for rows in groups) and len(self.left) > 1:
                self._drop(column, "rises evenly like a frame number")
            elif rising and len(steps) > 20:
                self.notes.append(
                    f"Warning: column {column.name!r} rises in every row, and is fitted. "
                    "If it is a clock, name it with --time or --ignore."
                )
        return times

    def _seconds(self, column: Column, groups: list[np.ndarray]) -> np.ndarray:
        times = _parse_time(column)
        if times is None:
            raise self._error(
                int(column.is_text.argmax()),
                f"column {column.name!r} is not in seconds, hh:mm:ss or ISO dates. "
                "Leave out --time and give --fps.",
            )
        for rows in groups:
            bad = np.isnan(times[rows]) | (np.diff(times[rows], prepend=-np.inf) < 0)
            for row in rows[bad][:1]:
                raise self._error(
                    row,
                    f"the time in column {column.name!r} is missing or goes back. Sort the rows, "
                    "name the column that tells recordings apart with --recording, or --ignore it.",
                )
        return times

    def _signals(self) -> pd.DataFrame:
        for column in list(self.left):
            if is_text_column(column):
                self._drop(column, "holds text")
            elif name_key(column.name) in _LABEL_NAMES:
                self._drop(column, "is named like a label")
        for column in self.left:
            for row in np.flatnonzero(column.is_text | np.isinf(column.values))[:1]:
                raise self._error(
                    row,
                    f"{self._word(column, row)!r} in column {column.name!r} is not a finite "
                    "number. Mend it, write NaN if it is missing, or --ignore the column.",
                )
        keys = [name_key(column.name) for column in self.left]
        for key in (key for key in keys if keys.count(key) > 1):
            raise ValueError(f"{self.path} has two columns named {key!r}. Rename one.")
        if not self.left:
            raise ValueError(f"{self.path} has no column of numbers to fit. {' '.join(self.notes)}")
        signals = self._mask_unsure({column.name: column.values for column in self.left})
        table = pd.DataFrame(signals)
        return table if self.table.named else table.set_axis(range(len(signals)), axis=1)

    def _mask_unsure(self, signals: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Pose trackers give each point a likelihood: use it, and do not fit it."""
        unsure = None
        for name in [name for name in signals if name.endswith("_likelihood")]:
            point = [key for axis in "xyz" if (key := f"{name[:-10]}{axis}") in signals]
            if point:
                low = ~(signals.pop(name) >= self.roles.min_confidence)
                signals.update({key: np.where(low, np.nan, signals[key]) for key in point})
                unsure = (unsure or 0) + int(low.sum())
        if unsure is not None:
            self.notes.append(
                f"{unsure:,} points with likelihood below {self.roles.min_confidence} are missing."
            )
        return signals


def _parse_time(column: Column) -> np.ndarray | None:
    """Seconds; None if the column is text in no form that is sure."""
    if column.is_text.sum() <= np.isfinite(column.values).sum():
        unit = next(
            (_UNITS[w] for w in re.findall("[a-z]+", name_key(column.name)) if w in _UNITS), None
        )
        size = np.nanmax(np.abs(column.values), initial=0)  # a date since 1970 shows its own unit
        return column.values * (
            unit or next((u for u in (1e-9, 1e-6, 1e-3) if size * u > 1e8), 1.0)
        )
    cells = pd.Series([column.words.get(row, "") for row in range(len(column.values))])
    cells = cells.mask(cells.str.lower().isin(MISSING))
    try:
        if cells.dropna().str.fullmatch(r"\d+:\d\d:\d\d(\.\d+)?").all():
            return pd.to_timedelta(cells).dt.total_seconds().to_numpy()
        dates = pd.to_datetime(cells, format="ISO8601", utc=True)
    except ValueError:
        return None
    return (
        (dates - dates.min()).dt.total_seconds().to_numpy()
        if dates.nunique() > len(dates) / 50
        else None
    )
