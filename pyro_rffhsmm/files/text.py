"""Find the table in a text file: its encoding, delimiter, header and decimal mark."""

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..recordings import abridge, name_key, plural
from .cells import decimal_mark, is_number, parse, parse_column, resembles_number, tidy

Row = tuple[int, list[str]]  # the line number, and the cells
SAMPLE = 300  # lines that decide the layout
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Column(NamedTuple):
    name: str
    values: np.ndarray  # NaN where the cell is missing or text
    words: dict[int, str]  # by row, the cells that are text, or all if they were asked for
    is_text: np.ndarray


class Table(NamedTuple):
    columns: list[Column]
    named: bool
    lines: np.ndarray | None  # each row's line in the file
    notes: list[str]


def read_text(path: Path, encoding: str | None, decimal: str | None, verbatim: set[str]) -> Table:
    """:param verbatim: the keys of columns whose cells are wanted as written."""
    notes: list[str] = []
    lines = re.split(r"\r*\n|\r", _decode(path, encoding, notes).rstrip("\x1a\0"))
    delimiter = _delimiter(lines)
    sample = list(itertools.islice(_filled(_rows(path, lines, delimiter), []), SAMPLE))
    names, width, first = _header(path, sample, notes)
    cells = [(line, cell) for line, row in sample if line >= first for cell in row]
    decimal = decimal or decimal_mark(cell for _, cell in cells)
    if decimal is None:
        line, cell = next(pair for pair in cells if "," in pair[1] and is_number(pair[1]))
        raise ValueError(
            f"{path}, line {line}: the comma in {cell!r} may mark decimals or thousands. "
            "Say which mark is the decimal one, with --decimal , or --decimal ."
        )
    titles = names or [str(index) for index in range(width)]
    blank: list[int] = []
    body = _filled((row for row in _rows(path, lines, delimiter) if row[0] >= first), blank)
    body = (row for row in body if not _is_comment(row[1], width))
    columns, numbers = _columns(path, body, titles, decimal, verbatim)
    if inside := [str(line) for line in blank if line < numbers[-1]]:
        notes.append(
            f"Skipped {plural(len(inside), 'blank row')} (line {abridge(inside, 3)}). "
            "To keep one as a missing frame, write NaN in it."
        )
    # Trailing delimiters, and margins in a spreadsheet, leave columns with nothing in them.
    columns = [
        column
        for column in columns
        if (names and column.name)
        or column.words
        or not np.isnan(column.values).all()
        or (not names and any(row[int(column.name) :][:1] not in ([], [""]) for _, row in sample))
    ]
    return Table(columns, names is not None, numbers, notes)


def _decode(path: Path, encoding: str | None, notes: list[str]) -> str:
    raw = path.read_bytes()
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"\x1f\x8b", b"MATLAB")):
        raise ValueError(f"{path} is a workbook, archive or other binary file. Export it as CSV.")
    marked = next((name for mark, name in _BOMS if raw.startswith(mark)), None)
    if marked is None and raw[:200].count(0) > len(raw[:200]) // 4:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding. Try cp1252 or shift_jis.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        if encoding or marked:
            raise ValueError(
                f"{path}, line {line}: not valid {encoding or marked}. Give the right --encoding."
            ) from None
        # Digits are the same in every code page, so a wrong guess can only garble names.
        text = raw.decode("utf-8", "replace")
        stray = text.count("\ufffd") < len(re.findall("[^\0-\x7f\ufffd]", text)) / 2
        text = text if stray else raw.decode("cp1252", "replace")
        notes.append(
            f"Warning: line {line} is not UTF-8, so some names may be garbled; give --encoding."
        )
    if "\0" in text.rstrip("\0"):
        line = text[: text.index("\0")].count("\n") + 1
        raise ValueError(f"{path}, line {line}: binary data. Give a text table, .npy or .npz file.")
    return text.replace("\ufeff", "")


def _rows(path: Path | None, lines: list[str], delimiter: str) -> Iterator[Row]:
    source = (re.sub(r"\s+", " ", line.strip()) for line in lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line + 5:
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        if path is not None:
            raise ValueError(
                f"{path}, line {line}: a quote is never closed. Mend the line."
            ) from None


def _filled(rows: Iterator[Row], blank: list[int]) -> Iterator[Row]:
    for line, cells in rows:
        if "".join(cells).strip():
            yield line, cells
        else:
            blank.append(line)


def _is_comment(cells: list[str], width: int) -> bool:
    hashed = cells[0].lstrip().startswith(("#", "%", "//")) and not is_number(cells[0])
    # A spreadsheet's #DIV/0! in a row of numbers is a fault to report, not a comment.
    return hashed and not (cells[0].isupper() and len(cells) == width and " " not in cells[0])


def _delimiter(lines: list[str]) -> str:
    """The one that gives rows of one width with the most of their text in numbers."""
    sample = list(itertools.islice(filter(str.strip, lines), SAMPLE))

    def merit(delimiter: str) -> tuple[float, int]:
        rows = [cells for _, cells in _rows(None, sample, delimiter)]
        if not rows:
            return 0.0, 0
        width, count = Counter(map(len, rows)).most_common(1)[0]
        cells = [cell for row in rows[len(rows) // 2 :][:40] if len(row) == width for cell in row]
        share = sum(len(cell) + 1 for cell in cells if is_number(cell) and " " not in cell.strip())
        # A header of that width decides between one column of 1,5 and two of whole numbers.
        agrees = count if width > 1 or not is_number("".join(rows[0])) else 0
        return round(share / max(1, sum(len(cell) + 1 for cell in cells)), 2), agrees

    return max("\t;,| ", key=merit)


def _header(path: Path, sample: list[Row], notes: list[str]) -> tuple[list[str] | None, int, int]:
    """The column names if there are any, the number of columns, and the first line of data."""

    def numbers(cells: list[str]) -> int:
        return sum(bool(cell.strip()) and is_number(cell) for cell in cells)

    def words(cells: list[str]) -> int:
        return sum(not is_number(cell) for cell in cells)

    body = [cells for _, cells in sample if numbers(cells)]
    if not body:
        raise ValueError(
            f"{path} holds no rows of numbers. Give a table with a row for each frame."
        )
    width = Counter(map(len, body)).most_common(1)[0][0]
    usual = Counter(words(cells) for cells in body if len(cells) == width).most_common(1)[0][0]

    def is_data(cells: list[str], slips: int = 0) -> bool:
        dashes = "-" in cells and not any(map(str.isdigit, "".join(cells)))  # a row of no units
        fits = len(cells) == width and numbers(cells) > 0 and words(cells) <= usual + slips
        return fits and not (dashes and len(body) > 1)

    start = next((index for index, (_, cells) in enumerate(sample) if is_data(cells)), 0)
    while start and is_data(sample[start - 1][1], slips=numbers(sample[start - 1][1])):
        start -= 1  # a first row with a slip in it must be reported, not taken for a header
    head = [(line, [cell.strip() for cell in cells]) for line, cells in sample[:start]]
    kinds = [name_key(cells[0]) for _, cells in head]
    if kinds[-2:] == ["bodyparts", "coords"]:  # DeepLabCut, with or without individuals
        levels = head[-3 if kinds[-3:-2] == ["individuals"] else -2 :]
        names = ["_".join(part) for part in zip(*(cells for _, cells in levels), strict=False)]
        return ["frame", *names[1:]], width, head[-1][0] + 1
    if not head and len(sample) > 1 and _numbers_its_columns(sample[0][1], sample[1][1]):
        notes.append(f"Took line {sample[0][0]}, which numbers the columns, as the header.")
        return [cell.strip() for cell in sample[0][1]], width, sample[0][0] + 1

    filled = max(sum(map(bool, map(str.strip, cells))) for cells in body if len(cells) == width)
    candidates = []
    for line, cells in head:
        if cells[0].startswith(("#", "%")):  # as numpy.savetxt writes a header
            bare = [cells[0].lstrip("#% "), *cells[1:]]
            cells = bare[1:] if len(bare) > width and not bare[0] else bare
        given = [cell for cell in cells if cell]
        if (
            len(given) >= max(filled - 1, min(2, filled))
            and not any(cells[width:])
            and words(cells)
        ):
            units = len(set(given)) < len(given) or all(cell[0] in "([" for cell in given)
            candidates.append((not units, line, cells[:width]))
    if not candidates:
        for line, cells in head:
            if numbers(cells) and not words(cells):
                raise _ragged(path, line, cells, width)
        header, names_found = 0, None
    else:
        _, header, names_found = max(candidates)
        if len(names_found) < filled:
            raise _ragged(path, header, names_found, filled)
        names_found += [""] * (width - len(names_found))
    # A row of numbers below the header is data, however short.
    first = next(
        (n for n, cells in head if n > header > 0 and numbers(cells) > cells.count("-")),
        sample[start][0],
    )
    for line, cells in head:
        if line != header and line < first:
            notes.append(
                f"Skipped line {line}, above the data: {' '.join(filter(None, cells))[:40]!r}."
            )
    return names_found, width, first


def _numbers_its_columns(first: list[str], second: list[str]) -> bool:
    cells = [cell.strip() for cell in first if cell.strip()]
    counting = cells in ([str(n + base) for n in range(len(cells))] for base in (0, 1))
    return counting and len(cells) > 1 and any((parse(cell, ".") or 0) % 1 > 0 for cell in second)


def _ragged(path: Path, line: int, cells: list[str], width: int) -> ValueError:
    return ValueError(
        f"{path}, line {line}: {plural(len(cells), 'cell')}, where the table has {width}. "
        "Mend or delete the line; write NaN for a missing value."
    )


def _columns(
    path: Path, body: Iterator[Row], names: list[str], decimal: str, verbatim: set[str]
) -> tuple[list[Column], np.ndarray]:
    width, lines = len(names), list[int]()
    parts: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in names]
    words: list[dict[int, str]] = [{} for _ in names]
    while chunk := list(itertools.islice(body, 50_000)):
        for line, cells in chunk:
            if len(cells) < width or "".join(cells[width:]).strip():
                raise _ragged(path, line, cells, width)
        for index, column in enumerate(zip(*(cells[:width] for _, cells in chunk), strict=True)):
            values, is_text = parse_column(column, decimal)
            parts[index].append((values, is_text))
            rows = (
                range(len(column))
                if name_key(names[index]) in verbatim
                else np.flatnonzero(is_text)
            )
            words[index].update((len(lines) + int(row), column[row].strip()) for row in rows)
        lines += [line for line, _ in chunk]
    columns = [
        Column(name, np.concatenate([v for v, _ in own]), text, np.concatenate([t for _, t in own]))
        for name, own, text in zip(names, parts, words, strict=True)
    ]
    return columns, np.array(lines)


def is_text_column(column: Column) -> bool:
    """Mostly words. Numbers with a unit or a slip of the pen are not words: they need mending."""
    count = int(column.is_text.sum())
    if count <= np.isfinite(column.values).sum():
        return False
    cells = [tidy(column.words[row]) for row in np.flatnonzero(column.is_text)[:50]]
    return not all(map(resembles_number, cells))
