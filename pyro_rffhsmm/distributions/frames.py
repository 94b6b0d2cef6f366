"""Observed frames, with what can be worked out once for all parameters."""

from functools import cached_property

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.gaussian import Gaussian
from pyro_rffhsmm.ops.semi_markov import Workspace

LARGEST_ROUNDING = 0.01  # nats a frame, at worst; the usual error is a tenth of that bound
CHUNK = 2**22  # elements in a temporary that has an axis for frames


class Frames:
    """Recordings end to end, as a model observes them.

    :param value: ``(frames, D)``; NaN marks a missing value.
    :param labels: ``(frames,)``, the class where it is known and -1 elsewhere.
    """

    def __init__(self, value: Tensor, labels: Tensor | None = None) -> None:
        self.value, self.labels = value, labels
        self.workspace = Workspace()
        self.num_channels = value.size(1)
        self.complete = not bool(value.sum().isnan())

    def split(self, lengths: Tensor) -> list["Frames"]:
        """Each recording by itself."""
        values = self.value.split(lengths.tolist())
        if self.labels is None:
            return [Frames(value) for value in values]
        return list(map(Frames, values, self.labels.split(lengths.tolist())))

    @cached_property
    def centre(self) -> Tensor:
        """Squares are taken about this point, or float32 would cancel; (D,)."""
        value = self.value.detach()
        return value.mean(0) if self.complete else value.nanmean(0).nan_to_num()

    def precise_enough(self, gaussian: Gaussian) -> "Frames":
        """These frames; in float64 if a class is so narrow and so far out that squares cancel."""
        if self.value.dtype == torch.float64:
            return self
        precision = gaussian.precision.detach()
        if gaussian.full:
            precision = precision.diagonal(0, -2, -1).unsqueeze(-2)
        distance = (gaussian.loc.detach() - self.centre).abs().minimum(self._reach)
        rounding = (precision * distance.square()).sum(-1).max() * torch.finfo(self.value.dtype).eps
        return self._in_float64 if rounding > LARGEST_ROUNDING else self

    @cached_property
    def _reach(self) -> Tensor:
        """How far each channel gets from the centre; (D,)."""
        return self.design[self.num_channels : 2 * self.num_channels].detach().amax(1).sqrt()

    @cached_property
    def _in_float64(self) -> "Frames":
        return Frames(self.value.double(), self.labels)

    @cached_property
    def design(self) -> Tensor:
        """Rows of centred values, of their squares, and of ones where seen; (F, frames + 1).

        Complete data needs one row of ones, not D. The last column, all zeros, is an unseen frame.
        """
        size, channels = self.value.shape
        design = self.value.new_zeros((2 * channels + (1 if self.complete else channels), size + 1))
        centred = (self.value - self.centre).T
        if self.complete:
            design[2 * channels :, :-1] = 1
        else:
            design[2 * channels :, :-1] = ~centred.isnan()
            centred = centred.nan_to_num()
        design[:channels, :-1] = centred
        design[channels : 2 * channels, :-1] = centred.square()
        return design

    @cached_property
    def pooled_design(self) -> Tensor:
        """``design`` with its rows of squares added up."""
        values, squares, seen = self.design.tensor_split([self.num_channels, 2 * self.num_channels])
        return torch.cat([values, squares.sum(0, keepdim=True), seen])
