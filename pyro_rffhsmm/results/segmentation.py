"""The segments of some recordings, in the recordings' own frames and seconds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.signals.batch import Batch
from pyro_rffhsmm.signals.preparation import Preparation


@dataclass(eq=False)
class Segmentation:
    """Segments, and all that is known of the recordings that they divide."""

    segments: Segments  # in the model's frames
    known: Tensor | None  # the labels that were given, for each of the model's frames
    lengths: list[int]
    names: list[str]
    times: list[np.ndarray] | None
    fps: float | None
    batch: Batch | None = None  # the recordings themselves, which a file does not hold

    @classmethod
    def of(cls, batch: Batch, segments: Segments, known: Tensor | None = None) -> "Segmentation":
        return cls(segments, known, batch.lengths, batch.names, batch.times, batch.fps, batch)

    def labels(self, preparation: Preparation) -> list[Tensor]:
        """For each recording, each frame's class."""
        per_block = self.segments.labels(self._blocks(preparation))
        return preparation.expand(per_block, self.lengths)

    def table(self, preparation: Preparation, class_names: list[str] | None) -> pd.DataFrame:
        """A row for each segment."""
        sequence, label = self.segments.sequence.cpu().numpy(), self.segments.label.cpu().numpy()
        edges = self.segments.visible(self._blocks(preparation))
        start, stop = (edge.cpu().numpy() * preparation.block for edge in edges)
        stop = np.minimum(stop, np.array(self.lengths)[sequence])
        table = pd.DataFrame({"sequence": sequence, "start": start, "stop": stop, "class": label})
        if class_names is not None:
            table["name"] = np.array(class_names)[label]
        if self.fps and self.times is not None:
            # Each recording's clock gets one more tick, for the end of its last frame.
            clock = np.concatenate([np.append(own, own[-1] + 1 / self.fps) for own in self.times])
            first = np.cumsum([0, *(length + 1 for length in self.lengths)])[sequence]
            table["start_time"], table["stop_time"] = clock[first + start], clock[first + stop]
        elif self.fps:
            table["start_time"], table["stop_time"] = start / self.fps, stop / self.fps
        return table

    def _blocks(self, preparation: Preparation) -> Tensor:
        return torch.tensor(preparation.blocks(self.lengths), device=self.segments.label.device)
