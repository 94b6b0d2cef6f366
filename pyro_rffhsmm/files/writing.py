"""Labels and segments as files for spreadsheets and other programs."""

from pathlib import Path

import numpy as np
import pandas as pd

from pyro_rffhsmm.results.segmentation import labels_of_table
from pyro_rffhsmm.util.archive import replacing


def frame_labels(segments: pd.DataFrame, lengths: list[int]) -> pd.DataFrame:
    """A row for each frame: sequence, frame, class, and whether it is its segment's last."""
    frames = pd.DataFrame({"sequence": np.repeat(np.arange(len(lengths)), lengths)})
    frames["frame"] = frames.groupby("sequence").cumcount()
    frames["class"] = np.concatenate(labels_of_table(segments, lengths))
    last = np.cumsum([0, *lengths])[segments["sequence"]] + segments["stop"] - 1
    return frames.assign(last=frames.index.isin(last).astype(int))


def write_tables(
    folder: Path, segments: pd.DataFrame, names: list[str], lengths: list[int], segm: bool
) -> None:
    """labels.csv and segments.csv; with ``segm`` also the authors' segmNNN.txt."""
    frames = frame_labels(segments, lengths)
    with replacing(folder / "labels.csv") as path:
        frames[["sequence", "frame", "class"]].to_csv(path, index=False)
    table = segments.assign(recording=np.array(names)[segments["sequence"]])
    for column in {"recording", "name"} & set(table):
        # A spreadsheet would run these as formulas.
        table[column] = table[column].str.replace(r"^(?=[=+\-@\t\r])", "'", regex=True)
    with replacing(folder / "segments.csv") as path:
        # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better without.
        text = table.to_csv(index=False, lineterminator="\n", float_format="%.6f")
        path.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig", errors="replace")
    if segm:
        for sequence, rows in frames.groupby("sequence"):
            with replacing(folder / f"segm{sequence:03d}.txt") as path:
                rows[["class", "last"]].to_csv(path, sep=" ", header=False, index=False)
