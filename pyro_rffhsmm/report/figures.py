"""Matplotlib figures of a result.

The ``plot_`` functions are public, through ``pyro_rffhsmm.plots``. ``segmentation_figure`` is the
overview that the command line saves as segmentation.png.

A *class* is a hidden state of the model, and its *template* is its mean trajectory over a segment.
A *band* is a coloured strip below the plotted channels. It shows the frames' classes, their class
probabilities or their true labels. The *best chain* is the chain whose log likelihood is highest
late in the run.
"""

import io
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from pyro_rffhsmm.ops.posterior import Marginals
from pyro_rffhsmm.report.style import (
    class_color,
    match_truth_to_classes,
    new_axes,
    shorten,
    text_style,
)
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.results.segmentation import frame_labels_from_table
from pyro_rffhsmm.results.templates import Template, class_template, transition_means
from pyro_rffhsmm.signals.labels import Labelling
from pyro_rffhsmm.signals.recordings import Batch, Recordings, Sequences
from pyro_rffhsmm.sweep.tracing import ModelKwargs

# About a screen's width in pixels. A channel with more than 2 * PIXEL_COLUMNS frames is divided
# into PIXEL_COLUMNS columns, and each column shows the range of the values in it.
PIXEL_COLUMNS = 2000
PROBABILITY_ROWS = 24  # the vertical resolution of the band of class probabilities
# If a plot has this many segment boundaries or more, none is drawn, because they would hide a band.
MAX_BOUNDARY_LINES = 300
MAX_CHANNEL_NAMES = 50  # more would overlap on the axis
NO_CLASS_COLOR = (1.0, 1.0, 1.0)  # white, for frames that have no class or no true label
# If a recording's first timestamp is at least this many seconds, its times are taken for dates (as
# in Unix time), and the time axis counts from the start of the recording instead.
MIN_DATE_SECONDS = 1e8
DEFAULT_TEMPLATE_CHANNELS = 6  # with more, each channel would be too flat to read
MAX_OVERVIEW_RECORDINGS = 6  # the overview shows only the first recordings
CLOSE_UP_SEGMENTS = 30  # the overview's close-up of a long recording spans this many mean durations
# If the recordings have more frames than this in total, the overview omits the band of
# probabilities, which would be slow to compute and too fine to read.
MAX_FRAMES_WITH_PROBABILITIES = 20_000


def plot_segmentation(
    result: Result,
    sequence: int = 0,
    *,
    sequences: Sequences | Batch | None = None,
    model_kwargs: ModelKwargs | None = None,
    truth: Labelling | None = None,
    probabilities: Sequence[Marginals] | None = None,
    frames: tuple[int, int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one recording's channels above a coloured band that shows each frame's class.

    Each channel is scaled to its range. The time axis is in seconds if the frame rate is known, and
    otherwise in frames.

    :param result: the fit to show.
    :param sequence: the index of the recording to draw.
    :param sequences: recordings to draw with their predicted classes. By default the fitted
        recordings are drawn, with ``result.labels``.
    :param model_kwargs: the model's further arguments for ``sequences``, as for ``Result.predict``.
    :param truth: the true label of each frame, for all the recordings and not only the one that is
        drawn. The true labels form another band. To colour that band, the true labels are paired
        one to one with the classes, so that as many frames as possible agree. A paired label takes
        its class's colour.
    :param probabilities: the output of ``result.probabilities`` for the same recordings. It is
        drawn as another band, whose height at each frame is divided among the classes.
    :param frames: the start and the exclusive stop of the frames to draw; by default all of them.
    :param ax: the axes to draw on; by default those of a new figure.
    :returns: the axes.

    Example:

    >>> from pyro_rffhsmm import datasets, plots, segment
    >>> recordings = datasets.gestures(2, 6, num_classes=3)
    >>> result = segment(recordings, 3, mean_duration=20, num_chains=1)
    >>> ax = plots.plot_segmentation(result, 0, truth=recordings.truth)
    >>> [tick.get_text() for tick in ax.get_yticklabels()]
    ['x0', 'x1', 'x2', 'class', 'truth']
    """
    batch = result.checked_recordings(sequences)
    if not 0 <= sequence < len(batch.values):
        raise ValueError(f"sequence must be from 0 to {len(batch.values) - 1}, not {sequence}.")
    start, stop, _ = slice(*(frames or (None, None))).indices(batch.lengths[sequence])
    if start >= stop:
        raise ValueError(
            f"frames must overlap 0..{batch.lengths[sequence]}, and {frames} does not."
        )
    if sequences is None:
        segments = result.segments
    else:
        segments = result.predict_segments(batch, model_kwargs=model_kwargs)
    values = batch.values[sequence][start:stop].cpu().double().numpy()
    num_frames, num_channels = values.shape
    # `labels` covers all recordings end to end. The drawn frames start at its index `first`.
    labels = np.concatenate(frame_labels_from_table(segments, batch.lengths))
    first = sum(batch.lengths[:sequence]) + start

    # Each band is an image of shape (rows, columns, RGB), whose columns show evenly spaced frames.
    columns = np.linspace(0, num_frames - 1, min(num_frames, 2 * PIXEL_COLUMNS)).round().astype(int)
    palette = np.array([*map(class_color, range(len(result.class_names))), NO_CLASS_COLOR])
    bands = {"class": palette[labels[first + columns]][None]}
    if probabilities is not None:
        cumulative = probabilities[sequence].classes.cpu().numpy()[start + columns].cumsum(1)
        quantiles = (np.arange(PROBABILITY_ROWS) + 0.5)[:, None, None] / PROBABILITY_ROWS
        bands["probability"] = palette[(cumulative < quantiles).sum(2)]
    if truth is not None:
        matched = match_truth_to_classes(labels, truth)
        truth_palette = np.array([*map(class_color, matched.classes), NO_CLASS_COLOR])
        bands["truth"] = truth_palette[matched.codes[first + columns]][None]

    # Place the frames on the time axis.
    fps = batch.rates[sequence] or result.segmentation.fps
    frame_width = 1 / fps if fps else 1
    clock_start = batch.times[sequence][0] if batch.times else 0
    left = (clock_start if clock_start < MIN_DATE_SECONDS else 0) + start * frame_width
    right = left + num_frames * frame_width

    # The signals lie above zero, and the bands below it.
    ax = ax or new_axes(12, 1.6 + min(7, 0.25 * num_channels))
    _draw_signals(ax, values, left, frame_width)
    band_height = max(0.9, num_channels / 14)
    band_tops = [-0.2 - row * band_height * 1.12 for row in range(len(bands))]
    for top, image in zip(band_tops, bands.values(), strict=True):
        extent = (left, right, top - band_height, top)
        ax.imshow(image, aspect="auto", interpolation="nearest", extent=extent)
    boundaries = segments["start"][segments["sequence"] == sequence].to_numpy() - start
    boundaries = boundaries[(boundaries > 0) & (boundaries < num_frames)]
    if len(boundaries) < MAX_BOUNDARY_LINES:
        times = left + boundaries * frame_width
        ax.vlines(times, band_tops[0] - band_height, band_tops[0], color="white", linewidth=0.8)
        ax.vlines(times, 0, num_channels, color="0.88", linewidth=0.6, zorder=0)

    # Name the channels, the bands, the recording and the classes.
    channel_names = batch.channels or [str(channel) for channel in range(num_channels)]
    named_channels = range(0, num_channels, math.ceil(num_channels / MAX_CHANNEL_NAMES))
    ticks = [num_channels - channel - 0.5 for channel in named_channels]
    ticks += [top - band_height / 2 for top in band_tops]
    tick_labels = [shorten(channel_names[channel]) for channel in named_channels] + list(bands)
    ax.set_yticks(ticks, tick_labels, **text_style(8))
    ax.set(xlim=(left, right), ylim=(band_tops[-1] - band_height, num_channels))
    ax.set_xlabel("seconds" if fps else "frame")
    ax.set_title(shorten(batch.names[sequence], 80), loc="left", **text_style(10))
    visible_classes = np.setdiff1d(labels[first : first + num_frames], -1)
    _draw_legend(ax, visible_classes, result.class_names, max_rows=8 + num_channels // 2)
    return ax


def plot_template(
    result: Result,
    label: int,
    *,
    channels: Sequence[int] | None = None,
    sequences: Sequences | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a class's mean trajectory, its 95% predictive interval and some of its segments.

    The channels are stacked, each on its own scale. The ticks on the right give that scale in the
    data's units.

    :param result: the fit to show.
    :param label: the number of the class.
    :param channels: the indices of the channels to draw. The default is up to six channels: those
        whose mean trajectory varies most, relative to the width of the predictive interval.
    :param sequences: the recordings that were fitted. They are needed only for a result that was
        loaded from a file, because the file does not hold the recordings.
    :param ax: the axes to draw on; by default those of a new figure.
    :returns: the axes.

    Example:

    >>> from pyro_rffhsmm import datasets, plots, segment
    >>> result = segment(datasets.gestures(2, 6, num_classes=3), 3, mean_duration=20, num_chains=1)
    >>> ax = plots.plot_template(result, 0, channels=[0, 2])
    >>> [tick.get_text() for tick in ax.get_yticklabels()]
    ['x2', 'x0']
    """
    template = class_template(result, label, sequences)
    channel_names = result.fitted.preparation.channel_names
    if channels is None:
        interval_width = (template.high - template.low).mean(0)
        contrast = np.nan_to_num(template.mean.std(0) / (interval_width + 1e-30))
        channels = sorted(np.argsort(-contrast)[:DEFAULT_TEMPLATE_CHANNELS])
    ax = ax or new_axes(4, 0.9 + 0.7 * len(channels))
    value_ticks: dict[float, str] = {}
    for row, channel in enumerate(reversed(channels)):
        value_ticks |= _draw_template_channel(ax, template, channel, row)
    row_names = [shorten(channel_names[channel], 16) for channel in reversed(channels)]
    ax.set_yticks(np.arange(len(channels)) + 0.5, row_names, **text_style(8))
    right_axis = ax.secondary_yaxis("right")
    right_axis.set_yticks(list(value_ticks), list(value_ticks.values()), fontsize=7)
    ax.set(ylim=(0, len(channels)), xlim=(0, template.time[-1] + template.time[0]), xlabel="frame")
    title = f"class {shorten(result.class_names[template.label])}, n = {template.num_members}"
    ax.set_title(title, loc="left", **text_style(10))
    return ax


def plot_transitions(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw the transition matrix as a grey-scale image, with a row for each preceding class.

    The probabilities are averaged over draws of the best chain and over any groups of recordings,
    with any covariates at zero. Classes that have no segments are left out.

    :param result: the fit to show.
    :param ax: the axes to draw on; by default those of a new figure.
    :returns: the axes.

    Example:

    >>> from pyro_rffhsmm import datasets, plots, segment
    >>> result = segment(datasets.gestures(2, 6, num_classes=3), 3, mean_duration=20, num_chains=1)
    >>> plots.plot_transitions(result).get_ylabel()
    'from class'
    """
    labels = sorted(result.segments["class"].unique())
    ax = ax or new_axes(5, 4.4)
    image = ax.imshow(transition_means(result)[np.ix_(labels, labels)], cmap="Greys", vmin=0)
    ax.figure.colorbar(image, ax=ax, label="probability", shrink=0.8)

    # A strip along the left and bottom edges shows each class's colour.
    for index, label in enumerate(labels):
        ax.axhspan(index - 0.5, index + 0.5, 0, 0.03, color=class_color(label))
        ax.axvspan(index - 0.5, index + 0.5, 0, 0.03, color=class_color(label))
    names = [shorten(result.class_names[label], 14) for label in labels]
    rotation = 90 if result.has_names else 0
    ax.set_xticks(range(len(labels)), names, rotation=rotation, **text_style(7))
    ax.set_yticks(range(len(labels)), names, **text_style(7))
    ax.set(xlabel="to class", ylabel="from class")
    strip_width = len(labels) / 30
    ax.set_xlim(-0.5 - strip_width, len(labels) - 0.5)
    ax.set_ylim(len(labels) - 0.5 + strip_width, -0.5)
    return ax


def plot_durations(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw the median, quartiles and range of each class's segment durations.

    Durations are in seconds if all recordings have the same, known frame rate, and otherwise in
    frames.

    :param result: the fit to show.
    :param ax: the axes to draw on; by default those of a new figure.
    :returns: the axes.

    Example:

    >>> from pyro_rffhsmm import datasets, plots, segment
    >>> result = segment(datasets.gestures(2, 6, num_classes=3), 3, mean_duration=20, num_chains=1)
    >>> plots.plot_durations(result).get_xlabel()
    'duration in frames'
    """
    segments = result.segments
    fps = result.segmentation.fps
    by_class = ((segments["stop"] - segments["start"]) / (fps or 1)).groupby(segments["class"])
    ax = ax or new_axes(5, 1 + 0.2 * len(by_class))
    row_names = []
    for row, (label, durations) in enumerate(by_class):
        shortest, lower, median, upper, longest = np.percentile(durations, [0, 25, 50, 75, 100])
        color = class_color(label)
        ax.hlines([row, row], [shortest, lower], [longest, upper], color=color, linewidth=[1.2, 7])
        ax.plot(median, row, "o", color=color, markeredgecolor="black", markersize=5)
        row_names.append(f"{shorten(result.class_names[label], 14)} (n = {len(durations)})")
    ax.set_yticks(range(len(row_names)), row_names, **text_style(8))
    ax.set(ylim=(len(row_names) - 0.4, -0.6), ylabel="class")
    ax.set_xlabel("duration in seconds" if fps else "duration in frames")
    return ax


def plot_chains(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw each chain's log likelihood against the sweep, with the best chain in black.

    Chains that settle at different heights are in different modes of the posterior.

    :param result: the fit to show.
    :param ax: the axes to draw on; by default those of a new figure.
    :returns: the axes.

    Example:

    >>> from pyro_rffhsmm import RFFHSMM, BlockedGibbs, datasets, plots
    >>> sampler = BlockedGibbs(RFFHSMM(3, 15, 20, 30), num_chains=2)
    >>> result = sampler.run(datasets.gestures(2, 6, num_classes=3), num_sweeps=10)
    >>> plots.plot_chains(result).get_ylabel()
    'log likelihood'
    """
    ax = ax or new_axes(5, 3.2)
    log_likelihood = result.log_likelihood.cpu().numpy()
    sweeps = np.arange(1, log_likelihood.shape[1] + 1)
    ax.plot(sweeps, log_likelihood.T, color="0.65", linewidth=1)
    best = log_likelihood[result.best_chain]
    ax.plot(sweeps, best, ".-", color="black", markersize=3, label="best chain")
    ax.set(xlabel="sweep", ylabel="log likelihood")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, loc="lower right")
    return ax


def plot_comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw how far each fit is behind the best, with bars of one and two standard errors.

    A fit whose thin bar does not reach the dashed line predicts worse than the best fit. Its dot is
    filled. The dot of a fit that cannot be told from the best is hollow.

    :param table: the table that :func:`~pyro_rffhsmm.compare` returns, or some of its rows.
    :param ax: the axes to draw on; by default those of a new figure.
    :returns: the axes.

    Example:

    >>> import pandas as pd
    >>> from pyro_rffhsmm import plots
    >>> table = pd.DataFrame({"elpd_diff": [0.0, 41.5], "dse": [0.0, 12.0]}, ["base", "variant"])
    >>> [label.get_text() for label in plots.plot_comparison(table).get_yticklabels()]
    ['base', 'variant']
    """
    if not isinstance(table, pd.DataFrame) or not {"elpd_diff", "dse"} <= set(table.columns):
        raise ValueError(
            "plot_comparison needs the table that compare(results, sequences) returns."
        )
    ax = ax or new_axes(6, 1.1 + 0.35 * len(table))
    behind, error = table["elpd_diff"].to_numpy(float), table["dse"].to_numpy(float)
    rows = np.arange(len(table))
    ax.axvline(0, color="0.65", linestyle="--", linewidth=1)
    is_bounded = np.isfinite(error)
    for num_errors, width in ((1, 3), (2, 1)):
        reach = np.where(is_bounded, num_errors * error, 0)
        ax.hlines(rows, behind - reach, behind + reach, color="black", linewidth=width)
    for row in rows[~is_bounded]:
        ax.axhline(row, color="black", linewidth=1)
    fill = np.where(behind > 2 * error, "black", "white").tolist()
    ax.scatter(behind, rows, s=45, c=fill, edgecolors="black", zorder=3)
    ax.set_yticks(rows, [shorten(str(name), 32) for name in table.index], **text_style(10))
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.set_xlabel("nats behind the best (bars: 1 and 2 standard errors)")
    return ax


def segmentation_figure(result: Result, recordings: Recordings, predict: bool = False) -> Figure:
    """Build a figure with one ``plot_segmentation`` panel for each of the first few recordings.

    An extra panel at the top shows a close-up of the first recording's start, if that recording is
    over three times as long as the close-up (see ``CLOSE_UP_SEGMENTS``).

    The class probabilities are drawn only for the fitted recordings, and only if those have at most
    ``MAX_FRAMES_WITH_PROBABILITIES`` frames in total.

    :param recordings: the recordings to draw. Any true labels that they carry are drawn too.
    :param predict: True if the recordings are new ones, whose classes must be predicted; False if
        they are the fitted ones.
    """
    num_shown = min(len(recordings), MAX_OVERVIEW_RECORDINGS)
    # Each panel is a recording's index, and the range of frames to draw or None for all.
    panels: list[tuple[int, tuple[int, int] | None]] = [(index, None) for index in range(num_shown)]
    mean_duration = (result.segments["stop"] - result.segments["start"]).mean()
    close_up_frames = round(CLOSE_UP_SEGMENTS * mean_duration)
    if len(recordings[0]) > 3 * close_up_frames:
        panels.insert(0, (0, (0, close_up_frames)))
    panel_height = 1.7 + min(7, 0.2 * recordings[0].shape[1])
    figure = Figure(figsize=(12, len(panels) * panel_height), layout="constrained")

    options: dict[str, Any] = {}
    if predict:  # only the recordings that are drawn need predicting
        options["sequences"] = result.checked_recordings(recordings).head(num_shown)
    elif sum(map(len, recordings)) <= MAX_FRAMES_WITH_PROBABILITIES:
        options["probabilities"] = result.probabilities()
    if recordings.truth is not None:
        options["truth"] = recordings.truth[:num_shown] if predict else recordings.truth
    axes = figure.subplots(len(panels), squeeze=False)[:, 0]
    for (index, frames), ax in zip(panels, axes, strict=True):
        plot_segmentation(result, index, frames=frames, ax=ax, **options)
    return figure


def render_png(figure: Figure) -> bytes:
    """Return a figure as the contents of a PNG file."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name may have characters that no installed font has. The warning is not needed, because
        # the report also shows the name as text.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _draw_signals(ax: Axes, values: np.ndarray, left: float, frame_width: float) -> None:
    """Draw each channel of ``values`` (frames, channels) in a row of height one, from the top.

    :param left: where the first frame begins on the time axis.
    :param frame_width: the length of one frame on the time axis.
    """
    num_frames, num_channels = values.shape
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    heights = (values - (low + high) / 2) / np.where(high > low, high - low, 1) * 0.95
    heights += np.arange(num_channels, 0, -1) - 0.5
    if num_frames <= 2 * PIXEL_COLUMNS:
        times = left + (np.arange(num_frames) + 0.5) * frame_width
        ax.plot(times, heights, color="0.15", linewidth=0.7)
        return
    column_starts = np.linspace(0, num_frames, PIXEL_COLUMNS, endpoint=False).astype(int)
    minima = np.fmin.reduceat(heights, column_starts)
    maxima = np.fmax.reduceat(heights, column_starts)
    times = left + column_starts * frame_width
    for lower, upper in zip(minima.T, maxima.T, strict=True):
        ax.fill_between(times, lower, upper, color="0.3", linewidth=0.2)


def _draw_legend(ax: Axes, labels: np.ndarray, class_names: list[str], max_rows: int) -> None:
    """Draw a legend of the classes numbered ``labels``, to the right of the axes.

    :param max_rows: the most entries in one column of the legend.
    """
    legend = ax.legend(
        handles=[Patch(color=class_color(label)) for label in labels],
        # The space keeps matplotlib from hiding a name that starts with an underscore.
        labels=[f" {shorten(class_names[label])}" for label in labels],
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=max(1, math.ceil(len(labels) / max_rows)),
        frameon=False,
        handlelength=1,
        columnspacing=0.8,
    )
    for text in legend.get_texts():
        text.set(**text_style(8))


def _draw_template_channel(
    ax: Axes, template: Template, channel: int, row: int
) -> dict[float, str]:
    """Draw one channel of a template between the heights ``row`` and ``row + 1``.

    It draws the mean, the 95% predictive interval and the template's example segments.

    :returns: two ticks that show the channel's scale, as a map from each tick's height to its text.
    """
    lower, upper = template.low[:, channel], template.high[:, channel]
    low, high = np.nan_to_num([lower.min(), upper.max()])
    span = (high - low) or 1.0
    color = class_color(template.label)

    def height(value: Any) -> Any:
        return row + 0.08 + 0.84 * (value - low) / span

    ax.fill_between(
        template.time, height(lower), height(upper), color=color, alpha=0.3, linewidth=0
    )
    for time, values in template.members:
        ax.plot(time, height(values[:, channel]), color="0.3", alpha=0.35, linewidth=0.5)
    ax.plot(template.time, height(template.mean[:, channel]), color=color, linewidth=2)
    decimals = max(0, 1 - math.floor(math.log10(span)))  # gives `span` two significant digits
    tick_values = low + 0.2 * span, low + 0.8 * span
    return {height(value): f"{value:.{decimals}f}" for value in tick_values}
