"""Map a user's recordings to the frames that a model sees, and map results back.

``segment`` fits a ``Preparation``. The preparation is saved with the model, and is applied again to
new recordings, whether they are complete or arrive as a stream. It works in two stages, of which a
stream gets only the second:

1. Each recording is divided into *pieces*, the stretches between its long gaps. (A gap is a time in
   which no channel is observed.) If frame rates differ, the pieces are normally resampled to one
   rate. From then on, every piece is treated as a recording.
2. The pieces go through a list of *steps* (see ``signals.steps``). The first steps are *mends*,
   which repair sensor faults. Later steps standardise the channels and average *blocks* of
   consecutive frames.

There are therefore three time axes: the frames of a recording as it was recorded, the frames of a
piece after resampling, and the model's frames, of which there is one for each block.

A ``Batch`` holds recordings as a list of tensors, with their names and frame rates. A ``Signal``
holds them end to end in one tensor, ``data``, with their ``lengths``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_rffhsmm.ops.types import ceil_div
from pyro_rffhsmm.signals.recordings import Batch, Sequences, as_batch, rates_match
from pyro_rffhsmm.signals.steps.base import Mend, Signal, Step, channel_extremes
from pyro_rffhsmm.util.notes import Note, NoteKind, abridge

# A recording whose rate differs from the common rate by more than this factor is not resampled,
# because its rate has probably been misread.
MAX_RESAMPLING_FACTOR = 20
# Resampling does not interpolate across a change above this fraction of a channel's range. Such a
# change is probably a fault, such as a wrapped angle, for which values in between would be wrong.
MAX_INTERPOLATED_CHANGE = 0.5
# What to do if a fit to another fit's prepared recordings is given raw ones.
PREPARED_ADVICE = (
    "It was fitted to the output of another result's prepare, so it needs recordings that are "
    "prepared in the same way. For a variant that takes raw ones, use result.refit(model=...)."
)


class Pieces(NamedTuple):
    """Where the pieces lie in their recordings. Each list has an entry for each piece.

    The pieces are in order of recording and time, and every recording has at least one. Saved
    models store these fields by name, so renaming one changes the file format.
    """

    sequence: list[int]  # the index of the piece's recording
    start: list[int]  # the piece's first frame, counted in the recording's frames
    stop: list[int]  # the frame after its last, counted likewise
    size: list[int]  # its number of frames after resampling

    @classmethod
    def one_per_recording(cls, lengths: list[int]) -> "Pieces":
        """Return one piece for each recording, which covers all of it and is not resampled."""
        return cls(
            sequence=list(range(len(lengths))),
            start=[0] * len(lengths),
            stop=list(lengths),
            size=list(lengths),
        )

    @classmethod
    def find(cls, batch: Batch, fps: float | None, longest_gap: int | None) -> "Pieces":
        """Find the stretches between long gaps, and their lengths at the frame rate ``fps``.

        :param fps: the rate to resample to, or None not to resample.
        :param longest_gap: the longest gap that may lie inside a piece, in frames after any
            resampling; or None not to divide the recordings.
        """
        pieces = cls([], [], [], [])
        for sequence, rate in enumerate(batch.rates):
            recording = batch.values[sequence]
            ratio = _resampling_ratio(rate, fps)
            stretches = [(0, len(recording))]
            if longest_gap is not None:
                clock = np.arange(len(recording))
                if batch.times is not None and rate:
                    clock = batch.times[sequence] * rate
                # A recording in which nothing is observed remains one piece.
                stretches = _split_at_gaps(recording, clock, longest_gap / ratio) or stretches
            for start, stop in stretches:
                pieces.sequence.append(sequence)
                pieces.start.append(start)
                pieces.stop.append(stop)
                pieces.size.append(max(1, round((stop - start) * ratio)))
        return pieces

    def extract(self, batch: Batch) -> Batch:
        """Extract and resample the pieces, and return a batch with each piece as a recording."""
        if self == Pieces.one_per_recording(batch.lengths):
            return batch
        values = [
            _resample(batch.values[sequence][start:stop], size)
            for sequence, start, stop, size in zip(*self, strict=True)
        ]
        names = [batch.names[sequence] for sequence in self.sequence]
        return Batch(values, batch.channels, names, times=None, fps=None)

    def extract_labels(self, labels: list[Tensor]) -> list[Tensor]:
        """Return each piece's labels. A resampled frame gets the nearest recorded frame's label."""
        return [
            labels[sequence][start + _source_frames(stop - start, size).round().long()]
            for sequence, start, stop, size in zip(*self, strict=True)
        ]

    def to_recordings(
        self, by_piece: list[Tensor], lengths: list[int], fill: float
    ) -> list[Tensor]:
        """Map per-frame results, such as labels, from the pieces back to the recordings.

        :param by_piece: for each piece, a tensor with a row for each of its resampled frames.
        :param lengths: the number of frames in each recording.
        :param fill: the value for frames in long gaps, which belong to no piece.
        :returns: for each recording, a tensor with a row for each of its frames.
        """
        if self == Pieces.one_per_recording(lengths):
            return by_piece
        row_shape = by_piece[0].shape[1:]
        by_recording = [by_piece[0].new_full((length, *row_shape), fill) for length in lengths]
        for rows, sequence, start, stop, size in zip(by_piece, *self, strict=True):
            resampled_frame = torch.arange(stop - start) * size // (stop - start)
            by_recording[sequence][start:stop] = rows[resampled_frame]
        return by_recording

    def to_recording_frame(self, piece: Tensor, frame: Tensor) -> Tensor:
        """Convert frame indices within pieces to frame indices within their recordings.

        :param piece: indices of pieces.
        :param frame: indices of resampled frames within those pieces.
        :returns: for each ``frame``, the index of the first recorded frame that starts at the same
            time or later. The index is capped at the piece's ``stop``.
        """
        start, stop, size = (
            piece.new_tensor(field)[piece] for field in (self.start, self.stop, self.size)
        )
        return (start + ceil_div(frame * (stop - start), size)).minimum(stop)


@dataclass(frozen=True, eq=False)
class Preparation:
    """The fitted map from a user's recordings to a model's frames. Call it to apply it.

    Saved models store these fields by name, so renaming one changes the file format.

    :ivar num_channels: the number of channels that recordings must have.
    :ivar channels: the names of those channels, or None if they have no names.
    :ivar dtype: the dtype of the model's frames.
    :ivar steps: the steps, in the order in which they are applied.
    :ivar fps: the rate to which recordings are resampled; None not to resample.
    :ivar longest_gap: the longest gap that may lie inside a piece, in frames after any resampling.
        A longer gap is left out, and divides its recording. With None, recordings are not divided.
    :ivar takes_prepared: whether the fitted recordings had been prepared by another fit.
    """

    num_channels: int
    channels: list[str] | None
    dtype: torch.dtype
    steps: tuple[Step, ...] = ()
    fps: float | None = None
    longest_gap: int | None = None
    takes_prepared: bool = False

    @classmethod
    def for_batch(cls, batch: Batch, dtype: torch.dtype | None = None) -> "Preparation":
        """Return a preparation for the batch's channels that has no steps yet.

        :param dtype: the dtype of the model's frames; by default the batch's.
        """
        dtype = dtype or batch.values[0].dtype
        return cls(batch.num_channels, batch.channels, dtype, takes_prepared=batch.is_prepared)

    def with_step(self, step: Step) -> "Preparation":
        """Return a copy with one more step at the end."""
        return replace(self, steps=(*self.steps, step))

    @property
    def channel_names(self) -> list[str]:
        """The names of the recorded channels, or their indices as text if they have no names."""
        return self.channels or [str(index) for index in range(self.num_channels)]

    @property
    def mends(self) -> list[Mend]:
        """The steps that repair sensor faults. They come before all other steps."""
        return [step for step in self.steps if isinstance(step, Mend)]

    @cached_property
    def num_model_channels(self) -> int:
        """The number of channels that the model sees, found by preparing a dummy frame."""
        frame = torch.ones(1, self.num_channels, dtype=torch.float64)
        return LivePreparation(self).advance(frame, last=True).size(1)

    @cached_property
    def block_size(self) -> int:
        """The number of a piece's frames that are averaged into one of the model's frames."""
        return math.prod(step.block_size for step in self.steps)

    @cached_property
    def delay(self) -> int:
        """The total number of frames that the steps look ahead. A stream waits for those frames."""
        return sum(step.delay for step in self.steps)

    # From recordings to the model's frames

    def check(self, sequences: Sequences | Batch) -> Batch:
        """Convert a user's recordings to a batch with the fitted channels, in the fitted order.

        DataFrames with column names are matched by name, and other recordings by position. A
        ``Batch`` is checked only for its number of channels.

        :raises ValueError: if the recordings have other channels.
        """
        batch = as_batch(sequences, self.channels)
        if batch.num_channels != self.num_channels:
            names = f": {abridge(self.channels, 12)}" if self.channels else ""
            advice = "Give the same channels, as (frames, channels)."
            raise ValueError(
                f"Recording {batch.names[0]} has {batch.num_channels} channels, but the model was "
                f"fitted to {self.num_channels}{names}. "
                + (PREPARED_ADVICE if self.takes_prepared else advice)
            )
        return batch

    def pieces(self, batch: Batch) -> Pieces:
        """Return where the pieces of these recordings lie, and their resampled lengths."""
        if self.fps is None and self.longest_gap is None:
            return Pieces.one_per_recording(batch.lengths)
        return Pieces.find(batch, self.fps, self.longest_gap)

    def __call__(self, batch: Batch) -> Signal:
        """Prepare recordings, and return the model's arguments ``data`` and ``lengths``."""
        data, lengths = self.apply_steps(batch)
        return Signal(data.to(self.dtype), lengths)

    def apply_steps(self, batch: Batch) -> Signal:
        """Cut recordings into pieces and apply every step, without converting to ``dtype``.

        Use this output to fit a further step, since it has not been rounded to ``dtype``.
        """
        signal = self.pieces(batch).extract(batch).concatenated()
        for step in self.steps:
            signal = step.apply(signal)
        return signal

    def mended_pieces(self, batch: Batch) -> Batch:
        """Return the pieces with their faults repaired, in the recorded channels and units.

        The mends are applied and then inverted. Inverting keeps the repairs, but removes any
        channels that the mends added, such as the sine of an angle. The result therefore has the
        same channels and units as the output of ``restore``.
        """
        only_mends = replace(self, steps=tuple(self.mends))
        pieces = self.pieces(batch).extract(batch)
        values = only_mends.restore(only_mends.apply_steps(batch).data[None])[0]
        return pieces._replace(values=list(values.split(pieces.lengths)))

    def mended_recordings(self, batch: Batch) -> Batch:
        """Return the recordings after the mends, including any channels that the mends add.

        Resampled pieces are mapped back to the recorded frames, so each recording keeps its number
        of frames. Its long gaps hold NaN.
        """
        names = self.channel_names
        for step in self.mends:
            names = step.output_names(names)
        by_piece = replace(self, steps=tuple(self.mends)).apply_steps(batch).split()
        values = self.pieces(batch).to_recordings(by_piece, batch.lengths, torch.nan)
        return batch._replace(values=values, channels=names)

    def lengths_in_blocks(self, lengths: Sequence[int]) -> list[int]:
        """Convert lengths of pieces from frames to blocks. A short last block counts as one."""
        return [math.ceil(length / self.block_size) for length in lengths]

    # From the model's frames back

    def restore(self, data: Tensor, lead_in: Batch | None = None) -> Tensor:
        """Invert the steps, to express the model's frames in the recorded channels and units.

        Repairs are not undone, and the result still has one frame for each block.

        :param data: equally long stretches of the model's frames, such as simulated segments, shape
            (stretches, frames, model channels).
        :param lead_in: one short recording for each stretch, cut from ``mended_pieces``. It holds
            the block before the stretch, if there is one, and then the stretch's first block. Only
            an autoregressive step (``Innovations``) uses it, as the start of its recursion. With
            None, the recursion starts from the data's mean.
        :returns: shape (stretches, frames, recorded channels).
        """
        # Pass the lead-in forward, to get it as the input of each step.
        step_inputs = []
        signal = None if lead_in is None else lead_in.concatenated()
        for step in self.steps:
            step_inputs.append(signal)
            signal = None if signal is None else step.apply(signal)
        for step, step_input in zip(reversed(self.steps), reversed(step_inputs), strict=True):
            data = step.invert(data, step_input)
        return data

    def restore_along(self, data: Tensor, batch: Batch) -> list[Tensor]:
        """Express estimates of some recordings' model frames in the recorded frames and channels.

        Unlike ``restore``, this has the recordings at hand. They supply what the steps removed,
        such as a body's location. Values are interpolated linearly between the centres of blocks.

        :param data: a row for each of the model's frames of ``batch``, with the pieces end to end.
        :returns: (frames, channels) for each recording, in its dtype, with NaN in long gaps.
        """
        pieces = self.pieces(batch)
        signals = [pieces.extract(batch).concatenated()]
        for step in self.steps:
            signals.append(step.apply(signals[-1]))
        for index, step in reversed(list(enumerate(self.steps))):
            data = step.invert_along(data, signals[index])
            if step.block_size > 1:
                by_piece = data.split(signals[index + 1].lengths.tolist())
                lengths = signals[index].lengths.tolist()
                data = torch.cat(
                    [
                        _interpolate_blocks(blocks, step.block_size, length)
                        for blocks, length in zip(by_piece, lengths, strict=True)
                    ]
                )
        restored = [torch.full_like(recording, torch.nan) for recording in batch.values]
        for rows, sequence, start, stop, _ in zip(data.split(pieces.size), *pieces, strict=True):
            restored[sequence][start:stop] = _resample(rows, stop - start)
        return restored

    def expand_blocks(self, per_block: Tensor, lengths: Sequence[int]) -> list[Tensor]:
        """Repeat each block's row for every frame of the block, and return a tensor for each piece.

        :param per_block: a row for each of the model's frames, with the pieces end to end.
        :param lengths: the number of frames in each piece, before averaging.
        """
        by_piece = per_block.split(self.lengths_in_blocks(lengths))
        if self.block_size == 1:
            return list(by_piece)
        return [
            rows.repeat_interleave(self.block_size, 0)[:length]
            for rows, length in zip(by_piece, lengths, strict=True)
        ]

    def log_jacobian(self, batch: Batch) -> Tensor:
        """Return the log Jacobian determinant of the steps for each piece, in float64.

        Add it to a log density of the model's frames to get a log density in the recorded units.
        The determinant accounts for the rescaling of channels, and not for resampling, mending or
        averaging.
        """
        signal = self.pieces(batch).extract(batch).concatenated()
        total = signal.data.new_zeros(len(signal.lengths), dtype=torch.float64)
        for step in self.steps:
            total += signal.sum_by_recording(step.log_jacobian(signal))
            signal = step.apply(signal)
        return total

    # Notes for the user

    def mending_notes(self, batch: Batch) -> dict[int, Note]:
        """Describe each mend that changes these recordings but did not change the fitted ones.

        Mends that changed the fitted recordings were reported during the fit. To find the changes,
        the mends are applied to the whole recordings, which are not divided or resampled.

        :returns: a note for each such mend, under the mend's index in ``steps``.
        """
        if all(step.announced for step in self.mends):
            return {}
        signal = batch.concatenated()
        names = self.channel_names
        notes = {}
        for index, step in enumerate(self.mends):
            before = signal.data
            signal = step.apply(signal)
            if not step.announced and (text := step.describe_change(before, signal.data, names)):
                notes[index] = Note.info(NoteKind.PREPARATION, text)
            names = step.output_names(names)
        return notes

    def resampling_notes(self, batch: Batch) -> list[Note]:
        """Describe what is done with the recordings whose frame rate differs from ``fps``.

        Recordings that are treated alike share one note.
        """
        names_by_text: dict[str, list[str]] = {}
        for name, rate in zip(batch.names, batch.rates, strict=True):
            if not (rate and self.fps) or rates_match(rate, self.fps):
                continue
            if _resampling_ratio(rate, self.fps) == 1:
                text = f"taken to be at {self.fps:.4g} fps, as {rate:.4g} is too far from that"
            else:
                text = (
                    f"resampled from {rate:.4g} to {self.fps:.4g} fps; labels are at its own rate"
                )
            names_by_text.setdefault(text, []).append(name)
        return [
            Note.info(NoteKind.PREPARATION, f"Recording {abridge(names, 3)}: {text}.")
            for text, names in names_by_text.items()
        ]


class LivePreparation:
    """A preparation that is applied to one recording as its frames arrive, for a stream.

    The output does not depend on how the frames are divided between calls. Only the steps are
    applied: the recording is neither resampled nor divided at gaps.

    :ivar memories: for each step, the frames that it carries from one call to the next.
    """

    def __init__(self, preparation: Preparation) -> None:
        self.preparation = preparation
        self.memories: list[Tensor | None] = [None] * len(preparation.steps)

    def advance(self, data: Tensor, last: bool = False) -> Tensor:
        """Take the next recorded frames, and return the model's frames that are now complete.

        :param data: shape (frames, channels). It may have no frames.
        :param last: whether the recording ends here, so that no frames are held back.
        """
        for index, step in enumerate(self.preparation.steps):
            data, self.memories[index] = step.advance(data, self.memories[index], last)
        return data.to(self.preparation.dtype)


def _split_at_gaps(recording: Tensor, clock: np.ndarray, max_gap: float) -> list[tuple[int, int]]:
    """Return the start and stop frame of each stretch between gaps longer than ``max_gap``.

    A frame is observed if any of its channels is. The gap between two successive observed frames is
    the time between them minus one frame period, so it may come from missing frames or from a jump
    in the clock. The stretches also exclude a long gap at either end of the recording. The list is
    empty if nothing is observed.

    :param clock: each frame's time. Both it and ``max_gap`` are measured in frame periods.
    """
    observed = np.arange(len(recording))
    if recording.sum().isnan():
        observed = observed[~recording.isnan().all(1).cpu().numpy()]
    if not len(observed):
        return []
    before_gap = np.flatnonzero(np.diff(clock[observed]) > max_gap + 1)
    first_start = observed[0] if clock[observed[0]] - clock[0] > max_gap else 0
    last_stop = observed[-1] + 1 if clock[-1] - clock[observed[-1]] > max_gap else len(recording)
    starts = [int(first_start), *observed[before_gap + 1].tolist()]
    stops = [*(observed[before_gap] + 1).tolist(), int(last_stop)]
    return list(zip(starts, stops, strict=True))


def _resampling_ratio(rate: float | None, fps: float | None) -> float:
    """Return ``fps / rate``, the factor by which resampling multiplies the number of frames.

    The factor is 1, for no resampling, in three cases: a rate is unknown, the rates agree to within
    2%, or they differ by more than a factor of ``MAX_RESAMPLING_FACTOR``.
    """
    if not (rate and fps) or rates_match(rate, fps):
        return 1.0
    return fps / rate if max(fps / rate, rate / fps) <= MAX_RESAMPLING_FACTOR else 1.0


def _source_frames(old_length: int, new_length: int) -> Tensor:
    """Return the fractional index, among the original frames, of each resampled frame's centre."""
    centres = (torch.arange(new_length, dtype=torch.float64) + 0.5) * old_length / new_length
    return (centres - 0.5).clamp(0, old_length - 1)


def _interpolate_blocks(blocks: Tensor, block_size: int, length: int) -> Tensor:
    """Return ``length`` frames, on the straight lines between the centres of successive blocks."""
    centres = (torch.arange(length).to(blocks) + 0.5) / block_size - 0.5
    source = centres.clamp(0, len(blocks) - 1)
    return blocks[source.floor().long()].lerp(blocks[source.ceil().long()], source.frac()[:, None])


def _resample(frames: Tensor, new_length: int) -> Tensor:
    """Resample (frames, channels) to ``new_length`` frames, by linear interpolation.

    If a channel jumps between two successive frames, all channels are copied from the nearer frame
    instead. A jump is a change of more than ``MAX_INTERPOLATED_CHANGE`` times the channel's range
    in ``frames``. A channel that is missing in either frame is also copied from the nearer one, but
    does not stop the other channels from being interpolated.
    """
    if new_length == len(frames):
        return frames
    source = _source_frames(len(frames), new_length).to(frames.device)
    before, after = frames[source.floor().long()], frames[source.ceil().long()]
    low, high = channel_extremes(frames)
    interpolated = before.lerp(after, source.frac().to(frames)[:, None])
    is_jump = ((after - before).abs() > MAX_INTERPOLATED_CHANGE * (high - low)).any(1, keepdim=True)
    return frames[source.round().long()].where(is_jump | interpolated.isnan(), interpolated)
