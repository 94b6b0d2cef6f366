"""Choose each weight's Normal prior among some options, with the weights integrated out.

Given its value, a weight seldom leaves a spike or a far tail. Here it does so in one step.
"""

from typing import Self

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.families import unwrap
from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.statistics import Statistics
from pyro_rffhsmm.sweep.tracing.dependence import Dependence
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.updates.components import Components
from pyro_rffhsmm.sweep.updates.members import Member, stands_alone
from pyro_rffhsmm.sweep.updates.target import Target, Targeted
from pyro_rffhsmm.sweep.updates.weights import NormalWeights, conditional_of

NUM_RIVALS = 7  # options from the prior, among which and its present one each weight chooses
ROUNDED = 1e-5  # priors that differ by a smaller share of their spread differ by rounding
MOST_RESELECTED = 32  # weights of a block, in a sweep; they go one after another


def reselect(run: Execution, statistics: Statistics, member: Member, options: Components) -> Tensor:
    """Each weight's pick, one after another, in proportion to the marginal likelihood.

    That keeps the posterior if option 0 is the present one, and the others are prior draws.
    """
    posterior = conditional_of(run, statistics, member, options.loc[0], options.variance[0].sqrt())
    layout, size = posterior.layout, posterior.root.size(-1)
    locs, variances = (  # (size, options, *blocks)
        layout.pack(field.reshape(len(field), *member.shape)).movedim(-1, 0) for field in options
    )
    chosen = torch.randperm(size, device=locs.device)[:MOST_RESELECTED]
    mean = layout.pack(posterior.solve())[..., chosen]
    covariance = torch.cholesky_inverse(posterior.root)[..., chosen, :][..., chosen].expand(
        *mean.shape, -1
    )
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
    return layout.unpack(picks[:, 0].movedim(0, -1)).reshape(options.loc.shape[1:])


class LocalPriors(Targeted):
    """For a site whose every element sets one weight's Normal prior, as in a horseshoe."""

    name = "each element redrawn from a few tries"

    def __init__(self, site: str, target: Target, member: Member) -> None:
        super().__init__([site], target)
        self.member = member

    @classmethod
    def of(cls, site: str, target: Target, chain: Chain, found: Dependence) -> Self | None:
        """If the site acts on nothing but one member of the regression, element by element."""
        if len(target.collapsed) != 1 or target.parts or target.sites != [site]:
            return None
        (update,), run = target.collapsed, chain.current()
        members = update.members if isinstance(update, NormalWeights) else []
        reached = [member for member in members if site in found.sites[member.site]]
        if len(reached) != 1 or not stands_alone(reached[0], members, run):
            return None
        own, weights = run.sites[site], reached[0].site
        elementwise = (
            not unwrap(own.fn).event_shape and own.value.shape == chain.values[weights].shape
        )
        if not (own.always_plain and elementwise):
            return None
        try:
            values = own.fn.sample((NUM_RIVALS,))
        except NotImplementedError:  # an improper prior
            return None
        picks = torch.randint(len(values), own.value.shape, device=values.device)
        expected = _priors_at(chain, site, weights, values).select(picks)
        mixed = _priors_at(chain, site, weights, values.gather(0, picks[None]))
        return cls(site, target, reached[0]) if _same_priors(mixed, expected) else None

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        run, weights = chain.current(), self.member.site
        rivals = run.sites[self.site].fn.sample((NUM_RIVALS,))
        values = torch.cat([chain.values[self.site][None], rivals])
        options = _priors_at(chain, self.site, weights, values)
        picks = reselect(run, statistics, self.member, options)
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
