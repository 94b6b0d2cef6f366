"""Turn the arguments of ``segment`` into the frames, labels and subjects for its model.

``Options`` holds the arguments, and does the work that is independent of the *mean duration*, the
expected length of a segment. Its ``prepare`` method does the remainder, and is called for each fit.
If the user gave no mean duration, trial fits choose one before the final fit. The recordings go
through these steps:

1. They are cut at long gaps (runs of missing frames) into *pieces*, which the model treats as
   separate recordings. No cuts are made with ``censored="none"``, where each cut would force a
   segment boundary. If frame rates differ, the pieces are resampled to a common rate.
2. They are *mended* (sensor faults such as spikes are repaired), and then standardised.
3. *Blocks* of consecutive frames are averaged into one frame of the model. A *movement channel* is
   added, which holds the log of how much the signal changed within each block.

The *bounds* are a segment's shortest, mean and longest duration, and the *limits* are the shortest
and the longest. A *subject* is a performer, for whom the model learns a constant offset. In a
distributed run, each *rank* (process) holds different recordings.

A known label may have several *templates* (mean trajectories). If the user merges classes of an
earlier result, each original class becomes one template of the merged label. When that result is
saved as labelled intervals, each interval names its template. Here every template becomes a class
of the model again, whose name joins the label and the template's name with ``TEMPLATE_SEPARATOR``.
"""

import math
import statistics
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_rffhsmm.auto.defaults import DurationBounds, complete_bounds
from pyro_rffhsmm.auto.examples import (
    find_infeasible_run,
    known_runs,
    separate_repetitions,
    widen_bounds,
)
from pyro_rffhsmm.auto.problem import PreparedProblem
from pyro_rffhsmm.infer.search.config import SearchConfig
from pyro_rffhsmm.models.motion import MAX_FULL_COVARIANCE_CHANNELS
from pyro_rffhsmm.ops.types import Censoring
from pyro_rffhsmm.results.recipe import ModelFactory
from pyro_rffhsmm.signals.labels import (
    TEMPLATE_SEPARATOR,
    IntervalLabels,
    KnownLabels,
    as_known_labels,
)
from pyro_rffhsmm.signals.mending import MendOptions, fit_mends
from pyro_rffhsmm.signals.preparation import Pieces, Preparation
from pyro_rffhsmm.signals.recordings import Batch
from pyro_rffhsmm.signals.steps import AverageWithMovement
from pyro_rffhsmm.sweep.priors import Priors
from pyro_rffhsmm.util.notes import Note, NoteKind, plural
from pyro_rffhsmm.util.progress import Progress
from pyro_rffhsmm.util.shards import Shards

# By default each recording is a separate subject, if the median recording lasts at least this many
# mean durations. A shorter recording's offset would absorb the mean levels of its few motions.
MIN_SEGMENTS_FOR_OFFSET = 5
# The most channels that are added to describe which of the recorded channels moved.
MAX_MOVEMENT_PATTERNS = 8
# A recording is cut at a gap of more than this many mean durations. Little is lost, as the
# model cannot infer the classes inside even a much shorter gap.
MAX_GAP_DURATIONS = 8


@dataclass(kw_only=True)
class Options:
    """The recordings and settings of one call of ``segment``, apart from the mean duration.

    In a distributed run, all ranks must construct it and call its methods together.

    :ivar batch: this rank's recordings.
    :ivar labels: the user's known labels, if any. The constructor may append templates' names.
    :ivar subjects: the user's name for the subject of each recording, if given.
    :ivar fps: the common frame rate to which the pieces are resampled, if it is known.
    :ivar shortest: the user's ``min_duration`` in frames at the rate ``fps``, if given.
    :ivar longest: the user's ``max_duration`` in frames at the rate ``fps``, if given.
    :ivar censored: which ends of a recording may cut a segment short.
    :ivar mend: which kinds of sensor fault to repair.
    :ivar dtype: the dtype of the model's frames.
    :ivar model: builds the Pyro model.
    :ivar priors: the priors to swap in, if any.
    :ivar search: the tuning of the main search.
    :ivar seed: the random seed of the fit.
    :ivar progress: the progress bar, which all stages of the fit share.
    :ivar shards: communicates between the ranks.

    The constructor derives these further attributes:

    :ivar mends: the fitted steps that mend and standardise the recordings, with notes about them.
    :ivar known_labels: for each recording, each frame's known class or -1. None without labels.
    :ivar known_names: the names of classes 0, 1, ..., if the labels on any rank are text.
    :ivar interval_indices: for each recording, the index of the labelled interval that covers each
        frame, or -1. It tells adjacent intervals with the same label apart. The list is empty
        unless the labels were read from intervals, and their arrays still have the same lengths.
    """

    batch: Batch
    labels: KnownLabels | None
    subjects: Sequence[Hashable] | None
    fps: float | None
    shortest: float | None
    longest: float | None
    censored: Censoring
    mend: MendOptions
    dtype: torch.dtype
    model: ModelFactory
    priors: Priors | None
    search: SearchConfig
    seed: int
    progress: Progress
    shards: Shards

    def __post_init__(self) -> None:
        """Check ``subjects``, decide what to mend, and convert known labels to class numbers."""
        num_recordings = len(self.batch.values)
        if self.subjects is not None and (
            isinstance(self.subjects, str) or len(self.subjects) != num_recordings
        ):
            raise ValueError(
                "subjects needs a name or number for each of the "
                f"{plural(num_recordings, 'recording')}, in a list."
            )
        resampling_only = replace(Preparation.for_batch(self.batch, self.dtype), fps=self.fps)
        self.mends = fit_mends(resampling_only, self.batch, self.mend, self.shards)
        self.interval_indices: list[Tensor] = []
        if isinstance(self.labels, IntervalLabels) and self.labels.is_unmodified():
            self.interval_indices = [torch.tensor(index) for index in self.labels.interval_index]
            self.labels = self.labels.with_template_suffixes()
        self.known_labels, self.known_names = self._number_labels()

    def num_model_classes(self, num_classes: int) -> int:
        """Return the user's ``num_classes``, plus one for each extra template of a known label.

        A label with three templates, for example, is one class to the user and three to the model.

        :raises ValueError: if the known labels need more than ``num_classes`` classes.
        """
        distinct_names = {name.partition(TEMPLATE_SEPARATOR)[0] for name in self.known_names}
        highest_here = max((int(labels.max()) for labels in self.known_labels or []), default=0)
        highest_label = max(self.shards.gather(highest_here))
        num_needed = len(distinct_names) or highest_label + 1
        if num_needed > num_classes:
            numbering = "" if distinct_names else ", numbered from 0"
            raise ValueError(
                f"The known labels need {num_needed} classes{numbering}. "
                f"Raise num_classes (--classes) from {num_classes}, or leave it out."
            )
        return int(num_classes) + len(self.known_names) - len(distinct_names)

    def prepare(self, mean_duration: float, block_size: int | None) -> PreparedProblem:
        """Prepare the recordings, labels and bounds for a fit with this mean duration.

        :param mean_duration: in frames at the rate ``fps``, before blocks are averaged.
        :param block_size: how many frames to average into one. None chooses it from the bounds.
        :raises ValueError: if the user's bounds contradict the mean duration, the block size or the
            known labels.
        """
        bounds = complete_bounds(self.shortest, mean_duration, self.longest)
        block_size = int(block_size or bounds.default_block_size())
        preparation = self.mends.preparation.with_step(self.mends.standardise)
        # Without censoring, a cut at a gap would force a segment boundary, so no cut is made.
        if self.censored != "none":
            longest_gap = math.ceil(MAX_GAP_DURATIONS * mean_duration)
            preparation = replace(preparation, longest_gap=longest_gap)
        pieces = preparation.pieces(self.batch)

        known_labels = self.known_labels and _label_blocks(self.known_labels, pieces, block_size)
        search_labels = known_labels
        if known_labels and self.interval_indices:
            # The model's classes are initialised by a search, which takes each run of one label for
            # one example of that motion. So adjacent intervals that have the same label need an
            # unlabelled block between them.
            interval_indices = _label_blocks(self.interval_indices, pieces, block_size)
            search_labels = list(map(separate_repetitions, known_labels, interval_indices))
        bounds = self._widen_for_labels(bounds.in_blocks(block_size), search_labels or [])
        self._check_labels_fit_bounds(known_labels or [], pieces, bounds, block_size)

        num_patterns = self._num_movement_patterns(len(self.mends.standardise.kept))
        signal = preparation.apply_steps(self.batch)
        averaging = AverageWithMovement.fit(signal, block_size, self.shards, num_patterns)
        signal = averaging.apply(signal)
        return PreparedProblem(
            batch=self.batch,
            preparation=preparation.with_step(averaging),
            signal=signal._replace(data=signal.data.to(self.dtype)),
            known_labels=known_labels,
            search_labels=search_labels,
            subjects=self._number_subjects(pieces, mean_duration),
            bounds=bounds,
            censored=self.censored,
            factory=self.model,
            priors=self.priors,
            seed=self.seed,
            config=self.search,
            progress=self.progress,
            shards=self.shards,
        )

    def preparation_notes(self, problem: PreparedProblem) -> list[Note]:
        """Return notes for the user on any chosen bounds, averaging, long gaps and mending."""
        block_size = problem.preparation.block_size
        shortest, mean, longest = (block_size * duration for duration in problem.bounds)
        texts = []
        if (shortest, longest) != (self.shortest, self.longest):
            texts.append(
                f"Segments may last {shortest} to {longest} frames, with {mean:g} expected; a "
                "longer activity is several of one class."
            )
        if block_size > 1:
            texts.append(
                f"Blocks of {block_size} frames were averaged; boundaries fall between blocks."
            )
        pieces = problem.preparation.pieces(self.batch)
        if gap_frames := sum(self.batch.lengths) - sum(pieces.stop) + sum(pieces.start):
            texts.append(f"{plural(gap_frames, 'frame')} in long gaps have no class, and are -1.")
        return [Note.info(NoteKind.SETTINGS, text) for text in texts] + self.mends.notes

    def _number_labels(self) -> tuple[list[Tensor] | None, list[str]]:
        """Convert the user's labels to class numbers that are the same on all ranks.

        :returns: two values. The first holds each recording's class numbers, and is None without
            labels. The second is the sorted list of the label names on all ranks, in which a name's
            index is its class. That list is empty if the labels are numbers.
        """
        known_labels, local_names = (
            (None, []) if self.labels is None else as_known_labels(self.labels, self.batch)
        )
        names = sorted(set(self.shards.concatenate(local_names)))
        if known_labels is not None and local_names:
            # The unknown label, -1, selects the last entry of this table, and so stays -1.
            local_to_global = torch.tensor([*map(names.index, local_names), -1])
            known_labels = [local_to_global[labels] for labels in known_labels]
        return known_labels, names

    def _number_subjects(self, pieces: Pieces, mean_duration: float) -> list[int]:
        """Return the subject of each piece, numbered in order of first appearance over all ranks.

        If the user named no subjects, each recording is a separate subject. But if the median
        recording, without its long gaps, is shorter than ``MIN_SEGMENTS_FOR_OFFSET`` mean
        durations, all recordings share one subject.
        """
        shards, num_recordings = self.shards, len(self.batch.lengths)
        lengths_without_gaps = np.bincount(pieces.sequence, pieces.size).tolist()
        median_length = statistics.median(shards.concatenate(lengths_without_gaps))
        names: list[Hashable]
        if self.subjects is not None:
            names = [str(name) for name in self.subjects]
        elif median_length < MIN_SEGMENTS_FOR_OFFSET * mean_duration:
            names = [None] * num_recordings
        else:
            names = [(shards.rank, sequence) for sequence in range(num_recordings)]
        all_names = dict.fromkeys(shards.concatenate(names))
        numbers = {name: number for number, name in enumerate(all_names)}
        return [numbers[names[sequence]] for sequence in pieces.sequence]

    def _num_movement_patterns(self, num_channels: int) -> int:
        """Return how many channels to add that describe which of the recorded channels moved.

        These channels, the *movement patterns*, come in addition to the movement channel. They help
        to tell known classes apart. Without known labels they would lead the fit to classes that do
        not match the motions a person would distinguish, so no patterns are added. With known
        labels, there are ``num_channels - 1`` patterns, but at most ``MAX_MOVEMENT_PATTERNS``.

        The model's noise has a full covariance matrix only if there are at most
        ``MAX_FULL_COVARIANCE_CHANNELS`` channels in all. The number of patterns is reduced to stay
        within that limit, unless the other channels already exceed it.

        :param num_channels: the number of channels after mending and standardising.
        """
        has_known = any((labels >= 0).any() for labels in self.known_labels or [])
        if not any(self.shards.gather(has_known)):
            return 0
        num_patterns = min(MAX_MOVEMENT_PATTERNS, num_channels - 1)
        # The 1 is the movement channel. A negative result means that the noise is diagonal anyway.
        spare_channels = MAX_FULL_COVARIANCE_CHANNELS - num_channels - 1
        return min(num_patterns, spare_channels) if spare_channels >= 0 else num_patterns

    def _widen_for_labels(self, bounds: DurationBounds, labels: list[Tensor]) -> DurationBounds:
        """Widen each limit that the user left out, so that labelled runs can be segments.

        A labelled run is a series of consecutive blocks with one known label. The runs on all ranks
        count. ``widen_bounds`` caps the longest duration, so a very long run may still need several
        segments.

        :param bounds: in blocks.
        :param labels: for each piece, the known class of each block or -1.
        """
        local_lengths = [
            length for piece in labels for length in known_runs(piece).duration.tolist()
        ]
        lengths = self.shards.concatenate(local_lengths)
        return widen_bounds(
            bounds,
            torch.tensor(lengths),
            widen_shortest=self.shortest is None,
            widen_longest=self.longest is None,
        )

    def _check_labels_fit_bounds(
        self, labels: list[Tensor], pieces: Pieces, bounds: DurationBounds, block_size: int
    ) -> None:
        """Raise a ValueError if the user's bounds allow no segmentation with the known labels.

        Nothing is checked if the user gave neither limit, and pieces without known labels pass.

        :param labels: for each piece, the known class of each block or -1.
        :param bounds: in blocks.
        """
        if self.shortest is None and self.longest is None:
            return
        for piece, piece_labels in enumerate(labels):
            infeasible_run = find_infeasible_run(piece_labels, bounds, self.censored)
            if infeasible_run is None or not (piece_labels >= 0).any():
                continue
            arguments = {"min_duration": self.shortest, "max_duration": self.longest}
            user_bounds = " and ".join(
                f"{name}={value:g}" for name, value in arguments.items() if value is not None
            )
            recording = self.batch.names[pieces.sequence[piece]]
            run_edges = block_size * torch.tensor(infeasible_run)
            start, stop = pieces.to_recording_frame(torch.tensor([piece]), run_edges).tolist()
            raise ValueError(
                f"The known labels of recording {recording}, around frames {start} to {stop}, fit "
                f"no segments with {user_bounds}. Widen that, or leave it out."
            )


def _label_blocks(labels: list[Tensor], pieces: Pieces, block_size: int) -> list[Tensor]:
    """Convert labels for each recording's frames to labels for each piece's blocks.

    A block takes the label of its middle frame. If that label is unknown (-1), the block takes the
    highest label among its frames. So a block is unknown only if all its frames are unknown. A
    piece's last block is padded with unknown frames to the full size.
    """
    block_labels = []
    for piece_labels in pieces.extract_labels(labels):
        padding = -len(piece_labels) % block_size
        blocks = pad(piece_labels, (0, padding), value=-1).view(-1, block_size)
        middle = blocks[:, block_size // 2]
        block_labels.append(middle.where(middle >= 0, blocks.amax(1)))
    return block_labels
