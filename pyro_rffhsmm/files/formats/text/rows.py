"""From lines to rows of cells."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from pyro_rffhsmm.files.formats.text.cells import is_number
from pyro_rffhsmm.util.notes import plural

Row = tuple[int, list[str]]  # the line number, and the cells
SAMPLE = 300  # lines that decide the layout; more than any preamble
LONGEST_QUOTE = 5  # lines; a quoted cell that runs on for more has lost its closing quote
SCORED_ROWS = 40  # from the middle of the sample, by which a delimiter is judged


def split_rows(path: Path | None, lines: list[str], delimiter: str) -> Iterator[Row]:
    """:param path: for errors. Without it, the rows just end at the first."""
    source = (re.sub(r"\s+", " ", line.strip()) for line in lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line + LONGEST_QUOTE:
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        if path is not None:
            raise ValueError(
                f"{path}, line {line}: a quote is never closed. Mend the line."
            ) from None


def is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()


def is_comment(cells: list[str], width: int) -> bool:
    marked = cells[0].lstrip().startswith(("#", "%", "//")) and not is_number(cells[0])
    if not marked:
        return False
    # A spreadsheet's #DIV/0! in a row of numbers is a fault to report, not a comment.
    is_error_code = cells[0].isupper() and " " not in cells[0] and len(cells) == width
    return not is_error_code


def find_delimiter(lines: list[str]) -> str:
    """The one that gives rows of one width with the most of their text in numbers."""
    sample = list(itertools.islice(filter(str.strip, lines), SAMPLE))

    def merit(delimiter: str) -> tuple[float, int]:
        rows = [cells for _, cells in split_rows(None, sample, delimiter)]
        if not rows:
            return 0.0, 0
        width, count = Counter(map(len, rows)).most_common(1)[0]
        scored = rows[len(rows) // 2 :][:SCORED_ROWS]
        cells = [cell for row in scored if len(row) == width for cell in row]
        numbers = [cell for cell in cells if is_number(cell) and " " not in cell.strip()]
        share = _characters(numbers) / max(1, _characters(cells))
        # A header of that width decides between one column of 1,5 and two of whole numbers.
        agreeing = count if width > 1 or not is_number("".join(rows[0])) else 0
        return round(share, 2), agreeing

    return max("\t;,| ", key=merit)


def _characters(cells: list[str]) -> int:
    return sum(len(cell) + 1 for cell in cells)


def ragged_error(path: Path, line: int, cells: list[str], width: int) -> ValueError:
    return ValueError(
        f"{path}, line {line}: {plural(len(cells), 'cell')}, where the table has {width}. "
        "Mend or delete the line; write NaN for a missing value."
    )
