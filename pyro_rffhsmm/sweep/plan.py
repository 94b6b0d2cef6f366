"""The choice of an update for every latent site of a model.

``make_plan`` is called once before sampling, and ``sweep.sampler`` applies the resulting updates in
every sweep. The choice is made by executing the Pyro model and inspecting it, so the user declares
nothing. A *conjugate update* is a draw in closed form. There are such updates for Dirichlet class
probabilities, for a Gamma or Wishart noise precision, and for weights whose prior is Normal or a
mixture of Normals. A site that cannot be shown to suit a conjugate update gets a *density-based
update*, such as Hamiltonian Monte Carlo (HMC) or enumeration, which needs only the site's
conditional density.

Terms:

- A *trace* is one execution of the Pyro model, and a *frame* is one time step of the data.
- A *class* is a hidden state. Its *template* is its mean trajectory, and a *position* is an index
  along a template.
- A *group* is a set of recordings that share parameters, such as one subject's. *Inputs* are
  covariates of each frame, on which the emission or the transitions may depend. *Lags* are earlier
  frames, on which the emission may depend.
- ``LinearGaussian`` is a Gaussian emission whose mean is linear in its *weights*. Its arguments
  ``weights``, ``lag_weights`` and ``input_weights`` hold the weights of the templates, of the lags
  and of the inputs, respectively.
- A *part* is one of the arguments ``initial``, ``transition``, ``duration`` and ``emission`` of
  ``HiddenSemiMarkov``.
- If a site's value is passed unchanged to ``HiddenSemiMarkov`` or ``LinearGaussian``, its *role* is
  the name of that argument, such as "transition", "weights" or "precision".
- The *sources* of a quantity are the sites that it is computed from, and ``DATA`` if it is computed
  from the data. A ``Dependence`` lists the sources of each site's log density, of each part and of
  each role.
- A site is *untracked* if the model turns it into a Python value, as ``float(site)`` does. Anything
  may then depend on it.
- A *coefficient block* is a site that holds weights of a ``LinearGaussian``, or that is the prior
  mean (the *parent*) of another coefficient block.
- A *collapsible* update is a conjugate update whose sites can be integrated out while another site
  is updated.
- A *param* is a ``pyro.param`` or a parameter of a network.
"""

from collections.abc import Container, Mapping
from enum import StrEnum
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_rffhsmm.distributions import LinearGaussian
from pyro_rffhsmm.distributions.families import base_constraint, base_distribution, is_family
from pyro_rffhsmm.distributions.linear_gaussian import as_regression
from pyro_rffhsmm.distributions.validation import time_axis_error
from pyro_rffhsmm.sweep.dependence import DATA, Dependence, find_dependence
from pyro_rffhsmm.sweep.statistics import PARTS
from pyro_rffhsmm.sweep.supports import (
    MAX_ENUMERATED_VALUES,
    enumerate_values,
    has_continuous_prior,
)
from pyro_rffhsmm.sweep.tracing import BoundModel, Chain, ModelTrace, Values
from pyro_rffhsmm.sweep.updates.base import (
    CollapsibleUpdate,
    ConditionalDensity,
    DensityBasedUpdate,
    Update,
    UserSuppliedUpdates,
    UserUpdate,
)
from pyro_rffhsmm.sweep.updates.conjugate import (
    DirichletRows,
    GammaPrecision,
    PriorDraw,
    WishartPrecision,
)
from pyro_rffhsmm.sweep.updates.durations import DurationResampling, affects_only_durations
from pyro_rffhsmm.sweep.updates.enumeration import Enumeration
from pyro_rffhsmm.sweep.updates.fisher_hmc import FisherHMC
from pyro_rffhsmm.sweep.updates.fisher_metric import (
    SiteStructure,
    find_hessian_sparsity,
    find_site_structure,
)
from pyro_rffhsmm.sweep.updates.hmc import Coordinates, DiagonalHMC
from pyro_rffhsmm.sweep.updates.monte_carlo_em import MonteCarloEM, Optimiser
from pyro_rffhsmm.sweep.updates.regression import (
    COEFFICIENT_ROLES,
    CoefficientBlock,
    NormalWeights,
    group_and_class_shape,
    match_parent_entries,
    with_group_and_class_axes,
)
from pyro_rffhsmm.sweep.updates.scale_mixtures import (
    ChannelwiseMixtureWeights,
    ElementwisePriorResampling,
    GroupOffsets,
    MixtureWeights,
    is_normal_mixture,
)
from pyro_rffhsmm.util.global_state import distribution_validation


class FixedReason(StrEnum):
    """The reason that a site or param has no update. The values are the words that a plan shows."""

    CONDITIONED = "conditioned"
    UNLEARNT_PARAM = "a param; pass optim= to learn it"


class Plan(NamedTuple):
    """The updates that make up one sweep. Printing a plan shows the method for each site.

    :ivar updates: in the order in which they are applied. A collapsible update occurs again after
        each update that integrates its sites out.
    :ivar non_conjugate_reasons: for each site that has a density-based update, why it has no
        conjugate one.
    :ivar fixed: for each site or param that has no update, why it has none.
    :ivar data_dependent_terms: the names of the sites and parts that the model may compute from its
        data argument. The name "inputs" is included if the groups or inputs may be computed from
        the data.
    :ivar needs_frames: whether the updates must be given the frames themselves, and not only the
        sufficient statistics of a Gaussian emission. This is true if the model turns a discrete
        site into a Python value, because the model might branch on that value to replace a Gaussian
        emission by another kind. (The frames of an emission that is not Gaussian are kept in any
        case.)
    """

    updates: list[Update]
    non_conjugate_reasons: dict[str, str]
    fixed: dict[str, FixedReason]
    data_dependent_terms: list[str]
    needs_frames: bool

    def sites_updated_by(self, *update_types: type) -> list[str]:
        """Return the sites that have an update of one of these types, each site once."""
        matching = [update for update in self.updates if isinstance(update, update_types)]
        return list(dict.fromkeys(site for update in matching for site in update.sites))

    def __repr__(self) -> str:
        """Return a table with a line for each method of each site, and one for the segmentation."""
        rows = [(site, f"fixed ({reason})") for site, reason in self.fixed.items()]
        for update in self.updates:
            for site in update.sites:
                reason = (
                    f" ({self.non_conjugate_reasons[site]})"
                    if site in self.non_conjugate_reasons
                    else ""
                )
                rows.append((site, update.method + reason))
        rows.append(("(segments)", "forward filtering, backward sampling"))
        width = max(len(site) for site, _ in rows)
        return "\n".join(f"{site:{width}}  {method}" for site, method in dict.fromkeys(rows))


def make_plan(
    bound_model: BoundModel,
    values: Values,
    user_updates: Mapping[str, UserUpdate],
    optimiser: Optimiser | None = None,
    separate_offsets: bool = False,
) -> Plan:
    """Choose the updates of a model's latent sites and params, and put them in order.

    :param bound_model: the Pyro model with its arguments.
    :param values: a value of every latent site and param, at which the model is inspected.
    :param user_updates: the user's update functions by site, which replace the automatic choice.
    :param optimiser: how to learn the params. Without it they stay fixed.
    :param separate_offsets: whether to draw the groups' offsets (see ``offset_site``) given the
        templates, and not jointly with them. That is much quicker with many groups. The offsets'
        mean then stays near its start, because the templates would have to move with it.
    :raises ValueError: if a key of ``user_updates`` is not a latent site or param, or if the
        sampler does not support the model. The message gives the reason.
    """
    if unknown := user_updates.keys() - values.keys():
        raise ValueError(
            f"There is an update for {min(unknown)!r}, but the latent sites are {[*values]}."
        )
    dependence = find_dependence(bound_model, values)
    _require_data_is_observed(dependence)
    _require_fixed_inputs(dependence, learns_params=optimiser is not None)
    _require_no_time_axis(dependence, has_kwargs=bool(bound_model.kwargs))

    trace = dependence.trace
    chain = Chain(bound_model, values, {})
    latent_sites = [name for name, site in trace.sites.items() if not site.is_observed]
    sites_to_plan = [name for name in latent_sites if name not in user_updates]
    conjugate, reasons = _conjugate_updates(sites_to_plan, dependence, separate_offsets)
    collapsible = [update for update in conjugate if isinstance(update, CollapsibleUpdate)]
    # Choosing these updates draws random numbers, which must not affect the sampler's draws.
    with torch.random.fork_rng(), distribution_validation(False):
        resampling = _duration_updates(list(reasons), chain, dependence)
        covered = {site for update in resampling for site in update.sites}
        remaining = [name for name in reasons if name not in covered]
        density_based = _density_based_updates(remaining, chain, dependence, collapsible)

    fixed = dict.fromkeys(trace.conditioned, FixedReason.CONDITIONED)
    params = [name for name in trace.params if name not in user_updates]
    if params and optimiser is not None:
        target = ConditionalDensity.for_sites(params, dependence, collapsible)
        density_based.insert(0, MonteCarloEM(params, target, optimiser, chain))
    else:
        fixed |= dict.fromkeys(params, FixedReason.UNLEARNT_PARAM)

    updates: list[Update] = []
    for update in density_based:
        # The sites that an update integrates out must be drawn again straight after it.
        updates += [update, *update.target.collapsed]
    updates += [update for update in collapsible if update not in updates]
    updates += [update for update in conjugate if update not in collapsible]
    updates += resampling
    if user_updates:
        updates.append(UserSuppliedUpdates(user_updates))

    needs_frames = any(
        name in dependence.untracked and not has_continuous_prior(trace.sites[name].fn)
        for name in latent_sites
    )
    return Plan(updates, reasons, fixed, _data_dependent_terms(dependence), needs_frames)


def conjugate_arguments(trace: ModelTrace) -> dict[str, Tensor]:
    """Return the arguments of the HSMM and its emission that can have a conjugate update, by role.

    The result always includes ``initial`` and ``transition``. If the emission is a
    ``LinearGaussian`` (not a subclass), it also includes the precision and each kind of weights
    that the emission has.
    """
    arguments = {"initial": trace.hsmm.initial, "transition": trace.hsmm.transition}
    emission = base_distribution(trace.hsmm.emission)
    if type(emission) is LinearGaussian:
        for role in (*emission.coefficients(), "precision"):
            arguments[role] = getattr(emission, role)
    return arguments


def find_argument_site(trace: ModelTrace, argument: str) -> str | None:
    """Return the latent site whose value is one of the ``conjugate_arguments``, or None."""
    for name, site in trace.sites.items():
        if not site.is_observed and _find_role(site.value, trace) == argument:
            return name
    return None


def offset_site(trace: ModelTrace) -> str | None:
    """Return the latent site that holds a constant offset (S, D) for each of S > 1 groups, or None.

    It must be the weights of the emission's only input, which is one in every frame. All classes
    must share it, and the emission must have no lags.
    """
    emission = as_regression(trace.hsmm.emission)
    if emission is None or emission.num_lags or trace.hsmm.num_groups == 1:
        return None
    assert emission.inputs is not None and emission.input_weights is not None
    is_offset = emission.input_weights.shape[:-1] == (trace.hsmm.num_groups, 1, 1)
    is_offset = is_offset and bool((emission.inputs == 1).all())
    return find_argument_site(trace, "input_weights") if is_offset else None


def is_reshaped_view(tensor: Tensor, value: Tensor) -> bool:
    """Return whether two tensors are both contiguous, and cover the same elements in memory."""
    has_same_memory = tensor.data_ptr() == value.data_ptr() and tensor.numel() == value.numel()
    return has_same_memory and tensor.is_contiguous() and value.is_contiguous()


# How the model uses its data


def _require_data_is_observed(dependence: Dependence) -> None:
    """Raise a ValueError unless the HSMM's observed value is computed from the data alone."""
    sources = dependence.part_sources["observed"]
    if sites := sources - {DATA}:
        raise ValueError(
            f"The observed value depends on the site {min(sites)!r}, which would need a Jacobian. "
            "Move that transformation into the emission."
        )
    if DATA not in sources:
        raise ValueError(
            "The model does not observe its data argument, so it would ignore new recordings. "
            "Pass obs=data, and not a global or a conditioned value."
        )


def _require_fixed_inputs(dependence: Dependence, learns_params: bool) -> None:
    """Raise a ValueError if the groups or inputs depend on a latent site or a learnt param.

    :param learns_params: whether there is an optimiser. Without one, all params count as constant.
    """
    constants = {DATA, *dependence.trace.conditioned}
    if not learns_params:
        constants.update(dependence.trace.params)
    if sites := dependence.part_sources["inputs"] - constants:
        raise ValueError(
            f"The groups or inputs depend on the site {min(sites)!r}, but the sampler takes them "
            "as given. Move what is learnt into the weights, or use SVI."
        )


def _require_no_time_axis(dependence: Dependence, has_kwargs: bool) -> None:
    """Raise a ValueError if the emission seems to be indexed by frame, not by template position.

    An HSMM with ``stretch=True`` spreads a template over each segment, whatever the segment's
    duration. The template may then have any number of positions, so the HSMM itself cannot tell
    that it was given one position for each frame.

    The error is raised if the HSMM stretches its templates and all of these hold:

    - A template has exactly one position for each frame of the data, and that number exceeds
      ``max_duration``.
    - The emission could hold per-frame values, because it is computed from the data or the model
      has keyword arguments.
    - The emission is not a ``LinearGaussian`` with lags or inputs. Lags and inputs are the
      supported way to use per-frame values.

    :param has_kwargs: whether the model has keyword arguments, which could hold per-frame values.
    """
    hsmm = dependence.trace.hsmm
    num_positions = hsmm.timing.num_positions
    num_frames = hsmm.event_shape[0]
    if hsmm.stretch and num_positions == num_frames > hsmm.max_duration:
        # The numbers may be equal by chance, unless the emission has a source of per-frame values.
        may_be_per_frame = has_kwargs or DATA in dependence.part_sources["emission"]
        if as_regression(hsmm.emission) is None and may_be_per_frame:
            raise time_axis_error(num_positions)


def _data_dependent_terms(dependence: Dependence) -> list[str]:
    """Return ``Plan.data_dependent_terms``. If the data is untracked, every term is listed."""
    part_sources = {name: dependence.part_sources[name] for name in (*PARTS, "inputs")}
    return [
        name
        for name, sources in (dependence.site_sources | part_sources).items()
        if DATA in sources or DATA in dependence.untracked
    ]


# Conjugate updates


def _conjugate_updates(
    names: list[str], dependence: Dependence, separate_offsets: bool
) -> tuple[list[Update], dict[str, str]]:
    """Find the conjugate updates of the named sites.

    The coefficient blocks share one update. But if the templates' weights depend on a site that
    needs HMC, the weights of lags and inputs are left to HMC too, so that these correlated weights
    can move together.

    :param separate_offsets: as in ``make_plan``.
    :returns: the updates, and a dict that says why each remaining named site is not conjugate.
    """
    sites = dependence.trace.sites
    choices = {name: _choose_conjugate_update(name, dependence) for name in names}
    blocks = [choice for choice in choices.values() if isinstance(choice, CoefficientBlock)]
    hmc_sites = [
        name
        for name, choice in choices.items()
        if isinstance(choice, str) and has_continuous_prior(sites[name].fn)
    ]
    template_weight_sources = dependence.part_sources.get("weights", frozenset())
    if not template_weight_sources.isdisjoint(hmc_sites):
        reason = "it moves with the templates' weights, which have no closed form"
        choices |= {block.site: reason for block in blocks}
    elif blocks:
        blocks = [level for block in blocks for level in _with_ancestors(block, names, dependence)]
        offsets = offset_site(dependence.trace) if separate_offsets else None
        for block in blocks:
            if block.site == offsets and block.parent is None:
                choices[block.site] = GroupOffsets(block)
        blocks = [block for block in blocks if not isinstance(choices[block.site], GroupOffsets)]
        if blocks:
            joint_update = _weights_update(blocks, dependence.trace)
            choices |= dict.fromkeys(joint_update.sites, joint_update)
    updates = [choice for choice in choices.values() if isinstance(choice, Update)]
    reasons = {name: choice for name, choice in choices.items() if isinstance(choice, str)}
    return list(dict.fromkeys(updates)), reasons


def _weights_update(blocks: list[CoefficientBlock], trace: ModelTrace) -> Update:
    """Return the update that draws these coefficient blocks together."""
    if all(is_family(trace.sites[block.site].fn, "Normal") for block in blocks):
        return NormalWeights(blocks)
    return ChannelwiseMixtureWeights.if_applicable(blocks, trace) or MixtureWeights(blocks)


def _choose_conjugate_update(name: str, dependence: Dependence) -> Update | CoefficientBlock | str:
    """Decide whether one site is conjugate, from its role, its other uses and its prior.

    :returns: for conjugate class probabilities or a conjugate precision, the site's update. For
        conjugate weights, a coefficient block, from which the caller builds one joint update. For
        any other site, a string that says why it is not conjugate.
    """
    trace = dependence.trace
    site = trace.sites[name]
    role = _find_role(site.value, trace)
    if role is None:
        is_unused = is_normal_mixture(base_distribution(site.fn))
        is_unused = is_unused and not _obstacle_to_conjugacy(name, dependence)
        return PriorDraw(name) if is_unused else "no closed form"
    is_class_probabilities = role in ("initial", "transition")
    allowed_uses = {role} if is_class_probabilities else {role, "emission"}
    if obstacle := _obstacle_to_conjugacy(name, dependence, allowed_arguments=allowed_uses):
        return obstacle

    prior = base_distribution(site.fn)
    emission = base_distribution(trace.hsmm.emission)
    if role == "transition" and trace.hsmm.transition_inputs is not None:
        return "transitions also depend on inputs"
    if is_class_probabilities and is_family(prior, "Dirichlet"):
        return DirichletRows(name, role)
    if role in COEFFICIENT_ROLES and is_normal_mixture(prior):
        shape = with_group_and_class_axes(emission.coefficients()[role]).shape
        return CoefficientBlock(name, role, shape)
    if role == "precision" and is_family(prior, "Wishart" if emission.full_covariance else "Gamma"):
        return WishartPrecision(name) if emission.full_covariance else GammaPrecision(name)
    return f"its {type(prior).__name__} prior is not conjugate here"


def _find_role(value: Tensor, trace: ModelTrace) -> str | None:
    """Return the role of a site with this value, or None if it has none.

    The site has a role if one of the ``conjugate_arguments`` is the very same tensor as ``value``.
    An argument that holds weights may also be a reshaped view of ``value``.
    """
    for role, argument in conjugate_arguments(trace).items():
        if argument is value or (role in COEFFICIENT_ROLES and is_reshaped_view(argument, value)):
            return role
    return None


def _obstacle_to_conjugacy(
    name: str,
    dependence: Dependence,
    allowed_arguments: Container[str] = (),
    allowed_child: str | None = None,
) -> str | None:
    """Return a reason why a site cannot have a conjugate update, or None if there is none.

    There are three possible reasons: some site of the model is untracked; this site has a use other
    than the allowed ones; or this site's log density is scaled or masked. The family of the site's
    prior is not checked here.

    :param allowed_arguments: the parts and roles that may depend on the site.
    :param allowed_child: another site whose prior may depend on this site.
    """
    if untracked_sites := dependence.untracked - {DATA}:
        return f"{min(untracked_sites)} is turned into a Python value"
    other_uses = [
        site
        for site, sources in dependence.site_sources.items()
        if name in sources and site not in (name, allowed_child)
    ]
    other_uses += [
        argument
        for argument, sources in dependence.part_sources.items()
        if name in sources and argument not in allowed_arguments
    ]
    if other_uses:
        return f"it also feeds {other_uses[0]}"
    if not dependence.trace.sites[name].is_always_unweighted:
        return "it is scaled or masked"
    return None


def _with_ancestors(
    block: CoefficientBlock, names: list[str], dependence: Dependence
) -> list[CoefficientBlock]:
    """Return a coefficient block, then its parent, then that one's parent, and so on.

    Only a block with a Normal prior can have a parent. The mean of that prior must be the parent's
    value, indexed or broadcast, and the model must use the parent nowhere else. The parent's own
    prior must be Normal or a mixture of Normals, and must not be scaled or masked. In the result,
    each block that has a parent has its fields ``parent``, ``parent_index`` and
    ``num_parent_classes`` set.

    :param names: the sites that may be parents.
    """
    trace = dependence.trace
    parent = _find_prior_mean_site(block.site, names, dependence)
    if parent is None or _obstacle_to_conjugacy(parent, dependence, allowed_child=block.site):
        return [block]
    prior_mean = block.as_rows(trace, base_distribution(trace.sites[block.site].fn).loc)
    match = match_parent_entries(prior_mean, trace.sites[parent].value)
    if match is None or not is_normal_mixture(base_distribution(trace.sites[parent].fn)):
        return [block]
    parent_index, parent_shape = match

    # A site holds one or more sets of weights, called entries, such as one for each group. Each
    # group uses one entry of the child, and through it one entry of the parent.
    if block.group_index is None:
        num_groups, _ = group_and_class_shape(trace)
        group_index = parent_index.expand(num_groups)
    else:
        group_index = parent_index[block.group_index]
    child_block = block._replace(
        parent=parent, parent_index=parent_index, num_parent_classes=parent_shape[1]
    )
    parent_block = CoefficientBlock(parent, block.role, parent_shape, group_index)
    return [child_block, *_with_ancestors(parent_block, names, dependence)]


def _find_prior_mean_site(name: str, candidates: list[str], dependence: Dependence) -> str | None:
    """Return the one site from which the mean of the named site's Normal prior is computed.

    :returns: that site's name, if it is among the candidates and does not also affect the prior's
        scale. Otherwise None. It is also None if the prior is not Normal, or if the mean has no
        source or several.
    """
    sources = dependence.mean_sources.get(name, frozenset())
    if len(sources) != 1:
        return None
    (source,) = sources
    return source if source in candidates and source not in dependence.scale_sources[name] else None


# Density-based updates


def _duration_updates(names: list[str], chain: Chain, dependence: Dependence) -> list[Update]:
    """Build the updates of those named sites that affect only the durations, where possible.

    Sites of the same shape share an update. ``chain`` supplies the values at which the model is
    inspected, and is not changed.
    """
    sites_by_shape: dict[torch.Size, list[str]] = {}
    for name in names:
        site = dependence.trace.sites[name]
        if has_continuous_prior(site.fn) and affects_only_durations(name, dependence):
            sites_by_shape.setdefault(site.value.shape, []).append(name)
    updates = [
        DurationResampling.if_applicable(sites, chain, dependence)
        for sites in sites_by_shape.values()
    ]
    return [update for update in updates if update is not None]


def _density_based_updates(
    names: list[str], chain: Chain, dependence: Dependence, collapsible: list[CollapsibleUpdate]
) -> list[DensityBasedUpdate]:
    """Choose updates for the named sites, which are not conjugate. A site may get several.

    - Some continuous sites get ``FisherHMC``, whose mass matrix uses the Fisher information.
      ``_emission_hmc_updates`` selects such sites. If the transitions have inputs,
      ``_transition_hmc_updates`` may select more. The other continuous sites share one
      ``DiagonalHMC``, whose mass matrix is diagonal.
    - In some sites, such as a horseshoe's local scales, each element sets the prior of one weight.
      Unless the emission depends on it, such a site may get ``ElementwisePriorResampling``, which
      chooses between each element's current value and a few draws from its prior. A continuous site
      keeps its HMC update as well.
    - The remaining discrete sites get ``Enumeration``.

    :param chain: a chain at whose values the model is inspected. Its values are not changed.
    :raises ValueError: if a site needs ``Enumeration``, but its values are too many or cannot be
        listed.
    """
    trace = dependence.trace
    continuous = [name for name in names if has_continuous_prior(trace.sites[name].fn)]
    updates = _emission_hmc_updates(continuous, chain, dependence, collapsible)
    if trace.hsmm.transition_inputs is not None:
        updates += _transition_hmc_updates(continuous, chain, dependence, collapsible)
    covered = {site for update in updates for site in update.sites}
    if remaining := [name for name in continuous if name not in covered]:
        target = ConditionalDensity.for_sites(remaining, dependence, collapsible)
        updates.append(DiagonalHMC(remaining, target))

    for name in names:
        prior = trace.sites[name].fn
        target = ConditionalDensity.for_sites([name], dependence, collapsible)
        resampling = None
        if name not in dependence.part_sources["emission"]:
            resampling = ElementwisePriorResampling.if_applicable(name, target, chain, dependence)
        if resampling is not None:
            updates.append(resampling)
        elif name in continuous:
            continue  # it already has an HMC update
        elif enumerate_values(prior) is not None:
            updates.append(Enumeration([name], target))
        else:
            raise ValueError(
                f"The site {name!r} ({type(base_distribution(prior)).__name__}) is neither "
                f"continuous nor of at most {MAX_ENUMERATED_VALUES} values. Sum it out, fix it "
                f"with poutine.condition, or pass updates={{{name!r}: your_update}}."
            )
    return updates


def _emission_hmc_updates(
    names: list[str], chain: Chain, dependence: Dependence, collapsible: list[CollapsibleUpdate]
) -> list[DensityBasedUpdate]:
    """Build ``FisherHMC`` updates for named continuous sites that affect the emission.

    ``_emission_site_structures`` selects the sites, which are divided among the updates as follows:

    - All unbounded sites move together, because some are strongly correlated, such as the weights
      and a constant that is added to the emission's mean.
    - A site has *coupled elements* if several of its elements affect one element of the emission's
      parameters, as weights do for the mean. If such a site is unbounded, it gets an update of its
      own in addition to the joint one, which alone mixes poorly if the emission multiplies the site
      by another site. If it is bounded, it gets only its own update, whose trajectories are
      reflected at the bounds.
    - The other bounded sites, such as scales, move together in unconstrained space.

    An update is left out if its mass matrix would need more Hessian-vector products than
    ``find_hessian_sparsity`` allows.
    """
    structures = _emission_site_structures(names, chain, dependence, collapsible)
    unbounded = [name for name in structures if _support(name, dependence) is constraints.real]
    coupled = [name for name, structure in structures.items() if structure.has_coupled_elements]
    other_bounded = [name for name in structures if name not in unbounded and name not in coupled]
    alone = [[name] for name in coupled if [name] != unbounded]

    updates: list[DensityBasedUpdate] = []
    for sites in (unbounded, *alone, other_bounded):
        if not sites:
            continue
        # Only the other bounded sites are transformed. The rest move in their own coordinates.
        constrained = sites is not other_bounded
        sparsity = find_hessian_sparsity(Coordinates(chain, sites, constrained), structures)
        if sparsity is not None:
            target = ConditionalDensity.for_sites(sites, dependence, collapsible)
            mixture_sites = [name for name in sites if _has_fixed_mixture(name, sites, dependence)]
            updates.append(FisherHMC(sites, target, sparsity, constrained, mixture_sites))
    return updates


def _emission_site_structures(
    names: list[str], chain: Chain, dependence: Dependence, collapsible: list[CollapsibleUpdate]
) -> dict[str, SiteStructure]:
    """Select those of the named sites that ``FisherHMC`` should update for the emission.

    A site is selected if all of these hold:

    - The emission depends on it.
    - Its support constrains each element separately, unlike a simplex.
    - No conjugate site can be integrated out of its conditional density. Integrating out a
      conjugate site improves mixing more than a mass matrix from the Fisher information does.
    - The Fisher information can be computed, which requires an emission that can be sampled and
      differentiated twice.

    If such a site has a Normal prior, the sole source of that prior's mean is selected too, so that
    the two move together. The source must be unbounded, be in ``names``, and not affect the scale.

    :returns: each selected site's *structure*, by name. A structure says which of the site's axes
        correspond to the emission's classes, channels (dimensions of a frame) and groups.
    """
    structures = {}
    for name in names:
        if (
            name in dependence.part_sources["emission"]
            and _support(name, dependence).event_dim == 0
            and not ConditionalDensity.for_sites([name], dependence, collapsible).collapsed
        ):
            structure = find_site_structure(chain, name)
            if structure is not None:
                structures[name] = structure
    for name, structure in list(structures.items()):
        parent = _find_prior_mean_site(name, names, dependence)
        if parent is None or parent in structures:
            continue
        if _support(parent, dependence) is constraints.real:
            site_shape = chain.values[name].shape
            structures[parent] = structure.for_prior_mean(site_shape, chain.values[parent].shape)
    return structures


def _transition_hmc_updates(
    names: list[str], chain: Chain, dependence: Dependence, collapsible: list[CollapsibleUpdate]
) -> list[DensityBasedUpdate]:
    """Build one ``FisherHMC`` update for the named continuous sites that affect the transitions.

    Transitions with inputs are a multinomial logistic regression, whose sites are strongly
    correlated. So they move together, with a dense mass matrix. Sites that also affect the emission
    are not included.

    :returns: a list that holds that one update. It is empty if there are no such sites, if a
        conjugate site can be integrated out of their density, or if they have too many elements for
        a dense matrix (see ``find_hessian_sparsity``).
    """
    sources = dependence.part_sources["transition"] - dependence.part_sources["emission"]
    sites = [name for name in names if name in sources]
    target = ConditionalDensity.for_sites(sites, dependence, collapsible)
    if not sites or target.collapsed:
        return []
    dense = SiteStructure(
        class_axis=None, channel_axis=None, group_axis=None, has_coupled_elements=True
    )
    sparsity = find_hessian_sparsity(Coordinates(chain, sites), dict.fromkeys(sites, dense))
    if sparsity is None:
        return []
    return [FisherHMC(sites, target, sparsity, constrained=False, mixture_sites=[])]


def _has_fixed_mixture(name: str, moving_sites: list[str], dependence: Dependence) -> bool:
    """Return whether a site's prior is a mixture of Normals that is constant during an HMC update.

    The update can then draw which Normal each element came from, and run HMC given those Normals.
    The answer is False for a single Normal, and for a site whose log density is scaled or masked.

    :param moving_sites: all the sites of that update. The prior counts as constant if none of the
        others is one of its sources or is untracked.
    """
    site = dependence.trace.sites[name]
    possible_sources = dependence.site_sources[name] | dependence.untracked
    is_constant = possible_sources.isdisjoint(set(moving_sites) - {name})
    is_mixture = is_normal_mixture(base_distribution(site.fn)) and not is_family(site.fn, "Normal")
    return is_mixture and site.is_always_unweighted and is_constant


def _support(name: str, dependence: Dependence) -> constraints.Constraint:
    """Return the support of a site's prior, without the wrapper that ``to_event`` adds."""
    return base_constraint(dependence.trace.sites[name].fn.support)
