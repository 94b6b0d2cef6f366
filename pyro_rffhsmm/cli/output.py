"""The folder that a command writes to."""

import tempfile
from pathlib import Path

from pyro_rffhsmm.util.archive import replacing

OUTPUTS = ("labels.csv", "segments.csv", "segmentation.png", "report.html", "model.pt")


def claim_folder(folder: Path, overwrite: bool) -> None:
    """Fail before the work, not after it, if the results cannot go here."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out {folder} is a file. Name a folder.")
    if not overwrite and (earlier := _results_in(folder)):
        raise ValueError(f"{earlier[0]} exists. Choose another --out, or add --overwrite.")
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    tempfile.TemporaryFile(dir=nearest).close()  # raises if nothing can be written there


def clear_folder(folder: Path) -> None:
    """Remove earlier results that would no longer match the new ones. A model always stays."""
    for path in _results_in(folder):
        if path.name != "model.pt":
            path.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def _results_in(folder: Path) -> list[Path]:
    named = [folder / name for name in OUTPUTS if (folder / name).exists()]
    return named + sorted(folder.glob("segm[0-9][0-9][0-9]*.txt"))
