"""``compare`` gives exact scores and honest errors, and refuses scores in other units."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from enumeration import posterior
from variants import observe

from pyro_rffhsmm import (
    BlockedGibbs,
    LinearGaussian,
    MotionModel,
    compare,
    datasets,
    load,
    segment,
)
from pyro_rffhsmm.results import comparison
from pyro_rffhsmm.results.prediction import ChainOrigin
from pyro_rffhsmm.results.random_intercepts import RandomIntercepts
from pyro_rffhsmm.signals.steps import AverageWithMovement, Standardise, Unwrap
from pyro_rffhsmm.signals.steps.base import Signal
from pyro_rffhsmm.util.shards import Shards

pytestmark = pytest.mark.filterwarnings("ignore::pyro_rffhsmm.util.notes.NoteWarning")

TRAIN = torch.randn(24, 2, generator=torch.Generator().manual_seed(1))


def level_model(data, lengths, gap=0.0, family=dist.Normal, **options):
    """Observe two classes with constant means, which are ``level`` and ``level + gap``."""
    loc = pyro.sample("level", dist.Normal(0.0, 1.0)) + torch.tensor([0.0, gap])
    emission = family(loc[:, None, None].expand(2, 4, data.size(1)), 1.0).to_event(1)
    return observe(data, lengths, emission, **options)


@pytest.fixture(scope="module")
def with_levels():
    """Return a function that builds a result with given draws (chain, draw) of ``level``."""
    result = BlockedGibbs(level_model).run(TRAIN, 2, search=False)

    def build(levels, model=level_model, origin=(), **changes):
        levels = torch.as_tensor(levels)
        fitted = replace(
            result.fitted,
            model=model,
            latent={"level": levels},
            class_permutations=torch.arange(2).expand(len(levels), 2),
            origin=ChainOrigin(*origin),
            **changes,
        )
        return replace(result, fitted=fitted)

    return build


def normal_score(recordings, level):
    """Return the log density of recordings under ``level_model`` without a gap."""
    return float(dist.Normal(level, 1.0).log_prob(torch.cat(recordings).double()).sum())


@pytest.mark.parametrize("censored", ["none", "both"])
def test_the_score_matches_enumeration(with_levels, censored):
    """Independent chains are scored alone, and chains with a shared start are pooled."""

    def model(data, lengths):
        return level_model(data, lengths, gap=1.5, censored=censored)

    recordings = [torch.randn(5, 2), torch.randn(2, 2)]
    recordings[0][2, 1] = math.nan

    def prefix(level, recording, stop):
        """Return the log density of a recording's first frames, by enumeration."""
        run = pyro.poutine.trace(pyro.condition(model, {"level": level}))
        hsmm = run.get_trace(recording.nan_to_num(), [len(recording)]).nodes["obs"]["fn"]
        hsmm.censored = "end" if censored == "none" and stop < len(recording) else censored

        def log_prob(frames):
            by_channel = hsmm.emission.base_dist.log_prob(frames.nan_to_num())
            return (by_channel * ~frames.isnan()).sum(-1)

        return posterior(hsmm, recording[:stop], log_prob)[1].logsumexp(0)

    def predictions(level):
        """Return each frame's log density given the earlier frames."""
        prefixes = [[prefix(level, x, stop + 1) for stop in range(len(x))] for x in recordings]
        return torch.cat([torch.tensor([0.0, *each]).diff() for each in prefixes]).tolist()

    levels = torch.tensor([[-0.9, -0.4], [0.2, 0.8]])
    densities = torch.tensor([[predictions(level) for level in chain] for chain in levels]).exp()
    results = {"alone": with_levels(levels, model), "pooled": with_levels(levels, model, [True])}
    table = compare(results, recordings)
    pooled = densities.flatten(0, 1)
    assert table["elpd"]["alone"] == pytest.approx(
        float(densities.mean(1).log().sum()) / 2, abs=1e-4
    )
    assert table["elpd"]["pooled"] == pytest.approx(float(pooled.mean(0).log().sum()), abs=1e-4)
    assert table["elpd_diff"].tolist() == [0, table["elpd"].iloc[0] - table["elpd"].iloc[1]]
    assert table["elpd_diff"].iloc[1] > 0 and table["dse"].iloc[0] == 0
    effective_draws = float((pooled.sum(0).square() / pooled.square().sum(0)).mean())
    assert table.loc["pooled", "effective_draws"] == pytest.approx(effective_draws, abs=1e-4)


def test_the_end_of_a_recording_is_scored_only_if_every_fit_scores_it(with_levels):
    def uncensored(data, lengths):
        return level_model(data, lengths, censored="none")

    recordings = [torch.randn(9, 2)]
    table = compare(
        {"end": with_levels([[0.0]]), "none": with_levels([[0.0]], uncensored)}, recordings
    )
    assert table["elpd"].tolist() == pytest.approx([normal_score(recordings, 0.0)] * 2)


def test_the_error_is_the_paired_spread_of_recordings_or_of_stretches(with_levels):
    results = {"a": with_levels([[0.0]]), "b": with_levels([[0.7]])}
    recordings = list(torch.randn(10, 8, 2) + torch.randn(10, 1, 1))
    differences = [normal_score([x], 0.0) - normal_score([x], 0.7) for x in recordings]
    expected = math.sqrt(10 * np.var(differences, ddof=1))
    assert compare(results, recordings)["dse"].max() == pytest.approx(expected, rel=1e-4)
    # Joined into one recording, they become its ten stretches.
    assert compare(results, torch.cat(recordings))["dse"].max() == pytest.approx(expected, rel=1e-4)
    # Two recordings that differ a lot give a larger error than their stretches do.
    recordings = [torch.zeros(20, 2), torch.ones(20, 2)]
    assert compare(results, recordings)["dse"].max() == pytest.approx(40 * 0.7, rel=1e-4)


def test_the_error_covers_modes_unless_the_fits_share_theirs(with_levels):
    """All frames are equal, and each chain is constant, so only modes add to the error."""
    recordings = [torch.zeros(12, 2)]
    levels = torch.tensor([0.1, 0.3, 0.6])
    variance = np.var([normal_score(recordings, level) for level in levels], ddof=1)
    searched = torch.tensor([0.1, 4.0, 0.3, 0.6])  # the worst chain of a search does not count
    base = with_levels([[0.0]], origin=(True, {"level": searched}, "one"))
    refit = with_levels([[0.2]], origin=(True, None, "one"))
    other_seed = with_levels([[0.2]], origin=(True, {"level": 2 * searched}, "two"))
    chains = with_levels(levels[:, None])
    single = with_levels([[0.05]])

    def variances(**results):
        return (compare(results, recordings)["dse"] ** 2 / variance).to_dict()

    actual = variances(base=base, refit=refit, other_seed=other_seed, chains=chains, single=single)
    # Doubling the levels multiplies the variance by 16. The single chain borrows the largest.
    expected = {"base": 0, "refit": 0, "other_seed": 1 + 16, "chains": 1 + 1 / 3, "single": 1 + 16}
    assert actual == pytest.approx(expected, abs=1e-3)
    # A refit borrows from the result that it came from.
    best = with_levels([[0.0]], origin=(True, None, "one"))
    actual = variances(best=best, base=base, other_seed=other_seed)
    assert actual["other_seed"] == pytest.approx(1 + 16, abs=1e-3)


def test_the_monte_carlo_error_matches_the_spread_over_sets_of_draws():
    by_draw = torch.randn(400, 24, 1) * torch.randn(30) * 0.3 + torch.randn(400, 24, 30) * 0.5
    totals = by_draw.exp().mean(1).log().sum(1)
    estimates = [comparison._jackknife_variance(draws.double()) for draws in by_draw]
    # A variance from 400 values has a relative standard error of 0.07.
    assert np.mean(estimates) == pytest.approx(float(totals.var()), rel=0.28)


def test_monte_carlo_error_remains_between_fits_that_share_their_mode(with_levels):
    recordings, origin = [torch.zeros(12, 2)], (True, None, "one")
    results = {"a": with_levels([[0.0]], origin=origin)}
    results["b"] = with_levels([[0.1], [0.5]], origin=origin)
    # With two draws, the jackknife's error is half the difference between their scores.
    expected = (normal_score(recordings, 0.1) - normal_score(recordings, 0.5)) / 2
    assert compare(results, recordings)["dse"]["b"] == pytest.approx(expected, rel=1e-4)


def prepared(result, block_size=1, **changes):
    """Return a result's preparation with the steps of ``segment``, fitted to ``3 * TRAIN + 1``."""
    signal, shards = Signal.single(3 * TRAIN.double() + 1), Shards(False)
    standardise = Standardise.fit(signal, shards)
    average = AverageWithMovement.fit(standardise.apply(signal), block_size, shards)
    return replace(result.fitted.preparation, steps=(standardise, average), **changes)


def test_one_density_has_one_score_however_the_recordings_are_prepared(with_levels):
    """The fits differ in scale, in a summary channel, in cuts at gaps and in order of channels."""
    preparation = prepared(with_levels([[0.0]]), longest_gap=5)
    mean, scale = preparation.steps[0].mean.float(), preparation.steps[0].scale.float()

    def rescaling(data, lengths):
        return level_model((data - mean) / scale, lengths)

    def reversing(data, lengths):
        pyro.sample("level", dist.Normal(0.0, 1.0))
        emission = dist.Normal(mean.flip(0).expand(2, 4, 2), scale.flip(0)).to_event(1)
        return observe(data.flip(1), lengths, emission)

    recordings = [3 * torch.randn(40, 2), torch.full((5, 2), math.nan), torch.randn(7, 2)]
    recordings[0][10:21] = recordings[0][38:] = recordings[0][3, 0] = math.nan
    results = {
        "prepared": with_levels([[0.0]], preparation=preparation),
        "rescaling": with_levels([[0.0]], rescaling),
        "reversing": with_levels([[0.0]], reversing),
    }
    values = torch.cat(recordings)
    expected = dist.Normal(mean, scale).log_prob(values.nan_to_num())[~values.isnan()].sum()
    np.testing.assert_allclose(compare(results, recordings)["elpd"], expected, rtol=1e-5)


def test_the_offset_of_a_new_recording_is_integrated_out(with_levels):
    """With one Gaussian for all frames, Laplace's method is exact, even if values are missing."""
    variance = torch.full((2,), 0.25)
    no_match = torch.zeros(2, 1).double()
    intercepts = RandomIntercepts(no_match, torch.zeros(1, 2), 0.5, torch.zeros(2), variance)
    results = {"none": with_levels([[0.3]])}
    results["offsets"] = with_levels([[0.3]], random_intercepts=intercepts)
    recordings = [torch.randn(12, 2) + 1, torch.randn(7, 2) - 0.5, torch.randn(9, 2) + 1]
    recordings[1][:, 0] = recordings[2][:6, 1] = math.nan
    channels = [x[~x.isnan()] for recording in recordings for x in recording.T]
    expected = sum(
        dist.MultivariateNormal(torch.full((len(x),), 0.3), torch.eye(len(x)) + 0.25).log_prob(x)
        for x in channels
        if len(x)
    )
    actual = compare(results, recordings)["elpd"]["offsets"]
    assert actual == pytest.approx(float(expected), rel=1e-5)


def test_the_density_of_an_unknown_subject_is_the_mean_over_the_fitted_ones(with_levels):
    def by_subject(data, lengths, subjects):
        loc = pyro.sample("level", dist.Normal(0.0, 1.0)) + torch.tensor([0.0, 0.2])
        emission = dist.Normal(loc.view(2, 1, 1, 1).expand(2, 2, 4, 2), 1.0).to_event(1)
        return observe(data, lengths, emission, groups=subjects)

    results = {name: with_levels([[0.0]], by_subject, num_subjects=2) for name in "ab"}
    recordings = [torch.randn(9, 2)]
    given = compare(results, recordings, model_kwargs={"subjects": [1]})["elpd"]["a"]
    assert given == pytest.approx(normal_score(recordings, 0.2))
    mixture = np.logaddexp(given, normal_score(recordings, 0.0)) - math.log(2)
    assert compare(results, recordings)["elpd"]["a"] == pytest.approx(mixture)


def test_scores_in_other_units_are_refused(with_levels):
    base, recordings = with_levels([[0.0]]), [torch.rand(20, 2).round()]

    def refuses(message, model=level_model, **changes):
        with pytest.raises(ValueError, match=message):
            compare({"base": base, "other": with_levels([[0.0]], model, **changes)}, recordings)

    def first_channel(data, lengths):
        return level_model(data[:, :1], lengths)

    def counts(data, lengths):
        return level_model(data, lengths, family=lambda loc, _: dist.Poisson(loc.exp()))

    plain = base.fitted.preparation
    refuses("blocks of 1 and of 2 frames.*downsample.*refit", preparation=prepared(base, 2))
    refuses("only one of them predicts these channels: 1", first_channel)
    refuses("observes only some of the channels", first_channel, preparation=prepared(base))
    refuses("'other' gives probabilities", counts)
    refuses("'other' cannot score.*fitted to 3", preparation=replace(plain, num_channels=3))
    refuses(r"'other'.*prepare\(\).*refit", preparation=replace(plain, takes_prepared=True))
    recordings = [torch.arange(40.0).view(20, 2) % 7]
    unwrap = Unwrap(torch.tensor([0]), torch.tensor([2 * math.pi]), torch.zeros(1))
    refuses("repairs a sensor fault.*mend", preparation=plain.with_step(unwrap))
    recordings = replace(datasets.gestures(1, 1), signals=recordings, fps=10.0)
    refuses("different frame rates", preparation=replace(plain, fps=20.0))

    # Two models that observe the same channel can be compared.
    results = {name: with_levels([[0.0]], first_channel) for name in "ab"}
    expected = normal_score([recordings[0][:, :1]], 0.0)
    assert compare(results, recordings)["elpd"].tolist() == pytest.approx([expected] * 2)


def test_impossible_recordings_and_bad_arguments_are_refused(with_levels):
    def bounded(data, lengths):
        return level_model(data, lengths, family=lambda loc, _: dist.Uniform(loc - 1, loc + 1))

    base, recordings = with_levels([[0.0]]), [torch.zeros(8, 2), torch.full((8, 2), 1.5)]
    with pytest.raises(ValueError, match="Recording 1 is impossible under 'bounded'"):
        compare({"base": base, "bounded": with_levels([[0.0]], bounded)}, recordings)
    # A draw that rules out the first frame has no say in the later ones.
    table = compare({"base": base, "bounded": with_levels([[0.0, 0.9]], bounded)}, recordings)
    assert table["elpd"]["bounded"] == pytest.approx(33 * math.log(0.5))

    with pytest.raises(TypeError, match="dictionary from names to results"):
        compare([base, base], recordings)
    with pytest.raises(ValueError, match="two or more"):
        compare({"base": base}, recordings)
    with pytest.raises(ValueError, match="Every held-out value is missing"):
        compare({"a": base, "b": base}, torch.full((5, 2), math.nan))


def test_each_fit_gets_the_arguments_that_it_was_fitted_with(with_levels):
    def regression(data, lengths, inputs):
        slope = pyro.sample("level", dist.Normal(0.0, 1.0)).expand(2, 1, 2)
        features, weights = torch.ones(4, 1), torch.zeros(2, 1, 2)
        emission = LinearGaussian(features, weights, 1.0, inputs=inputs, input_weights=slope)
        return observe(data, lengths, emission)

    inputs = torch.randn(20, 1)
    recording = torch.randn(20, 2) + 2 * inputs
    results = {
        "without": with_levels([[0.0]]),
        "with": with_levels([[2.0]], regression, kwargs={"inputs": torch.ones(24, 1)}),
    }
    table = compare(results, recording, model_kwargs={"inputs": inputs})
    expected = [normal_score([recording - 2 * inputs], 0.0), normal_score([recording], 0.0)]
    assert table["elpd"].tolist() == pytest.approx(expected, rel=1e-5)
    with pytest.raises(ValueError, match="Pass the values for these recordings"):
        compare(results, recording)


def test_each_reason_for_doubt_has_its_warning(with_levels):
    def messages(first, recordings):
        with warnings.catch_warnings(record=True, action="always") as caught:
            compare({"first": first, "second": with_levels(torch.zeros(1, 6))}, recordings)
        assert all(warning.filename == __file__ for warning in caught)
        return [str(warning.message) for warning in caught]

    sound, new = with_levels(torch.zeros(2, 6)), torch.randn(8, 2)
    assert messages(sound, new) == []
    first, second = messages(sound, [new, TRAIN.double().numpy()])
    assert "'first' was fitted to 1 recording" in first and "(1)" in second
    (few_draws,) = messages(with_levels(torch.zeros(2, 4)), new)
    assert "'first' rest on fewer than 5" in few_draws
    (one_mode,) = messages(with_levels(torch.zeros(2, 6), origin=[True]), new)
    assert "another mode" in one_mode
    (reads_data,) = messages(with_levels(torch.zeros(2, 6), reads_data=True), new)
    assert "from its data" in reads_data


@pytest.mark.slow
def test_fits_of_segment_compare_with_refits_with_other_seeds_and_with_the_sampler(tmp_path):
    recordings = datasets.gestures(5, 8, num_classes=3)
    train, held_out = recordings[:3], recordings[3:]
    results = {f"seed {seed}": segment(train, 3, mean_duration=20, seed=seed) for seed in range(2)}
    results["flat"] = results["seed 0"].refit(priors={"weights": dist.Normal(0.0, 0.001)})
    results["one class"] = BlockedGibbs(MotionModel(1, 15, 20, 30), num_chains=2).run(train, 10)
    results["seed 0"].save(tmp_path / "model.pt")
    results["loaded"] = load(tmp_path / "model.pt")
    table = compare(results, held_out, num_draws=12)
    assert set(table.index[table["elpd_diff"] > 2 * table["dse"]]) == {"flat", "one class"}
    assert table["elpd"]["loaded"] == pytest.approx(table["elpd"]["seed 0"], abs=1e-3)
    # The file keeps the search's chains, so the loaded fit has the same error against another.
    original, loaded = (
        compare({"ours": results[name], "other": results["seed 1"]}, held_out, num_draws=12)
        for name in ("seed 0", "loaded")
    )
    np.testing.assert_allclose(loaded, original, atol=1e-3)
