"""How time and memory grow with frames, classes, channels and the longest duration."""

import resource
import sys

import numpy as np
from common import header, paper_data, paper_run, row, seconds

from pyro_rffhsmm import RFFHSMM


def frames() -> None:
    header("frames", "seconds", "ratio", "peak resident GB")
    first = None
    for copies, repeats in ((80, 7), (800, 3), (8000, 1)):
        (taken,) = seconds({"": paper_run(paper_data(copies, jitter=0.01))}, repeats).values()
        first = first or taken
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        )
        row(f"{490 * copies:,}", f"{taken:.2f}", f"{taken / first:.1f}", f"{peak / 1e9:.2f}")


def sizes() -> None:
    data, random = paper_data(80, jitter=0.01), np.random.default_rng(0)
    jobs = {"11 classes, 8 channels, max_duration 30": paper_run(data)}
    for classes in (22, 44, 88):
        jobs[f"{classes} classes"] = paper_run(data, RFFHSMM(classes, 15, 20, 30))
    for channels in (25, 50, 100):
        mix = (random.normal(size=(8, channels)) / 8**0.5).astype(np.float32)
        jobs[f"{channels} channels"] = paper_run([x @ mix for x in data])
    for longest in (60, 150, 300):  # in one recording, since the clips are shorter than that
        jobs[f"max_duration {longest}"] = paper_run(
            [np.concatenate(data)], RFFHSMM(11, 15, 20, longest)
        )
    times = seconds(jobs, 3)
    header("39,200 frames", "seconds", "ratio")
    for name, taken in times.items():
        row(name, f"{taken:.2f}", f"{taken / next(iter(times.values())):.1f}")


if __name__ == "__main__":
    frames()
    sizes()
