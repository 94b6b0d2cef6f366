"""Geweke's test that a sweep leaves the joint distribution of sites, segmentation and data intact.

A *replica* starts from an exact draw of the sites and the segmentation. It then alternates between
simulating new data and running a sweep. If the sweep is correct, every state of a replica has the
same distribution, so the change in any statistic since the start has mean zero. The replicas are
independent, so an ordinary t test applies. See Geweke (2004), "Getting it right: joint distribution
tests of posterior simulators".
"""

from collections import Counter
from functools import partial

import pyro.distributions as dist
import pytest
import torch
from scipy.stats import t as student_t
from variants import VARIANTS, counts_by_group

from pyro_rffhsmm import PerformedMotions, RandomFourierFeatures
from pyro_rffhsmm.distributions.frames import sample_by_index
from pyro_rffhsmm.distributions.hsmm import to_hsmm_tensors
from pyro_rffhsmm.distributions.linear_gaussian import (
    as_gaussian,
    as_regression,
    without_regressors,
)
from pyro_rffhsmm.ops.posterior import simulate_segments
from pyro_rffhsmm.sweep.plan import make_plan
from pyro_rffhsmm.sweep.priors import with_priors
from pyro_rffhsmm.sweep.sampler import Sampler, State
from pyro_rffhsmm.sweep.tracing import BoundModel, Chain
from pyro_rffhsmm.sweep.updates import block_gaussian, conjugate, durations, scale_mixtures
from pyro_rffhsmm.sweep.updates.block_gaussian import RegressionPosterior
from pyro_rffhsmm.util.global_state import distribution_validation
from pyro_rffhsmm.util.shards import Shards

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.slow]

LENGTHS = torch.tensor([7, 4])
DATA_SHAPE = (11, 2)  # the frames of both recordings, and the channels
NUM_REPLICAS = 128
NUM_SWEEPS = 4  # in each replica
NUM_TUNING_SWEEPS = 10  # run once; all the replicas share the resulting tuning
SIGNIFICANCE_LEVEL = 1e-3  # for all of one model's statistics together, by Bonferroni's correction

# These variants use only updates that other variants here also use. The convergence tests run them.
REDUNDANT_VARIANTS = {
    "cauchy prior",
    "logistic prior",
    "scale hyperprior",
    "full noise",
    "durations",
    "counts",
    "coins",
    "plain normal",
    "doubled weights",
    "changed transition",
}
MODELS = {name: build for name, build in VARIANTS.items() if name not in REDUNDANT_VARIANTS}
MODELS["counts by group"] = lambda: counts_by_group


class GammaDurations(PerformedMotions):
    def durations(self, ones):
        log_normal = super().durations(ones)
        shape = log_normal.scale**-2
        return dist.Gamma(shape, shape / log_normal.loc.exp())


def segment_model(factory, priors=None, **options):
    """Build a tiny model as ``segment`` would, in which each recording has its own subject."""
    # The median is uncertain and the spread is small, so that a few durations say much about both.
    wide = {"typical_prior": torch.tensor([1.0, 0.5]), "spread_prior": torch.tensor([-1.7, 0.4])}
    features = RandomFourierFeatures(2, 0.3)
    model = factory(2, 2, 3, 4, features=features, num_positions=3, **wide, **options)
    return partial(with_priors(model.with_data_size(40, 2, 2), priors), subjects=[0, 1])


# These get the updates that `segment` gives them on data with many channels.
SEGMENT_MODELS = {
    "segment": lambda: segment_model(PerformedMotions),
    "segment, missing": lambda: segment_model(PerformedMotions, full_covariance=False),
    "segment, gamma durations": lambda: segment_model(GammaDurations, censored="both"),
    "segment, laplace": lambda: segment_model(
        PerformedMotions, dict.fromkeys(["weights", "offsets"], dist.Laplace(0.2, 0.5))
    ),
}
MODELS |= SEGMENT_MODELS


def frame_slopes(hsmm, emission_index):
    """Return the weights of the lags and inputs that apply to each frame, (frames, J, D)."""
    group_and_class = emission_index // hsmm.timing.num_positions
    return as_gaussian(hsmm.emission).slopes.flatten(0, -3)[group_and_class]


def simulate_data(hsmm, segments, with_missing_values):
    """Draw data given a segmentation. Lags treat any missing values as the model does."""
    zeros = torch.zeros(DATA_SHAPE)
    nan_where_missing = torch.zeros(DATA_SHAPE)
    if with_missing_values:
        nan_where_missing[[0, 2, 5, 5, 8, 9], [0, 1, 0, 1, 1, 0]] = torch.nan
    emission_index = hsmm.emission_index(segments, hsmm.make_frames(zeros, None), LENGTHS)
    innovations = sample_by_index(without_regressors(hsmm.emission), emission_index)
    innovations = innovations + nan_where_missing
    data = innovations
    if as_regression(hsmm.emission):
        slopes = frame_slopes(hsmm, emission_index)
        for _ in range(max(LENGTHS)):  # each pass makes one more frame of each recording right
            data = innovations + (hsmm.make_frames(data, None).regressors[:, None] @ slopes)[:, 0]
    return data


def compute_statistics(state, data, earlier):
    """Return the statistics to test, by name, for a state with one chain.

    They describe the sites and the segmentation, how well the sites explain the segmentation, and
    how well both explain the data.

    :param earlier: the segmentation given which the sites were drawn. If the data say little, a new
        segmentation would hide an error in the sites of the durations, by adapting to them.
    """
    trace = state.chains[0].trace()
    segments = state.segments[0]
    hsmm = trace.hsmm
    label = segments.label
    frames = hsmm.make_frames(data, None)

    emission_index = hsmm.emission_index(segments, frames, LENGTHS)
    mean = hsmm.emission.mean.flatten(0, -2)[emission_index]
    variance = hsmm.emission.variance.flatten(0, -2)[emission_index]
    if frames.regressors is not None:
        mean = mean + (frames.regressors[:, None] @ frame_slopes(hsmm, emission_index))[:, 0]

    # Take each segment's row of the three tables of probabilities.
    group = segments.sequence % hsmm.num_groups
    tables = [log_table[0].exp() for log_table in hsmm.log_tables()]
    duration_table = tables[-1]
    initial, transition, duration = (table[group % len(table), label] for table in tables)
    if hsmm.transition_inputs is not None:
        next_start = (segments.start + LENGTHS[0] * segments.sequence).roll(-1)
        bias = hsmm.transition_inputs[next_start] @ hsmm.transition_weights
        transition = (transition.log() + bias).softmax(1)
    has_successor = segments.start[1:] > 0

    statistics = {
        "fit": ((data - mean).square() / variance).log1p().nanmean(),
        "segments": len(label),
        "first class": (segments.frame_labels(LENGTHS) == 0).double().mean(),
        "initial fit": initial[segments.start <= 0].mean(),
        "transition fit": transition[range(len(label) - 1), label[1:]][has_successor].mean(),
        "duration fit": duration[range(len(label)), segments.duration - hsmm.min_duration].mean(),
        "earlier duration fit": duration_table[
            earlier.sequence % len(duration_table),
            earlier.label,
            earlier.duration - hsmm.min_duration,
        ].mean(),
    }
    for name, value in trace.latent_values().items():
        compressed = value.asinh()  # a heavy-tailed site has no finite moments before this
        statistics[f"{name} first"] = compressed.flatten()[0]
        statistics[f"{name} mean"] = compressed.mean()
        statistics[f"{name} size"] = value.abs().add(0.1).log().mean()
        statistics[f"{name} density"] = trace.sites[name].log_prob().clamp(-50, 50)
    return {name: float(value) for name, value in statistics.items()}


@torch.no_grad()
def run_geweke_test(model_name):
    """Run the replicas of one model, and find the statistic that changed most significantly.

    :returns: its t statistic divided by the critical value, so that the test fails above 1; and its
        name.
    """
    bound_model = BoundModel(MODELS[model_name](), torch.ones(DATA_SHAPE), LENGTHS)
    is_slow = model_name == "counts by group"
    num_replicas = NUM_REPLICAS // 2 if is_slow else NUM_REPLICAS
    plan = make_plan(
        bound_model,
        bound_model.draw_from_prior().latent_values(),
        {},
        separate_offsets=model_name in SEGMENT_MODELS,
    )

    def draw_initial_state(tuning):
        """Draw the sites and the segmentation from the prior."""
        trace = bound_model.draw_from_prior()
        frames = trace.hsmm.make_frames(bound_model.data, None)
        segments = simulate_segments(
            to_hsmm_tensors([trace.hsmm], frames, LENGTHS, inverse_temperature=0.0)
        )
        return State([Chain(bound_model, trace.latent_values(), tuning)], segments, torch.zeros(1))

    def simulate_and_sweep(state, tune):
        """Return the state after a sweep on newly simulated data, and those data."""
        hsmm = state.chains[0].trace().hsmm
        data = simulate_data(hsmm, state.segments[0], "missing" in model_name)
        sampler = Sampler(plan, hsmm.make_frames(data, None), LENGTHS, Shards(False))
        return sampler.sweep(state, tune), data

    def run_replica(tuning):
        """Return each statistic's mean change since the start, and the sites that ever moved."""
        state = initial_state = draw_initial_state(tuning)
        initial_values = state.chains[0].values
        history = []
        moved_sites = set()
        for _ in range(NUM_SWEEPS):
            earlier = state.segments[0]
            state, data = simulate_and_sweep(state, tune=False)
            if not history:  # with the first data, the initial state is an exact joint draw
                history.append(compute_statistics(initial_state, data, earlier))
            history.append(compute_statistics(state, data, earlier))
            for site, value in state.chains[0].values.items():
                if not torch.equal(value, initial_values[site]):
                    moved_sites.add(site)
        first, *later = history
        mean_changes = {
            name: sum(row[name] for row in later) / len(later) - first[name] for name in first
        }
        return mean_changes, moved_sites

    with distribution_validation(False):
        state = draw_initial_state({})
        for _ in range(NUM_TUNING_SWEEPS):
            state, _ = simulate_and_sweep(state, tune=True)
        replicas = [run_replica(state.chains[0].tuning) for _ in range(num_replicas)]

    # A sampler that never moved would pass the t tests, so each site must move in most replicas.
    num_moved = Counter(site for _, moved_sites in replicas for site in moved_sites)
    assert min(num_moved[site] for site in state.chains[0].values) > 0.9 * num_replicas

    names = list(replicas[0][0])
    changes = torch.tensor([list(mean_changes.values()) for mean_changes, _ in replicas])
    t_statistics = changes.mean(0).abs() / (changes.std(0) / num_replicas**0.5 + 1e-9)
    critical_value = student_t.isf(SIGNIFICANCE_LEVEL / 2 / len(names), num_replicas - 1)
    return float(t_statistics.max() / critical_value), names[t_statistics.argmax()]


@pytest.mark.parametrize("name", MODELS)
def test_sweeps_keep_the_joint_distribution(name, monkeypatch):
    """No statistic of any variant changes significantly."""
    if name in SEGMENT_MODELS:
        monkeypatch.setattr(block_gaussian, "MIN_CHANNELS_FOR_EIGENVECTORS", 0)
        monkeypatch.setattr(scale_mixtures, "MAX_JOINT_WEIGHTS", 0)
    ratio, statistic = run_geweke_test(name)
    assert ratio < 1, statistic


def test_gewekes_test_detects_weights_with_too_little_variance(monkeypatch):
    """It must fail if the weights' conditional standard deviation is 20% too small."""
    solve = RegressionPosterior.solve
    monkeypatch.setattr(
        RegressionPosterior, "solve", lambda self, noise_scale: solve(self, 0.8 * noise_scale)
    )
    assert run_geweke_test("default")[0] > 1


def test_gewekes_test_detects_ignored_transition_counts(monkeypatch):
    """It must fail if the Dirichlet update draws from the prior."""
    counts_for = conjugate.categorical_counts
    monkeypatch.setattr(conjugate, "categorical_counts", lambda *args: 0 * counts_for(*args))
    assert run_geweke_test("default")[0] > 1


def test_gewekes_test_detects_components_that_are_chosen_without_the_data(monkeypatch):
    """It must fail if every weight takes its first proposed mixture component."""

    def choose_first_proposal(trace, statistics, block, candidates):
        return torch.ones_like(candidates.loc[0]).long()

    monkeypatch.setattr(scale_mixtures, "resample_priors", choose_first_proposal)
    assert run_geweke_test("two modes")[0] > 1


def test_gewekes_test_detects_ignored_durations(monkeypatch):
    """It must fail if the sites of the durations are drawn from their priors."""
    likelihoods = durations.duration_log_likelihoods
    monkeypatch.setattr(durations, "duration_log_likelihoods", lambda *args: 0 * likelihoods(*args))
    assert run_geweke_test("segment, gamma durations")[0] > 1


def test_gewekes_test_detects_ignored_residuals(monkeypatch):
    """It must fail if the Gamma update takes all the residuals to be zero."""
    monkeypatch.setattr(conjugate, "_residual_scatter", lambda _, statistics: statistics.square * 0)
    assert run_geweke_test("diagonal noise")[0] > 1
