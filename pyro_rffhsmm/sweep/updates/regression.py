"""The conjugate update of a ``LinearGaussian``'s weights, as a Bayesian linear regression.

Given the segmentation, a *frame* (one time step of the data) is a linear function of its
*regressors*, plus Gaussian noise. The regressors are the features (basis functions) of the frame's
position in its segment, then any *lags* (earlier frames), then any *inputs* (covariates of the
frame). In ``Statistics`` and ``has_regressors``, "regressors" means only the lags and inputs.

This module translates the model's sites into that regression and back, and ``block_gaussian``
solves the regression. ``sweep.plan`` finds the sites, and ``scale_mixtures`` reuses the functions
here for priors that are not Normal.

Terms:

- A *class* is a hidden state, and a *group* is a set of recordings that share parameters.
- A *trace* is one execution of the Pyro model, and the *statistics* are the counts and sums of the
  current segmentation.
- A *coefficient block* is a site that holds weights of the emission, or that is the prior mean (the
  *parent*) of another coefficient block.
- A block's *role* is the argument of ``LinearGaussian`` that it contributes to: the weights of the
  features, of the lags or of the inputs.
- A *term* (``RegressionTerm``) is one summand of the regression: some regressors times weights that
  have independent Normal priors. Each coefficient block gives one term.
- A block holds one or more sets of weights, its *entries*. Each group uses one entry, and several
  groups may use the same entry.

Shape letters: S groups, C classes, D channels (dimensions of a frame), E entries, J regressors of
one role. Weights *as rows* have the shape (E, C or 1, J, D), with one row for each regressor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_rffhsmm.distributions.families import base_distribution
from pyro_rffhsmm.sweep.statistics import Statistics, gaussian_emission, gaussian_log_likelihood
from pyro_rffhsmm.sweep.tracing import Chain, ModelTrace, Values
from pyro_rffhsmm.sweep.updates.base import CollapsibleUpdate
from pyro_rffhsmm.sweep.updates.block_gaussian import (
    ConditionalGaussian,
    RegressionPosterior,
    RegressionSums,
    RegressionTerm,
    draw_by_eigenvectors,
)

# The arguments of LinearGaussian that hold regression coefficients.
COEFFICIENT_ROLES = ("weights", "lag_weights", "input_weights")


class CoefficientBlock(NamedTuple):
    """A site that is either weights of the emission, or the prior mean of another such site.

    If one site is the mean of another site's Normal prior, the first is the *parent* and the second
    the *child*. The child is written as ``parent + deviation``, and the parent and the deviation
    are two terms of the regression with the same regressors. So all the levels of a hierarchy are
    drawn at once.

    :ivar site: the site's name.
    :ivar role: one of ``COEFFICIENT_ROLES``. A parent has its child's role.
    :ivar shape: the site's shape as rows, (E, C or 1, J, D).
    :ivar group_index: for a parent, the entry that each group uses, (S,). It is None for a site
        that is passed to the emission, because such a site has either one entry for each group or a
        single entry that all groups use.
    :ivar parent: the name of the site's parent, if it has one.
    :ivar parent_index: (E,). The prior mean of this site's entry e is the parent's entry
        ``parent_index[e]``.
    :ivar num_parent_classes: the size of the parent's class axis: C, or 1 if all classes share one
        parent.
    """

    site: str
    role: str
    shape: torch.Size
    group_index: Tensor | None = None
    parent: str | None = None
    parent_index: Tensor | None = None
    num_parent_classes: int = 1

    def as_rows(self, trace: ModelTrace, parameter: Tensor) -> Tensor:
        """Broadcast a parameter of the site's prior to the site's shape, and reshape it as rows."""
        return parameter.expand(trace.sites[self.site].value.shape).reshape(self.shape)

    def require_parent_is_mean(self, trace: ModelTrace) -> None:
        """Raise a ValueError unless the site's prior mean equals its parent in this trace.

        ``sweep.plan`` identified the parent by comparing values in a single trace. A mean such as
        ``parent.clamp(-1, 1)`` could equal the parent in that trace, and yet differ in a later one.
        """
        assert self.parent is not None
        loc = self.as_rows(trace, base_distribution(trace.sites[self.site].fn).loc)
        parent_value = trace.sites[self.parent].value
        parent_rows = parent_value.reshape(-1, self.num_parent_classes, *self.shape[2:])
        if not (loc == parent_rows[self.parent_index]).all():
            raise ValueError(
                f"The prior mean of {self.site!r} seemed to be {self.parent!r}, but is not always. "
                f"Use that site as it is, or pass updates={{{self.parent!r}: your_update}}."
            )


class NormalWeights(CollapsibleUpdate):
    """The joint conjugate update of coefficient blocks whose priors are all Normal.

    Take one channel with noise precision b, its values x, their regressors Z, and the prior
    ``w ~ Normal(m, inverse(P))`` with P diagonal. Then::

        A = P + b Z'Z
        w | x ~ Normal(inverse(A) (P m + b Z'x), inverse(A))

    ``block_gaussian`` extends this to correlated channels and to weights that classes or groups
    share. See Gelman, Carlin, Stern, Dunson, Vehtari and Rubin (2013), "Bayesian Data Analysis",
    third edition.

    :param coefficient_blocks: the sites to draw. A site must be listed before its parent.
    """

    part = "emission"  # the only factor of the likelihood that depends on these sites

    def __init__(self, coefficient_blocks: Sequence[CoefficientBlock]) -> None:
        super().__init__(*(block.site for block in coefficient_blocks))
        self.coefficient_blocks = coefficient_blocks
        self.method = "conjugate Normal" + (", jointly" if len(coefficient_blocks) > 1 else "")

    def posterior(self, trace: ModelTrace, statistics: Statistics) -> RegressionPosterior:
        """Return the weights' conditional distribution, with a term for each coefficient block."""
        sums = regression_sums(trace, statistics, self.coefficient_blocks)
        return RegressionPosterior(sums, self._terms(trace))

    def _terms(self, trace: ModelTrace) -> list[RegressionTerm]:
        """Return the regression term of each coefficient block."""
        priors = [base_distribution(trace.sites[site].fn) for site in self.sites]
        return [
            make_term(trace, block, prior.loc, prior.scale)
            for block, prior in zip(self.coefficient_blocks, priors, strict=True)
        ]

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        """Draw the sites and store them in the chain. An exact draw needs no tuning."""
        store_weights(chain, self.coefficient_blocks, self.draw(chain.last_trace(), statistics))

    def draw(self, trace: ModelTrace, statistics: Statistics) -> Values:
        """Draw all the sites jointly given the segmentation, and return them as rows, by name."""
        sums, terms = (
            regression_sums(trace, statistics, self.coefficient_blocks),
            self._terms(trace),
        )
        if len(terms) == 1 and (weights := draw_by_eigenvectors(sums, terms[0])) is not None:
            return {self.site: weights}
        term_weights = RegressionPosterior(sums, terms).solve(noise_scale=1.0)
        return to_site_values(self.coefficient_blocks, term_weights)

    def log_evidence(self, trace: ModelTrace, statistics: Statistics) -> Tensor:
        """Return the emission's log likelihood, with the weights w integrated out.

        This evaluates, at the posterior mean, an identity that holds at any w (Chib, 1995,
        "Marginal likelihood from the Gibbs output")::

            log p(frames) = log p(frames | w) + log p(w) - log p(w | frames)
        """
        posterior = self.posterior(trace, statistics)
        mean = posterior.solve()
        site_means = to_site_values(self.coefficient_blocks, mean)

        # Replace the emission's weights by their posterior means. A child has the same role as its
        # parent, and comes later in this reversed loop. So each role ends up with the site that is
        # passed to the emission.
        emission = base_distribution(trace.hsmm.emission)
        weights_by_role = emission.coefficients()
        for block in reversed(self.coefficient_blocks):
            weights_by_role[block.role] = site_means[block.site]
        gaussian = gaussian_emission(trace.hsmm)
        assert gaussian is not None
        batch_shape = group_and_class_shape(trace)
        feature_weights, *slopes = (
            with_group_and_class_axes(weights.double()).expand(*batch_shape, -1, -1).squeeze(0)
            for weights in weights_by_role.values()
        )
        loc = (emission.features.double() @ feature_weights).reshape(gaussian.loc.shape)
        at_mean = gaussian._replace(loc=loc, slopes=torch.cat(slopes, -2) if slopes else None)

        log_likelihood = gaussian_log_likelihood(at_mean, statistics)
        return log_likelihood + posterior.log_prior_minus_log_posterior(mean)


def regression_sums(
    trace: ModelTrace, statistics: Statistics, blocks: Sequence[CoefficientBlock]
) -> RegressionSums:
    """Compute the regression's sufficient statistics from the segmentation's sums of frames.

    :param blocks: the sites that are to be drawn. The weights of any other role are held fixed, and
        their contribution is subtracted from the frames.
    """
    emission = base_distribution(trace.hsmm.emission)
    num_channels = emission.event_shape[0]
    features = with_group_and_class_axes(emission.features.double())
    # With lags or inputs, `total` and `square` sum the vectors [frame, lags, inputs].
    num_observed, total, square = map(with_group_and_class_axes, statistics.moments())
    event_dim = 2 if emission.full_covariance else 1
    noise_precision = with_group_and_class_axes(emission.precision.double(), event_dim)
    if emission.full_covariance or emission.has_regressors or num_observed.stride(-1) == 0:
        num_observed = num_observed[..., :1]  # every channel is observed in the same frames

    updated_roles = {block.role for block in blocks}
    needs_extras = emission.has_regressors and updated_roles != {"weights"}
    if emission.has_regressors and not needs_extras:
        # Subtracting the lags and inputs first is much cheaper if the groups can then be pooled.
        total, extras = total.tensor_split([num_channels], -1)
        total = total - extras @ with_group_and_class_axes(emission.slopes().double())
        if {len(features), len(noise_precision), *(block.shape[0] for block in blocks)} == {1}:
            num_observed, total = num_observed.sum(0, True), total.sum(0, True)

    # The features depend only on the position, so the Gram matrix is a sum over positions, weighted
    # by the number of frames observed at each position.
    feature_products = (features[..., None] * features[..., None, :]).flatten(-2)
    gram = (num_observed.mT @ feature_products).unflatten(-1, (features.size(-1), -1))
    cross = features.mT @ total

    if not needs_extras:
        return RegressionSums(gram, cross, noise_precision)

    # Append the rows and columns of the lags and inputs ("extras").
    cross, features_by_extras = cross.tensor_split([num_channels], -1)
    extras_by_extras = square[..., num_channels:, num_channels:]
    bottom_rows = torch.cat([features_by_extras.mT, extras_by_extras], -1)
    top_rows = torch.cat([gram[:, :, 0], features_by_extras], -1)
    gram = torch.cat([top_rows, bottom_rows], -2).unsqueeze(2)
    cross = torch.cat([cross, square[..., num_channels:, :num_channels]], -2)

    for role, weights in emission.coefficients().items():
        if role not in updated_roles:
            columns = _columns_by_role(trace)[role]
            cross = cross - gram[:, :, 0, :, columns] @ with_group_and_class_axes(weights.double())
    return RegressionSums(gram, cross, noise_precision)


def make_term(
    trace: ModelTrace, block: CoefficientBlock, loc: Tensor, scale: Tensor
) -> RegressionTerm:
    """Build the regression term of a coefficient block whose prior is ``Normal(loc, scale)``.

    If the site has a parent, the term is the site's deviation from the parent. The term's prior
    mean is then zero, and not ``loc``.

    :raises ValueError: if the parent is not the site's prior mean in this trace.
    """
    loc = block.as_rows(trace, loc).double()
    scale = block.as_rows(trace, scale)
    # If all channels have the same scale, keep only the first channel's, so that the channels may
    # share a Cholesky factorisation. If the scale needs a gradient, do this only if it was
    # broadcast over channels, because separate elements may be equal and yet have different
    # gradients.
    if scale.stride(-1) == 0 or (not scale.requires_grad and (scale == scale[..., :1]).all()):
        scale = scale[..., :1]
    if block.parent is not None:
        block.require_parent_is_mean(trace)
        loc = torch.zeros_like(loc)
    columns = _columns_by_role(trace)[block.role]
    return RegressionTerm(columns, loc, scale.double().pow(-2), block.group_index)


def to_site_values(blocks: Sequence[CoefficientBlock], term_weights: Sequence[Tensor]) -> Values:
    """Convert the terms' weights to the sites' values, by adding each parent to its child.

    :param blocks: the coefficient blocks, with each child before its parent.
    :param term_weights: the weights of each block's term, as rows.
    :returns: each site's value as rows, by the site's name.
    """
    values: Values = {}
    for block, weights in zip(blocks[::-1], term_weights[::-1], strict=True):
        parent_value = 0 if block.parent is None else values[block.parent][block.parent_index]
        values[block.site] = parent_value + weights
    return values


def store_weights(chain: Chain, blocks: Sequence[CoefficientBlock], values: Values) -> None:
    """Give the coefficient blocks these values, in the chain and in its last trace's emission."""
    parents = {block.parent for block in blocks}
    for block in blocks:
        if block.site in parents:
            chain.set(block.site, values[block.site])
        else:
            chain.set_emission_argument(block.site, values[block.site], block.role)


def is_independent_block(
    block: CoefficientBlock, all_blocks: Sequence[CoefficientBlock], trace: ModelTrace
) -> bool:
    """Return whether a site has weights for each group and class, and has no parent or child.

    Given the other roles' weights, such a site can be drawn by a separate regression for each pair
    of a group and a class. If all groups share the emission, they count as one group.

    :param all_blocks: all the coefficient blocks of the update, including ``block``.
    """
    is_alone_in_role = sum(other.role == block.role for other in all_blocks) == 1
    return is_alone_in_role and block.shape[:2] == group_and_class_shape(trace)


def independent_block_conditional(
    trace: ModelTrace, statistics: Statistics, block: CoefficientBlock, loc: Tensor, scale: Tensor
) -> ConditionalGaussian:
    """Return one site's conditional distribution under the prior ``Normal(loc, scale)``.

    The weights of the other roles are held fixed. The result's Cholesky factor refers to the
    original channels, and not to the rotated ones that ``block_gaussian`` otherwise may use.

    :param block: a site for which ``is_independent_block`` is true.
    """
    term = make_term(trace, block, loc, scale)
    sums = regression_sums(trace, statistics, [block])
    likelihood = sums.likelihood(list(term.columns), may_rotate=False)
    conditional, _ = likelihood.eliminate(term.loc, term.precision)
    return conditional


def match_parent_entries(
    prior_mean: Tensor, parent_value: Tensor
) -> tuple[Tensor, torch.Size] | None:
    """Find how a child's prior mean is made by indexing or broadcasting a possible parent.

    :param prior_mean: the child's prior mean as rows, (E, C or 1, J, D).
    :param parent_value: the possible parent's value, in any shape.
    :returns: the indices (E,) of the parent's entries that equal the mean's entries, and the
        parent's shape as rows. The result is None if no match is found for some entry of the mean.
    """
    regressors_and_channels = prior_mean.shape[2:]
    # The parent either has the child's class axis, or is shared by all classes.
    for num_classes in dict.fromkeys([prior_mean.size(1), 1]):
        if parent_value.numel() % (num_classes * regressors_and_channels.numel()) == 0:
            parent_rows = parent_value.detach().reshape(-1, num_classes, *regressors_and_channels)
            # Match the entries by their first rows, and then check the match on all rows.
            first_rows_match = (prior_mean[:, None, 0, 0] == parent_rows[:, 0, 0]).all(2)
            parent_index = first_rows_match.int().argmax(1)
            if (prior_mean == parent_rows[parent_index]).all():
                return parent_index, parent_rows.shape
    return None


def with_group_and_class_axes(tensor: Tensor, event_dim: int = 2) -> Tensor:
    """Reshape a parameter of the emission to have exactly two batch axes, for groups and classes.

    Missing axes are added with size one. Any further leading axes must have size one, and are
    dropped.

    :param event_dim: the number of trailing axes that are not batch axes.
    """
    padded_shape = (1, 1, 1, 1, *tensor.shape)
    return tensor.reshape(padded_shape[-2 - event_dim :])


def group_and_class_shape(trace: ModelTrace) -> tuple[int, int]:
    """Return the emission's (S, C), with S = 1 if all groups share the emission."""
    *_, num_groups, num_classes, _ = (1, *trace.hsmm.emission_shape)
    return num_groups, num_classes


def prior_moments(prior: Distribution, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return a prior's mean and variance in float64, with a substitute for any that is not finite.

    The substitutes are ``prior.loc`` for the mean and ``prior.scale ** 2`` for the variance. If the
    prior lacks these attributes, ``loc`` is taken as 0 and ``scale`` as 1. A substitute is also
    used for a moment that the prior does not implement.

    :param like: a tensor whose dtype and device the substitutes take.
    """

    def moment(name: str, substitute: Tensor) -> Tensor:
        """Return the prior's attribute of this name where it is finite, or else the substitute."""
        try:
            value = getattr(prior, name)
        except NotImplementedError:
            value = substitute
        return value.where(value.isfinite(), substitute).double()

    loc = torch.as_tensor(getattr(prior, "loc", 0.0)).to(like)
    scale = torch.as_tensor(getattr(prior, "scale", 1.0)).to(like)
    return moment("mean", loc), moment("variance", scale**2)


def _columns_by_role(trace: ModelTrace) -> dict[str, range]:
    """Return the indices of each role's regressors among all the emission's regressors."""
    columns = {}
    start = 0
    for role, weights in base_distribution(trace.hsmm.emission).coefficients().items():
        columns[role] = range(start, start + weights.size(-2))
        start = columns[role].stop
    return columns
