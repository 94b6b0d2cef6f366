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
    return READERS.get(path.suffix.lower(), read_text)(path, options)
