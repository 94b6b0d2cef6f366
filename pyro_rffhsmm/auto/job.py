"""The searches and the run of ``BlockedGibbs`` that make up one call of ``segment``."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_rffhsmm.auto.background import Background, find_background
from pyro_rffhsmm.auto.bounds import Bounds
from pyro_rffhsmm.auto.conditionals import updates_of
from pyro_rffhsmm.auto.examples import are_whole, known_stretches, start_at_examples, taught
from pyro_rffhsmm.auto.fitting import Piecework, build_model
from pyro_rffhsmm.auto.searched import POOLED
from pyro_rffhsmm.auto.searching import Found, Schedule, search_classes
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.infer import BlockedGibbs
from pyro_rffhsmm.infer.gibbs import SAMPLING
from pyro_rffhsmm.models.performed import PerformedMotions
from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.ops.semi_markov import Censoring
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.results.effects import signatures
from pyro_rffhsmm.results.levels import Levels, group_means
from pyro_rffhsmm.signals.batch import Batch
from pyro_rffhsmm.signals.preparation import Preparation
from pyro_rffhsmm.signals.steps.step import Signal
from pyro_rffhsmm.sweep.tracing.recorder import Values
from pyro_rffhsmm.util.archive import FilePath
from pyro_rffhsmm.util.progress import Progress
from pyro_rffhsmm.util.shards import Shards

EXCERPT_SEGMENTS, SEGMENTS_PER_CLASS = 260, 22  # in the excerpt: whichever is more
MOST_CLASSES = 30  # when their number is inferred; more than a person would name
# A search takes every other frame if that saves time, and leaves a typical segment its shape.
LEAST_FRAMES_TO_THIN, LEAST_MEAN_TO_THIN = 2500, 14

SEARCH = Schedule(annealing_sweeps=6, rounds=6, power=0.45)
THIN_POWER = 0.7  # every other frame repeats less of the one before
# The winner alone goes on, with every frame. Its classes stay: no other chain could outvote a move.
POLISHING = Schedule(annealing_sweeps=1, rounds=0, power=0.45, shifts=(0.04, 0.15))
# The count settles sooner than the classes do.
COUNTING, COUNTING_CHAINS = SEARCH._replace(rounds=4, price=0.01), 2
# Where every class has examples there is nothing to look for, and one chain will do.
# A single class without any takes what the others do not explain. More sweeps drift from them.
REFINING = Schedule(annealing_sweeps=1, rounds=0, power=0.45)

COUNTING_STAGE, FINDING_STAGE = "counting the classes", "finding the classes"
SEARCH_PASSES = 70  # over its excerpt, by one chain, take about as long as a search


@dataclass(kw_only=True)
class Job:
    """The recordings and settled settings of one call of ``segment``."""

    batch: Batch
    preparation: Preparation
    signal: Signal  # what that makes of the batch
    known: list[Tensor] | None  # for each piece of a recording, in blocks
    examples: list[Tensor] | None  # the same for the search, with a break between repetitions
    subjects: list[int]  # for each piece; numbered over all ranks
    bounds: Bounds  # in blocks
    censored: Censoring
    seed: int
    progress: Progress
    shards: Shards

    def __post_init__(self) -> None:
        data, lengths = self.signal
        labels = None if self.examples is None else torch.cat(self.examples).to(data.device)
        subject = lengths.new_tensor(self.subjects).repeat_interleave(lengths)
        self.data = Piecework(Frames(data, labels, groups=subject), lengths)
        self.num_subjects = 1 + max(self.shards.gather(max(self.subjects)))

    def excerpt(self, num_segments: int) -> Piecework:
        return self.data.excerpt(self.bounds, num_segments, self.seed, self.shards)

    def expect_sampling(self, num_chains: int, num_sweeps: int) -> None:
        """Tell the progress bar its work, in searches."""
        excerpts = max(1.0, len(self.signal.data) / (EXCERPT_SEGMENTS * self.bounds.mean))
        self.progress.expect(SAMPLING, excerpts * num_chains * (num_sweeps + 1) / SEARCH_PASSES)

    def count_classes(self) -> int:
        """Start with too many, and see how many the search keeps."""
        data = self.excerpt(EXCERPT_SEGMENTS)
        least = 1 if data.frames.labels is None else int(data.frames.labels.max()) + 1
        most = max(least, min(MOST_CLASSES, math.ceil(len(data.frames.value) / self.bounds.mean)))
        advance = self.progress.begin(COUNTING_STAGE, COUNTING.num_steps)
        found = self.race(data, most, COUNTING, COUNTING_CHAINS, advance)
        if found.interrupted:
            raise KeyboardInterrupt
        return max(least, len(found.segments.label.unique()))

    def find(self, num_classes: int | None, num_chains: int) -> tuple[Found, Background]:
        """The classes. If the background takes two of a given number, the motions get one more."""
        size = num_classes or self.count_classes()
        data = self.excerpt(max(EXCERPT_SEGMENTS, SEGMENTS_PER_CLASS * size))
        found = self._search(data, size, num_chains)
        background = find_background(found)
        if not background.is_split:
            return found, background
        if data.frames.labels is None and not found.interrupted:
            if num_classes is None:
                return found, background
            self.progress.expect(FINDING_STAGE, 1.0)
            wider = self._search(data, size + 1, num_chains)
            if wider.interrupted:
                found = found._replace(interrupted=True)
            elif (own := find_background(wider)).is_split:
                return wider, own
        return found, background._replace(one_off=None)

    def race(
        self,
        data: Piecework,
        size: int,
        schedule: Schedule,
        num_chains: int,
        advance: Callable[[], None],
    ) -> Found:
        """A search from the examples, or else from nothing and if it can on every other frame."""
        model, start = self._model_of(data, size, self.bounds), Values()
        if (examples := self._examples(data)) is not None:
            model = taught(model, examples)
            start = start_at_examples(model, data, examples)
            if len(examples.label.unique()) >= size - 1:
                schedule, num_chains = REFINING, 1
        elif self._can_thin(data):
            data, schedule = data.thinned(), schedule._replace(power=THIN_POWER)
            model = self._model_of(data, size, self.bounds.halved())
            model.num_positions //= 2
            model.censored = "end" if self.censored == "none" else self.censored
        return search_classes(model, data, schedule, start, num_chains, self.seed, advance)

    def _search(self, data: Piecework, size: int, num_chains: int) -> Found:
        """Every rank repeats the work."""
        advance = self.progress.begin(FINDING_STAGE, SEARCH.num_steps + 1)
        found = self.race(data, size, SEARCH, num_chains, advance)
        if self._examples(data) is not None:  # they have placed the boundaries
            return found
        model = self._model_of(data, size, self.bounds)
        typical = found.values["typical"] * model.mean_duration / found.model.mean_duration
        schedule = Schedule(0, 0, POLISHING.power) if found.interrupted else POLISHING
        start = found.values | {"typical": typical}
        last = search_classes(model, data, schedule, start, 1, self.seed, lambda: None)
        interrupted = found.interrupted or last.interrupted
        return last._replace(disagreement=found.disagreement, interrupted=interrupted)

    def finish(
        self, found: Found, num_chains: int, num_sweeps: int, checkpoint: FilePath | None
    ) -> Result:
        """Sample on all the data from where the search ended, and label it."""
        searched = found.model
        frames, channels = sum(self.shards.gather(len(self.signal.data))), self.signal.data.size(1)
        model = build_model(searched.num_classes, self.bounds, self.censored, frames, channels)
        model.num_subjects, model.pooled_noise = self.num_subjects, found.values[POOLED]
        if searched.spread_prior is not None:  # the examples have set them
            model.typical_prior, model.spread_prior = searched.typical_prior, searched.spread_prior
        start, share = self._for_all_subjects(found)
        sampler = BlockedGibbs(
            model,
            num_chains,
            self.seed,
            updates=updates_of(model),
            progress=self.progress,
            distributed=self.shards.size > 1,
        )
        result = sampler.run(
            self.signal.split(),
            num_sweeps,
            model_kwargs={"subjects": self.data.subjects},
            labels=self.known,
            init={name: value.expand(num_chains, *value.shape) for name, value in start.items()},
            checkpoint=checkpoint,
        )
        # That is a result of prepared frames, with a random draw of their segmentation. Make it one
        # of the recordings, with the most probable segmentation, as `predict` gives.
        levels = None
        if self.num_subjects > 1:
            offsets = result.samples["offsets"][result.best_chain, -1][self.subjects]
            levels = Levels(signatures(self.signal), offsets, share)
        fitted = replace(
            result.fitted, preparation=self.preparation, kwargs={}, informed={}, by_position=None
        )
        fitted.levels = levels
        segmentation = fitted.decode(self.batch, result.segmentation.known)
        return replace(result, fitted=fitted, segmentation=segmentation)

    def _model_of(self, data: Piecework, num_classes: int, bounds: Bounds) -> PerformedMotions:
        model = build_model(num_classes, bounds, self.censored, *data.frames.value.shape)
        return replace(model, num_subjects=int(data.subjects.max()) + 1)

    def _can_thin(self, data: Piecework) -> bool:
        enough = len(data.frames.value) >= LEAST_FRAMES_TO_THIN
        return enough and self.bounds.mean >= LEAST_MEAN_TO_THIN and data.frames.labels is None

    def _examples(self, data: Piecework) -> Segments | None:
        if data.frames.labels is None:
            return None
        stretches = known_stretches(data.frames.labels, data.lengths)
        return stretches if are_whole(stretches.duration, self.bounds) else None

    def _for_all_subjects(self, found: Found) -> tuple[Values, float]:
        """The search's values, with offsets that average zero, and for subjects it did not see.

        Those get the share of their own mean that the others' offsets are, which is also returned.
        """
        weights, offsets = found.values["weights"].clone(), found.values["offsets"]
        if len(offsets) == 1:  # it has borne on nothing
            offsets = torch.zeros_like(offsets)
        weights[:, 0] += offsets.mean(0)  # that of the constant feature
        offsets, groups = offsets - offsets.mean(0), self.data.frames.groups
        assert groups is not None
        means = group_means(self.signal.data, groups, self.num_subjects)
        ranks = self.shards.total(groups.bincount(minlength=self.num_subjects).clamp(max=1))
        means = self.shards.total(means) / ranks[:, None]
        searched = found.data.subject_numbers
        assert searched is not None
        own = means[searched]
        share = float(((offsets * own).sum() / own.square().sum()).nan_to_num().clamp(0, 1))
        offsets = (share * means).index_copy(0, searched, offsets)
        values = {name: value for name, value in found.values.items() if name != POOLED}
        return values | {"weights": weights, "offsets": offsets}, share
