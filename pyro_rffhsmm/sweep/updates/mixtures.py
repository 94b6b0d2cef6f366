"""Gibbs updates of template weights whose prior is a mixture: given its components, conjugate."""

from collections.abc import Sequence

import torch

from pyro_rffhsmm.distributions.families import is_family
from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.statistics import Statistics
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.updates.components import Components, draw_components
from pyro_rffhsmm.sweep.updates.members import Member, site_values, stands_alone
from pyro_rffhsmm.sweep.updates.regression import Posterior
from pyro_rffhsmm.sweep.updates.reselection import NUM_RIVALS, reselect
from pyro_rffhsmm.sweep.updates.update import Update
from pyro_rffhsmm.sweep.updates.weights import regression_sums, term_of

ROUNDS = 4  # of components given weights and back, in a sweep; each is one factorisation
FIRST_ROUNDS = 12  # under a tight prior, weights need several to grow to the data's size


class MixtureWeights(Update):
    """For a regression in which at least one member has such a prior."""

    method = "Gibbs, with the prior as a mixture of Normals"

    def __init__(self, members: Sequence[Member]) -> None:
        super().__init__(*(member.site for member in members))
        self.members = members

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        run, members = chain.current(), self.members
        priors = {site: run.sites[site].fn for site in self.sites}
        sums = regression_sums(run, statistics, [member.role for member in members])
        mixed = [member for member in members if not is_family(priors[member.site], "Normal")]
        choosing = [member for member in mixed if stands_alone(member, members, run)]
        rounds = FIRST_ROUNDS if tune and self.site not in chain.tuning else ROUNDS
        chain.tuning[self.site] = {}
        for left in reversed(range(rounds)):
            normals = {site: draw_components(priors[site], chain.values[site]) for site in priors}
            if left < len(choosing):  # one in a round, as it needs the others' values
                member = choosing[left]
                now = chain.current() if len(members) > 1 else run
                normals[member.site] = _reselected(now, statistics, member, normals[member.site])
            pairs = zip(members, normals.values(), strict=True)
            terms = [
                term_of(run, member, loc, variance.sqrt()) for member, (loc, variance) in pairs
            ]
            for site, value in site_values(members, Posterior(sums, terms).solve(1.0)).items():
                chain.set(site, value)


def _reselected(
    run: Execution, statistics: Statistics, member: Member, present: Components
) -> Components:
    prior = run.sites[member.site].fn
    rivals = draw_components(prior, prior.sample((NUM_RIVALS,)))
    pairs = zip(present, rivals, strict=True)
    options = Components(*(torch.cat([own[None], others]) for own, others in pairs))
    return options.select(reselect(run, statistics, member, options))
