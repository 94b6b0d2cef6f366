"""Turn the history of a finished run into a ``Result``.

``summarise`` chooses the best chain, stacks the draws, and adds *notes*, which are warnings for the
user, mostly about convergence.

Most of the work is to undo label switching. A *class* is a hidden state of the hidden semi-Markov
model (HSMM), and each chain numbers its classes arbitrarily. ``match_chains`` finds the permutation
that makes each chain's segmentation agree most with the best chain's. ``find_class_axes`` finds
which axes of each site are indexed by class, and ``permute_classes`` reorders the draws along them.

A *trace* is the record of one execution of the Pyro model. The *plan* is the choice of an update
for each latent site. The *sampler* holds the plan and the data, and a *state* holds each chain's
current values and segmentation. A *rank* is one process of a distributed run. A *log likelihood* is
that of the data given a chain's values, with the segmentation summed out. In shapes, H is the
number of chains and C the number of classes.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from pyro_rffhsmm.distributions.families import base_distribution
from pyro_rffhsmm.distributions.transitions import add_diagonal, drop_diagonal
from pyro_rffhsmm.infer.duration_bounds import duration_bound_notes
from pyro_rffhsmm.infer.history import History
from pyro_rffhsmm.ops.types import Segments
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.results.classes import complete_class_names
from pyro_rffhsmm.results.diagnostics import (
    MIN_DRAWS,
    SamplingRecord,
    convergence_warning,
    find_best_chain,
    sampling_notes,
    was_still_rising,
    were_apart,
)
from pyro_rffhsmm.results.model_arguments import (
    assigns_effects_by_position,
    copy_model_kwargs,
    effects_in_use,
    recording_fingerprints,
)
from pyro_rffhsmm.results.prediction import PREPARED_WARNING, ChainOrigin, FittedModel, private_copy
from pyro_rffhsmm.results.probe import HeldInputs, Reference
from pyro_rffhsmm.results.segmentation import Segmentation
from pyro_rffhsmm.results.unused import UnusedElements, used_elements
from pyro_rffhsmm.signals.preparation import Pieces, Preparation
from pyro_rffhsmm.signals.recordings import Batch
from pyro_rffhsmm.signals.steps.base import Signal
from pyro_rffhsmm.sweep.plan import FixedReason, Plan, conjugate_arguments
from pyro_rffhsmm.sweep.sampler import Sampler, State
from pyro_rffhsmm.sweep.statistics import PARTS, log_joint, sum_statistics_over_ranks
from pyro_rffhsmm.sweep.supports import has_continuous_prior
from pyro_rffhsmm.sweep.tracing import BoundModel, Chain, ModelTrace, Values, select_draw
from pyro_rffhsmm.sweep.updates.base import CollapsibleUpdate
from pyro_rffhsmm.sweep.updates.hmc import HMCUpdate
from pyro_rffhsmm.sweep.updates.monte_carlo_em import MonteCarloEM
from pyro_rffhsmm.util.global_state import restored_buffers
from pyro_rffhsmm.util.matching import match_classes
from pyro_rffhsmm.util.notes import Note, NoteKind, abridge

# The distance between two chains is the share of frames that they label differently. The user is
# warned if the other chains' mean distance from the best chain exceeds this limit. Small shifts of
# the segments' boundaries cannot explain so large a distance.
MAX_DISAGREEMENT = 0.2
# The most guesses at the class axes that ``find_class_axes`` tests. Each test executes the model.
MAX_AXIS_GUESSES = 200
# To allow for rounding in float32, two log joints count as equal if they differ by less than
# ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * abs(log joint).
ABSOLUTE_TOLERANCE = 1e-3
RELATIVE_TOLERANCE = 1e-6
# A marker that is used instead of a tuple of class axes. It says that the site is a transition
# matrix without its diagonal, (C, C - 1), whose diagonal must be put back before it is permuted.
WITHOUT_DIAGONAL = None
# The warning for a run whose chains all started from one state.
SHARED_START_WARNING = convergence_warning(
    "the chains share one start, so they cannot check each other: they would agree even if the "
    "posterior had other modes. To look for those, compare runs that start independently."
)

# The axes of one site that are indexed by class, as negative numbers; or WITHOUT_DIAGONAL.
SiteAxes = tuple[int, ...] | None
# The class axes of every site, by the site's name.
ClassAxes = dict[str, SiteAxes]


def summarise(
    sampler: Sampler,
    history: History,
    num_warmup: int,
    batch: Batch,
    class_names: list[str],
    notes: Sequence[Note] = (),
    *,
    origin: ChainOrigin = ChainOrigin(),  # noqa: B008 (it is immutable)
) -> Result:
    """Build the result of a run, with its classes numbered alike in all chains where possible.

    The best chain is the one with the highest mean log likelihood over the last quarter of the
    sweeps. The result reports that chain's last segmentation. If ``find_class_axes`` fails, each
    chain's draws keep their numbering, and a note says so.

    :param history: the run's draws, its log likelihoods and its last state.
    :param num_warmup: how many of the sweeps were warm-up.
    :param batch: the recordings that were fitted.
    :param class_names: the names of classes 0, 1 and so on. Classes beyond the end of this list
        are named by their numbers.
    :param notes: notes that the caller already has. They come first in the result's notes.
    :param origin: where the chains started.
    """
    state = history.state
    notes = list(notes)
    # An interrupted run may have kept no draw, or made no sweep. Its last state is used instead.
    draws = history.draws or ([chain.values for chain in state.chains],)
    log_likelihoods = history.log_likelihoods or [state.log_likelihood.tolist()]
    log_likelihood = torch.tensor(log_likelihoods, dtype=torch.float64).T  # (H, sweeps)
    best_chain = find_best_chain(log_likelihood)
    # If params are learnt, all chains continue from the best one when warm-up ends. That hides
    # something only if the chains disagreed at the time.
    if sampler.plan.sites_updated_by(MonteCarloEM) and were_apart(log_likelihood, num_warmup):
        origin = origin._replace(is_shared=True)
    samples_by_chain = [_stack(list(chain_draws)) for chain_draws in zip(*draws, strict=True)]

    permutations, chain_distance = match_chains(sampler, state, best_chain)
    class_axes = find_class_axes(sampler, state, permutations)
    if class_axes is None:
        notes.append(
            convergence_warning(
                "the chains number their classes differently, and renumbering would change "
                "this model's density. Their samples are as drawn: do not pool them class by class."
            )
        )
    else:
        samples_by_chain = [
            permute_classes(samples, class_axes, permutation)
            for samples, permutation in zip(samples_by_chain, permutations, strict=True)
        ]
        permutations = permutations.sort(1).values  # the identity: the draws are renumbered
    notes += _disagreement_notes(chain_distance, best_chain)
    if origin.is_shared and len(state.chains) > 1:
        notes.append(SHARED_START_WARNING)
    notes += _param_notes(sampler.plan, log_likelihood, num_warmup)
    best_draws = [draw[best_chain] for draw in draws]
    notes += duration_bound_notes(
        state.chains[best_chain], best_draws, state.segments[best_chain], sampler.shards
    )
    if batch.is_prepared:
        notes.append(PREPARED_WARNING)

    latent = _stack(samples_by_chain)
    any_chain = state.chains[0]
    buffers = {
        name: buffer.expand(len(state.chains), len(draws), *buffer.shape)
        for name, buffer in _network_buffers(state.chains[best_chain]).items()
    }
    result = Result(
        samples=latent | _deterministic_samples(any_chain, samples_by_chain, len(draws)) | buffers,
        log_likelihood=log_likelihood,
        chain_distance=chain_distance,
        class_names=complete_class_names(class_names, permutations.size(1)),
        notes=[],
        record=_build_sampling_record(sampler.plan, state, num_warmup),
        fitted=_build_fitted_model(sampler, any_chain, batch, latent, permutations, best_chain),
        segmentation=Segmentation.from_batch(
            batch,
            state.segments[best_chain],
            sampler.frames.labels,
            Pieces.one_per_recording(batch.lengths),
        ),
    )
    result.fitted.origin = origin
    if min(len(draws), history.num_sweeps) < MIN_DRAWS:
        notes.append(
            convergence_warning(
                "too few draws to tell whether they can be trusted. Raise num_sweeps."
            )
        )
    else:
        notes += sampling_notes(result.diagnostics, log_likelihood, result.record)
    result.sampler_notes = notes
    result.notes = [str(note) for note in notes]
    return result


def _build_fitted_model(
    sampler: Sampler,
    chain: Chain,
    batch: Batch,
    latent: Values,
    permutations: Tensor,
    best_chain: int,
) -> FittedModel:
    """Collect all that a result needs in order to apply the model to new recordings.

    :param chain: any chain of the run, from which the model and its arguments are read.
    :param batch: the recordings that were fitted.
    :param latent: the draws of every latent site and param, of shape (H, draws, ...).
    :param permutations: (H, C). Class c in chain h of ``latent`` corresponds to class
        ``permutations[h, c]`` of the best chain. Each row is the identity if the draws have been
        renumbered already.
    :param best_chain: the index of the best chain.
    """
    bound_model = chain.bound_model
    hsmm = chain.trace().hsmm
    # An effect is the parameters of one group of recordings, or the weights of one covariate. It
    # has been learnt if any rank has data that use it.
    known_effects = {
        argument: sampler.shards.sum_over_ranks(is_used.long()) > 0
        for argument, is_used in effects_in_use(hsmm).items()
    }
    # A model may pick each recording's effects by the recording's index in the list of recordings.
    # Its predictions are then right only for the fitted recordings. The result keeps their
    # fingerprints (hashes), so that it can warn when it is given other recordings.
    fingerprints = None
    if assigns_effects_by_position(hsmm, bound_model.kwargs):
        fingerprints = recording_fingerprints(Signal(bound_model.data, bound_model.lengths))
    model, kwargs = private_copy(bound_model.model), copy_model_kwargs(bound_model.kwargs)
    call = BoundModel(model, bound_model.data, bound_model.lengths, kwargs)
    best_draw = select_draw(latent, best_chain, -1)
    reference = Reference.take(call, best_draw, HeldInputs.find(call, best_draw, chain.trace()))
    return FittedModel(
        model=model,
        preparation=Preparation.for_batch(batch),
        latent=latent,
        class_permutations=permutations,
        best_chain=best_chain,
        reads_data=any(term in sampler.plan.data_dependent_terms for term in (*PARTS, "inputs")),
        kwargs=kwargs,
        known_effects=known_effects,
        positional_fingerprints=fingerprints,
        original_model=bound_model.model,
        reference=reference,
        unused_elements=_find_unused_elements(sampler, chain.trace(), reference),
    )


def _find_unused_elements(
    sampler: Sampler, trace: ModelTrace, reference: Reference
) -> UnusedElements | None:
    """Find the elements of the sampled continuous sites that no rank's recordings use.

    A model without keyword arguments is not examined, since nothing tells it which to pick.

    :param trace: any trace of the run.
    """
    sites = [
        name
        for name, site in trace.sites.items()
        if not site.is_observed and has_continuous_prior(site.fn)
    ]
    is_used = {}
    if sites and reference.call.kwargs:
        is_used = used_elements(reference.call, reference.values, sites)
    by_rank = sampler.shards.gather(is_used)
    masks = {
        name: ~torch.stack([rank[name].cpu() for rank in by_rank]).any(0)
        for name in sites
        if all(name in rank for rank in by_rank)
    }
    return UnusedElements.from_masks(reference.values, masks)


def _build_sampling_record(plan: Plan, state: State, num_warmup: int) -> SamplingRecord:
    """Collect what the convergence diagnostics need to know about a run, besides its draws."""
    # A site may have several Hamiltonian updates. Report the highest of their divergence rates.
    divergence_rates: dict[str, float] = {}
    for update in plan.updates:
        if isinstance(update, HMCUpdate):
            rate = update.divergence_rate(state.chains)
            for site in update.sites:
                divergence_rates[site] = max(rate, divergence_rates.get(site, 0.0))
    trace = state.chains[0].trace()
    not_sampled = [*trace.params, *trace.conditioned]
    # Constant draws usually mean that a site is stuck. The exceptions are discrete sites, and sites
    # drawn exactly from a conjugate Dirichlet or Normal, whose draws are never rejected.
    discrete = [name for name, site in trace.sites.items() if not has_continuous_prior(site.fn)]
    may_be_constant = [*discrete, *plan.sites_updated_by(CollapsibleUpdate)]
    return SamplingRecord(num_warmup, divergence_rates, not_sampled, may_be_constant)


def _deterministic_samples(chain: Chain, samples_by_chain: list[Values], num_draws: int) -> Values:
    """Compute the model's deterministic sites, by executing it at every draw of every chain.

    :param chain: any chain of the run, from which the model is read.
    :param samples_by_chain: for each chain, the draws of each latent site, of shape (draws, ...).
    :returns: the values of each deterministic site, of shape (H, draws, ...).
    """
    if not chain.trace().deterministic:
        return {}
    deterministic_by_chain = []
    for samples in samples_by_chain:
        traces = [
            chain.bound_model.execute(select_draw(samples, draw)) for draw in range(num_draws)
        ]
        deterministic_by_chain.append(_stack([trace.deterministic for trace in traces]))
    return _stack(deterministic_by_chain)


def _network_buffers(chain: Chain) -> Values:
    """Return the buffers of the model's networks, named as Pyro names the networks' parameters.

    The running statistics of a normalisation layer in training mode are those of one execution at
    the chain's values, so that the network behaves much the same in evaluation mode.
    """
    if not chain.trace().params:
        return {}
    with restored_buffers() as modules, poutine.trace(param_only=True) as tracer:
        chain.bound_model.execute(chain.values)
    # A network's parameter is the second argument of its message.
    pyro_names = {
        id(node["args"][1]): name
        for name, node in tracer.trace.nodes.items()
        if len(node.get("args", ())) > 1
    }
    layers: list[Any] = [module for module in modules if hasattr(module, "running_mean")]
    momenta = [(layer, layer.momentum) for layer in layers if hasattr(layer, "momentum")]
    buffers = {}
    with restored_buffers():
        try:
            for layer, _ in momenta:
                layer.momentum = 1.0
            chain.bound_model.execute(chain.values)
        finally:
            for layer, momentum in momenta:
                layer.momentum = momentum
        for module in modules:
            prefixes = {
                pyro_names[id(parameter)].removesuffix(name)
                for name, parameter in module.named_parameters()
                if pyro_names.get(id(parameter), "").endswith(name)
            }
            for prefix, (name, buffer) in itertools.product(prefixes, module.named_buffers()):
                buffers[prefix + name] = buffer.detach().clone()
    return buffers


def _stack(value_sets: list[Values]) -> Values:
    """Stack several sets of values, site by site, along a new first axis."""
    return {name: torch.stack([values[name] for values in value_sets]) for name in value_sets[0]}


def _disagreement_notes(chain_distance: Tensor, best_chain: int) -> list[Note]:
    """Return a warning, in a list, if the other chains are far from the best, on average.

    :param chain_distance: (H, H), the share of frames on which each pair of chains differs.
    """
    mean_distance = float(chain_distance[best_chain].sum()) / max(1, len(chain_distance) - 1)
    if mean_distance <= MAX_DISAGREEMENT:
        return []
    text = (
        f"The chains disagree: they differ from the best on {mean_distance:.0%} of frames. The "
        "labels are the best chain's; treat them as one of several readings of the data."
    )
    return [Note.warning(NoteKind.CHAIN_DISAGREEMENT, text)]


def _param_notes(plan: Plan, log_likelihood: Tensor, num_warmup: int) -> list[Note]:
    """Return a warning, in a list, if Pyro params were not learnt or had not converged.

    Params are learnt during warm-up, and only if the user passed an optimiser. They count as not
    converged if the log likelihood was still rising when warm-up ended.

    :param log_likelihood: (H, sweeps), including the ``num_warmup`` sweeps of warm-up.
    """
    unlearnt = [name for name, reason in plan.fixed.items() if reason is FixedReason.UNLEARNT_PARAM]
    if unlearnt:
        text = (
            f"The params {abridge(unlearnt)} were not learnt: they stayed fixed at their starting "
            'values. To learn them, pass optim=pyro.optim.Adam({"lr": 0.02}) to BlockedGibbs.'
        )
        return [Note.warning(NoteKind.FIXED_PARAMS, text)]
    learnt = plan.sites_updated_by(MonteCarloEM)
    if learnt and was_still_rising(log_likelihood, num_warmup):
        text = (
            f"the params {abridge(learnt)} had not converged when warm-up ended. Raise "
            "num_warmup, optim_steps or the learning rate."
        )
        return [convergence_warning(text)]
    return []


# Label switching.


def match_chains(sampler: Sampler, state: State, reference_chain: int) -> tuple[Tensor, Tensor]:
    """Match the classes of each pair of chains, so that they agree on as many frames as possible.

    This is a linear assignment problem. If the user labelled some frames for the fit, the classes
    of those frames keep their numbers.

    :param state: holds the segmentations that are compared.
    :param reference_chain: the index of the chain whose numbering the others are to follow.
    :returns: the permutations (H, C) and the distances (H, H). Entry ``[h, c]`` of the permutations
        is the reference chain's number for class c of chain h. A distance is the share of frames on
        which two chains still differ after their classes have been matched.
    """
    num_classes = state.chains[0].trace().hsmm.num_classes
    num_chains = len(state.chains)
    permutations = torch.arange(num_classes, device=sampler.lengths.device).repeat(num_chains, 1)
    distance = torch.zeros(num_chains, num_chains, dtype=torch.float64)
    if num_chains == 1:
        return permutations, distance

    # For each pair of chains, count the frames that have each pair of classes.
    labels = [segments.frame_labels(sampler.lengths) for segments in state.segments]
    pairs = list(itertools.combinations(range(num_chains), 2))
    local_counts = [
        torch.bincount(labels[first] * num_classes + labels[second], minlength=num_classes**2)
        for first, second in pairs
    ]
    known_labels = sampler.frames.labels
    num_known_frames = torch.zeros_like(permutations[0])
    if known_labels is not None:
        num_known_frames = known_labels[known_labels >= 0].bincount(minlength=num_classes)
    is_pinned = (sampler.shards.sum_over_ranks(num_known_frames) > 0).diag().cpu().numpy()
    pair_counts = sampler.shards.sum_over_ranks(torch.stack(local_counts))

    for (first, second), counts in zip(pairs, pair_counts, strict=True):
        confusion = counts.view(num_classes, num_classes).cpu().numpy()
        # If the user labelled frames of a class, add the total count to that class's diagonal
        # entry, so that the class is matched with itself.
        first_to_second = match_classes(confusion + is_pinned * confusion.sum())
        agreement = confusion[range(num_classes), first_to_second].sum() / confusion.sum()
        distance[first, second] = distance[second, first] = 1 - agreement
        if second == reference_chain:
            permutations[first] = torch.as_tensor(first_to_second)
        elif first == reference_chain:
            permutations[second] = torch.as_tensor(first_to_second.argsort())
    return permutations, distance


def permute_classes(values: Values, class_axes: ClassAxes, permutation: Tensor) -> Values:
    """Return the sites' values with their classes renumbered, so that c becomes ``permutation[c]``.

    :param values: the value of each site. It may have extra leading axes, such as one for draws.
    :param class_axes: the axes of each site that are indexed by class.
    """
    old_classes = permutation.argsort()  # the old number of each new class
    permuted = {}
    for name, value in values.items():
        axes = class_axes[name]
        if axes is None:  # WITHOUT_DIAGONAL
            value = drop_diagonal(add_diagonal(value)[..., old_classes, :][..., old_classes])
        else:
            for axis in axes:
                value = value.index_select(axis, old_classes)
        permuted[name] = value
    return permuted


def with_permuted_classes(result: Result, class_axes: ClassAxes, permutation: Tensor) -> Result:
    """Return a result whose draws have class c renumbered to ``permutation[c]``, in every chain.

    Its segmentation and its names of classes are not changed.
    """
    fitted = replace(
        result.fitted,
        latent=permute_classes(result.fitted.latent, class_axes, permutation),
        class_permutations=permutation[result.fitted.class_permutations][:, permutation.argsort()],
    )
    samples = result.samples | fitted.latent
    if len(samples) > len(fitted.latent):  # some are deterministic, and must be computed again
        bound_model = fitted.bind(fitted.prepare(result.checked_recordings(None)))
        by_chain = [
            select_draw(fitted.latent, chain) for chain in range(len(result.log_likelihood))
        ]
        num_draws = next(iter(samples.values())).size(1)
        samples |= _deterministic_samples(
            Chain(bound_model, select_draw(by_chain[0], 0), {}), by_chain, num_draws
        )
    return replace(result, samples=samples, fitted=fitted)


def find_class_axes(sampler: Sampler, state: State, permutations: Tensor) -> ClassAxes | None:
    """Find which axes of each latent site are indexed by class.

    A Pyro model does not declare these axes, and an unrelated axis may also have size C. So up to
    ``MAX_AXIS_GUESSES`` guesses are tried, each of which names the class axes of every site. To
    test a guess, the first chain's classes are renumbered along the guessed axes and in its
    segmentation. The guess is accepted if the log joint stays the same. Every test uses the same
    renumbering: a cyclic shift of the classes that at least one chain must renumber.

    :param permutations: (H, C), the renumbering that each chain needs. If no chain needs any, no
        guess is tried, and every site is reported as having no class axes.
    :returns: the axes, or None if no guess is accepted. That usually means that the classes are not
        exchangeable, such as when they have different priors.
    """
    chain, segments = state.chains[0], state.segments[0]
    identity = permutations[0].sort().values
    is_renumbered = (permutations != identity).any(0)
    if not is_renumbered.any():
        return dict.fromkeys(chain.values, ())

    def log_joint_at(values: Values, segments: Segments) -> Tensor:
        """Return the log joint of these values, this segmentation and all ranks' data."""
        trace = chain.bound_model.execute(values)
        with torch.random.fork_rng():  # missing values get the same random numbers in every call
            statistics = sampler.local_statistics(trace, segments)
        return log_joint(trace, sum_statistics_over_ranks([statistics], sampler.shards)[0])

    renumbered_classes = is_renumbered.nonzero()[:, 0]
    cycle = identity.index_put((renumbered_classes,), renumbered_classes.roll(1))
    expected = log_joint_at(chain.values, segments)
    cycled_segments = segments._replace(label=cycle[segments.label])

    known_axes = _known_class_axes(chain.trace(), sampler.plan)
    candidates_by_site = [
        [known_axes[name]] if name in known_axes else list(_candidate_class_axes(value, len(cycle)))
        for name, value in chain.values.items()
    ]
    for guess in itertools.islice(itertools.product(*candidates_by_site), MAX_AXIS_GUESSES):
        class_axes = dict(zip(chain.values, guess, strict=True))
        try:
            actual = log_joint_at(permute_classes(chain.values, class_axes, cycle), cycled_segments)
        except torch.linalg.LinAlgError:  # the guess permuted only the rows of a precision matrix
            continue
        if (actual - expected).abs() < ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * expected.abs():
            return class_axes
    return None


def _known_class_axes(trace: ModelTrace, plan: Plan) -> ClassAxes:
    """Return the class axes of the sites whose use in the model makes guessing unnecessary.

    These are the sites that the model passes unchanged as the HSMM's ``initial`` or ``transition``,
    or as the ``precision``, ``weights``, ``lag_weights`` or ``input_weights`` of a
    ``LinearGaussian`` emission. A site that is the prior mean of such weights is included too, if
    one conjugate update draws both the mean and the weights.
    """
    hsmm = trace.hsmm
    has_full_covariance = getattr(base_distribution(hsmm.emission), "full_covariance", False)
    axes_by_argument: ClassAxes = {
        "initial": (-1,),
        "transition": (-2, -1) if hsmm.self_transitions else WITHOUT_DIAGONAL,
        "weights": (-3,),
        "lag_weights": (-4,),
        "input_weights": (-3,),
        "precision": (-3,) if has_full_covariance else (-2,),
    }
    arguments = conjugate_arguments(trace)
    argument_by_site = {
        name: argument
        for name, site in trace.sites.items()
        for argument, value in arguments.items()
        if value is site.value
    }

    # A coefficient block is one site of weights in a conjugate Normal update, and the block's
    # parent is the site that serves as its prior mean. The parent has the same class axis as the
    # block, unless all classes share one parent.
    class_axes: ClassAxes = {}
    for update in plan.updates:
        for block in getattr(update, "coefficient_blocks", ()):
            if block.parent is not None and block.num_parent_classes == 1:
                class_axes[block.parent] = ()
            elif block.parent is not None and block.site in argument_by_site:
                argument_by_site[block.parent] = block.role

    for name, argument in argument_by_site.items():
        axes = axes_by_argument[argument]
        shape = trace.sites[name].value.shape
        if axes is not None:
            # A site that all classes share lacks the axis, or has size 1 along it.
            axes = tuple(
                axis for axis in axes if -axis <= len(shape) and shape[axis] == hsmm.num_classes
            )
        class_axes[name] = axes
    return class_axes


def _candidate_class_axes(value: Tensor, num_classes: int) -> Iterator[SiteAxes]:
    """Yield the guesses at a site's class axes that its shape allows, the likeliest first.

    The last guess is always the empty tuple, which means that the site has no class axis.
    """
    axes = [axis for axis in range(-value.dim(), 0) if value.size(axis) == num_classes]
    if value.dim() == 2 and len(axes) == 2:  # probably a transition matrix
        yield (-2, -1)
    if value.shape[-2:] == (num_classes, num_classes - 1) and (value >= 0).all():
        yield WITHOUT_DIAGONAL
    yield from ((axis,) for axis in axes)
    if value.dim() > 2 and axes[-2:] == [-2, -1]:  # perhaps a batch of transition matrices
        yield (-2, -1)
    yield ()
