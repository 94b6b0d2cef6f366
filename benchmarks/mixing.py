"""Effective draws of the weights where they have no closed form, beside Pyro's NUTS."""

import sys
import time
from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from common import header, row
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value
from pyro.ops.stats import effective_sample_size

from pyro_rffhsmm import BlockedGibbs, HiddenSemiMarkov, RandomFourierFeatures

CLASSES, CHANNELS, LENGTHS = 2, 2, [200] * 4
FEATURES = RandomFourierFeatures(20, 4.0)(torch.arange(30.0))
NUTS_WARMUP, NUTS_DRAWS, NUTS_DEPTH = 12, 30, 7  # each of its draws takes seconds
EMISSIONS = {
    "Poisson": lambda template: dist.Poisson((1 + template).exp()),
    "Bernoulli": lambda template: dist.Bernoulli(logits=3 * template),
    "Student-t": lambda template: dist.StudentT(4.0, template, 0.3),
    "Normal": lambda template: dist.Normal(template, 0.3),
}


def build(emission: Callable) -> Callable:
    def model(data: torch.Tensor | None, lengths: list[int]) -> torch.Tensor:
        even = torch.full((CLASSES, CLASSES), 1 / CLASSES)
        prior = dist.Normal(0.0, 1.0).expand([CLASSES, FEATURES.size(1), CHANNELS])
        weights = pyro.sample("weights", prior.to_event(3))
        hsmm = HiddenSemiMarkov(
            even[0],
            even,
            dist.Poisson(20.0),
            emission(FEATURES @ weights).to_event(1),
            min_duration=15,
            max_duration=30,
            lengths=lengths,
        )
        return pyro.sample("obs", hsmm, obs=data)

    return model


def effective(draws: torch.Tensor) -> float:
    """The median over the weights; no more than the number of draws."""
    return min(float(effective_sample_size(draws.double()).median()), draws.size(1))


def measure(name: str) -> None:
    pyro.set_rng_seed(0)
    model = build(EMISSIONS[name])
    data = model(None, LENGTHS)

    began = time.perf_counter()
    ours = BlockedGibbs(model, progress=False).run(data.split(LENGTHS)).samples["weights"]
    our_time = time.perf_counter() - began

    # NUTS starts at our last draw, with the weights' own scale, and its warm-up is not counted.
    start, clock = init_to_value(values={"weights": ours[0, -1]}), []
    kernel = NUTS(model, init_strategy=start, adapt_mass_matrix=False, max_tree_depth=NUTS_DEPTH)
    mcmc = MCMC(
        kernel,
        NUTS_DRAWS,
        NUTS_WARMUP,
        disable_progbar=True,
        hook_fn=lambda *_: clock.append(time.perf_counter()),
    )
    mcmc.run(data, LENGTHS)
    nuts_time = clock[-1] - clock[-1 - NUTS_DRAWS]
    nuts = mcmc.get_samples(group_by_chain=True)["weights"]

    our_rate, nuts_rate = effective(ours) / our_time, effective(nuts) / nuts_time
    shares = (f"{effective(draws) / draws.size(1):.2f}" for draws in (ours, nuts))
    row(name, *shares, f"{our_rate:.2f}", f"{nuts_rate:.2f}", f"{our_rate / nuts_rate:.0f}")


if __name__ == "__main__":
    torch.set_num_threads(1)  # the tensors are too small for a second one to help either sampler
    header("emission", "ours, a draw", "NUTS, a draw", "ours, a second", "NUTS, a second", "ratio")
    for emission_name in sys.argv[1:] or EMISSIONS:
        measure(emission_name)
