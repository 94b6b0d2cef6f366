"""Pictures of a result, of which ``plots`` is the public face; and the page that explores it."""

from .page import write_report

__all__ = ["write_report"]
