"""What a file format is asked for, and what it gives back."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyro_rffhsmm.signals.channels import matches, name_key

RECORDING_NAMES = {"recording", "sequence", "trial"}  # a column so named splits a long table
WARNING = "Warning: "  # a note that has this is also warned of


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The arguments of ``read`` that bear on one file."""

    columns: tuple[str | int, ...]
    ignore: tuple[str | int, ...]
    section: str | None
    truth: str | None
    known: str | None
    subject: str | None
    time: str | None
    recording: str | None
    encoding: str | None
    decimal: str | None
    min_confidence: float

    def ignores(self, column: str) -> bool:
        return any(matches(column, pattern) for pattern in self.ignore)

    def holds_names(self, column: str) -> bool:
        """Whether a column's cells are names, to be kept as written even if they are numbers."""
        given = (self.truth, self.known, self.subject, self.recording)
        keys = {name_key(name) for name in given if name is not None}
        return name_key(column) in keys | RECORDING_NAMES


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    values: np.ndarray  # NaN where the cell is missing or text
    is_text: np.ndarray
    words: np.ndarray | None = None  # the cells that are text, or all if it holds names; else None
    unit: str = ""

    @classmethod
    def of_numbers(cls, name: str, values: np.ndarray, unit: str = "") -> "Column":
        values = np.asarray(values, dtype=float)
        return cls(name, values, np.broadcast_to(False, len(values)), unit=unit)

    @classmethod
    def of_words(cls, name: str, words: np.ndarray) -> "Column":
        """:param words: objects, None where the cell is empty."""
        return cls(name, np.full(len(words), np.nan), pd.notna(words), words)

    @property
    def mostly_text(self) -> bool:
        return bool(self.is_text.any() and self.is_text.sum() > np.isfinite(self.values).sum())

    @property
    def is_blank(self) -> np.ndarray:
        return np.isnan(self.values) & ~self.is_text

    @property
    def is_whole(self) -> bool:
        """Whether its numbers, if it has any, are all integers."""
        finite = self.values[np.isfinite(self.values)]
        return bool((finite == finite.round()).all())

    def texts(self) -> np.ndarray:
        """Every cell as text; empty if it is missing."""
        codes, numbers = pd.factorize(self.values)
        texts = np.array([*(f"{number:.15g}" for number in numbers), ""], dtype=object)[codes]
        return texts if self.words is None else np.where(pd.isna(self.words), texts, self.words)

    def codes(self) -> np.ndarray:
        """A number for each distinct cell, in order of appearance."""
        cells = self.values if self.words is None else self.texts()
        return pd.factorize(cells, use_na_sentinel=False)[0]

    def select(self, rows: np.ndarray | slice) -> "Column":
        words = None if self.words is None else self.words[rows]
        return Column(self.name, self.values[rows], self.is_text[rows], words, self.unit)


class Table(NamedTuple):
    """Columns of one length. None has a role yet."""

    columns: list[Column]
    named: bool  # whether the columns' names are the file's, and not just their numbers
    lines: np.ndarray | None  # each row's line in the file
    notes: list[str]  # what was decided
    name: str = ""  # within its file, if that can hold several
    fps: float | None = None  # as the file states it

    @classmethod
    def of_array(
        cls, array: np.ndarray, names: list[str] | None, name: str = "", fps: float | None = None
    ) -> "Table":
        """:param array: a row for each frame; any further axes are flattened."""
        channels = array.reshape(len(array), np.prod(array.shape[1:], dtype=int)).T
        titles = names or [str(index) for index in range(len(channels))]
        columns = [Column.of_numbers(*pair) for pair in zip(titles, channels, strict=True)]
        return cls(columns, names is not None, None, [], name, fps)
