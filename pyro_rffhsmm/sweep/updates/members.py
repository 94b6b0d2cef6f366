"""The sites of a ``LinearGaussian``'s regression, and how their values map to its terms."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.families import unwrap
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.tracing.recorder import Values

ROLES = ("weights", "lag_weights", "input_weights")


class Member(NamedTuple):
    """A site that is one of the emission's weights, or the mean of such a site's Normal prior.

    In that case the lower site is the upper one plus a deviation, and both are terms of the
    regression with the same regressors. So a whole hierarchy is drawn at once.
    """

    site: str
    role: str
    shape: torch.Size  # of the site as rows: (K, C or 1, n, D)
    owner: Tensor | None = None  # (S,), the entry that each group takes; else K is S or 1
    parent: str | None = None  # the member that is this one's prior mean
    picks: Tensor | None = None  # (K,), which of the parent's entries each of this one's takes
    parent_classes: int = 1  # C, or 1

    def rows(self, run: Execution, parameter: Tensor) -> Tensor:
        """Something that broadcasts to the site, as rows."""
        return parameter.expand(run.sites[self.site].value.shape).reshape(self.shape)

    def require_parent(self, run: Execution) -> None:
        """The plan saw the parent as the mean at one set of values; it must be so at these too."""
        assert self.parent is not None
        loc = self.rows(run, unwrap(run.sites[self.site].fn).loc)
        entries = run.sites[self.parent].value.reshape(-1, self.parent_classes, *self.shape[2:])
        if not (loc == entries[self.picks]).all():
            raise ValueError(
                f"The prior mean of {self.site!r} seemed to be {self.parent!r}, but is not always. "
                f"Use that site as it is, or pass updates={{{self.parent!r}: your_update}}."
            )


def as_cells(tensor: Tensor, event_dim: int = 2) -> Tensor:
    """With exactly two leading axes, for groups and classes. Any others have size one."""
    return tensor.reshape((1, 1, 1, 1, *tensor.shape)[-2 - event_dim :])


def cell_shape(run: Execution) -> tuple[int, ...]:
    """(S, C), where S is one if the emission is the same for all groups."""
    return (1, *run.hsmm.slot_shape)[-3:-1]


def entries_taken(rows: Tensor, value: Tensor) -> tuple[Tensor, torch.Size] | None:
    """If each entry of the rows is one of the value's: which, and the value's shape as rows."""
    for classes in dict.fromkeys([rows.size(1), 1]):
        if value.numel() % (classes * rows.shape[2:].numel()) == 0:
            entries = value.detach().reshape(-1, classes, *rows.shape[2:])
            picks = (rows[:, None, 0, 0] == entries[:, 0, 0]).all(2).int().argmax(1)
            if (rows == entries[picks]).all():
                return picks, entries.shape
    return None


def site_values(members: Sequence[Member], terms: Sequence[Tensor]) -> Values:
    """From the terms' weights. Each member comes before its parent."""
    values: Values = {}
    for member, term in zip(members[::-1], terms[::-1], strict=True):
        mean = 0 if member.parent is None else values[member.parent][member.picks]
        values[member.site] = mean + term
    return values


def stands_alone(member: Member, members: Sequence[Member], run: Execution) -> bool:
    """Whether every group and class has its own entries of this site, and it is in no hierarchy."""
    alone = sum(own.role == member.role for own in members) == 1
    return alone and member.shape[:2] == cell_shape(run)
