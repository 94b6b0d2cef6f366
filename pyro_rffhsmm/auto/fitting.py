"""The frames that ``segment`` fits, and the model that it builds for them."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.auto.bounds import Bounds
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.infer.search.excerpt import gather_pieces
from pyro_rffhsmm.models import RandomFourierFeatures
from pyro_rffhsmm.models.performed import PerformedMotions
from pyro_rffhsmm.ops.segments import ceil_div, equal_parts, first_frames
from pyro_rffhsmm.ops.semi_markov import Censoring
from pyro_rffhsmm.util.isolation import isolated
from pyro_rffhsmm.util.shards import Shards

FULL_COVARIANCE_CHANNELS = 33  # with more, a class has too few frames for a covariance matrix
NUM_FEATURES, LENGTHSCALE, NUM_POSITIONS = 40, 0.12, 24  # a template can bend about eight times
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


class Piecework(NamedTuple):
    """Prepared recordings, or an excerpt of them. The frames' groups are the subjects."""

    frames: Frames
    lengths: Tensor
    subject_numbers: Tensor | None = None  # in an excerpt, those of its subjects in all the data

    @property
    def subjects(self) -> Tensor:
        subjects = self.frames.groups_of(self.lengths)
        assert subjects is not None
        return subjects

    def excerpt(self, bounds: Bounds, num_segments: int, seed: int, shards: Shards) -> "Piecework":
        """The same on every rank. Its subjects are numbered anew."""
        size, piece = math.ceil(num_segments * bounds.mean), math.ceil(PIECE * bounds.mean)
        with isolated(seed):
            frames, lengths = gather_pieces(
                self.frames, self.lengths, shards, size, piece, every_kind=False
            )
        assert frames.groups is not None
        numbers, groups = frames.groups.unique(return_inverse=True)
        return Piecework(replace(frames, groups=groups), lengths, numbers)

    def thinned(self) -> "Piecework":
        """Every other frame. Means of pairs would have less noise than the frames that follow."""
        _, start, stop = equal_parts(self.lengths, ceil_div(self.lengths, 2))
        first = first_frames(self.lengths).repeat_interleave(ceil_div(self.lengths, 2))
        kept, other = self.frames.select(first + start), self.frames.value[first + stop - 1]
        value = kept.value.where(~kept.value.isnan(), other)
        return self._replace(frames=replace(kept, value=value), lengths=ceil_div(self.lengths, 2))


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


def steadied(noise: Tensor) -> Tensor:
    """A pooled covariance, or variances, with no direction left very faint."""
    if noise.dim() == 1:
        return noise + LEAST_NOISE
    return (1 - DIAGONAL_SHARE) * noise + (DIAGONAL_SHARE * noise.diagonal() + LEAST_NOISE).diag()
