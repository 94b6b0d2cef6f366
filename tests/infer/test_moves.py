"""The split and merge moves of the search, checked on simulated segments of known motions."""

from unittest.mock import patch

import pytest
import torch

from pyro_rffhsmm import BlockedGibbs, MotionModel, datasets
from pyro_rffhsmm.infer.search.config import SearchConfig
from pyro_rffhsmm.infer.search.moves import merge_clusters, split_by_scores
from pyro_rffhsmm.infer.search.surrogate import ConjugateSurrogate, NoisePrior, Residuals
from pyro_rffhsmm.metrics import normalized_hamming_distance
from pyro_rffhsmm.ops.types import Segments, Timing

pytestmark = pytest.mark.usefixtures("float64")

# The number of frames in every simulated segment.
DURATION = 10


def simulate_segments(means, noise_scale=1.0, full_covariance=True):
    """Simulate one recording of segments that are each a constant plus Gaussian noise.

    :param means: (segments, 2), the constant of each segment in two channels.
    :param noise_scale: the noise's standard deviation, as a number or as (segments, 1).
    :returns: a surrogate model with constant templates, and the segments' sufficient statistics.
    """
    num_segments = len(means)
    value = means + noise_scale * torch.randn(DURATION, num_segments, 2)
    value = value.transpose(0, 1).flatten(0, 1)
    residuals = Residuals(
        value=value,
        observed=torch.ones(len(value), dtype=torch.bool),
        regressors=value[:, :0],
        lengths=torch.tensor([len(value)]),
    )
    surrogate = ConjugateSurrogate(
        residuals,
        Timing(DURATION, DURATION, num_positions=DURATION, stretch=False),
        prior_mean=torch.zeros(DURATION, 2),
        basis=torch.ones(DURATION, 1),
        noise_prior=NoisePrior(torch.eye(2) if full_covariance else torch.ones(2), 4.0),
    )
    zeros = torch.zeros(num_segments, dtype=torch.long)
    start = DURATION * torch.arange(num_segments)
    segments = Segments(sequence=zeros, start=start, duration=zeros + DURATION, label=zeros)
    return surrogate, surrogate.segment_sums(segments)


@pytest.mark.parametrize("full_covariance", [True, False], ids=["full", "independent"])
def test_one_class_is_split_by_mean_and_another_by_noise(full_covariance):
    """Class 0 holds two motions with different means, and class 1 two with different noise."""
    motion = torch.arange(4).repeat(20)
    means = torch.tensor([[2.0, 0], [-2, 0], [0, 3], [0, 3]])[motion]
    noise_scale = torch.tensor([1, 1, 0.1, 2])[motion, None]
    surrogate, sums = simulate_segments(means, noise_scale, full_covariance)
    label = motion // 2
    halves = split_by_scores(surrogate, sums, label, 2)
    assert torch.equal(halves // 2, label)
    assert normalized_hamming_distance(halves, motion) < 0.1


@pytest.mark.parametrize(
    ("max_clusters", "penalty", "expected"),
    [(3, -torch.inf, [0, 0, 1, 2]), (4, -torch.inf, [0, 1, 2, 3]), (4, 0.0, [0, 0, 1, 2])],
)
def test_only_copies_of_one_motion_are_merged(max_clusters, penalty, expected):
    """Clusters 0 and 1 hold the same motion. They stay apart only if all classes are to be kept."""
    label = torch.arange(4).repeat_interleave(20)
    surrogate, sums = simulate_segments(torch.tensor([[0.0, 0], [0, 0], [0, 5], [4, 5]])[label])
    merged = merge_clusters(surrogate, sums, label, max_clusters, penalty)
    assert torch.equal(merged, torch.tensor(expected)[label])


def test_a_class_is_split_by_mean_if_the_noise_is_fixed():
    motion = torch.arange(2).repeat(20)
    surrogate, sums = simulate_segments(
        torch.tensor([[1.0, 0], [-1, 0]])[motion], full_covariance=False
    )
    fixed = surrogate._replace(noise_prior=NoisePrior(torch.ones(2), torch.inf))
    assert normalized_hamming_distance(split_by_scores(fixed, sums, 0 * motion, 1), motion) < 0.1


def test_a_search_does_not_factorise_a_covariance_for_every_segment():
    """With hundreds of channels, that would take most of the time of a run."""
    num_channels = 23  # no other matrix has this size

    def count_factorisations(num_segments):
        recordings = datasets.gestures(1, num_segments, num_classes=2, num_channels=num_channels)
        config = SearchConfig(annealing_sweeps=1, rounds=1, spare_chains=0)
        with patch("torch.linalg.cholesky", wraps=torch.linalg.cholesky) as cholesky:
            BlockedGibbs(MotionModel(2, 15, 20, 30)).run(recordings, 1, search=config)
        shapes = [call.args[0].shape for call in cholesky.call_args_list]
        return sum(shape[:-2].numel() for shape in shapes if shape[-1] == num_channels)

    assert 0 < count_factorisations(120) < count_factorisations(20) + 100
