"""The two quick draws of a regression's weights, checked against the dense Gaussian posterior."""

import pytest
import torch
from scipy.stats import norm

from pyro_rffhsmm.sweep.updates.block_gaussian import (
    RegressionSums,
    RegressionTerm,
    draw_along_axes,
    draw_by_eigenvectors,
)

pytestmark = pytest.mark.usefixtures("float64")

# The numbers of regressors and channels. Each of the classes is an independent replicate.
J, D, C = 3, 8, 4000
# The number of standard errors that one of 600 correct statistics exceeds once in 1,000 runs.
CRITICAL_Z = norm.isf(1e-3 / 1200)


def regression(is_full, prior_shape):
    """Return a random regression's sums and prior, and its dense posterior mean and precision."""
    design, mixing = torch.randn(6, J), torch.randn(D, D)
    gram, cross = design.T @ design, design.T @ torch.randn(6, D)
    noise = mixing @ mixing.T / D + 0.1 * torch.eye(D) if is_full else (torch.rand(D) + 0.2).diag()
    loc, prior_precision = torch.randn(J, D), 0.5 + 4 * torch.rand(prior_shape)
    precision = torch.kron(gram, noise) + prior_precision.expand(J, D).flatten().diag()
    mean = torch.linalg.solve(precision, (cross @ noise + prior_precision * loc).flatten())
    return gram, cross, noise, loc, prior_precision, mean, precision


def assert_distributed_as(draws, mean, precision):
    whitened = (draws.reshape(C, -1) - mean) @ torch.linalg.cholesky(precision)
    assert whitened.mean(0).abs().max() < CRITICAL_Z / C**0.5
    assert (whitened.T.cov() - torch.eye(J * D)).abs().max() < CRITICAL_Z * (2 / C) ** 0.5


@pytest.mark.parametrize("is_full", [True, False])
def test_a_draw_by_eigenvectors_is_from_the_posterior(is_full):
    gram, cross, noise, loc, prior_precision, *posterior = regression(is_full, (J, 1))
    noise = noise if is_full else noise.diagonal()
    sums = RegressionSums(gram.expand(1, C, 1, J, J), cross.expand(1, C, J, D), noise[None, None])
    term = RegressionTerm(
        range(J), loc.expand(1, C, J, D), prior_precision.expand(1, C, J, 1), None
    )
    assert_distributed_as(draw_by_eigenvectors(sums, term), *posterior)


def test_a_vague_prior_on_one_regressor_does_not_spoil_a_draw_by_eigenvectors():
    """The draw must be right while it is made, and is declined once rounding would dominate."""
    gram, cross, noise, loc, prior_precision, *_ = regression(True, (J, 1))
    sums = RegressionSums(gram.expand(1, C, 1, J, J), cross.expand(1, C, J, D), noise[None, None])

    def draw(first_precision):
        prior_precision[0] = first_precision
        prior = loc.expand(1, C, J, D), prior_precision.expand(1, C, J, 1)
        return draw_by_eigenvectors(sums, RegressionTerm(range(J), *prior, None))

    draws = draw(1e-8)
    precision = torch.kron(gram, noise) + prior_precision.expand(J, D).flatten().diag()
    mean = torch.linalg.solve(precision, (cross @ noise + prior_precision * loc).flatten())
    assert_distributed_as(draws, mean, precision)
    assert draw(1e-16) is None


@pytest.mark.parametrize("is_rotated", [True, False])
def test_scans_over_channels_reach_the_posterior_from_far_away(is_rotated):
    gram, cross, noise, loc, prior_precision, *posterior = regression(True, (J, D))
    axes = torch.linalg.eigh(noise).eigenvectors if is_rotated else torch.eye(D)
    by_class = [each.expand(C, *each.shape) for each in (gram, cross, noise, loc, prior_precision)]
    weights = torch.full((C, J, D), 5.0)
    for _ in range(25):
        weights = draw_along_axes(weights, *by_class, axes)
    assert_distributed_as(weights, *posterior)
