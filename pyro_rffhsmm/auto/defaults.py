"""The defaults of ``segment``: the bounds on a segment's duration.

A user gives durations in recorded frames or in seconds, and may leave any of them out. Before
fitting, ``segment`` averages *blocks* of consecutive recorded frames, so one frame of the model is
one block. ``options.py`` uses this module to fill in missing bounds and convert them to blocks.

A *template* is a class's mean trajectory.
"""

import math
from typing import NamedTuple

from pyro_rffhsmm.models.base import check_durations
from pyro_rffhsmm.util.checks import check_count

# A duration as a user gives it: a number of frames, or seconds as text such as "2.5s".
Duration = int | float | str | None

# The default shortest duration, as a multiple of the mean duration. A shorter segment has no
# visible shape.
DEFAULT_SHORTEST_RATIO = 1 / 6
# The default longest duration, as a multiple of the mean. A longer activity is still possible, as
# several segments of one class.
DEFAULT_LONGEST_RATIO = 2.5
# A longest duration that the user gives is capped at this multiple of the mean, because the prior
# gives longer segments a negligible probability.
MAX_LONGEST_RATIO = 4
# The default block size brings the mean duration to about this many blocks. With more blocks, a
# sweep costs more and a template gains little.
TARGET_MEAN_BLOCKS = 20
# The default block size also brings the longest duration to at most this many blocks.
MAX_LONGEST_BLOCKS = 100


class DurationBounds(NamedTuple):
    """The limits on a segment's duration, together with the typical duration, ``mean``.

    The unit is recorded frames, or blocks after ``in_blocks``.
    """

    shortest: int
    mean: float
    longest: int

    def allows_block_size(self, block_size: int) -> bool:
        """Return whether some whole number of blocks of this size is an allowed duration."""
        return self.longest // block_size * block_size >= self.shortest

    def default_block_size(self) -> int:
        """Return how many frames to average, so that a typical segment has about 20 blocks.

        The size is raised if the longest segment would have over ``MAX_LONGEST_BLOCKS`` blocks, or
        if no whole number of blocks would be an allowed duration.
        """
        block_size = max(
            round(self.mean / TARGET_MEAN_BLOCKS), math.ceil(self.longest / MAX_LONGEST_BLOCKS)
        )
        while not self.allows_block_size(block_size):
            block_size += 1
        return block_size

    def in_blocks(self, block_size: int) -> "DurationBounds":
        """Convert the bounds from frames to blocks, without widening the limits.

        The shortest duration is rounded up, and the longest duration is rounded down. The mean is
        not rounded, but is clamped to lie between the new limits.

        :raises ValueError: if no whole number of blocks is an allowed duration.
        """
        if not self.allows_block_size(block_size):
            raise ValueError(
                f"No whole number of blocks of {block_size} frames lasts {self.shortest} to "
                f"{self.longest} frames. Lower downsample, or widen the durations."
            )
        shortest = math.ceil(self.shortest / block_size)
        longest = self.longest // block_size
        mean = min(max(self.mean / block_size, shortest), longest)
        return DurationBounds(shortest, mean, longest)


def duration_in_frames(name: str, duration: Duration, fps: float | None) -> float | None:
    """Convert a duration argument of ``segment`` to recorded frames. None stays None.

    :param name: the name of the argument, for error messages.
    :param duration: a number of frames, which is returned as it is; or seconds as text such as
        ``"2.5s"``, which are rounded to a whole number of frames, and to at least one.
    :raises ValueError: if the duration is not a positive finite number, or if it is in seconds and
        ``fps`` is None.
    """
    if duration is None:
        return None
    text = str(duration).strip().lower()
    try:
        value = float(text.removesuffix("s"))
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise ValueError(
            f"{name} must be a positive number of frames, or seconds as in 2.5s, not {duration!r}."
        )
    if not text.endswith("s"):
        return value
    if fps is None:
        raise ValueError(
            f"{name} is in seconds, which needs a time column or the frame rate (fps)."
        )
    return max(1, round(value * fps))


def complete_bounds(shortest: float | None, mean: float, longest: float | None) -> DurationBounds:
    """Return bounds in recorded frames, with a default for each limit that is None.

    Even a longest duration that the user gave is capped at ``MAX_LONGEST_RATIO`` times the mean.

    :raises ValueError: if a limit is not a whole number, or if ``shortest <= mean <= longest`` does
        not hold.
    """
    if shortest is None:
        shortest = max(1, round(mean * DEFAULT_SHORTEST_RATIO))
    if longest is None:
        longest = math.ceil(DEFAULT_LONGEST_RATIO * mean)
    for name, value in (("min_duration", shortest), ("max_duration", longest)):
        check_count(name, int(value) if value == int(value) else value)  # 15.0 counts as whole
    check_durations(int(shortest), mean, int(longest))
    capped_longest = min(int(longest), math.ceil(MAX_LONGEST_RATIO * mean))
    return DurationBounds(int(shortest), mean, capped_longest)
