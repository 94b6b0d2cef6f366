"""Gibbs updates for regression weights whose prior is a mixture of Normals.

The Laplace, Cauchy and Student-t distributions are mixtures of Normals over the variance (Andrews
and Mallows, 1974, "Scale mixtures of normal distributions"), and a spike-and-slab prior is a finite
mixture. A weight's *component* is the Normal that it was drawn from, and ``NormalComponents`` holds
each component's ``loc`` and ``variance``. Given the components, the weights of a ``LinearGaussian``
emission (a regression with Gaussian noise) are conjugate.

``sweep.plan`` chooses ``MixtureWeights`` if the weights' prior is itself such a mixture.
``ChannelwiseMixtureWeights`` and ``GroupOffsets`` draw smaller sets of weights in turn, where a
joint draw would be slow. The plan can choose ``ElementwisePriorResampling`` if the model states the
mixture through a second site, such as the local scales of a horseshoe prior.

A sampler that only alternates between weights and components seldom takes a weight out of a spike
or a far tail. Resampling the components with the weights integrated out can do that in one step.
``resample_priors`` does so, and calls a component the weight's *Normal prior*.

Terms:

- A *class* is a hidden state, and a *group* is a set of recordings that share parameters, such as
  one subject's. A *frame* is one time step of a recording, and a *channel* is one of its
  dimensions.
- A *coefficient block* is a site that holds weights of the ``LinearGaussian``, or that is the prior
  mean (the *parent*) of another coefficient block.
- A coefficient block is *independent* (``is_independent_block``) if it has separate weights for
  each of the emission's groups and classes, has no parent, and is not itself a parent. Given the
  other sites, such a block splits into *separate regressions*, one for each pair of a group and a
  class. If the channels' noise is independent, each of those regressions splits further by channel.
- A ``Chain`` holds the current value of every site in one Markov chain. A *trace* is one execution
  of the Pyro model, and the *statistics* are the counts and sums of the current segmentation.
"""

from collections.abc import Sequence
from typing import Any, Self

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_rffhsmm.distributions.families import base_distribution, is_family
from pyro_rffhsmm.sweep.dependence import Dependence
from pyro_rffhsmm.sweep.statistics import Statistics
from pyro_rffhsmm.sweep.tracing import Chain, ModelTrace
from pyro_rffhsmm.sweep.updates.base import (
    ConditionalDensity,
    DensityBasedUpdate,
    NormalComponents,
    Update,
)
from pyro_rffhsmm.sweep.updates.block_gaussian import (
    RegressionPosterior,
    RegressionSums,
    draw_along_axes,
)
from pyro_rffhsmm.sweep.updates.regression import (
    CoefficientBlock,
    NormalWeights,
    independent_block_conditional,
    is_independent_block,
    make_term,
    regression_sums,
    store_weights,
    to_site_values,
    with_group_and_class_axes,
)

# How many times a sweep draws the components and then the weights. Each round costs one
# factorisation of the weights' precision matrix.
NUM_ROUNDS = 4
# The number of rounds in a chain's first sweep of warm-up. Under a narrow prior, the weights need
# several rounds to grow to the size that the data call for.
NUM_FIRST_SWEEP_ROUNDS = 12
# With correlated noise, a class's weights are drawn jointly only if there are at most this many.
MAX_JOINT_WEIGHTS = 100
# The number of draws from the prior that compete with a weight's current component.
NUM_PROPOSALS = 7
# The largest number of weights in each separate regression that one call of `resample_priors`
# visits. The weights must be visited one after another, so visiting them all could be slow.
MAX_RESAMPLED_WEIGHTS = 32
# The lower limit of a component's variance, as a share of the prior's squared scale. A weight that
# is exactly at the prior's centre could otherwise draw a variance of zero.
MIN_RELATIVE_VARIANCE = 1e-20
# To allow for rounding, two Normal priors count as equal if their means differ by at most this many
# standard deviations, and their variances differ by at most this fraction.
PRIOR_TOLERANCE = 1e-5


class MixtureWeights(Update):
    """The joint update of coefficient blocks, when some have a mixture of Normals as prior.

    This is Gibbs sampling with data augmentation. Each of several rounds draws::

        components | weights                 independently for each weight (``draw_components``)
        weights | components, frames         jointly Normal, as in ``NormalWeights``

    If a block is independent and its prior is not a single Normal, its components are also
    resampled with its weights integrated out. With k such blocks, each of the last k rounds
    resamples one of them, between its two draws. If there are fewer than k rounds, the surplus
    blocks are not resampled.

    :param coefficient_blocks: the sites to draw. A site must be listed before its parent.
    """

    method = "Gibbs, with the prior as a mixture of Normals"

    def __init__(self, coefficient_blocks: Sequence[CoefficientBlock]) -> None:
        super().__init__(*(block.site for block in coefficient_blocks))
        self.coefficient_blocks = coefficient_blocks

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        """Run the rounds, and store the new weights in ``chain``. The components are not kept.

        :param tune: whether this is a sweep of warm-up. A chain's first sweep has more rounds if it
            is a sweep of warm-up.
        """
        trace = chain.last_trace()
        blocks = self.coefficient_blocks
        priors = {site: trace.sites[site].fn for site in self.sites}
        sums = regression_sums(trace, statistics, blocks)
        blocks_to_resample = [
            block
            for block in blocks
            if not is_family(priors[block.site], "Normal")
            and is_independent_block(block, blocks, trace)
        ]
        is_first_sweep = tune and self.site not in chain.tuning
        chain.tuning[self.site] = {}  # the key alone records that the chain has had a sweep
        num_rounds = NUM_FIRST_SWEEP_ROUNDS if is_first_sweep else NUM_ROUNDS

        for rounds_remaining in reversed(range(num_rounds)):
            components = {
                site: draw_components(prior, chain.values[site]) for site, prior in priors.items()
            }
            # Resampling leaves a block's weights out of date until the end of the round. A second
            # block cannot be resampled in the same round, as it would condition on those weights.
            if rounds_remaining < len(blocks_to_resample):
                block = blocks_to_resample[rounds_remaining]
                current_trace = chain.trace() if len(blocks) > 1 else trace
                components[block.site] = _resample_components(
                    current_trace, statistics, block, components[block.site]
                )
            terms = [
                make_term(trace, block, loc, variance.sqrt())
                for block, (loc, variance) in zip(blocks, components.values(), strict=True)
            ]
            term_weights = RegressionPosterior(sums, terms).solve(noise_scale=1.0)
            store_weights(chain, blocks, to_site_values(blocks, term_weights))


class ChannelwiseMixtureWeights(Update):
    """The update of template weights with a scale mixture prior, if the noise is correlated.

    Every weight then has its own prior variance, so no rotation makes the channels independent. For
    M features and D channels, a joint draw would cost ``(M * D) ** 3``. This update draws one
    channel's weights at a time, given the others, which costs ``D * M ** 3``. That mixes slowly
    where the noise is strongly correlated and the likelihood outweighs the prior. So a second round
    does the same along the principal axes of the noise, which suits just those directions.
    """

    method = "Gibbs by channel, with the prior as a mixture of Normals"

    def __init__(self, coefficient_block: CoefficientBlock) -> None:
        super().__init__(coefficient_block.site)
        self.coefficient_blocks = [coefficient_block]

    @classmethod
    def if_applicable(cls, blocks: Sequence[CoefficientBlock], trace: ModelTrace) -> Self | None:
        """Build this update, or return None if ``MixtureWeights`` should update these blocks.

        There must be one block, with weights for each class that all groups share, and too many of
        them for a quick joint draw. A finite mixture does not qualify, because it mixes only if its
        components are resampled.
        """
        emission = base_distribution(trace.hsmm.emission)
        block = blocks[0]
        if (
            len(blocks) == 1
            and emission.full_covariance
            and emission.precision.shape[:-3].numel() == 1
            and block.shape[:2] == (1, trace.hsmm.num_classes)
            and block.shape[2:].numel() > MAX_JOINT_WEIGHTS
            and block.role == "weights"
            and not is_family(trace.sites[block.site].fn, "MixtureSameFamily")
        ):
            return cls(block)
        return None

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        """Run both rounds, and store the new weights in ``chain``. Nothing is tuned."""
        trace = chain.last_trace()
        (block,) = self.coefficient_blocks
        gram, cross, (precision,) = regression_sums(trace, statistics, [block])
        gram, cross = gram.sum(0)[:, 0], cross.sum(0)
        weights = chain.values[self.site].double()
        for axes in (
            torch.eye(cross.size(-1)).to(cross),
            torch.linalg.eigh(precision).eigenvectors,
        ):
            loc, variance = (
                field.reshape(cross.shape)
                for field in draw_components(trace.sites[self.site].fn, weights)
            )
            rows = draw_along_axes(
                weights.view(cross.shape), gram, cross, precision, loc, 1 / variance, axes
            )
            weights = rows.reshape(weights.shape)
        store_weights(chain, [block], {self.site: weights})


class GroupOffsets(Update):
    """The update of each group's input weights, which all classes share, given all other weights.

    The typical case is a constant offset for each subject. A joint draw with the templates' weights
    mixes faster, but its cost grows with the cube of the number of groups. The prior may be Normal
    or a mixture of Normals.
    """

    method = "Gibbs, given the other weights"

    def __init__(self, coefficient_block: CoefficientBlock) -> None:
        super().__init__(coefficient_block.site)
        self.coefficient_blocks = [coefficient_block]

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        """Draw the components and then the weights, and store those in the chain."""
        trace = chain.last_trace()
        (block,) = self.coefficient_blocks
        emission = base_distribution(trace.hsmm.emission)
        num_channels = emission.event_shape[0]
        # The sums are of the vectors [frame, inputs], because the emission has no lags.
        _, total, square = map(with_group_and_class_axes, statistics.moments())
        templates = emission.features.double() @ emission.weights.double()
        cross = square[..., num_channels:, :num_channels] - total[..., num_channels:].mT @ templates
        gram = square[:, :, None, num_channels:, num_channels:]
        event_dim = 2 if emission.full_covariance else 1
        precision = with_group_and_class_axes(emission.precision.double(), event_dim)
        likelihood = RegressionSums(gram, cross, precision).likelihood(
            list(range(gram.size(-1))), may_rotate=False
        )
        loc, variance = draw_components(trace.sites[self.site].fn, chain.values[self.site])
        conditional, _ = likelihood.sum_over(1).eliminate(
            loc.reshape(block.shape), 1 / variance.reshape(block.shape)
        )
        store_weights(chain, [block], {self.site: conditional.solve(noise_scale=1.0)})


class ElementwisePriorResampling(DensityBasedUpdate):
    """The update of a site that sets the weights' Normal priors, with one element per weight.

    Examples are the local scales of a horseshoe prior, and the indicators of a spike and slab. The
    weights belong to one coefficient block. With that block integrated out, an element has the
    conditional::

        p(element | everything else)  proportional to  p(element) p(frames | all the elements)

    ``resample_priors`` leaves this distribution invariant. It visits elements one at a time, and
    chooses among the current value and a few draws from the element's prior.

    :param target: the site's conditional density, with the weights integrated out.

    :ivar coefficient_block: the weights whose prior the site sets.
    """

    algorithm = "each element redrawn from a few tries"

    def __init__(
        self, site: str, target: ConditionalDensity, coefficient_block: CoefficientBlock
    ) -> None:
        super().__init__([site], target)
        self.coefficient_block = coefficient_block

    @classmethod
    def if_applicable(
        cls, site: str, target: ConditionalDensity, chain: Chain, dependence: Dependence
    ) -> Self | None:
        """Build this update for a site, or return None unless all of these hold:

        - The site affects nothing except the Normal prior of one coefficient block, which is
          updated by ``NormalWeights``, the conjugate draw.
        - That block is independent (see the module docstring).
        - The site has the block's shape, and each of its elements affects only the matching weight.
          This is tested by executing the model at a few random values of the site.
        - The site's prior can be sampled, has independent elements, and is not scaled or masked.

        :param target: the site's conditional density.
        :param chain: supplies the other sites' values when the model is executed. The chain is not
            changed.
        :param dependence: the sites that each term of the log joint is computed from.
        """
        if len(target.collapsed) != 1 or target.parts or target.sites != [site]:
            return None
        (collapsed_update,) = target.collapsed
        if not isinstance(collapsed_update, NormalWeights):
            return None
        trace = chain.trace()
        blocks = collapsed_update.coefficient_blocks
        children = [block for block in blocks if site in dependence.site_sources[block.site]]
        if len(children) != 1 or not is_independent_block(children[0], blocks, trace):
            return None
        (child,) = children

        traced_site = trace.sites[site]
        has_one_element_per_weight = (
            not base_distribution(traced_site.fn).event_shape
            and traced_site.value.shape == chain.values[child.site].shape
        )
        if not (traced_site.is_always_unweighted and has_one_element_per_weight):
            return None
        try:
            draws = traced_site.fn.sample((NUM_PROPOSALS,))
        except NotImplementedError:  # an improper prior cannot be sampled
            return None

        # Build a value of the site by taking each element from a randomly chosen draw. If the site
        # acts element by element, each weight then has the same prior as under the draw from which
        # its element was taken.
        draw_index = torch.randint(len(draws), traced_site.value.shape, device=draws.device)
        expected = _weight_priors_at(chain, site, child.site, draws).select(draw_index)
        actual = _weight_priors_at(chain, site, child.site, draws.gather(0, draw_index[None]))
        return cls(site, target, child) if _priors_are_close(actual, expected) else None

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        """Resample the site's elements in ``chain``, or a random subset of them if there are many.

        Nothing is adapted in warm-up, so ``tune`` is ignored.

        :raises ValueError: if the site's new value shows that an element affects a weight other
            than its own, although the random test in ``if_applicable`` had passed.
        """
        trace = chain.trace()
        weights_site = self.coefficient_block.site
        proposals = trace.sites[self.site].fn.sample((NUM_PROPOSALS,))
        candidate_values = torch.cat([chain.values[self.site][None], proposals])
        candidates = _weight_priors_at(chain, self.site, weights_site, candidate_values)
        choices = resample_priors(trace, statistics, self.coefficient_block, candidates)
        chain.set(self.site, candidate_values.gather(0, choices[None]))
        new_priors = _weight_priors(chain.trace(), weights_site)
        if not _priors_are_close(new_priors, candidates.select(choices)):
            raise ValueError(
                f"The elements of {self.site!r} seemed to act on one weight each, but do not. "
                "The update that was chosen for this site is therefore not valid. Write a Gibbs "
                f"update for it, and pass updates={{{self.site!r}: your_update}}."
            )


def is_normal_mixture(prior: Any) -> bool:
    """Return whether a prior is a mixture of Normals that ``draw_components`` supports.

    The supported families are the Normal, Laplace, Cauchy and Student-t. A ``MixtureSameFamily`` of
    scalar distributions from one of these families is supported too.
    """
    if is_family(prior, "MixtureSameFamily"):
        return prior.event_shape == () and is_normal_mixture(prior.component_distribution)
    return any(is_family(prior, name) for name in ("Normal", "Laplace", "Cauchy", "StudentT"))


def draw_components(prior: Any, value: Tensor) -> NormalComponents:
    """Draw the Normal component that each element of ``value`` came from, given that element.

    In a scale mixture the component is ``Normal(loc, variance=v * scale ** 2)``, where v is drawn
    given the standardised distance ``d = abs(value - loc) / scale``::

        Normal:      v = 1
        Laplace:     1 / v ~ InverseGaussian(mean=1 / d, shape=1)
        Student-t:   1 / v ~ Gamma((df + 1) / 2, (df + d ** 2) / 2)
        Cauchy:      as Student-t, with df = 1

    A v below ``MIN_RELATIVE_VARIANCE`` is raised to that limit.

    :param prior: a distribution from one of those four families, or a ``MixtureSameFamily`` of such
        scalar distributions. For a ``MixtureSameFamily``, each element is first assigned at random
        to one member of the mixture, given its value.
    """
    prior = base_distribution(prior)
    value = value.double()
    if is_family(prior, "MixtureSameFamily"):
        return _draw_finite_mixture_components(prior, value)
    loc = prior.loc.double().expand_as(value)
    scale = prior.scale.double()
    distance = (value - loc).abs() / scale
    if is_family(prior, "Normal"):
        relative_variance = torch.ones_like(distance)
    elif is_family(prior, "Laplace"):
        relative_variance = _draw_laplace_variance(distance)
    else:
        df = torch.as_tensor(getattr(prior, "df", 1.0)).to(value)
        relative_variance = 1 / dist.Gamma((df + 1) / 2, (df + distance.square()) / 2).sample()
    variance = relative_variance.clamp(min=MIN_RELATIVE_VARIANCE) * scale.square()
    return NormalComponents(loc, variance)


def resample_priors(
    trace: ModelTrace, statistics: Statistics, block: CoefficientBlock, candidates: NormalComponents
) -> Tensor:
    """Choose among candidate Normal priors for one site's weights, integrating those weights out.

    This is conditional importance resampling, also known as iterated sampling importance resampling
    (Andrieu, Lee and Vihola, 2018, "Uniform ergodicity of the iterated conditional SMC and
    geometric ergodicity of particle Gibbs samplers"). The weights of the emission's other sites
    stay at their values in ``trace``. This site's weights are visited in random order. For each
    weight, a candidate is chosen with probability proportional to the *evidence*, the marginal
    likelihood of the frames. That leaves the posterior invariant if candidate 0 is the weight's
    current prior and the other candidates are independent draws from the mixing distribution.

    With the site's other weights integrated out, the likelihood of one weight w is proportional to
    ``exp(h w - q w ** 2 / 2)``, for some h and q. A candidate with mean m and variance v then has::

        2 log evidence = m (2 h - q m) + (h - q m) ** 2 v / (1 + q v) - log(1 + q v)

    :param block: the weights' site. It must be an independent block (see the module docstring).
    :param candidates: the candidate priors. Their ``loc`` and ``variance`` have the shape
        (candidates, *site shape).
    :returns: the index of each weight's chosen candidate, in the site's shape. At most
        ``MAX_RESAMPLED_WEIGHTS`` weights of each separate regression are visited, and the others
        get the index 0.
    """
    posterior = independent_block_conditional(
        trace, statistics, block, candidates.loc[0], candidates.variance[0].sqrt()
    )
    layout = posterior.layout
    num_weights = posterior.cholesky.size(-1)  # in each separate regression
    # The regressions are handled as a batch: (num_weights, candidates, *batch).
    locs, variances = (
        layout.pack(field.reshape(len(field), *block.shape)).movedim(-1, 0) for field in candidates
    )

    # Start from the joint posterior of the weights to visit, under their current priors.
    visited = torch.randperm(num_weights, device=locs.device)[:MAX_RESAMPLED_WEIGHTS]
    mean = layout.pack(posterior.solve())[..., visited]
    covariance = torch.cholesky_inverse(posterior.cholesky)[..., visited, :][..., visited]
    covariance = covariance.expand(*mean.shape, -1)
    # The argmax of log probabilities plus Gumbel noise is a draw from those probabilities.
    gumbel_noise = -torch.empty_like(locs[visited]).exponential_().log()
    choices = torch.zeros_like(locs[:, :1], dtype=torch.long)

    for step, weight_index in enumerate(visited.tolist()):
        loc = locs[weight_index]
        variance = variances[weight_index]
        old_mean = mean[..., step]
        old_variance = covariance[..., step, step]
        # Dividing the weight's marginal posterior by its current prior leaves its likelihood, whose
        # coefficients are q and h. The clamp stops rounding from making q negative.
        precision = (1 / old_variance - 1 / variance[0]).clamp_(min=0)  # q
        linear_term = precision * old_mean + (old_mean - loc[0]) / variance[0]  # h

        variance_ratio = 1 + precision * variance  # prior variance over posterior variance
        score = linear_term - precision * loc  # the log likelihood's slope at a candidate's mean
        twice_log_evidence = (
            loc * (linear_term + score)
            + score.square() * variance / variance_ratio
            - variance_ratio.log()
        )
        choice = (0.5 * twice_log_evidence + gumbel_noise[step]).argmax(0, keepdim=True)
        choices[weight_index] = choice

        # The chosen prior gives this weight a new marginal posterior. The other weights'
        # distribution given this one is unchanged, so the joint posterior has a rank-one update.
        new_variance = (variance / variance_ratio).gather(0, choice)[0]
        new_mean = loc.gather(0, choice)[0] + new_variance * score.gather(0, choice)[0]
        slopes = covariance[..., step] / old_variance[..., None]
        mean = mean + slopes * (new_mean - old_mean)[..., None]
        scaled_slopes = slopes * (new_variance - old_variance)[..., None]
        covariance = torch.addcmul(covariance, scaled_slopes[..., None], slopes[..., None, :])

    return layout.unpack(choices[:, 0].movedim(0, -1)).reshape(candidates.loc.shape[1:])


def _resample_components(
    trace: ModelTrace, statistics: Statistics, block: CoefficientBlock, current: NormalComponents
) -> NormalComponents:
    """Return new components for one site's weights, chosen by ``resample_priors``.

    Each weight's candidates are its ``current`` component, and a few components that are drawn from
    the prior without regard to the weight's value.
    """
    prior = trace.sites[block.site].fn
    # The component of a draw from the prior is itself a draw from the mixing distribution.
    proposals = draw_components(prior, prior.sample((NUM_PROPOSALS,)))
    candidates = NormalComponents(
        torch.cat([current.loc[None], proposals.loc]),
        torch.cat([current.variance[None], proposals.variance]),
    )
    return candidates.select(resample_priors(trace, statistics, block, candidates))


def _draw_finite_mixture_components(prior: Any, value: Tensor) -> NormalComponents:
    """Draw each element's Normal component under a ``MixtureSameFamily`` prior.

    The members of the mixture may themselves be scale mixtures. So this function draws the member
    that each element came from, and then draws a Normal component of that member.
    """
    mixed = prior.component_distribution
    logits = prior.mixture_distribution.logits + mixed.log_prob(value[..., None])
    choice = dist.Categorical(logits=logits).sample()[..., None]
    component_under_each = draw_components(mixed, value[..., None].expand_as(logits))
    return NormalComponents(*(field.gather(-1, choice)[..., 0] for field in component_under_each))


def _draw_laplace_variance(distance: Tensor) -> Tensor:
    """Draw the variance of a standard Laplace variate's Normal component, given its magnitude.

    The reciprocal of the variance is inverse Gaussian. It is drawn by choosing between the two
    roots of a quadratic, as in Michael, Schucany and Haas (1976), "Generating random variates using
    transformations with multiple roots".
    """
    half_chi_square = torch.randn_like(distance).square() / 2
    radical = (half_chi_square * (2 * distance + half_chi_square)).sqrt()
    larger_root = distance + half_chi_square + radical
    takes_larger_root = torch.rand_like(larger_root) * (larger_root + distance) <= larger_root
    return larger_root.where(takes_larger_root, distance.square() / larger_root)


def _weight_priors(trace: ModelTrace, weights_site: str) -> NormalComponents:
    """Return the Normal prior that each weight of a site has in a trace."""
    site = trace.sites[weights_site]
    prior = base_distribution(site.fn)
    loc = prior.loc.double().expand(site.value.shape)
    variance = prior.scale.double().square().expand(site.value.shape)
    return NormalComponents(loc, variance)


def _weight_priors_at(
    chain: Chain, site: str, weights_site: str, values: Tensor
) -> NormalComponents:
    """Execute the model with ``site`` at each of some values, and stack the weights' priors.

    :param site: the site that sets the priors of the weights in ``weights_site``.
    :param values: the values to try, with the shape (candidates, *site shape). The result's ``loc``
        and ``variance`` have the same shape.
    """
    traces = (chain.bound_model.execute(chain.values | {site: value}) for value in values)
    locs, variances = zip(*(_weight_priors(trace, weights_site) for trace in traces), strict=True)
    return NormalComponents(torch.stack(locs), torch.stack(variances))


def _priors_are_close(first: NormalComponents, second: NormalComponents) -> bool:
    """Return whether two sets of Normal priors are equal, to within ``PRIOR_TOLERANCE``."""
    locs_are_close = (first.loc - second.loc).abs() <= PRIOR_TOLERANCE * first.variance.sqrt()
    return bool(locs_are_close.all()) and torch.allclose(
        first.variance, second.variance, rtol=PRIOR_TOLERANCE, atol=0
    )
