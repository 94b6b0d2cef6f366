"""The three protocols under which a segmentation method is scored on a labelled data set.

A protocol says what the method is told besides the recordings, as three kinds of user would:

- "given": the number of true labels, and the median duration of the true segments;
- "examples": those two, and the true labels of a few segments of each label;
- "blind": nothing.

The scripts that score ``segment`` on the labelled data sets use this module.
"""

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

# The names of the labelled data sets, which docs/benchmarks.md describes.
SETS = [
    *("arm_gestures", "birdsong", "characters", "cmu14", "digits", "ecg", "emg_raw"),
    *("gait", "gesture_phase", "hapt_raw", "mocap6", "openpack", "peeling"),
]
# The "examples" protocol reveals this many segments of each label. A rare label reveals only half
# of its segments, so that some are left to score, but always at least one.
MAX_EXAMPLES = 3


class Task(NamedTuple):
    """Everything that a method is told. A field is None if the protocol withholds it."""

    recordings: list[np.ndarray]  # each (frames, channels)
    seed: int
    num_classes: int | None = None
    duration: int | None = None  # the median length of a true segment, in frames
    known: list[np.ndarray] | None = None  # for each recording, each frame's label or None


class Score(NamedTuple):
    """How well and how quickly a method did one task."""

    error: float  # the fraction of the scored frames that are wrong
    adjusted_mutual_information: float  # between the method's labels and the true ones
    num_classes: int  # how many different labels the method used
    seconds: float


# A method returns a label for each frame of all the recordings, end to end.
Method = Callable[[Task], np.ndarray]


def ours(task: Task, **arguments: object) -> np.ndarray:
    """Label the frames with ``segment``, given any further arguments, and return their names."""
    known = task.known and [list(labels) for labels in task.known]
    options = {"mean_duration": task.duration, "seed": task.seed, "progress": False}
    result = segment(task.recordings, task.num_classes, labels=known, **options, **arguments)
    return np.array(result.class_names)[np.concatenate(result.labels)]


def score(set_name: str, protocol: str, method: Method, seed: int) -> Score:
    """Run a method on a data set under a protocol, and score its labels against the true ones.

    Under "examples" a frame is right only if it has the true label's name. Under the other
    protocols the classes are first matched one-to-one to the true labels.
    """
    task, truth, is_scored = load_task(set_name, protocol, seed)
    start = time.perf_counter()
    labels = np.asarray(method(task)).astype(str)
    seconds = time.perf_counter() - start
    scored_labels, scored_truth = labels[is_scored], truth[is_scored]
    if protocol == "examples":
        error = (scored_labels != scored_truth).mean()
    else:
        error = normalized_hamming_distance(scored_labels, scored_truth)
    information = adjusted_mutual_info_score(scored_truth, scored_labels)
    return Score(error, information, len(set(labels)), seconds)


def load_task(set_name: str, protocol: str, seed: int) -> tuple[Task, np.ndarray, np.ndarray]:
    """Read a data set, and build its task under a protocol.

    :param seed: chooses the examples, and is passed on to the method.
    :returns: the task; each frame's true label, or "" if it has none; and whether each frame is
        scored, which it is if it has a true label and is not in an example.
    """
    paths = sorted(benchmark_folder(set_name).glob("*.csv"))
    tables = [pd.read_csv(path, dtype={"label": str}, keep_default_na=False) for path in paths]
    frame_labels = pd.concat([table["label"] for table in tables], keys=range(len(tables)))
    truth = frame_labels.to_numpy(str)
    is_scored = (frame_labels != "").to_numpy()
    true_segments = _true_segments(frame_labels)

    task = Task([table.drop(columns="label").to_numpy(float) for table in tables], seed)
    if protocol != "blind":
        duration = round(true_segments["length"].median())
        task = task._replace(num_classes=frame_labels.nunique(), duration=duration)
    if protocol == "examples":
        known = _draw_examples(true_segments, len(truth), seed)
        is_scored = is_scored & pd.isna(known)
        task = task._replace(known=np.split(known, np.cumsum([*map(len, tables)])[:-1]))
    return task, truth, is_scored


def on_two_cores(function: Callable, jobs: Iterable[tuple]) -> list:
    """Return ``[function(*job) for job in jobs]``, computed in two processes of one thread each."""
    one_thread = patch.dict(os.environ, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with one_thread, ProcessPoolExecutor(2, get_context("spawn")) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def _true_segments(frame_labels: pd.Series) -> pd.DataFrame:
    """Return the ``label``, ``start`` and ``length`` of each run of one true label in a recording.

    :param frame_labels: each frame's label, or "" for none, indexed by recording and frame.
    :returns: a row for each run that has a label. ``start`` counts through all the recordings.
    """
    frames = frame_labels.reset_index(0).set_axis(["recording", "label"], axis=1)
    frames = frames.reset_index(drop=True)
    runs = frames[(frames != frames.shift()).any(axis=1)]
    runs = runs.assign(start=runs.index, length=np.diff([*runs.index, len(frames)]))
    return runs[runs["label"] != ""]


def _draw_examples(true_segments: pd.DataFrame, num_frames: int, seed: int) -> np.ndarray:
    """Draw a few true segments of each label, and return their frames' labels, None elsewhere."""
    known = np.full(num_frames, None)
    for label, segments in true_segments.groupby("label"):
        num_examples = np.clip(len(segments) // 2, 1, MAX_EXAMPLES)
        examples = segments.sample(num_examples, random_state=seed)
        for start, length in zip(examples["start"], examples["length"], strict=True):
            known[start : start + length] = label
    return known
