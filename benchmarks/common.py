"""Data, the peer and timing, as all benchmarks use them."""

import logging
import os
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import torch

from pyro_rffhsmm import RFFHSMM, BlockedGibbs, datasets, read
from pyro_rffhsmm.signals.recordings import Recordings

warnings.filterwarnings("ignore", "The chains disagree|Sampling")
logging.getLogger("hmmlearn").setLevel(logging.ERROR)

SEEDS = range(5)
SETTINGS = {"cmu14": (11, 15, 20, 30)}  # classes, then the shortest, mean and longest duration


def benchmark_folder(name: str) -> Path:
    folder = Path(os.environ.get("PYRO_RFFHSMM_DATA", "")) / "benchmark" / name
    if not folder.is_dir():
        sys.exit(f"{folder} is missing. Set PYRO_RFFHSMM_DATA; see docs/benchmarks.md.")
    return folder


def benchmark_set(name: str) -> Recordings:
    return read(benchmark_folder(name), truth="label")


def standardised(recordings: Iterable, dtype: type = np.float32) -> list[np.ndarray]:
    arrays = [np.asarray(table) for table in recordings]
    joined = np.concatenate(arrays)
    return [((x - joined.mean(0)) / joined.std(0)).astype(dtype) for x in arrays]


def paper_data(copies: int, jitter: float = 0.0) -> list[np.ndarray]:
    """The three recordings scaled to [-1, 1], each so many times."""
    arrays, random = [table.to_numpy() for table in datasets.cmu14()], np.random.default_rng(0)
    low, high = np.concatenate(arrays).min(0), np.concatenate(arrays).max(0)
    scaled = [2 * (x - low) / (high - low) - 1 for x in arrays] * copies
    return [(x + jitter * random.normal(size=x.shape)).astype(np.float32) for x in scaled]


def paper_run(data: list, model: RFFHSMM | None = None, schedule: str = "batched") -> Callable:
    """Five sweeps of one chain, from building the sampler to reading the labels."""
    model = model or RFFHSMM(*SETTINGS["cmu14"])
    return lambda: BlockedGibbs(model, schedule=schedule, progress=False).run(data, 5).labels


def hmmlearn_run(data: list[np.ndarray]) -> Callable:
    """Five EM iterations of a plain diagonal HMM, without its k-means start."""
    from hmmlearn.hmm import GaussianHMM

    joined, lengths = np.concatenate(data), [len(x) for x in data]
    options = {"n_iter": 5, "tol": -np.inf, "implementation": "scaling", "random_state": 0}
    hmm = GaussianHMM(11, "diag", **options)
    hmm.fit(joined, lengths).init_params = ""
    return lambda: hmm.fit(joined, lengths)


def seconds(jobs: dict[str, Callable], repeats: int = 7) -> dict[str, float]:
    """Median times after one unmeasured call. Jobs take turns, so that all meet the same noise."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(repeats + 1):
        for name, job in jobs.items():
            time.sleep(0.25)  # the last job's idle threads spin for a while
            start = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(own[1:]) for name, own in times.items()}


def header(*cells: str) -> None:
    print(f"\n({torch.get_num_threads()} threads, torch {torch.__version__})")
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
