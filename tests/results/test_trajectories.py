"""Fitted trajectories, and simulation from the whole posterior."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from test_changes import FEATURES, FITTED, NEW, fit, observe
from test_storage import faulty_recordings
from variants import normal

from pyro_rffhsmm import BlockedGibbs, LinearGaussian, datasets, load, segment
from pyro_rffhsmm.signals.recordings import Recordings

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_trajectory_is_the_regression_of_each_frame_written_out():
    def model(data, lengths, subject, stimulus):
        emission = LinearGaussian(
            FEATURES,
            normal("weights", 1.0, 2, 2, 3, 2),
            2.0,
            lag_weights=normal("lags", 0.3, 2, 1, 2, 2),
            inputs=stimulus,
            input_weights=normal("slopes", 1.0, 1, 1, 2),
        )
        observe(data, lengths, emission, groups=subject)

    result = fit(model, [FITTED, -FITTED], subject=[0, 1], stimulus=torch.randn(48, 1))
    recording, stimulus = NEW.clone(), torch.randn(24, 1)
    recording[7, 0] = torch.nan
    kwargs = {"subject": [1], "stimulus": stimulus}
    draw = {name: draws[0, -1] for name, draws in result.samples.items()}
    previous = torch.tensor(pd.DataFrame(recording).ffill().shift(fill_value=0).to_numpy()).float()
    segments = result.predict_segments(recording, model_kwargs=kwargs)
    expected = [
        FEATURES[frame - start] @ draw["weights"][1, label]
        + previous[frame] @ draw["lags"][label, 0]
        + stimulus[frame] @ draw["slopes"][0]
        for start, stop, label in segments[["start", "stop", "class"]].to_numpy()
        for frame in range(start, stop)
    ]
    for each in (result, result.merge([0, 1])):
        (trajectory,) = each.trajectories(recording, model_kwargs=kwargs)
        torch.testing.assert_close(trajectory, torch.stack(expected))


def test_other_emissions_give_their_mean_or_a_refusal():
    rates = torch.tensor([1.0, 9.0]).view(2, 1, 1).expand(2, 6, 2)
    counts = torch.poisson(torch.tensor([1.0, 9.0]).repeat_interleave(12)[:, None].expand(24, 2))

    def model_of(emission, transform=lambda data: data):
        return lambda data, lengths: observe(transform(data), lengths, emission.to_event(1))

    result = fit(model_of(dist.Poisson(rates)), counts)
    assert torch.equal(result.trajectories()[0], rates[result.predict(counts)[0], 0])
    with pytest.raises(ValueError, match="no finite mean"):
        fit(model_of(dist.Cauchy(rates, 1.0)), counts).trajectories()
    with pytest.raises(ValueError, match="transforms or selects"):
        fit(model_of(dist.Normal(rates, 1.0), torch.log1p), counts).trajectories()


@pytest.mark.slow
def test_segment_fills_in_downsampled_and_resampled_recordings_with_their_offsets():
    tables = datasets.gestures(3, 12, num_classes=3)
    truth = [50 * table.to_numpy() + 40 * index for index, table in enumerate(tables)]
    truth[2] = truth[2].repeat(2, 0)  # recorded at twice the rate
    damaged = [values.copy() for values in truth]
    for values in damaged:
        values[np.arange(len(values)) % 40 < 8, 0] = np.nan
    times = [np.arange(len(values)) / fps for values, fps in zip(truth, [25, 25, 50], strict=True)]
    recordings = Recordings(list(map(pd.DataFrame, damaged)), ["a", "b", "c"], times)
    result = segment(recordings, 3, mean_duration=20, downsample=2, num_chains=2)
    for trajectory, values, given in zip(result.trajectories(), truth, damaged, strict=True):
        squared_error = (trajectory.numpy() - values) ** 2
        assert squared_error[np.isnan(given)].mean() < 0.4 * values[:, 0].var()
        assert squared_error.mean() < 0.3 * values.var(0).mean()


def test_every_mend_is_undone_along_a_recording():
    """The prepared frames stand in for a perfect estimate, which must give back the recording."""
    result = load(FIXTURES / "format2_segment.pt")
    mends = result.fitted.preparation.mends
    assert {"angles", "quaternions", "body"} <= {step.kind for step in mends}
    signal = result.checked_recordings(faulty_recordings()).concatenated()
    for step in mends:
        output = step.apply(signal)
        restored = step.invert_along(output.data.nan_to_num(), signal)
        is_kept = ~output.data[:, : signal.data.size(1)].isnan()
        torch.testing.assert_close(restored[is_kept], signal.data[is_kept])
        signal = output

    trajectories = result.trajectories(faulty_recordings())
    for trajectory, labels in zip(trajectories, result.labels, strict=True):
        assert torch.equal(trajectory.isnan(), (labels < 0)[:, None].expand_as(trajectory))
    walked = faulty_recordings()[0]["nose_y"]
    column = result.fitted.preparation.channels.index("nose_y")
    assert (trajectories[0][:, column].numpy() - walked).std() < 0.2 * walked.std()


@pytest.mark.parametrize("name", ["motion", "paper"])
def test_a_format_1_file_gives_a_trajectory_near_its_recording(name):
    recording = pd.read_csv(FIXTURES / "format1.csv")[["x0", "x1"]]
    result = load(FIXTURES / f"format1_{name}.pt")
    (trajectory,) = result.trajectories(recording)
    assert (((recording - trajectory.numpy()) ** 2).mean() < recording.var()).all()
    # A perfect estimate of the model's frames loses only what averaging pairs of frames does.
    batch = result.checked_recordings(recording)
    (restored,) = result.fitted.preparation.restore_along(result.prepare(batch)[0].double(), batch)
    assert (((recording - restored.numpy()) ** 2).mean() < 0.1 * recording.var()).all()


@pytest.mark.slow
def test_posterior_simulations_have_the_spread_of_the_exact_posterior():
    """Four frames of unit variance and a standard Normal prior give a mean of variance 1 / 5."""

    def model(data, lengths):
        mean = normal("mean", 1.0, 1).expand(2, 6, 1)
        observe(data, lengths, dist.Normal(mean, 1.0).to_event(1))

    def conjugate(state):
        return 8 / 5 + torch.randn_like(state.value) / 5**0.5

    sampler = BlockedGibbs(model, 2, updates={"mean": conjugate})
    result = sampler.run(torch.full((4, 1), 2.0), 50, num_warmup=0, search=False)
    num_seeds, num_frames = 60, 60

    def means(**options):
        runs = [result.simulate([num_frames], seed, **options) for seed in range(num_seeds)]
        return torch.stack([frames.mean() for (frames,), _ in runs])

    simulated = means(posterior=True)
    variance = 1 / 5 + 1 / num_frames
    inverse_size = 1 / num_seeds + 1 / 100  # the seeds pick from 100 draws
    assert float(simulated.mean()) == pytest.approx(8 / 5, abs=4 * (variance * inverse_size) ** 0.5)
    assert float(simulated.var()) == pytest.approx(variance, rel=3 * (2 * inverse_size) ** 0.5)


def test_chains_that_could_not_be_aligned_still_use_the_best_chains_labels():
    def model(data, lengths):
        levels = pyro.sample("levels", dist.Normal(0.0, 9.0).expand([2, 1, 1]).to_event(3))
        observe(data, lengths, LinearGaussian(torch.ones(6, 1), levels, 100.0))

    recording = torch.tensor([-5.0, 5.0]).repeat_interleave(6)
    known = (recording > 0).long()
    result = BlockedGibbs(model, 2).run(recording, 4, labels=[known])
    other_chain = 1 - result.best_chain
    result.samples["levels"][other_chain] = result.samples["levels"][other_chain].flip(1)
    result.fitted.class_permutations[other_chain] = torch.tensor([1, 0])
    for seed in range(8):
        (frames,), (labels,) = result.simulate([30], seed, posterior=True)
        assert torch.equal(labels, (frames[:, 0] > 0).long())
    assert torch.equal(result.probabilities()[0].classes[:, 1].round().long(), known)
    assert ((result.probabilities()[0].classes - 0.5).abs() > 0.49).all()
