"""Results of models with further arguments: new recordings, new subjects, streams and files."""

import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from variants import normal

from pyro_rffhsmm import (
    BlockedGibbs,
    HiddenSemiMarkov,
    LinearGaussian,
    RandomFourierFeatures,
    adapt,
    load,
    plots,
)
from pyro_rffhsmm.metrics import normalized_hamming_distance
from pyro_rffhsmm.results.templates import class_template, transition_means

C, D, S = 3, 2, 4
FEATURES = RandomFourierFeatures(12, 3.0)(torch.arange(14.0))
LENGTHS, SUBJECTS = [250, 120, 130, 110, 140, 150], torch.tensor([0, 1, 2, 0, 1, 3])


def observe(data, lengths, emission, transition=None, **options):
    even = torch.full((C, C), 1 / C)
    parts = even[0], even if transition is None else transition, dist.Poisson(10.0), emission
    hsmm = HiddenSemiMarkov(*parts, min_duration=7, max_duration=14, lengths=lengths, **options)
    return pyro.sample("obs", hsmm, obs=data)


def everything(data, lengths, subject, stimulus, noise=0.3):
    weights, lags = normal("weights", 1.0, C, 12, D), normal("lags", 0.2, C, 2, D, D)
    with pyro.plate("subjects", S):
        transition = pyro.sample("transition", dist.Dirichlet(torch.ones(C, C)).to_event(1))
        slopes = normal("slopes", 3.0, 1, 2, D)
    inputs = torch.cat([torch.ones_like(stimulus), stimulus], 1)
    regression = {"lag_weights": lags, "inputs": inputs, "input_weights": slopes}
    emission = LinearGaussian(FEATURES, weights, noise**-2, **regression)
    tilt = {"transition_inputs": stimulus, "transition_weights": normal("tilt", 1.0, 1, C)}
    return observe(data, lengths, emission, transition, groups=subject, **tilt)


def simulate(model, lengths, **kwargs):
    site = pyro.poutine.trace(model).get_trace(None, lengths, **kwargs).nodes["obs"]
    return [part.split(lengths) for part in site["fn"].sample_with_labels()]


@pytest.fixture(scope="module")
def study():
    torch.manual_seed(0)
    stimulus = torch.randn(sum(LENGTHS), 1)
    data, truth = simulate(everything, LENGTHS, subject=SUBJECTS, stimulus=stimulus)

    def of(*chosen):
        own = torch.cat([stimulus.split(LENGTHS)[n] for n in chosen])
        return [data[n] for n in chosen], {"subject": SUBJECTS[list(chosen)], "stimulus": own}

    sequences, kwargs = of(0, 1, 2, 3)
    result = BlockedGibbs(everything, 2).run(sequences, 30, model_kwargs=kwargs | {"noise": 0.3})
    return result, of, truth


def test_new_recordings_of_a_known_subject(study):
    result, of, truth = study
    new, kwargs = of(4)
    labels = result.predict(new, model_kwargs=kwargs)
    assert normalized_hamming_distance(result.labels + labels, truth[:5]) < 0.02
    assert not any("differently" in note or "disagree" in note for note in result.notes)
    (found,) = result.probabilities(new, model_kwargs=kwargs)
    assert (found.classes.argmax(1) == labels[0]).float().mean() > 0.98
    assert result.predict_segments(new, model_kwargs=kwargs)["stop"].iloc[-1] == 140
    right, wrong = (
        result.held_out(new, 2, model_kwargs=kwargs | {"subject": [n]})["log_likelihood"].sum()
        for n in (1, 2)
    )
    assert right > wrong + 100
    with pytest.raises(ValueError, match="fitted with subject, stimulus in model_kwargs"):
        result.predict(new)
    with pytest.raises(TypeError, match="unexpected keyword argument 'subjects'"):
        result.predict(new, model_kwargs=kwargs | {"subjects": 1})
    with pytest.raises(TypeError, match="model_kwargs"):
        BlockedGibbs(everything).plan(new)


def test_a_new_subject_is_refused_until_its_effects_are_inferred(study):
    result, of, truth = study
    new, kwargs = of(5)
    with pytest.raises(ValueError, match=r"Group 3 had no recordings.*adapt"):
        result.predict(new, model_kwargs=kwargs)
    with pytest.raises(ValueError, match=r"groups 0\.\.3.*adapt"):
        result.predict(new, model_kwargs=kwargs | {"subject": [4]})
    with pytest.raises(ValueError, match=r"(?s)Group 3 had no recordings.*Name the others"):
        adapt(result, new, "transition", model_kwargs=kwargs)
    with pytest.raises(ValueError, match="sites must name"):
        adapt(result, new, "offsets", model_kwargs=kwargs)
    adapted = adapt(result, new, ["slopes", "transition"], model_kwargs=kwargs, num_sweeps=20)
    labels = adapted.labels + adapted.predict(new, model_kwargs=kwargs)
    expected = truth[:4] + truth[5:] * 2
    assert normalized_hamming_distance(result.labels + labels, expected) < 0.02
    assert (adapted.samples["weights"] == result.samples["weights"][result.best_chain, -1]).all()
    assert list(adapted.diagnostics.index[:-1]) == ["transition", "slopes"]


def test_what_was_held_fixed_stays_known_after_adapting(study):
    result, of, _ = study
    new, kwargs = of(5)
    at_rest = {"subject": [0], "stimulus": 0 * kwargs["stimulus"]}
    adapted = adapt(result, new, "transition", model_kwargs=at_rest, num_sweeps=2)
    assert len(adapted.predict(new, model_kwargs=kwargs | {"subject": [0]})[0]) == 150
    with pytest.raises(ValueError, match="Group 1 had no recordings"):
        adapted.predict(new, model_kwargs=kwargs | {"subject": [1]})


def test_simulation_and_pictures_follow_the_subject_and_the_lags(study):
    result, of, _ = study
    (real,), kwargs = of(0)
    (made,), _ = result.simulate([250], model_kwargs=kwargs)
    assert ((made.mean(0) - real.mean(0)).abs() < 4 * (2 * real.var(0) / 25).sqrt()).all()
    template = class_template(result, 0)
    inside = [
        (template.low[: len(x)] < x) & (x < template.high[: len(x)]) for _, x in template.members
    ]
    assert np.concatenate(inside).mean() > 0.9
    assert plots.plot_segmentation(result, sequences=[real], model_kwargs=kwargs).images
    assert transition_means(result).sum(1) == pytest.approx(1, abs=1e-5)


def test_a_stream_equals_the_batch_filter(study):
    (new,), kwargs = study[1](1)
    new, stimulus = new[:60].clone(), kwargs["stimulus"][:60]
    new[[0, 7, 8], 1] = new[30] = torch.nan
    given = kwargs | {"stimulus": stimulus, "noise": 3.0}
    result = BlockedGibbs(everything).run([new], 2, model_kwargs=given)  # one draw
    stops = range(1, 61)
    prefixes = {"subject": [1] * 60, "stimulus": torch.cat([stimulus[:stop] for stop in stops])}
    expected = result.probabilities([new[:stop] for stop in stops], model_kwargs=prefixes)

    stream = result.stream(lag=1000, model_kwargs={"subject": [1]})
    parts = zip(new.tensor_split([1, 2, 9, 31]), stimulus.tensor_split([1, 2, 9, 31]), strict=True)
    found = [stream.push(x, model_kwargs={"stimulus": u}).probabilities for x, u in parts]
    expected = torch.stack([own.classes[-1] for own in expected])
    torch.testing.assert_close(torch.cat(found), expected, atol=1e-4, rtol=0)
    table = result.predict_segments([new], model_kwargs=given)
    assert stream.close() == list(table.iloc[:, 1:].itertuples(index=False))


def test_a_stream_settles_what_predict_gives(study):
    result, of, _ = study
    (new,), kwargs = of(4)
    stream = result.stream(lag=30, model_kwargs={"subject": kwargs["subject"]})
    with pytest.raises(ValueError, match="fitted with stimulus"):
        stream.push(new)
    settled = stream.push(new, model_kwargs={"stimulus": kwargs["stimulus"]}).segments
    table = result.predict_segments([new], model_kwargs=kwargs)
    ahead = result.stream(lag=30, model_kwargs=kwargs)
    assert ahead.push(new[:50]).segments + ahead.push(new[50:]).segments == settled
    assert len(settled) > 8
    assert settled + stream.close() == list(table.iloc[:, 1:].itertuples(index=False))


@pytest.mark.parametrize(
    "change",
    [
        lambda u: torch.arange(len(u))[:, None] >= 20,
        lambda u: u - u.mean(0),
        lambda u: u.diff(dim=0, prepend=0 * u[:1]),
    ],
)
def test_inputs_that_span_frames_cannot_stream(change):
    def model(data, lengths, stimulus):
        options = {"inputs": change(stimulus), "input_weights": torch.ones(1, 1, D)}
        observe(
            data,
            lengths,
            LinearGaussian(FEATURES, normal("weights", 1.0, C, 12, D), 1.0, **options),
        )

    result = BlockedGibbs(model).run(
        torch.randn(30, D), 2, model_kwargs={"stimulus": torch.randn(30, 1)}
    )
    with pytest.raises(ValueError, match="depend on other frames, or on its place"):
        result.stream()


@pytest.mark.parametrize("kind", [pd.DataFrame, lambda u: np.split(u, [20])])
def test_inputs_as_a_table_or_by_recording(kind, tmp_path):
    def model(data, lengths, stimulus):
        options = {"inputs": stimulus, "input_weights": normal("slopes", 1.0, 1, 1, D)}
        observe(data, lengths, LinearGaussian(FEATURES, torch.zeros(C, 12, D), 10.0, **options))

    stimulus = np.random.default_rng(0).normal(size=(50, 1))
    data = np.split(stimulus * [2.0, -1.0], [20])
    result = BlockedGibbs(model).run(data, 2, model_kwargs={"stimulus": kind(stimulus)})
    error = (10 * (stimulus**2).sum()) ** -0.5
    assert result.samples["slopes"].flatten().tolist() == pytest.approx([2, -1], abs=4 * error)
    if kind is pd.DataFrame:
        result.save(tmp_path / "model.pt")
        result = load(tmp_path / "model.pt", model=model)
    pushed = result.stream().push(data[0][0], model_kwargs={"stimulus": [[1.0]]})
    assert pushed.probabilities.shape == (1, C)


def test_files_hold_the_further_arguments(study, tmp_path):
    result, of, _ = study
    new, kwargs = of(4)
    result.save(tmp_path / "model.pt")
    loaded = load(tmp_path / "model.pt", model=everything)
    torch.testing.assert_close(*(r.predict(new, model_kwargs=kwargs) for r in (result, loaded)))
    with pytest.raises(ValueError, match="Group 3 had no recordings"):
        loaded.predict(new, model_kwargs=kwargs | {"subject": [3]})
    with pytest.raises(ValueError, match="not the model"):
        load(
            tmp_path / "model.pt",
            model=lambda *args, **named: everything(*args, **named | {"noise": 1}),
        )


@pytest.mark.parametrize("kind", [np.array, list, pd.Series])
def test_groups_of_any_kind_can_be_saved(kind, tmp_path):
    def model(data, lengths, subject):
        emission = LinearGaussian(FEATURES, normal("weights", 1.0, 2, C, 12, D), 1.0)
        observe(data, lengths, emission, groups=subject)

    data, kwargs = torch.randn(2, 30, D), {"subject": kind([1, 0])}
    result = BlockedGibbs(model).run(data, 2, model_kwargs=kwargs)
    result.save(tmp_path / "model.pt")
    loaded = load(tmp_path / "model.pt", model=model)
    torch.testing.assert_close(*(r.predict(data, model_kwargs=kwargs) for r in (result, loaded)))


def test_effects_of_each_recording_are_not_lent_to_others():
    def model(data, lengths):
        population = normal("population", 1.0, C, 12, D)
        with pyro.plate("recordings", len(lengths)):
            weights = pyro.sample("weights", dist.Normal(population, 0.3).to_event(3))
        emission = LinearGaussian(FEATURES, weights, 10.0)
        return observe(data, lengths, emission, groups=torch.arange(len(lengths)))

    data, truth = simulate(model, LENGTHS)
    result = BlockedGibbs(model).run(data[:3], 20)
    with pytest.raises(ValueError, match=r"'weights' was fitted with shape.*adapt"):
        result.predict(data[3:5])
    with pytest.warns(UserWarning, match="by its place in the list"):
        result.predict([-x for x in data[:3]])
    with warnings.catch_warnings(action="error"):
        result.predict(data[:3])
    labels = result.labels + adapt(result, data[3:5], "weights", num_sweeps=10).labels
    assert normalized_hamming_distance(labels, truth[:5]) < 0.02


def test_known_labels_and_stretching(study):
    _, of, truth = study
    sequences, kwargs = of(0, 1, 2)

    def model(data, lengths, subject, stimulus):
        who = torch.eye(S)[subject].repeat_interleave(lengths, 0)
        regression = {"inputs": torch.cat([who, who * stimulus], 1)}
        regression["input_weights"] = normal("slopes", 3.0, 1, 2 * S, D)
        regression["lag_weights"] = normal("lags", 0.2, C, 2, D, D)
        emission = LinearGaussian(FEATURES, normal("weights", 1.0, C, 12, D), 5.0, **regression)
        observe(data, lengths, emission, stretch=True)

    result = BlockedGibbs(model).run(
        sequences, 20, model_kwargs=kwargs, labels=[truth[0], None, None]
    )
    assert (torch.cat(result.labels) == torch.cat(truth[:3])).float().mean() > 0.9
    with pytest.raises(ValueError, match=r"Column 3 of inputs was zero throughout.*adapt"):
        result.predict(of(5)[0], model_kwargs=of(5)[1])


def test_what_cannot_be_combined_is_named(study):
    sequences, kwargs = study[1](1)
    with pytest.raises(ValueError, match='"paper" does not know groups, lags or inputs'):
        BlockedGibbs(everything, schedule="paper").run(sequences, 2, model_kwargs=kwargs)

    def learnt_inputs(data, lengths, subject, stimulus):
        everything(data, lengths, subject, stimulus * normal("gain", 1.0))

    with pytest.raises(ValueError, match="inputs depend on the site 'gain'"):
        BlockedGibbs(learnt_inputs).plan(sequences, model_kwargs=kwargs)


def test_adapting_takes_the_users_update(study):
    new, kwargs = study[1](5)
    updates = {"slopes": lambda now: torch.full_like(now.value, 0.5)}
    sites = ["slopes", "transition"]
    adapted = adapt(study[0], new, sites, model_kwargs=kwargs, updates=updates, num_sweeps=2)
    assert (adapted.samples["slopes"] == 0.5).all()


def test_a_result_keeps_its_own_copy_of_the_arguments(study):
    sequences, kwargs = study[1](1)
    result = BlockedGibbs(everything).run(sequences, 2, model_kwargs=kwargs)
    (before,) = result.probabilities()
    kwargs["stimulus"].mul_(-5)
    assert torch.equal(result.probabilities()[0].classes, before.classes)


def test_inputs_may_come_from_a_network_that_is_not_learnt(study):
    net, (sequences, kwargs) = torch.nn.Linear(1, 1), study[1](1)

    def model(data, lengths, subject, stimulus):
        everything(data, lengths, subject, pyro.module("net", net)(stimulus))

    with pyro.get_param_store().scope():
        assert "conjugate Normal" in str(BlockedGibbs(model).plan(sequences, model_kwargs=kwargs))
        learning = BlockedGibbs(model, optim=pyro.optim.Adam({"lr": 0.1}))
        with pytest.raises(ValueError, match="inputs depend on the site 'net"):
            learning.plan(sequences, model_kwargs=kwargs)


def test_a_mean_that_all_classes_share_is_not_renumbered():
    def model(data, lengths):  # three features, so that the mean has an axis of the classes' size
        mean = normal("mean", 1.0, 3, D)
        weights = pyro.sample("weights", dist.Normal(mean, 3.0).expand([C, 3, D]).to_event(3))
        return observe(data, lengths, LinearGaussian(FEATURES[:, :3], weights, 100.0))

    result = BlockedGibbs(model, 3).run(simulate(model, [300])[0], 20)
    assert not any("differently" in note for note in result.notes)
    weights = result.samples["weights"].mean(1)
    assert (weights - weights[0]).abs().max() < 0.2 * weights.std()
