"""The map from a user's recordings to the frames that a model sees, and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from pyro_rffhsmm.signals.batch import Batch, Sequences, as_batch
from pyro_rffhsmm.signals.pieces import Pieces, resampling
from pyro_rffhsmm.signals.rates import are_alike
from pyro_rffhsmm.signals.steps.mend import Mend
from pyro_rffhsmm.signals.steps.step import Signal, Step
from pyro_rffhsmm.util.notes import abridge


@dataclass(frozen=True, eq=False)
class Preparation:
    """The channels that a model was fitted to, and the steps that they go through, in order.

    The steps, and the model, take each of the recordings' ``pieces`` for a recording.
    """

    num_channels: int
    channels: list[str] | None
    dtype: torch.dtype  # of the model's frames
    steps: tuple[Step, ...] = ()
    fps: float | None = None  # recordings at another rate are brought to this one
    longest_gap: int | None = None  # frames; a longer stretch with nothing seen is left out

    @classmethod
    def of(cls, batch: Batch, dtype: torch.dtype | None = None) -> "Preparation":
        """One without steps, for recordings like these."""
        return cls(batch.num_channels, batch.channels, dtype or batch.values[0].dtype)

    def then(self, step: Step) -> "Preparation":
        return replace(self, steps=(*self.steps, step))

    def check(self, sequences: Sequences | Batch) -> Batch:
        """Recordings with the fitted channels, in the fitted order."""
        batch = as_batch(sequences, self.channels)
        if batch.num_channels != self.num_channels:
            names = f": {abridge(self.channels, 12)}" if self.channels else ""
            raise ValueError(
                f"Recording {batch.names[0]} has {batch.num_channels} channels, but the model was "
                f"fitted to {self.num_channels}{names}. Give the same channels, as "
                "(frames, channels)."
            )
        return batch

    @property
    def names(self) -> list[str]:
        """Of the recorded channels; their numbers if they have none."""
        return self.channels or [str(number) for number in range(self.num_channels)]

    def pieces(self, batch: Batch) -> Pieces:
        if self.fps is None and self.longest_gap is None:
            return Pieces.whole(batch.lengths)
        return Pieces.of(batch, self.fps, self.longest_gap)

    @property
    def mends(self) -> list[Mend]:
        """They are the first steps."""
        return [step for step in self.steps if isinstance(step, Mend)]

    def mended(self, batch: Batch) -> Batch:
        """The pieces, in the recorded channels and units as ``restore`` gives them."""
        mending, pieces = replace(self, steps=tuple(self.mends)), self.pieces(batch).cut(batch)
        values = mending.restore(mending.through_steps(batch).data[None])[0]
        return pieces._replace(values=list(values.split(pieces.lengths)))

    def as_mended(self, batch: Batch) -> Batch:
        """Each recording after the mends, with the channels that they add; NaN in long gaps."""
        names = self.names
        for step in self.mends:
            names = step.renamed(names)
        parts = replace(self, steps=tuple(self.mends)).through_steps(batch).split()
        values = self.pieces(batch).spread(parts, batch.lengths, torch.nan)
        return batch._replace(values=values, channels=names)

    def notes_of_mends(self, batch: Batch) -> dict[int, str]:
        """By their number, what those that have not been announced do to these recordings."""
        if all(step.announced for step in self.mends):
            return {}
        signal, names, notes = batch.joined(), self.names, {}
        for number, step in enumerate(self.mends):
            before, signal = signal.data, step.apply(signal)
            if not step.announced and (note := step.note(before, signal.data, names)):
                notes[number] = note
            names = step.renamed(names)
        return notes

    def notes_of_rates(self, batch: Batch) -> list[str]:
        notes: dict[str, list[str]] = {}
        for name, rate in zip(batch.names, batch.rates, strict=True):
            if rate and self.fps and not are_alike(rate, self.fps):
                note = (
                    f"resampled from {rate:.4g} to {self.fps:.4g} fps; labels are at its own rate"
                )
                if resampling(rate, self.fps) == 1:
                    note = f"taken to be at {self.fps:.4g} fps, as {rate:.4g} is too far from that"
                notes.setdefault(note, []).append(name)
        return [f"Recording {abridge(names, 3)}: {note}." for note, names in notes.items()]

    def __call__(self, batch: Batch) -> Signal:
        """The model's ``data`` and ``lengths``."""
        data, lengths = self.through_steps(batch)
        return Signal(data.to(self.dtype), lengths)

    def through_steps(self, batch: Batch) -> Signal:
        """The last step's output, not yet rounded to ``dtype``: what a next step is fitted to."""
        signal = self.pieces(batch).cut(batch).joined()
        for step in self.steps:
            signal = step.apply(signal)
        return signal

    def restore(self, data: Tensor, lead_in: Batch | None = None) -> Tensor:
        """Model frames (S, T, D') in the data's units and channels, a frame for each block.

        :param lead_in: for each of the S sequences, mended frames that end with its first block.
        """
        inputs = [None if lead_in is None else lead_in.joined()]
        for step in self.steps:
            inputs.append(None if inputs[-1] is None else step.apply(inputs[-1]))
        for step, own in zip(self.steps[::-1], inputs[-2::-1], strict=True):
            data = step.invert(data, own)
        return data

    def log_jacobian(self, batch: Batch) -> Tensor:
        """For each piece, from a log density of the model's frames to one in its own units."""
        signal = self.pieces(batch).cut(batch).joined()
        total = signal.data.new_zeros(len(signal.lengths), dtype=torch.float64)
        for step in self.steps:
            total += signal.totals(step.log_jacobian(signal))
            signal = step.apply(signal)
        return total

    @cached_property
    def num_model_channels(self) -> int:
        frame = torch.ones(1, self.num_channels, dtype=torch.float64)
        return LivePreparation(self).advance(frame, last=True).size(1)

    @cached_property
    def block(self) -> int:
        """How many recorded frames make one of the model's."""
        return math.prod(step.block for step in self.steps)

    @cached_property
    def delay(self) -> int:
        """How many recorded frames a live recording's are held back."""
        return sum(step.delay for step in self.steps)

    def blocks(self, lengths: Sequence[int]) -> list[int]:
        """The lengths of pieces as the model sees them."""
        return [math.ceil(length / self.block) for length in lengths]

    def expand(self, per_block: Tensor, lengths: Sequence[int]) -> list[Tensor]:
        """Something with a row for each block, as a row for each frame of each piece."""
        parts = per_block.split(self.blocks(lengths))
        if self.block == 1:
            return list(parts)
        pairs = zip(parts, lengths, strict=True)
        return [part.repeat_interleave(self.block, 0)[:length] for part, length in pairs]


class LivePreparation:
    """Prepares one recording as it arrives, however its frames are divided between calls."""

    def __init__(self, preparation: Preparation) -> None:
        self.preparation = preparation
        self.memories: list[Tensor | None] = [None] * len(preparation.steps)

    def advance(self, data: Tensor, last: bool = False) -> Tensor:
        """The model's frames that these complete."""
        for index, step in enumerate(self.preparation.steps):
            data, self.memories[index] = step.advance(data, self.memories[index], last)
        return data.to(self.preparation.dtype)
