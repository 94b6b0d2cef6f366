"""Hold recordings in memory, and convert the forms that users pass into one checked form.

A recording is a sequence of frames (time steps), each with a value for every channel.
``Recordings`` is the public container that ``read`` and ``datasets`` return. Public functions
convert their recordings with ``as_batch`` to a ``Batch``, which the rest of the package uses. The
module also estimates and compares frame rates.
"""

import os
import statistics
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias, overload

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_rffhsmm.signals.channels import match_columns, named_like_clock, rises_evenly
from pyro_rffhsmm.signals.steps.base import Signal
from pyro_rffhsmm.util.notes import abridge, plural

# Frame rates within this ratio count as the same. That allows for devices whose clocks run slightly
# fast or slow, and for 29.97 against 30 fps.
MAX_SAME_RATE_RATIO = 1.02
# A step is the time from one frame to the next. A step longer than this multiple of the median step
# is a pause in the recording, and says nothing about the rate.
MAX_STEP_RATIO = 3

# One recording, with shape (frames, channels), or (frames,) if it has one channel.
Recording: TypeAlias = np.ndarray | Tensor | pd.DataFrame | pd.Series | Sequence[float]
# What the public argument ``sequences`` accepts: one recording, or several.
Sequences: TypeAlias = Recording | Sequence[Recording]


@dataclass(eq=False)
class Recordings(Sequence[pd.DataFrame]):
    """A sequence of DataFrames, one for each recording, with their names, timing and labels.

    :func:`~pyro_rffhsmm.read` and the functions of ``datasets`` return a ``Recordings``. Pass it
    wherever recordings are expected. The names and timing are then used too, but the labels in
    ``known`` and the performers in ``subjects`` must be passed separately. An index gives one
    DataFrame. A slice gives an ordinary list of DataFrames, without names or timing.

    :ivar signals: the DataFrames. Each has a row for each frame and a column for each channel,
        with NaN where a value is missing.
    :ivar names: the name of each recording, usually the path of its file.
    :ivar times: for each recording, an array of each frame's time in seconds; or None.
    :ivar fps: the number of frames a second; None if it is unknown or differs between recordings.
    :ivar truth: for each recording, an array of each frame's true label; or None. These labels are
        only for scoring a segmentation, and no fit uses them.
    :ivar notes: sentences that say what ``read`` assumed or left out.
    :ivar known: for each recording, an array of the labels that are known in advance, with None at
        the other frames. Pass this list to ``segment`` as ``labels``. The field is None if no such
        labels were read.
    :ivar subjects: for each recording, who performed it. Pass this list to ``segment`` as
        ``subjects``. The field is None if no subjects were read.

    Example:

    >>> from pyro_rffhsmm import datasets
    >>> recordings = datasets.gestures(2, 6, num_classes=3)
    >>> len(recordings), recordings.names
    (2, ['simulated 0', 'simulated 1'])
    >>> list(recordings[0].columns)
    ['x0', 'x1', 'x2']
    >>> len(recordings.truth[0]) == len(recordings[0])
    True
    """

    signals: list[pd.DataFrame]
    names: list[str]
    times: list[np.ndarray] | None = None
    fps: float | None = None
    truth: list[np.ndarray] | None = None
    notes: list[str] = field(default_factory=list)
    known: list[np.ndarray] | None = None
    subjects: list[str] | None = None

    def __len__(self) -> int:
        return len(self.signals)

    @overload
    def __getitem__(self, index: int) -> pd.DataFrame: ...

    @overload
    def __getitem__(self, index: slice) -> list[pd.DataFrame]: ...

    def __getitem__(self, index: int | slice) -> pd.DataFrame | list[pd.DataFrame]:
        return self.signals[index]

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return iter(self.signals)

    def __repr__(self) -> str:
        """Summarise the recordings, frames, channels and missing values, and list the notes."""
        num_frames = sum(map(len, self.signals))
        channels = list(map(str, self.signals[0].columns))
        num_missing = sum(int(table.isna().to_numpy().sum()) for table in self.signals)
        lines = [
            f"{plural(len(self), 'recording')}: {abridge(self.names)}",
            plural(num_frames, "frame") + (f" at {self.fps:.4g} fps" if self.fps else ""),
            f"{plural(len(channels), 'channel')}: {abridge(channels, 12)}",
        ]
        if num_missing:
            lines.append(plural(num_missing, "missing value"))
        return "\n".join(lines + self.notes)


class PreparedRecordings(list[Tensor]):
    """The list that ``Result.prepare`` returns, whose type tells a fit where its data came from."""

    def __getitem__(self, index: Any) -> Any:
        """Return one recording, or a slice that is still marked as prepared."""
        selected = super().__getitem__(index)
        return PreparedRecordings(selected) if isinstance(index, slice) else selected


class Batch(NamedTuple):
    """Checked recordings, as tensors that have the same dtype and the same channels."""

    values: list[Tensor]  # (frames, channels) for each recording; NaN marks a missing value
    channels: list[str] | None  # the channels' names, if they have any
    names: list[str]  # the recordings' names; "0", "1" and so on if they came without names
    times: list[np.ndarray] | None  # for each recording, each frame's time in seconds
    fps: float | None  # None if the frame rate is unknown, or differs between the recordings
    is_prepared: bool = False  # whether another fit has converted them to its model's units

    @property
    def lengths(self) -> list[int]:
        """The number of frames in each recording."""
        return [value.size(0) for value in self.values]

    @property
    def num_channels(self) -> int:
        """The number of channels, which all the recordings share."""
        return self.values[0].size(1)

    @property
    def rates(self) -> list[float | None]:
        """Each recording's frame rate, or None where it is unknown.

        The rate is ``fps`` if that is set, and is otherwise estimated from the recording's times.
        """
        if self.fps or self.times is None:
            return [self.fps] * len(self.values)
        return [rate_from_times(times) for times in self.times]

    def head(self, num_recordings: int) -> "Batch":
        """Return a batch of the first ``num_recordings`` recordings."""
        return self._replace(
            values=self.values[:num_recordings],
            names=self.names[:num_recordings],
            times=None if self.times is None else self.times[:num_recordings],
        )

    def concatenated(self) -> Signal:
        """Return the recordings joined end to end, with their lengths.

        :raises ValueError: if a value is infinite.
        """
        data = torch.cat(self.values)
        # The sum is only a quick first test, because an overflow also makes it infinite.
        if not data.nansum().isfinite():
            self._check_finite()
        return Signal(data, torch.tensor(self.lengths, device=data.device))

    def _check_finite(self) -> None:
        """Raise a ValueError that locates the first infinite value, if there is one."""
        for name, value in zip(self.names, self.values, strict=True):
            if value.isinf().any():
                frame, channel = value.isinf().nonzero()[0].tolist()
                raise ValueError(
                    f"Recording {name} is infinite at frame {frame}, channel "
                    f"{self.channels[channel] if self.channels else channel}. Replace the value "
                    "with NaN to treat it as missing."
                )


def as_batch(sequences: Sequences | Batch, channels: list[str] | None = None) -> Batch:
    """Check a user's recordings and convert them to a ``Batch``, unless they already are one.

    The converted recordings get one dtype, which is float32 if they are all float32, and otherwise
    float64. For this rule, any tensor that is not float64, int64 or int32 counts as float32, and a
    masked array counts as float64.

    :param channels: the names of the channels; by default, the first column names found among the
        DataFrames. Every DataFrame with named columns must have these channels, and its columns are
        put in this order. The columns of other recordings are taken by position.
    :raises ValueError: if a recording is empty or not numeric, or the recordings differ in their
        channels.
    """
    if isinstance(sequences, Batch):
        return sequences
    container = sequences if isinstance(sequences, Recordings) else None
    recordings = _list_recordings(sequences)
    names = container.names if container else [str(index) for index in range(len(recordings))]
    values = []
    for name, recording in zip(names, recordings, strict=True):
        if isinstance(recording, pd.DataFrame):
            has_named_columns = not isinstance(recording.columns, pd.RangeIndex)
            if has_named_columns:
                if channels is None and container is None:  # ``read`` removes clocks itself
                    _warn_about_clock_columns(recording)
                channels = channels or [str(column) for column in recording.columns]
                recording = match_columns(recording, channels, f"Recording {name}")
            recording = _table_to_array(recording, name)
        values.append(_as_matrix(recording, name))
        if values[-1].size(1) != values[0].size(1):
            raise ValueError(
                f"Recording {name} has {values[-1].size(1)} channels, but recording {names[0]} has "
                f"{values[0].size(1)}. Give each the same channels, as (frames, channels)."
            )
    too_wide_for_float32 = {torch.float64, torch.int64, torch.int32}
    needs_float64 = any(value.dtype in too_wide_for_float32 for value in values)
    dtype = torch.float64 if needs_float64 else torch.float32
    values = [value if value.dtype == dtype else value.to(dtype) for value in values]
    if container:
        return Batch(values, channels, names, container.times, container.fps)
    is_prepared = isinstance(sequences, PreparedRecordings)
    return Batch(values, channels, names, times=None, fps=None, is_prepared=is_prepared)


def rates_match(*rates: float) -> bool:
    """Return whether these frame rates are close enough to be treated as one rate."""
    return max(rates) <= MAX_SAME_RATE_RATIO * min(rates)


def rate_from_times(times: np.ndarray) -> float | None:
    """Estimate the frames a second from times in seconds. Return None if they never increase.

    The estimate is one over the mean step, where a step is the time from one frame to the next. The
    mean is used because, unlike the median, it cancels the rounding errors of the times. A step
    longer than ``MAX_STEP_RATIO`` times the median positive step is a pause, and is left out.
    """
    steps = np.diff(times)
    if not (steps > 0).any():
        return None
    max_step = MAX_STEP_RATIO * np.median(steps[steps > 0])
    return float(1 / steps[steps <= max_step].mean())


def common_rate(rates: Iterable[float | None]) -> float | None:
    """Return the rate to resample recordings to, or None if none of their rates is known.

    It is the median of the known rates, or the lower of the middle two if their number is even.
    """
    known_rates = [rate for rate in rates if rate]
    return statistics.median_low(known_rates) if known_rates else None


def _list_recordings(sequences: Any) -> list[Any]:
    """Return a list with one item for each recording, whether one or several were passed.

    A flat list of numbers is one recording with one channel. A three-dimensional array holds a
    recording at each index of its first axis.
    """
    if isinstance(sequences, str | bytes | os.PathLike):
        raise TypeError("Expected arrays, not a file name. Use pyro_rffhsmm.read(path) first.")
    if hasattr(sequences, "data_vars"):
        raise TypeError("Expected arrays, not an xarray. Use pyro_rffhsmm.read(dataset) first.")
    if isinstance(sequences, Recordings | list | tuple):
        is_one_channel = len(sequences) and isinstance(sequences[0], int | float | np.number)
        recordings = [np.asarray(sequences)] if is_one_channel else list(sequences)
    else:
        recordings = list(sequences) if getattr(sequences, "ndim", 0) == 3 else [sequences]
    if not recordings:
        raise ValueError("There are no recordings. Pass a list of (frames, channels) arrays.")
    return recordings


def _warn_about_clock_columns(table: pd.DataFrame) -> None:
    """Warn about each column that seems to be a clock, which holds times or frame numbers."""
    for name, column in table.select_dtypes("number").items():
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if rises_evenly(values) or (named_like_clock(name) and column.is_monotonic_increasing):
            warnings.warn(
                f"The column {name!r} looks like a time or frame number, and is being fitted as a "
                f"signal. If it is not one, use .drop(columns={name!r}).",
                stacklevel=4,  # the user's call of the public function that called ``as_batch``
            )


def _table_to_array(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return a table's values as float32 if all its columns are float32, and else as float64.

    :param name: the recording's name, for the error if a column is not numeric.
    """
    for column, dtype in table.dtypes.items():
        if not pd.api.types.is_numeric_dtype(dtype):
            raise ValueError(
                f"Recording {name} has the column {column!r} of type {dtype}, which is not a "
                f"signal. Use .drop(columns={column!r})."
            )
    is_float32 = all(dtype == np.float32 for dtype in table.dtypes)
    return table.to_numpy(dtype=np.float32 if is_float32 else np.float64, na_value=np.nan)


def _as_matrix(recording: Any, name: str) -> Tensor:
    """Return one recording as a detached tensor of shape (frames, channels).

    :param name: the recording's name, for the error if it is empty, complex or of another shape.
    """
    if not isinstance(recording, Tensor):
        recording = torch.from_numpy(_as_shareable_array(recording, name))
    if recording.dim() not in (1, 2) or not recording.numel() or recording.is_complex():
        raise ValueError(
            f"Recording {name} has shape {tuple(recording.shape)} and type {recording.dtype}. "
            "Give it as real (frames, channels) with at least one of each, or leave it out."
        )
    if recording.requires_grad:
        recording = recording.detach()
    return recording if recording.dim() == 2 else recording[:, None]


def _as_shareable_array(recording: Any, name: str) -> np.ndarray:
    """Return a contiguous, writeable array of floats, whose memory a tensor can share.

    A masked array becomes float64, with NaN for its masked entries. Any other array becomes float64
    unless it is float32 or complex. A complex dtype is kept so that the caller can refuse it.

    :param name: the recording's name, for the error if it is not an array of numbers.
    """
    try:
        if np.ma.isMA(recording):
            array = np.ma.filled(recording.astype(float), np.nan)
        else:
            array = np.asarray(recording)
        if array.dtype not in (np.float32, np.float64) and array.dtype.kind != "c":
            array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            f"Recording {name} is not an array of numbers. Give it as (frames, channels); "
            "to load files, use pyro_rffhsmm.read."
        ) from None
    return array if array.flags.c_contiguous and array.flags.writeable else array.copy()


def have_same_values(first: Tensor, second: Tensor) -> bool:
    """Return whether two recordings have the same values, up to rounding."""
    return first.shape == second.shape and torch.allclose(
        first.double(), second.to(first.device).double(), rtol=1e-6, atol=0.0, equal_nan=True
    )
