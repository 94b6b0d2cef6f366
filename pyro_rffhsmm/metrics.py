"""Scores of a segmentation against known labels."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from pyro_rffhsmm.signals.labels import Labelling

__all__ = ["BoundaryScores", "boundary_scores", "normalized_hamming_distance"]


class BoundaryScores(NamedTuple):
    precision: float
    recall: float
    f1: float


def normalized_hamming_distance(labels: Labelling, truth: Labelling) -> float:
    """The share of frames that disagree, once classes are matched one to one to agree most.

    Each argument is one label a frame, for one recording or in a list for several. Labels may be
    numbers or text. Frames whose true label is None or NaN are left out.
    """
    found, wanted = (pd.factorize(np.concatenate(part))[0] for part in _paired(labels, truth))
    found, wanted = found[wanted >= 0], wanted[wanted >= 0]
    if not len(wanted):
        raise ValueError("No frame has a true label, so there is nothing to score against.")
    table = np.zeros((found.max() + 2, wanted.max() + 1))  # the last row is for no label: -1
    np.add.at(table, (found, wanted), found >= 0)
    return float(1 - table[linear_sum_assignment(table, maximize=True)].sum() / len(wanted))


def boundary_scores(labels: Labelling, truth: Labelling, tolerance: int = 2) -> BoundaryScores:
    """Match changes of label one to one, within ``tolerance`` frames, pooled over recordings.

    Precision is 1 when no change is claimed, and recall is 1 when there is none to find.
    """
    if tolerance < 0:
        raise ValueError("The tolerance is a number of frames and cannot be negative.")
    hits = claimed = actual = 0
    for pair in zip(*_paired(labels, truth), strict=True):
        found, wanted = (np.flatnonzero(np.diff(pd.factorize(part)[0])).tolist() for part in pair)
        hits += _count_matches(found, wanted, tolerance)
        claimed += len(found)
        actual += len(wanted)
    return BoundaryScores(
        precision=hits / claimed if claimed else 1.0,
        recall=hits / actual if actual else 1.0,
        f1=2 * hits / (claimed + actual) if claimed + actual else 1.0,
    )


def _count_matches(found: list[int], wanted: list[int], tolerance: int) -> int:
    """On a line, giving each time its earliest free partner matches the most."""
    hits = index = 0
    for time in found:
        while index < len(wanted) and wanted[index] < time - tolerance:
            index += 1
        if index < len(wanted) and wanted[index] <= time + tolerance:
            hits, index = hits + 1, index + 1
    return hits


def _recordings(labels: Any) -> list[np.ndarray]:
    nested = isinstance(labels, list | tuple) and len(labels) and np.ndim(labels[0]) > 0
    parts = labels if nested else [labels]
    parts = [part.cpu() if isinstance(part, Tensor) else part for part in parts]
    # Through a Series, a list that mixes numbers and text keeps both.
    return [np.asarray(pd.Series(part) if isinstance(part, list) else part) for part in parts]


def _paired(labels: Labelling, truth: Labelling) -> tuple[list[np.ndarray], list[np.ndarray]]:
    found, wanted = _recordings(labels), _recordings(truth)
    if len(found) != len(wanted):
        raise ValueError(
            f"There are labels for {len(found)} recordings but truth for {len(wanted)}."
        )
    for index, (a, b) in enumerate(zip(found, wanted, strict=True)):
        if a.ndim != 1 or a.shape != b.shape:
            raise ValueError(
                f"Recording {index} has labels of shape {a.shape} and truth of shape {b.shape}. "
                "Give one label for each frame in both."
            )
    return found, wanted
