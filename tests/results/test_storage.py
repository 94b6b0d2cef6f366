"""A saved result loads unchanged, bad files are refused, and files of older releases still open.

The files ``format1_*.pt`` and ``format2_*.pt`` in ``tests/fixtures`` were written by earlier
releases, and ``format1.csv`` and ``format2.csv`` hold what those releases predicted from them. They
represent the files that users have saved, so they must never be written again.
"""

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
    PerformedMotions,
    datasets,
    load,
    segment,
)

RECORDINGS = datasets.gestures(2, 6, num_classes=2, num_channels=2)
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def result():
    """Return a fit of ``segment``. Its number of classes is a NumPy scalar, which must be saved."""
    return segment(RECORDINGS, np.int64(2), mean_duration=20, fps=25, num_chains=2, num_sweeps=2)


@pytest.fixture(scope="module")
def saved_path(result, tmp_path_factory):
    """Return the path of a file that holds ``result``."""
    path = tmp_path_factory.mktemp("saved") / "model.pt"
    result.save(path)
    return path


def save_and_load(result, folder, model=None):
    """Save a result in the folder, and return what ``load`` reads from that file."""
    result.save(folder / "model.pt")
    return load(folder / "model.pt", model)


def test_a_loaded_result_has_the_same_samples_segments_and_predictions(result, saved_path):
    loaded = load(saved_path)
    assert str(loaded) == str(result)
    assert loaded.segments.equals(result.segments)
    torch.testing.assert_close(loaded.samples, result.samples, rtol=0, atol=0)
    assert loaded.predict_segments(RECORDINGS).equals(result.predict_segments(RECORDINGS))
    assert loaded.held_out_log_likelihood(RECORDINGS) == result.held_out_log_likelihood(RECORDINGS)


def test_a_loaded_result_matches_channels_by_name(saved_path):
    loaded = load(saved_path)
    reordered_in_capitals = RECORDINGS[0][["x1", "x0"]].rename(columns=str.upper)
    assert len(loaded.labels[0].unique()) == 2
    assert torch.equal(loaded.predict(reordered_in_capitals)[0], loaded.labels[0])
    with pytest.raises(ValueError, match="lacks x1 and adds knee"):
        loaded.predict(RECORDINGS[0].rename(columns={"x1": "knee"}))
    with pytest.raises(ValueError, match="has 3 channels, but the model was fitted to 2: x0, x1"):
        loaded.predict(np.zeros((30, 3)))


def test_a_built_in_model_is_saved_with_its_chosen_priors_and_features(tmp_path):
    priors = {"weight_prior": dist.Laplace(0.0, 1.0), "precision_prior": variants.wishart()}
    model = RFFHSMM(2, 15, 20, 30, features=ExactFeatures(3.0), **priors)
    result = BlockedGibbs(model).run(RECORDINGS, 3)
    loaded = save_and_load(result, tmp_path)
    assert isinstance(loaded.model.weight_prior, dist.Laplace)
    assert loaded.held_out_log_likelihood(RECORDINGS) == result.held_out_log_likelihood(RECORDINGS)


def test_a_users_model_must_be_passed_again_and_must_be_the_same(tmp_path):
    result = BlockedGibbs(variants.doubled_weights).run(RECORDINGS, 3)
    path = tmp_path / "model.pt"
    result.save(path)

    with_model = load(path, variants.doubled_weights)
    assert torch.equal(with_model.predict(RECORDINGS)[0], result.predict(RECORDINGS)[0])

    without_model = load(path)
    assert torch.equal(without_model.labels[1], result.labels[1])
    with pytest.raises(ValueError, match="Pass it again"):
        without_model.predict(RECORDINGS)

    for other_model in (variants.weights_feed_noise, variants.scale_hyperprior):
        with pytest.raises(ValueError, match="not the model"):
            load(path, other_model)


class CreatesFolderWhenUnpickled:
    """An object whose pickle runs code, which shows whether ``load`` lets that happen."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_a_damaged_file_is_refused(result, saved_path, tmp_path):
    intact = saved_path.read_bytes()
    one_bit_flipped = bytearray(intact)
    one_bit_flipped[intact.index(result.samples["weights"].numpy().tobytes()[:32])] ^= 1
    path = tmp_path / "bad.pt"
    for content in (intact[: len(intact) // 2], b"", b"a,b\n1,2\n", one_bit_flipped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="cut short or damaged"):
            load(path)


def test_other_torch_files_are_refused_without_running_their_code(saved_path, tmp_path):
    path = tmp_path / "bad.pt"
    for content, message in [
        ({"weight": torch.ones(2)}, "not a pyro_rffhsmm model"),
        (torch.load(saved_path) | {"version": 99}, "version 99.*upgrade"),
        (CreatesFolderWhenUnpickled(tmp_path / "ran"), "not a pyro_rffhsmm model"),
    ]:
        torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            load(path)
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_keeps_the_old_file_and_leaves_no_other(result, tmp_path, monkeypatch):
    def fail_while_writing(content, file):
        file.write(b"half")
        raise OSError("disk full")

    (tmp_path / "model.pt").write_bytes(b"old")
    monkeypatch.setattr(torch, "save", fail_while_writing)
    with pytest.raises(OSError, match="disk full"):
        result.save(tmp_path / "model.pt")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def faulty_recordings():
    """Return the two recordings that ``format2_segment.pt`` was fitted to.

    They have every kind of sensor fault that ``segment`` repairs, and the second has a long gap.
    """
    names = ["arena_pose", "quaternion_flips", "euler_drift_wrap", "lost_9999"]
    tables = [pd.read_csv(FIXTURES / f"formats/faults/{name}.csv") for name in names]
    table = pd.concat(tables, axis=1).drop(columns="action")
    table = table.rename(columns={"hand_x": "first", "hand_y": "second", "hand_z": "third"})
    table["crank_angle"] = 17.0 * table.index % 360  # an angle that wraps around
    table.loc[70, "nose_x"] += 500  # a spike
    with_gap = table[180:].set_axis([*range(90), *range(300, 391)]).reindex(range(391))
    return [table[:180], with_gap]


def model_with_effects(data, lengths, subject):
    """Run the model of ``format2_effects.pt``, with autoregression and an offset per subject."""
    emission = LinearGaussian(
        ExactFeatures(3.0)(torch.arange(30.0)),
        variants.normal("weights", 1.0, 2, 30, 2),
        10.0,
        lag_weights=variants.normal("lags", 0.2, 1, 1, 2, 2),
        inputs=torch.ones(len(data), 1),
        input_weights=variants.normal("offsets", 1.0, 2, 1, 1, 2),
    )
    uniform = torch.full((2, 2), 0.5)
    hsmm = HiddenSemiMarkov(
        uniform[0],
        uniform,
        dist.Poisson(20.0),
        emission,
        min_duration=15,
        max_duration=30,
        lengths=lengths,
        groups=subject,
    )
    pyro.sample("obs", hsmm, obs=data)


def assert_matches_format_2_table(result, name, recordings, model_kwargs=None):
    """Compare fitted labels, predictions and boundary probabilities with ``format2.csv``.

    :param name: selects the table's rows by their ``model`` column.
    """
    table = pd.read_csv(FIXTURES / "format2.csv")
    expected = table[table["model"] == name]
    assert torch.cat(result.labels).tolist() == expected["label"].tolist()
    predicted = result.predict(recordings, model_kwargs=model_kwargs)
    assert torch.cat(predicted).tolist() == expected["predicted"].tolist()
    all_marginals = result.probabilities(recordings, model_kwargs=model_kwargs)
    boundaries = torch.cat([marginals.boundaries for marginals in all_marginals])
    assert np.allclose(boundaries, expected["boundary"], atol=1e-2)


@pytest.mark.parametrize("is_saved_again", [False, True])
def test_a_format_2_file_from_segment_predicts_as_it_did(is_saved_again, tmp_path):
    loaded = load(FIXTURES / "format2_segment.pt")
    if is_saved_again:
        loaded = save_and_load(loaded, tmp_path)
    assert loaded.class_names == ["歩く", "other", "2"]
    assert_matches_format_2_table(loaded, "segment", faulty_recordings())


def test_a_format_2_file_from_segment_can_be_refitted():
    loaded = load(FIXTURES / "format2_segment.pt")
    variant = loaded.refit(faulty_recordings(), model=PerformedMotions)
    assert variant.recipe.subjects == [0, 1, 1]
    assert variant.class_names == loaded.class_names
    assert (torch.cat(variant.labels) == torch.cat(loaded.labels)).double().mean() > 0.9
    with pytest.raises(ValueError, match="Pass the Pyro model itself"):
        load(FIXTURES / "format2_effects.pt", PerformedMotions)


@pytest.mark.parametrize("is_saved_again", [False, True])
def test_a_format_2_file_of_a_users_model_predicts_as_it_did(is_saved_again, tmp_path):
    loaded = load(FIXTURES / "format2_effects.pt", model_with_effects)
    if is_saved_again:
        loaded = save_and_load(loaded, tmp_path, model_with_effects)
    recording = pd.read_csv(FIXTURES / "format1.csv")[["x0", "x1"]]
    assert_matches_format_2_table(loaded, "effects", recording, {"subject": [1]})


@pytest.mark.parametrize("name", ["motion", "paper"])
@pytest.mark.parametrize("is_saved_again", [False, True])
def test_a_format_1_file_predicts_as_it_did(name, is_saved_again, tmp_path):
    table = pd.read_csv(FIXTURES / "format1.csv")
    recording = table[["x0", "x1"]]
    loaded = load(FIXTURES / f"format1_{name}.pt")
    if is_saved_again:
        loaded = save_and_load(loaded, tmp_path)
    assert loaded.predict(recording)[0].tolist() == table[name].tolist()
    first_class_probability = loaded.probabilities(recording)[0].classes[:, 0]
    assert np.allclose(first_class_probability, table[f"{name}_probability"], atol=1e-3)
    assert loaded.segments["stop"].iloc[-1] == len(loaded.labels[-1])
