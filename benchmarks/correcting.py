"""What a fit learns from corrections. A simulated user works in the report itself.

It names each class after the label that the class mostly has, which merges some. Then it marks
segments with the labels that they mostly have: the most doubtful, or wrong ones at random.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import header, row
from protocols import SETS, on_two_cores, set_task
from report import chromium

from pyro_rffhsmm import Result, read_intervals, segment, write_report

USERS = [("no", 0), ("doubtful", 10), ("doubtful", 30), ("wrong", 10), ("wrong", 30)]
CORRECT = """
const [names, shows, kind, count, order] = arguments;
setEdits({ names, marks: [] });
const shuffled = order.map((n) => segments[n]).filter((own) => nameOf(own) !== label(own));
const chosen = (kind === "doubtful" ? byDoubt.filter(isInDoubt) : shuffled).filter(label);
for (const own of chosen.slice(0, count)) mark(own, label(own));
return [asCsv(corrections()), edits.marks, new Set(corrections().map((own) => own.name)).size];
function label(own) { return shows[own.start]; }
"""


def names_of(result: Result) -> np.ndarray:
    return np.array(result.class_names, dtype=object)[np.concatenate(result.labels)]


def correct(name: str, protocol: str) -> list[tuple[float, float, float]]:
    """For each user: the error when only corrected, and when fitted again; and the seconds."""
    task, truth, scored = set_task(name, protocol, seed=0)
    first = segment(task.recordings, task.num_classes, mean_duration=task.duration, progress=False)
    found, table = names_of(first), first.segments
    names = pd.crosstab(found[scored], truth[scored]).idxmax(axis=1)
    names = names.reindex(np.unique(found), fill_value="unlabelled")
    starts = np.cumsum([0, *map(len, task.recordings)])[table["sequence"]] + table["start"]
    parts = np.split(truth, starts[1:])
    shows = {str(a): pd.Series(own).mode()[0] for a, own in zip(starts, parts, strict=True)}
    order = np.random.default_rng(0).permutation(len(table)).tolist()
    scores = []
    with tempfile.TemporaryDirectory() as folder, chromium() as driver:
        page, path = Path(folder) / "report.html", Path(folder) / "corrections.csv"
        write_report(first, page)
        driver.get(page.as_uri())
        options = {"mean_duration": driver.execute_script("return fit.duration"), "progress": False}
        for user in USERS:
            text, marks, size = driver.execute_script(CORRECT, dict(names), shows, *user, order)
            path.write_text(text, "utf-8")
            corrected = names[found].to_numpy(object, copy=True)
            for own in marks:
                corrected[own["start"] : own["stop"]] = own["name"]
            began, known = time.perf_counter(), read_intervals(path, task.recordings)
            again = names_of(segment(task.recordings, size, labels=known, **options))
            errors = ((own != truth)[scored].mean() for own in (corrected, again))
            scores.append((*errors, time.perf_counter() - began))
    return scores


if __name__ == "__main__":
    header("first fit", "segments marked", "only corrected", "fitted again", "sets better", "s")
    for protocol in ("given", "blind"):
        scores = np.array(on_two_cores(correct, [(name, protocol) for name in SETS]))
        for (kind, count), own in zip(USERS, scores.transpose(1, 2, 0), strict=True):
            errors = (f"{part.mean():.3f}" for part in own[:2])
            better, seconds = (own[1] < own[0]).sum(), f"{own[2].mean():.1f}"
            row(protocol, f"{count} {kind}" if count else "none", *errors, better, seconds)
