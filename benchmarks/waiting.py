"""What a user waits for: ``segment`` beside hmmlearn, with gaps, on a busy machine, and at size."""

import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from common import benchmark_folder, header, row, seconds
from peers import plain_hmm
from protocols import SETS, ours, score

from pyro_rffhsmm import datasets, segment

FOUR_SETS = ["mocap6", "characters", "digits", "gait"]


def simulated(num_frames: int) -> list[np.ndarray]:
    """Ten recordings of ten gestures in 24 channels."""
    return [table.to_numpy() for table in datasets.gestures(10, num_frames // 200, 10, 24)]


def fit(recordings: list[np.ndarray]) -> None:
    segment(recordings, 10, mean_duration=20, progress=False)


def beside_hmmlearn() -> None:
    methods = [("given", plain_hmm), ("given", ours), ("examples", ours), ("blind", ours)]
    times = np.array([[score(name, *own, seed=0).seconds for own in methods] for name in SETS])
    header("seconds (ratio)", "hmmlearn", "given", "examples", "blind")
    for names in (FOUR_SETS, SETS):
        peer, *own = times[np.isin(SETS, names)].sum(0)
        row(f"{len(names)} sets", f"{peer:.0f}", *(f"{n:.0f} ({n / peer:.2f})" for n in own))


def compare(title: str, times: dict[str, float]) -> None:
    header(title, "seconds", "ratio")
    for name, taken in times.items():
        row(name, f"{taken:.1f}", f"{taken / next(iter(times.values())):.2f}")


def with_gaps() -> None:
    whole, random = simulated(20_000), np.random.default_rng(0)
    gappy = [np.where(random.random(part.shape) < 0.1, np.nan, part) for part in whole]
    compare("cells missing", seconds({"none": partial(fit, whole), "10%": partial(fit, gappy)}, 3))


def at_once() -> None:
    command = [sys.executable, "-m", "pyro_rffhsmm", "fit", str(benchmark_folder("gait"))]
    command += ["--truth", "label", "--classes", "3", "--mean-duration", "40"]

    def run(count: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            commands = [[*command, "--out", f"{folder}/{n}"] for n in range(count)]
            started = [subprocess.Popen(own, stdout=subprocess.DEVNULL) for own in commands]
            if {process.wait() for process in started} != {0}:
                sys.exit("rffhsmm fit failed.")

    compare("commands at once", seconds({"one": partial(run, 1), "two": partial(run, 2)}, 3))


def time_and_memory(num_frames: int) -> tuple[float, float]:
    """Seconds, and the whole process's peak in GB."""
    recordings, began = simulated(num_frames), time.perf_counter()
    fit(recordings)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    return time.perf_counter() - began, peak


def growth() -> None:
    sizes = [100_000, 1_000_000]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        measured = list(pool.map(time_and_memory, sizes))
    header("frames", "seconds", "ratio", "peak resident GB")
    for size, (taken, peak) in zip(sizes, measured, strict=True):
        row(f"{size:,}", f"{taken:.1f}", f"{taken / measured[0][0]:.1f}", f"{peak:.2f}")


if __name__ == "__main__":
    beside_hmmlearn()
    with_gaps()
    at_once()
    growth()
