"""Numbers as people and their programs write them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>", "-", "--", "?", "."}
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2014": "-", "\u2019": "'"})
# A sign, digits that may be grouped in threes, a fraction, and an exponent (Fortran writes "d").
_NUMBER = (
    r"[+-]?((\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([ed][+-]?\d+)?"
)
_PATTERNS = {
    ".": re.compile(_NUMBER.format(mark=".", group=",")),
    ",": re.compile(_NUMBER.format(mark=",", group=".")),
}
_LIST = re.compile(r"(?:array\(|tensor\()?[\[(][\[\]()\s,;\d.+\-eEnaN]*[\])]")
_BARE_LIST = re.compile(r"-?[\d.]+(e[+-]\d+)?(,-?[\d.]+(e[+-]\d+)?){2,3}")
_WITH_UNIT = re.compile(r"[($\u20ac\u00a3 ]*[+-]?[\d.,]*\d\s*[%a-z\u00b0\u20ac)-]{0,4}")


def tidy(cell: str) -> str:
    """Lower case, without padding, typographic signs or a spreadsheet's marks for text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS).replace("\u200b", "")
    return cell.strip().removeprefix("=").removesuffix(";").strip("\"'").strip().lower()


def parse_cell(cell: str, decimal: str) -> float | None:
    """The cell's number, NaN if it is marked as missing, or None if it is text."""
    if ":" in cell:  # quickly, for a column of times
        return None
    cell = tidy(cell)
    if cell in MISSING:
        return np.nan
    if _PATTERNS[decimal].fullmatch(cell):
        digits = re.sub(rf"[^\d{decimal}ed+-]", "", cell)
        return float(digits.replace(",", ".").replace("d", "e"))
    return float(cell) if re.fullmatch(r"[+-]?inf(inity)?", cell) else None


@lru_cache(maxsize=2**16)
def is_number(cell: str) -> bool:
    """Whether the cell is a number, or marked as missing, under either decimal mark."""
    return parse_cell(cell, ".") is not None or parse_cell(cell, ",") is not None


def is_list(cell: str) -> bool:
    """Of at least two numbers, as Python, NumPy and torch print them; or as OpenSim does."""
    if _BARE_LIST.fullmatch(cell):
        return True
    return (
        _LIST.fullmatch(cell) is not None and re.search(r"[\dn.][\s,;]+[-+\dn.]", cell) is not None
    )


def count_numbers(cells: list[str]) -> int:
    """Lists of them count, and marks of a missing value; empty cells do not."""
    return sum(is_number(cell) or is_list(cell) for cell in cells if cell.strip())


def count_words(cells: list[str]) -> int:
    return sum(not (is_number(cell) or is_list(cell)) for cell in cells)


def resembles_number(cell: str) -> bool:
    """Whether the cell is a number with a unit, a currency or a slip of the pen."""
    return _WITH_UNIT.fullmatch(tidy(cell)) is not None


def parse_column(cells: Sequence[str], decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The numbers, with NaN for text; and which cells are text."""
    joined = "\n".join(cells)
    # The quick way, unless NumPy would misread a cell: it takes 1_000, and 1.000 for a fraction.
    if "_" not in joined and (decimal == "." or "." not in joined):
        try:
            plain = cells if decimal == "." else joined.replace(",", ".").split("\n")
            if len(plain) == len(cells):
                return np.array(plain, dtype=float), np.zeros(len(cells), dtype=bool)
        except ValueError:
            pass
    values = [parse_cell(cell, decimal) for cell in cells]
    return np.array(values, dtype=float), np.array([value is None for value in values], dtype=bool)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most telling cells use; None if only the likes of 1,234 have a comma."""
    votes, doubtful = {".": 0, ",": 0}, False
    for cell in map(tidy, cells):
        fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(fits) == 1:
            votes[fits[0]] += 1
        doubtful |= len(fits) == 2 and "," in cell
    if doubtful and not any(votes.values()):
        return None
    return max(votes, key=votes.__getitem__)
