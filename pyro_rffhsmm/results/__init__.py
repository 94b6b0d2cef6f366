"""What a fit returns: its draws and labels, their use on new data, and their file."""

from .result import Result, load

__all__ = ["Result", "load"]
