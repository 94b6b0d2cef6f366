"""The convergence diagnostics warn about a faulty run, and are silent about a healthy one.

Some tests run the sampler, with or without a planted fault. The others pass synthetic draws, whose
autocorrelation is known, straight to the diagnostics. A *note* is a message for the user, and a
*log likelihood history* is a tensor (chain, sweep).
"""

import pyro
import pyro.distributions as dist
import pytest
import torch
import variants
from scipy.stats import binom

from pyro_rffhsmm import BlockedGibbs, datasets, load, segment
from pyro_rffhsmm.results.diagnostics import SamplingRecord, diagnose, sampling_notes

# The record of a run with no warm-up and no divergences, in which every site should keep moving.
EMPTY_RECORD = SamplingRecord(num_warmup=0, divergences={}, params=[], may_rest=[])


def autoregressive_draws(shape, correlation):
    """Draw stationary standard Normal AR(1) chains of the shape (chain, draw, ...)."""
    draws = torch.randn(shape, dtype=torch.float64)
    for step in range(1, shape[1]):
        innovation = (1 - correlation**2) ** 0.5 * draws[:, step]
        draws[:, step] = correlation * draws[:, step - 1] + innovation
    return draws


def warning_text(draws, log_likelihood, record=EMPTY_RECORD):
    """Return all the warnings, as one string, for a run whose only site "x" has these draws."""
    table = diagnose({"x": draws}, log_likelihood, record)
    return " ".join(map(str, sampling_notes(table, log_likelihood, record)))


@pytest.fixture
def model_and_recordings():
    """Return the paper's model with a latent precision, and six recordings simulated from it."""
    with variants.realistic():
        model = variants.paper(precision_prior=variants.gamma())
        return model, model(None, [200] * 6).split(200)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 3, 4))]
)
def test_a_healthy_run_has_no_note(model_and_recordings, seed):
    model, recordings = model_and_recordings
    result = BlockedGibbs(model, num_chains=1 + seed % 2, seed=seed).run(recordings, 60)
    assert result.notes == []
    assert list(result.diagnostics.index) == [*result.samples, "(log likelihood)"]
    assert result.diagnostics["converged"].all()


def keep_value(state):
    """Update a site by leaving it unchanged."""
    return state.value


def take_tiny_step(state):
    """Update a positive site by a random walk with steps of about 1%, which mixes very slowly."""
    return state.value * (0.01 * torch.randn_like(state.value)).exp()


@pytest.mark.parametrize(
    ("update", "symptom"), [(keep_value, "never moved"), (take_tiny_step, "R-hat")]
)
def test_a_stuck_site_is_named(model_and_recordings, update, symptom, tmp_path):
    model, recordings = model_and_recordings
    with pytest.warns(UserWarning, match=rf"precision \({symptom}.*not converged.*more sweeps"):
        result = BlockedGibbs(model, updates={"precision": update}).run(recordings[:3], 60)
    assert not result.diagnostics["converged"]["precision"]
    result.save(tmp_path / "model.pt")
    assert load(tmp_path / "model.pt").diagnostics.equals(result.diagnostics)


def test_a_chain_in_a_worse_mode_is_named():
    """The prior has narrow modes at 0 and 6. The data lie near 0, and chain 1 starts at 6."""

    def model(data, lengths):
        modes = dist.Normal(torch.tensor([0.0, 6.0]), 0.001)
        level = pyro.sample("level", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), modes))
        variants.observe(data, lengths, dist.Cauchy(level.expand(1, 4, 1), 1.0).to_event(1))

    init = {"level": torch.tensor([0.0, 6.0, 0.0])}
    result = BlockedGibbs(model, num_chains=3).run(torch.randn(40), 20, num_warmup=0, init=init)
    assert "chain 1 has not converged" in str(result)
    assert "init=" not in str(result) and "share one start" not in str(result)


def test_drift_and_divergences_each_give_a_warning():
    draws = torch.randn(2, 60, 5)
    log_likelihood = 5 * torch.randn(2, 60, dtype=torch.float64)
    assert warning_text(draws, log_likelihood) == ""
    assert "drifting" in warning_text(draws, log_likelihood + torch.linspace(0, 60, 60))
    with_divergences = EMPTY_RECORD._replace(divergences={"x": 0.3})
    assert "x diverged" in warning_text(draws, log_likelihood, with_divergences)


def test_moves_across_a_discontinuity_in_the_density_count_as_divergent():
    def model(data, lengths):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("discontinuity", -1e6 * (x.abs() > 0.3))
        variants.paper()(data, lengths)

    init = {"x": torch.zeros(1)}
    result = BlockedGibbs(model).run(torch.randn(9, 2), 80, num_warmup=0, init=init)
    assert result.diagnostics["divergent"]["x"] > 0.1
    assert "x diverged" in str(result)


def test_effective_sample_size_and_r_hat_match_theory_for_autoregressive_chains():
    """With correlation rho, n draws have an effective sample size of n (1 - rho) / (1 + rho)."""
    draws = autoregressive_draws((4, 500, 200), 0.6)
    table = diagnose({"x": draws}, torch.randn(4, 500), EMPTY_RECORD)
    # The table has the median of 200 estimates, each with an error of about 12%. The tolerance also
    # allows for the estimator's small bias.
    assert table["ess"]["x"] == pytest.approx(2000 * 0.4 / 1.6, rel=0.1)
    # Half a chain has 62 effective draws.
    assert table["r_hat"]["x"] == pytest.approx(1, abs=1 / 62)


@pytest.mark.parametrize(
    "shape", [(1, 50, 1), (1, 15, 300), (1, 50, 600), (4, 50, 600), (2, 200, 3)]
)
@pytest.mark.slow
def test_false_alarms_are_rare_and_a_random_walk_is_caught(shape):
    """Binomial tests check for warnings in at most 1% of healthy runs and at least 98% of walks."""
    num_trials = 100
    num_chains, num_draws, num_elements = shape

    def count_runs_with_warnings(correlation):
        """Simulate runs whose site has this autocorrelation and whose log likelihood is healthy."""
        runs = [autoregressive_draws(shape, correlation) for _ in range(num_trials)]
        return sum(
            bool(warning_text(draws, 9 * autoregressive_draws((num_chains, num_draws), 0.3)))
            for draws in runs
        )

    assert count_runs_with_warnings(0.3) <= binom.isf(1e-3, num_trials, 0.01)
    # One short random walk of a scalar cannot reliably be told from a healthy chain.
    if num_draws * num_elements > 100:
        assert count_runs_with_warnings(0.995) >= binom.ppf(1e-3, num_trials, 0.98)


def test_chains_with_one_start_are_told_that_they_cannot_check_each_other(model_and_recordings):
    model, recordings = model_and_recordings
    sampler = BlockedGibbs(model, num_chains=2)
    first = sampler.run(recordings[0], 2)

    def is_warned(init):
        result = sampler.run(recordings[0], 2, init=init)
        assert result.fitted.origin.is_shared == ("share one start" in str(result))
        return result.fitted.origin.is_shared

    best = {name: draws[[first.best_chain] * 2, -1] for name, draws in first.samples.items()}
    assert is_warned(best)
    assert not is_warned({"initial": best["initial"]})
    assert not is_warned({name: draws[:, -1] for name, draws in first.samples.items()})


def test_the_best_chain_is_never_the_one_said_to_be_below_the_best():
    """Chain 1 has the lower mean, but ends higher, which makes it the best chain."""
    log_likelihood = torch.randn(2, 40)
    log_likelihood[1] += torch.linspace(-300, 100, 40)
    text = warning_text(torch.randn(2, 40, 1), log_likelihood)
    assert "drifting" in text and "chain 1" not in text


def test_a_very_short_run_says_that_it_cannot_be_checked(model_and_recordings):
    model, recordings = model_and_recordings
    result = BlockedGibbs(model).run(recordings, 4)
    assert "too few draws" in str(result)
    assert result.diagnostics["converged"].tolist() == [False] * (len(result.samples) + 1)


def test_segment_leaves_out_the_warnings_about_draws():
    """``segment`` runs only a few sweeps, to obtain labels, so its draws cannot have converged."""
    recordings = datasets.gestures(2, 6, num_classes=2)
    result = segment(recordings, 2, mean_duration=20, num_chains=2, num_sweeps=2)
    assert any("too few draws" in str(note) for note in result.sampler_notes)
    assert not any(word in str(result) for word in ("Sampling", "draws", "R-hat"))
