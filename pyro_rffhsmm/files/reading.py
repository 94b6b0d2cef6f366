"""From paths to :class:`Recordings`."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from pyro_rffhsmm.files.clocks import frame_rate
from pyro_rffhsmm.files.formats import read_tables
from pyro_rffhsmm.files.listing import list_files
from pyro_rffhsmm.files.roles import Assigner, FileRecording
from pyro_rffhsmm.files.table import ReadOptions
from pyro_rffhsmm.signals.channels import match_columns, name_key
from pyro_rffhsmm.signals.recordings import Recordings
from pyro_rffhsmm.util.archive import FilePath
from pyro_rffhsmm.util.checks import check_fps
from pyro_rffhsmm.util.notes import abridge, warn_of


def read(
    paths: FilePath | Sequence[FilePath],
    *,
    ignore: str | int | Sequence[str | int] = (),
    truth: str | None = None,
    known: str | None = None,
    subject: str | None = None,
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
    :param known: a column of labels for some frames, kept as ``.known`` to pass as ``labels``.
    :param subject: a column that names each recording's performer, kept as ``.subjects``.
    :param time: the column of times, if its name does not show it.
    :param recording: in one long table, the column that names each row's recording.
    :param fps: frames a second, in place of a time column.
    :param encoding: for text that is neither UTF-8, UTF-16 nor cp1252.
    :param decimal: ``"."`` or ``","``, where the numbers leave it open.
    :param min_confidence: DeepLabCut points of lower likelihood are missing.
    """
    check_fps(fps)
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    options = ReadOptions(
        ignore=(ignore,) if isinstance(ignore, str | int) else tuple(ignore),
        truth=truth,
        known=known,
        subject=subject,
        time=time,
        recording=recording,
        encoding=encoding,
        decimal=decimal,
        min_confidence=min_confidence,
    )
    files, notes = list_files(paths)
    names, found, file_notes = _read_files(files, options)
    notes += file_notes
    signals = _same_channels(names, [own.signals for own in found])

    times = [own.times for own in found if own.times is not None]
    timed = fps is None and len(times) == len(found)
    if timed:
        fps = frame_rate(names, times, notes)
    warn_of(note.replace("Warning: ", "") for note in notes if "Warning: " in note)
    return Recordings(
        signals,
        names,
        times=times if timed and fps else None,
        fps=fps,
        truth=[own.truth for own in found if own.truth is not None] or None,
        notes=notes,
        known=[own.known for own in found if own.known is not None] or None,
        subjects=[own.subject for own in found if own.subject is not None] or None,
    )


def _read_files(
    files: list[Path], options: ReadOptions
) -> tuple[list[str], list[FileRecording], list[str]]:
    """Every recording's name and content, and the notes on the files."""
    names, found, columns = [], [], set()
    noted: dict[str, list[str]] = {}  # the files that each note is about
    uses = Counter(path.name for path in files)
    for path in files:
        title = path.name if uses[path.name] == 1 else str(path)
        for table in read_tables(path, options):
            columns |= {name_key(column.name) for column in table.columns}
            for recording in Assigner(path, table, options).recordings():
                names.append(":".join(filter(None, [title, table.name, recording.name])))
                found.append(recording)
            for note in table.notes:
                noted.setdefault(note, []).append(title)
    if absent := [name for name in options.ignore if name_key(name) not in columns]:
        raise ValueError(
            f"No file has a column {absent[0]!r} to ignore. "
            f"There are: {abridge(sorted(columns), 20)}."
        )
    notes = [
        note if len(set(titles)) == len(files) else f"{abridge(titles, 3)}: {note}"
        for note, titles in noted.items()
    ]
    return names, found, notes


def _same_channels(names: list[str], tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Every table with the columns of the first that names its own."""
    named = [table for table in tables if not isinstance(table.columns, pd.RangeIndex)]
    channels, matched = (named or tables)[0].columns, []
    for name, table in zip(names, tables, strict=True):
        if not isinstance(table.columns, pd.RangeIndex):
            matched.append(match_columns(table, list(channels), name))
        elif table.shape[1] == len(channels):
            matched.append(table.set_axis(channels, axis=1))
        else:
            raise ValueError(
                f"{name} has {table.shape[1]} channels where others have {len(channels)}. "
                "Give every recording the same columns."
            )
    return matched
