"""From what the user passed to ``segment``, and a typical duration, to a ``Job``."""

import math
import statistics
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_rffhsmm.auto.bounds import Bounds, complete_bounds
from pyro_rffhsmm.auto.examples import first_misfit, kept_apart, known_stretches, widened
from pyro_rffhsmm.auto.fitting import FULL_COVARIANCE_CHANNELS
from pyro_rffhsmm.auto.job import Job
from pyro_rffhsmm.ops.semi_markov import Censoring
from pyro_rffhsmm.signals.batch import Batch
from pyro_rffhsmm.signals.labels import TEMPLATE_MARK, IntervalLabels, KnownLabels, as_known_labels
from pyro_rffhsmm.signals.mending import Mends, fit_mends
from pyro_rffhsmm.signals.pieces import Pieces
from pyro_rffhsmm.signals.preparation import Preparation
from pyro_rffhsmm.signals.steps import AverageWithMovement
from pyro_rffhsmm.util.notes import plural
from pyro_rffhsmm.util.progress import Progress
from pyro_rffhsmm.util.shards import Shards

LEAST_FOR_OFFSET = 5  # segments in a typical recording; with fewer it would hide a motion's level
MOST_PATTERNS = 8
LONG_GAP = 8  # typical durations; well before that, what went on in a gap is anyone's guess


@dataclass(kw_only=True)
class Request:
    """:ivar names: those of the known labels on any rank, in the order of their classes."""

    batch: Batch
    labels: KnownLabels | None
    subjects: Sequence[Hashable] | None
    fps: float | None  # the rate that all recordings are brought to
    shortest: float | None  # in frames at that rate
    longest: float | None
    censored: Censoring
    mend: Mends
    dtype: torch.dtype
    seed: int
    progress: Progress
    shards: Shards

    def __post_init__(self) -> None:
        count = len(self.batch.values)
        if self.subjects is not None and (
            isinstance(self.subjects, str) or len(self.subjects) != count
        ):
            raise ValueError(
                f"subjects needs a name or number for each of the {plural(count, 'recording')}, "
                "in a list."
            )
        plain = replace(Preparation.of(self.batch, self.dtype), fps=self.fps)
        self.mended = fit_mends(plain, self.batch, self.mend, self.shards)
        self.intervals: list[Tensor] = []
        if isinstance(self.labels, IntervalLabels) and self.labels.is_as_read():
            self.intervals = [*map(torch.tensor, self.labels.numbers)]
            self.labels = self.labels.by_template()
        self.known, self.names = self._numbered_labels()

    def model_classes(self, num_classes: int) -> int:
        """More than the user asked for, if a label has several templates."""
        labels = {name.partition(TEMPLATE_MARK)[0] for name in self.names}
        highest = max(
            self.shards.gather(max((int(own.max()) for own in self.known or []), default=0))
        )
        if (needed := len(labels) or highest + 1) > num_classes:
            raise ValueError(
                f"The known labels need {needed} classes{'' if labels else ', numbered from 0'}. "
                f"Raise num_classes (--classes) from {num_classes}, or leave it out."
            )
        return int(num_classes) + len(self.names) - len(labels)

    def job(self, mean: float, block: int | None) -> Job:
        """:param block: how many frames to average; by default as suits the durations."""
        bounds = complete_bounds(self.shortest, mean, self.longest)
        block = int(block or bounds.least_block())
        preparation = self.mended.preparation.then(self.mended.standardise)
        if self.censored != "none":  # or the pieces would have to end on a boundary
            preparation = replace(preparation, longest_gap=math.ceil(LONG_GAP * mean))
        pieces = preparation.pieces(self.batch)
        known = examples = self.known and _in_blocks(self.known, pieces, block)
        if known and self.intervals:
            intervals = _in_blocks(self.intervals, pieces, block)
            examples = [*map(kept_apart, known, intervals)]
        bounds = self._widened(bounds.in_blocks(block), examples or [])
        self._require_fit(known or [], pieces, bounds, block)
        patterns = self._num_patterns(len(self.mended.standardise.kept))
        signal = preparation.through_steps(self.batch)
        averaging = AverageWithMovement.fit(signal, block, self.shards, patterns)
        signal = averaging.apply(signal)
        return Job(
            batch=self.batch,
            preparation=preparation.then(averaging),
            signal=signal._replace(data=signal.data.to(self.dtype)),
            known=known,
            examples=examples,
            subjects=self._numbered_subjects(pieces, mean),
            bounds=bounds,
            censored=self.censored,
            seed=self.seed,
            progress=self.progress,
            shards=self.shards,
        )

    def notes_on(self, job: Job) -> list[str]:
        """What was settled on the user's behalf."""
        block, notes = job.preparation.block, []
        shortest, mean, longest = (block * duration for duration in job.bounds)
        if (shortest, longest) != (self.shortest, self.longest):
            notes.append(
                f"Segments may last {shortest} to {longest} frames, with {mean:g} expected; a "
                "longer activity is several of one class."
            )
        if block > 1:
            notes.append(f"Blocks of {block} frames were averaged; boundaries fall between blocks.")
        pieces = job.preparation.pieces(self.batch)
        if unlabelled := sum(self.batch.lengths) - sum(pieces.stop) + sum(pieces.start):
            notes.append(f"{plural(unlabelled, 'frame')} in long gaps have no class, and are -1.")
        return notes + self.mended.notes

    def _num_patterns(self, channels: int) -> int:
        """Which channels move helps to tell known classes apart. Unguided, it forms other ones."""
        if not any(self.shards.gather(any((own >= 0).any() for own in self.known or []))):
            return 0
        room = FULL_COVARIANCE_CHANNELS - channels - 1
        return min(MOST_PATTERNS, channels - 1, room if room >= 0 else MOST_PATTERNS)

    def _numbered_labels(self) -> tuple[list[Tensor] | None, list[str]]:
        known, own = (None, []) if self.labels is None else as_known_labels(self.labels, self.batch)
        names = sorted({name for others in self.shards.gather(own) for name in others})
        if known is not None and own:
            number = torch.tensor([*map(names.index, own), -1])  # -1 indexes the last
            known = [number[part] for part in known]
        return known, names

    def _numbered_subjects(self, pieces: Pieces, mean: float) -> list[int]:
        """For each piece."""
        shards, lengths = self.shards, self.batch.lengths
        names: list[Hashable] = [(shards.rank, index) for index in range(len(lengths))]
        seen = np.bincount(pieces.sequence, pieces.size).tolist()
        typical = statistics.median(length for own in shards.gather(seen) for length in own)
        if self.subjects is not None:
            names = [str(name) for name in self.subjects]
        elif typical < LEAST_FOR_OFFSET * mean:
            names = [None] * len(lengths)
        everyone = dict.fromkeys(name for own in shards.gather(names) for name in own)
        numbers = {name: number for number, name in enumerate(everyone)}
        return [numbers[names[sequence]] for sequence in pieces.sequence]

    def _widened(self, bounds: Bounds, examples: list[Tensor]) -> Bounds:
        """So that the examples fit. Bounds that the user gave stay."""
        durations = [
            known_stretches(own, own.new_tensor([len(own)])).duration.tolist() for own in examples
        ]
        durations = [n for rank in self.shards.gather(durations) for own in rank for n in own]
        free = self.shortest is None, self.longest is None
        return widened(bounds, torch.tensor(durations), free)

    def _require_fit(self, known: list[Tensor], pieces: Pieces, bounds: Bounds, block: int) -> None:
        if self.shortest is None and self.longest is None:
            return
        for piece, own in enumerate(known):
            misfit = first_misfit(own, bounds, self.censored)
            if misfit is not None and (own >= 0).any():
                given = {"min_duration": self.shortest, "max_duration": self.longest}
                bound = " and ".join(f"{k}={v:g}" for k, v in given.items() if v is not None)
                name, edges = self.batch.names[pieces.sequence[piece]], block * torch.tensor(misfit)
                start, stop = pieces.recorded(torch.tensor([piece]), edges).tolist()
                raise ValueError(
                    f"The known labels of recording {name}, around frames {start} to {stop}, fit "
                    f"no segments with {bound}. Widen that, or leave it out."
                )


def _in_blocks(labels: list[Tensor], pieces: Pieces, block: int) -> list[Tensor]:
    """A block takes the known label of its middle frame, or failing that any other's."""
    blocks = [
        pad(part, (0, -len(part) % block), value=-1).view(-1, block)
        for part in pieces.cut_labels(labels)
    ]
    return [own[:, block // 2].where(own[:, block // 2] >= 0, own.amax(1)) for own in blocks]
