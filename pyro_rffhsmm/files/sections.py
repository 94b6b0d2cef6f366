"""Choose among the tables of one file: its sections, sheets or variables."""

from pathlib import Path

from pyro_rffhsmm.files.intervals.recognising import holds_intervals
from pyro_rffhsmm.files.table import WARNING, ReadOptions, Table
from pyro_rffhsmm.signals.channels import matches, name_key
from pyro_rffhsmm.signals.points import find_places
from pyro_rffhsmm.util.notes import abridge


class NoRecording(ValueError):
    """A file holds something else, so that in a folder it is passed over."""


def only_intervals(path: Path) -> NoRecording:
    return NoRecording(
        f"{path} holds labelled intervals. Give the recording that they belong to, and this file "
        "as --known-file or --truth-file."
    )


def choose_tables(path: Path, tables: list[Table], options: ReadOptions) -> list[Table]:
    """Those with the same columns are all recordings. Of several kinds, one is read.

    That is the one with the columns asked for; or else with tracked points; or else the largest.
    """
    tables = [table for table in tables if table.columns and len(table.columns[0].values)]
    if not tables:
        raise ValueError(
            f"{path} holds no rows of numbers. Give a table with a row for each frame."
        )
    if all(map(holds_intervals, tables)):
        raise only_intervals(path)
    if options.section is not None and any(table.name for table in tables):
        chosen = [table for table in tables if matches(table.name, options.section)]
        if not chosen:
            names = abridge([table.name for table in tables], 20)
            raise ValueError(f"{path} has no section {options.section!r}. It has: {names}.")
        return chosen
    kinds: dict[frozenset[str], list[Table]] = {}
    for table in tables:
        kinds.setdefault(frozenset(name_key(c.name) for c in table.columns), []).append(table)

    def merit(kind: list[Table]) -> tuple[int, bool, int]:
        names = [column.name for column in kind[0].columns]
        wanted = sum(any(matches(name, own) for name in names) for own in options.columns)
        cells = sum(len(table.columns[0].values) for table in kind) * len(names)
        return wanted, len(find_places(names)) > 1, cells

    chosen = max(kinds.values(), key=merit)
    if others := [repr(table.name) for table in tables if all(table is not own for own in chosen)]:
        names = abridge([repr(table.name) for table in chosen], 3)
        note = f"Read {names}, and not {abridge(others)}, of other columns. Choose with --section."
        chosen[0].notes.append(note if options.columns else WARNING + note)
    return chosen
