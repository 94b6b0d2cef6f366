"""``segment``: check its arguments, settle what was not given, and run the model."""

import math
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace

import torch

from pyro_rffhsmm.auto.bounds import Duration, in_frames
from pyro_rffhsmm.auto.job import COUNTING_STAGE, FINDING_STAGE
from pyro_rffhsmm.auto.numbering import in_order_of_appearance, named
from pyro_rffhsmm.auto.request import Request
from pyro_rffhsmm.auto.searching import Found
from pyro_rffhsmm.auto.time_scale import QUICK, compare_scales, durations_to_try, rival_of
from pyro_rffhsmm.infer.summary import DISAGREEMENT
from pyro_rffhsmm.ops.semi_markov import Censoring
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.results.diagnostics import PREFIX
from pyro_rffhsmm.signals.batch import Sequences, as_batch
from pyro_rffhsmm.signals.labels import KnownLabels
from pyro_rffhsmm.signals.mending import Mends
from pyro_rffhsmm.signals.rates import common_rate
from pyro_rffhsmm.util.archive import FilePath
from pyro_rffhsmm.util.checks import check_count, check_fps
from pyro_rffhsmm.util.notes import NoteWarning, plural, warn_of
from pyro_rffhsmm.util.progress import Progress
from pyro_rffhsmm.util.shards import Shards
from pyro_rffhsmm.util.threads import one_thread

SCALE_STAGE = "finding the time scale"
# The work of trying one time scale, and of counting, beside that of finding the classes.
SCALE_WORK, COUNTING_WORK = 0.25, 0.5


def segment(
    sequences: Sequences,
    num_classes: int | None = None,
    min_duration: Duration = None,
    mean_duration: Duration = None,
    max_duration: Duration = None,
    seed: int = 0,
    *,
    labels: KnownLabels | None = None,
    subjects: Sequence[Hashable] | None = None,
    fps: float | None = None,
    mend: Mends = True,
    downsample: int | None = None,
    censored: Censoring = "end",
    num_chains: int = 6,
    num_sweeps: int = 1,
    dtype: torch.dtype = torch.float32,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    distributed: bool = False,
) -> Result:
    """Find the recurring motions. The result's ``notes`` say what was chosen on your behalf.

    :param sequences: a list of ``(frames, channels)`` arrays, tensors or DataFrames, or one.
    :param num_classes: by default inferred, up to 30.
    :param mean_duration: a typical segment, in frames or as seconds such as ``"2.5s"``. By default
        it is found by comparing fits. Only the bounds that you give are hard.
    :param labels: known labels of some frames, from :func:`read_intervals` or as for
        ``BlockedGibbs.run``. Whole segments teach their classes' templates and durations.
    :param subjects: for each recording, its performer's name or number. By default each has its
        own, unless the recordings are too short to tell a performer from a motion.
    :param fps: frames a second; recordings from :func:`read` may bring their own, and are
        resampled if those differ.
    :param mend: by default, faults of sensors are mended where they are plain, with a note. A
        dictionary turns any of ``"lost"``, ``"quaternions"``, ``"angles"``, ``"spikes"`` and
        ``"body"`` on or off, or gives it channels; False turns all off.
    :param downsample: average blocks of this many frames. By default enough to bring the mean
        duration to about 20. Labels come back at the original rate.
    :param censored: ``"end"`` if recordings may stop in mid-motion, ``"both"`` if they may also
        start so, or ``"none"``.
    :param num_chains: independent attempts, of which the one nearest to the others is kept.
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

    given = {"min": min_duration, "mean": mean_duration, "max": max_duration}
    rate = common_rate(own for rank in shards.gather(batch.rates) for own in rank)
    shortest, mean, longest = (in_frames(f"{key}_duration", given[key], rate) for key in given)
    quietly = warnings.catch_warnings(action="ignore", category=NoteWarning)  # given once, below
    with quietly, Progress(shards.rank == 0 and progress) as bar, one_thread():
        request = Request(
            batch=batch,
            labels=labels,
            subjects=subjects,
            fps=rate,
            shortest=shortest,
            longest=longest,
            censored=censored,
            mend=mend,
            dtype=dtype,
            seed=seed,
            progress=bar,
            shards=shards,
        )
        size = num_classes and request.model_classes(num_classes)
        bar.expect(FINDING_STAGE, 1.0)
        bar.expect(COUNTING_STAGE, 0.0 if num_classes else COUNTING_WORK)
        mean, notes = _typical_duration(request) if mean is None else (mean, [])
        job = request.job(mean, downsample)
        job.expect_sampling(num_chains, num_sweeps)
        found, background = job.find(size, num_chains)
        if found.interrupted:
            result = job.finish(found, num_chains, num_sweeps=1, checkpoint=None)
            result.interrupted = True
            result.notes.insert(0, "Interrupted during the search, so the segmentation is rough.")
        else:
            result = job.finish(found, num_chains, num_sweeps, checkpoint)
    result = named(in_order_of_appearance(result, background, shards), request.names)
    # These few sweeps only settle the labels, so what is said of their draws is beside the point.
    warned = [note for note in result.notes if not note.startswith((PREFIX, "The chains"))]
    warned += request.mended.doubts + _disagreement(found)
    warn_of(warned)
    notes += request.notes_on(job)
    if num_classes is None:
        notes.append(f"The number of classes was inferred to be {len(result.class_names)}.")
    if result.background is not None:
        name = result.class_names[result.background]
        name = name if name == str(result.background) else repr(name)
        notes.append(f"Class {name} is the background: idle time, or movement that does not recur.")
    result.notes = notes + warned
    return result


def _typical_duration(request: Request) -> tuple[float, list[str]]:
    """In recorded frames, with notes of how it was found."""
    shortest, longest = request.shortest, request.longest
    if shortest is not None and longest is not None:
        return round(math.sqrt(shortest * longest)), []
    lengths = [length for own in request.shards.gather(request.batch.lengths) for length in own]
    unlabelled = replace(request, labels=None, shortest=None, longest=None)
    durations = durations_to_try(lengths, shortest, longest)
    request.progress.expect(SCALE_STAGE, SCALE_WORK * len(durations))
    advance = request.progress.begin(SCALE_STAGE, QUICK.num_steps * len(durations))
    scales = compare_scales(durations, unlabelled.job, advance)
    scales = request.shards.gather(scales)[0]  # all ranks follow the first
    note = (
        f"No duration was given; of {plural(len(scales), 'time scale')} tried, about "
        f"{scales[0].duration} frames fits best."
    )
    if rival := rival_of(scales):
        note += f" Another is plausible too: for that, give mean_duration={rival.duration}."
    return scales[0].duration, [note]


def _disagreement(found: Found) -> list[str]:
    if found.disagreement <= DISAGREEMENT:
        return []
    return [
        f"The chains disagree: they differ on {found.disagreement:.0%} of frames. The labels are "
        "those nearest to all the others; treat them as one of several readings of the data."
    ]
