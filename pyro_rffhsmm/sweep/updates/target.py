"""The part of the complete-data log joint that an update of some sites has to look at."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.sweep.likelihood import PARTS, log_part
from pyro_rffhsmm.sweep.statistics import Statistics
from pyro_rffhsmm.sweep.tracing.dependence import DATA, Dependence
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.updates.components import Components
from pyro_rffhsmm.sweep.updates.update import Collapsible, Update


class Target(NamedTuple):
    """The terms that depend on some sites, with the collapsible sites among them integrated out.

    Those must be drawn next, before anything conditions on them.
    """

    sites: list[str]
    parts: list[str]
    collapsed: list[Collapsible]
    normals: Mapping[str, Components] = {}  # that stand for the priors of some sites

    @classmethod
    def of(cls, names: list[str], found: Dependence, closed: list[Collapsible]) -> "Target":
        def affected(sources: frozenset[str]) -> bool:
            return bool(found.escaped - {DATA}) or not sources.isdisjoint(names)

        collapsed = [
            update
            for update in closed
            if affected(found.parts[update.part].union(*map(found.sites.__getitem__, update.sites)))
        ]
        sites = [name for name, sources in found.sites.items() if affected(sources)]
        parts = [part for part in PARTS if affected(found.parts[part])]
        return cls(
            [name for name in sites if all(name not in update.sites for update in collapsed)],
            [part for part in parts if part not in {update.part for update in collapsed}],
            collapsed,
        )

    def __call__(self, run: Execution, statistics: Statistics) -> Tensor:
        return torch.stack(self.terms(run, statistics)).sum()

    def terms(self, run: Execution, statistics: Statistics) -> list[Tensor]:
        terms = [statistics.initial.new_zeros(())]
        terms += [self._prior(name, run) for name in self.sites]
        terms += [log_part(part, run.hsmm, statistics) for part in self.parts]
        terms += [update.log_evidence(run, statistics) for update in self.collapsed]
        return terms

    def _prior(self, name: str, run: Execution) -> Tensor:
        if name not in self.normals:
            return run.sites[name].log_prob()
        loc, variance = self.normals[name]
        return -0.5 * ((run.sites[name].value - loc).square() / variance).sum()


class Targeted(Update):
    """An update that knows its sites only through a target."""

    name: str

    def __init__(self, sites: list[str], target: Target) -> None:
        super().__init__(*sites)
        self.target = target
        self.key = ",".join(sites)  # in `chain.tuning`
        self.method = self.name
        if target.collapsed:
            names = ", ".join(site for update in target.collapsed for site in update.sites)
            self.method += f", with {names} integrated out"
