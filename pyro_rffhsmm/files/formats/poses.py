"""Arrays of tracked points, as pose estimators give them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyro_rffhsmm.files.table import Column, Table

DATASET = Path("dataset")  # stands for the file of one that is in memory


def pose_table(
    position: np.ndarray, confidence: np.ndarray | None, keypoints: Sequence[str], name: str
) -> Table:
    """One individual's; ``position`` is (frames, keypoints, 2 or 3)."""
    parts = ["x", "y", "z"][: position.shape[2]]
    if confidence is not None:
        position, parts = np.dstack([position, confidence]), [*parts, "confidence"]
    return Table.of_array(position, [f"{own}_{part}" for own in keypoints for part in parts], name)


def dataset_tables(dataset: Any) -> list[Table]:
    """A table for each individual in an xarray dataset, as the ``movement`` package makes them."""
    plural = {"keypoint": "keypoints", "individual": "individuals"}
    dataset = dataset.rename({one: many for one, many in plural.items() if one in dataset.dims})
    axes = "individuals", "time", "keypoints", "space"
    position = dataset.data_vars.get("position")
    if position is None or not {"time", "space"} <= set(position.dims) <= set(axes):
        raise ValueError(f"The dataset needs a variable position, with dimensions among {axes}.")
    defaults = {"individuals": [""], "keypoints": ["centre"]}
    position = position.expand_dims({k: v for k, v in defaults.items() if k not in position.dims})
    position, confidence = position.transpose(*axes), dataset.data_vars.get("confidence")
    if confidence is not None:
        confidence = confidence.broadcast_like(position.isel(space=0)).transpose(*axes[:3]).values
    keypoints, fps = list(map(str, position["keypoints"].values)), dataset.attrs.get("fps")
    in_seconds = dataset.attrs.get("time_unit", "seconds" if fps else "frames") == "seconds"
    clock = Column.of_numbers("time (s)" if in_seconds else "frame", position["time"].values)
    tables = []
    for number, name in enumerate(position["individuals"].values):
        own = None if confidence is None else confidence[number]
        table = pose_table(position.values[number], own, keypoints, str(name))
        if not np.isnan(position.values[number]).all() or len(position) == 1:
            tables.append(table._replace(columns=[clock, *table.columns], fps=fps and float(fps)))
    if not tables:
        raise ValueError("Every position in the dataset is missing.")
    return tables
