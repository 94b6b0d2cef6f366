"""NumPy's .npy and .npz files."""

from pathlib import Path

import numpy as np

from pyro_rffhsmm.files.formats.binary import opening
from pyro_rffhsmm.files.table import ReadOptions, Table


def read_arrays(path: Path, options: ReadOptions) -> list[Table]:
    """Each array is (frames,), (frames, channels) or (recordings, frames, channels)."""
    with (
        opening(path, "a NumPy file of plain arrays", b"\x93NUMPY", b"PK\3\4"),
        path.open("rb") as file,
    ):
        loaded = np.load(file, allow_pickle=False)
        arrays = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    if not arrays:
        raise ValueError(f"{path} holds no arrays. Save the recordings in it again.")
    tables = []
    for key, array in arrays.items():
        array = np.asarray(array)
        if array.dtype.kind not in "fiub" or not 1 <= array.ndim <= 3 or not array.size:
            raise ValueError(
                f"{path} {key} is {array.dtype} of shape {array.shape}. Save only recordings in "
                "it, each as numbers of shape (frames, channels)."
            )
        if array.ndim == 3:
            tables += [Table.of_array(part, None, f"{key}[{n}]") for n, part in enumerate(array)]
        else:
            tables.append(Table.of_array(array, None, key))
    return tables
