"""Give each column of a table its role: signal, time, truth, recording name, or none."""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyro_rffhsmm.files.clocks import parse_times
from pyro_rffhsmm.files.formats.text.cells import resembles_number, tidy
from pyro_rffhsmm.files.table import RECORDING_NAMES, Column, ReadOptions, Table
from pyro_rffhsmm.signals.channels import counts_evenly, name_key, named_like_clock
from pyro_rffhsmm.util.notes import abridge

_LABEL_NAMES = {"label", "labels", "class", "truth", "id", "subject", "session"}
LONGEST_CHANCE_RISE = 20  # rows; a signal that rises for longer without a dip may be a clock
WORDS_CHECKED = 50  # of a column's text cells, to tell words from numbers with units


class FileRecording(NamedTuple):
    """One recording of a file."""

    name: str | None  # within its file
    signals: pd.DataFrame
    subject: str | None
    times: np.ndarray | None
    truth: np.ndarray | None
    known: np.ndarray | None


class Assigner:
    """Takes columns out of a table role by role; what is left is the signals."""

    def __init__(self, path: Path, table: Table, options: ReadOptions) -> None:
        self.path, self.table, self.options = path, table, options
        self.left, self.notes = list(table.columns), table.notes
        self.size = len(table.columns[0].values)

    def recordings(self) -> list[FileRecording]:
        options = self.options
        truth = self._take(options.truth)
        one_for_both = truth is not None and name_key(options.known) == name_key(options.truth)
        known = truth if one_for_both else self._take(options.known)
        clock, owner = self._take(options.time), self._take(options.recording)
        same = owner is not None and name_key(options.subject) == name_key(options.recording)
        performer = owner if same else self._take(options.subject)
        ignored = {name_key(name) for name in options.ignore}
        self.left = [column for column in self.left if name_key(column.name) not in ignored]
        if owner is None:
            owner = next((c for c in self.left if name_key(c.name) in RECORDING_NAMES), None)
            self._drop(owner, "names the recordings")
        groups = self._groups(owner)
        times = self._times(clock, list(groups.values()))
        signals = self._signals()
        by_row = times, self._labels(truth), self._labels(known)
        return [
            FileRecording(
                name,
                signals.iloc[rows].reset_index(drop=True),
                None if performer is None else self._subject(performer, rows),
                *(None if values is None else values[rows] for values in by_row),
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

    def _labels(self, column: Column | None) -> np.ndarray | None:
        if column is None:
            return None
        cells = [unicodedata.normalize("NFKC", column.word(row)) for row in range(self.size)]
        spellings: dict[str, str] = {}
        for cell in dict.fromkeys(cells):
            first = spellings.setdefault(cell.casefold().rstrip("."), cell)
            if first != cell:
                self.notes.append(f"Warning: {first!r} and {cell!r} count as different labels.")
        return np.array([None if c.lower() in ("", "nan") else c for c in cells], dtype=object)

    def _subject(self, column: Column, rows: np.ndarray) -> str:
        """The one name in a recording's rows. It need not be repeated in each."""
        names = pd.Series([column.word(row) for row in rows], index=rows)
        names = names[~names.isin(["", "nan"])].drop_duplicates()
        if names.empty:
            raise self._error(rows[0], f"column {column.name!r} names no subject. Fill it in.")
        if len(names) > 1:
            raise self._error(
                names.index[1],
                f"the subject changes from {names.iloc[0]!r} to {names.iloc[1]!r}. Give each their "
                "own recording, as with --recording.",
            )
        return names.iloc[0]

    def _groups(self, owner: Column | None) -> dict[str | None, np.ndarray]:
        """The rows of each recording, by its name."""
        if owner is None:
            return {None: np.arange(self.size)}
        names = pd.Series([owner.word(row) for row in range(self.size)])
        if (row := _first(names.isin(["", "nan"]))) is not None:
            raise self._error(row, f"no recording is named in column {owner.name!r}. Fill it in.")
        return {name: group.index.to_numpy() for name, group in names.groupby(names, sort=False)}

    def _times(self, clock: Column | None, groups: list[np.ndarray]) -> np.ndarray | None:
        """Take out every column that tells the time or counts rows; return the time in seconds."""
        times = None if clock is None else self._seconds(clock, groups)
        for column in list(self.left):
            key, values = name_key(column.name), column.values
            steps = np.concatenate([np.diff(values[rows]) for rows in groups])
            rising = len(steps) > 0 and bool((steps > 0).all())
            # A short name such as "t", or none, may be a signal's: then the column must also rise.
            is_clock = named_like_clock(key) and (len(key) > 2 or rising)
            is_index = key == "" and rising
            timed = re.match(r"time|date|elapsed|sec|ms\b", key) or (key[:1] == "t" and rising)
            may_give_time = times is None and timed and named_like_clock(key)
            if may_give_time and parse_times(column) is not None:
                times = self._seconds(column, groups)
                self._drop(column, "gives the time")
            elif is_clock or is_index:
                self._drop(column, "is a time or a frame number")
                if rising and len(set(steps)) > 1 and not timed:
                    self.notes.append(f"Warning: {column.name!r} skips; frames are taken as even.")
            elif all(counts_evenly(values[rows]) for rows in groups) and len(self.left) > 1:
                self._drop(column, "rises evenly like a frame number")
            elif rising and len(steps) > LONGEST_CHANCE_RISE:
                self.notes.append(
                    f"Warning: column {column.name!r} rises in every row, and is fitted. "
                    "If it is a clock, name it with --time or --ignore."
                )
        return times

    def _seconds(self, column: Column, groups: list[np.ndarray]) -> np.ndarray:
        times = parse_times(column)
        if times is None:
            raise self._error(
                int(column.is_text.argmax()),
                f"column {column.name!r} is not in seconds, hh:mm:ss or ISO dates. "
                "Leave out --time and give --fps.",
            )
        for rows in groups:
            bad = np.isnan(times[rows]) | (np.diff(times[rows], prepend=-np.inf) < 0)
            if bad.any():
                raise self._error(
                    rows[bad][0],
                    f"the time in column {column.name!r} is missing or goes back. Sort the rows, "
                    "name the column that tells recordings apart with --recording, or --ignore it.",
                )
        return times

    def _signals(self) -> pd.DataFrame:
        for column in list(self.left):
            if _holds_words(column):
                self._drop(column, "holds text")
            elif name_key(column.name) in _LABEL_NAMES:
                self._drop(column, "is named like a label")
        for column in self.left:
            if (row := _first(column.is_text | np.isinf(column.values))) is not None:
                raise self._error(
                    row,
                    f"{column.word(row)!r} in column {column.name!r} is not a finite "
                    "number. Mend it, write NaN if it is missing, or --ignore the column.",
                )
        keys = [name_key(column.name) for column in self.left]
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise ValueError(f"{self.path} has two columns named {repeated[0]!r}. Rename one.")
        if not self.left:
            raise ValueError(f"{self.path} has no column of numbers to fit. {' '.join(self.notes)}")
        signals = self._mask_unsure({column.name: column.values for column in self.left})
        table = pd.DataFrame(signals)
        return table if self.table.named else table.set_axis(range(len(signals)), axis=1)

    def _mask_unsure(self, signals: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Pose trackers give each point a likelihood: use it, and do not fit it."""
        unsure = []
        for name in [name for name in signals if name.endswith("_likelihood")]:
            stem = name.removesuffix("likelihood")
            point = [stem + axis for axis in "xyz" if stem + axis in signals]
            if point:
                low = ~(signals.pop(name) >= self.options.min_confidence)
                signals.update({key: np.where(low, np.nan, signals[key]) for key in point})
                unsure.append(int(low.sum()))
        if unsure:
            self.notes.append(
                f"{sum(unsure):,} points with likelihood below {self.options.min_confidence} "
                "are missing."
            )
        return signals


def _first(flags: np.ndarray | pd.Series) -> int | None:
    return int(np.argmax(flags)) if flags.any() else None


def _holds_words(column: Column) -> bool:
    """Numbers with a unit or a slip of the pen are not words: they need mending."""
    if not column.mostly_text:
        return False
    rows = np.flatnonzero(column.is_text)[:WORDS_CHECKED]
    return not all(resembles_number(tidy(column.words[row])) for row in rows)
