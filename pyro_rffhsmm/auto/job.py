"""The runs of ``BlockedGibbs`` that make up one call of ``segment``."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_rffhsmm.auto.bounds import Bounds
from pyro_rffhsmm.auto.candidates import RHYTHMS, SHAPES, Candidate, Trial, choose_trial
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.infer import BlockedGibbs
from pyro_rffhsmm.infer.search.excerpt import gather_excerpt
from pyro_rffhsmm.infer.search.schedule import Search
from pyro_rffhsmm.ops.semi_markov import Censoring
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.signals.batch import Batch
from pyro_rffhsmm.signals.preparation import Preparation
from pyro_rffhsmm.util.archive import FilePath
from pyro_rffhsmm.util.isolation import isolated
from pyro_rffhsmm.util.shards import Shards

CANDIDATES = (SHAPES, RHYTHMS)
MOST_CLASSES = 30  # when their number is inferred; more than a person would name
SEARCH = Search(realign=False, spare_chains=0)  # only the best of several chains is used
KEEP_ALL = SEARCH._replace(price=-10.0)  # no join pays: a class is worth all of them, tenfold
COUNTING = SEARCH._replace(rounds=4)  # the count settles sooner than the classes do
COUNTING_CHAINS = 2


@dataclass(kw_only=True)
class Job:
    """The recordings and settled settings of one call of ``segment``."""

    batch: Batch
    scaling: Preparation
    known: list[Tensor] | None  # for each recording, in blocks
    num_classes: int | None
    bounds: Bounds  # in blocks
    censored: Censoring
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
        chosen = self.shards.gather(choose_trial(trials))[0]  # all ranks follow the first
        return trials[chosen], trials

    def finish(self, trial: Trial, num_sweeps: int, checkpoint: FilePath | None) -> Result:
        """Sample on all the data from where the search ended, and label it."""
        assert trial.result.model is not None
        sampler = BlockedGibbs(
            trial.result.model,
            self.num_chains,
            self.seed,
            progress=self.progress,
            distributed=self.shards.size > 1,
        )
        result = sampler.run(
            trial.preparation(self.batch).split(),
            num_sweeps,
            labels=self.known,
            init={name: draws[:, -1] for name, draws in trial.result.samples.items()},
            checkpoint=checkpoint,
        )
        # That is a result of prepared frames, with a random draw of their segmentation. Make it one
        # of the recordings, with the most probable segmentation, as `predict` gives.
        fitted = replace(result.fitted, preparation=trial.preparation)
        segmentation = fitted.decode(self.batch, result.segmentation.known)
        return replace(result, fitted=fitted, segmentation=segmentation)

    def _try_out(self, candidate: Candidate) -> Trial:
        """Search on an excerpt. Every rank gets the same excerpt, and repeats the work."""
        preparation = candidate.preparation(self.scaling, self.batch, self.shards)
        data, lengths = preparation(self.batch)
        frames = Frames(data, None if self.known is None else torch.cat(self.known).to(data.device))
        with isolated(self.seed):
            frames, lengths = gather_excerpt(
                frames, lengths, self.shards, self.num_classes or 0, self.bounds.longest
            )
        num_classes = self.num_classes or self._count_classes(candidate, frames, lengths)
        result = self._search(candidate, num_classes, self.num_chains, KEEP_ALL, frames, lengths)
        density = result.log_likelihood[:, -1].max() / _count_seen(frames.value)
        jacobian = preparation.log_jacobian(self.batch).sum() / _count_seen(data)
        return Trial(candidate, preparation, result, float(density) + float(jacobian))

    def _count_classes(self, candidate: Candidate, frames: Frames, lengths: Tensor) -> int:
        """Start with too many, and see how many the search keeps."""
        least = 1 if frames.labels is None else int(frames.labels.max()) + 1
        num_segments = math.ceil(len(frames.value) / self.bounds.mean)
        most = max(least, min(MOST_CLASSES, num_segments))
        search = COUNTING._replace(price=candidate.class_price)
        result = self._search(candidate, most, COUNTING_CHAINS, search, frames, lengths)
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
        sampler = BlockedGibbs(
            candidate.model(num_classes, self.bounds, frames.value, self.censored),
            num_chains,
            self.seed,
            progress=self.progress if self.shards.rank == 0 else False,
            search_settings=search._replace(smooth=not candidate.on_changes),
        )
        sizes = lengths.tolist()
        labels = None if frames.labels is None else frames.labels.split(sizes)
        return sampler.run(frames.value.split(sizes), num_sweeps=1, labels=labels, search=True)


def _count_seen(data: Tensor) -> int:
    return max(1, int((~data.isnan()).sum()))
