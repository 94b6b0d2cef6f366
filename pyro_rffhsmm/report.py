"""A result as one picture, and as one self-contained web page."""

import base64
import io
import math
import warnings
from collections.abc import Callable
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from . import plots
from .archive import replacing
from .recordings import Recordings
from .results import Result

MAX_RECORDINGS = 6  # drawn in a picture; the tables hold them all
DETAIL_SEGMENTS = 30  # in the close-up of a long recording
MAX_UNCERTAIN_FRAMES = 20_000  # beyond this a band of probabilities is slow, and too fine to read
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1150px; margin: 2em auto; padding: 0 1em;
       color: #222; background: white }
img { max-width: 100% } h2 { margin-top: 1.6em } pre { white-space: pre-wrap }
td, th { padding: .1em .9em; text-align: right } table { border-collapse: collapse }
th { border-bottom: 1px solid #999 } i { display: inline-block; width: 2em; height: .9em }
"""


def segmentation_figure(result: Result, recordings: Recordings, new: bool = False) -> Figure:
    """The first few recordings above their bands; with ``new``, their predicted classes."""
    count = min(len(recordings), MAX_RECORDINGS)
    height = 1.7 + min(7, 0.2 * recordings[0].shape[1])
    panels: list[tuple[int, tuple[int, int] | None]] = [(index, None) for index in range(count)]
    detail = round(DETAIL_SEGMENTS * (result.segments["stop"] - result.segments["start"]).mean())
    if len(recordings[0]) > 3 * detail:  # too long for its segments to be seen
        panels.insert(0, (0, (0, detail)))
    figure = Figure(figsize=(12, len(panels) * height), layout="constrained")
    short = not new and sum(map(len, recordings)) <= MAX_UNCERTAIN_FRAMES
    options: dict[str, Any] = {"probabilities": result.probabilities() if short else None}
    if new:  # predict no more than is drawn
        options["sequences"] = result._recordings(recordings).head(count)
    if recordings.truth is not None:
        options["truth"] = recordings.truth[:count] if new else recordings.truth
    for (index, frames), ax in zip(
        panels, figure.subplots(len(panels), squeeze=False)[:, 0], strict=True
    ):
        plots.plot_segmentation(result, index, frames=frames, ax=ax, **options)
    return figure


def render(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page has the names as text
        figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def write_report(
    path: Path, result: Result, recordings: Recordings, picture: bytes, scores: list[str]
) -> None:
    summary = result.summary()
    columns = min(4, len(summary))
    rows, channels = math.ceil(len(summary) / columns), min(6, recordings[0].shape[1])
    templates = Figure(figsize=(3 * columns, rows * (1 + 0.5 * channels)), layout="constrained")
    for index, label in enumerate(summary.index):
        plots.plot_template(result, label, ax=templates.add_subplot(rows, columns, index + 1))

    def single(draw: Callable[..., Any], height: float) -> bytes:
        figure = Figure(figsize=(5.5, height), layout="constrained")
        draw(result, ax=figure.subplots())
        return render(figure)

    header = "".join(f"<th>{escape(name)}</th>" for name in ["", "class", *summary.columns])
    body = "".join(
        f'<tr><td><i style="background:{to_hex(plots.class_color(row[0]))}"></i></td>'
        + "".join(f"<td>{escape(str(cell))}</td>" for cell in row)
        + "</tr>"
        for row in summary.itertuples()
    )
    shown = "" if len(recordings) <= MAX_RECORDINGS else f" The first {MAX_RECORDINGS} are shown."
    height = max(4.2, 0.2 * len(summary))
    sections = [
        "<h1>Segmentation report</h1>",
        *(f"<p>{escape(line)}</p>" for line in [result._headline(), *scores, *result.notes]),
        f"<h2>What was read</h2><pre>{escape(repr(recordings))}</pre>",
        "<h2>Recordings</h2><p>Each colour is a class. Where the probability band mixes colours, "
        f"the chains or their draws differ.{shown}</p>{_image(picture, 'signals and classes')}",
        f"<h2>Classes</h2><table><tr>{header}</tr>{body}</table>",
        "<h2>Templates</h2><p>Each class's mean and 95% band, with its segments in grey. The "
        "numbers on the right are in the data's units.</p>",
        _image(render(templates), "templates"),
        "<h2>Transitions and durations</h2>",
        _image(single(plots.plot_transitions, height), "transition probabilities"),
        _image(single(plots.plot_durations, height), "durations"),
        "<h2>Chains</h2><p>Each chain is a separate attempt. Chains that settle at different "
        "levels found different segmentations.</p>",
        _image(single(plots.plot_chains, 3.2), "log likelihood of each chain"),
    ]
    head = f'<meta charset="utf-8"><title>Segmentation report</title><style>{_STYLE}</style>'
    page = (
        f'<!doctype html><html lang="en"><head>{head}</head><body>{"".join(sections)}</body></html>'
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
