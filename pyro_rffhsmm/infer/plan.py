"""Choose an update for every latent site, from the model's trace alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from ..distributions import LinearGaussian
from ..distributions.gaussian import is_family, unwrap
from .conjugate import DirichletRows, GammaPrecision, WishartPrecision
from .dependence import DATA, Dependence, find_dependence
from .hamiltonian import Hamiltonian
from .program import Program, Run, Values
from .statistics import Statistics, log_likelihood
from .transforms import base_constraint, unconstrain
from .update import Chain, ClosedForm, Update
from .weights import GuidedWeights, NormalWeights

PARTS = ("initial", "transition", "duration", "emission")


def log_joint(run: Run, statistics: Statistics) -> Tensor:
    """``log p(latent sites, segmentation, data)``."""
    terms = [site.log_prob() for site in run.sites.values()]
    return torch.stack(terms + [log_likelihood(p, run.hsmm, statistics) for p in PARTS]).sum()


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


class _ByUser(Update):
    method = "the user's update"

    def __init__(self, site: str, function: UserUpdate) -> None:
        super().__init__(site)
        self.function = function

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        def density(value: Tensor) -> Tensor:
            return log_joint(chain.program.run({**chain.values, self.site: value}), statistics)

        old = chain.values[self.site]
        new = self.function(Conditional(old.clone(), dict(chain.values), statistics, density))
        if not isinstance(new, Tensor) or new.shape != old.shape or not new.isfinite().all():
            raise ValueError(
                f"The update for {self.site!r} must return a finite tensor of shape "
                f"{tuple(old.shape)}."
            )
        chain.set(self.site, new.detach())
        chain.current()


class Plan(NamedTuple):
    """The updates in the order that they run. Printed, it lists them site by site."""

    updates: list[Update]
    reasons: dict[str, str]  # why a site has no closed form
    reads_data: list[str]  # terms that the model computes from the data itself

    def __repr__(self) -> str:
        rows = [
            (site, update.method + (f" ({self.reasons[site]})" if site in self.reasons else ""))
            for update in self.updates
            for site in update.sites
        ]
        rows.append(("(segments)", "forward filtering, backward sampling"))
        width = max(len(site) for site, _ in rows)
        return "\n".join(f"{site:{width}}  {method}" for site, method in rows)


def make_plan(program: Program, values: Values, own: Mapping[str, UserUpdate]) -> Plan:
    for name in own.keys() - values.keys():
        raise ValueError(f"There is an update for {name!r}, but the latent sites are {[*values]}.")
    found = find_dependence(program, values)
    for name in found.parts["observed"] - {DATA}:
        raise ValueError(
            f"The observed value depends on the site {name!r}, which would need a Jacobian. "
            "Move that transformation into the emission."
        )
    if DATA not in found.parts["observed"]:
        raise ValueError(
            "The model does not observe its data argument, so it would ignore new recordings. "
            "Pass obs=data, and not a global or a conditioned value."
        )
    exact: list[Update] = []
    reasons = {}
    for name in (name for name in values if name in found.run.sites and name not in own):
        choice = _special_update(name, found)
        if isinstance(choice, str):
            _require_continuous(name, found.run)
            reasons[name] = choice
        else:
            exact.append(choice)
    # Sites that a move integrates out must be drawn next, before anything conditions on them.
    exact.sort(key=lambda update: not isinstance(update, ClosedForm))
    generic = [_hamiltonian(list(reasons), exact, found)] if reasons else []
    users = [_ByUser(name, function) for name, function in own.items()]
    terms = {**found.sites, **{part: found.parts[part] for part in PARTS}}
    reads = [name for name, sources in terms.items() if DATA in sources | found.escaped]
    return Plan([*generic, *exact, *users], reasons, reads)


def _held(run: Run) -> dict[str, Tensor]:
    held = {"initial": run.hsmm.initial, "transition": run.hsmm.transition}
    emission = unwrap(run.hsmm.emission)
    if type(emission) is LinearGaussian:
        held.update(weights=emission.weights, precision=emission.precision)
    return held


def _special_update(name: str, found: Dependence) -> Update | str:
    """An update that is provably right for this site, or the reason that there is none."""
    run, site = found.run, found.run.sites[name]
    roles = [role for role, tensor in _held(run).items() if tensor is site.value]
    if not roles:
        return "no closed form"
    if found.escaped - {DATA}:
        return f"{min(found.escaped - {DATA})} is turned into a Python value"
    role, prior = roles[0], unwrap(site.fn)
    own = {role, "emission"} if role in ("weights", "precision") else {role}
    users = [other for other, sources in found.sites.items() if name in sources and other != name]
    users += [part for part, sources in found.parts.items() if name in sources and part not in own]
    if users:
        return f"it also feeds {users[0]}"
    if not site.plain:
        return "it is scaled or masked"
    if role in ("initial", "transition") and is_family(prior, "Dirichlet"):
        return DirichletRows(name, role)
    if role == "weights" and site.value.size(-3) == run.hsmm.num_classes:
        if is_family(prior, "Normal"):
            return NormalWeights(name)
        if prior.event_shape == () and base_constraint(prior.support) is constraints.real:
            return GuidedWeights(name)
    if role == "precision":
        full = unwrap(run.hsmm.emission).full_covariance
        if is_family(prior, "Wishart" if full else "Gamma"):
            return WishartPrecision(name) if full else GammaPrecision(name)
    return f"its {type(prior).__name__} prior is not conjugate here"


def _require_continuous(name: str, run: Run) -> None:
    site = run.sites[name]
    try:
        if type(unwrap(site.fn)).__name__ == "Delta":
            raise NotImplementedError
        unconstrain(site.fn.support, site.value)
    except NotImplementedError:
        raise ValueError(
            f"The site {name!r} ({type(unwrap(site.fn)).__name__}) has no map to unconstrained "
            f"real numbers. Sum it out, fix it with poutine.condition, or pass "
            f"updates={{{name!r}: your_update}}."
        ) from None


def _hamiltonian(names: list[str], exact: list[Update], found: Dependence) -> Hamiltonian:
    """One move for all these sites, on just the terms that depend on them."""

    def affected(sources: frozenset[str]) -> bool:
        return bool(found.escaped - {DATA}) or not sources.isdisjoint(names)

    collapsed = [
        update
        for update in exact
        if isinstance(update, ClosedForm)
        and affected(found.sites[update.site] | found.parts[update.part])
    ]
    sites = [name for name, sources in found.sites.items() if affected(sources)]
    sites = [name for name in sites if name not in {update.site for update in collapsed}]
    parts = [part for part in PARTS if affected(found.parts[part])]
    parts = [part for part in parts if part not in {update.part for update in collapsed}]

    def target(run: Run, statistics: Statistics) -> Tensor:
        terms = [run.sites[name].log_prob() for name in sites]
        terms += [log_likelihood(part, run.hsmm, statistics) for part in parts]
        terms += [update.log_evidence(run, statistics) for update in collapsed]
        return torch.stack(terms).sum()

    return Hamiltonian(names, target, [update.site for update in collapsed])
