"""Pair the classes of two labellings."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def match_classes(agreement: np.ndarray) -> np.ndarray:
    """For each row of a square table, the column that it gets in the best one-to-one matching."""
    return linear_sum_assignment(agreement, maximize=True)[1]
