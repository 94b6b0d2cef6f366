"""How ``segment`` uses known labels. An *example* is a whole segment that the user has labelled."""

import itertools

import numpy as np
import pytest
import torch

from pyro_rffhsmm import RFFHSMM, BlockedGibbs, datasets, segment
from pyro_rffhsmm.auto.defaults import DurationBounds
from pyro_rffhsmm.auto.examples import find_infeasible_run, known_runs
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.infer.search.subsample import gather_windows
from pyro_rffhsmm.metrics import normalized_hamming_distance
from pyro_rffhsmm.util.shards import Shards

DATA = datasets.gestures(3, 10, num_classes=3)
# Settings of `segment` that keep these tests fast.
QUICK = {"mean_duration": 20, "num_chains": 2, "num_sweeps": 2}


def frame_names(result):
    """Return the name of each frame's class, for all recordings end to end."""
    return np.array(result.class_names)[torch.cat(result.labels)]


def test_examples_name_their_classes_even_if_their_boundaries_are_two_frames_late():
    result = segment(DATA, 3, labels=[np.roll(DATA.truth[0], 2), None, None], **QUICK)
    assert (frame_names(result) == np.concatenate(DATA.truth)).mean() > 0.88


def test_classes_without_examples_are_still_found():
    is_example = DATA.truth[0] == "gesture 1"
    known = np.where(is_example, DATA.truth[0], None)
    result = segment(DATA, 3, labels=[known, None, None], **QUICK)
    assert normalized_hamming_distance(result.labels, DATA.truth) < 0.07
    assert result.class_names[0] == "gesture 1"
    assert result.labels[0][is_example].unique().tolist() == [0]


def test_default_bounds_widen_to_fit_the_labels_but_the_users_bounds_do_not():
    known = [None] * 30 + ["a"] * 20 + ["b"] + ["a"] * 90 + [None] * (len(DATA[0]) - 141)
    result = segment(DATA[:1], 2, labels=known, **QUICK)
    assert result.labels[0][30:141].tolist() == [0] * 20 + [1] + [0] * 90
    with pytest.raises(ValueError, match=r"recording 0, around frames 50 to 51.*min_duration=5"):
        segment(DATA[:1], 2, min_duration=5, labels=known, **QUICK)


def is_feasible_by_enumeration(labels, shortest, longest, censored):
    """Return whether any segmentation has allowed durations and one known label per segment."""

    def can_finish_from(start):
        """Return whether segments from this frame onwards can cover the rest of the labels."""
        if start >= len(labels):
            return start == len(labels) or censored != "none"
        stops = range(max(start + shortest, 1), start + longest + 1)
        return any(
            len(set(labels[max(start, 0) : stop]) - {-1}) < 2 and can_finish_from(stop)
            for stop in stops
        )

    first_starts = range(1 - longest if censored == "both" else 0, 1)
    return any(map(can_finish_from, first_starts))


@pytest.mark.parametrize("censored", ["none", "end", "both"])
@pytest.mark.parametrize(
    ("shortest", "longest"),
    [
        (2, 3),
        pytest.param(1, 2, marks=pytest.mark.slow),
        pytest.param(2, 2, marks=pytest.mark.slow),
        pytest.param(3, 4, marks=pytest.mark.slow),
    ],
)
def test_a_run_is_reported_exactly_when_enumeration_finds_no_segments(censored, shortest, longest):
    bounds = DurationBounds(shortest, shortest, longest)
    for labels in itertools.product([-1, 0, 1], repeat=7):
        run = find_infeasible_run(torch.tensor(labels), bounds, censored)
        is_feasible = is_feasible_by_enumeration(labels, shortest, longest, censored)
        assert (run is None) == is_feasible, labels
        if run is not None and max(labels) >= 0:  # the reported frames share one known label
            start, stop = run
            assert set(labels[start:stop]) in ({0}, {1}), labels


def test_offsets_do_not_absorb_the_classes_when_each_recording_has_only_one():
    random = np.random.default_rng(0)
    data = [level + 0.3 * random.normal(size=(200, 2)) for level in (1, -1, 1, -1)]
    known = [[name] * 20 + [None] * 180 for name in ("up", "down")] + [None, None]
    result = segment(data, 2, labels=known, **QUICK)
    commonest_names = [result.class_names[labels.mode().values] for labels in result.labels]
    assert commonest_names == ["up", "down"] * 2


def test_a_subsample_exceeds_its_size_to_include_every_known_label():
    """Its size is 20 recordings, but each of the 40 has the only example of its class."""
    lengths = torch.full((40,), 300)
    labels = torch.full((40, 300), -1)
    labels[:, 100:120] = torch.arange(40)[:, None]
    frames = Frames(torch.zeros(12_000, 1), labels.flatten(), groups=torch.zeros(12_000).long())
    subsample, _ = gather_windows(frames, lengths, Shards(False), 6000, window_length=480)
    assert subsample.labels.unique().tolist() == list(range(-1, 40))


def test_a_subsample_of_labelled_data_is_small_but_has_whole_runs_and_a_rare_label():
    labels = torch.arange(2000).remainder(3).repeat_interleave(7)
    labels[9002:9009] = 3
    frames = Frames(torch.zeros(len(labels), 1), labels)
    lengths = torch.tensor([len(labels)])
    subsample, window_lengths = gather_windows(
        frames, lengths, Shards(False), num_frames=500, window_length=100
    )
    assert known_runs(subsample.labels, window_lengths).duration.unique().tolist() == [7]
    assert (subsample.labels == 3).sum() == 7
    assert 500 <= window_lengths.sum() < len(labels) / 3


@pytest.mark.parametrize("fitter", ["segment", "BlockedGibbs"])
def test_both_searches_handle_a_long_recording_that_is_fully_labelled(fitter):
    """No segment would fit if a stretch of the subsample began with the end of a known segment."""
    data = datasets.gestures(1, 1500, num_classes=4)
    if fitter == "segment":
        result = segment(data, 4, 15, 20, labels=data.truth, num_chains=1)
    else:
        result = BlockedGibbs(RFFHSMM(4, 15, 20, 30)).run(data, 2, labels=data.truth, search=True)
    assert np.array_equal(frame_names(result), data.truth[0])
