"""``segment``: scale the channels, settle what was not given, choose a model, and run it."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .distributions.checks import check_count
from .distributions.frames import Frames
from .durations import Bounds, Duration, complete_bounds, in_frames, propose_duration
from .gibbs import BlockedGibbs
from .infer.excerpt import gather_excerpt
from .infer.program import isolated
from .infer.search import Search
from .infer.shards import Shards
from .models import MotionModel
from .preparation import Preparation, fit_regression, fit_scaling
from .recordings import Batch, NoteWarning, abridge, as_batch, as_known_labels, plural
from .results import Result

LONGEST_MEAN, LONGEST_MAX = 50, 150  # frames; longer durations are reached by averaging blocks
FULL_COVARIANCE_CHANNELS = 32  # more channels than this get independent noise
MOST_CLASSES = 30  # when their number is inferred
KEEP_ALL = Search(price=-10.0)
COUNT = Search(rounds=4)


class Candidate(NamedTuple):
    """One way to look at the recordings."""

    description: str
    on_changes: bool  # whether the model sees what the previous frame leaves unpredicted
    class_price: float  # see Search.price

    def model(self, num_classes: int, bounds: Bounds, data: Tensor, censored: str) -> MotionModel:
        full = data.size(1) <= FULL_COVARIANCE_CHANNELS
        model = MotionModel(
            num_classes, *bounds, full_covariance=full, censored=censored, num_channels=data.size(1)
        )
        if not self.on_changes:
            return model
        frames = max(3.0, 0.07 * len(data) / num_classes)
        return replace(model, template_scale=0.15, num_positions=16, noise_frames=frames)


SHAPES = Candidate("shapes (each class follows its own template)", False, 0.012)
RHYTHMS = Candidate("rhythms (each class changes from frame to frame in its own way)", True, 0.0)
CANDIDATES = (SHAPES, RHYTHMS)


class Trial(NamedTuple):
    """A candidate fitted to an excerpt."""

    candidate: Candidate
    preparation: Preparation
    result: Result
    log_density: float  # for each value, in the same units for every candidate

    @property
    def disagreement(self) -> float:
        distance = self.result.chain_distance
        return float(distance.sum()) / max(1, len(distance) * (len(distance) - 1))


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
    settings = (
        num_classes and int(num_classes),
        bounds.in_blocks(block),
        censored,
        num_chains,
        seed,
        progress,
        shards,
    )
    job = _Job(batch, scaling, known, *settings)

    with _quiet():
        trials: list[Trial] = []
        for candidate in CANDIDATES[: num_chains if num_chains == 1 else None]:  # see _choose
            trials.append(job.try_out(candidate))
            if trials[-1].result.interrupted:
                break
        chosen = trials[shards.gather(_choose(trials))[0]]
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


@dataclass
class _Job:
    batch: Batch
    scaling: Preparation
    known: list[Tensor] | None
    num_classes: int | None
    bounds: Bounds
    censored: str
    num_chains: int
    seed: int
    progress: bool | None
    shards: Shards

    def try_out(self, candidate: Candidate) -> Trial:
        """Search on an excerpt. Every rank gets the same excerpt, and repeats the work."""
        preparation = self.scaling
        if candidate.on_changes:
            assert preparation.kept is not None
            joint = len(preparation.kept) <= FULL_COVARIANCE_CHANNELS
            preparation = fit_regression(preparation, self.batch, joint, self.shards.total)
        data, lengths = preparation(self.batch)
        frames = Frames(data, None if self.known is None else torch.cat(self.known).to(data.device))
        with isolated(self.seed):
            size = self.num_classes or 0, self.bounds.longest
            excerpt = gather_excerpt(frames, lengths, self.shards, *size)
        num_classes = self.num_classes or self._count_classes(candidate, *excerpt)
        result = self._search(candidate, num_classes, self.num_chains, KEEP_ALL, *excerpt)
        value = excerpt[0].value
        total = float(result.log_likelihood[:, -1].max()) + preparation.log_jacobian(value)
        return Trial(candidate, preparation, result, total / max(1, int((~value.isnan()).sum())))

    def _count_classes(self, candidate: Candidate, frames: Frames, lengths: Tensor) -> int:
        least = 1 if frames.labels is None else int(frames.labels.max()) + 1
        most = max(least, min(MOST_CLASSES, math.ceil(len(frames.value) / self.bounds.mean)))
        search = COUNT._replace(price=candidate.class_price)
        result = self._search(candidate, most, 2, search, frames, lengths)
        if result.interrupted:
            raise KeyboardInterrupt
        return max(least, len(result.summary()))

    def _search(
        self,
        candidate: Candidate,
        num_classes: int,
        num_chains: int,
        search: Search,
        frames: Frames,
        lengths: Tensor,
    ) -> Result:
        model = candidate.model(num_classes, self.bounds, frames.value, self.censored)
        sampler = BlockedGibbs(
            model, num_chains, self.seed, progress=self.shards.rank == 0 and self.progress
        )
        sampler._search = search._replace(smooth=not candidate.on_changes)
        sizes = lengths.tolist()
        labels = None if frames.labels is None else frames.labels.split(sizes)
        return sampler.run(frames.value.split(sizes), 1, labels=labels, search=True)

    def finish(self, trial: Trial, num_sweeps: int, checkpoint: Any) -> Result:
        """Sample on all the data from where the search ended, and label it."""
        model, (data, lengths) = trial.result.model, trial.preparation(self.batch)
        assert model is not None
        options: dict[str, Any] = {"progress": self.progress, "distributed": self.shards.size > 1}
        result = BlockedGibbs(model, self.num_chains, self.seed, **options).run(
            data.split(lengths.tolist()),
            num_sweeps,
            labels=self.known,
            init={name: draws[:, -1] for name, draws in trial.result.samples.items()},
            checkpoint=checkpoint,
        )
        return result._for_recordings(self.batch, trial.preparation)


def _choose(trials: list[Trial]) -> int:
    """Likelihood alone would always favour rhythms, which can use the previous frame. They are
    chosen only if their chains also agree better, the sign of a model that fits one reading."""
    if len(trials) == 1 or trials[1].result.interrupted:
        return 0
    shapes, rhythms = trials
    steadier = rhythms.disagreement < min(0.75 * shapes.disagreement, shapes.disagreement - 0.05)
    return int(steadier and rhythms.log_density > shapes.log_density + 0.09)


@contextmanager
def _quiet() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoteWarning)
        yield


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
    if None in given:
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
