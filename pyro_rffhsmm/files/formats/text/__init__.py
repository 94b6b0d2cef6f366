"""Tables as text. ``layout`` works out the head of the file, and ``body`` reads the rest."""

from .layout import read_text

__all__ = ["read_text"]
