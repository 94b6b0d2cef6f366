"""The forms in which users hold recordings, checked and brought to one."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

_CLOCK = re.compile(
    r"(time|timestamp|time stamp|datetime|date|elapsed|t|secs?|seconds|ms|frames?|index|idx"
    r"|sample|unnamed: \d+)([ _.-]?(s|sec|secs|seconds|ms|us|ns|min|no|nr|num|number|id|idx|index"
    r"|#|[(\[].*[)\]]))?\.?"
)


class NoteWarning(UserWarning):
    """Something to know about recordings or a fit. It is also in their ``notes``."""


def name_key(name: object) -> str:
    """Column names match whatever their case and padding."""
    return " ".join(str(name).split()).casefold()


def named_like_clock(name: object) -> bool:
    return _CLOCK.fullmatch(name_key(name)) is not None


def counts_evenly(values: np.ndarray) -> bool:
    """Whether a column rises by the same step throughout, as a frame number or a clock does."""
    steps = np.diff(values[:1000].astype(float))
    return len(steps) > 7 and steps[0] > 0 and bool(np.allclose(steps, steps[0], rtol=1e-3, atol=0))


@dataclass(eq=False)
class Recordings(Sequence[pd.DataFrame]):
    """A list of DataFrames, one a recording, with what else is known of them.

    :ivar times: for each recording, each frame's time in seconds, or None.
    :ivar truth: for each recording, a label a frame, for scoring only; or None.
    :ivar notes: what the reader decided on the user's behalf.
    """

    signals: list[pd.DataFrame]
    names: list[str]
    times: list[np.ndarray] | None = None
    fps: float | None = None
    truth: list[np.ndarray] | None = None
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.signals)

    def __getitem__(self, index: Any) -> Any:
        return self.signals[index]

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return iter(self.signals)

    def __repr__(self) -> str:
        frames, channels = sum(map(len, self.signals)), list(map(str, self.signals[0].columns))
        missing = sum(int(table.isna().to_numpy().sum()) for table in self.signals)
        lines = [
            f"{plural(len(self), 'recording')}: {abridge(self.names)}",
            plural(frames, "frame") + (f" at {self.fps:.4g} fps" if self.fps else ""),
            f"{plural(len(channels), 'channel')}: {abridge(channels, 12)}",
        ]
        if missing:
            lines.append(plural(missing, "missing value"))
        return "\n".join(lines + self.notes)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def abridge(names: Sequence[str], limit: int = 6) -> str:
    return ", ".join(names[:limit]) + (f" and {len(names) - limit} more" if names[limit:] else "")


class Batch(NamedTuple):
    """Checked recordings, as (frames, channels) tensors of one dtype with matching channels."""

    values: list[Tensor]
    channels: list[str] | None
    names: list[str]
    times: list[np.ndarray] | None
    fps: float | None

    @property
    def lengths(self) -> list[int]:
        return [value.size(0) for value in self.values]

    def head(self, count: int) -> "Batch":
        times = self.times and self.times[:count]
        return self._replace(values=self.values[:count], names=self.names[:count], times=times)


def as_batch(sequences: Any, channels: list[str] | None = None) -> Batch:
    """Check and convert ``sequences``; named columns are put in the order of ``channels``."""
    if isinstance(sequences, Batch):
        return sequences
    if isinstance(sequences, str | bytes) or hasattr(sequences, "__fspath__"):
        raise TypeError("Expected arrays, not a file name. Use pyro_rffhsmm.read(path) first.")
    source = sequences if isinstance(sequences, Recordings) else None
    if isinstance(sequences, Recordings | list | tuple):
        flat = len(sequences) and isinstance(sequences[0], int | float | np.number)
        items = [np.asarray(sequences)] if flat else list(sequences)
    else:
        items = list(sequences) if getattr(sequences, "ndim", 0) == 3 else [sequences]
    if not items:
        raise ValueError("There are no recordings. Pass a list of (frames, channels) arrays.")
    names = source.names if source else [str(index) for index in range(len(items))]
    values = []
    for name, item in zip(names, items, strict=True):
        if isinstance(item, pd.DataFrame):
            if not isinstance(item.columns, pd.RangeIndex):
                if channels is None and source is None:
                    _warn_of_clocks(item)
                channels = channels or [str(column) for column in item.columns]
                item = match_columns(item, channels, f"Recording {name}")
            item = _numbers_of(item, name)
        values.append(_as_matrix(item, name))
        if values[-1].size(1) != values[0].size(1):
            raise ValueError(
                f"Recording {name} has {values[-1].size(1)} channels, but recording {names[0]} has "
                f"{values[0].size(1)}. Give each the same channels, as (frames, channels)."
            )
    dtypes = {value.dtype for value in values}
    if dtypes != {torch.float32}:
        wide = dtypes & {torch.float64, torch.int64, torch.int32}
        values = [value.to(torch.float64 if wide else torch.float32) for value in values]
    times, fps = (source.times, source.fps) if source else (None, None)
    return Batch(values, channels, names, times, fps)


def require_finite(batch: Batch, joined: Tensor) -> None:
    if joined.nansum().isfinite():
        return
    for name, value in zip(batch.names, batch.values, strict=True):
        for frame, channel in value.isinf().nonzero()[:1].tolist():
            raise ValueError(
                f"Recording {name} is infinite at frame {frame}, channel "
                f"{batch.channels[channel] if batch.channels else channel}. Replace the value "
                "with NaN to treat it as missing."
            )


def match_columns(table: pd.DataFrame, channels: Sequence[str], subject: str) -> pd.DataFrame:
    """The table with exactly these columns, in this order and spelling."""
    if [str(column) for column in table.columns] == list(channels):
        return table
    keys, wanted = [name_key(c) for c in table.columns], [name_key(c) for c in channels]
    if sorted(keys) != sorted(wanted) or len(set(keys)) < len(keys):
        lacks = [name for name, key in zip(channels, wanted, strict=True) if key not in keys]
        adds = [str(c) for c, key in zip(table.columns, keys, strict=True) if key not in wanted]
        faults = [f"{verb} {abridge(c, 12)}" for verb, c in (("lacks", lacks), ("adds", adds)) if c]
        raise ValueError(
            f"{subject} has other channels: it {' and '.join(faults) or 'repeats a name'}. "
            f"Drop or rename columns so that they are {abridge(channels, 12)}."
        )
    return table.iloc[:, [keys.index(key) for key in wanted]].set_axis(list(channels), axis=1)


def _warn_of_clocks(table: pd.DataFrame) -> None:
    for name, column in table.select_dtypes("number").items():
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if counts_evenly(values) or (named_like_clock(name) and column.is_monotonic_increasing):
            warnings.warn(
                f"The column {name!r} looks like a time or frame number, and is being fitted as a "
                f"signal. If it is not one, use .drop(columns={name!r}).",
                stacklevel=4,
            )


def _numbers_of(table: pd.DataFrame, name: str) -> np.ndarray:
    for column, dtype in table.dtypes.items():
        if not pd.api.types.is_numeric_dtype(dtype):
            raise ValueError(
                f"Recording {name} has the column {column!r} of type {dtype}, which is not a "
                f"signal. Use .drop(columns={column!r})."
            )
    single = all(dtype == np.float32 for dtype in table.dtypes)
    return table.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan)


def _as_matrix(item: Any, name: str) -> Tensor:
    if not isinstance(item, Tensor):
        try:
            array = (
                np.ma.filled(item.astype(float), np.nan) if np.ma.isMA(item) else np.asarray(item)
            )
            if array.dtype not in (np.float32, np.float64) and array.dtype.kind != "c":
                array = array.astype(np.float64)
        except (TypeError, ValueError):
            raise ValueError(
                f"Recording {name} is not an array of numbers. Give it as (frames, channels); "
                "to load files, use pyro_rffhsmm.read."
            ) from None
        item = torch.from_numpy(np.require(array, requirements=["C", "W"]))
    if item.dim() not in (1, 2) or not item.numel() or item.is_complex():
        raise ValueError(
            f"Recording {name} has shape {tuple(item.shape)} and type {item.dtype}. Give it as "
            "real (frames, channels) with at least one of each, or leave it out."
        )
    return item.detach() if item.dim() == 2 else item.detach()[:, None]


def as_known_labels(labels: Any, batch: Batch) -> tuple[list[Tensor], list[str]]:
    """Class numbers for each recording, -1 where unknown; and the names, if they were text."""
    single = len(batch.values) == 1 and len(labels) == len(batch.values[0]) > 1
    parts = [labels] if single else list(labels)
    if len(parts) != len(batch.values):
        raise ValueError(
            f"There are known labels for {len(parts)} recordings, not {len(batch.values)}. "
            "Give None for a recording without any."
        )
    columns = []
    for name, length, part in zip(batch.names, batch.lengths, parts, strict=True):
        part = (
            [None] * length if part is None else part.tolist() if isinstance(part, Tensor) else part
        )
        if len(part) != length:
            raise ValueError(
                f"Recording {name} has {length} frames but {len(part)} known labels. Give one for "
                "each frame, with None or -1 where it is unknown."
            )
        columns.append(np.asarray(part, dtype=object))
    joined = pd.Series(np.concatenate(columns))
    joined = joined.mask(joined.isin(["", -1]))
    names: list[str] = []
    if any(isinstance(label, str) for label in joined.dropna().unique()):
        codes, found = pd.factorize(joined.map(str, na_action="ignore"), sort=True)
        names = list(found)
    else:
        codes = joined.astype(float).fillna(-1).to_numpy()
        if (codes % 1).any():
            raise ValueError("Known labels must be whole class numbers or names.")
    return list(torch.tensor(codes).long().split(batch.lengths)), names
