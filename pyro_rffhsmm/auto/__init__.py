"""``segment``: what it settles for the user, and how."""

from .segmenting import segment

__all__ = ["segment"]
