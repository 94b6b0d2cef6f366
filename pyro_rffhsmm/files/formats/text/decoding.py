"""From a file's bytes to its lines."""

import codecs
import re
from pathlib import Path

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# The first bytes of zip, old Office, HDF5, gzip and MAT files.
_BINARY = (b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"\x1f\x8b", b"MATLAB")


def read_lines(path: Path, encoding: str | None, notes: list[str]) -> list[str]:
    raw = path.read_bytes()
    if raw.startswith(_BINARY):
        raise ValueError(f"{path} is a workbook, archive or other binary file. Export it as CSV.")
    text = _decode(path, raw, encoding or _evident_encoding(raw), notes)
    if "\0" in text.rstrip("\0"):
        line = text[: text.index("\0")].count("\n") + 1
        raise ValueError(f"{path}, line {line}: binary data. Give a text table, .npy or .npz file.")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")  # DOS's end mark, and padding
    return re.split(r"\r*\n|\r", text)


def _evident_encoding(raw: bytes) -> str | None:
    """From a byte-order mark, or from the zero that UTF-16 puts beside every digit."""
    for mark, name in _BOMS:
        if raw.startswith(mark):
            return name
    head = raw[:200]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _decode(path: Path, raw: bytes, encoding: str | None, notes: list[str]) -> str:
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding. Try cp1252 or shift_jis.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
    if encoding:
        raise ValueError(f"{path}, line {line}: not valid {encoding}. Give the right --encoding.")
    # Digits are the same in every code page, so a wrong guess can only garble names.
    notes.append(
        f"Warning: line {line} is not UTF-8, so some names may be garbled; give --encoding."
    )
    text = raw.decode("utf-8", "replace")
    broken, sound = text.count("\ufffd"), len(re.findall("[^\0-\x7f\ufffd]", text))
    is_utf8_with_stray_bytes = broken < sound / 2
    return text if is_utf8_with_stray_bytes else raw.decode("cp1252", "replace")
