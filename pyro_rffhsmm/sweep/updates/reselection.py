"""Choose each weight's Normal prior among some options, with the weights integrated out.

Given its value, a weight seldom leaves a spike or a far tail. Here it does so in one step.
"""

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.families import unwrap
from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.statistics import Statistics
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.updates.components import Components
from pyro_rffhsmm.sweep.updates.target import Target, Targeted
from pyro_rffhsmm.sweep.updates.weights import NormalWeights, weight_conditional

NUM_RIVALS = 7  # options from the prior, among which and its present one each weight chooses
ROUNDED = 1e-5  # priors that differ by a smaller share of their spread differ by rounding
MOST_RESELECTED = 32  # weights of a block, in a sweep; they go one after another


def reselect(run: Execution, statistics: Statistics, options: Components) -> Tensor:
    """Each weight's pick, one after another, in proportion to the marginal likelihood.

    That keeps the posterior if option 0 is the present one, and the others are prior draws.
    """
    posterior = weight_conditional(
        run, statistics, options.loc[0], options.variance[0], rotate=False
    )
    blocks, size = posterior.root.shape[:-2], posterior.root.size(-1)
    full = unwrap(run.hsmm.emission).full_covariance
    locs, variances = (  # (size, options, *blocks)
        (field if full else field.mT).reshape(len(field), *blocks, size).movedim(-1, 0)
        for field in options
    )
    chosen = torch.randperm(size, device=locs.device)[:MOST_RESELECTED]
    mean = posterior.location[..., chosen, 0]
    covariance = torch.cholesky_inverse(posterior.root)[..., chosen, :][..., chosen]
    noise = -torch.empty_like(locs[chosen]).exponential_().log()  # Gumbel's, to choose by argmax
    picks = torch.zeros_like(locs[:, :1], dtype=torch.long)
    for step, weight in enumerate(chosen.tolist()):
        loc, variance = locs[weight], variances[weight]
        centre, spread = mean[..., step], covariance[..., step, step]
        # What the data and the other weights' priors say of this one: a precision, and a pull.
        precision = (1 / spread - 1 / variance[0]).clamp_(min=0)
        pull = precision * centre + (centre - loc[0]) / variance[0]
        gain, offset = 1 + precision * variance, pull - precision * loc
        evidence = loc * (pull + offset) + offset.square() * variance / gain - gain.log()
        picks[weight] = pick = (0.5 * evidence + noise[step]).argmax(0, keepdim=True)
        # Its posterior under that option; the other weights follow by their regression on it.
        new_spread = (variance / gain).gather(0, pick)[0]
        new_centre = loc.gather(0, pick)[0] + new_spread * offset.gather(0, pick)[0]
        slope = covariance[..., step] / spread[..., None]
        mean = mean + slope * (new_centre - centre)[..., None]
        change = slope * (new_spread - spread)[..., None]
        covariance = torch.addcmul(covariance, change[..., None], slope[..., None, :])
    return posterior.unpack(picks[:, 0].movedim(0, -1)).reshape(options.loc.shape[1:])


class LocalPriors(Targeted):
    """For a site whose every element sets one weight's Normal prior, as in a horseshoe."""

    name = "each element redrawn from a few tries"

    @classmethod
    def suits(cls, site: str, target: Target, chain: Chain) -> bool:
        """Whether the site acts on nothing else, and on the weights element by element."""
        weights = [update.site for update in target.collapsed if isinstance(update, NormalWeights)]
        if not weights or len(target.collapsed) > 1 or target.parts or target.sites != [site]:
            return False
        own, value = chain.current().sites[site], chain.values[site]
        if (
            not own.always_plain
            or unwrap(own.fn).event_shape
            or value.shape != chain.values[weights[0]].shape
        ):
            return False
        try:
            values = own.fn.sample((NUM_RIVALS,))
        except NotImplementedError:  # an improper prior
            return False
        picks = torch.randint(len(values), value.shape, device=value.device)
        mixed = values.gather(0, picks[None])
        expected = _priors_at(chain, site, weights[0], values).select(picks)
        return _same_priors(_priors_at(chain, site, weights[0], mixed), expected)

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        run, weights = chain.current(), self.target.collapsed[0].site
        rivals = run.sites[self.site].fn.sample((NUM_RIVALS,))
        values = torch.cat([chain.values[self.site][None], rivals])
        options = _priors_at(chain, self.site, weights, values)
        picks = reselect(run, statistics, options)
        chain.set(self.site, values.gather(0, picks[None]))
        if not _same_priors(_prior_of(chain.current(), weights), options.select(picks)):
            raise ValueError(
                f"The elements of {self.site!r} seemed to act on one weight each, but do not. "
                f"Pass updates={{{self.site!r}: your_update}}."
            )


def _prior_of(run: Execution, weights: str) -> Components:
    prior, shape = unwrap(run.sites[weights].fn), run.sites[weights].value.shape
    return Components(prior.loc.double().expand(shape), prior.scale.double().square().expand(shape))


def _priors_at(chain: Chain, site: str, weights: str, values: Tensor) -> Components:
    runs = (chain.program.run(chain.values | {site: value}) for value in values)
    return Components(
        *map(torch.stack, zip(*(_prior_of(run, weights) for run in runs), strict=True))
    )


def _same_priors(first: Components, second: Components) -> bool:
    near = (first.loc - second.loc).abs() <= ROUNDED * first.variance.sqrt()
    return bool(near.all()) and torch.allclose(first.variance, second.variance, ROUNDED, atol=0)
