"""``segment``: scale the channels, settle what was not given, choose a model, and run it."""

import math
import os
import warnings
from typing import Any

import torch
from torch import Tensor

from .candidates import Job
from .distributions.checks import check_count
from .distributions.frames import Frames
from .durations import Bounds, Duration, complete_bounds, in_frames, propose_duration
from .infer.excerpt import gather_excerpt
from .infer.program import isolated
from .infer.shards import Shards
from .preparation import Preparation, fit_scaling
from .recordings import Batch, NoteWarning, abridge, as_batch, as_known_labels, plural
from .results import Result

LONGEST_MEAN, LONGEST_MAX = 50, 150  # frames; longer durations are reached by averaging blocks
LONGEST_RATIO = 4  # to the mean; the duration prior gives a longer segment no real chance


def segment(
    sequences: Any,
    num_classes: int | None = None,
    min_duration: Duration = None,
    mean_duration: Duration = None,
    max_duration: Duration = None,
    seed: int = 0,
    *,
    labels: Any = None,
    fps: float | None = None,
    downsample: int | None = None,
    censored: str = "end",
    num_chains: int = 6,
    num_sweeps: int = 12,
    dtype: torch.dtype = torch.float32,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    distributed: bool = False,
) -> Result:
    """Find the recurring motions. The result's ``notes`` say what was chosen on your behalf.

    :param sequences: a list of ``(frames, channels)`` arrays, tensors or DataFrames, or one.
    :param num_classes: by default inferred, up to 30.
    :param mean_duration: a typical segment, in frames or as seconds such as ``"2.5s"``. By default
        it is proposed from the data; the bounds default to half and twice the mean.
    :param labels: known labels of some frames, as for ``BlockedGibbs.run``.
    :param fps: frames a second; recordings from :func:`read` may bring their own.
    :param downsample: average blocks of this many frames. By default just enough to bring the mean
        duration to 50 and the longest to 150. Labels come back at the original rate.
    :param num_sweeps: exact sweeps over all the data, after the search on an excerpt.
    :param checkpoint: a file in which those sweeps are saved, and from which they resume.
    :param distributed: each rank of the default process group passes its own recordings.
    """
    counts = {"num_chains": num_chains, "num_sweeps": num_sweeps}
    for name, count in {**counts, "num_classes": num_classes, "downsample": downsample}.items():
        check_count(name, 1 if count is None else count)
    check_count("seed", seed, 0)
    if fps is not None and not 0 < fps < math.inf:
        raise ValueError(f"fps must be a positive number, not {fps}.")
    shards, batch = Shards(distributed), as_batch(sequences)
    batch = batch if fps is None else batch._replace(fps=fps, times=None)
    if len(set(shards.gather((batch.values[0].size(1), str(batch.channels))))) > 1:
        raise ValueError(
            "The ranks' recordings have different channels. Give all the same, in order."
        )

    notes: list[str] = []
    bounds = _bounds(batch, (min_duration, mean_duration, max_duration), seed, shards, notes)
    block = math.ceil(downsample or max(bounds.mean / LONGEST_MEAN, bounds.longest / LONGEST_MAX))
    while downsample is None and not bounds.allow(block):
        block += 1
    if block > 1:
        notes.append(f"Blocks of {block} frames were averaged; boundaries fall between blocks.")
    scaling = fit_scaling(batch, block, dtype, shards.total)
    notes += _dropped_channels(scaling)
    known, names = _known_in_blocks(labels, batch, block, shards)
    classes, bounds = None if num_classes is None else int(num_classes), bounds.in_blocks(block)
    job = Job(batch, scaling, known, classes, bounds, censored, num_chains, seed, progress, shards)

    with warnings.catch_warnings(action="ignore", category=NoteWarning):  # given once, below
        chosen, trials = job.compare()
        stopped = trials[-1].result.interrupted
        result = job.finish(chosen, 1 if stopped else num_sweeps, None if stopped else checkpoint)
    if stopped:
        result.interrupted = True
        result.notes.insert(0, "Interrupted during the search, so the segmentation is rough.")
    for note in result.notes:
        warnings.warn(note, NoteWarning, stacklevel=2)
    if num_classes is None:
        notes.append(f"The number of classes was inferred to be {len(result.class_names)}.")
    shares = " and ".join(
        f"{t.disagreement:.0%} for {t.candidate.description.split()[0]}" for t in trials
    )
    notes.append(f"Chose the model of {chosen.candidate.description}. Chains differed on {shares}.")
    result.notes[:0] = notes
    result.class_names[: len(names)] = names
    return result


def _bounds(
    batch: Batch, given: tuple[Duration, ...], seed: int, shards: Shards, notes: list[str]
) -> Bounds:
    names, fps = ("min_duration", "mean_duration", "max_duration"), shards.gather(batch.fps)[0]
    shortest, mean, longest = (in_frames(*pair, fps) for pair in zip(names, given, strict=True))
    if mean is None and shortest is not None and longest is not None:
        mean = round(math.sqrt(shortest * longest))
    if mean is None:
        data, lengths = fit_scaling(batch, 1, torch.float32, shards.total)(batch)
        with isolated(seed):
            frames, lengths = gather_excerpt(Frames(data), lengths, shards, 0, 500)
        mean = min(max(propose_duration(frames.value, lengths), shortest or 0), longest or math.inf)
        notes.append(
            f"No duration was given; the autocorrelation suggests about {mean:g} frames. "
            "Give mean_duration if you know better."
        )
    bounds = complete_bounds(shortest, mean, longest)
    if bounds.longest > LONGEST_RATIO * mean:
        bounds = bounds._replace(longest=math.ceil(LONGEST_RATIO * mean))
    if None in given or bounds.longest != longest:
        notes.append(
            f"Segments last {bounds.shortest} to {bounds.longest} frames, typically {mean:g}."
        )
    return bounds


def _dropped_channels(scaling: Preparation) -> list[str]:
    assert scaling.kept is not None
    names = scaling.channels or [str(channel) for channel in range(scaling.num_channels)]
    dropped = [name for index, name in enumerate(names) if index not in scaling.kept]
    reason = "constant, missing or a combination of others"
    return [f"Left out {plural(len(dropped), 'channel')} as {reason}: {abridge(dropped)}."] * bool(
        dropped
    )


def _known_in_blocks(
    labels: Any, batch: Batch, block: int, shards: Shards
) -> tuple[list[Tensor] | None, list[str]]:
    known, names = (None, []) if labels is None else as_known_labels(labels, batch)
    everyone = sorted({name for own in shards.gather(names) for name in own})
    if known is None:
        return None, everyone
    if names:
        number = torch.tensor([*map(everyone.index, names), -1])
        known = [number[part] for part in known]
    padded = (torch.nn.functional.pad(part, (0, -len(part) % block), value=-1) for part in known)
    return [part.view(-1, block).amax(1) for part in padded], everyone
