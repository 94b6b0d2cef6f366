"""A reader for each file format. A new one is a module here, and a line in ``READERS``."""

from collections.abc import Callable
from pathlib import Path

from pyro_rffhsmm.files.table import ReadOptions, Table

from .arrays import read_arrays
from .text import read_text

Reader = Callable[[Path, ReadOptions], list[Table]]

READERS: dict[str, Reader] = {
    ".csv": read_text,
    ".tsv": read_text,
    ".txt": read_text,
    ".dat": read_text,
    ".npy": read_arrays,
    ".npz": read_arrays,
}


def read_tables(path: Path, options: ReadOptions) -> list[Table]:
    """By the file's suffix; with an unknown one, as text."""
    tables = READERS.get(path.suffix.lower(), read_text)(path, options)
    for table in tables:
        sizes = {len(column.values) for column in table.columns}
        if len(sizes) != 1 or 0 in sizes:
            raise ValueError(
                f"{path} holds no table, or columns of unequal lengths. Give a row for each frame."
            )
    return tables
