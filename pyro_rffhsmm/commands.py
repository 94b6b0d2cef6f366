"""What ``rffhsmm fit``, ``predict`` and ``demo`` do."""

import os
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch.distributed

from . import datasets
from .archive import replacing
from .automatic import segment
from .files.reading import list_files, read
from .files.writing import frame_labels, write_tables
from .infer.shards import Shards
from .metrics import boundary_scores, normalized_hamming_distance
from .recordings import Recordings, plural
from .report import render, segmentation_figure, write_report
from .results import Result, load

OUTPUTS = ("labels.csv", "segments.csv", "segmentation.png", "report.html", "model.pt")
CHECKPOINT = "checkpoint.pt"
_READING = ("truth", "time", "recording", "fps", "encoding", "decimal", "min_confidence")


def fit(options: Namespace) -> int:
    with _process_group() as shards:
        _claim(options.out, options.overwrite)
        files = options.files
        if shards.size > 1:
            files = list_files(files)
            if len(files) < shards.size:
                raise ValueError(
                    f"{shards.size} ranks need at least as many files, not {len(files)}."
                )
            files = list(np.array_split(np.array(files), shards.size)[shards.rank])
        recordings = _read(files, options, options.known)
        settings = {
            "num_classes": options.classes,
            "num_chains": options.chains,
            "num_sweeps": options.sweeps,
            "downsample": options.downsample,
            **{
                name: getattr(options, name)
                for name in ("min_duration", "mean_duration", "max_duration")
            },
        }
        if options.known:
            reading = {name: getattr(options, name) for name in _READING} | {"truth": options.known}
            settings["labels"] = read(
                files, ignore=_ignored(options, options.truth), **reading
            ).truth
        return _fit(recordings, options, settings, shards)


def demo(options: Namespace) -> int:
    _claim(options.out, options.overwrite)
    try:
        recordings, classes = datasets.cmu14(), 11
        print(
            "Motion capture from mocap.cs.cmu.edu (NSF grant EIA-0196217), "
            "labelled by E. Fox and M. Hughes."
        )
    except datasets.DataUnavailable as error:
        print(f"{error}\nThe CMU recordings cannot be had, so the demo uses simulated gestures.")
        recordings, classes = datasets.gestures(), 5
    print(recordings)
    settings = {"num_classes": classes, "min_duration": 15, "mean_duration": 20, "max_duration": 30}
    return _fit(recordings, options, settings, Shards(False))


def predict(options: Namespace) -> int:
    _claim(options.out, options.overwrite)
    result = load(options.model)
    recordings = _read(options.files, options)
    segments = result.predict_segments(recordings)
    _clear(options.out)
    write_tables(options.out, segments, recordings.names, options.segm)
    _write(
        options.out / "segmentation.png", render(segmentation_figure(result, recordings, new=True))
    )
    print(
        *_scores(segments, recordings.truth),
        f"Wrote {len(segments)} segments to {options.out}",
        sep="\n",
    )
    return 0


def _fit(
    recordings: Recordings, options: Namespace, settings: dict[str, Any], shards: Shards
) -> int:
    out: Path = options.out
    checkpoint = out / (CHECKPOINT if shards.size == 1 else f"{CHECKPOINT}.{shards.rank}")
    if checkpoint.exists():
        print(f"Resuming from {checkpoint}")
    result = segment(
        recordings,
        **settings,
        seed=options.seed,
        checkpoint=out / CHECKPOINT,
        distributed=shards.size > 1,
    )
    parts = shards.gather((result.segments, recordings.names, recordings.truth))
    if shards.rank == 0:
        firsts = np.cumsum([0, *(len(names) for _, names, _ in parts)])
        tables = [
            table.assign(sequence=table["sequence"] + n)
            for (table, _, _), n in zip(parts, firsts, strict=False)
        ]
        segments = pd.concat(tables, ignore_index=True)
        truth = [labels for _, _, own in parts for labels in own or ()] or None
        if shards.size > 1:
            result.notes.append(
                f"This summary is of rank 0's recordings; the tables hold all {firsts[-1]}."
            )
        result.save(out / "model.pt")
        _clear(out)
        write_tables(out, segments, [name for _, names, _ in parts for name in names], options.segm)
        _describe(result, recordings, _scores(segments, truth), out)
    shards.gather(None)  # no checkpoint goes before the results are written
    if result.interrupted:
        print("To finish the run, repeat the command with --overwrite.")
        return 130
    checkpoint.unlink(missing_ok=True)
    return 0


def _describe(result: Result, recordings: Recordings, scores: list[str], out: Path) -> None:
    picture = render(segmentation_figure(result, recordings))
    _write(out / "segmentation.png", picture)
    write_report(out / "report.html", result, recordings, picture, scores)
    print("", result, *scores, f"Wrote {', '.join(OUTPUTS)} to {out}", sep="\n")


def _ignored(options: Namespace, also: str | None) -> list[str]:
    return options.ignore + ([] if also is None else [also])


def _read(files: list[Path], options: Namespace, known: str | None = None) -> Recordings:
    reading = {name: getattr(options, name) for name in _READING}
    recordings = read(files, ignore=_ignored(options, known), **reading)
    print(recordings, flush=True)
    return recordings


def _scores(segments: pd.DataFrame, truth: list[np.ndarray] | None) -> list[str]:
    if truth is None or all(pd.isna(part).all() for part in truth):
        return []
    labels = [part.to_numpy() for _, part in frame_labels(segments).groupby("sequence")["class"]]
    tolerance = max(1, round(0.1 * (segments["stop"] - segments["start"]).mean()))
    precision, recall, f1 = boundary_scores(labels, truth, tolerance)
    distance = normalized_hamming_distance(labels, truth)
    return [
        f"Normalised Hamming distance from the truth: {distance:.3f}",
        f"Boundaries within {plural(tolerance, 'frame')}: "
        f"precision {precision:.2f}, recall {recall:.2f}, F1 {f1:.2f}",
    ]


def _results_in(folder: Path) -> list[Path]:
    named = [folder / name for name in OUTPUTS if (folder / name).exists()]
    return named + sorted(folder.glob("segm[0-9][0-9][0-9]*.txt"))


def _claim(folder: Path, overwrite: bool) -> None:
    """Fail before the work, not after it, if the results cannot go here."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out {folder} is a file. Name a folder.")
    if not overwrite and (earlier := _results_in(folder)):
        raise ValueError(f"{earlier[0]} exists. Choose another --out, or add --overwrite.")
    tempfile.TemporaryFile(dir=next(p for p in (folder, *folder.parents) if p.exists())).close()


def _clear(folder: Path) -> None:
    """Remove earlier results that would no longer match the new ones. A model always stays."""
    for path in _results_in(folder):
        if path.name != "model.pt":
            path.unlink()


def _write(path: Path, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)


@contextmanager
def _process_group() -> Iterator[Shards]:
    """Join the other ranks if torchrun started this process."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Shards(False)
        return
    torch.distributed.init_process_group("gloo")
    try:
        yield Shards(True)
    finally:
        torch.distributed.destroy_process_group()
