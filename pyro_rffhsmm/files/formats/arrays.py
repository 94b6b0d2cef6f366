"""NumPy's .npy and .npz files."""

import zipfile
from pathlib import Path

import numpy as np

from pyro_rffhsmm.files.table import Column, ReadOptions, Table


def read_arrays(path: Path, options: ReadOptions) -> list[Table]:
    """Each array is (frames,), (frames, channels) or (recordings, frames, channels)."""
    try:
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            arrays = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} is not a NumPy file of plain arrays ({error}). Save it again."
        ) from None
    if not arrays:
        raise ValueError(f"{path} holds no arrays. Save the recordings in it again.")
    tables = []
    for key, array in arrays.items():
        if array.dtype.kind not in "fiub" or not 1 <= array.ndim <= 3 or not array.size:
            raise ValueError(
                f"{path} {key} is {array.dtype} of shape {array.shape}. Save only recordings in "
                "it, each as numbers of shape (frames, channels)."
            )
        if array.ndim == 3:
            tables += [_as_table(part, f"{key}[{index}]") for index, part in enumerate(array)]
        else:
            tables.append(_as_table(array, key))
    return tables


def _as_table(array: np.ndarray, name: str) -> Table:
    channels = array.reshape(len(array), -1).astype(float).T
    columns = [Column.of_numbers(str(index), values) for index, values in enumerate(channels)]
    return Table(columns, named=False, lines=None, notes=[], name=name)
