"""The models between which ``segment`` chooses, and how it tries them out."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .distributions.frames import Frames
from .durations import Bounds
from .gibbs import BlockedGibbs
from .infer.excerpt import gather_excerpt
from .infer.program import isolated
from .infer.search import Search
from .infer.shards import Shards
from .models import MotionModel
from .preparation import Preparation, fit_regression
from .recordings import Batch
from .results import Result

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


@dataclass
class Job:
    """The recordings and settled settings of one call of ``segment``."""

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

    def compare(self) -> tuple[Trial, list[Trial]]:
        """The chosen trial, and all of them. One chain cannot show whether chains agree."""
        trials: list[Trial] = []
        for candidate in CANDIDATES[:1] if self.num_chains == 1 else CANDIDATES:
            trials.append(self._try_out(candidate))
            if trials[-1].result.interrupted:
                break
        return trials[self.shards.gather(_choose(trials))[0]], trials

    def _try_out(self, candidate: Candidate) -> Trial:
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
