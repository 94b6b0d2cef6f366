import subprocess
import sys
import time
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import variants

from pyro_rffhsmm import RFFHSMM, BlockedGibbs, hierarchical_transitions
from pyro_rffhsmm.datasets import gestures
from pyro_rffhsmm.infer.history import CHECKPOINT_VERSION
from pyro_rffhsmm.metrics import normalized_hamming_distance
from pyro_rffhsmm.sweep.sampler import Sampler
from pyro_rffhsmm.util.archive import read_archive

DATA = gestures()
SMALL = [table.to_numpy("float32")[:60, :2] for table in DATA[:2]]


def model(classes=5, **options):
    return RFFHSMM(classes, 15, 20, 30, **options)


def same(first, second):
    return (
        all(torch.equal(first.samples[name], second.samples[name]) for name in first.samples)
        and torch.equal(first.log_likelihood, second.log_likelihood)
        and first.segments.equals(second.segments)
    )


@pytest.mark.parametrize(("schedule", "sweeps"), [("batched", 20), ("paper", 8)])
def test_both_schedules_find_the_gestures(schedule, sweeps):
    result = BlockedGibbs(model(), 6, schedule=schedule).run(DATA, sweeps)
    assert normalized_hamming_distance(result.labels, DATA.truth) < (0.1 if sweeps == 20 else 0.35)
    assert result.samples["weights"].shape == (6, sweeps // 2, 5, 20, 3)


def test_the_seed_decides_and_global_state_is_untouched():
    def with_param(data, lengths):
        pyro.param("unused", torch.ones(1))
        return model()(data, lengths)

    def state():
        flags = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
        return flags, generators, set(pyro.get_param_store()), dist.Normal._validate_args

    before = state()
    first, again, other = (BlockedGibbs(with_param, 2, seed).run(SMALL, 4) for seed in (1, 1, 2))
    assert same(first, again) and not same(first, other)
    assert state() == before


def test_chains_are_aligned_even_where_an_axis_only_looks_like_classes():
    data = gestures(num_classes=3)  # as many classes as channels

    def shared_noise(data, lengths):
        precision = pyro.sample("noise", dist.Gamma(2.0, 0.2).expand([3]).to_event(1))
        return model(3, precision=precision, stretch=True)(data, lengths)

    scaled = [table * [1, 2, 3] for table in data]
    result = BlockedGibbs(shared_noise, 4).run(scaled, 20)
    templates = model().features(torch.arange(30.0)).double() @ result.samples["weights"].mean(1)
    nearest = torch.cdist(templates.flatten(2), templates[0].flatten(1)).argmin(2)
    assert nearest.tolist() == [[0, 1, 2]] * 4
    assert (result.samples["noise"].mean(1).diff() < 0).all()
    assert set(result.to_arviz().posterior.data_vars) == set(result.samples)


def test_chains_that_disagree_are_reported():
    with pytest.warns(UserWarning, match="The chains disagree"):
        result = BlockedGibbs(model(), 3).run(torch.randn(400, 2), 2)
    assert "disagree" in str(result)


def test_deterministic_sites_are_recorded():
    result = BlockedGibbs(variants.no_self_transition).run(SMALL, 6)
    torch.testing.assert_close(
        result.samples["templates"], variants.features() @ result.samples["weights"]
    )
    assert all((part["class"].diff() != 0).all() for _, part in result.segments.groupby("sequence"))


def test_known_labels_constrain_and_name():
    known = [np.where(np.arange(len(truth)) % 9 == 4, truth, None) for truth in DATA.truth[:2]]
    result = BlockedGibbs(model(), 2).run(DATA, 20, labels=known + [None] * 4)
    names = [np.array(result.class_names)[labels] for labels in result.labels]
    assert all(
        (found[4::9] == truth[4::9]).all() for found, truth in zip(names, known, strict=False)
    )
    assert (np.concatenate(names) == np.concatenate(DATA.truth)).mean() > 0.9
    assert result.probabilities()[0].classes[4].max() == 1


@pytest.mark.slow
def test_the_hierarchical_prior_leaves_classes_empty():
    class Hierarchical(RFFHSMM):
        def transitions(self, ones):
            return hierarchical_transitions(self.num_classes)

    even, used = dist.Dirichlet(torch.full((5,), 5.0)), []
    truth = model(num_channels=3, initial_prior=even, transition_prior=even)
    for seed in range(10):
        data = truth(None, [200] * 5).split(200)
        result = BlockedGibbs(Hierarchical(20, 15, 20, 30), seed=seed).run(data, 20)
        used.append(result.segments["class"].nunique())
    assert sum(abs(count - 5) <= 1 for count in used) >= 8, used


@pytest.mark.parametrize(
    "name", ["student", "counts", "laplace prior", "lengthscale", "full noise", "uniform prior"]
)
def test_variants_go_through_the_search_with_missing_values(name):
    data = torch.poisson(torch.ones(40, 2))
    data[3, 0] = data[9] = torch.nan
    result = BlockedGibbs(variants.VARIANTS[name]()).run(data, 4, search=True)
    assert result.log_likelihood.isfinite().all() and len(result.predict(data)[0]) == 40


def test_draws_are_thinned_to_bound_memory():
    assert BlockedGibbs(model()).run(SMALL, 18, max_draws=3).samples["initial"].shape == (1, 3, 5)


def test_what_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*Lower max_draws or num_chains"):
        BlockedGibbs(model(), 1000).run(SMALL, 10**8, max_draws=10**8)


@pytest.mark.parametrize(
    ("sequences", "message"),
    [
        ([], "no recordings"),
        ([np.zeros((40, 2)), np.zeros((40, 3))], "Recording 1 has 3 channels.*Give each"),
        ([np.zeros(40), np.r_[np.zeros(39), np.inf]], "Recording 1 is infinite at frame 39.*NaN"),
        ([np.zeros(40), np.zeros(0)], "Recording 1 has shape"),
        ([np.zeros(40), np.zeros(14)], "Recording 1 has 14 frames.*widen"),
        ([DATA[0].assign(who="me")], "column 'who'.*drop"),
        ([DATA[0], DATA[1].rename(columns={"x1": "y"})], "Recording 1.*lacks x1 and adds y"),
    ],
)
def test_bad_recordings(sequences, message):
    with pytest.raises(ValueError, match=message):
        BlockedGibbs(model(censored="none")).run(sequences, 2)


def test_a_time_column_is_not_fitted_in_silence():
    with pytest.warns(UserWarning, match="'time' looks like a time"):
        BlockedGibbs(model()).run(DATA[0].assign(time=DATA[0].index / 30), 1)


def test_ctrl_c_keeps_what_there_is_and_resumes(monkeypatch, tmp_path):
    sampler, sweep, calls = BlockedGibbs(model()), Sampler.sweep, iter(range(99))
    whole = sampler.run(SMALL, 10)

    def interrupt(*args, **options):
        state = sweep(*args, **options)
        if next(calls) == 7:
            raise KeyboardInterrupt
        return state

    monkeypatch.setattr(Sampler, "sweep", interrupt)
    with pytest.warns(UserWarning, match="Interrupted after 7 of 10"):
        part = sampler.run(SMALL, 10, checkpoint=tmp_path / "run.pt")
    assert part.interrupted and torch.equal(
        part.samples["weights"], whole.samples["weights"][:, :2]
    )
    assert same(sampler.run(SMALL, 10, checkpoint=tmp_path / "run.pt"), whole)
    with pytest.raises(ValueError, match="other data, model or settings"):
        BlockedGibbs(model(precision=3.0)).run(SMALL, 10, checkpoint=tmp_path / "run.pt")


RUN = """
import pyro.distributions as dist
from pyro_rffhsmm import RFFHSMM, BlockedGibbs, datasets
priors = {"weight_prior": dist.Laplace(0.0, 1.0), "duration_rate_prior": dist.Gamma(20.0, 1.0)}
sampler = BlockedGibbs(RFFHSMM(5, 15, 20, 30, **priors), 2)
result = sampler.run(datasets.gestures(2), 40, search=False, checkpoint=path, checkpoint_seconds=0)
"""


def test_a_killed_run_resumes_to_the_same_end(tmp_path):
    path = tmp_path / "run.pt"

    def sweeps():
        if not path.exists():
            return 0
        return len(read_archive(path, "checkpoint", CHECKPOINT_VERSION)["history"][0])

    process = subprocess.Popen([sys.executable, "-c", f"path = {str(path)!r}" + RUN])
    while sweeps() < 8 and process.poll() is None:
        time.sleep(0.02)
    process.kill()
    process.wait()
    assert 8 <= sweeps() < 40
    resumed, whole = {"path": path}, {"path": None}
    with warnings.catch_warnings(action="ignore"):
        exec(RUN, resumed)
        exec(RUN, whole)
    assert same(resumed["result"], whole["result"])
