"""``segment`` and ``Result.refit`` with a user's own model or priors."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.ops.stats import split_gelman_rubin

import pyro_rffhsmm
from pyro_rffhsmm import (
    RFFHSMM,
    BlockedGibbs,
    HiddenSemiMarkov,
    LinearGaussian,
    MotionModel,
    PerformedMotions,
    RandomFourierFeatures,
    datasets,
    load,
    segment,
    write_report,
)
from pyro_rffhsmm.auto.subjects import with_centred_offsets
from pyro_rffhsmm.infer.search.starts import MAX_PRIOR_LOSS, adopt_values
from pyro_rffhsmm.metrics import normalized_hamming_distance as error
from pyro_rffhsmm.sweep.priors import with_priors
from pyro_rffhsmm.sweep.tracing import BoundModel, Chain, initial_trace
from pyro_rffhsmm.util.notes import NoteWarning

ALL = datasets.gestures(3, 10, num_classes=3)
# The units are far from standard, so a model that missed the preparation would fail.
DATA, NEW = [50 * table + 300 for table in ALL[:2]], 50 * ALL[2] + 300
TRUTH, NEW_TRUTH = ALL.truth[:2], ALL.truth[2:]
QUICK = {"num_classes": 3, "mean_duration": 20, "num_chains": 2}


class PoissonDurations(PerformedMotions):
    def durations(self, ones):
        prior = dist.Gamma(20.0, 20.0 / self.mean_duration).expand([self.num_classes])
        rate = pyro.sample("rate", prior.to_event(1))
        pyro.deterministic("double rate", 2 * rate)
        return dist.Poisson(rate)


class WithLags(PerformedMotions):
    def emissions(self, ones):
        plain, size = super().emissions(ones), len(ones)
        lags = pyro.sample("lags", dist.Normal(0.0, 0.05).expand([1, 1, size, size]).to_event(4))
        return LinearGaussian(
            plain.features, plain.weights, precision_matrix=plain.precision, lag_weights=lags
        )


class StudentNoise(PerformedMotions):
    def emissions(self, ones):
        basis = RandomFourierFeatures(10, 0.2)(torch.linspace(0, 1, 12))
        prior = dist.Normal(0.0, 1.0).expand([self.num_classes, 10, len(ones)])
        return dist.StudentT(4.0, basis @ pyro.sample("w", prior.to_event(3)), 0.4).to_event(1)


def noise_by_subject(classes, shortest, mean, longest, num_subjects):
    """Build a model, as a function, in which each subject has its own level of noise."""
    basis = RandomFourierFeatures(20, 0.15, seed=int(torch.randint(99, ())))(
        torch.linspace(0, 1, 16)
    )

    def model(data, lengths, subjects):
        w = pyro.sample("w", dist.Normal(0.0, 1.0).expand([classes, 20, data.size(1)]).to_event(3))
        noise = pyro.sample("noise", dist.Gamma(2.0, 0.4).expand([num_subjects, 1, 1]).to_event(3))
        even = torch.full((classes, classes), 1 / classes)
        parts = even[0], even, dist.Poisson(float(mean)), LinearGaussian(basis, w, noise)
        bounds = {"min_duration": shortest, "max_duration": longest, "stretch": True}
        pyro.sample(
            "obs", HiddenSemiMarkov(*parts, lengths=lengths, groups=subjects, **bounds), obs=data
        )

    return model


@pytest.fixture(scope="module")
def base():
    return segment(DATA, **QUICK)


def stream_labels(result, **options):
    stream = result.stream(**options)
    starts, stops, classes = torch.tensor(stream.push(NEW).segments + stream.close()).T
    return [classes.repeat_interleave(stops - starts)]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


# Models and priors in `segment`


@pytest.mark.parametrize(
    ("options", "needs_code"),
    [
        ({"priors": {"weights": dist.Laplace(0.0, 0.3)}}, False),
        ({"model": PoissonDurations}, True),
        ({"model": partial(RFFHSMM, stretch=True, lengthscale=8.0)}, False),
        slow({"model": MotionModel}, False),
        slow({"model": WithLags}, True),
        slow({"model": StudentNoise}, True),
    ],
    ids=["laplace", "poisson", "paper", "motion", "lags", "student"],
)
def test_a_variant_gets_all_that_the_default_gets(options, needs_code, tmp_path):
    result = segment(DATA, **QUICK, **options)
    assert error(result.labels, TRUTH) < 0.1
    assert list(result.segments["class"].unique()) == [0, 1, 2]
    assert error(stream_labels(result), NEW_TRUTH) < 0.12
    write_report(result, tmp_path / "report.html")
    result.save(tmp_path / "fit.pt")
    loaded = load(tmp_path / "fit.pt", options["model"] if needs_code else None)
    assert torch.equal(loaded.predict(NEW)[0], result.predict(NEW)[0])
    assert error(loaded.predict(NEW), NEW_TRUTH) < 0.1
    if "rate" in result.samples:  # a deterministic site is renumbered with the classes
        assert torch.equal(result.samples["double rate"], 2 * result.samples["rate"])


@pytest.mark.parametrize(
    "model",
    [PoissonDurations, partial(RFFHSMM, stretch=True, lengthscale=8.0), slow(StudentNoise)],
    ids=["poisson", "paper", "student"],
)
def test_a_variant_learns_from_examples(model):
    result = segment(DATA, **QUICK, model=model, labels=[TRUTH[0], None])
    predicted = np.array(result.class_names)[result.predict(NEW)[0]]
    assert (predicted != NEW_TRUTH[0]).mean() < 0.1


# For each site: a narrow prior far from where the data would put the site, and its centre.
UNEVEN = torch.tensor([0.2, 0.3, 0.5])
NARROW_PRIORS = {
    "initial": (dist.Dirichlet(1e6 * UNEVEN), UNEVEN),
    "transition": (dist.Dirichlet(1e6 * UNEVEN), UNEVEN),
    "typical": (dist.Gamma(1e6, 1e6 / 13), 13.0),
    "spread": (dist.Uniform(0.499, 0.501), 0.5),
    "weights": (dist.Laplace(0.05, 1e-5), 0.05),
    "precision": (dist.Wishart(torch.tensor(1e6), 3e-6 * torch.eye(4)), 3 * torch.eye(4)),
    "offsets": (dist.Normal(0.7, 1e-4), 0.7),
}


@pytest.mark.parametrize("how", ["refit", slow("segment")])
@pytest.mark.parametrize("site", NARROW_PRIORS)
def test_the_draws_of_each_site_go_where_a_narrow_prior_puts_them(site, how, base):
    assert NARROW_PRIORS.keys() == base.samples.keys()
    prior, centre = NARROW_PRIORS[site]
    fit = base.refit if how == "refit" else partial(segment, DATA, **QUICK)
    draws = fit(priors={site: prior}).samples[site]
    assert torch.isclose(draws, torch.as_tensor(centre), rtol=0.01, atol=0.015).all()
    assert not torch.isclose(base.samples[site], torch.as_tensor(centre), 0.01, 0.015).all()
    assert (draws[:, 1:] != draws[:, :-1]).any()


def test_a_subclass_with_other_durations_is_sampled_under_its_own_law(base):
    """A log-normal has its median at ``typical``, but this law has its mean at twice that."""

    class Doubled(PerformedMotions):
        def durations(self, ones):
            return dist.Gamma(25.0, 12.5 / super().durations(ones).loc.exp())

    variant = base.refit(model=Doubled, priors={"typical": dist.LogNormal(3.0, 1.0)})
    ratio = variant.samples["typical"].mean() / base.samples["typical"].mean()
    assert 0.45 < ratio < 0.55


def test_the_pipeline_looks_up_no_site_by_name():
    """Only the examples in docstrings may, and the migrations of older files."""
    package = Path(pyro_rffhsmm.__file__).parent
    for path in [*package.glob("auto/*.py"), *package.glob("results/*.py")]:
        code = re.sub(">>>.*", "", path.read_text().partition("# Older formats")[0])
        assert not re.search(r'(values|samples|latent|\.sites)\["\w+"\]', code), path


def test_by_default_each_chain_has_six_different_draws(base):
    for draws in base.samples.values():
        assert draws.shape[:2] == (2, 6)
        assert (draws[:, 1:] != draws[:, :-1]).flatten(2).any(2).double().mean() > 0.9
    assert split_gelman_rubin(base.samples["weights"]).isfinite().all()
    assert segment(DATA, **QUICK, num_sweeps=4).samples["weights"].shape[:2] == (2, 2)


def test_arguments_that_the_user_gave_are_not_replaced():
    given = {"noise_frames": 7.0, "full_covariance": False, "pooled_noise": torch.full((4,), 0.3)}
    model = segment(DATA, **QUICK, model=partial(PerformedMotions, **given)).model
    assert (model.noise_frames, model.full_covariance) == (7.0, False)
    assert torch.equal(model.pooled_noise, given["pooled_noise"])


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"priors": {"duration": dist.Gamma(1.0, 1.0)}}, ValueError, "'typical', 'spread'"),
        ({"model": RFFHSMM(3, 15, 20, 30)}, TypeError, "already a Pyro model"),
        ({"model": lambda classes: None}, TypeError, "must build a model from"),
        ({"model": lambda *settings: None}, TypeError, "returned None"),
        ({"model": lambda *settings: RFFHSMM(3, 15, 20, 30)}, ValueError, "min_duration=3"),
        (
            {"model": lambda *settings: RFFHSMM(*settings), "censored": "both"},
            ValueError,
            "censored",
        ),
    ],
)
def test_a_model_that_cannot_be_used_is_refused(options, kind, message):
    with pytest.raises(kind, match=message):
        segment(DATA, **QUICK, **options)


# Subjects


def test_a_note_says_when_a_model_ignores_the_subjects(base):
    with pytest.warns(NoteWarning, match="no parameters for subjects"):
        segment(DATA, **QUICK, model=RFFHSMM, subjects=["ann", "bo"])
    assert "no parameters for subjects" in str(base.refit(model=WithLags))
    assert "subjects" not in str(base)


@pytest.mark.parametrize(("bound", "expected"), [(50.0, [-0.5, 0.5]), (0.01, [1.0, 2.0])])
def test_the_offsets_are_centred_unless_the_weights_would_leave_their_support(bound, expected):
    """Such weights would be rejected as a start, and the search's templates would be lost."""
    model = PerformedMotions(2, 2, 3, 4, num_subjects=2)
    model = with_priors(model, {"weights": dist.Uniform(-bound, bound)})
    bound_model = BoundModel(model, torch.randn(12, 1), torch.tensor([6, 6]), {"subjects": [0, 1]})
    chain = Chain.from_trace(bound_model, initial_trace(bound_model))
    chain.set("offsets", torch.tensor([1.0, 2.0]))
    chain.set("weights", torch.zeros(2, 41, 1))
    assert with_centred_offsets(chain)["offsets"].flatten().tolist() == expected


def test_a_new_recording_gets_the_parameters_of_the_subject_that_explains_it_best(tmp_path):
    random = np.random.default_rng(0)
    noisy, new = (table + 25 * random.normal(size=table.shape) for table in (DATA[1], NEW))
    result = segment([DATA[0], noisy], **QUICK, model=noise_by_subject)
    assert "explains it best" in str(result)
    result.save(tmp_path / "fit.pt")
    loaded = load(tmp_path / "fit.pt", noise_by_subject)
    assert error(loaded.predict(new), NEW_TRUTH) < 0.15
    for subject, recording in enumerate([NEW, new]):
        as_subject = loaded.held_out(recording, model_kwargs={"subjects": [subject]})
        assert loaded.held_out(recording).equals(as_subject)
    assert error(stream_labels(result, model_kwargs={"subjects": [0]}), NEW_TRUTH) < 0.12


@pytest.mark.slow
def test_subjects_that_the_search_left_out_get_their_offsets():
    """The subsample has about 260 of these 600 segments."""
    data = datasets.gestures(75, 8, num_classes=3)
    offsets = np.random.default_rng(0).normal(size=(75, 3))
    result = segment([table + offset for table, offset in zip(data, offsets, strict=True)], **QUICK)
    assert error(result.labels, data.truth) < 0.05
    fitted = result.samples["offsets"][0, -1, :, 0]
    assert np.corrcoef(fitted, offsets[:, 0])[0, 1] > 0.98


# Refits


def test_a_refit_keeps_the_classes_the_units_and_the_base(base):
    named, before = base.merge([1, 2], "rest"), base.held_out(NEW)
    variant = named.refit(model=PoissonDurations)
    assert variant.class_names == named.class_names
    assert (variant.predict(NEW)[0] == named.predict(NEW)[0]).double().mean() > 0.95
    assert variant.held_out(NEW)["log_likelihood"].item() == pytest.approx(
        before["log_likelihood"].item(), rel=0.02
    )
    assert base.held_out(NEW).equals(before)


def test_refits_accumulate_priors_until_the_model_is_replaced(base):
    first = base.refit(priors={"weights": dist.Laplace(0.0, 0.3)})
    assert [*first.refit(priors={"spread": dist.Gamma(9.0, 40.0)}).model.priors] == [
        "weights",
        "spread",
    ]
    with pytest.warns(NoteWarning, match="weights do not carry over"):
        assert type(first.refit(model=MotionModel).model) is MotionModel


def test_a_refit_whose_weights_start_afresh_finds_the_noise_despite_missing_values():
    """Values that were imputed only once, at random weights, would inflate the noise fourfold."""
    random = np.random.default_rng(0)
    data = [table.assign(x0=table["x0"].mask(random.random(len(table)) < 0.6)) for table in DATA]
    base = segment(data, **QUICK)
    variant = base.refit(model=partial(PerformedMotions, features=RandomFourierFeatures(30, 0.12)))
    before, after = (fit.samples["precision"].inverse()[..., 0, 0] for fit in (base, variant))
    assert abs(after.mean() - before.mean()) < 4 * before.std((0, 1)).mean()


def test_a_refit_starts_a_hierarchy_at_its_fitted_values():
    """The fitted ``child`` is plausible only under the fitted ``parent``."""

    def model(data, lengths):
        parent = pyro.sample("parent", dist.Normal(0.0, 1.0))
        child = pyro.sample("child", dist.Normal(parent, 1e-3))
        RFFHSMM(3, 15, 20, 30, precision=child.exp())(data, lengths)

    bound_model = BoundModel(model, torch.randn(40, 2), torch.tensor([40]), {})
    chain = Chain.from_trace(bound_model, initial_trace(bound_model))
    fitted = {"parent": torch.tensor(2.5), "child": torch.tensor(2.501)}
    assert adopt_values(chain, fitted, MAX_PRIOR_LOSS) == ["parent", "child"]


def test_a_refit_keeps_known_labels():
    known = [None, [None] * 40 + ["odd"] * 4 + [None] * (len(DATA[1]) - 44)]
    variant = segment(DATA, **QUICK, labels=known).refit(model=RFFHSMM)
    assert {variant.class_names[label] for label in variant.labels[1][40:44]} == {"odd"}


def test_a_result_of_blocked_gibbs_can_be_refitted_too():
    result = BlockedGibbs(RFFHSMM(3, 15, 20, 30), 2).run(ALL, 4, search=True)
    learnt_noise = {"precision_prior": dist.Gamma(2.0, 0.2)}
    for model in (partial(RFFHSMM, **learnt_noise), RFFHSMM(3, 15, 20, 30, **learnt_noise)):
        variant = result.refit(model=model)
        assert variant.samples["precision"].shape == (2, 2, 3, 3)
        assert (torch.cat(variant.labels) == torch.cat(result.labels)).double().mean() > 0.9
    with pytest.raises(ValueError, match="num_classes=3"):
        result.refit(model=RFFHSMM(4, 15, 20, 30))


def test_a_refit_of_blocked_gibbs_changes_nothing_but_the_class():
    model = PerformedMotions(3, 15, 21, 30, num_subjects=2)
    result = BlockedGibbs(model).run(ALL[:2], 1, model_kwargs={"subjects": [0, 1]})
    variant = result.refit(model=PoissonDurations).model
    for name in ("mean_duration", "num_subjects", "noise_frames", "pooled_noise"):
        assert getattr(variant, name) == getattr(model, name)


def test_a_loaded_result_is_refitted_on_its_recordings(base, tmp_path):
    base.save(tmp_path / "fit.pt")
    loaded = load(tmp_path / "fit.pt")
    expected = base.refit(model=PoissonDurations).samples["rate"]
    assert torch.equal(loaded.refit(DATA, model=PoissonDurations).samples["rate"], expected)
    with pytest.raises(ValueError, match="does not hold its recordings"):
        loaded.refit()
    with pytest.raises(ValueError, match="not the recordings that were fitted"):
        loaded.refit(NEW)
    with pytest.raises(ValueError, match="not the recordings that were fitted"):
        base.refit([table + 1 for table in DATA])
