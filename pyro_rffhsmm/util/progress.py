"""One progress bar, for a run or for several stages of unequal work."""

import sys
from collections.abc import Callable

from tqdm import tqdm

QUIET_SECONDS = 2  # a run that is over sooner shows no bar, unless one was asked for


class Progress:
    """A context. The time left follows from the work that is expected.

    :param wanted: whether to show it; by default in a terminal or notebook, after a moment.
    """

    def __init__(self, wanted: bool | None) -> None:
        watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._expected: dict[str, float] = {}
        self._bar = tqdm(
            total=1,
            disable=not (watched if wanted is None else wanted),
            delay=0 if wanted else QUIET_SECONDS,
            bar_format="{l_bar}{bar}| {elapsed}, {remaining} left",
            smoothing=0,
            leave=False,
        )

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *details: object) -> None:
        self._bar.close()

    def expect(self, stage: str, work: float) -> None:
        """Announce a stage to come, or correct its work; in any one unit."""
        self._expected[stage] = work
        self._bar.total = self._bar.n + sum(self._expected.values())

    def begin(self, stage: str, num_steps: int) -> Callable[[], None]:
        """What to call after each of the stage's steps. One that ended early counts as done."""
        work, bar = self._expected.pop(stage, 0.0), self._bar
        bar.n = max(bar.n, bar.total - work - sum(self._expected.values()))
        bar.set_description(stage, refresh=False)
        stop = min(bar.n + work, bar.total)

        def advance() -> None:
            bar.update(max(0.0, min(work / max(num_steps, 1), stop - bar.n)))

        return advance
