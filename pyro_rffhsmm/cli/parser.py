"""The arguments of the ``rffhsmm`` command. To keep ``--help`` quick, this imports no torch."""

from argparse import ArgumentParser
from pathlib import Path

from pyro_rffhsmm import __version__


def build_parser() -> ArgumentParser:
    """Build the parser of the subcommands ``fit``, ``predict``, ``inspect`` and ``demo``."""
    parser = ArgumentParser(
        prog="rffhsmm", description="Find the recurring motions in unlabelled recordings."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="segment recordings, and save the model")
    _add_model_options(fit)
    _add_reading_options(fit)
    _add_seed_option(fit)
    _add_output_options(fit)

    predict = commands.add_parser("predict", help="label recordings with a saved model")
    predict.add_argument("model", type=Path, metavar="MODEL", help="a model.pt written by fit")
    _add_reading_options(predict)
    _add_output_options(predict)

    inspect = commands.add_parser("inspect", help="show what would be read, fitted and mended")
    _add_reading_options(inspect)

    demo = commands.add_parser("demo", help="segment the paper's motion-capture data")
    _add_seed_option(demo)
    _add_output_options(demo, Path("rffhsmm-demo"))
    return parser


def _add_model_options(command: ArgumentParser) -> None:
    """Add the options of ``fit`` for the model, the known labels, the chains and the sweeps."""
    group = command.add_argument_group(
        "model", "A duration is in frames, or in seconds as in 2.5s."
    )
    add = group.add_argument
    add("--classes", type=int, metavar="N", help="the number of motions (default: inferred)")
    add("--min-duration", metavar="D", help="the shortest segment (default: none)")
    add("--mean-duration", metavar="D", help="a typical segment (default: found by comparing fits)")
    add("--max-duration", metavar="D", help="the longest segment (default: none)")
    add(
        "--downsample",
        type=int,
        metavar="N",
        help="average blocks of N frames (default: by duration)",
    )
    add("--known", metavar="COLUMN", help="labels of some frames, which constrain and name classes")
    add(
        "--known-file",
        action="append",
        default=[],
        type=Path,
        metavar="FILE",
        help="the same as intervals: the report's corrections, or from Audacity, BORIS or ELAN",
    )
    add("--subject", metavar="COLUMN", help="names the performer (default: one for each recording)")
    add("--chains", type=int, default=6, metavar="N", help="independent attempts (default: 6)")
    add("--sweeps", type=int, metavar="N", help="full sweeps after the search")


def _add_reading_options(command: ArgumentParser) -> None:
    """Add the input files, and the options for reading them and mending sensor faults."""
    command.add_argument(
        "files", nargs="+", type=Path, metavar="FILE", help="recordings, or folders of them"
    )
    group = command.add_argument_group("reading", "Without a header, columns are numbered from 0.")
    add = group.add_argument
    add(
        "--columns",
        action="append",
        default=[],
        metavar="NAMES",
        help="the channels to fit, by name or pattern, as in 'hand_*,knee'",
    )
    add(
        "--ignore", action="append", default=[], metavar="COLUMN", help="leave out; may be repeated"
    )
    add("--section", metavar="NAME", help="the sheet, section or variable to read")
    add("--truth", metavar="COLUMN", help="labels to score against, never fitted")
    add(
        "--truth-file",
        action="append",
        default=[],
        type=Path,
        metavar="FILE",
        help="the same as intervals; may be repeated, or a folder",
    )
    add("--tier", metavar="NAME", help="the only ELAN tier or BORIS subject to take intervals from")
    add("--time", metavar="COLUMN", help="times, if the column's name does not show it")
    add("--recording", metavar="COLUMN", help="names each row's recording in one long table")
    add("--fps", type=float, help="frames a second, in place of what the files say")
    add("--encoding", help="of text that is not UTF-8, UTF-16 or cp1252")
    add("--decimal", choices=[".", ","], metavar="MARK", help="where the numbers leave it open")
    add(
        "--min-confidence",
        type=float,
        default=0.6,
        metavar="P",
        help="a tracker's points below it are missing (default: 0.6)",
    )
    add = command.add_argument_group(
        "mending",
        "KIND is lost, quaternions, angles, spikes or body. By default each is mended where it is "
        "plain. A saved model mends as it was fitted to.",
    ).add_argument
    add("--mend", action="append", default=[], metavar="KIND[=NAMES]", help="also where it is not")
    add("--no-mend", action="append", default=[], metavar="KIND", help="never; or all")


def _add_seed_option(command: ArgumentParser) -> None:
    """Add the option for the random seed."""
    command.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")


def _add_output_options(command: ArgumentParser, default: Path | None = None) -> None:
    """Add the options that say where and in which formats to write the results.

    :param default: the default of ``--out``. With None, the user must give that option.
    """
    add = command.add_argument
    where = "where to write" if default is None else f"default: {default}"
    add("--out", type=Path, default=default, required=default is None, metavar="DIR", help=where)
    add("--overwrite", action="store_true", help="replace earlier results in DIR")
    add(
        "--export",
        action="append",
        default=[],
        choices=["audacity", "boris", "elan"],
        help="also write the segments for this tool; may be repeated",
    )
    add("--segm", action="store_true", help="also write GP-HSMM's segmNNN.txt files")
