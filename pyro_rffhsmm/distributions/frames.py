"""Observed frames, with what can be worked out once for all parameters."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.gaussian import Gaussian
from pyro_rffhsmm.ops.segments import first_frames
from pyro_rffhsmm.ops.semi_markov import Workspace

LARGEST_ROUNDING = 0.01  # nats a frame, at worst; the usual error is a tenth of that bound
CHUNK = 2**22  # elements in a temporary that has an axis for frames


@dataclass(eq=False)
class Frames:
    """Recordings end to end, as a model observes them, with all that belongs to each frame."""

    value: Tensor  # (frames, D); NaN marks a missing value
    labels: Tensor | None = None  # (frames,), the class where it is known and -1 elsewhere
    regressors: Tensor | None = None  # (frames, J): the lags, then the inputs
    groups: Tensor | None = None  # (frames,)
    transition_inputs: Tensor | None = None  # (frames, Q)

    def __post_init__(self) -> None:
        self.workspace = Workspace()
        self._found_reach: Tensor | None = None
        self.num_channels = self.value.size(1)
        self.complete = not bool(self.value.sum().isnan())

    def tensors(self) -> list[Any]:
        """The arguments that built this."""
        return [getattr(self, field.name) for field in fields(self)]

    def select(self, index: Tensor | slice) -> "Frames":
        """Some of the frames. They keep their true lags."""
        parts: list[Any] = [None if part is None else part[index] for part in self.tensors()]
        return Frames(*parts)

    @staticmethod
    def join(parts: Sequence["Frames"]) -> "Frames":
        columns = zip(*(part.tensors() for part in parts), strict=True)
        joined: list[Any] = [None if own[0] is None else torch.cat(own) for own in columns]
        return Frames(*joined)

    def split(self, lengths: Tensor) -> list["Frames"]:
        """Each recording by itself."""
        edges = [0, *lengths.cumsum(0).tolist()]
        return [self.select(slice(*pair)) for pair in itertools.pairwise(edges)]

    def groups_of(self, lengths: Tensor) -> Tensor | None:
        """The group of each recording."""
        return None if self.groups is None else self.groups[first_frames(lengths)]

    @cached_property
    def centre(self) -> Tensor:
        """Squares are taken about this point, or float32 would cancel; (D,)."""
        value = self.value.detach()
        return value.mean(0) if self.complete else value.nanmean(0).nan_to_num()

    @cached_property
    def linear_centre(self) -> Tensor:
        """That of the values, then of any regressors; (D + J,)."""
        if self.regressors is None:
            return self.centre
        return torch.cat([self.centre, self.regressors.detach().mean(0)])

    def centred(self, gaussian: Gaussian) -> Gaussian:
        """The same emission, of values and regressors that are taken about their centre."""
        loc = gaussian.loc - self.centre
        if gaussian.slopes is not None:
            loc = loc + self.linear_centre[None, self.num_channels :].double() @ gaussian.slopes
        return gaussian._replace(loc=loc)

    def precise_enough(self, gaussian: Gaussian) -> "Frames":
        """These frames; in float64 if a class is so narrow and so far out that squares cancel."""
        if self.value.dtype == torch.float64:
            return self
        design = self.linear_design if gaussian.needs_vectors else self.design
        with torch.no_grad():
            precision, whole = gaussian.precision, self._reach(design)
            reach = whole[: self.num_channels]
            if gaussian.full:
                precision = precision.diagonal(0, -2, -1).unsqueeze(-2)
            distance = self.centred(gaussian).loc.abs()
            if gaussian.full and not self.complete:  # a gap is first taken to be at the centre
                reach = reach.maximum(distance)
            if gaussian.slopes is None:
                terms = distance.minimum(reach).square()
            else:  # a frame and its lags cancel each other, wherever the class lies
                reach = reach + whole[None, self.num_channels :] @ gaussian.slopes.abs()
                terms = distance.minimum(reach) * reach
            rounding = (precision * terms).sum(-1).max() * torch.finfo(self.value.dtype).eps
        return self._in_float64 if rounding > LARGEST_ROUNDING else self

    def _reach(self, design: Tensor) -> Tensor:
        """How far each channel and regressor gets from its centre, by either design; (D + J,)."""
        if self._found_reach is None:
            rows = design[: len(self.linear_centre)]
            self._found_reach = rows.amax(1).maximum(-rows.amin(1)).double()
        return self._found_reach

    @cached_property
    def _in_float64(self) -> "Frames":
        regressors = None if self.regressors is None else self.regressors.double()
        return replace(self, value=self.value.double(), regressors=regressors)

    @cached_property
    def design(self) -> Tensor:
        """Rows of centred values, of their squares, and of ones where seen; (F, frames + 1).

        Complete data needs one row of ones, not D. The last column, all zeros, is an unseen frame.
        """
        centred = self._centred_values()
        return self._as_design(centred, centred.square())

    @cached_property
    def pooled_design(self) -> Tensor:
        """``design`` with its rows of squares added up."""
        values, squares, seen = self.design.tensor_split([self.num_channels, 2 * self.num_channels])
        return torch.cat([values, squares.sum(0, keepdim=True), seen])

    @cached_property
    def linear_design(self) -> Tensor:
        """``design`` with any centred regressors in place of the squares."""
        if self.regressors is None:
            return self._as_design(self._centred_values())
        regressors = (self.regressors - self.linear_centre[self.num_channels :]).T
        if not self.complete:
            regressors = regressors * ~self.value.isnan().all(1)
        return self._as_design(self._centred_values(), regressors)

    def _centred_values(self) -> Tensor:
        centred = (self.value - self.centre).T
        return centred if self.complete else centred.nan_to_num()

    def _as_design(self, *rows: Tensor) -> Tensor:
        seen = torch.ones_like(self.value[:, :1]) if self.complete else ~self.value.isnan()
        sizes = [len(block) for block in (*rows, seen.T)]
        design = self.value.new_zeros((sum(sizes), len(self.value) + 1))
        for stop, block in zip(itertools.accumulate(sizes), (*rows, seen.T), strict=True):
            design[stop - len(block) : stop, :-1] = block
        return design
