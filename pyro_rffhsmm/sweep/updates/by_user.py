"""Updates that the user wrote."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from torch import Tensor

from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.likelihood import log_joint
from pyro_rffhsmm.sweep.statistics import Statistics
from pyro_rffhsmm.sweep.tracing.program import require_same_form
from pyro_rffhsmm.sweep.updates.update import Update


@dataclass(frozen=True)
class Conditional:
    """What a user's own update is given.

    :ivar value: the site's current value.
    :ivar values: the current value of every latent site.
    :ivar statistics: the current segmentation's counts and sums.
    :ivar log_joint: the complete-data log joint, as a function of the site's value.
    """

    value: Tensor
    values: Mapping[str, Tensor]
    statistics: Statistics
    log_joint: Callable[[Tensor], Tensor]


UserUpdate = Callable[[Conditional], Tensor]


class ByUser(Update):
    method = "the user's update"

    def __init__(self, functions: Mapping[str, UserUpdate]) -> None:
        super().__init__(*functions)
        self.functions = functions

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        for site in self.sites:
            self._update(site, chain, statistics)
        chain.current()  # a site may be in the prior of one that reads `chain.last()`

    def _update(self, site: str, chain: Chain, statistics: Statistics) -> None:
        def density(value: Tensor) -> Tensor:
            run = chain.program.run(chain.values | {site: value})
            require_same_form(site, run, chain.current())
            return log_joint(run, statistics)

        old = chain.values[site]
        new = self.functions[site](
            Conditional(old.clone(), dict(chain.values), statistics, density)
        )
        if not isinstance(new, Tensor) or new.shape != old.shape or not new.isfinite().all():
            raise ValueError(
                f"The update for {site!r} must return a finite tensor of shape {tuple(old.shape)}."
            )
        chain.set(site, new.detach())
