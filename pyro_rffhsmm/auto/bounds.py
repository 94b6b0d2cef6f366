"""Complete the bounds on a segment's duration, which a user gives in frames or seconds."""

import math
from typing import NamedTuple

from pyro_rffhsmm.models.common import check_durations
from pyro_rffhsmm.util.checks import check_count

Duration = int | float | str | None  # frames, or seconds as in "2.5s"
LONGEST_RATIO = 4  # to the mean; the duration prior gives a longer segment no real chance
# In the model's frames. A sweep's cost grows with both, and a template gains little from more.
USUAL_MEAN, LONGEST_MAX = 20, 100
# Where no bound is given. A longer activity is several segments of one class, so nothing is ruled
# out but what is too short to have a shape.
SHORTEST_SHARE, USUAL_RATIO = 1 / 6, 2.5


class Bounds(NamedTuple):
    """A segment's shortest, typical and longest duration."""

    shortest: int
    mean: float
    longest: int

    def allow(self, block: int) -> bool:
        """Whether some whole number of blocks is a possible duration."""
        return self.longest // block * block >= self.shortest

    def least_block(self) -> int:
        """How many frames to average, to bring the durations to a sweep's usual size."""
        block = max(round(self.mean / USUAL_MEAN), math.ceil(self.longest / LONGEST_MAX))
        while not self.allow(block):
            block += 1
        return block

    def halved(self) -> "Bounds":
        """For every other frame."""
        shortest, longest = math.ceil(self.shortest / 2), math.ceil(self.longest / 2)
        return Bounds(shortest, max(shortest, self.mean / 2), longest)

    def in_blocks(self, block: int) -> "Bounds":
        if not self.allow(block):
            raise ValueError(
                f"No whole number of blocks of {block} frames lasts {self.shortest} to "
                f"{self.longest} frames. Lower downsample, or widen the durations."
            )
        shortest, longest = math.ceil(self.shortest / block), self.longest // block
        return Bounds(shortest, min(max(self.mean / block, shortest), longest), longest)


def in_frames(name: str, duration: Duration, fps: float | None) -> float | None:
    """A number is frames; text such as ``"2.5s"`` is seconds."""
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


def complete_bounds(shortest: float | None, mean: float, longest: float | None) -> Bounds:
    """With the usual bounds, where none is given."""
    shortest = max(1, round(mean * SHORTEST_SHARE)) if shortest is None else shortest
    longest = math.ceil(USUAL_RATIO * mean) if longest is None else longest
    for name, value in (("min_duration", shortest), ("max_duration", longest)):
        check_count(name, int(value) if value == int(value) else value)  # 15.0 counts as whole
    check_durations(int(shortest), mean, int(longest))
    return Bounds(int(shortest), mean, min(int(longest), math.ceil(LONGEST_RATIO * mean)))
