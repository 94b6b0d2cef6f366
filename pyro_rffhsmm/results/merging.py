"""Several of a model's classes, reported as one."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.ops.segments import Segments


class Merging(NamedTuple):
    """:ivar into: for each of the model's classes, the result's; None if they are the same."""

    into: Tensor | None = None

    def labels(self, label: Tensor) -> Tensor:
        return label if self.into is None else self.into.to(label.device)[label]

    def segments(self, segments: Segments) -> Segments:
        return segments._replace(label=self.labels(segments.label))

    def sums(self, values: Tensor) -> Tensor:
        """From the model's classes to the result's, along the last axis."""
        if self.into is None:
            return values
        return values @ torch.nn.functional.one_hot(self.into).to(values)
