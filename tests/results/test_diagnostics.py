"""A stuck run says so, and a healthy one does not."""

import pyro
import pyro.distributions as dist
import pytest
import torch
import variants
from scipy.stats import binom

from pyro_rffhsmm import BlockedGibbs, datasets, load, segment
from pyro_rffhsmm.results.diagnostics import SamplingRecord, diagnose, sampling_notes

RECORD = SamplingRecord(num_warmup=0, divergences={}, params=[], may_rest=[])


def autoregressive(shape, correlation):
    draws = torch.randn(shape, dtype=torch.float64)
    for step in range(1, shape[1]):
        fresh = (1 - correlation**2) ** 0.5 * draws[:, step]
        draws[:, step] = correlation * draws[:, step - 1] + fresh
    return draws


def notes_on(draws, trace, record=RECORD):
    return " ".join(sampling_notes(diagnose({"x": draws}, trace, record), trace, record))


@pytest.fixture
def simulated():
    with variants.realistic():
        model = variants.paper(precision_prior=variants.gamma())
        return model, model(None, [200] * 6).split(200)


@pytest.mark.parametrize("seed", range(5))
def test_a_healthy_run_has_no_note(simulated, seed):
    model, data = simulated
    result = BlockedGibbs(model, 1 + seed % 2, seed).run(data, 60)
    assert result.notes == [] and result.diagnostics["converged"].all()
    assert list(result.diagnostics.index) == [*result.samples, "(log likelihood)"]


@pytest.mark.parametrize(
    ("update", "symptom"),
    [
        (lambda state: state.value, "never moved"),
        (lambda state: state.value * (0.01 * torch.randn_like(state.value)).exp(), "R-hat"),
    ],
)
def test_a_stuck_site_is_named(simulated, update, symptom, tmp_path):
    model, data = simulated
    with pytest.warns(UserWarning, match=rf"precision \({symptom}.*not converged.*more sweeps"):
        result = BlockedGibbs(model, updates={"precision": update}).run(data)
    assert not result.diagnostics["converged"]["precision"]
    result.save(tmp_path / "model.pt")
    assert load(tmp_path / "model.pt").diagnostics.equals(result.diagnostics)


def test_a_chain_in_another_mode_is_named():
    def model(data, lengths):
        modes = dist.Normal(torch.tensor([0.0, 6.0]), 0.001)
        level = pyro.sample("level", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), modes))
        variants.observe(data, lengths, dist.Cauchy(level.expand(1, 4, 1), 1.0).to_event(1))

    start = {"level": torch.tensor([0.0, 6.0, 0.0])}
    result = BlockedGibbs(model, 3).run(torch.randn(40), 20, num_warmup=0, init=start)
    assert "chain 1 has not converged" in str(result) and "init=" in str(result)


def test_drift_and_divergences():
    draws, trace = torch.randn(2, 60, 5), 5 * torch.randn(2, 60, dtype=torch.float64)
    assert notes_on(draws, trace) == ""
    assert "drifting" in notes_on(draws, trace + torch.linspace(0, 60, 60))
    assert "x diverged" in notes_on(draws, trace, RECORD._replace(divergences={"x": 0.3}))


def test_a_cliff_in_the_density_counts_as_divergences():
    def model(data, lengths):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("cliff", -1e6 * (x.abs() > 0.3))
        variants.paper()(data, lengths)

    result = BlockedGibbs(model).run(
        torch.randn(9, 2), 80, num_warmup=0, init={"x": torch.zeros(1)}
    )
    assert result.diagnostics["divergent"]["x"] > 0.1 and "x diverged" in str(result)


def test_the_effective_sample_size_of_a_known_chain():
    table = diagnose({"x": autoregressive((4, 500, 200), 0.6)}, torch.randn(4, 500), RECORD)
    # The median of 200 estimates, each good to about 12%, beside the estimator's own small bias.
    assert table["ess"]["x"] == pytest.approx(2000 * 0.4 / 1.6, rel=0.1)
    assert table["r_hat"]["x"] == pytest.approx(1, abs=1 / 62)  # a half has 62 effective draws


@pytest.mark.parametrize(
    "shape", [(1, 50, 1), (1, 15, 300), (1, 50, 600), (4, 50, 600), (2, 200, 3)]
)
@pytest.mark.slow
def test_false_alarms_are_rare_and_a_random_walk_is_caught(shape):
    trials = 100

    def alarms(correlation):
        runs = [autoregressive(shape, correlation) for _ in range(trials)]
        return sum(bool(notes_on(run, 9 * autoregressive(shape[:2], 0.3))) for run in runs)

    assert alarms(0.3) <= binom.isf(1e-3, trials, 0.01)
    if shape[1] * shape[2] > 100:  # one short walk may look like anything
        assert alarms(0.995) >= binom.ppf(1e-3, trials, 0.98)


def test_a_short_run_says_that_it_is_unchecked(simulated):
    result = BlockedGibbs(simulated[0]).run(simulated[1], 4)
    assert "too few draws" in str(result) and not result.diagnostics["converged"].any()


def test_segment_speaks_only_of_the_labels():
    result = segment(datasets.gestures(2, 6, num_classes=2), 2, mean_duration=20, num_sweeps=2)
    assert not any(word in str(result) for word in ("Sampling", "draws", "R-hat"))
