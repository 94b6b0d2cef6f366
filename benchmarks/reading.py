"""``read`` beside ``pandas.read_csv``, on a million rows of 24 channels."""

import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from common import header, row, seconds

from pyro_rffhsmm import read

NUM_ROWS, NUM_CHANNELS = 1_000_000, 24


def write(path: Path, form: str) -> None:
    random, rows = np.random.default_rng(0), np.arange(NUM_ROWS)
    table = pd.DataFrame(random.normal(size=(NUM_ROWS, NUM_CHANNELS))).add_prefix("channel")
    if form == "five decimals":
        table = table.round(5)
    elif form == "with times, labels and gaps":
        table = table.round(5).mask(random.random(table.shape) < 0.05)
        table = table.assign(time=rows / 100, action=np.where(rows // 50 % 2, "walk", "rest"))
    table.to_csv(path, index=False)


def added_memory(path: Path, truth: str | None) -> float:
    """By how many times the data's size the process's peak grows."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    read(path, truth=truth)
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return grown * (1 if sys.platform == "darwin" else 1024) / (8 * NUM_ROWS * NUM_CHANNELS)


if __name__ == "__main__":
    header("cells", "read, s", "pandas, s", "ratio", "memory / data")
    # A new process starts with its parent's peak, so those that measure it come from a small one.
    pool = ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "long.csv")
        for form in ("five decimals", "all digits", "with times, labels and gaps"):
            truth = "action" if "labels" in form else None
            pool.submit(write, path, form).result()
            memory = pool.submit(added_memory, path, truth).result()
            jobs = {"read": partial(read, path, truth=truth), "pandas": partial(pd.read_csv, path)}
            ours, theirs = seconds(jobs, 3).values()
            row(form, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}", f"{memory:.1f}")
