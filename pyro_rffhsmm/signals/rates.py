"""Frame rates."""

import statistics
from collections.abc import Iterable

import numpy as np

SAME_RATE = 1.02  # clocks of one make, and 29.97 beside 30, differ by less
LONGEST_STEP = 3  # times the median; a longer one is a pause, and says nothing of the rate


def are_alike(*rates: float) -> bool:
    return max(rates) <= SAME_RATE * min(rates)


def rate_of(times: np.ndarray) -> float | None:
    """Frames a second. A mean evens out times that were rounded."""
    steps = np.diff(times)
    if not (steps > 0).any():
        return None
    return float(1 / steps[steps <= LONGEST_STEP * np.median(steps[steps > 0])].mean())


def common_rate(rates: Iterable[float | None]) -> float | None:
    """The one to bring these to."""
    known = [rate for rate in rates if rate]
    return statistics.median_low(known) if known else None
