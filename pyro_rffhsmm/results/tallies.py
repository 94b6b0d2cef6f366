"""Counts and durations for each recording, from a table like ``Result.segments``."""

import numpy as np
import pandas as pd


def usage_table(
    segments: pd.DataFrame, recordings: list[str], class_names: list[str]
) -> pd.DataFrame:
    """A row for each recording and each class that occurs in any."""
    table = segments.assign(frames=segments["stop"] - segments["start"])
    table["bouts"] = ~(follows(segments) & (segments["class"].diff() == 0))
    units = ["frames"]
    if "start_time" in table:
        table["seconds"], units = table["stop_time"] - table["start_time"], ["frames", "seconds"]
    groups = table.groupby(["sequence", "class"])
    rows = pd.MultiIndex.from_product(
        [range(len(recordings)), np.unique(table["class"])], names=["sequence", "class"]
    )
    usage = groups[["bouts", *units]].sum().assign(segments=groups.size())
    usage = usage.reindex(rows, fill_value=0)
    usage["share"] = usage["frames"] / usage["frames"].groupby("sequence").transform("sum")
    usage = usage[["segments", "bouts", "share", *units]]
    for statistic in ("mean", "median", "std"):
        usage[f"{statistic}_{units[-1]}"] = groups[units[-1]].agg(statistic)
    usage = usage.reset_index()
    usage.insert(1, "recording", _named(usage["sequence"], recordings))
    usage.insert(3, "name", _named(usage["class"], class_names))
    return usage


def transition_table(
    segments: pd.DataFrame, recordings: list[str], class_names: list[str]
) -> pd.DataFrame:
    """A row for each recording and each pair of classes that follow each other in it."""
    before = segments["class"].shift(fill_value=0)
    pairs = segments.assign(from_class=before, to_class=segments["class"])[follows(segments)]
    table = pairs.groupby(["sequence", "from_class", "to_class"]).size().reset_index(name="count")
    table.insert(1, "recording", _named(table["sequence"], recordings))
    table.insert(3, "from_name", _named(table["from_class"], class_names))
    table.insert(5, "to_name", _named(table["to_class"], class_names))
    return table


def follows(segments: pd.DataFrame) -> pd.Series:
    """Whether each starts where the one before stops, and not a recording or after a gap."""
    joins = (segments["sequence"].diff() == 0) & (segments["start"] == segments["stop"].shift())
    if "start_time" in segments:  # the clock may also jump
        joins &= np.isclose(segments["start_time"], segments["stop_time"].shift(), rtol=0)
    return joins


def _named(numbers: pd.Series, names: list[str]) -> np.ndarray:
    return np.array(names, dtype=object)[numbers]
