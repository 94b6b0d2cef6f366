"""Recordings as ``read`` and ``datasets`` return them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import overload

import numpy as np
import pandas as pd

from pyro_rffhsmm.util.notes import abridge, plural


@dataclass(eq=False)
class Recordings(Sequence[pd.DataFrame]):
    """A list of DataFrames, one a recording, with what else is known of them.

    :ivar times: for each recording, each frame's time in seconds, or None.
    :ivar fps: frames a second; None if that is unknown, or differs between them.
    :ivar truth: for each recording, a label a frame, for scoring only; or None.
    :ivar notes: what the reader decided on the user's behalf.
    :ivar known: for each recording, a label or None a frame, to pass as ``labels``; or None.
    :ivar subjects: for each recording, its performer, to pass as ``subjects``; or None.
    """

    signals: list[pd.DataFrame]
    names: list[str]
    times: list[np.ndarray] | None = None
    fps: float | None = None
    truth: list[np.ndarray] | None = None
    notes: list[str] = field(default_factory=list)
    known: list[np.ndarray] | None = None
    subjects: list[str] | None = None

    def __len__(self) -> int:
        return len(self.signals)

    @overload
    def __getitem__(self, index: int) -> pd.DataFrame: ...

    @overload
    def __getitem__(self, index: slice) -> list[pd.DataFrame]: ...

    def __getitem__(self, index: int | slice) -> pd.DataFrame | list[pd.DataFrame]:
        return self.signals[index]

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return iter(self.signals)

    def __repr__(self) -> str:
        frames, channels = sum(map(len, self.signals)), list(map(str, self.signals[0].columns))
        missing = sum(int(table.isna().to_numpy().sum()) for table in self.signals)
        lines = [
            f"{plural(len(self), 'recording')}: {abridge(self.names)}",
            plural(frames, "frame") + (f" at {self.fps:.4g} fps" if self.fps else ""),
            f"{plural(len(channels), 'channel')}: {abridge(channels, 12)}",
        ]
        if missing:
            lines.append(plural(missing, "missing value"))
        return "\n".join(lines + self.notes)
