"""The interface of everything that updates a chain given the segmentation."""

from abc import ABC, abstractmethod

from torch import Tensor

from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.statistics import Statistics
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.tracing.recorder import Values


class Update(ABC):
    """A move that leaves the conditional of some sites invariant, except while it tunes."""

    method: str  # as the plan prints it

    def __init__(self, *sites: str) -> None:
        self.sites, self.site = sites, sites[0]

    @abstractmethod
    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        """Move the sites with ``chain.set``. With ``tune``, it may also adapt ``chain.tuning``."""


class Collapsible(Update):
    """An exact draw of sites that other updates can integrate out.

    They are in the prior of no site but their own, so the last execution still holds those priors.
    """

    part: str  # the term of the likelihood that the sites enter

    @abstractmethod
    def draw(self, run: Execution, statistics: Statistics) -> Values:
        """The sites' next values."""

    @abstractmethod
    def log_evidence(self, run: Execution, statistics: Statistics) -> Tensor:
        """That term times the sites' priors, with the sites integrated out."""

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        for site, value in self.draw(chain.last(), statistics).items():
            chain.set(site, value)
