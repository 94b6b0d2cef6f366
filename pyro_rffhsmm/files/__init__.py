"""Reading recordings from files, and writing what a fit found."""

from .reading import read

__all__ = ["read"]
