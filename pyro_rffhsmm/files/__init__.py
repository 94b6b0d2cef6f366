"""Reading recordings from files, and writing what a fit found."""

from .intervals.exporting import write_intervals
from .intervals.importing import read_intervals
from .reading import read

__all__ = ["read", "read_intervals", "write_intervals"]
