"""Several of a model's classes, reported as one."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.ops.segments import Segments


class Merging(NamedTuple):
    into: Tensor | None = None  # the result's class for each of the model's; None for the same
    size: int = 0  # how many classes the result has then, of which some may be empty

    def then(self, into: Tensor, size: int) -> "Merging":
        """Merged further; ``into`` has an entry for each of the result's classes."""
        return Merging(into if self.into is None else into[self.into.cpu()], size)

    def labels(self, label: Tensor) -> Tensor:
        return label if self.into is None else self.into.to(label.device)[label]

    def segments(self, segments: Segments) -> Segments:
        return segments._replace(label=self.labels(segments.label))

    def parts(self, label: int) -> list[int]:
        """The model's classes that make up this one."""
        return [label] if self.into is None else (self.into == label).nonzero()[:, 0].tolist()

    def sums(self, values: Tensor) -> Tensor:
        """From the model's classes to the result's, along the last axis."""
        if self.into is None:
            return values
        return values @ torch.nn.functional.one_hot(self.into, self.size).to(values)
