"""What three kinds of user would tell a segmenter, and how its answer is scored."""

import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import benchmark_folder
from sklearn.metrics import adjusted_mutual_info_score

from pyro_rffhsmm import segment
from pyro_rffhsmm.metrics import normalized_hamming_distance

SETS = [
    *("arm_gestures", "birdsong", "characters", "cmu14", "digits", "ecg", "emg_raw"),
    *("gait", "gesture_phase", "hapt_raw", "mocap6", "openpack", "peeling"),
]
NUM_EXAMPLES = 3  # of each label; but at most half of its segments, and at least one


class Task(NamedTuple):
    """All that a method is told."""

    recordings: list[np.ndarray]
    seed: int
    num_classes: int | None
    duration: int | None
    known: list[np.ndarray] | None


class Score(NamedTuple):
    error: float
    information: float  # adjusted mutual information
    num_classes: int
    seconds: float


Method = Callable[[Task], np.ndarray]  # a label for each frame


def ours(task: Task) -> np.ndarray:
    known = task.known and [list(own) for own in task.known]
    options = {"mean_duration": task.duration, "seed": task.seed, "progress": False}
    result = segment(task.recordings, task.num_classes, labels=known, **options)
    return np.array(result.class_names)[np.concatenate(result.labels)]


def score(name: str, protocol: str, method: Method, seed: int) -> Score:
    """:param protocol: "given", "examples" or "blind"."""
    task, truth, scored = set_task(name, protocol, seed)
    began = time.perf_counter()
    found = np.asarray(method(task)).astype(str)
    seconds, got, wanted = time.perf_counter() - began, found[scored], truth[scored]
    by_name = protocol == "examples"
    error = (got != wanted).mean() if by_name else normalized_hamming_distance(got, wanted)
    return Score(error, adjusted_mutual_info_score(wanted, got), len(set(found)), seconds)


def set_task(name: str, protocol: str, seed: int) -> tuple[Task, np.ndarray, np.ndarray]:
    """And each frame's true label, and whether it is scored."""
    files = sorted(benchmark_folder(name).glob("*.csv"))
    tables = [pd.read_csv(path, dtype={"label": str}, keep_default_na=False) for path in files]
    frames = pd.concat([table["label"] for table in tables], keys=range(len(tables)))
    truth, scored = frames.to_numpy(str), (frames != "").to_numpy()
    task = Task(
        [table.drop(columns="label").to_numpy(float) for table in tables], seed, *[None] * 3
    )
    stretches = _stretches(frames)
    if protocol != "blind":
        duration = round(stretches["size"].median())
        task = task._replace(num_classes=frames.nunique(), duration=duration)
    if protocol == "examples":
        known = _examples(stretches, len(truth), seed)
        scored = scored & pd.isna(known)
        task = task._replace(known=np.split(known, np.cumsum([*map(len, tables)])[:-1]))
    return task, truth, scored


def on_two_cores(function: Callable, jobs: Iterable[tuple]) -> list:
    """The function of each job's arguments, in two processes of one thread each."""
    one_thread = patch.dict(os.environ, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with one_thread, ProcessPoolExecutor(2, get_context("spawn")) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def _stretches(frames: pd.Series) -> pd.DataFrame:
    """The label, first frame and size of each labelled segment."""
    table = frames.reset_index(0).set_axis(["recording", "label"], axis=1).reset_index(drop=True)
    starts = table[(table != table.shift()).any(axis=1)]
    starts = starts.assign(first=starts.index, size=np.diff([*starts.index, len(table)]))
    return starts[starts["label"] != ""]


def _examples(stretches: pd.DataFrame, num_frames: int, seed: int) -> np.ndarray:
    known = np.full(num_frames, None)
    for label, own in stretches.groupby("label"):
        chosen = own.sample(np.clip(len(own) // 2, 1, NUM_EXAMPLES), random_state=seed)
        for first, size in zip(chosen["first"], chosen["size"], strict=True):
            known[first : first + size] = label
    return known
