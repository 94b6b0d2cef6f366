"""The latent values at which chains start."""

import math
from collections.abc import Mapping

from torch import Tensor

from pyro_rffhsmm.distributions.arguments import check_support
from pyro_rffhsmm.distributions.support import impossible_frames, support_has_parameters
from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.plan import Plan
from pyro_rffhsmm.sweep.tracing.program import Program
from pyro_rffhsmm.sweep.tracing.typical import starting_point
from pyro_rffhsmm.sweep.updates.conjugate import GammaPrecision, WishartPrecision
from pyro_rffhsmm.sweep.updates.update import Collapsible

MOST_REDRAWS = 200  # from the prior, to find bounds of the emission that hold the data


def starting_chains(
    program: Program, plan: Plan, num_chains: int, init: Mapping[str, Tensor]
) -> list[Chain]:
    """Each at typical values of its own, but for the sites in ``init``."""
    redrawn = plan.sites_of(Collapsible, GammaPrecision, WishartPrecision)
    chains = []
    for index in range(num_chains):
        chain = Chain.at(program, starting_point(program, redrawn))
        shapes = {name: (num_chains, *value.shape) for name, value in chain.values.items()}
        for name, value in init.items():
            if value.shape != shapes.get(name):
                raise ValueError(
                    f"init[{name!r}] does not fit the latent sites, which are {shapes}."
                )
            chain.set(name, value[index].detach())
        for name, site in chain.current().sites.items():
            if name in init and site.log_prob() == -math.inf:
                raise ValueError(f"init[{name!r}] is outside the support of that site's prior.")
        _hold_the_data(chain, [name for name in plan.reasons if name not in init])
        chains.append(chain)
    return chains


def _hold_the_data(chain: Chain, free: list[str]) -> None:
    """Draw these sites again until every frame is possible, or say which frame is not."""
    run = chain.current()
    movable = free and support_has_parameters(run.hsmm.emission)
    for _ in range(MOST_REDRAWS if movable else 0):
        if not impossible_frames(run.hsmm.emission, run.observed).any():
            return
        drawn = starting_point(chain.program, drawn=chain.values).latent()
        for name in free:
            chain.set(name, drawn[name])
        run = chain.current()
    check_support(run.hsmm.emission, run.observed, chain.program.lengths)
