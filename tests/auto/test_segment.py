import numpy as np
import pytest
import torch

from pyro_rffhsmm import BlockedGibbs, datasets, segment
from pyro_rffhsmm.metrics import normalized_hamming_distance

DATA = datasets.gestures(4, 10, num_classes=3)
QUICK = {"num_chains": 2, "num_sweeps": 4}


@pytest.fixture(scope="module")
def result():
    return segment(DATA, 3, mean_duration=20, **QUICK)


def test_it_finds_the_gestures_and_says_what_it_chose(result):
    assert normalized_hamming_distance(result.labels, DATA.truth) < 0.05
    assert "10 to 40 frames" in str(result) and "model of shapes" in result._repr_html_()
    assert all(map(torch.equal, result.predict(DATA), result.labels))
    rows = result.segments[result.segments["sequence"] == 1]
    assert list(rows) == ["sequence", "start", "stop", "class"]
    assert (
        np.repeat(rows["class"], rows["stop"] - rows["start"]).tolist() == result.labels[1].tolist()
    )


def test_units_and_offsets_do_not_matter(result):
    other = segment(
        [table * [1e-4, 1, 3e5] + [7, -1e4, 0] for table in DATA], 3, mean_duration=20, **QUICK
    )
    assert other.segments.equals(result.segments)
    moved = [table * [1e-4, 1, 3e5] + [7, -1e4, 0] for table in DATA[:1]]
    expected = result.held_out_log_likelihood(DATA[:1]) - len(DATA[0]) * np.log(30)
    assert other.held_out_log_likelihood(moved) == pytest.approx(expected, abs=0.1)


def test_useless_channels_change_nothing(result):
    padded = [table.assign(flat=0.1, copy=2 * table["x0"] + 1, gone=np.nan) for table in DATA]
    other = segment(padded, 3, mean_duration=20, **QUICK)
    assert other.segments.equals(result.segments) and "flat, copy, gone" in str(other)
    (simulated,), _ = other.simulate([50])
    torch.testing.assert_close(simulated[:, 4], 2 * simulated[:, 0] + 1)


def test_nothing_given():
    found = segment(DATA, **QUICK)
    assert "autocorrelation suggests" in str(found) and "inferred to be 3" in str(found)
    assert normalized_hamming_distance(found.labels, DATA.truth) < 0.1


@pytest.mark.parametrize(
    "data",
    [
        np.ones((50, 2)),
        np.sin(np.arange(9.0)),
        np.zeros(1),
        [np.cos(np.arange(70.0)), np.ones(3)],
        np.eye(40),
    ],
    ids=["constant", "short", "one frame", "one short", "many channels"],
)
def test_degenerate_data_gives_a_finite_fit(data):
    found = segment(data, 6, 15, 20, 30, num_chains=1, num_sweeps=2)
    assert found.log_likelihood.isfinite().all()
    assert all(draws.isfinite().all() for draws in found.samples.values())


def test_gaps_seconds_and_averaging():
    random = np.random.default_rng(0)
    fast = [table.to_numpy().repeat(4, 0)[:-1] for table in DATA]
    for part in fast:
        part[random.random(part.shape) < 0.5] = part[100:112] = np.nan
    found = segment(fast, 3, mean_duration="0.8s", fps=100, downsample=4, **QUICK)
    assert normalized_hamming_distance(found.labels, [t.repeat(4)[:-1] for t in DATA.truth]) < 0.1
    assert np.allclose(found.segments["stop_time"] * 100, found.segments["stop"])
    classes, boundaries = found.probabilities()[0]
    assert len(classes) == len(fast[0]) and boundaries.sum() == pytest.approx(10, abs=1)


def test_its_model_can_be_taken_and_run(result):
    own = BlockedGibbs(result.model).run(result.prepare(), 20)
    assert normalized_hamming_distance(own.labels, DATA.truth) < 0.05


def test_simulated_recordings_are_recognised(result):
    recordings, labels = result.simulate([200, 100], seed=1)
    assert (torch.cat(result.predict(recordings)) == torch.cat(labels)).double().mean() > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_duration": 30, "mean_duration": 20, "max_duration": 15}, "above max_duration"),
        ({"mean_duration": 50, "max_duration": 30}, "Put the three in order"),
        ({"mean_duration": "2s"}, "needs a time column"),
        ({"mean_duration": -1}, "positive number"),
        ({"min_duration": 6, "max_duration": 7, "downsample": 4}, "Lower downsample"),
        ({"num_classes": 0}, "num_classes must be"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        segment(DATA, **options)


def test_the_papers_recordings(real_data):
    data = datasets.cmu14()
    assert normalized_hamming_distance(segment(data, 11, 15, 20, 30).labels, data.truth) < 0.3
