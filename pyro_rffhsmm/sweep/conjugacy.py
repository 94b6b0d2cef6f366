"""Find the sites that provably have a closed form, at least given a mixture's components."""

from collections.abc import Container

from torch import Tensor

from pyro_rffhsmm.distributions import LinearGaussian
from pyro_rffhsmm.distributions.families import is_family, unwrap
from pyro_rffhsmm.sweep.tracing.dependence import DATA, Dependence
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.tracing.transforms import has_continuous_prior
from pyro_rffhsmm.sweep.updates.components import is_normal_mixture
from pyro_rffhsmm.sweep.updates.conjugate import DirichletRows, GammaPrecision, WishartPrecision
from pyro_rffhsmm.sweep.updates.members import ROLES, Member, as_cells, cell_shape, entries_taken
from pyro_rffhsmm.sweep.updates.mixtures import MixtureWeights
from pyro_rffhsmm.sweep.updates.update import Update
from pyro_rffhsmm.sweep.updates.weights import NormalWeights

NO_CLOSED_FORM = "no closed form"


def special_updates(names: list[str], found: Dependence) -> tuple[list[Update], dict[str, str]]:
    """Updates for some of these sites, and for each of the others the reason that it has none."""
    choices = {name: _choose(name, found) for name in names}
    members = [choice for choice in choices.values() if isinstance(choice, Member)]
    moved = [name for name, choice in choices.items() if isinstance(choice, str)]
    moved = [name for name in moved if has_continuous_prior(found.run.sites[name].fn)]
    if not found.parts.get("weights", frozenset()).isdisjoint(moved):
        reason = "it moves with the templates' weights, which have no closed form"
        choices |= {member.site: reason for member in members}
    elif members:
        members = [level for member in members for level in _hierarchy(member, names, found)]
        priors = [found.run.sites[member.site].fn for member in members]
        plain = all(is_family(prior, "Normal") for prior in priors)
        joint = NormalWeights(members) if plain else MixtureWeights(members)
        choices |= dict.fromkeys(joint.sites, joint)
    updates = [choice for choice in choices.values() if isinstance(choice, Update)]
    reasons = {name: choice for name, choice in choices.items() if isinstance(choice, str)}
    return list(dict.fromkeys(updates)), reasons


def _choose(name: str, found: Dependence) -> Update | Member | str:
    run, site = found.run, found.run.sites[name]
    role = _role(site.value, run)
    if role is None:
        return NO_CLOSED_FORM
    own = {role} if role in ("initial", "transition") else {role, "emission"}
    if obstacle := _obstacle(name, found, parts=own):
        return obstacle
    prior, emission = unwrap(site.fn), unwrap(run.hsmm.emission)
    if role == "transition" and run.hsmm.transition_inputs is not None:
        return "transitions also depend on inputs"
    if role in ("initial", "transition") and is_family(prior, "Dirichlet"):
        return DirichletRows(name, role)
    if role in ROLES and is_normal_mixture(prior):
        return Member(name, role, as_cells(emission.coefficients()[role]).shape)
    if role == "precision" and is_family(prior, "Wishart" if emission.full_covariance else "Gamma"):
        return WishartPrecision(name) if emission.full_covariance else GammaPrecision(name)
    return f"its {type(prior).__name__} prior is not conjugate here"


def held_tensors(run: Execution) -> dict[str, Tensor]:
    """The arguments for which there are special updates, by their names."""
    held = {"initial": run.hsmm.initial, "transition": run.hsmm.transition}
    emission = unwrap(run.hsmm.emission)
    if type(emission) is LinearGaussian:
        held |= {role: getattr(emission, role) for role in (*emission.coefficients(), "precision")}
    return held


def _role(value: Tensor, run: Execution) -> str | None:
    """The argument that is this value. Weights may also have been reshaped."""
    for role, tensor in held_tensors(run).items():
        if tensor is value or (role in ROLES and is_reshaped(tensor, value)):
            return role
    return None


def is_reshaped(tensor: Tensor, value: Tensor) -> bool:
    """Whether this is a view of all of the value, in its order."""
    same = tensor.data_ptr() == value.data_ptr() and tensor.numel() == value.numel()
    return same and tensor.is_contiguous() and value.is_contiguous()


def _obstacle(
    name: str, found: Dependence, parts: Container[str] = (), child: str | None = None
) -> str | None:
    """Why the site is not known to act, once, on just these parts or this other site."""
    if escaped := found.escaped - {DATA}:
        return f"{min(escaped)} is turned into a Python value"
    users = [s for s, sources in found.sites.items() if name in sources and s not in (name, child)]
    users += [
        part for part, sources in found.parts.items() if name in sources and part not in parts
    ]
    if users:
        return f"it also feeds {users[0]}"
    return None if found.run.sites[name].always_plain else "it is scaled or masked"


def _hierarchy(member: Member, names: list[str], found: Dependence) -> list[Member]:
    """The member, then the site whose entries are its prior's mean, and so on."""
    run, parent = found.run, prior_mean_site(member.site, names, found)
    if parent is None or _obstacle(parent, found, child=member.site):
        return [member]
    loc = member.rows(run, unwrap(run.sites[member.site].fn).loc)
    taken = entries_taken(loc, run.sites[parent].value)
    if taken is None or not is_normal_mixture(unwrap(run.sites[parent].fn)):
        return [member]
    picks, shape = taken
    owner = picks.expand(cell_shape(run)[0]) if member.owner is None else picks[member.owner]
    upper = _hierarchy(Member(parent, member.role, shape, owner), names, found)
    return [member._replace(parent=parent, picks=picks, parent_classes=shape[1]), *upper]


def prior_mean_site(name: str, names: list[str], found: Dependence) -> str | None:
    """The site, of these, that alone sets the mean of this one's Normal prior and not its scale."""
    sources = found.means.get(name, frozenset())
    if len(sources) != 1:
        return None
    (parent,) = sources
    return parent if parent in names and parent not in found.scales[name] else None
