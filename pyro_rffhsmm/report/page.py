"""A result as one self-contained web page."""

import base64
from html import escape
from pathlib import Path

import pandas as pd
from matplotlib.colors import to_hex

from pyro_rffhsmm.report.figures import MAX_RECORDINGS, panel_figure, render, templates_figure
from pyro_rffhsmm.report.panels import plot_chains, plot_durations, plot_transitions
from pyro_rffhsmm.report.style import class_color
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.signals.recordings import Recordings
from pyro_rffhsmm.util.archive import replacing

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1150px; margin: 2em auto; padding: 0 1em;
       color: #222; background: white }
img { max-width: 100% } h2 { margin-top: 1.6em } pre { white-space: pre-wrap }
td, th { padding: .1em .9em; text-align: right } table { border-collapse: collapse }
th { border-bottom: 1px solid #999 } i { display: inline-block; width: 2em; height: .9em }
"""


def write_report(
    path: Path, result: Result, recordings: Recordings, picture: bytes, scores: list[str]
) -> None:
    """:param picture: the PNG of ``segmentation_figure``."""
    summary = result.summary()
    shown = "" if len(recordings) <= MAX_RECORDINGS else f" The first {MAX_RECORDINGS} are shown."
    height = max(4.2, 0.2 * len(summary))
    sections = [
        "<h1>Segmentation report</h1>",
        *(f"<p>{escape(line)}</p>" for line in [result.headline(), *scores, *result.notes]),
        f"<h2>What was read</h2><pre>{escape(repr(recordings))}</pre>",
        "<h2>Recordings</h2><p>Each colour is a class. Where the probability band mixes colours, "
        f"the chains or their draws differ.{shown}</p>{_image(picture, 'signals and classes')}",
        f"<h2>Classes</h2>{_class_table(summary)}",
        "<h2>Templates</h2><p>Each class's mean and 95% band, with its segments in grey. The "
        "numbers on the right are in the data's units.</p>",
        _image(render(templates_figure(result, recordings[0].shape[1])), "templates"),
        "<h2>Transitions and durations</h2>",
        _image(render(panel_figure(plot_transitions, result, height)), "transition probabilities"),
        _image(render(panel_figure(plot_durations, result, height)), "durations"),
        "<h2>Chains</h2><p>Each chain is a separate attempt. Chains that settle at different "
        "levels found different segmentations.</p>",
        _image(render(panel_figure(plot_chains, result, 3.2)), "log likelihood of each chain"),
    ]
    head = f'<meta charset="utf-8"><title>Segmentation report</title><style>{_STYLE}</style>'
    page = (
        f'<!doctype html><html lang="en"><head>{head}</head><body>{"".join(sections)}</body></html>'
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _class_table(summary: pd.DataFrame) -> str:
    header = "".join(f"<th>{escape(name)}</th>" for name in ["", "class", *summary.columns])
    rows = [f"<tr>{header}</tr>"]
    for row in summary.itertuples():
        swatch = f'<td><i style="background:{to_hex(class_color(row[0]))}"></i></td>'
        cells = "".join(f"<td>{escape(str(cell))}</td>" for cell in row)
        rows.append(f"<tr>{swatch}{cells}</tr>")
    return f"<table>{''.join(rows)}</table>"
