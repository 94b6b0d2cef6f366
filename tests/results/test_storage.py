import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
import variants

from pyro_rffhsmm import (
    RFFHSMM,
    BlockedGibbs,
    ExactFeatures,
    HiddenSemiMarkov,
    LinearGaussian,
    datasets,
    load,
    segment,
)

DATA = datasets.gestures(2, 6, num_classes=2, num_channels=2)
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    result = segment(DATA, np.int64(2), mean_duration=20, fps=25, num_chains=2, num_sweeps=2)
    path = tmp_path_factory.mktemp("saved") / "model.pt"
    result.save(path)
    return result, path


def test_everything_comes_back(saved):
    result, loaded = saved[0], load(saved[1])
    assert str(loaded) == str(result) and loaded.segments.equals(result.segments)
    torch.testing.assert_close(loaded.samples, result.samples, rtol=0, atol=0)
    assert loaded.predict_segments(DATA).equals(result.predict_segments(DATA))
    assert loaded.held_out_log_likelihood(DATA) == result.held_out_log_likelihood(DATA)


def test_channels_are_matched_by_name(saved):
    loaded = load(saved[1])
    assert torch.equal(
        loaded.predict(DATA[0][["x1", "x0"]].rename(columns=str.upper))[0], loaded.labels[0]
    )
    with pytest.raises(ValueError, match="lacks x1 and adds knee"):
        loaded.predict(DATA[0].rename(columns={"x1": "knee"}))
    with pytest.raises(ValueError, match="has 3 channels, but the model was fitted to 2: x0, x1"):
        loaded.predict(np.zeros((30, 3)))


def test_swapped_priors_and_features_are_saved(tmp_path):
    priors = {"weight_prior": dist.Laplace(0.0, 1.0), "precision_prior": variants.wishart()}
    result = BlockedGibbs(RFFHSMM(2, 15, 20, 30, features=ExactFeatures(3.0), **priors)).run(
        DATA, 3
    )
    result.save(tmp_path / "model.pt")
    loaded = load(tmp_path / "model.pt")
    assert isinstance(loaded.model.weight_prior, dist.Laplace)
    assert loaded.held_out_log_likelihood(DATA) == result.held_out_log_likelihood(DATA)


def test_a_users_model_is_passed_again(tmp_path):
    result, path = BlockedGibbs(variants.doubled_weights).run(DATA, 3), tmp_path / "model.pt"
    result.save(path)
    assert torch.equal(
        load(path, variants.doubled_weights).predict(DATA)[0], result.predict(DATA)[0]
    )
    assert torch.equal(load(path).labels[1], result.labels[1])
    with pytest.raises(ValueError, match="Pass it again"):
        load(path).predict(DATA)
    for other in (variants.weights_feed_noise, variants.scale_hyperprior):
        with pytest.raises(ValueError, match="not the model"):
            load(path, other)


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_bad_files(saved, tmp_path):
    good, path = saved[1].read_bytes(), tmp_path / "bad.pt"
    flipped = bytearray(good)
    flipped[good.index(saved[0].samples["weights"].numpy().tobytes()[:32])] ^= 1
    for content in (good[: len(good) // 2], b"", b"a,b\n1,2\n", flipped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="cut short or damaged"):
            load(path)
    for content, message in [
        ({"weight": torch.ones(2)}, "not a pyro_rffhsmm model"),
        (torch.load(saved[1]) | {"version": 99}, "version 99.*upgrade"),
        (MakesFolder(tmp_path / "ran"), "not a pyro_rffhsmm model"),
    ]:
        torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            load(path)
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_keeps_the_old_file(saved, tmp_path, monkeypatch):
    def fail(content, file):
        file.write(b"half")
        raise OSError("disk full")

    (tmp_path / "model.pt").write_bytes(b"old")
    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        saved[0].save(tmp_path / "model.pt")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def faulty_recordings():
    """Two recordings with every fault that is mended; the second has a long gap."""
    names = ["arena_pose", "quaternion_flips", "euler_drift_wrap", "lost_9999"]
    parts = [pd.read_csv(FIXTURES / f"formats/faults/{name}.csv") for name in names]
    table = pd.concat(parts, axis=1).drop(columns="action")
    table = table.rename(columns={"hand_x": "first", "hand_y": "second", "hand_z": "third"})
    table["crank_angle"] = 17.0 * table.index % 360
    table.loc[70, "nose_x"] += 500
    second = table[180:].set_axis([*range(90), *range(300, 391)]).reindex(range(391))
    return [table[:180], second]


@pytest.mark.parametrize("saved_again", [False, True])
def test_format_2_still_opens(saved_again, tmp_path):
    """These files must never be written again: they stand for what users have saved."""
    loaded = {
        "segment": load(FIXTURES / "format2_segment.pt"),
        "effects": load(FIXTURES / "format2_effects.pt", with_effects),
    }
    if saved_again:
        for name, own in loaded.items():
            own.save(tmp_path / "model.pt")
            loaded[name] = load(tmp_path / "model.pt", None if name == "segment" else with_effects)
    assert loaded["segment"].class_names == ["歩く", "other", "2"]
    table, signals = pd.read_csv(FIXTURES / "format2.csv"), pd.read_csv(FIXTURES / "format1.csv")
    for name, data, kwargs in [
        ("segment", faulty_recordings(), None),
        ("effects", signals[["x0", "x1"]], {"subject": [1]}),
    ]:
        result, expected = loaded[name], table[table["model"] == name]
        assert torch.cat(result.labels).tolist() == expected["label"].tolist()
        assert (
            torch.cat(result.predict(data, model_kwargs=kwargs)).tolist()
            == expected["predicted"].tolist()
        )
        found = torch.cat(
            [own.boundaries for own in result.probabilities(data, model_kwargs=kwargs)]
        )
        assert np.allclose(found, expected["boundary"], atol=1e-2)


def with_effects(data, lengths, subject):
    features = ExactFeatures(3.0)(torch.arange(30.0))
    emission = LinearGaussian(
        features,
        variants.normal("weights", 1.0, 2, 30, 2),
        10.0,
        lag_weights=variants.normal("lags", 0.2, 1, 1, 2, 2),
        inputs=torch.ones(len(data), 1),
        input_weights=variants.normal("offsets", 1.0, 2, 1, 1, 2),
    )
    even, options = torch.full((2, 2), 0.5), {"min_duration": 15, "max_duration": 30}
    hsmm = HiddenSemiMarkov(
        even[0], even, dist.Poisson(20.0), emission, **options, lengths=lengths, groups=subject
    )
    pyro.sample("obs", hsmm, obs=data)


@pytest.mark.parametrize("name", ["motion", "paper"])
@pytest.mark.parametrize("saved_again", [False, True])
def test_format_1_still_opens(name, saved_again, tmp_path):
    """These files must never be written again: they stand for what users have saved."""
    table = pd.read_csv(FIXTURES / "format1.csv")
    loaded, signals = load(FIXTURES / f"format1_{name}.pt"), table[["x0", "x1"]]
    if saved_again:
        loaded.save(tmp_path / "model.pt")
        loaded = load(tmp_path / "model.pt")
    assert loaded.predict(signals)[0].tolist() == table[name].tolist()
    found = loaded.probabilities(signals)[0].classes[:, 0]
    assert np.allclose(found, table[f"{name}_probability"], atol=1e-3)
    assert loaded.segments["stop"].iloc[-1] == len(loaded.labels[-1])
