"""C3D: the markers are one table, and the analog channels another."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from pyro_rffhsmm.files.formats.binary import library, opening
from pyro_rffhsmm.files.table import ReadOptions, Table

KEY = 0x50  # every file's second byte
LEAST_WORD = 2  # bytes in a number


def read_c3d(path: Path, options: ReadOptions) -> list[Table]:
    c3d = library("c3d", path)
    with opening(path, "a C3D file"), path.open("rb") as file:
        if file.read(2)[1:] != bytes([KEY]):
            raise ValueError("it starts with other bytes")
        reader = c3d.Reader(file)
        count, num_points = int(reader.frame_count), int(reader.point_used)
        words = 4 * num_points + int(reader.analog_used) * int(reader.analog_per_frame)
        if not 0 < count * words * LEAST_WORD <= path.stat().st_size:
            raise ValueError(f"its header claims {count:,} frames")
        frames = [frame[1:] for frame in reader.read_frames()]
        if len(frames) < count:
            raise ValueError(f"it has {len(frames):,} of its {count:,} frames")
        tables = []
        if num_points:
            points = np.stack([own for own, _ in frames])
            lost = points[..., 3:4] < 0  # that is the residual
            labels = _labels(reader, "POINT", num_points)
            names = [f"{label}_{axis}" for label in labels for axis in "xyz"]
            values = np.where(lost, np.nan, points[..., :3])
            tables.append(Table.of_array(values, names, "points", float(reader.point_rate)))
        if words > 4 * num_points:
            values = np.concatenate([own.T for _, own in frames])
            names = _labels(reader, "ANALOG", values.shape[1])
            tables.append(Table.of_array(values, names, "analog", float(reader.analog_rate)))
    return tables


def _labels(reader: Any, group: str, count: int) -> list[str]:
    """Beyond 255 they go on in LABELS2, and so on."""
    found = (reader.get(f"{group}:LABELS{'' if n == 1 else n}") for n in itertools.count(1))
    parts = itertools.takewhile(lambda own: own is not None, found)
    labels = [str(label).strip(" \0") for own in parts for label in np.ravel(own.string_array)]
    return [(labels[n:] or [""])[0] or f"{group.lower()} {n + 1}" for n in range(count)]
