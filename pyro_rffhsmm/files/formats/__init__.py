"""A reader for each file format. A new one is a module here, and a line in ``READERS``."""

from collections.abc import Callable
from pathlib import Path

from pyro_rffhsmm.files.table import ReadOptions, Table

from .acclaim import read_amc, read_asf
from .arrays import read_arrays
from .bvh import read_bvh
from .c3d_files import read_c3d
from .hdf5 import read_hdf5
from .matlab import read_mat
from .opensim import read_mot, read_trc
from .parquet import read_parquet
from .text import read_text
from .workbooks import read_workbook

Reader = Callable[[Path, ReadOptions], list[Table]]

READERS: dict[str, Reader] = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), read_text),
    **dict.fromkeys((".npy", ".npz"), read_arrays),
    **dict.fromkeys((".xlsx", ".xlsm"), read_workbook),
    **dict.fromkeys((".h5", ".hdf5"), read_hdf5),
    **dict.fromkeys((".mot", ".sto"), read_mot),
    ".trc": read_trc,
    ".c3d": read_c3d,
    ".bvh": read_bvh,
    ".amc": read_amc,
    ".asf": read_asf,
    ".parquet": read_parquet,
    ".mat": read_mat,
}


def read_tables(path: Path, options: ReadOptions) -> list[Table]:
    """By the file's suffix; with an unknown one, as text."""
    return READERS.get(path.suffix.lower(), read_text)(path, options)
