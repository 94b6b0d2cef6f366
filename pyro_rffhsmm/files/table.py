"""What a file format is asked for, and what it gives back."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyro_rffhsmm.signals.channels import name_key

RECORDING_NAMES = {"recording", "sequence", "trial"}  # a column so named splits a long table


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The arguments of ``read`` that bear on one file."""

    ignore: tuple[str | int, ...]
    truth: str | None
    known: str | None
    subject: str | None
    time: str | None
    recording: str | None
    encoding: str | None
    decimal: str | None
    min_confidence: float

    def holds_names(self, column: str) -> bool:
        """Whether a column's cells are names, to be kept as written even if they are numbers."""
        given = (self.truth, self.known, self.subject, self.recording)
        keys = {name_key(name) for name in given if name is not None}
        return name_key(column) in keys | RECORDING_NAMES


class Column(NamedTuple):
    name: str
    values: np.ndarray  # NaN where the cell is missing or text
    words: dict[int, str]  # by row, the cells that are text, or all if the column holds names
    is_text: np.ndarray

    @classmethod
    def of_numbers(cls, name: str, values: np.ndarray) -> "Column":
        return cls(name, values, {}, np.zeros(len(values), dtype=bool))

    @property
    def mostly_text(self) -> bool:
        return bool(self.is_text.sum() > np.isfinite(self.values).sum())

    def word(self, row: int) -> str:
        """The cell as text."""
        return self.words[row] if row in self.words else f"{self.values[row]:.15g}"


class Table(NamedTuple):
    """A row for each frame. No column has a role yet."""

    columns: list[Column]
    named: bool  # whether the columns' names are the file's, and not just their numbers
    lines: np.ndarray | None  # each row's line in the file
    notes: list[str]  # what was decided; one that starts with "Warning: " is also warned of
    name: str = ""  # within its file, if that can hold several
