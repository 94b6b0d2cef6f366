"""Pictures of a result. Each function takes axes, or makes them, and returns them.

A class has the same colour in every picture. Names are drawn as given, never as mathematics.
"""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import torch
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from .metrics import match_classes
from .results import Result
from .results.templates import class_template, transition_means

__all__ = [
    "class_color",
    "plot_chains",
    "plot_durations",
    "plot_segmentation",
    "plot_template",
    "plot_transitions",
]

_COLUMNS = 2000  # longer signals are drawn as their range in each of this many columns
_CJK_FONTS = ("Noto Sans CJK JP", "Hiragino Sans", "Yu Gothic", "Microsoft YaHei", "IPAexGothic")


def class_color(label: int) -> tuple[float, float, float]:
    """The RGB colour of a class: ten strong colours, their ten tints, then spread hues."""
    if label < 20:
        return matplotlib.colormaps["tab20"](2 * (label % 10) + label // 10)[:3]
    red, green, blue = hsv_to_rgb([label * 0.618 % 1, 0.75, 0.55 + 0.2 * (label % 3)])
    return red, green, blue


def plot_segmentation(
    result: Result,
    sequence: int = 0,
    *,
    sequences: Any = None,
    truth: Any = None,
    probabilities: Any = None,
    frames: tuple[int, int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One recording's channels, each scaled to its range, above its class band.

    :param sequences: other recordings, to be shown with their predicted classes.
    :param truth: labels for each recording; each takes the colour of the class it matches.
    :param probabilities: from ``result.probabilities``, for a band that shows the uncertainty.
    :param frames: the start and stop of the part to draw; by default all.
    """
    batch = result._recordings(sequences)
    if not 0 <= sequence < len(batch.values):
        raise ValueError(f"sequence must be from 0 to {len(batch.values) - 1}, not {sequence}.")
    table = result.segments if sequences is None else result.predict_segments(batch)
    labels = np.repeat(table["class"].to_numpy(), table["stop"] - table["start"])
    begin, stop, _ = slice(*frames or (None,)).indices(batch.lengths[sequence])
    if begin >= stop:
        raise ValueError(
            f"frames must overlap 0..{batch.lengths[sequence]}, and {frames} does not."
        )
    value = batch.values[sequence][begin:stop].cpu().double().numpy()
    first = sum(batch.lengths[:sequence]) + begin
    size, count = value.shape
    ax = ax or _new_axes(12, 1.6 + min(7, 0.25 * count))
    fps = batch.fps or result._fps
    unit = 1 / fps if fps else 1
    zero = batch.times[sequence][0] if batch.times and batch.times[sequence][0] < 1e8 else 0
    zero += begin * unit
    height = max(0.9, count / 14)

    _draw_signals(ax, value, zero, unit)
    shown = labels[first : first + size]
    palette = np.array([class_color(label) for label in range(len(result.class_names) + 1)])
    columns = np.linspace(0, size - 1, min(size, 2 * _COLUMNS)).round().astype(int)
    bands = {"class": palette[shown[columns]][None]}
    if probabilities is not None:
        cumulative = probabilities[sequence].classes.cpu().numpy()[begin + columns].cumsum(1)
        levels = (np.arange(24) + 0.5)[:, None, None] / 24
        bands["probability"] = palette[(cumulative < levels).sum(2)]
    if truth is not None:
        colors = _truth_colors(labels, truth, len(result.class_names))
        bands["truth"] = colors[first + columns][None]
    tops = [-0.2 - row * height * 1.12 for row in range(len(bands))]
    for top, image in zip(tops, bands.values(), strict=True):
        extent = (zero, zero + size * unit, top - height, top)
        ax.imshow(image, aspect="auto", interpolation="nearest", extent=extent)
    starts = table["start"][table["sequence"] == sequence].to_numpy() - begin
    starts = starts[(starts > 0) & (starts < size)]
    if len(starts) < 300:
        ax.vlines(zero + starts * unit, tops[0] - height, tops[0], color="white", linewidth=0.8)
        ax.vlines(zero + starts * unit, 0, count, color="0.88", linewidth=0.6, zorder=0)

    names = batch.channels or [str(channel) for channel in range(count)]
    ticks = list(range(0, count, math.ceil(count / 50)))
    places = [count - tick - 0.5 for tick in ticks] + [top - height / 2 for top in tops]
    ax.set_yticks(places, [_short(names[tick]) for tick in ticks] + list(bands), **_text(8))
    ax.set(xlim=(zero, zero + size * unit), ylim=(tops[-1] - height, count))
    ax.set_xlabel("seconds" if fps else "frame")
    ax.set_title(_short(batch.names[sequence], 80), loc="left", **_text(10))
    handles = [
        Patch(color=class_color(c), label=_short(result.class_names[c])) for c in np.unique(shown)
    ]
    legend = ax.legend(
        handles=handles,
        labels=[f" {handle.get_label()}" for handle in handles],  # a leading _ would hide it
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=math.ceil(len(handles) / (8 + count // 2)),
        frameon=False,
        handlelength=1,
        columnspacing=0.8,
    )
    for text in legend.get_texts():
        text.set(**_text(8))
    return ax


def plot_template(
    result: Result,
    label: int,
    *,
    channels: Sequence[int] | None = None,
    sequences: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """A class's template, its 95% band and its member segments, in the data's units.

    Channels are stacked, each on its own scale, which the ticks on the right give.

    :param channels: which to draw; by default the six that vary most against their band.
    :param sequences: for a loaded result, the recordings that it was fitted to.
    """
    template = class_template(result, label, sequences)
    names = result._fitted.preparation.channels or [str(n) for n in range(template.mean.shape[1])]
    if channels is None:
        contrast = np.nan_to_num(
            template.mean.std(0) / ((template.high - template.low).mean(0) + 1e-30)
        )
        channels = sorted(np.argsort(-contrast)[:6])
    ax = ax or _new_axes(4, 0.9 + 0.7 * len(channels))
    color, ticks, values = class_color(template.label), [], []
    for row, channel in enumerate(reversed(channels)):
        low, high = np.nan_to_num([template.low[:, channel].min(), template.high[:, channel].max()])
        span = (high - low) or 1.0

        def place(value: np.ndarray, row: int = row, low: float = low, span: float = span) -> Any:
            return row + 0.08 + 0.84 * (value - low) / span

        band = place(template.low[:, channel]), place(template.high[:, channel])
        ax.fill_between(template.time, *band, color=color, alpha=0.3, linewidth=0)
        for time, member in template.members:
            ax.plot(time, place(member[:, channel]), color="0.3", alpha=0.35, linewidth=0.5)
        ax.plot(template.time, place(template.mean[:, channel]), color=color, linewidth=2)
        digits = max(0, 1 - math.floor(math.log10(span)))
        ticks += [row + 0.248, row + 0.752]
        values += [f"{low + share * span:.{digits}f}" for share in (0.2, 0.8)]
    ax.set_yticks(
        np.arange(len(channels)) + 0.5, [_short(names[c], 16) for c in channels][::-1], **_text(8)
    )
    right = ax.secondary_yaxis("right")
    right.set_yticks(ticks, values, fontsize=7)
    ax.set(ylim=(0, len(channels)), xlim=(0, template.time[-1] + template.time[0]), xlabel="frame")
    title = f"class {_short(result.class_names[template.label])}, n = {template.num_members}"
    ax.set_title(title, loc="left", **_text(10))
    return ax


def plot_transitions(result: Result, *, ax: Axes | None = None) -> Axes:
    """The best chain's mean transition probabilities between the classes in use."""
    used = sorted(result.segments["class"].unique())
    ax = ax or _new_axes(5, 4.4)
    image = ax.imshow(transition_means(result)[np.ix_(used, used)], cmap="Greys", vmin=0)
    ax.figure.colorbar(image, ax=ax, label="probability", shrink=0.8)
    names, edge = [_short(result.class_names[label], 14) for label in used], len(used) / 30
    for index, label in enumerate(used):
        ax.axhspan(index - 0.5, index + 0.5, 0, 0.03, color=class_color(label))
        ax.axvspan(index - 0.5, index + 0.5, 0, 0.03, color=class_color(label))
    ax.set_xticks(range(len(used)), names, rotation=90 * result._has_names, **_text(7))
    ax.set_yticks(range(len(used)), names, **_text(7))
    ax.set(xlabel="to class", ylabel="from class")
    ax.set(xlim=(-0.5 - edge, len(used) - 0.5), ylim=(len(used) - 0.5 + edge, -0.5))
    return ax


def plot_durations(result: Result, *, ax: Axes | None = None) -> Axes:
    """For each class, the quartiles and range of its segments' lengths."""
    table = result.segments
    lengths = ((table["stop"] - table["start"]) / (result._fps or 1)).groupby(table["class"])
    ax = ax or _new_axes(5, 1 + 0.2 * len(lengths))
    for row, (label, part) in enumerate(lengths):
        least, lower, middle, upper, most = np.percentile(part, [0, 25, 50, 75, 100])
        ax.hlines(
            [row, row], [least, lower], [most, upper], color=class_color(label), linewidth=[1.2, 7]
        )
        ax.plot(middle, row, "o", color=class_color(label), markeredgecolor="black", markersize=5)
    names = [
        f"{_short(result.class_names[label], 14)} (n = {len(part)})" for label, part in lengths
    ]
    ax.set_yticks(range(len(names)), names, **_text(8))
    ax.set(ylim=(len(names) - 0.4, -0.6), ylabel="class")
    ax.set_xlabel("duration in seconds" if result._fps else "duration in frames")
    return ax


def plot_chains(result: Result, *, ax: Axes | None = None) -> Axes:
    """Each chain's log likelihood by sweep. Chains that settle apart found different readings."""
    ax = ax or _new_axes(5, 3.2)
    trace = result.log_likelihood.cpu().numpy()
    sweeps = np.arange(1, trace.shape[1] + 1)
    ax.plot(sweeps, trace.T, color="0.65", linewidth=1)
    ax.plot(sweeps, trace[result.best_chain], ".-", color="black", markersize=3, label="best chain")
    ax.set(xlabel="sweep", ylabel="log likelihood")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, loc="lower right")
    return ax


def _new_axes(width: float, height: float) -> Axes:
    from matplotlib import pyplot  # here, so that drawing on given axes never picks a backend

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def _text(size: int) -> dict[str, Any]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    fonts = [*matplotlib.rcParams["font.family"], *(f for f in _CJK_FONTS if f in installed)]
    return {"parse_math": False, "usetex": False, "fontsize": size, "fontfamily": fonts}


def _short(name: str, limit: int = 24) -> str:
    return name if len(name) <= limit else f"{name[: limit // 2]}\u2026{name[1 - limit // 2 :]}"


def _draw_signals(ax: Axes, value: np.ndarray, zero: float, unit: float) -> None:
    size, count = value.shape
    low, high = np.fmin.reduce(value), np.fmax.reduce(value)
    scaled = (value - (low + high) / 2) / np.where(high > low, high - low, 1) * 0.95
    scaled += np.arange(count, 0, -1) - 0.5
    if size <= 2 * _COLUMNS:
        ax.plot(zero + (np.arange(size) + 0.5) * unit, scaled, color="0.15", linewidth=0.7)
        return
    edges = np.linspace(0, size, _COLUMNS, endpoint=False).astype(int)
    for lower, upper in zip(
        np.fmin.reduceat(scaled, edges).T, np.fmax.reduceat(scaled, edges).T, strict=True
    ):
        ax.fill_between(zero + edges * unit, lower, upper, color="0.3", linewidth=0.2)


def _truth_colors(labels: np.ndarray, truth: Any, num_classes: int) -> np.ndarray:
    parts = [truth] if len(truth) == len(labels) and np.ndim(truth[0]) == 0 else truth
    codes = pd.factorize(np.concatenate([p.cpu() if torch.is_tensor(p) else p for p in parts]))[0]
    if len(codes) != len(labels):
        raise ValueError(
            f"truth has {len(codes)} labels for {len(labels)} frames. Give one a frame."
        )
    table = np.zeros((max(num_classes, codes.max() + 1),) * 2)
    np.add.at(table, (codes, labels), codes >= 0)
    colors = [class_color(label) for label in match_classes(table)]
    return np.array([*colors, (1.0, 1.0, 1.0)])[codes]
