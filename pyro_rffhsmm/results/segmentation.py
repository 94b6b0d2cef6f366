"""Convert the model's segments to frame labels and tables, and summarise those tables.

The model does not always see the recordings as they are. A ``Preparation`` may cut a recording into
*pieces* at *long gaps*, which are stretches in which nothing was observed. The model never sees
those gaps. The preparation may also resample each piece to the model's frame rate, and average each
*block* of consecutive frames into one *model frame*. ``Segmentation`` holds segments in model
frames, and converts them back to the recordings' original frames and to seconds.

The functions in this module work on a *segment table*, such as ``Result.segments``. It has a row
for each segment, in order of recording and time, with the columns ``sequence`` (the recording's
index), ``start``, ``stop`` (exclusive) and ``class`` (the label, which is the number of the hidden
state). It may also have ``start_time`` and ``stop_time``, in seconds. ``Result``, the report and
the writers of CSV files use these functions.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_rffhsmm.ops.types import Segments
from pyro_rffhsmm.signals.preparation import Pieces, Preparation
from pyro_rffhsmm.signals.recordings import MAX_STEP_RATIO, Batch, rate_from_times


@dataclass(eq=False)
class Segmentation:
    """The segments of some recordings, with the facts that locate them in frames and in seconds.

    The methods take the ``Preparation`` of the fit, which knows the size of a block.

    :ivar segments: in model frames. Their ``sequence`` is the index of a piece.
    :ivar known: the label that the user gave each model frame before the fit, with -1 for an
        unlabelled frame. The whole field is None if the user supplied no labels.
    :ivar lengths: the number of original frames in each recording.
    :ivar names: the name of each recording.
    :ivar times: for each recording, the time of each frame in seconds; or None if unknown.
    :ivar fps: the recordings' common frame rate; or None if it is unknown or differs between them.
    :ivar pieces: where each piece lies in its recording.
    :ivar batch: the recordings themselves; None in a result that was loaded from a file, because
        the recordings are not saved.
    """

    segments: Segments
    known: Tensor | None
    lengths: list[int]
    names: list[str]
    times: list[np.ndarray] | None
    fps: float | None
    pieces: Pieces
    batch: Batch | None = None

    @classmethod
    def from_batch(
        cls, batch: Batch, segments: Segments, known: Tensor | None, pieces: Pieces
    ) -> "Segmentation":
        """Build a segmentation, taking the lengths, names, times and frame rate from ``batch``.

        The recordings are copied, since they may share memory with arrays that the user changes.
        """
        batch = batch._replace(
            values=[values.clone() for values in batch.values],
            names=list(batch.names),
            times=None if batch.times is None else [times.copy() for times in batch.times],
        )
        return cls(
            segments, known, batch.lengths, batch.names, batch.times, batch.fps, pieces, batch
        )

    def labels(self, preparation: Preparation) -> list[Tensor]:
        """Return, for each recording, the label of each original frame; -1 in a long gap."""
        block_labels = self.segments.frame_labels(self._blocks_per_piece(preparation))
        return self._expand_to_recordings(block_labels, preparation)

    def known_labels(self, preparation: Preparation) -> list[Tensor] | None:
        """Return, for each recording, the label that the user supplied for each original frame.

        The labels are expanded from ``known``, so all frames of a block have the same label. A
        frame without a label has -1. The result is None if the user supplied no labels.
        """
        return None if self.known is None else self._expand_to_recordings(self.known, preparation)

    def table(self, preparation: Preparation, class_names: list[str] | None) -> pd.DataFrame:
        """Return the segment table, in original frames, and with times if they are known.

        :param class_names: each class's name, for a ``name`` column; or None to omit that column.
        """
        piece = self.segments.sequence
        recording = piece.new_tensor(self.pieces.sequence)[piece]
        columns = torch.stack([recording, *self._frame_ranges(preparation), self.segments.label])
        sequence, start, stop, label = columns[:, self.has_table_row(preparation)].cpu().numpy()
        table = pd.DataFrame({"sequence": sequence, "start": start, "stop": stop, "class": label})
        if class_names is not None:
            table["name"] = np.array(class_names)[label]
        if self.times is not None:
            table["start_time"], table["stop_time"] = self._time_ranges(sequence, start, stop)
        elif self.fps:
            table["start_time"], table["stop_time"] = start / self.fps, stop / self.fps
        return table

    def has_table_row(self, preparation: Preparation) -> Tensor:
        """Return whether each segment covers an original frame, and so has a row in ``table``.

        A recording that was resampled to a higher frame rate has extra frames between its original
        frames. A short segment may cover only such extra frames.
        """
        start, stop = self._frame_ranges(preparation)
        return start < stop

    def _blocks_per_piece(self, preparation: Preparation) -> Tensor:
        """Return the length of each piece in model frames."""
        return torch.tensor(
            preparation.lengths_in_blocks(self.pieces.size), device=self.segments.label.device
        )

    def _expand_to_recordings(self, block_labels: Tensor, preparation: Preparation) -> list[Tensor]:
        """Expand one label per model frame to one per original frame, with -1 in long gaps."""
        labels_by_piece = preparation.expand_blocks(block_labels, self.pieces.size)
        return self.pieces.to_recordings(labels_by_piece, self.lengths, -1)

    def _frame_ranges(self, preparation: Preparation) -> tuple[Tensor, Tensor]:
        """Return each segment's start and (exclusive) stop, in its recording's original frames."""
        piece = self.segments.sequence
        start_block, stop_block = self.segments.recorded_range(self._blocks_per_piece(preparation))
        return (
            self.pieces.to_recording_frame(piece, start_block * preparation.block_size),
            self.pieces.to_recording_frame(piece, stop_block * preparation.block_size),
        )

    def _time_ranges(
        self, sequence: np.ndarray, start: np.ndarray, stop: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the start and stop times of segments in seconds, from the times of the frames.

        A segment normally stops at the time of the frame that follows it. If the recording ends or
        pauses there, the segment stops one frame interval after its own last frame. A pause is a
        jump in time of at least ``MAX_STEP_RATIO`` frame intervals. If the frame rate cannot be
        found, the frame interval is taken to be zero.

        :param sequence: the index of each segment's recording.
        :param start: each segment's first frame.
        :param stop: one past each segment's last frame.
        """
        assert self.times is not None
        all_times = np.concatenate(self.times)
        recording_offset = np.cumsum([0, *self.lengths])[sequence]
        rates = np.array([self.fps or rate_from_times(times) or np.inf for times in self.times])
        frame_interval = 1 / rates[sequence]

        last_time = all_times[recording_offset + stop - 1]
        next_time = np.append(all_times, np.inf)[recording_offset + stop]
        clock_jumps = next_time - last_time >= MAX_STEP_RATIO * frame_interval
        recording_ends = stop == np.array(self.lengths)[sequence]
        stop_time = np.where(recording_ends | clock_jumps, last_time + frame_interval, next_time)
        return all_times[recording_offset + start], stop_time


def frame_labels_from_table(segments: pd.DataFrame, lengths: list[int]) -> list[np.ndarray]:
    """Expand a segment table to one array of frame labels for each recording.

    A frame that no segment covers has the label -1.

    :param lengths: the number of frames in each recording.
    """
    durations = (segments["stop"] - segments["start"]).to_numpy()
    # Frames are indexed here as if the recordings were laid end to end.
    first_frames = np.cumsum([0, *lengths])[segments["sequence"]] + segments["start"].to_numpy()
    # The nth covered frame has the index n plus the number of uncovered frames before it.
    num_uncovered_before = first_frames - (durations.cumsum() - durations)
    covered_frames = np.repeat(num_uncovered_before, durations) + np.arange(durations.sum())
    labels = np.full(sum(lengths), -1)
    labels[covered_frames] = np.repeat(segments["class"].to_numpy(), durations)
    return np.split(labels, np.cumsum(lengths)[:-1])


def usage_table(
    segments: pd.DataFrame, recording_names: list[str], class_names: list[str]
) -> pd.DataFrame:
    """Tabulate how many segments each class has in each recording, and how long they last.

    :param segments: a segment table.
    :param recording_names: the names of the recordings.
    :returns: a table with a row for each pair of a recording and a class. Classes that occur in
        none of the recordings are left out. ``Result.usage`` describes the columns.
    """
    table = segments.assign(frames=segments["stop"] - segments["start"])
    # A bout is an unbroken run of segments of one class. Mark the first segment of each bout.
    table["bouts"] = ~(continues_previous(segments) & (segments["class"].diff() == 0))
    units = ["frames"]
    if "start_time" in table:
        table["seconds"] = table["stop_time"] - table["start_time"]
        units.append("seconds")

    grouped = table.groupby(["sequence", "class"])
    all_rows = pd.MultiIndex.from_product(
        [range(len(recording_names)), np.unique(table["class"])], names=["sequence", "class"]
    )
    usage = grouped[["bouts", *units]].sum().assign(segments=grouped.size())
    usage = usage.reindex(all_rows, fill_value=0)
    usage["share"] = usage["frames"] / usage["frames"].groupby("sequence").transform("sum")
    usage = usage[["segments", "bouts", "share", *units]]
    duration_unit = units[-1]  # seconds if they are known
    for statistic in ("mean", "median", "std"):
        usage[f"{statistic}_{duration_unit}"] = grouped[duration_unit].agg(statistic)

    usage = usage.reset_index()
    usage.insert(1, "recording", _look_up_names(usage["sequence"], recording_names))
    usage.insert(3, "name", _look_up_names(usage["class"], class_names))
    return usage


def transition_table(
    segments: pd.DataFrame, recording_names: list[str], class_names: list[str]
) -> pd.DataFrame:
    """Count the transitions between the classes of adjoining segments in each recording.

    :param segments: a segment table.
    :param recording_names: the names of the recordings.
    :returns: a table in which each recording has a row for each transition that occurs in it.
        ``Result.transitions`` describes the columns.
    """
    previous_class = segments["class"].shift(fill_value=0)
    pairs = segments.assign(from_class=previous_class, to_class=segments["class"])
    pairs = pairs[continues_previous(segments)]
    table = pairs.groupby(["sequence", "from_class", "to_class"]).size().reset_index(name="count")
    table.insert(1, "recording", _look_up_names(table["sequence"], recording_names))
    table.insert(3, "from_name", _look_up_names(table["from_class"], class_names))
    table.insert(5, "to_name", _look_up_names(table["to_class"], class_names))
    return table


def continues_previous(segments: pd.DataFrame) -> pd.Series:
    """Return whether each segment of a segment table starts exactly where the previous one stops.

    That is false for the first segment of a recording, and after a long gap. If the table has
    times, it is also false if ``start_time`` differs from the previous ``stop_time``.
    """
    is_same_recording = segments["sequence"].diff() == 0
    continues = is_same_recording & (segments["start"] == segments["stop"].shift())
    if "start_time" in segments:
        continues &= np.isclose(segments["start_time"], segments["stop_time"].shift(), rtol=0)
    return continues


def _look_up_names(indices: pd.Series, names: list[str]) -> np.ndarray:
    """Return ``names[index]`` for each of the indices."""
    return np.array(names, dtype=object)[indices]
