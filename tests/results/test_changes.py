"""A result gives its original answers or a clear error, whatever the user changes after the fit.

It also refuses recordings that would get another recording's inputs, or parameters that no fitted
recording informed. The fits are short, because only their bookkeeping is under test.
"""

import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from variants import normal

from pyro_rffhsmm import (
    RFFHSMM,
    BlockedGibbs,
    HiddenSemiMarkov,
    LinearGaussian,
    RandomFourierFeatures,
    adapt,
    load,
    plots,
    write_report,
)

FIXTURES = Path(__file__).parents[1] / "fixtures"
CHANGED = "no longer the one that was fitted"
HELD = "holds the .*inputs of the fitted recordings.*model_kwargs"
FITTED, NEW = torch.randn(2, 24, 2, generator=torch.Generator().manual_seed(0))
FEATURES = RandomFourierFeatures(3, 2.0)(torch.arange(6.0))


def observe(data, lengths, emission, rate=4.0, **options):
    """Observe the data under an HSMM of two classes with uniform transitions."""
    even = torch.full((2, 2), 0.5)
    options = {"min_duration": 2, "max_duration": 6} | options
    hsmm = HiddenSemiMarkov(even[0], even, dist.Poisson(rate), emission, lengths=lengths, **options)
    pyro.sample("obs", hsmm, obs=data)


def linear(features=FEATURES, scale=1.0, **options):
    """Return a Gaussian emission whose weights are a site."""
    return LinearGaussian(features, normal("weights", scale, 2, 3, 2), 2.0, **options)


def fit(model, recordings=FITTED, **model_kwargs):
    """Fit a model with two sweeps."""
    return BlockedGibbs(model).run(recordings, 2, model_kwargs=model_kwargs)


# A model that changes


@pytest.fixture
def notebook():
    """Return variables like a notebook's globals, among them a model that reads the others."""
    names = SimpleNamespace(features=FEATURES.clone(), scale=1.0, options={})
    names.transform = lambda data: data
    names.model = lambda data, lengths: observe(
        names.transform(data), lengths, linear(names.features, names.scale), **names.options
    )
    return names


def test_every_call_that_runs_a_changed_model_is_refused_until_it_is_restored(notebook, tmp_path):
    result = fit(notebook.model)
    result.save(tmp_path / "model.pt")
    loaded = load(tmp_path / "model.pt", notebook.model)
    before = result.held_out(NEW)
    notebook.features[2] *= 2
    for call in [
        lambda: result.predict(NEW),
        lambda: loaded.predict(NEW),
        lambda: result.held_out(NEW),
        lambda: result.simulate([9]),
        lambda: result.save(tmp_path / "model.pt"),
        lambda: adapt(result, NEW, "weights"),
        lambda: plots.plot_template(result, int(result.labels[0][0])),
        lambda: plots.plot_transitions(result),
        lambda: write_report(result, tmp_path / "report.html"),
        result.probabilities,
        result.stream,
    ]:
        with pytest.raises(ValueError, match=f"{CHANGED}.*emission's means"):
            call()
    notebook.features[2] /= 2
    assert result.held_out(NEW).equals(before)


def test_changed_settings_and_transforms_are_named_also_by_load(notebook, tmp_path):
    result = fit(notebook.model)
    result.save(tmp_path / "model.pt")
    original = dict(vars(notebook))
    for change, symptom in [
        ({"options": {"min_duration": 3}}, "bounds on durations"),
        ({"options": {"censored": "both"}}, "censoring"),
        ({"options": {"stretch": True}}, "stretching"),
        ({"options": {"rate": 4.1}}, "duration probabilities"),
        ({"transform": lambda data: data.clamp(max=0.9)}, "observed value"),
        ({"features": FEATURES[:, :2]}, "LinearGaussian needs features"),
    ]:
        vars(notebook).update(original | change)
        with pytest.raises(ValueError, match=f"{CHANGED}.*{symptom}"):
            result.predict(NEW)
        with pytest.raises(ValueError, match=f"not the model.*{symptom}"):
            load(tmp_path / "model.pt", notebook.model)


def test_emissions_with_the_same_means_and_variances_are_told_apart():
    def correlated(rho):
        return lambda loc: dist.MultivariateNormal(loc, torch.tensor([[1.0, rho], [rho, 1.0]]))

    family = correlated(0.5)

    def model(data, lengths):
        observe(data, lengths, family(FEATURES @ normal("weights", 1.0, 2, 3, 2)))

    result = fit(model)
    for family in (correlated(-0.5), lambda loc: dist.Laplace(loc, 0.5**0.5).to_event(1)):  # noqa: B007
        with pytest.raises(ValueError, match=f"{CHANGED}.*emission's"):
            result.predict(NEW)


def test_a_model_that_reads_its_data_is_checked_too():
    gain = 1.0

    def model(data, lengths):
        observe(data, lengths, linear(FEATURES * data.std() * gain))

    result = fit(model)
    assert len(result.predict(3 * NEW)[0]) == len(NEW)
    gain = 2.0
    with pytest.raises(ValueError, match=CHANGED):
        result.predict(NEW)


def test_a_changed_prior_matters_only_to_adapt(notebook):
    result = fit(notebook.model)
    before = result.held_out(NEW)
    notebook.scale = 5.0
    assert result.held_out(NEW).equals(before)
    with pytest.raises(ValueError, match=f"{CHANGED}.*prior of 'weights'"):
        adapt(result, NEW, "weights")


def test_setting_an_attribute_of_the_model_leaves_the_result_as_it_was(tmp_path):
    model = RFFHSMM(2, 2, 4, 6)
    result = fit(model)
    before = result.held_out(NEW)
    assert result.model is model
    model.features, model.max_duration = RandomFourierFeatures(50, 0.3), 9
    result.save(tmp_path / "model.pt")
    loaded = load(tmp_path / "model.pt")
    loaded.model.mean_duration = 5
    assert result.held_out(NEW).equals(before) and loaded.held_out(NEW).equals(before)


def test_changing_the_recordings_or_nested_arguments_leaves_the_result_as_it_was():
    def model(data, lengths, extra):
        observe(data, lengths, linear(inputs=extra["rows"], input_weights=torch.ones(1, 1, 2)))

    recording, rows = FITTED.numpy().copy(), np.ones((24, 1))
    result = fit(model, recording, extra={"rows": [rows]})
    (before,) = result.probabilities()
    recording *= -1
    rows *= 5
    assert torch.equal(result.probabilities()[0].classes, before.classes)


def test_an_open_stream_keeps_its_model(notebook):
    result = fit(notebook.model)
    reference = result.stream(lag=8)
    expected = reference.push(NEW)
    stream = result.stream(lag=8)
    notebook.features.neg_()
    pushed = stream.push(NEW)
    assert torch.equal(pushed.probabilities, expected.probabilities)
    assert pushed.segments == expected.segments


def test_an_open_stream_refuses_inputs_that_are_now_computed_differently():
    gain = 1.0

    def model(data, lengths, rows):
        observe(data, lengths, linear(inputs=gain * rows, input_weights=torch.ones(1, 1, 2)))

    stream = fit(model, rows=torch.ones(24, 1)).stream()
    stream.push(NEW[:5], model_kwargs={"rows": NEW[:5, :1]})
    gain = 2.0
    with pytest.raises(ValueError, match=f"{CHANGED}.*inputs"):
        stream.push(NEW[5:], model_kwargs={"rows": NEW[5:, :1]})


def test_a_stream_goes_on_after_refusing_a_partly_missing_frame():
    emission = dist.MultivariateStudentT(4.0, FEATURES @ torch.randn(2, 3, 2), torch.eye(2))
    result = fit(lambda data, lengths: observe(data, lengths, emission))
    damaged = NEW.clone()
    damaged[20, 0] = torch.nan
    stream = result.stream(lag=8)
    with pytest.raises(ValueError, match="only some of its channels"):
        stream.push(damaged)
    assert torch.equal(stream.push(NEW).probabilities, result.stream(8).push(NEW).probabilities)


# A model that holds the fitted recordings' inputs


@pytest.mark.parametrize("form", ["whole", "sliced", "joined", "transitions"])
def test_held_inputs_serve_only_the_recordings_that_they_describe(form, tmp_path):
    fitted_stimulus = stimulus = torch.randn(60 if form == "sliced" else 24, 1)

    def model(data, lengths):
        rows = stimulus.numpy()[: len(data)] if form == "sliced" else stimulus
        if form == "joined":
            rows = torch.cat([torch.ones(len(data), 1), rows], 1)
        weights = normal("slopes", 1.0, 1, rows.shape[1], 2)
        if form == "transitions":
            observe(data, lengths, linear(), transition_inputs=rows, transition_weights=weights[0])
        else:
            observe(data, lengths, linear(inputs=rows, input_weights=weights))

    result = fit(model)
    result.save(tmp_path / "model.pt")
    for each in (result, load(tmp_path / "model.pt", model)):
        stimulus = fitted_stimulus
        assert len(each.predict(FITTED)[0]) == 24
        for recording in (NEW, NEW[:20]):
            with pytest.raises(ValueError, match=HELD):
                each.held_out(recording)
        stimulus = torch.randn(20, 1)
        assert len(each.predict(NEW[:20])[0]) == 20
        stimulus = torch.randn(24, 1)
        with pytest.raises(ValueError, match=f"{CHANGED}.*other inputs"):
            each.predict(FITTED)


def test_inputs_that_are_computed_or_picked_by_an_argument_are_not_held():
    table = {"first": torch.randn(24, 1), "second": torch.randn(24, 1)}
    for compute, fitted, new in [
        (lambda data, _: torch.arange(len(data))[:, None] / 9, None, None),
        (lambda data, _: data.roll(1, 0)[:, :1], None, None),
        (lambda _, rows: rows, table["first"], table["first"]),
        (lambda _, name: table[name], "first", "second"),
    ]:

        def model(data, lengths, argument, compute=compute):
            inputs = compute(data, argument)
            observe(data, lengths, linear(inputs=inputs, input_weights=torch.ones(1, 1, 2)))

        result = fit(model, argument=fitted)
        assert len(result.predict(NEW, model_kwargs={"argument": new})[0]) == 24


# Parameters that are picked by index


def offsets_by_index(data, lengths, subject):
    """Give each recording its subject's offset and rate, without telling the HSMM the subject."""
    offsets = normal("offsets", 1.0, 3, 1, 1, 2)[subject]
    rates = normal("rates", 0.1, 3).exp()[subject, None] * 4
    emission = linear(inputs=torch.ones(len(data), 1), input_weights=offsets)
    observe(data, lengths, emission, rates, groups=torch.arange(len(lengths)))


def test_an_unseen_subject_is_refused_until_all_its_sites_are_adapted(tmp_path):
    result = fit(offsets_by_index, [FITTED, -FITTED], subject=[0, 1])
    result.save(tmp_path / "model.pt")
    seen, unseen = {"subject": [1]}, {"subject": [2]}
    assert len(result.predict(NEW, model_kwargs=seen)[0]) == 24
    for call in [
        result.predict,
        result.probabilities,
        load(tmp_path / "model.pt", offsets_by_index).predict,
        lambda frames, model_kwargs: result.stream(model_kwargs=model_kwargs).push(frames),
    ]:
        with pytest.raises(ValueError, match=r"element \[2, 0, 0, 0\] of .*'offsets'.*adapt"):
            call(NEW, model_kwargs=unseen)
    assert np.isfinite(result.held_out_log_likelihood(NEW, model_kwargs=unseen))
    assert result.simulate([9], model_kwargs=unseen)[0][0].shape == (9, 2)

    with pytest.raises(ValueError, match=r"(?s)element \[2\] of the site 'rates'.*Name the others"):
        adapt(result, NEW, "offsets", model_kwargs=unseen)


@pytest.mark.slow
def test_adapting_changes_which_subjects_are_known():
    result = fit(offsets_by_index, [FITTED, -FITTED], subject=[0, 1])
    adapted = adapt(result, NEW, ["offsets", "rates"], model_kwargs={"subject": [2]}, num_sweeps=2)
    assert adapted.model is offsets_by_index
    assert len(adapted.predict(-NEW, model_kwargs={"subject": [2]})[0]) == 24
    with pytest.raises(ValueError, match=r"element \[1, 0, 0, 0\]"):
        adapted.predict(NEW, model_kwargs={"subject": [1]})


def test_an_unseen_subject_of_any_emission_is_refused():
    def model(data, lengths, subject):
        loc = normal("levels", 1.0, 2, 2, 1, 2)[subject].expand(2, 6, 2)
        observe(data, lengths, dist.Laplace(loc, 1.0).to_event(1))

    result = fit(model, subject=0)
    assert len(result.predict(NEW)[0]) == 24
    with pytest.raises(ValueError, match="'levels'"):
        result.predict(NEW, model_kwargs={"subject": 1})


# Networks, and recordings that another fit has prepared


def test_a_networks_buffers_are_left_alone_and_are_in_the_samples():
    net = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.BatchNorm1d(3, affine=False))
    positions = torch.arange(6.0)[:, None]

    def model(data, lengths):
        observe(data, lengths, linear(pyro.module("net", net)(positions)))

    before = {name: value.clone() for name, value in net.state_dict().items()}
    result = BlockedGibbs(model, optim=pyro.optim.Adam({"lr": 0.1}), optim_steps=2).run(FITTED, 2)
    expected = result.held_out(NEW)
    result.simulate([9])
    torch.testing.assert_close(net.state_dict(), before, rtol=0, atol=0)
    assert net[1].momentum == 0.1

    net.load_state_dict({name: result.samples[f"net$$${name}"][0, -1] for name in before})
    assert result.held_out(NEW).equals(expected)
    hidden = net[0](positions)
    standardised = (hidden - hidden.mean(0)) / (hidden.var(0) + net[1].eps).sqrt()
    torch.testing.assert_close(net.eval()(positions), standardised)

    # The samples, buffers included, can start another run.
    last = {name: draws[:, -1] for name, draws in result.samples.items()}
    with pytest.warns(UserWarning, match="not learnt"):
        again = BlockedGibbs(model).run(FITTED, 1, init=last)
    assert torch.equal(again.samples["net$$$0.weight"][:, -1], last["net$$$0.weight"])


def test_a_fit_to_prepared_recordings_says_what_it_cannot_do(tmp_path):
    first = load(FIXTURES / "format1_motion.pt")
    raw = pd.read_csv(FIXTURES / "format1.csv")[["x0", "x1"]][:60]
    with pytest.warns(UserWarning, match="prepared units.*refit"):
        fit(first.model, first.prepare(raw)).save(tmp_path / "model.pt")
    variant = load(tmp_path / "model.pt")
    with pytest.warns(UserWarning, match="cannot be compared"):
        variant.held_out(first.prepare(raw)[:1])
    with pytest.warns(UserWarning, match="wrong units.*refit"):
        variant.predict(raw)
    with pytest.raises(ValueError, match=r"3 channels.*refit"):
        variant.predict(np.zeros((30, 3)))
    with warnings.catch_warnings(action="error"):
        variant.predict(first.prepare(raw))
