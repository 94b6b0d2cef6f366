"""Read a text table's rows into columns."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pyro_rffhsmm.files.formats.text.cells import decimal_mark, is_number, parse_column
from pyro_rffhsmm.files.formats.text.decoding import read_lines
from pyro_rffhsmm.files.formats.text.header import Header, find_header
from pyro_rffhsmm.files.formats.text.rows import (
    SAMPLE,
    Row,
    find_delimiter,
    is_blank,
    is_comment,
    ragged_error,
    split_rows,
)
from pyro_rffhsmm.files.table import Column, ReadOptions, Table
from pyro_rffhsmm.util.notes import abridge, plural

CHUNK_ROWS = 50_000  # are held as text at a time


def read_text(path: Path, options: ReadOptions) -> list[Table]:
    notes: list[str] = []
    lines = read_lines(path, options.encoding, notes)
    delimiter = find_delimiter(lines)
    filled = (row for row in split_rows(path, lines, delimiter) if not is_blank(row[1]))
    sample = list(itertools.islice(filled, SAMPLE))
    header = find_header(path, sample, notes)
    decimal = options.decimal or _find_decimal(path, sample, header)

    blank_lines: list[int] = []

    def data_rows() -> Iterator[Row]:
        for line, cells in split_rows(path, lines, delimiter):
            if line < header.first_line:
                continue
            if is_blank(cells):
                blank_lines.append(line)
            elif not is_comment(cells, header.width):
                yield line, cells

    names = header.names or [str(index) for index in range(header.width)]
    columns, data_lines = _columns(path, data_rows(), names, decimal, options)
    if inside := [str(line) for line in blank_lines if line < data_lines[-1]]:
        notes.append(
            f"Skipped {plural(len(inside), 'blank row')} (line {abridge(inside, 3)}). "
            "To keep one as a missing frame, write NaN in it."
        )
    columns = [column for column in columns if not _is_margin(column, header, sample)]
    return [Table(columns, header.names is not None, data_lines, notes)]


def _find_decimal(path: Path, sample: list[Row], header: Header) -> str:
    cells = [(line, cell) for line, row in sample if line >= header.first_line for cell in row]
    if mark := decimal_mark(cell for _, cell in cells):
        return mark
    line, cell = next((line, cell) for line, cell in cells if "," in cell and is_number(cell))
    raise ValueError(
        f"{path}, line {line}: the comma in {cell!r} may mark decimals or thousands. "
        "Say which mark is the decimal one, with --decimal , or --decimal ."
    )


def _columns(
    path: Path, rows: Iterator[Row], names: list[str], decimal: str, options: ReadOptions
) -> tuple[list[Column], np.ndarray]:
    """The columns, and each row's line."""
    width = len(names)
    lines: list[int] = []
    values: list[list[np.ndarray]] = [[] for _ in names]  # by column, then by chunk
    is_text: list[list[np.ndarray]] = [[] for _ in names]
    words: list[dict[int, str]] = [{} for _ in names]
    while chunk := list(itertools.islice(rows, CHUNK_ROWS)):
        for line, cells in chunk:
            if len(cells) < width or not is_blank(cells[width:]):
                raise ragged_error(path, line, cells, width)
        for index, column in enumerate(zip(*(cells[:width] for _, cells in chunk), strict=True)):
            numbers, text = parse_column(column, decimal)
            values[index].append(numbers)
            is_text[index].append(text)
            for row in np.flatnonzero(text | options.holds_names(names[index])).tolist():
                words[index][len(lines) + row] = column[row].strip()
        lines += [line for line, _ in chunk]
    columns = map(Column, names, map(np.concatenate, values), words, map(np.concatenate, is_text))
    return list(columns), np.array(lines)


def _is_margin(column: Column, header: Header, sample: list[Row]) -> bool:
    """Trailing delimiters, and margins in a spreadsheet, leave columns with nothing in them."""
    if column.words or not np.isnan(column.values).all():
        return False
    if header.names:
        return not column.name
    index = int(column.name)  # a column of NaN that was written out is a missing channel
    return not any(index < len(cells) and cells[index] for _, cells in sample)
