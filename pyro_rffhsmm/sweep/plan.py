"""Choose an update for every latent site, from the model's trace alone."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_rffhsmm.distributions import LinearGaussian
from pyro_rffhsmm.distributions.families import is_family, unwrap
from pyro_rffhsmm.sweep.likelihood import PARTS, log_part
from pyro_rffhsmm.sweep.statistics import Statistics
from pyro_rffhsmm.sweep.tracing.dependence import DATA, Dependence, find_dependence
from pyro_rffhsmm.sweep.tracing.program import Execution, Program, Values
from pyro_rffhsmm.sweep.tracing.transforms import base_constraint, is_continuous
from pyro_rffhsmm.sweep.updates.by_user import ByUser, UserUpdate
from pyro_rffhsmm.sweep.updates.conjugate import DirichletRows, GammaPrecision, WishartPrecision
from pyro_rffhsmm.sweep.updates.hamiltonian import Hamiltonian
from pyro_rffhsmm.sweep.updates.update import ClosedForm, Update
from pyro_rffhsmm.sweep.updates.weights import GuidedWeights, NormalWeights


class Plan(NamedTuple):
    """The updates in the order that they run. Printed, it lists them site by site."""

    updates: list[Update]
    reasons: dict[str, str]  # why a site has no closed form
    reads_data: list[str]  # terms that the model computes from the data itself

    def __repr__(self) -> str:
        rows = []
        for update in self.updates:
            for site in update.sites:
                reason = f" ({self.reasons[site]})" if site in self.reasons else ""
                rows.append((site, update.method + reason))
        rows.append(("(segments)", "forward filtering, backward sampling"))
        width = max(len(site) for site, _ in rows)
        return "\n".join(f"{site:{width}}  {method}" for site, method in rows)


def make_plan(program: Program, values: Values, own: Mapping[str, UserUpdate]) -> Plan:
    """:param own: the user's updates, by site."""
    if unknown := own.keys() - values.keys():
        raise ValueError(
            f"There is an update for {min(unknown)!r}, but the latent sites are {[*values]}."
        )
    found = find_dependence(program, values)
    _require_observed_data(found)
    special: list[Update] = []
    reasons = {}
    for name in values:
        if name in own or name not in found.run.sites:  # the latter is a pyro.param
            continue
        choice = _special_update(name, found)
        if isinstance(choice, str):
            _require_continuous(name, found.run)
            reasons[name] = choice
        else:
            special.append(choice)
    # Sites that a move integrates out must be drawn next, before anything conditions on them.
    special.sort(key=lambda update: not isinstance(update, ClosedForm))
    generic = [_hamiltonian(list(reasons), special, found)] if reasons else []
    by_user = [ByUser(name, function) for name, function in own.items()]
    terms = found.sites | {part: found.parts[part] for part in PARTS}
    reads_data = [name for name, sources in terms.items() if DATA in sources | found.escaped]
    return Plan([*generic, *special, *by_user], reasons, reads_data)


def _require_observed_data(found: Dependence) -> None:
    if sites := found.parts["observed"] - {DATA}:
        raise ValueError(
            f"The observed value depends on the site {min(sites)!r}, which would need a Jacobian. "
            "Move that transformation into the emission."
        )
    if DATA not in found.parts["observed"]:
        raise ValueError(
            "The model does not observe its data argument, so it would ignore new recordings. "
            "Pass obs=data, and not a global or a conditioned value."
        )


def _held(run: Execution) -> dict[str, Tensor]:
    """The tensors for which there are special updates, by their role."""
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
    if escaped := found.escaped - {DATA}:
        return f"{min(escaped)} is turned into a Python value"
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


def _require_continuous(name: str, run: Execution) -> None:
    site = run.sites[name]
    family = type(unwrap(site.fn)).__name__
    if family == "Delta" or not is_continuous(site.fn.support):
        raise ValueError(
            f"The site {name!r} ({family}) has no map to unconstrained real numbers. Sum it out, "
            f"fix it with poutine.condition, or pass updates={{{name!r}: your_update}}."
        )


def _hamiltonian(names: list[str], special: list[Update], found: Dependence) -> Hamiltonian:
    """One move for all these sites, on just the terms that depend on them."""

    def affected(sources: frozenset[str]) -> bool:
        return bool(found.escaped - {DATA}) or not sources.isdisjoint(names)

    collapsed = [
        update
        for update in special
        if isinstance(update, ClosedForm)
        and affected(found.sites[update.site] | found.parts[update.part])
    ]
    sites = [name for name, sources in found.sites.items() if affected(sources)]
    sites = [name for name in sites if name not in {update.site for update in collapsed}]
    parts = [part for part in PARTS if affected(found.parts[part])]
    parts = [part for part in parts if part not in {update.part for update in collapsed}]

    def target(run: Execution, statistics: Statistics) -> Tensor:
        terms = [run.sites[name].log_prob() for name in sites]
        terms += [log_part(part, run.hsmm, statistics) for part in parts]
        terms += [update.log_evidence(run, statistics) for update in collapsed]
        return torch.stack(terms).sum()

    return Hamiltonian(names, target, [update.site for update in collapsed])
