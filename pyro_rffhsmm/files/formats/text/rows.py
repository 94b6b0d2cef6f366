"""From lines to rows of cells."""

import csv
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from pyro_rffhsmm.files.formats.text.cells import count_numbers, is_list, is_number
from pyro_rffhsmm.util.notes import plural

Row = tuple[int, list[str]]  # the line number, and the cells
SAMPLE = 300  # lines that decide the layout; more than any preamble
LONGEST_QUOTE = 12  # lines; a quoted cell that runs on for more has lost its closing quote
BY_CHANCE = 0.8  # spaces also split words and hide empty cells, so they must do better
SCORED_ROWS = 40  # from the middle of the sample, by which a delimiter is judged


def split_rows(
    path: Path | None, lines: list[str], delimiter: str, first: int = 1
) -> Iterator[Row]:
    """:param path: for errors. Without it, the rows just end at the first.
    :param first: the number of the first line.
    """
    source = (" ".join(line.split()) if delimiter == " " else f"{line}\n" for line in lines)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            if first + reader.line_num > line + LONGEST_QUOTE:
                raise csv.Error
            yield line, cells
            line = first + reader.line_num
    except csv.Error:
        if path is not None:
            raise ValueError(
                f"{path}, line {line}: a quote is never closed. Mend the line."
            ) from None


def is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()


def is_comment(cells: list[str], width: int) -> bool:
    marked = cells[0].lstrip().startswith(("#", "%", "//", "```")) and not is_number(cells[0])
    if not marked:
        return False
    # A spreadsheet's #DIV/0! in a row of numbers is a fault to report, not a comment.
    is_error_code = cells[0].isupper() and " " not in cells[0] and len(cells) == width
    return not is_error_code


def is_title(cells: list[str], textual: set[int], width: int) -> bool:
    """Whether a row has no numbers, and is not one that only fills the table's columns of text."""
    filled = {index for index, cell in enumerate(cells) if cell.strip()}
    is_row = len(cells) >= width and filled <= textual and len(textual) < width
    return bool(filled) and not is_row and not count_numbers(cells)


def find_delimiter(lines: list[str]) -> str:
    """The one that gives rows of one width with the most of their text in numbers."""
    sample = [line for line in lines if line.strip() and not line.startswith("//")][:SAMPLE]

    def merit(delimiter: str) -> tuple[float, int, int]:
        rows = [cells for _, cells in split_rows(None, sample, delimiter)]
        if not rows:
            return 0.0, 0, 0
        width, count = Counter(map(len, rows)).most_common(1)[0]
        scored = rows[len(rows) // 2 :][:SCORED_ROWS]
        cells = [cell for row in scored if len(row) == width for cell in row]
        numbers = [
            cell
            for cell in cells
            if (is_number(cell) and " " not in cell.strip()) or (is_list(cell) and width > 1)
        ]
        numbers = [
            cell for cell in numbers if width > 1 or cell.count(",") < 2
        ]  # as in 500,668,681
        share = _characters(numbers) / max(1, _characters(cells))
        # A header of that width decides between one column of 1,5 and two of whole numbers.
        agreeing = count if width > 1 or not is_number("".join(rows[0])) else 0
        return round(share * (BY_CHANCE if delimiter == " " else 1), 2), agreeing, width

    return max("\t;,| ", key=merit)


def _characters(cells: list[str]) -> int:
    return sum(len(cell) + 1 for cell in cells)


def ragged_error(path: Path, line: int, cells: list[str], width: int) -> ValueError:
    return ValueError(
        f"{path}, line {line}: {plural(len(cells), 'cell')}, where the table has {width}. "
        "Mend or delete the line; write NaN for a missing value."
    )
