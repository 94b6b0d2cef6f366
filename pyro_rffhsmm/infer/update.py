"""A chain's state, and the interface of everything that updates it given the segmentation."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from .program import Program, Run, Values
from .statistics import Statistics


class Chain:
    """The latent values and tuning of one chain, with the model's last execution."""

    def __init__(self, program: Program, values: Values, tuning: dict[str, Any]) -> None:
        self.program, self.values, self.tuning = program, dict(values), dict(tuning)
        self._run: Run | None = None
        self._stale = True

    def set(self, name: str, value: Tensor) -> None:
        old = self.values[name]
        self.values[name], self._stale = value.to(old.dtype).reshape(old.shape), True

    def current(self) -> Run:
        if self._run is None or self._stale:
            self._run, self._stale = self.program.run(self.values), False
        return self._run

    def last(self) -> Run:
        """The last execution, which serves an update that reads nothing changed since."""
        return self.current() if self._run is None else self._run

    def copy(self) -> "Chain":
        other = Chain(self.program, self.values, self.tuning)
        other._run, other._stale = self._run, self._stale
        return other


class Update(ABC):
    """A move that leaves the conditional of some sites invariant, except while it tunes."""

    method: str

    def __init__(self, *sites: str) -> None:
        self.sites, self.site = sites, sites[0]

    @abstractmethod
    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None: ...


class ClosedForm(Update):
    """An exact draw of a site on which only the likelihood depends.

    A closed-form site is in no other site's prior, so the last execution still holds its own.
    """

    part: str  # the term of the likelihood that the site enters

    @abstractmethod
    def draw(self, run: Run, statistics: Statistics) -> Tensor: ...

    def log_evidence(self, run: Run, statistics: Statistics) -> Tensor:
        """That term times the site's prior, with the site integrated out."""
        raise NotImplementedError

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        chain.set(self.site, self.draw(chain.last(), statistics))
