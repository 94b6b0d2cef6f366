"""What the updates need to know of a segmentation: counts, and sums of frames."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.distributions.gaussian import Gaussian, as_gaussian
from pyro_rffhsmm.distributions.slots import deal_to_slots
from pyro_rffhsmm.ops.segments import Segments, first_frames
from pyro_rffhsmm.sweep.moments import Moments, add_up
from pyro_rffhsmm.util.shards import Shards


class Moves(NamedTuple):
    """Every transition by itself, where transitions have inputs."""

    group: Tensor
    before: Tensor
    after: Tensor
    inputs: Tensor  # (moves, Q)


class Statistics(NamedTuple):
    """Sums over recordings, in float64. Only ``frames`` and ``moves`` grow with the data.

    With groups the counts have an axis for them in front. So have the rest, if the emission does.
    """

    initial: Tensor  # (C,)
    transition: Tensor  # (C, C)
    duration: Tensor  # (C, R)
    seen: Tensor | None = None  # (C, G, D), for Gaussian emissions: the three of `Moments`
    total: Tensor | None = None
    square: Tensor | None = None
    frames: Tensor | None = None  # (copies, C, G, D), for any other emission
    moves: Moves | None = None

    def moments(self) -> Moments:
        assert self.seen is not None and self.total is not None and self.square is not None
        return Moments(self.seen, self.total, self.square)


def count_segments(
    hsmm: HiddenSemiMarkov, frames: Frames, lengths: Tensor, segments: Segments
) -> Statistics:
    classes, options, label = hsmm.num_classes, hsmm.timing.num_durations, segments.label
    groups = frames.groups_of(lengths)
    group = torch.zeros_like(label) if groups is None else groups[segments.sequence]

    def tally(row: Tensor, column: Tensor, rows: int, columns: int) -> Tensor:
        index, size = (group * rows + row) * columns + column, hsmm.num_groups * rows * columns
        return index.bincount(minlength=size).view(-1, rows, columns).squeeze(0).double()

    follows = segments.start > 0
    previous = torch.where(follows, label.roll(1), classes)  # an extra row for the first
    entered = tally(previous, label, classes + 1, classes)
    duration = tally(label, segments.duration - hsmm.min_duration, classes, options)
    counts = Statistics(entered[..., -1, :], entered[..., :-1, :], duration)
    if frames.transition_inputs is None:
        return counts
    frame = (first_frames(lengths)[segments.sequence] + segments.start)[follows]
    inputs = frames.transition_inputs[frame].double()
    return counts._replace(moves=Moves(group[follows], previous[follows], label[follows], inputs))


def collect(
    hsmm: HiddenSemiMarkov,
    frames: Frames,
    lengths: Tensor,
    segments: Segments,
    keep_frames: bool = False,
    counted: Tensor | None = None,
) -> Statistics:
    """Of one segmentation.

    :param keep_frames: keep the frames, and not their sums, even if the emission is Gaussian.
    :param counted: for each segment, whether its frames are taken; by default all.
    """
    counts = count_segments(hsmm, frames, lengths, segments)
    slot, gaussian = hsmm.slots(segments, frames, lengths), gaussian_of(hsmm)
    if counted is not None:
        index = counted[segments.frames(lengths)[0]].nonzero()[:, 0]
        frames, slot = frames.select(index), slot[index]
    if gaussian is None or (keep_frames and gaussian.slopes is None):
        return counts._replace(frames=deal_to_slots(frames.value, slot, hsmm.slot_shape))
    seen, total, square = add_up(gaussian, frames.precise_enough(gaussian), slot)
    return counts._replace(seen=seen, total=total, square=square)


def total_statistics(chains: list[Statistics], shards: Shards) -> list[Statistics]:
    """Every chain's statistics over all ranks. The sums go in one message."""
    if shards.size == 1:
        return chains
    sums = [{k: v for k, v in own._asdict().items() if isinstance(v, Tensor)} for own in chains]
    totals = iter(shards.totals([part for own in sums for part in own.values()]))
    result = []
    for chain, own in zip(chains, sums, strict=True):
        moves = chain.moves and Moves(
            *map(torch.cat, zip(*shards.gather(chain.moves), strict=True))
        )
        result.append(chain._replace(**{name: next(totals) for name in own}, moves=moves))
    return result


def gaussian_of(hsmm: HiddenSemiMarkov) -> Gaussian | None:
    """The emission as a Gaussian, without the leading axes of size one that plates add."""
    gaussian, size = as_gaussian(hsmm.emission), len(hsmm.slot_shape) + 1
    if gaussian is None or gaussian.loc.dim() == size:
        return gaussian
    return gaussian.map(lambda part: part.reshape(part.shape[-size:]))
