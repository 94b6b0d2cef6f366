"""Notes, which tell the user what was decided for them and what may be wrong.

Inside the package a note is a :class:`Note`, so that code can select notes by their kind and
severity, and never by their wording. Users get them as strings, in ``result.notes`` and
``recordings.notes``.
"""

import warnings
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple


class NoteWarning(UserWarning):
    """A warning about recordings, a fit or a prediction.

    A warning from reading is also kept as text in ``recordings.notes``, and a warning from fitting
    is kept in ``result.notes``.
    """


class NoteKind(Enum):
    """What a note is about."""

    READING = auto()  # how a file was read
    CLOCK_UNIT = auto()  # a time column's unit was guessed; irrelevant if the user gives fps
    PREPARATION = auto()  # sensor faults were repaired or are suspected, or data were resampled
    SETTINGS = auto()  # a setting that the user left out was chosen for them
    BACKGROUND = auto()  # which class holds the frames that belong to no repeated motion
    INTERRUPTED = auto()  # Ctrl-C ended the run early
    CONVERGENCE = auto()  # the draws may not represent the posterior
    CHAIN_DISAGREEMENT = auto()  # the chains found different segmentations
    FIXED_PARAMS = auto()  # the model has `pyro.param` values that were not learnt
    DURATION_BOUND = auto()  # a bound cuts off much of a learnt distribution of durations
    PREDICTION = auto()  # an answer for new recordings may be wrong


class Severity(Enum):
    """Whether a note is only recorded, or is also issued as a :class:`NoteWarning`."""

    INFO = auto()
    WARNING = auto()


class Note(NamedTuple):
    """One message for the user. ``str(note)`` is "source: text", or just the text if no source."""

    kind: NoteKind
    severity: Severity
    text: str
    source: str = ""  # names of files, if the note applies to only some of the files that were read

    @classmethod
    def info(cls, kind: NoteKind, text: str) -> "Note":
        """Build a note that is only recorded."""
        return cls(kind, Severity.INFO, text)

    @classmethod
    def warning(cls, kind: NoteKind, text: str) -> "Note":
        """Build a note that is also issued as a warning."""
        return cls(kind, Severity.WARNING, text)

    def as_warning(self) -> "Note":
        """Return this note with its severity raised to a warning."""
        return self._replace(severity=Severity.WARNING)

    def with_severity_label(self) -> str:
        """Return the note as a string, with "Warning: " before the text if it is a warning."""
        label = "Warning: " if self.severity is Severity.WARNING else ""
        return str(self._replace(text=label + self.text))

    def __str__(self) -> str:
        return f"{self.source}: {self.text}" if self.source else self.text


def issue_warnings(notes: Iterable[Note]) -> None:
    """Issue a :class:`NoteWarning` for each note that is a warning.

    Call this from a public function: the warning points at the line that called that function.
    """
    for note in notes:
        if note.severity is Severity.WARNING:
            warnings.warn(str(note), NoteWarning, stacklevel=3)


def plural(count: int, noun: str) -> str:
    """Format a count with its noun, as in "1 class" and "2,000 frames"."""
    if count != 1:
        noun += "es" if noun.endswith("s") else "s"
    return f"{count:,} {noun}"


def abridge(names: Sequence[str], limit: int = 6) -> str:
    """Join the first ``limit`` names and count the rest: "a, b and 3 more" if the limit is 2."""
    shown = ", ".join(names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"
