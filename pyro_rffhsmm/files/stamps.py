"""Times of day, and dates with them, written as text."""

import re

import numpy as np
import pandas as pd

DAY, HOUR = 86400.0, 3600.0
_STAMP = re.compile(
    r"^(?:(?P<date>.*?\w)[ T_]+)?(?P<first>\d{1,3}):(?P<second>\d\d)(?::(?P<third>\d\d?))?"
    r"(?:(?P<mark>[.,:;])(?P<fraction>\d+))? ?(?P<half>[AaPp][Mm])?"
    r" ?(?:Z|[A-Z]{3,4})?(?:[+-]\d\d:?\d\d)?$"
)


def is_stamp(cell: str) -> bool:
    return len(cell) < 64 and _STAMP.match(cell) is not None


def parse_stamps(cells: np.ndarray, dates: np.ndarray | None) -> np.ndarray | None:
    """Seconds since the earliest date, or since midnight; None if they are in no known form.

    :param cells: empty where missing.
    :param dates: from another column, for cells that have none.
    """
    stamps = pd.Series(cells, dtype=object).replace("", None)
    if re.match(r"\d{4}-\d\d-\d\d[ T]", stamps.dropna().iloc[0]):
        parsed = pd.to_datetime(stamps, format="ISO8601", utc=True, errors="coerce")
        if parsed.count() == stamps.count():
            return (parsed - parsed.min()).dt.total_seconds().to_numpy()
    parts = stamps.str.extract(_STAMP)
    if parts["first"].count() < stamps.count():
        return None
    dated = parts["date"].count() > 0
    days = _days(parts["date"] if dated or dates is None else pd.Series(dates).replace("", None))
    first, second, third = (parts[name].astype(float) for name in ("first", "second", "third"))
    half = parts["half"].str.lower()
    first = first.where(half.isna(), first % 12 + 12 * (half == "pm"))
    has_hours = bool(third.count() or half.count() or (dated and not parts["fraction"].count()))
    seconds = first * HOUR + second * 60 + third.fillna(0) if has_hours else first * 60 + second
    seconds = (seconds + _fraction(parts)).to_numpy()
    if days is None or not has_hours:
        return unwrapped(seconds, DAY if has_hours else HOUR)
    return seconds + days * DAY - (np.nanmin(seconds + days * DAY) if dated else 0.0)


def unwrapped(values: np.ndarray, period: float) -> np.ndarray:
    """For a clock or counter that starts again: a fall of most of a period is a step forward."""
    steps = pd.Series(values).ffill().diff().to_numpy()
    return values + period * np.cumsum(steps < -0.75 * period)


def _fraction(parts: pd.DataFrame) -> pd.Series:
    digits = parts["fraction"].fillna("0")
    if parts["mark"].isin([":", ";"]).any() and digits.str.len().max() <= 2:
        return digits.astype(float) / (digits.astype(float).max() + 1)  # a timecode counts frames
    return ("0." + digits).astype(float)


def _days(dates: pd.Series) -> np.ndarray | None:
    """Since the earliest. Of the ways to read 1/2/2020, the one in which the least time passes."""
    codes, texts = pd.factorize(dates)
    if len(texts) < 2:
        return np.zeros(len(dates)) if len(texts) else None
    readings = []
    for dayfirst in (False, True):
        parsed = pd.to_datetime(texts, format="mixed", dayfirst=dayfirst, errors="coerce", utc=True)
        if not parsed.isna().any():
            readings.append((parsed - parsed.min()).days.to_numpy(float))
    return np.append(min(readings, key=np.ptp), np.nan)[codes] if readings else None
