"""Groups, lags and inputs: what a sweep costs with them, and what subjects' offsets gain."""

import sys
from collections.abc import Callable

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from common import header, paper_data, row, seconds

from pyro_rffhsmm import (
    BlockedGibbs,
    HiddenSemiMarkov,
    LinearGaussian,
    RandomFourierFeatures,
    datasets,
)
from pyro_rffhsmm.metrics import normalized_hamming_distance

FEATURES = RandomFourierFeatures(20, 4.0)(torch.arange(30.0))
BOUNDS = {"min_duration": 15, "max_duration": 30}
NUM_GROUPS, NUM_SUBJECTS = 20, 6
FEW, MANY = 2, 22  # sweeps; the difference leaves out what a run costs only once


def normal(name: str, scale: float, *shape: int, loc: torch.Tensor | float = 0.0) -> torch.Tensor:
    return pyro.sample(name, dist.Normal(loc, scale).expand(shape).to_event(len(shape)))


def build(classes: int, channels: int, num_groups: int, *effects: str) -> Callable:
    """The paper's model with these effects. Recording n is in group ``n % num_groups``."""
    shape = classes, FEATURES.size(1), channels

    def model(data: torch.Tensor, lengths: torch.Tensor) -> None:
        groups, options, regression = torch.arange(len(lengths)) % num_groups, {}, {}
        own = (num_groups,) if "transitions" in effects else ()
        sparse = dist.Dirichlet(torch.full((classes,), 0.1))
        initial = pyro.sample("initial", sparse.expand(own).to_event())
        transition = pyro.sample("transition", sparse.expand((*own, classes)).to_event())
        if "hierarchy" in effects:
            weights = normal("weights", 0.3, num_groups, *shape, loc=normal("mean", 1.0, *shape))
        else:
            weights = normal(
                "weights", 1.0, *((num_groups,) if "templates" in effects else ()), *shape
            )
        if {"transitions", "templates", "hierarchy"} & set(effects):
            options["groups"] = groups
        if "offsets" in effects:
            regression["inputs"] = torch.eye(num_groups)[groups].repeat_interleave(lengths, 0)
            regression["input_weights"] = normal("offsets", 5.0, 1, num_groups, channels)
        if "lags" in effects:
            regression["lag_weights"] = normal("lags", 0.3, classes, 2, channels, channels)
        if "covariates" in effects:
            options["transition_inputs"] = torch.arange(len(data))[:, None].div(100).sin()
            options["transition_weights"] = normal("effects", 1.0, 1, classes)
        emission = LinearGaussian(FEATURES, weights, 10.0, **regression)
        options |= BOUNDS | {"lengths": lengths}
        hsmm = HiddenSemiMarkov(initial, transition, dist.Poisson(20.0), emission, **options)
        pyro.sample("obs", hsmm, obs=data)

    return model


def cost_of_a_sweep() -> None:
    clips = paper_data(80, jitter=0.01)
    cases = {
        "plain": [],
        "20 groups: transitions": ["transitions"],
        "20 groups: transitions and templates": ["transitions", "templates"],
        "20 groups: templates around the population's": ["hierarchy"],
        "20 groups: offsets, as one-hot inputs": ["offsets"],
        "two lags for each class": ["lags"],
        "transitions with one input": ["covariates"],
    }

    def job(effects: list[str], num_sweeps: int) -> Callable:
        sampler = BlockedGibbs(build(11, 8, NUM_GROUPS, *effects), progress=False)
        return lambda: sampler.run(clips, num_sweeps, num_warmup=1, max_draws=1, search=False)

    times = seconds({f"{k} {n}": job(own, n) for k, own in cases.items() for n in (FEW, MANY)}, 5)
    each = {k: (times[f"{k} {MANY}"] - times[f"{k} {FEW}"]) / (MANY - FEW) for k in cases}
    header("model", "ms a sweep", "ratio")
    for name, taken in each.items():
        row(name, f"{1e3 * taken:.1f}", f"{taken / each['plain']:.2f}")


def from_the_model(seed: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Recordings of five classes with templates from the paper's prior, and their labels."""
    pyro.set_rng_seed(seed)
    even, lengths = torch.full((5, 5), 0.2), [240] * (2 * NUM_SUBJECTS)
    emission = LinearGaussian(FEATURES, torch.randn(5, FEATURES.size(1), 3), 10.0)
    hsmm = HiddenSemiMarkov(even[0], even, dist.Poisson(20.0), emission, lengths=lengths, **BOUNDS)
    value, labels = hsmm.sample_with_labels()
    return [x.numpy() for x in value.split(lengths)], [x.numpy() for x in labels.split(lengths)]


def gestures(seed: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """These stretch, which the model's templates do not."""
    recordings = datasets.gestures(2 * NUM_SUBJECTS, seed=seed)
    return [x.to_numpy() for x in recordings], recordings.truth


def subjects() -> None:
    """Two recordings of each subject, shifted by an offset with a standard deviation of three."""
    header("recordings", "model", "mean NHD", "worst NHD", "seeds under 0.05")
    for source in (from_the_model, gestures):
        for name, size, effects in (
            ("with offsets", 3, ["offsets"]),
            ("plain", 3, []),
            ("plain, before the shift", 0, []),
        ):
            errors = []
            for seed in range(10):
                values, truth = source(seed)
                offsets = size * np.random.default_rng([seed, 1]).normal(size=(NUM_SUBJECTS, 3))
                data = [np.float32(x + offsets[n % NUM_SUBJECTS]) for n, x in enumerate(values)]
                sampler = BlockedGibbs(
                    build(5, 3, NUM_SUBJECTS, *effects), seed=seed, progress=False
                )
                errors.append(normalized_hamming_distance(sampler.run(data).labels, truth))
            figures = f"{np.mean(errors):.3f}", f"{max(errors):.3f}", sum(e < 0.05 for e in errors)
            row(source.__name__.replace("_", " "), name, *figures)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["cost_of_a_sweep", "subjects"]:
        {"cost_of_a_sweep": cost_of_a_sweep, "subjects": subjects}[part]()
