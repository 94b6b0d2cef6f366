"""A stream agrees with batch inference, reports segments in time, and uses constant memory.

A segment is *settled* when the stream reports it as final. ``test_subjects.py`` tests the streams
of models with groups, autoregression and inputs.
"""

import pickle

import numpy as np
import pytest
import torch

from pyro_rffhsmm import RFFHSMM, BlockedGibbs, datasets, segment

RECORDINGS = datasets.gestures(3, 8, num_classes=3)
LAG = 40

# The recording that is streamed. Its added noise makes the classes uncertain, and it has three
# partly missing frames and one missing frame.
LIVE = RECORDINGS[0].to_numpy() + np.random.default_rng(0).normal(size=RECORDINGS[0].shape) * 0.6
LIVE[[5, 30, 31], 1] = np.nan
LIVE[50] = np.nan


@pytest.fixture(scope="module")
def downsampled_result():
    """Return a fit of ``segment`` that averages pairs of frames, and has one posterior draw."""
    return segment(
        RECORDINGS, 3, 14, 20, 30, subjects=[0] * 3, downsample=2, num_chains=1, num_sweeps=2
    )


def stream_in_steps(result, steps, lag):
    """Push each of the steps (a frame or several) to a new stream, and close it.

    :returns: the probabilities of all frames, and all segments.
    """
    stream = result.stream(lag=lag)
    pushes = [stream.push(frames) for frames in steps]
    segments = [settled for pushed in pushes for settled in pushed.segments] + stream.close()
    return torch.cat([pushed.probabilities for pushed in pushes]), segments


@pytest.mark.parametrize("stretch", [False, True])
@pytest.mark.parametrize("censored", ["end", "both"])
def test_filtered_probabilities_equal_those_of_the_last_frame_of_each_prefix(stretch, censored):
    model = RFFHSMM(3, 15, 20, 30, precision=0.5, stretch=stretch, censored=censored)
    # Two sweeps leave one draw, so `probabilities` uses the same parameters as the stream.
    result = BlockedGibbs(model).run(RECORDINGS, 2)
    prefixes = result.probabilities([LIVE[:stop] for stop in range(1, len(LIVE) + 1)])
    expected = torch.stack([marginals.classes[-1] for marginals in prefixes])
    torch.testing.assert_close(result.stream().push(LIVE).probabilities, expected)


def test_a_complete_block_has_the_probabilities_of_batch_inference(downsampled_result):
    probabilities, _ = stream_in_steps(downsampled_result, LIVE[:100], LAG)
    expected = downsampled_result.probabilities(LIVE[:100])[0].classes[-1]
    torch.testing.assert_close(probabilities[99], expected, atol=1e-4, rtol=0)


def test_segments_are_settled_within_the_lag_and_cover_the_recording(downsampled_result):
    stream = downsampled_result.stream(lag=LAG)
    segments = []
    for num_pushed, frame in enumerate(LIVE, 1):
        settled = stream.push(frame).segments
        assert all(0 <= num_pushed - stop <= LAG for _, stop, _ in settled)
        segments += settled
    assert len(segments) >= 4
    remaining = stream.close()
    assert all(len(LIVE) - stop <= LAG for _, stop, _ in remaining)  # none was overdue

    starts, stops, _ = zip(*segments, *remaining, strict=True)
    assert starts == (0, *stops[:-1])
    assert stops[-1] == len(LIVE)


def test_the_output_does_not_depend_on_how_frames_are_divided_between_pushes(downsampled_result):
    expected_probabilities, expected_segments = stream_in_steps(downsampled_result, LIVE, LAG)
    uneven_steps = np.split(LIVE, [1, 8, 8, 61])  # the third step is empty
    probabilities, segments = stream_in_steps(downsampled_result, uneven_steps, LAG)
    assert segments == expected_segments
    assert len(probabilities) == len(LIVE)
    torch.testing.assert_close(probabilities, expected_probabilities, atol=1e-4, rtol=0)


def test_a_lag_longer_than_the_recording_gives_the_segments_of_predict(downsampled_result):
    _, segments = stream_in_steps(downsampled_result, [LIVE], lag=1000)
    expected = downsampled_result.predict_segments(LIVE)[["start", "stop", "class"]]
    assert segments == list(expected.itertuples(index=False))


def test_a_stream_does_not_grow_with_the_recording(downsampled_result):
    stream = downsampled_result.stream()
    pickled_sizes = []
    for _ in range(12):
        stream.push(LIVE)
        pickled_sizes.append(len(pickle.dumps(stream)))
    assert max(pickled_sizes) < 1.05 * pickled_sizes[0]


def test_a_refused_push_consumes_no_frames(downsampled_result):
    expected = downsampled_result.stream().push(LIVE[:40]).probabilities
    stream = downsampled_result.stream()
    for num_frames in (1, 3):  # one frame does not complete a block
        with pytest.raises(ValueError, match="has no inputs"):
            stream.push(LIVE[:num_frames], model_kwargs={"stimulus": 1})
    assert torch.equal(stream.push(LIVE[:40]).probabilities, expected)
