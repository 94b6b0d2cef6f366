"""Conjugate Gibbs updates of the class probabilities and of the emission's noise precision.

``sweep.plan`` chooses one of these when a site with the conjugate prior is passed unchanged to
``HiddenSemiMarkov`` or ``LinearGaussian``, and is used nowhere else. A *class* is a hidden state of
the HSMM, and a *frame* is one time step of the data. A *chain* holds the current value of every
latent site in one MCMC run. A *trace* is one execution of the Pyro model, and the *statistics* are
the counts and sums of the current segmentation. There are C classes, D *channels* (dimensions of a
frame) and G *positions* along a class's mean trajectory.

Each update draws one site, whose name is ``self.site``. Its ``method`` is the description that
users see in the printed list of updates. The conditionals are the standard ones: see Gelman,
Carlin, Stern, Dunson, Vehtari and Rubin (2013), "Bayesian Data Analysis", third edition.
"""

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.families import base_distribution
from pyro_rffhsmm.sweep.statistics import Statistics, categorical_counts, gaussian_emission
from pyro_rffhsmm.sweep.tracing import Chain, ModelTrace, Values
from pyro_rffhsmm.sweep.updates.base import CollapsibleUpdate, Update
from pyro_rffhsmm.util import private_api


class DirichletRows(CollapsibleUpdate):
    """The Dirichlet-categorical update of the initial probabilities or of the transition matrix.

    Each row of probabilities is drawn independently. For the initial probabilities, the counts are
    how many recordings start in each class. For a row of the transition matrix, they are how many
    transitions lead from the row's class to each class::

        row | segmentation ~ Dirichlet(prior concentration + counts)

    The update is *collapsible*: other updates can integrate its site out, with ``log_evidence``.

    :param part: the argument of ``HiddenSemiMarkov`` to which the site is passed, "initial" or
        "transition".
    """

    method = "conjugate Dirichlet"

    def __init__(self, site: str, part: str) -> None:
        super().__init__(site)
        self.part = part

    def concentration_and_counts(
        self, trace: ModelTrace, statistics: Statistics
    ) -> tuple[Tensor, Tensor]:
        """Return the prior's concentration and the counts to add to it, both in float64.

        The counts have the site's shape, and the concentration broadcasts to that shape.
        """
        counts = categorical_counts(self.part, trace.hsmm, statistics)
        site = trace.sites[self.site]
        concentration = base_distribution(site.fn).concentration.double()
        return concentration, _sum_to_shape(counts, site.value.shape)

    def draw(self, trace: ModelTrace, statistics: Statistics) -> Values:
        """Draw every row by normalising Gamma variates, and return ``{site name: value}``.

        No probability is exactly zero.
        """
        prior_concentration, counts = self.concentration_and_counts(trace, statistics)
        concentration = prior_concentration + counts
        # A Gamma(a) variate is a Gamma(a + 1) variate times U ** (1 / a), with U uniform, and
        # -log(U) is exponential. Working in logs avoids underflow when `a` is tiny.
        log_gammas = (
            private_api.standard_gamma(concentration + 1).log()
            - torch.empty_like(concentration).exponential_() / concentration
        )
        tiny = torch.finfo(trace.sites[self.site].value.dtype).tiny
        return {self.site: log_gammas.softmax(-1).clamp(min=tiny)}

    def log_evidence(self, trace: ModelTrace, statistics: Statistics) -> Tensor:
        """Return the log probability of the initial classes or transitions, given only the prior.

        The site is integrated out, and the result is a scalar.
        """
        return dirichlet_log_evidence(*self.concentration_and_counts(trace, statistics))


class GammaPrecision(Update):
    """The Gamma-Normal update of the noise precision, when the channels' noise is independent.

    An element of the site is the precision of n observed values. With a Gamma(a, b) prior::

        precision | residuals ~ Gamma(a + n / 2, b + sum of squared residuals / 2)
    """

    method = "conjugate Gamma"

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        """Draw the precision from its conditional distribution, and store it in the chain.

        :param tune: unused, because an exact draw has nothing to adapt in warm-up.
        """
        trace = chain.last_trace()
        value = chain.values[self.site]
        prior = base_distribution(trace.sites[self.site].fn)
        # Sum over positions (axis -2), and then over any classes or channels that share one
        # precision.
        num_observed = _sum_to_shape(statistics.moments().num_observed.sum(-2), value.shape)
        squares = _sum_to_shape(_residual_scatter(trace, statistics).sum(-2), value.shape)
        rate = prior.rate + squares.clamp(min=0) / 2  # rounding can make a sum of squares negative
        precision = private_api.standard_gamma(prior.concentration + num_observed / 2) / rate
        precision = precision.clamp(min=torch.finfo(value.dtype).tiny)
        chain.set_emission_argument(self.site, precision, "precision")


class WishartPrecision(Update):
    """The Wishart-Normal update of the noise's precision matrix.

    A matrix of the site is the precision of n frames with residuals r, including partly observed
    frames, whose missing values the sampler has imputed. With a Wishart(df, V) prior::

        precision | residuals ~ Wishart(df + n, inverse(inverse(V) + sum of r r'))

    The draw uses the Bartlett decomposition (Smith and Hocking, 1972, "Algorithm AS 53: Wishart
    variate generator").
    """

    method = "conjugate Wishart"

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        """Draw the precision matrix from its conditional distribution, and store it in the chain.

        :param tune: unused, because an exact draw has nothing to adapt in warm-up.
        """
        trace = chain.last_trace()
        value = chain.values[self.site]
        num_channels = value.size(-1)
        prior = base_distribution(trace.sites[self.site].fn)
        # After imputation every channel has the same count, which is the number of frames.
        num_frames = statistics.moments().num_observed[..., 0].sum(-1)
        df = prior.df + _sum_to_shape(num_frames, value.shape[:-2])
        prior_inverse_scale = torch.cholesky_inverse(prior.scale_tril.double())
        scatter = _sum_to_shape(_residual_scatter(trace, statistics), value.shape)
        cholesky = torch.linalg.cholesky(prior_inverse_scale + scatter)

        # Bartlett's factor has chi variates on its diagonal, and standard Normal ones below it.
        chi_df = df[..., None] - torch.arange(num_channels, device=cholesky.device)
        chi = (2 * private_api.standard_gamma(chi_df / 2)).sqrt()
        bartlett = torch.randn_like(cholesky).tril(-1) + chi.diag_embed()
        factor = torch.linalg.solve_triangular(cholesky.mT, bartlett, upper=True)
        precision = factor @ factor.mT

        # Enlarge the diagonal, so that the matrix is still positive definite in the site's dtype.
        rounding_error = num_channels * torch.finfo(value.dtype).eps
        precision.diagonal(0, -2, -1).mul_(1 + rounding_error)
        chain.set_emission_argument(self.site, precision, "precision")


class PriorDraw(Update):
    """The update of a site on which no other term depends, so that its conditional is its prior."""

    method = "drawn from its prior, as nothing depends on it"

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        """Draw the site, and store it in the chain. The other arguments are not needed."""
        chain.set(self.site, chain.last_trace().sites[self.site].fn.sample())


def dirichlet_log_evidence(concentration: Tensor, counts: Tensor) -> Tensor:
    """Return the log probability of categorical draws, with their Dirichlet prior integrated out.

    This is the probability of one particular sequence of draws, so it has no multinomial
    coefficient. With B the multivariate Beta function, it is::

        sum over rows of  log B(concentration + counts) - log B(concentration)

    :param concentration: the prior's concentration, with the categories on the last axis.
    :param counts: how often each category was drawn. ``concentration`` broadcasts to its shape.
    """
    row_terms = concentration.sum(-1).lgamma() - (concentration + counts).sum(-1).lgamma()
    return ((concentration + counts).lgamma() - concentration.lgamma()).sum() + row_terms.sum()


def _residual_scatter(trace: ModelTrace, statistics: Statistics) -> Tensor:
    """Return the sums of squared residuals of the frames about the Gaussian emission's mean.

    :returns: sums of outer products, (..., C, D, D), if the noise has a full covariance matrix.
        For independent channels, they are sums of squares, (..., C, G, D). If the mean also depends
        on earlier frames or on covariates, the sums of squares are pooled over positions, giving
        (..., C, 1, D). Any leading axes are batch axes.
    """
    gaussian = gaussian_emission(trace.hsmm)
    assert gaussian is not None
    return statistics.moments().residual_scatter(gaussian)


def _sum_to_shape(statistic: Tensor, site_shape: torch.Size) -> Tensor:
    """Sum a statistic over the axes along which a site of this shape is broadcast.

    Unlike ``Tensor.sum_to_size``, this accepts a shape with extra leading axes of size one.
    """
    num_extra_axes = len(site_shape) - statistic.dim()
    return statistic[(None,) * num_extra_axes].sum_to_size(site_shape)
