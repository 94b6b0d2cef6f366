"""A table whose columns are being given their roles."""

from pathlib import Path

import numpy as np

from pyro_rffhsmm.files.table import WARNING, Column, ReadOptions, Table
from pyro_rffhsmm.signals.channels import name_key
from pyro_rffhsmm.util.notes import abridge


class Sheet:
    """Columns are taken out role by role; what is left in the end is the signals.

    :ivar given: the columns that the options ``truth``, ``known`` and so on name.
    """

    def __init__(self, path: Path, table: Table, options: ReadOptions) -> None:
        self.path, self.options, self.notes = path, options, table.notes
        self.named, self.lines, self.fps = table.named, table.lines, table.fps
        self.size = len(table.columns[0].values)
        roles = ("truth", "known", "subject", "time", "recording")
        names = {role: getattr(options, role) for role in roles}
        self.given = {k: self._find(table, v) for k, v in names.items() if v is not None}
        self.left = [
            c for c in table.columns if c not in self.given.values() and not options.ignores(c.name)
        ]
        self._dropped: dict[str, list[str]] = {}

    def is_wanted(self, column: Column) -> bool:
        """Whether the user asked for it by its very name, which no guess overrules."""
        return name_key(column.name) in map(name_key, self.options.columns)

    def drop(self, column: Column, reason: str) -> None:
        """:param reason: as in "a frame number"."""
        if column in self.left:
            self.left.remove(column)
            self._dropped.setdefault(reason, []).append(repr(column.name))

    def note_what_was_dropped(self) -> None:
        for reason, names in self._dropped.items():
            self.notes.append(f"Not fitted, as {reason}: {abridge(names, 4)}.")

    def warn(self, note: str) -> None:
        self.notes.append(WARNING + note)

    def require_numbers(self, column: Column) -> None:
        if (row := first_true(column.is_text | np.isinf(column.values))) is not None:
            raise self.error(
                row,
                f"{column.select(slice(row, row + 1)).texts()[0]!r} in column {column.name!r} is "
                "not a finite number. Mend it, write NaN if it is missing, or --ignore the column.",
            )

    def keep_rows(self, rows: np.ndarray) -> None:
        self.left = [column.select(rows) for column in self.left]
        self.given = {role: column.select(rows) for role, column in self.given.items()}
        self.lines, self.size = None if self.lines is None else self.lines[rows], len(rows)

    def place(self, row: int) -> str:
        return f"row {row}" if self.lines is None else f"line {self.lines[row]}"

    def error(self, row: int, problem: str) -> ValueError:
        return ValueError(f"{self.path}, {self.place(row)}: {problem}")

    def _find(self, table: Table, name: str) -> Column:
        found = [column for column in table.columns if name_key(column.name) == name_key(name)]
        found = [column for column in found if column.name == name] or found
        if len(found) != 1:
            names = abridge([column.name for column in table.columns], 20)
            raise ValueError(f"{self.path} needs exactly one column {name!r}. It has: {names}.")
        return found[0]


def first_true(flags: np.ndarray) -> int | None:
    return int(np.argmax(flags)) if flags.any() else None
