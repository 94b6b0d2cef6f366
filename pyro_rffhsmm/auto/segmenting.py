"""``segment``: scale the channels, settle what was not given, choose a model, and run it."""

import math
import warnings

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_rffhsmm.auto.bounds import Bounds, Duration, complete_bounds, in_frames
from pyro_rffhsmm.auto.candidates import Trial
from pyro_rffhsmm.auto.job import Job
from pyro_rffhsmm.auto.time_scale import propose_duration
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.infer.search.excerpt import gather_excerpt
from pyro_rffhsmm.ops.semi_markov import Censoring
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.results.diagnostics import PREFIX
from pyro_rffhsmm.signals.batch import Batch, Sequences, as_batch
from pyro_rffhsmm.signals.labels import KnownLabels, as_known_labels
from pyro_rffhsmm.signals.preparation import Preparation
from pyro_rffhsmm.signals.steps.blocks import AverageBlocks
from pyro_rffhsmm.signals.steps.scaling import Standardise
from pyro_rffhsmm.util.archive import FilePath
from pyro_rffhsmm.util.checks import check_count, check_fps
from pyro_rffhsmm.util.isolation import isolated
from pyro_rffhsmm.util.notes import NoteWarning, abridge, plural, warn_of
from pyro_rffhsmm.util.shards import Shards

PROPOSAL_EXCERPT = 500  # the duration is proposed from an excerpt made for segments this long


def segment(
    sequences: Sequences,
    num_classes: int | None = None,
    min_duration: Duration = None,
    mean_duration: Duration = None,
    max_duration: Duration = None,
    seed: int = 0,
    *,
    labels: KnownLabels | None = None,
    fps: float | None = None,
    downsample: int | None = None,
    censored: Censoring = "end",
    num_chains: int = 6,
    num_sweeps: int = 12,
    dtype: torch.dtype = torch.float32,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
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
    check_count("num_chains", num_chains)
    check_count("num_sweeps", num_sweeps)
    if num_classes is not None:
        check_count("num_classes", num_classes)
    if downsample is not None:
        check_count("downsample", downsample)
    check_count("seed", seed, 0)
    check_fps(fps)
    shards, batch = Shards(distributed), as_batch(sequences)
    batch = batch if fps is None else batch._replace(fps=fps, times=None)
    if len(set(shards.gather((batch.num_channels, str(batch.channels))))) > 1:
        raise ValueError(
            "The ranks' recordings have different channels. Give all the same, in order."
        )

    bounds, notes = _bounds(batch, (min_duration, mean_duration, max_duration), seed, shards)
    block = int(downsample or bounds.least_block())
    scaling, scaling_notes = _scaling(batch, block, dtype, shards)
    known, names = _known_in_blocks(labels, batch, block, shards)
    job = Job(
        batch=batch,
        scaling=scaling,
        known=known,
        num_classes=None if num_classes is None else int(num_classes),
        bounds=bounds.in_blocks(block),
        censored=censored,
        num_chains=num_chains,
        seed=seed,
        progress=progress,
        shards=shards,
    )
    with warnings.catch_warnings(action="ignore", category=NoteWarning):  # given once, below
        chosen, trials = job.compare()
        if trials[-1].result.interrupted:
            result = job.finish(chosen, num_sweeps=1, checkpoint=None)
            result.interrupted = True
            result.notes.insert(0, "Interrupted during the search, so the segmentation is rough.")
        else:
            result = job.finish(chosen, num_sweeps, checkpoint)
    # These few sweeps only settle the labels, so what is said of their draws is beside the point.
    result.notes = [note for note in result.notes if not note.startswith(PREFIX)]
    warn_of(result.notes)

    notes += scaling_notes
    if num_classes is None:
        notes.append(f"The number of classes was inferred to be {len(result.class_names)}.")
    result.notes = [*notes, _choice_note(chosen, trials), *result.notes]
    result.class_names[: len(names)] = names
    return result


def _bounds(
    batch: Batch, given: tuple[Duration, ...], seed: int, shards: Shards
) -> tuple[Bounds, list[str]]:
    """The durations in recorded frames, and notes of what was not as given."""
    names, fps = ("min_duration", "mean_duration", "max_duration"), shards.gather(batch.fps)[0]
    shortest, mean, longest = (in_frames(*pair, fps) for pair in zip(names, given, strict=True))
    notes = []
    if mean is None and shortest is not None and longest is not None:
        mean = round(math.sqrt(shortest * longest))
    if mean is None:
        scaling, _ = _scaling(batch, 1, torch.float32, shards)
        data, lengths = scaling(batch)
        with isolated(seed):
            frames, lengths = gather_excerpt(Frames(data), lengths, shards, 0, PROPOSAL_EXCERPT)
        mean = min(max(propose_duration(frames.value, lengths), shortest or 0), longest or math.inf)
        notes.append(
            f"No duration was given; the autocorrelation suggests about {mean:g} frames. "
            "Give mean_duration if you know better."
        )
    bounds = complete_bounds(shortest, mean, longest)
    if None in given or bounds.longest != longest:
        notes.append(
            f"Segments last {bounds.shortest} to {bounds.longest} frames, typically {mean:g}."
        )
    return bounds, notes


def _scaling(
    batch: Batch, block: int, dtype: torch.dtype, shards: Shards
) -> tuple[Preparation, list[str]]:
    """The steps that every candidate starts with, and notes of what they do."""
    preparation, notes = Preparation.of(batch, dtype), []
    if block > 1:
        preparation = preparation.then(AverageBlocks(block))
        notes.append(f"Blocks of {block} frames were averaged; boundaries fall between blocks.")
    standardise = Standardise.fit(preparation.through_steps(batch), shards)
    names = batch.channels or [str(channel) for channel in range(batch.num_channels)]
    if dropped := [names[channel] for channel in standardise.dropped]:
        notes.append(
            f"Left out {plural(len(dropped), 'channel')} as constant, missing or a combination of "
            f"others: {abridge(dropped)}."
        )
    return preparation.then(standardise), notes


def _known_in_blocks(
    labels: KnownLabels | None, batch: Batch, block: int, shards: Shards
) -> tuple[list[Tensor] | None, list[str]]:
    """Each block's known class, numbered by the names that any rank knows; and those names."""
    known, own_names = (None, []) if labels is None else as_known_labels(labels, batch)
    names = sorted({name for others in shards.gather(own_names) for name in others})
    if known is None:
        return None, names
    if own_names:
        number = torch.tensor([*map(names.index, own_names), -1])  # -1 indexes the last
        known = [number[part] for part in known]
    padded = (pad(part, (0, -len(part) % block), value=-1) for part in known)
    return [part.view(-1, block).amax(1) for part in padded], names


def _choice_note(chosen: Trial, trials: list[Trial]) -> str:
    shares = [f"{trial.disagreement:.0%} for {trial.candidate.name}" for trial in trials]
    return (
        f"Chose the model of {chosen.candidate.name} ({chosen.candidate.description}). "
        f"Chains differed on {' and '.join(shares)}."
    )
