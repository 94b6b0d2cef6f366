"""Find where a table's data begins, and which line above it names the columns."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

from pyro_rffhsmm.files.formats.text.cells import is_number, parse_cell
from pyro_rffhsmm.files.formats.text.rows import Row, ragged_error
from pyro_rffhsmm.signals.channels import name_key


class Header(NamedTuple):
    names: list[str] | None
    width: int  # the number of columns
    first_line: int  # of the data


def find_header(path: Path, sample: list[Row], notes: list[str]) -> Header:
    """:param sample: the first rows that are not blank."""
    body = [cells for _, cells in sample if _count_numbers(cells)]
    if not body:
        raise ValueError(
            f"{path} holds no rows of numbers. Give a table with a row for each frame."
        )
    width = Counter(map(len, body)).most_common(1)[0][0]
    start = _first_data_row(sample, body, width)
    head = [(line, [cell.strip() for cell in cells]) for line, cells in sample[:start]]
    if names := _deeplabcut_names(head):
        return Header(names, width, head[-1][0] + 1)
    if not head and len(sample) > 1 and _numbers_its_columns(sample[0][1], sample[1][1]):
        line, cells = sample[0]
        notes.append(f"Took line {line}, which numbers the columns, as the header.")
        return Header([cell.strip() for cell in cells], width, line + 1)

    filled = max(sum(bool(cell.strip()) for cell in row) for row in body if len(row) == width)
    header_line, names = _line_of_names(path, head, width, filled)
    first_line = sample[start][0]
    if names is not None:  # a row of numbers below the header is data, however short
        below = (line for line, cells in head if line > header_line and _has_digits(cells))
        first_line = next(below, first_line)
    for line, cells in head:
        if line != header_line and line < first_line:
            text = " ".join(filter(None, cells))
            notes.append(f"Skipped line {line}, above the data: {text[:40]!r}.")
    return Header(names, width, first_line)


def _count_numbers(cells: list[str]) -> int:
    """Marks of a missing value count; empty cells do not."""
    return sum(bool(cell.strip()) and is_number(cell) for cell in cells)


def _count_words(cells: list[str]) -> int:
    return sum(not is_number(cell) for cell in cells)


def _has_digits(cells: list[str]) -> bool:
    """Whether a row has numbers other than the dashes that stand for "no unit"."""
    return _count_numbers(cells) > cells.count("-")


def _first_data_row(sample: list[Row], body: list[list[str]], width: int) -> int:
    """The index of the first row with the body's width, and no more words than its rows have."""
    words = Counter(_count_words(cells) for cells in body if len(cells) == width)
    usual = words.most_common(1)[0][0]

    def is_data(cells: list[str], slips: int = 0) -> bool:
        no_units = "-" in cells and not any(map(str.isdigit, "".join(cells)))
        if len(cells) != width or (no_units and len(body) > 1):
            return False
        return _count_numbers(cells) > 0 and _count_words(cells) <= usual + slips

    rows = [cells for _, cells in sample]
    start = next((index for index, cells in enumerate(rows) if is_data(cells)), 0)
    while start and is_data(rows[start - 1], slips=_count_numbers(rows[start - 1])):
        start -= 1  # a first row with a slip in it must be reported, not taken for a header
    return start


def _deeplabcut_names(head: list[Row]) -> list[str] | None:
    """Names such as ``mouse1_nose_x``, if the header is DeepLabCut's."""
    kinds = [name_key(cells[0]) for _, cells in head]
    if kinds[-2:] != ["bodyparts", "coords"]:
        return None
    depth = 3 if kinds[-3:-2] == ["individuals"] else 2
    levels = [cells[1:] for _, cells in head[-depth:]]
    return ["frame", *("_".join(parts) for parts in zip(*levels, strict=False))]


def _numbers_its_columns(first: list[str], second: list[str]) -> bool:
    """Whether the first row counts 0, 1, 2 or 1, 2, 3, above a row that has fractions."""
    cells = [cell.strip() for cell in first if cell.strip()]
    counting = cells in ([str(n + base) for n in range(len(cells))] for base in (0, 1))
    fractions = any((parse_cell(cell, ".") or 0) % 1 > 0 for cell in second)
    return counting and len(cells) > 1 and fractions


def _line_of_names(
    path: Path, head: list[Row], width: int, filled: int
) -> tuple[int, list[str] | None]:
    """The last line with a word for nearly every one of the ``filled`` columns; units come last."""
    candidates = []
    for line, cells in head:
        if cells[0].startswith(("#", "%")):  # as numpy.savetxt writes a header
            bare = [cells[0].lstrip("#% "), *cells[1:]]
            cells = bare[1:] if len(bare) > width and not bare[0] else bare
        given = [cell for cell in cells if cell]
        enough = len(given) >= max(filled - 1, min(2, filled))  # an index column has no name
        if enough and not any(cells[width:]) and _count_words(cells):
            are_units = len(set(given)) < len(given) or all(cell[0] in "([" for cell in given)
            candidates.append((not are_units, line, cells[:width]))
    if not candidates:
        for line, cells in head:
            if _count_numbers(cells) and not _count_words(cells):
                raise ragged_error(path, line, cells, width)
        return 0, None
    _, line, names = max(candidates)
    if len(names) < filled:
        raise ragged_error(path, line, names, filled)
    return line, names + [""] * (width - len(names))
