"""Gibbs updates of template weights whose prior is a mixture: given its components, conjugate."""

import torch

from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.statistics import Statistics
from pyro_rffhsmm.sweep.updates.components import Components, draw_components
from pyro_rffhsmm.sweep.updates.reselection import NUM_RIVALS, reselect
from pyro_rffhsmm.sweep.updates.update import Update
from pyro_rffhsmm.sweep.updates.weights import weight_conditional

ROUNDS = 4  # of components given weights and back, in a sweep; each is one factorisation
FIRST_ROUNDS = 12  # under a tight prior, weights need several to grow to the data's size


class MixtureWeights(Update):
    method = "Gibbs, with the prior as a mixture of Normals"

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        run = chain.current()
        prior, value = run.sites[self.site].fn, chain.values[self.site]
        rounds = FIRST_ROUNDS if tune and self.site not in chain.tuning else ROUNDS
        chain.tuning[self.site] = {}
        for left in reversed(range(rounds)):
            components = draw_components(prior, value)
            if not left:
                rivals = draw_components(prior, prior.sample((NUM_RIVALS,)))
                options = Components(
                    *(
                        torch.cat([own[None], others])
                        for own, others in zip(components, rivals, strict=True)
                    )
                )
                components = options.select(reselect(run, statistics, options))
            posterior = weight_conditional(run, statistics, *components)
            value = (posterior.mean + posterior.noise(1)[0]).reshape(value.shape)
        chain.set(self.site, value)
