import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from pyro_rffhsmm import RFFHSMM, BlockedGibbs, datasets, plots, segment
from pyro_rffhsmm.ops.posterior import Marginals
from pyro_rffhsmm.results.templates import class_template

DATA = [table * 50 + 1000 for table in datasets.gestures(3, 10, num_classes=3)]


@pytest.fixture(scope="module")
def result():
    return segment(DATA, 3, mean_duration=20, num_chains=1, num_sweeps=2)


def test_bands_show_the_labels_and_truth_takes_their_colours(result):
    ax, truth = Figure().subplots(), [(labels + 1) % 3 for labels in result.labels]
    assert plots.plot_segmentation(result, 1, truth=truth, ax=ax) is ax
    expected = [plots.class_color(label) for label in result.labels[1].tolist()]
    assert len(ax.images) == 2 and all(
        np.allclose(image.get_array()[0], expected) for image in ax.images
    )


def test_a_range_of_frames_is_drawn_alone(result):
    ax = plots.plot_segmentation(result, 1, frames=(40, 90), ax=Figure().subplots())
    expected = [plots.class_color(label) for label in result.labels[1][40:90].tolist()]
    assert ax.get_xlim() == (40, 90) and np.allclose(ax.images[0].get_array()[0], expected)


def test_a_template_is_in_the_datas_units_and_its_band_holds_its_members(result):
    label = int(result.labels[0][0])
    template = class_template(result, label)
    inside = [
        (np.interp(time, template.time, template.low[:, 0]) < values[:, 0])
        & (values[:, 0] < np.interp(time, template.time, template.high[:, 0]))
        for time, values in template.members
    ]
    assert np.concatenate(inside).mean() > 0.8 and np.ptp([template.low, template.high]) < 600
    ax = plots.plot_template(result, label, ax=Figure().subplots())
    assert to_rgb(ax.lines[-1].get_color()) == plots.class_color(label)


def test_the_transition_image_is_the_mean_of_the_best_chains_draws(result):
    expected = result.samples["transition"][result.best_chain].mean(0).numpy()
    assert np.abs(expected - expected.T).max() > 0.05  # so a transposed image would fail too
    ax = plots.plot_transitions(result, ax=Figure().subplots())
    np.testing.assert_allclose(ax.images[0].get_array(), expected, atol=1e-5)


def test_the_duration_plot_marks_the_median_and_the_quartiles_and_range_of_each_class(result):
    ax = plots.plot_durations(result, ax=Figure().subplots())
    assert len(ax.lines) == len(ax.collections) == 3
    for label, segments in result.segments.groupby("class"):
        durations = segments["stop"] - segments["start"]
        whole_range, quartiles = (line[:, 0] for line in ax.collections[label].get_segments())
        assert ax.lines[label].get_xdata()[0] == durations.median()
        assert whole_range.tolist() == [durations.min(), durations.max()]
        assert quartiles.tolist() == durations.quantile([0.25, 0.75]).tolist()


def test_the_chain_plot_draws_every_chain_and_the_best_one_last():
    result = BlockedGibbs(RFFHSMM(3, 15, 20, 30), num_chains=3).run(DATA, num_sweeps=3)
    *chains, best = plots.plot_chains(result, ax=Figure().subplots()).lines
    assert [line.get_ydata().tolist() for line in chains] == result.log_likelihood.tolist()
    assert best.get_ydata().tolist() == result.log_likelihood[result.best_chain].tolist()


def test_the_probability_band_divides_its_height_among_the_classes(result):
    num_frames = len(DATA[0])
    marginals = Marginals(torch.tensor([0.25, 0.0, 0.75]).expand(num_frames, 3), None)
    ax = plots.plot_segmentation(result, probabilities=[marginals], ax=Figure().subplots())
    band = np.asarray(ax.images[1].get_array())
    shares = [np.isclose(band, plots.class_color(label)).all(2).mean() for label in range(3)]
    assert band.shape[1] == num_frames and shares == [0.25, 0.0, 0.75]


def test_colours_differ():
    assert len({plots.class_color(label) for label in range(60)}) == 60


def test_the_comparison_plot_fills_the_dots_of_fits_that_are_clearly_behind():
    columns = {"elpd_diff": [0.0, 5.0, 30.0, 40.0], "dse": [0.0, 4.0, 10.0, np.inf]}
    table = pd.DataFrame(columns, ["best", "close", "$behind$", "unknown"])
    ax = plots.plot_comparison(table, ax=Figure().subplots())
    thick, thin, dots = ax.collections
    assert [label.get_text() for label in ax.get_yticklabels()] == list(table.index)
    assert ax.yaxis_inverted() and dots.get_offsets()[2].tolist() == [30, 2]
    assert [bars.get_segments()[2][:, 0].tolist() for bars in (thick, thin)] == [[20, 40], [10, 50]]
    assert dots.get_facecolors()[:, 0].tolist() == [1, 1, 0, 1]
    with pytest.raises(ValueError, match="table that compare"):
        plots.plot_comparison(table[["dse"]])
