import math

import numpy as np
import pytest
import torch
from scipy.special import gamma, kv

from pyro_rffhsmm import ExactFeatures, RandomFourierFeatures

POSITIONS = torch.arange(12.0, dtype=torch.float64)
KERNELS = ["rbf", "matern12", "matern32", "matern52", "periodic"]


def textbook(kernel, lengthscale=3.0, period=7.0):
    distance = (POSITIONS[:, None] - POSITIONS).abs().numpy() + 1e-12
    if kernel == "periodic":
        distance = period / math.pi * np.sin(math.pi * distance / period)
    if not kernel.startswith("matern"):
        return torch.tensor(np.exp(-0.5 * (distance / lengthscale) ** 2))
    order = int(kernel[6]) / 2
    scaled = math.sqrt(2 * order) * distance / lengthscale
    return torch.tensor(2 ** (1 - order) / gamma(order) * scaled**order * kv(order, scaled))


def options(kernel):
    return {"kernel": kernel, "period": 7.0 if kernel == "periodic" else None}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("count", [1000, 100_000])
def test_random_features_converge_to_the_kernel(kernel, count):
    features = RandomFourierFeatures(count, 3.0, seed=0, **options(kernel))(POSITIONS)
    # Each of the `count` terms has variance at most 1.5.
    assert (features @ features.T - textbook(kernel)).abs().max() < 4.5 * math.sqrt(1.5 / count)


@pytest.mark.parametrize("kernel", KERNELS)
def test_exact_features_give_the_kernel(kernel):
    features = ExactFeatures(3.0, **options(kernel))(POSITIONS)
    torch.testing.assert_close(features @ features.T, textbook(kernel))


@pytest.mark.parametrize("make", [lambda s: RandomFourierFeatures(5, s), ExactFeatures])
def test_a_lengthscale_for_each_class(make):
    scales = torch.tensor([0.7, 1.5], dtype=torch.float64, requires_grad=True)
    expected = torch.stack([make(scale)(POSITIONS) for scale in scales.tolist()])
    torch.testing.assert_close(make(9.0)(POSITIONS, scales), expected)
    assert torch.autograd.gradcheck(lambda s: make(9.0)(POSITIONS, s), scales)


def test_the_seed_is_private():
    state = torch.get_rng_state()
    first, again, other = (RandomFourierFeatures(seed=s)(POSITIONS) for s in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
