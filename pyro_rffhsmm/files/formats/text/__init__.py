"""Tables as text: find the encoding, the delimiter, the header and the decimal mark."""

from .body import read_text

__all__ = ["read_text"]
