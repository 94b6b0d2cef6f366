"""The ``rffhsmm`` command. Until a command runs, nothing here imports torch."""

import io
import sys
import warnings
from collections.abc import Sequence

from pyro_rffhsmm.util.notes import NoteWarning

from .parser import build_parser

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status. A user's mistake gets one line."""
    options = build_parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):  # names may hold what the terminal cannot show
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        from .commands import COMMANDS

        with warnings.catch_warnings(record=True) as caught:
            status = COMMANDS[options.command](options)
        for warning in caught:
            if warning.category is not NoteWarning:  # those have been printed as notes
                print(f"rffhsmm: warning: {warning.message}", file=sys.stderr)
        return status
    except (ValueError, OSError, MemoryError, ImportError) as error:
        print(f"rffhsmm: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("rffhsmm: interrupted.", file=sys.stderr)
        return 130
