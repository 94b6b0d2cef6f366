import itertools
import pickle

import numpy as np
import pytest
import torch

from pyro_rffhsmm import RFFHSMM, BlockedGibbs, datasets, segment

DATA = datasets.gestures(3, 8, num_classes=3)
NEW = DATA[0].to_numpy() + np.random.default_rng(0).normal(size=DATA[0].shape) * 0.6
NEW[[5, 30, 31], 1] = NEW[50] = np.nan


@pytest.mark.parametrize("stretch", [False, True])
@pytest.mark.parametrize("censored", ["end", "both"])
def test_streaming_equals_the_batch_filter(stretch, censored):
    model = RFFHSMM(3, 15, 20, 30, precision=0.5, stretch=stretch, censored=censored)
    result = BlockedGibbs(model).run(DATA, 2)  # one draw, so `probabilities` is at that draw
    prefixes = result.probabilities([NEW[:stop] for stop in range(1, len(NEW) + 1)])
    expected = torch.stack([found.classes[-1] for found in prefixes])
    torch.testing.assert_close(result.stream().push(NEW).probabilities, expected)


def test_chunks_lag_and_memory():
    result = segment(
        DATA, 3, 14, 20, 30, subjects=[0] * 3, downsample=2, num_chains=1, num_sweeps=2
    )
    stream, rows, segments = result.stream(lag=40), [], []
    for time, frame in enumerate(NEW, 1):
        step = stream.push(frame)
        assert all(0 <= time - stop <= 40 for _, stop, _ in step.segments)
        rows.append(step.probabilities)
        segments += step.segments
    assert len(segments) >= 4
    segments += stream.close()
    assert [start for start, _, _ in segments] == [0] + [stop for _, stop, _ in segments[:-1]]
    assert segments[-1][1] == len(NEW)
    batch = result.probabilities(NEW[:100])[0].classes[-1]
    torch.testing.assert_close(rows[99][0], batch, atol=1e-4, rtol=0)

    chunked = result.stream(lag=40)
    steps = [chunked.push(part) for part in np.split(NEW, [1, 8, 8, 61])]
    assert [*itertools.chain(*(step.segments for step in steps)), *chunked.close()] == segments
    torch.testing.assert_close(
        torch.cat([s.probabilities for s in steps]), torch.cat(rows), atol=1e-4, rtol=0
    )

    patient, expected = result.stream(lag=1000), result.predict_segments(NEW)
    assert patient.push(NEW).segments + patient.close() == list(
        expected.iloc[:, 1:].itertuples(index=False)
    )

    endless, sizes = result.stream(), []
    for _ in range(12):
        endless.push(NEW)
        sizes.append(len(pickle.dumps(endless)))
    assert max(sizes) < 1.05 * sizes[0]
