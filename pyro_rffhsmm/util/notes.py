"""Telling users what was decided for them."""

import warnings
from collections.abc import Iterable, Sequence


class NoteWarning(UserWarning):
    """Something to know about recordings or a fit. It is also in their ``notes``."""


def warn_of(notes: Iterable[str]) -> None:
    """Give each note as a warning, at the line that called the caller."""
    for note in notes:
        warnings.warn(note, NoteWarning, stacklevel=3)


def plural(count: int, noun: str) -> str:
    """As in "1 class" and "2,000 frames"."""
    if count != 1:
        noun += "es" if noun.endswith("s") else "s"
    return f"{count:,} {noun}"


def abridge(names: Sequence[str], limit: int = 6) -> str:
    """As in "a, b and 3 more"."""
    shown = ", ".join(names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"
