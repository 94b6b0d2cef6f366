"""The runs of ``BlockedGibbs`` that make up one call of ``segment``."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_rffhsmm.auto.background import Background, find_background
from pyro_rffhsmm.auto.bounds import Bounds
from pyro_rffhsmm.auto.conditionals import updates_of
from pyro_rffhsmm.auto.examples import are_whole, known_stretches, start_at_examples, taught
from pyro_rffhsmm.auto.fitting import (
    SEARCH,
    Found,
    Piecework,
    build_model,
    for_each_chain,
    search_classes,
)
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.infer import BlockedGibbs
from pyro_rffhsmm.infer.search.schedule import Search
from pyro_rffhsmm.models.performed import PerformedMotions
from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.ops.semi_markov import Censoring
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.results.effects import signatures
from pyro_rffhsmm.results.levels import Levels, group_means
from pyro_rffhsmm.signals.batch import Batch
from pyro_rffhsmm.signals.preparation import Preparation
from pyro_rffhsmm.sweep.tracing.recorder import Values
from pyro_rffhsmm.util.archive import FilePath
from pyro_rffhsmm.util.shards import Shards

LEAST_SEGMENTS, SEGMENTS_PER_CLASS = 260, 22  # in the excerpt: whichever is more
MOST_CLASSES = 30  # when their number is inferred; more than a person would name
# A class must add this share of what all explain. The count settles sooner than the classes do.
COUNTING, COUNTING_CHAINS = SEARCH._replace(price=0.01, rounds=4), 2
# Where every class has examples there is nothing to look for, and little for chains to differ on.
REFINING = SEARCH._replace(annealing_sweeps=5, first_power=1.0, rounds=0)
REFINING_CHAINS = 2


@dataclass(kw_only=True)
class Job:
    """The recordings and settled settings of one call of ``segment``."""

    batch: Batch
    preparation: Preparation
    known: list[Tensor] | None  # for each recording, in blocks
    subjects: list[int]  # for each recording; numbered over all ranks
    bounds: Bounds  # in blocks
    censored: Censoring
    seed: int
    progress: bool | None
    shards: Shards

    def __post_init__(self) -> None:
        self.signal = data, lengths = self.preparation(self.batch)
        labels = None if self.known is None else torch.cat(self.known).to(data.device)
        subject = lengths.new_tensor(self.subjects).repeat_interleave(lengths)
        self.data = Piecework(Frames(data, labels, groups=subject), lengths)
        self.num_subjects = 1 + max(self.shards.gather(max(self.subjects)))

    def excerpt(self, num_segments: int) -> Piecework:
        return self.data.excerpt(self.bounds, num_segments, self.seed, self.shards)

    def count_classes(self) -> int:
        """Start with too many, and see how many the search keeps."""
        data = self.excerpt(LEAST_SEGMENTS)
        least = 1 if data.frames.labels is None else int(data.frames.labels.max()) + 1
        most = min(MOST_CLASSES, math.ceil(len(data.frames.value) / self.bounds.mean))
        found = self.search_on(data, max(least, most), COUNTING, COUNTING_CHAINS)
        if found.result.interrupted:
            raise KeyboardInterrupt
        return max(least, len(found.result.summary()))

    def find(self, num_classes: int | None, num_chains: int) -> tuple[Found, Background]:
        """The classes. If the background takes two of a given number, the motions get one more."""
        found = self.search(num_classes or self.count_classes(), num_chains)
        background = find_background(found)
        if not background.is_split:
            return found, background
        if found.data.frames.labels is None and not found.result.interrupted:
            if num_classes is None:
                return found, background
            wider = self.search(num_classes + 1, num_chains)
            if wider.result.interrupted:
                found.result.interrupted = True
            elif (own := find_background(wider)).is_split:
                return wider, own
        return found, background._replace(one_off=None)

    def search(self, num_classes: int, num_chains: int) -> Found:
        data = self.excerpt(max(LEAST_SEGMENTS, SEGMENTS_PER_CLASS * num_classes))
        return self.search_on(data, num_classes, SEARCH, num_chains)

    def search_on(self, data: Piecework, size: int, search: Search, num_chains: int) -> Found:
        """Every rank has the same excerpt, and repeats the work."""
        assert data.frames.groups is not None
        present, groups = data.frames.groups.unique(return_inverse=True)
        data = data._replace(frames=replace(data.frames, groups=groups))
        model = replace(self._model(size, len(groups)), num_subjects=len(present))
        starts = []
        if (examples := self._examples(data)) is not None:
            model = taught(model, examples)
            starts = [start_at_examples(model, data, examples, own) for own in (True, False)]
            if len(examples.label.unique()) == size:
                search, num_chains = REFINING, min(num_chains, REFINING_CHAINS)
        progress = self.progress if self.shards.rank == 0 else False
        return search_classes(model, data, search, num_chains, self.seed, progress, starts, present)

    def finish(
        self, found: Found, num_chains: int, num_sweeps: int, checkpoint: FilePath | None
    ) -> Result:
        """Sample on all the data from where the search ended, and label it."""
        searched = found.model
        model = replace(
            self._model(searched.num_classes, sum(self.shards.gather(len(self.signal.data)))),
            num_subjects=self.num_subjects,
            pooled_noise=found.pooled_noise,
        )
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
            init=for_each_chain([start], num_chains),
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

    def _model(self, num_classes: int, num_frames: int) -> PerformedMotions:
        channels = self.signal.data.size(1)
        return build_model(num_classes, self.bounds, self.censored, num_frames, channels)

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
        own = means[found.subjects]
        share = float(((offsets * own).sum() / own.square().sum()).nan_to_num().clamp(0, 1))
        offsets = (share * means).index_copy(0, found.subjects, offsets)
        return found.values | {"weights": weights, "offsets": offsets}, share
