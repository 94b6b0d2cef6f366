"""The interface of everything that updates a chain given the segmentation."""

from abc import ABC, abstractmethod

from torch import Tensor

from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.statistics import Statistics
from pyro_rffhsmm.sweep.tracing.program import Execution


class Update(ABC):
    """A move that leaves the conditional of some sites invariant, except while it tunes."""

    method: str  # as the plan prints it

    def __init__(self, *sites: str) -> None:
        self.sites, self.site = sites, sites[0]

    @abstractmethod
    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        """Move the sites with ``chain.set``. With ``tune``, it may also adapt ``chain.tuning``."""


class Collapsible(Update):
    """An exact draw of a site that other updates can integrate out.

    Such a site is in no other site's prior, so the last execution still holds its own.
    """

    part: str  # the term of the likelihood that the site enters

    @abstractmethod
    def draw(self, run: Execution, statistics: Statistics) -> Tensor:
        """The site's next value."""

    @abstractmethod
    def log_evidence(self, run: Execution, statistics: Statistics) -> Tensor:
        """That term times the site's prior, with the site integrated out."""

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        chain.set(self.site, self.draw(chain.last(), statistics))
