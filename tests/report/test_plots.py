import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from pyro_rffhsmm import datasets, plots, segment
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


def test_a_part_of_a_recording(result):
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


def test_transitions_durations_and_chains(result):
    axes = Figure().subplots(3)
    assert (
        np.array(plots.plot_transitions(result, ax=axes[0]).images[0].get_array()).sum(1) < 1.001
    ).all()
    medians = [line.get_xdata()[0] for line in plots.plot_durations(result, ax=axes[1]).lines]
    assert medians == result.summary()["median frames"].tolist()
    assert (
        plots.plot_chains(result, ax=axes[2]).lines[-1].get_ydata().tolist()
        == result.log_likelihood[0].tolist()
    )


def test_colours_differ():
    assert len({plots.class_color(label) for label in range(60)}) == 60
