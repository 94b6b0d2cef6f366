"""The ``rffhsmm`` command: its arguments and its errors. Nothing here imports torch."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from . import __version__


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rffhsmm", description="Find the recurring motions in unlabelled recordings."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help="segment recordings, and save the model")
    predict = commands.add_parser("predict", help="label recordings with a saved model")
    demo = commands.add_parser("demo", help="segment the paper's motion-capture data")
    predict.add_argument("model", type=Path, metavar="MODEL", help="a model.pt written by fit")

    add = fit.add_argument_group(
        "model", "A duration is in frames, or in seconds as in 2.5s."
    ).add_argument
    add("--classes", type=int, metavar="N", help="the number of motions (default: inferred)")
    add("--min-duration", metavar="D", help="the shortest segment (default: half the mean)")
    add("--mean-duration", metavar="D", help="a typical segment (default: proposed from the data)")
    add("--max-duration", metavar="D", help="the longest segment (default: twice the mean)")
    add(
        "--downsample",
        type=int,
        metavar="N",
        help="average blocks of N frames (default: by duration)",
    )
    add("--known", metavar="COLUMN", help="labels of some frames, which constrain and name classes")
    add("--chains", type=int, default=6, metavar="N", help="independent attempts (default: 6)")
    add("--sweeps", type=int, default=12, metavar="N", help="sweeps after the search (default: 12)")

    for command in (fit, predict):
        command.add_argument(
            "files", nargs="+", type=Path, metavar="FILE", help="tables, .npy, .npz or folders"
        )
        add = command.add_argument_group(
            "reading", "Without a header, columns are numbered from 0."
        ).add_argument
        add(
            "--ignore",
            action="append",
            default=[],
            metavar="COLUMN",
            help="leave out; may be repeated",
        )
        add("--truth", metavar="COLUMN", help="labels to score against, never fitted")
        add("--time", metavar="COLUMN", help="times, if the column's name does not show it")
        add("--recording", metavar="COLUMN", help="names each row's recording in one long table")
        add("--fps", type=float, help="frames a second, in place of a time column")
        add("--encoding", help="of text that is not UTF-8, UTF-16 or cp1252")
        add("--decimal", choices=[".", ","], metavar="MARK", help="where the numbers leave it open")
        add(
            "--min-confidence",
            type=float,
            default=0.6,
            metavar="P",
            help="for DeepLabCut points (default: 0.6)",
        )
        command.add_argument(
            "--out", type=Path, required=True, metavar="DIR", help="where to write"
        )
    demo.add_argument(
        "--out",
        type=Path,
        default=Path("rffhsmm-demo"),
        metavar="DIR",
        help="default: rffhsmm-demo",
    )
    for command in (fit, demo):
        command.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    for command in (fit, predict, demo):
        command.add_argument(
            "--overwrite", action="store_true", help="replace earlier results in DIR"
        )
        command.add_argument(
            "--segm", action="store_true", help="also write GP-HSMM's segmNNN.txt files"
        )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):  # names may hold what the terminal cannot show
        getattr(stream, "reconfigure", lambda errors: None)(errors="replace")
    try:
        from . import commands

        with warnings.catch_warnings(record=True) as caught:
            status: int = getattr(commands, options.command)(options)
        for warning in caught:
            if warning.category.__name__ != "NoteWarning":  # those have been printed as notes
                print(f"rffhsmm: warning: {warning.message}", file=sys.stderr)
        return status
    except (ValueError, OSError, MemoryError) as error:
        print(f"rffhsmm: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("rffhsmm: interrupted.", file=sys.stderr)
        return 130
