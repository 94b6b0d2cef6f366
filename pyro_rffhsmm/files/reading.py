"""From paths to :class:`Recordings`."""

import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..recordings import NoteWarning, Recordings, abridge, match_columns, name_key
from .columns import RECORDING_NAMES, Assigner, Part, Roles
from .text import Column, Table, read_text

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".npy", ".npz")
PathLike = str | os.PathLike[str]


def read(
    paths: PathLike | Sequence[PathLike],
    *,
    ignore: str | Sequence[str] = (),
    truth: str | None = None,
    time: str | None = None,
    recording: str | None = None,
    fps: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    min_confidence: float = 0.6,
) -> Recordings:
    """Read tables, .npy and .npz files, or folders of them. Print the result to see what was read.

    Columns are named as in the header, whatever the case; without a header, by number from 0.

    :param ignore: columns to leave out.
    :param truth: a column of labels, kept as ``.truth`` for scoring and never fitted.
    :param time: the column of times, if its name does not show it.
    :param recording: in one long table, the column that names each row's recording.
    :param fps: frames a second, in place of a time column.
    :param encoding: for text that is neither UTF-8, UTF-16 nor cp1252.
    :param decimal: ``"."`` or ``","``, where the numbers leave it open.
    :param min_confidence: DeepLabCut points of lower likelihood are missing.
    """
    if fps is not None and not 0 < fps < np.inf:
        raise ValueError(f"fps must be a positive number, not {fps}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    ignore = (ignore,) if isinstance(ignore, str | int) else tuple(ignore)
    roles = Roles(ignore, truth, time, recording, min_confidence)
    verbatim = {name_key(name) for name in (truth, recording) if name is not None} | RECORDING_NAMES
    notes: dict[str, list[str]] = {}
    files, seen = list(_files(paths, notes)), set()
    uses = Counter(path.name for path in files)
    parts: list[tuple[str, Part]] = []
    for path in files:
        title = path.name if uses[path.name] == 1 else str(path)
        for key, table in _tables(path, encoding, decimal, verbatim):
            seen |= {name_key(column.name) for column in table.columns}
            for part in Assigner(path, table, roles).parts():
                parts.append((":".join(filter(None, [title, key, part.name])), part))
            for note in table.notes:
                notes.setdefault(note, []).append(title)
    for name in (name for name in ignore if name_key(name) not in seen):
        raise ValueError(
            f"No file has a column {name!r} to ignore. There are: {abridge(sorted(seen), 20)}."
        )

    names, signals = [name for name, _ in parts], _same_channels(parts)
    times = [part.times for _, part in parts if part.times is not None]
    lines = [
        note if len(set(where)) == len(files) or not where else f"{abridge(where, 3)}: {note}"
        for note, where in notes.items()
    ]
    timed = fps is None and len(times) == len(parts)
    fps = _frame_rate(names, times, lines) if timed else fps
    for line in (line for line in lines if "Warning: " in line):
        warnings.warn(line.replace("Warning: ", ""), NoteWarning, stacklevel=2)
    labels = [part.truth for _, part in parts if part.truth is not None]
    return Recordings(signals, names, times if timed and fps else None, fps, labels or None, lines)


def list_files(paths: Sequence[PathLike]) -> list[Path]:
    """The files that :func:`read` would read, in its order."""
    return list(_files(paths, {}))


def _files(paths: PathLike | Sequence[PathLike], notes: dict[str, list[str]]) -> Iterator[Path]:
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not given:
        raise ValueError("There are no files to read. Give at least one file or folder.")
    for path in map(Path, given):
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist. Check the path.")
        if not path.is_dir():
            yield path
            continue
        entries = sorted((e for e in path.iterdir() if e.name[0] not in ".~"), key=_natural_order)
        tables = [
            entry
            for entry in entries
            if entry.is_file()
            and entry.suffix.lower() in SUFFIXES
            and not re.match("readme|licen[cs]e", entry.name.lower())
        ]
        if not tables:
            raise ValueError(f"{path} holds no {', '.join(SUFFIXES)} file. Check the folder.")
        if others := [entry.name for entry in entries if entry not in tables]:
            notes[f"Did not read {abridge(others)} in {path}."] = []
        yield from tables


def _natural_order(path: Path) -> list[str]:
    return [
        part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name.lower())
    ]


def _tables(
    path: Path, encoding: str | None, decimal: str | None, verbatim: set[str]
) -> Iterator[tuple[str | None, Table]]:
    if path.suffix.lower() not in (".npy", ".npz"):
        yield None, read_text(path, encoding, decimal, verbatim)
        return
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
    for key, array in arrays.items():
        if array.dtype.kind not in "fiub" or not 1 <= array.ndim <= 3 or not array.size:
            raise ValueError(
                f"{path} {key} is {array.dtype} of shape {array.shape}. Save only recordings in "
                "it, each as numbers of shape (frames, channels)."
            )
        for index, matrix in enumerate(array if array.ndim == 3 else [array]):
            rows = matrix.reshape(len(matrix), -1).astype(float).T
            columns = [
                Column(str(n), row, {}, np.zeros(len(row), bool)) for n, row in enumerate(rows)
            ]
            yield f"{key}[{index}]" if array.ndim == 3 else key, Table(columns, False, None, [])


def _same_channels(parts: list[tuple[str, Part]]) -> list[pd.DataFrame]:
    tables = [part.signals for _, part in parts]
    model = next((t for t in tables if not isinstance(t.columns, pd.RangeIndex)), tables[0])
    for index, ((name, _), table) in enumerate(zip(parts, tables, strict=True)):
        if not isinstance(table.columns, pd.RangeIndex):
            tables[index] = match_columns(table, list(model.columns), name)
        elif table.shape[1] == model.shape[1]:
            tables[index] = table.set_axis(model.columns, axis=1)
        else:
            raise ValueError(
                f"{name} has {table.shape[1]} channels where others have {model.shape[1]}. "
                "Give every recording the same columns."
            )
    return tables


def _frame_rate(names: list[str], times: list[np.ndarray], notes: list[str]) -> float | None:
    steps = np.concatenate([np.diff(part) for part in times])
    if not steps.any():
        return None
    usual = np.median(steps) or steps.mean()
    regular = steps[np.abs(steps - usual) <= usual / 2]
    step = float(regular.mean() if len(regular) else usual)  # the mean evens out rounded times
    for name, part in zip(names, times, strict=True):
        uneven = np.flatnonzero(np.abs(np.diff(part) - step) > step / 4)
        if len(uneven):
            notes.append(
                f"Warning: {name} is unevenly sampled: {len(uneven)} steps are far from "
                f"{step:.4g} s, the first after frame {uneven[0]}. "
                "Frames are taken as evenly spaced."
            )
    return 1 / step
