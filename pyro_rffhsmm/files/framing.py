"""Which frame each row is, so that lost frames keep their places."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

COARSE = 0.25  # of the steps; if more are zero, rows share stamps, and are spread between them
# A clock is regular if nearly all steps are this close to a whole number of frames.
CLOSE, NEARLY_ALL = 0.25, 0.9
LONG_STEP = 3  # times nearly all of an irregular clock's steps: only that is a gap
LONGEST_BURST = 50  # rows that a radio delivers at once
ROUNDING = 1.2  # steps; rounded times stray from an even clock by no more
SMOOTHING = 5  # rows; a stamp that is late or early for fewer has lost no frame


class Framing(NamedTuple):
    frames: np.ndarray  # each row's, from zero
    times: np.ndarray | None  # each row's, with none missing or repeated


def frame_rows(size: int, times: np.ndarray | None, counter: np.ndarray | None) -> Framing:
    """By the counter if there is one, or else by the times."""
    frames = np.arange(size)
    if counter is not None and (filled := _filled(counter, frames)) is not None:
        frames = np.maximum.accumulate((filled - filled[0]).round() - frames) + frames
    if times is not None:
        times = _filled(times, frames)
    is_coarse = False
    if times is not None:
        times = _bursts_as_stamps(times)
        if is_coarse := bool(np.count_nonzero(np.diff(times) == 0) > COARSE * size):
            times = _spread(times)
    if times is not None and counter is None:
        frames = frames + np.append(0, _lost_frames(np.diff(times), is_coarse).cumsum())
    return Framing(frames.astype(float), times)


def _filled(values: np.ndarray, frames: np.ndarray) -> np.ndarray | None:
    """Missing cells by interpolation, and at the ends at the usual pace. None without a pace."""
    seen = np.isfinite(values)
    if seen.all():
        return values
    if seen.sum() < 2:
        return None
    pace = np.median(np.diff(values[seen]) / np.diff(frames[seen]))
    beyond = frames - frames.clip(frames[seen][0], frames[seen][-1])
    return np.interp(frames, frames[seen], values[seen]) + pace * beyond


def _bursts_as_stamps(times: np.ndarray) -> np.ndarray:
    """Rows that arrive in regular bursts all get the time of their burst's first."""
    steps = np.diff(times)
    waits = np.flatnonzero(steps > LONG_STEP * np.median(steps)) if len(steps) else steps
    if len(waits) < max(3, len(times) / LONGEST_BURST):
        return times
    if any(
        np.subtract(*np.quantile(x, [0.9, 0.1])) > np.median(x) / 2
        for x in (np.diff(waits), steps[waits])
    ):
        return times
    first = np.append(0, waits + 1)
    return times[first].repeat(np.diff(first, append=len(times)))


def _spread(times: np.ndarray) -> np.ndarray | None:
    """Rows that share a stamp fill the time until the next."""
    stamps, first, count = np.unique(times, return_index=True, return_counts=True)
    if len(stamps) < 2:
        return None
    wait = np.diff(stamps)
    inner = slice(1, None) if len(wait) > 1 else slice(None)  # the first stamp may be begun
    usual = np.median(wait[inner] / count[:-1][inner])
    is_pause = wait > 1.5 * np.maximum(np.median(wait), usual * count[:-1])
    step = np.append(np.where(is_pause, usual, wait / count[:-1]), usual)
    if step[0] > usual:
        stamps[0], step[0] = stamps[1] - usual * count[0], usual
    return stamps.repeat(count) + (np.arange(len(times)) - first.repeat(count)) * step.repeat(count)


def _lost_frames(steps: np.ndarray, is_coarse: bool) -> np.ndarray:
    """How many frames fell out in each step."""
    lost = np.zeros(len(steps))
    if not (steps > 0).any() or steps.max() <= 1.5 * (usual := np.median(steps[steps > 0])):
        return lost
    size = steps / steps[steps <= 1.5 * usual].mean()
    clock = np.append(0, steps[size < 2.5].cumsum())  # without its pauses
    rows = np.arange(len(clock))
    strays = np.ptp(clock - np.polyfit(rows, clock, 1)[0] * rows) / usual
    is_rounded = np.count_nonzero(size.round() == 2) > 2 and strays < ROUNDING  # 90 fps in 0.01 s
    if is_coarse or is_rounded or (np.abs(size - size.round()) < CLOSE).mean() < NEARLY_ALL:
        is_gap = steps > LONG_STEP * np.quantile(steps, NEARLY_ALL, method="lower")
        return np.where(is_gap, (steps / steps[~is_gap].mean()).round() - 1, 0)
    behind = median_filter(np.append(0, np.cumsum(size - 1)), SMOOTHING, mode="nearest")
    return np.where(size > 1.5, np.diff(behind).round().clip(0), lost)


def parts_within(frames: np.ndarray, most_missing: float) -> list[slice]:
    """The rows, divided at the longest gaps until the rest add up to at most so many frames."""
    gaps = np.diff(frames) - 1
    if gaps.sum() <= most_missing:
        return [slice(0, len(frames))]
    order = gaps.argsort()
    cuts = np.sort(order[gaps[order].cumsum() > most_missing]) + 1
    return [slice(*pair) for pair in zip([0, *cuts], [*cuts, len(frames)], strict=True)]


def placed(values: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """A value for each frame, from those of the rows; missing where there is no row."""
    if frames[-1] + 1 == len(frames):
        return values
    whole = np.full(frames[-1] + 1, None if values.dtype == object else np.nan, dtype=values.dtype)
    whole[frames] = values
    return whole


def times_of_frames(times: np.ndarray, frames: np.ndarray) -> np.ndarray | None:
    return _filled(placed(times, frames), np.arange(frames[-1] + 1))
