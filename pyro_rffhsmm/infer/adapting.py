"""``adapt``, which infers a new subject's parameters while the rest of a fitted model stays fixed.

A model can treat subjects differently in two ways. It can put recordings into *groups* that have
their own parameters, or it can have *inputs*. Inputs are covariates of each frame, such as a
one-hot code of the subject, on which the emission or the transitions are regressed. The *effect* of
a group, or of one column of the inputs, is the set of parameters that apply only to it. An effect
is *known* if it was inferred from recordings that use it. A fit's ``Result`` refuses to predict
with an unknown effect, so ``adapt`` must also work out which effects the new result knows.

The *adapted* sites are those that are sampled again, and all others are *fixed*. A *class* is a
hidden state of the hidden semi-Markov model (HSMM), a *frame* is a time step, and a *trace* is the
record of one execution of the Pyro model.
"""

from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_rffhsmm.distributions.families import base_constraint, base_distribution
from pyro_rffhsmm.distributions.hsmm import batched_transition_weights
from pyro_rffhsmm.distributions.linear_gaussian import as_regression, without_regressors
from pyro_rffhsmm.infer.history import History
from pyro_rffhsmm.infer.search.config import SearchConfig
from pyro_rffhsmm.infer.search.driver import anneal
from pyro_rffhsmm.infer.search.starts import random_start
from pyro_rffhsmm.infer.summary import summarise
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.results.model_arguments import effects_in_use, require_known_effects
from pyro_rffhsmm.results.segmentation import Segmentation
from pyro_rffhsmm.results.unused import UnusedElements
from pyro_rffhsmm.signals.recordings import Sequences
from pyro_rffhsmm.sweep.plan import make_plan
from pyro_rffhsmm.sweep.sampler import Sampler, State
from pyro_rffhsmm.sweep.supports import different_value, has_continuous_prior
from pyro_rffhsmm.sweep.tracing import (
    BoundModel,
    Chain,
    ModelKwargs,
    ModelTrace,
    Values,
    initial_trace,
    select_draw,
)
from pyro_rffhsmm.sweep.updates.base import UserUpdate
from pyro_rffhsmm.sweep.updates.regression import prior_moments
from pyro_rffhsmm.util.checks import check_count
from pyro_rffhsmm.util.global_state import distribution_validation, isolated_state
from pyro_rffhsmm.util.notes import issue_warnings
from pyro_rffhsmm.util.shards import Shards

# The number of chains for each of the two kinds of starting state that `_find_start` tries.
NUM_STARTS_PER_KIND = 3
# The search for a starting state. It only anneals, which means that it sweeps with a tempered
# likelihood. It has no rounds of splitting and merging classes, because the classes are already
# fitted.
ANNEALING = SearchConfig(rounds=0)

# A flag for each effect. The possible keys are "groups", "inputs" (those of the emission) and
# "transition_inputs". Each value is a boolean vector with an entry for each group or input column.
EffectFlags = dict[str, Tensor]


def adapt(
    result: Result,
    sequences: Sequences,
    sites: str | Sequence[str],
    *,
    model_kwargs: ModelKwargs | None = None,
    updates: Mapping[str, UserUpdate] | None = None,
    num_sweeps: int = 60,
    seed: int = 0,
) -> Result:
    """Infer some sites of a fitted model from new recordings, and keep all other sites fixed.

    Use this for a subject that was not in the fit, if the model has parameters for each subject.
    The fixed sites keep their values from the last draw of the chain ``result.best_chain``. The new
    result has one chain. No known labels can be given for the new recordings.

    :param result: the fit to start from. It is not changed.
    :param sequences: the new recordings, as a list of arrays, tensors or DataFrames of shape
        ``(frames, channels)``, or a single one. They must have the channels of the fitted ones.
    :param sites: the name of the site to infer, or a list of names. Name every site that holds
        parameters for each subject. In any such site that you leave out, a new subject gets the
        parameters of the fitted subject with the same index.
    :param model_kwargs: the model's keyword arguments for the new recordings. A new subject may
        take any index that the model has parameters for, even that of a fitted subject. Python
        numbers, strings and None carry over from the fit; other arguments must be given again.
    :param updates: your own updates for any of ``sites``, by name. Each is a function that returns
        the site's next value; :class:`BlockedGibbs` describes its argument.
    :param num_sweeps: the number of Gibbs sweeps, at least 2. The first half are warm-up, and their
        draws are discarded.
    :param seed: a non-negative integer. The same seed gives the same result.
    :returns: a new :class:`Result`, whose labels and segments are those of the new recordings, with
        the same classes as ``result``. It can predict and stream for the subjects of the new
        recordings. Any other subject's parameters in ``sites`` are drawn again without data, so do
        not use the new result for that subject.
    :raises ValueError: if ``sites`` are not sampled sites of the model, or if the new recordings
        need a subject's parameters that are neither in ``sites`` nor were inferred from data in the
        original fit.

    Example:

    >>> import pyro
    >>> import pyro.distributions as dist
    >>> import torch
    >>> from pyro_rffhsmm import BlockedGibbs, HiddenSemiMarkov, LinearGaussian, adapt, datasets
    >>> def model(data, lengths, subject):  # 3 classes, 3 channels and 2 subjects
    ...     means = pyro.sample("means", dist.Normal(0.0, 1.0).expand([3, 1, 3]).to_event(3))
    ...     offsets = pyro.sample("offsets", dist.Normal(0.0, 9.0).expand([1, 2, 3]).to_event(3))
    ...     one_hot = torch.eye(2)[subject].repeat_interleave(lengths, 0)
    ...     emission = LinearGaussian(
    ...         torch.ones(30, 1), means, 1.0, inputs=one_hot, input_weights=offsets
    ...     )
    ...     uniform = torch.full((3, 3), 1 / 3)
    ...     hsmm = HiddenSemiMarkov(
    ...         uniform[0], uniform, dist.Poisson(20.0), emission,
    ...         min_duration=15, max_duration=30, lengths=lengths,
    ...     )
    ...     pyro.sample("obs", hsmm, obs=data)
    >>> first, second = datasets.gestures(2, 6, num_classes=3)
    >>> result = BlockedGibbs(model).run(first, 4, model_kwargs={"subject": [0]})
    >>> adapted = adapt(result, second + 5, "offsets", model_kwargs={"subject": [1]}, num_sweeps=8)
    >>> adapted.samples["offsets"].shape  # one chain, four draws, and the site's shape
    torch.Size([1, 4, 1, 2, 3])
    >>> torch.equal(adapted.samples["means"][0, -1], result.samples["means"][0, -1])
    True
    """
    check_count("num_sweeps", num_sweeps, 2)
    check_count("seed", seed, 0)
    batch = result.fitted.preparation.check(sequences)
    fitted = result.fitted.with_model_kwargs(model_kwargs, batch)
    last_draw = select_draw(fitted.latent, fitted.best_chain, -1)
    sites = [sites] if isinstance(sites, str) else list(sites)
    sampled = [name for name in last_draw if name not in result.record.params]
    if not sites or not set(sites) <= set(sampled):
        raise ValueError(f"sites must name some of the sampled sites {sampled}, not {sites}.")
    fixed_values = {name: value for name, value in last_draw.items() if name not in sites}
    signal = fitted.preparation(batch)
    fitted.require_unchanged(signal, priors_of=sites)
    bound_model = fitted.bind(signal)._replace(fixed=fixed_values)
    old_masks = fitted.unused_elements.masks if fitted.unused_elements else {}
    unused_and_fixed = {name: mask for name, mask in old_masks.items() if name not in sites}
    num_warmup = num_sweeps // 2

    with isolated_state(seed), distribution_validation(False):
        with distribution_validation(True):
            trace = initial_trace(bound_model)
            trace.hsmm.check_value(trace.observed_data, single=True)
        try:
            known_effects = _known_effects_after_adapting(
                bound_model, trace, sites, fitted.known_effects
            )
            if unused_and_fixed:
                values = trace.latent_values()
                UnusedElements(values, unused_and_fixed).require_not_used(fitted.bind(signal))
        except ValueError as error:
            error.add_note(
                f"Not all of those effects are in the sites {sites}. Name the others too."
            )
            raise
        # The other sites and params are fixed on purpose, so no note should warn about them.
        plan = make_plan(bound_model, trace.latent_values(), updates or {})._replace(fixed={})
        frames = trace.hsmm.make_frames(trace.observed_data, None)
        sampler = Sampler(plan, frames, bound_model.lengths, Shards(False))
        state = _find_start(sampler, Chain.from_trace(bound_model, trace), sites)
        history = History.starting_at(state)
        for sweep in range(num_sweeps):
            is_warmup = sweep < num_warmup
            state = sampler.sweep(history.state, tune=is_warmup)
            history = history.with_sweep(state, keep_draw=not is_warmup)
        adapted = summarise(sampler, history, num_warmup, batch, result.class_names)

    # The new result prepares recordings, and merges and names classes, as the original does.
    adapted.fitted.preparation = fitted.preparation
    adapted.fitted.known_effects = known_effects
    adapted.fitted.merging = fitted.merging
    adapted.fitted.original_model = fitted.original_model
    new_masks = adapted.fitted.unused_elements.masks if adapted.fitted.unused_elements else {}
    adapted.fitted.unused_elements = UnusedElements.from_masks(
        select_draw(adapted.fitted.latent, 0, -1), new_masks | unused_and_fixed
    )
    adapted.class_names = list(result.class_names)
    segments = fitted.merging.map_segments(adapted.segmentation.segments)
    adapted.segmentation = Segmentation.from_batch(
        batch, segments, None, fitted.preparation.pieces(batch)
    )
    adapted.background = result.background
    issue_warnings(adapted.sampler_notes)
    return adapted


def _find_start(sampler: Sampler, chain: Chain, sites: list[str]) -> State:
    """Anneal several chains from two kinds of start, and return the best chain's state.

    The first kind sets each adapted site to its prior mean if the site is continuous and
    unconstrained. It then draws a segmentation given the sites. This kind suits a typical subject,
    because the prior means label such a subject's frames well enough.

    The second kind keeps the values of ``chain`` and has a random segmentation. It suits a subject
    whose frames have a large offset, because the offset can be estimated even from wrong labels.

    The chains are compared by their log likelihood, with the segmentation summed out, plus the log
    prior of the adapted sites.

    :param chain: a chain at random starting values.
    :param sites: the names of the adapted sites.
    """
    at_prior_mean = chain.copy()
    for name in sites:
        prior = at_prior_mean.trace().sites[name].fn
        value = at_prior_mean.values[name]
        if has_continuous_prior(prior) and base_constraint(prior.support) is constraints.real:
            prior_mean = prior_moments(base_distribution(prior), value)[0]
            at_prior_mean.set(name, prior_mean.expand_as(value))
    mean_starts = sampler.start_from([at_prior_mean] * NUM_STARTS_PER_KIND)
    random_starts = random_start(sampler, [chain] * NUM_STARTS_PER_KIND)
    all_starts = State(
        chains=mean_starts.chains + random_starts.chains,
        segments=mean_starts.segments + random_starts.segments,
        log_likelihood=torch.zeros(2 * NUM_STARTS_PER_KIND),  # a placeholder until the next sweep
    )

    *_, annealed = anneal(sampler, all_starts, ANNEALING, is_random=True)
    # Annealing ends below an inverse temperature of 1, so make two ordinary sweeps before judging.
    state = sampler.sweep(sampler.sweep(annealed, tune=True), tune=True)
    log_priors = [
        sum(candidate.trace().sites[name].log_prob() for name in sites)
        for candidate in state.chains
    ]
    best = int((state.log_likelihood + state.log_likelihood.new_tensor(log_priors)).argmax())
    return State([state.chains[best]], [state.segments[best]], state.log_likelihood[best, None])


def _known_effects_after_adapting(
    bound_model: BoundModel,
    trace: ModelTrace,
    sites: list[str],
    known_before: Mapping[str, Tensor],
) -> EffectFlags:
    """Return which effects the adapted result will know.

    An effect that depends on an adapted site is known only if the new recordings use it. An effect
    that depends on a fixed site is known only if the original fit knew it. An effect that depends
    on both kinds of site must meet both conditions.

    :param bound_model: the model with the new recordings and the values of the fixed sites.
    :param trace: any trace of that model.
    :param sites: the names of the adapted sites.
    :param known_before: which effects the original fit knew.
    :raises ValueError: if the new recordings use an effect that will not be known.
    """
    nothing_fixed = bound_model._replace(fixed={})
    is_used = effects_in_use(trace.hsmm)
    in_adapted_sites = _effects_that_depend_on(sites, nothing_fixed, trace.latent_values())
    in_fixed_sites = _effects_that_depend_on(
        bound_model.fixed, nothing_fixed, trace.latent_values()
    )

    can_be_known = {}
    for key, used in is_used.items():
        was_known = known_before.get(key, used).to(used.device)
        # If the number of groups or inputs has changed, the original fit's flags do not apply.
        is_comparable = was_known.shape == used.shape
        can_be_known[key] = ~in_fixed_sites[key] | (was_known if is_comparable else False)
    require_known_effects(trace.hsmm, can_be_known)
    return {key: can_be_known[key] & (is_used[key] | ~in_adapted_sites[key]) for key in is_used}


def _effects_that_depend_on(
    sites: Iterable[str], bound_model: BoundModel, values: Values
) -> EffectFlags:
    """Change each of these sites in turn, and flag the effects that depend on any of them.

    An input column is flagged if its regression weights change with a site. Either all groups are
    flagged or none is. They are flagged only if one of ``sites`` has a batch axis with a separate
    entry for each group.

    :param values: the values of all latent sites and params, from which the changes are made.
    """
    trace = bound_model.execute(values)
    prior_draw = initial_trace(bound_model, sites_to_draw=values).latent_values()
    before = _effect_values(trace)

    def changed_effects(name: str, new_value: Tensor) -> EffectFlags:
        """Return which effects change when one site takes a new value."""
        after = _effect_values(bound_model.execute(values | {name: new_value}))
        return {key: (after[key] != before[key]).any(1) for key in before}

    depends = {key: rows.new_zeros(len(rows), dtype=torch.bool) for key, rows in before.items()}
    for name in set(sites) & trace.sites.keys():
        prior = trace.sites[name].fn
        value = values[name]
        new_value = different_value(prior, value, prior_draw[name])
        for key, has_changed in changed_effects(name, new_value).items():
            if key != "groups":
                depends[key] |= has_changed

        # Groups need another test, because a shared site also changes every group's parameters.
        # So change only the first entry along one axis of the site. If exactly one group changes,
        # that axis has an entry for each group.
        num_batch_axes = value.dim() - len(base_distribution(prior).event_shape)
        for axis in range(num_batch_axes):
            if "groups" in depends and value.size(axis) == trace.hsmm.num_groups:
                first_entry_changed = value.select_scatter(new_value.select(axis, 0), axis, 0)
                depends["groups"] |= changed_effects(name, first_entry_changed)["groups"].sum() == 1
    return depends


def _effect_values(trace: ModelTrace) -> dict[str, Tensor]:
    """Return numbers that represent each effect, so that two traces can be compared.

    :returns: a matrix for each key of ``EffectFlags`` that applies. For inputs, it has a row of
        regression weights for each input column. For groups, it has a row for each group. That row
        holds the group's log probabilities of classes and durations, its regression weights, and
        its emission's log densities at the first frame of the data. Numbers that the groups share
        are in every row.
    """
    hsmm = trace.hsmm
    regression = as_regression(hsmm.emission)
    weights_by_key = {
        "inputs": None if regression is None else regression.input_weights,
        "transition_inputs": hsmm.transition_weights,
    }
    effects = {
        key: weights.movedim(-2, 0).flatten(1)
        for key, weights in weights_by_key.items()
        if weights is not None
    }
    if hsmm.groups is not None and hsmm.num_groups > 1:
        # The emission may be any distribution, so it is represented by its density at one frame.
        test_frame = trace.observed_data.nan_to_num()[0]
        log_probs = without_regressors(hsmm.emission).log_prob(test_frame).nan_to_num()
        # Each of these has shape (1, groups or 1, ...).
        parameters = [*hsmm.log_tables(), hsmm.flatten_to_chains(log_probs, 2)]
        if regression is not None and (slopes := regression.slopes()) is not None:
            parameters.append(hsmm.flatten_to_chains(slopes, 3))
        if hsmm.transition_weights is not None:
            parameters.append(batched_transition_weights(hsmm))
        effects["groups"] = torch.cat(
            [parameter[0].flatten(1).expand(hsmm.num_groups, -1) for parameter in parameters], 1
        )
    return effects
