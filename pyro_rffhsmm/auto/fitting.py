"""The model that ``segment`` builds for some frames, and the search for its classes."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import pyro
import torch
from torch import Tensor

from pyro_rffhsmm.auto.bounds import Bounds
from pyro_rffhsmm.auto.conditionals import updates_of
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.infer import BlockedGibbs
from pyro_rffhsmm.infer.search.excerpt import gather_pieces
from pyro_rffhsmm.infer.search.schedule import Search
from pyro_rffhsmm.models import RandomFourierFeatures
from pyro_rffhsmm.models.performed import PerformedMotions
from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.ops.semi_markov import Censoring
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.sweep.tracing.recorder import Values
from pyro_rffhsmm.sweep.updates.by_user import Conditional
from pyro_rffhsmm.util.isolation import isolated
from pyro_rffhsmm.util.shards import Shards

FULL_COVARIANCE_CHANNELS = 33  # with more, a class has too few frames for a covariance matrix
NUM_FEATURES, LENGTHSCALE, NUM_POSITIONS = 24, 0.15, 16  # a template can bend about seven times
TEMPLATE_SCALE = 0.45
# Real frames repeat each other's evidence and would swamp any fixed prior, so two grow with the
# data. They are worth these shares of an average class's frames, and of its segments.
NOISE_SHARE, DURATION_SHARE = 0.3, 0.13
LEAST_NOISE_FRAMES = 3.0
FEW = 2  # segments in a class, whose frames do not count towards that: they cannot be split anyway
DURATION_DOUBT = 0.2  # of the log of a class's typical duration, given one segment
DIAGONAL_SHARE = 0.15  # of the pooled noise; its faintest directions tell only performers apart
LEAST_NOISE = 1e-3  # added to its diagonal, in case the templates explain everything
PIECE = 24  # typical durations, in a piece of an excerpt
POOLED = "pyro_rffhsmm.pooled_noise"

SEARCH = Search(
    annealing_sweeps=6,
    first_power=0.2,
    last_power=0.45,
    rounds=5,
    price=-10.0,  # no join pays: a class is worth all of them, tenfold
    shifts=(0.06, 0.2),
    realign=False,
    spare_chains=0,
    dropout=0.3,
    others_per_known=3.0,
    keep_best=False,
)


class Piecework(NamedTuple):
    """Prepared recordings, or an excerpt of them. The frames' groups are the subjects."""

    frames: Frames
    lengths: Tensor

    @property
    def subjects(self) -> Tensor:
        subjects = self.frames.groups_of(self.lengths)
        assert subjects is not None
        return subjects

    def excerpt(self, bounds: Bounds, num_segments: int, seed: int, shards: Shards) -> "Piecework":
        """The same on every rank."""
        size, piece = math.ceil(num_segments * bounds.mean), math.ceil(PIECE * bounds.mean)
        with isolated(seed):
            return Piecework(*gather_pieces(*self, shards, size, piece, every_kind=False))


def build_model(
    num_classes: int, bounds: Bounds, censored: Censoring, num_frames: int, num_channels: int
) -> PerformedMotions:
    """With priors for so many frames."""
    share = num_frames / num_classes
    doubt = DURATION_DOUBT / math.sqrt(0.5 + DURATION_SHARE * share / bounds.mean)
    return PerformedMotions(
        num_classes,
        *bounds,
        censored=censored,
        num_channels=num_channels,
        features=RandomFourierFeatures(NUM_FEATURES, LENGTHSCALE),
        num_positions=NUM_POSITIONS,
        template_scale=TEMPLATE_SCALE,
        noise_frames=LEAST_NOISE_FRAMES + NOISE_SHARE * max(0, share - FEW * bounds.mean),
        full_covariance=num_channels <= FULL_COVARIANCE_CHANNELS,
        typical_prior=torch.tensor([math.log(bounds.mean), doubt]),
    )


class Found(NamedTuple):
    """The end of a search, in the chain that the others agree with most."""

    model: PerformedMotions
    data: Piecework  # its subjects are numbered anew
    subjects: Tensor  # their numbers in all the data
    result: Result
    chain: int
    values: Values  # without the pooled noise
    pooled_noise: Tensor

    def segments(self) -> Segments:
        """The most probable."""
        fitted, labels = replace(self.result.fitted, best_chain=self.chain), self.data.frames.labels
        return fitted.decode(self.result.recordings(None), labels).segments

    @property
    def disagreement(self) -> float:
        """The mean share of frames on which another chain differs."""
        distance = self.result.chain_distance[self.chain]
        return float(distance.sum()) / max(1, len(distance) - 1)


def search_classes(
    model: PerformedMotions,
    data: Piecework,
    search: Search,
    num_chains: int,
    seed: int,
    progress: bool | None,
    starts: list[Values],
    subjects: Tensor,
) -> Found:
    """The likeliest chain has often fitted a quirk. One near all the others is more often right."""
    learning = _LearningNoise(**vars(model))
    updates = updates_of(learning) | {POOLED: _pool_noise}
    sampler = BlockedGibbs(
        learning, num_chains, seed, updates=updates, progress=progress, search_settings=search
    )
    sizes, labels = data.lengths.tolist(), data.frames.labels
    result = sampler.run(
        data.frames.value.split(sizes),
        num_sweeps=1,
        model_kwargs={"subjects": data.subjects},
        labels=None if labels is None else labels.split(sizes),
        search=True,
        init=for_each_chain(starts, num_chains) if starts else None,
    )
    ranked = result.log_likelihood[:, -1].argsort(descending=True)  # to break a tie
    chain = int(ranked[result.chain_distance.sum(1)[ranked].argmin()])
    values = {name: draws[chain, -1] for name, draws in result.samples.items()}
    return Found(model, data, subjects, result, chain, values, values.pop(POOLED))


def for_each_chain(starts: list[Values], num_chains: int) -> Values:
    """The chains take these starts in turn."""
    own = [starts[chain % len(starts)] for chain in range(num_chains)]
    return {name: torch.stack([values[name] for values in own]) for name in starts[0]}


@dataclass(eq=False)
class _LearningNoise(PerformedMotions):
    """In the search the pooled noise is a param, which follows the classes' own."""

    def noise_scatter(self, ones: Tensor) -> Tensor:
        unit = ones.diag() if self.full_covariance else ones
        return self.noise_frames * pyro.param(POOLED, unit)


def _pool_noise(now: Conditional) -> Tensor:
    """The mean over frames. A hierarchical prior would follow the quietest class instead."""
    seen, precision = now.statistics.moments().seen, now.values["precision"].double()
    frames = seen.amax(-1).sum(-1).view(-1, len(precision)).sum(0) + 1
    noise = torch.linalg.inv(precision) if precision.dim() == 3 else 1 / precision
    return steadied(torch.tensordot(frames / frames.sum(), noise, 1))


def steadied(noise: Tensor) -> Tensor:
    """A pooled covariance, or variances, with no direction left very faint."""
    if noise.dim() == 1:
        return noise + LEAST_NOISE
    return (1 - DIAGONAL_SHARE) * noise + (DIAGONAL_SHARE * noise.diagonal() + LEAST_NOISE).diag()
