"""Draw the first parameter values and the first segmentation of each Gibbs chain.

``initial_chains`` creates each ``Chain``, which holds values for the model's latent sites.
``random_start`` and ``kmeans_start`` add a segmentation, which makes a ``State`` that the sampler
can sweep. That segmentation is not a draw from the model, so the state's log likelihood is set to
minus infinity. A ``WarmStart`` continues from a search or an earlier fit instead.

A *frame* is one time step, and the *emission* is its distribution. A *class* is a hidden state,
and a segment's *label* is its class. The *plan* is the choice of an update for each latent site.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.families import (
    base_distribution,
    impossible_frames,
    support_has_parameters,
)
from pyro_rffhsmm.distributions.validation import check_support
from pyro_rffhsmm.infer.search.surrogate import sum_by_label
from pyro_rffhsmm.ops.types import Segments, ceil_div, split_evenly
from pyro_rffhsmm.results.prediction import ChainOrigin
from pyro_rffhsmm.sweep.plan import Plan, offset_site
from pyro_rffhsmm.sweep.sampler import Sampler, State
from pyro_rffhsmm.sweep.tracing import MAX_START_SHRINKAGE, BoundModel, Chain, Values, initial_trace
from pyro_rffhsmm.sweep.updates.base import CollapsibleUpdate
from pyro_rffhsmm.sweep.updates.conjugate import GammaPrecision, WishartPrecision
from pyro_rffhsmm.sweep.updates.durations import DurationResampling
from pyro_rffhsmm.sweep.updates.hmc import HMCUpdate
from pyro_rffhsmm.sweep.updates.regression import prior_moments

# The most draws from the prior that are tried, to find an emission whose support covers the data.
MAX_REDRAWS = 200
# A prior's median is estimated from this many draws.
NUM_MEDIAN_DRAWS = 255
# A warm start first updates the sites this many times given its segmentation, to tune the updates.
NUM_WARMUP_UPDATES = 2
# The number of such updates if some sites may start far from their posterior, or need Hamiltonian
# Monte Carlo, whose tuning is slower.
NUM_LONG_WARMUP_UPDATES = 16
# The `max_prior_loss` for the values of an earlier fit, whose priors may have been quite different.
# A few updates could not return from further out in a prior's tail.
MAX_PRIOR_LOSS = 20


class WarmStart(NamedTuple):
    """One state from which all the chains of a run start.

    :ivar values: starting values by site. Those that do not suit the model are ignored.
    :ivar segments: the segmentation of an earlier fit, or None to draw one given the values.
    :ivar origin: what the result records about this start.
    :ivar separate_offsets: as in ``make_plan``.
    """

    values: Values
    segments: Segments | None
    origin: ChainOrigin
    separate_offsets: bool

    def first_chain(self, bound_model: BoundModel, plan: Plan) -> Chain:
        """Return a chain at the starting values. Sites without one start as in any other run."""
        chain = central_chain(bound_model, plan)
        adopt_values(chain, self.values, math.inf if self.segments is None else MAX_PRIOR_LOSS)
        return chain

    def state(self, sampler: Sampler, chain: Chain, num_chains: int) -> State:
        """Return the starting state, after warming up one chain and copying it.

        :param chain: the result of ``first_chain``.
        """
        chains = sampler.broadcast_values([chain])
        is_long = self.segments is not None or sampler.plan.sites_updated_by(HMCUpdate)
        if self.segments is None:
            state = sampler.start_from(chains)
        else:
            state = State(chains, [self.segments], torch.full((1,), -torch.inf))
        chains = sampler.fit_parameters(
            state,
            tune=True,
            may_be_impossible=True,
            num_updates=NUM_LONG_WARMUP_UPDATES if is_long else NUM_WARMUP_UPDATES,
        )
        if self.segments is not None:  # the earlier fit's segmentation may not suit this model
            state = sampler.start_from(chains)
        return state._replace(chains=chains).select_chains([0] * num_chains)


def initial_chains(
    bound_model: BoundModel, plan: Plan, num_chains: int, init: Mapping[str, Tensor]
) -> list[Chain]:
    """Create chains with independent random starting values for the latent sites.

    A site that is in ``init`` starts at the value given there. A discrete site starts at a draw
    from its prior. A site with a conjugate update also starts at a prior draw, because that update
    does not depend on the site's current value. Other sites start at a random value in the bulk of
    their prior, because a chain may never recover from a draw in the tails.

    If some frame is then outside the emission's support, and that support depends on parameters,
    the sites that have a density-based update (such as HMC) and are not in ``init`` are redrawn
    from their priors.

    :param bound_model: the model with its data and arguments.
    :param plan: tells which update each site has.
    :param init: the user's starting values ``(num_chains, ...)`` for some sites, by name.
    :raises ValueError: if an entry of ``init`` has an unknown name or a wrong shape, or lies
        outside its prior's support; or if some frame stays outside the emission's support.
    """
    conjugate_sites = plan.sites_updated_by(CollapsibleUpdate, GammaPrecision, WishartPrecision)
    # The keys of `plan.non_conjugate_reasons` are the sites that have a density-based update.
    redrawable_sites = [name for name in plan.non_conjugate_reasons if name not in init]
    chains = []
    for index in range(num_chains):
        chain = Chain.from_trace(bound_model, initial_trace(bound_model, conjugate_sites))
        shapes = {name: (num_chains, *value.shape) for name, value in chain.values.items()}
        for name, value in init.items():
            if value.shape != shapes.get(name):
                raise ValueError(
                    f"init[{name!r}] does not fit the latent sites, which are {shapes}."
                )
            chain.set(name, value[index].detach())
        for name, site in chain.trace().sites.items():
            if name in init and site.log_prob() == -math.inf:
                raise ValueError(f"init[{name!r}] is outside the support of that site's prior.")
        _redraw_until_data_is_possible(chain, redrawable_sites)
        chains.append(chain)
    return chains


def adopt_values(chain: Chain, values: Values, max_prior_loss: float = math.inf) -> list[str]:
    """Give the chain each value that has its site's shape and lies in its prior's support.

    The values may come from another model, so any others are ignored. So are the values of sites
    that the chain's model conditions on.

    :param max_prior_loss: a value is also ignored if its log prior density, for each element, is
        more than this far below that of the chain's own value.
    :returns: the names of the sites that were set.
    """
    adopted = []
    for name, old_value in list(chain.values.items()):
        trace = chain.trace()  # this site's prior may depend on the values adopted so far
        if name in trace.conditioned or name not in values or values[name].shape != old_value.shape:
            continue
        value = values[name].detach().to(old_value)
        if (site := trace.sites.get(name)) is not None:
            loss = site.log_prob() - site._replace(value=value).log_prob()
            if not loss / max(1, value.numel()) < max_prior_loss:
                continue
        chain.set(name, value)
        adopted.append(name)
    return adopted


def central_chain(bound_model: BoundModel, plan: Plan) -> Chain:
    """Return a chain as ``initial_chains`` does, but with some sites at the centre of their priors.

    Any offsets of groups start at their prior mean, so that the templates start out unshifted. The
    sites of the durations start at their prior median, since a search that starts with too short
    segments tends to keep fragments of motions.
    """
    (chain,) = initial_chains(bound_model, plan, 1, {})
    trace = chain.trace()
    if (name := offset_site(trace)) is not None:
        site = trace.sites[name]
        prior_mean, _ = prior_moments(base_distribution(site.fn), site.value)
        chain.set(name, prior_mean.expand_as(site.value))
    for name in plan.sites_updated_by(DurationResampling):
        site = trace.sites[name]
        with suppress(NotImplementedError):  # an improper prior cannot be sampled
            median = site.fn.sample((NUM_MEDIAN_DRAWS,)).median(0).values
            # The median of a vague prior on positive numbers may be absurdly small.
            is_usable = median.abs() * MAX_START_SHRINKAGE > site.value.abs()
            chain.set(name, median.where(is_usable, site.value))
    return chain


def random_start(sampler: Sampler, chains: list[Chain]) -> State:
    """Return a state in which each chain has evenly spaced segments with random classes."""
    segments = [_random_segments(chain.trace().hsmm, sampler.lengths) for chain in chains]
    return State(chains, segments, torch.full((len(chains),), -torch.inf))


def kmeans_start(sampler: Sampler, chains: list[Chain]) -> State:
    """Return a state like ``random_start``'s, but with classes from clustering the segments.

    The segments' mean frames are clustered by k-means++ seeding, with no further iterations. With
    random labels, all classes would start with nearly the same parameters; here they start far
    apart.

    The clustering is skipped, and the labels stay random, if the emission is regressed on
    covariates (inputs) or has separate parameters for groups of recordings, such as subjects. The
    segments' means could then reflect the covariates or the groups more than the motions.
    """
    state = random_start(sampler, chains)
    hsmm = chains[0].trace().hsmm
    has_group_axis = len(hsmm.emission_shape) == 3
    if has_group_axis or hsmm.inputs is not None:
        return state
    centred = (sampler.frames.value - sampler.frames.centre).nan_to_num_()
    relabelled = []
    for segments in state.segments:
        segment_index, _ = segments.segment_and_age(sampler.lengths)
        totals = sum_by_label(centred, segment_index, len(segments.label))
        label = _kmeans_plus_plus_labels(totals / segments.duration[:, None], hsmm.num_classes)
        relabelled.append(segments._replace(label=label))
    return state._replace(segments=relabelled)


def _redraw_until_data_is_possible(chain: Chain, sites: list[str]) -> None:
    """Redraw these sites of the chain from the prior until the emission's support covers the data.

    Redrawing can help only if the support depends on parameters, as in a uniform distribution. A
    fixed support is only checked.

    :raises ValueError: naming a frame that is still impossible at the end.
    """
    trace = chain.trace()
    can_change_support = sites and support_has_parameters(trace.hsmm.emission)
    for _ in range(MAX_REDRAWS if can_change_support else 0):
        if not impossible_frames(trace.hsmm.emission, trace.observed_data).any():
            return
        prior_draw = initial_trace(chain.bound_model, sites_to_draw=chain.values).latent_values()
        for name in sites:
            chain.set(name, prior_draw[name])
        trace = chain.trace()
    check_support(trace.hsmm.emission, trace.observed_data, chain.bound_model.lengths)


def _random_segments(hsmm: HiddenSemiMarkov, lengths: Tensor) -> Segments:
    """Cut each recording into segments of nearly equal duration, with uniformly random classes.

    A target duration is drawn for each recording, from the model's duration distribution averaged
    over the classes. The number of segments is chosen to come near that target, within the allowed
    durations. If no allowed durations add up to the recording's length, the last segment runs past
    the recording's end.
    """
    shortest, longest = hsmm.min_duration, hsmm.max_duration
    duration_weights = hsmm.log_tables().duration[0].exp().sum((0, 1))
    target_duration = shortest + torch.multinomial(duration_weights, len(lengths), replacement=True)
    num_segments = (lengths / target_duration).round().long().minimum(lengths // shortest)
    num_segments = num_segments.maximum(ceil_div(lengths, longest))
    sequence, start, stop = split_evenly(lengths.maximum(num_segments * shortest), num_segments)
    return Segments(sequence, start, stop - start, torch.randint_like(start, hsmm.num_classes))


def _kmeans_plus_plus_labels(points: Tensor, num_classes: int) -> Tensor:
    """Draw a centre for each class from the points (n, channels), and label points by the nearest.

    The first centre is drawn uniformly. After that, a point's probability is proportional to its
    squared distance from the nearest centre so far: Arthur and Vassilvitskii (2007), "k-means++:
    the advantages of careful seeding".
    """
    nearest_distance = torch.full_like(points[:, 0], math.inf)
    label = points.new_zeros(len(points)).long()
    for new_label in range(num_classes):
        # `multinomial` needs weights that are finite and not all zero.
        seed = torch.multinomial(nearest_distance.clamp(1e-30, 1e30), 1)
        distance = (points - points[seed]).square().sum(1)
        label = label.masked_fill(distance < nearest_distance, new_label)
        nearest_distance = nearest_distance.minimum(distance)
    return label
