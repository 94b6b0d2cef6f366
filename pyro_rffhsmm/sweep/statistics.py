"""What the updates need to know of a segmentation: counts, and sums of frames."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.frames import CHUNK, Frames
from pyro_rffhsmm.distributions.gaussian import Gaussian, as_gaussian, gap_patterns
from pyro_rffhsmm.distributions.slots import deal_to_slots
from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.util.shards import Shards

IN_CACHE = 4  # chunks this many times smaller than usual stay in cache as float64


class Statistics(NamedTuple):
    """Sums over recordings, in float64. Only ``frames`` grows with the data."""

    initial: Tensor  # (C,)
    transition: Tensor  # (C, C)
    duration: Tensor  # (C, R)
    seen: Tensor | None = None  # (C, G, D), for Gaussian emissions: how many values, ...
    total: Tensor | None = None  # (C, G, D), their sum ...
    square: Tensor | None = None  # (C, G, D), and their squares; (C, D, D) for full covariance
    frames: Tensor | None = None  # (copies, C, G, D), for any other emission

    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        assert self.seen is not None and self.total is not None and self.square is not None
        return self.seen, self.total, self.square


def count_segments(hsmm: HiddenSemiMarkov, segments: Segments) -> Statistics:
    classes, options = hsmm.num_classes, hsmm.timing.num_durations
    label = segments.label
    previous = torch.where(segments.start > 0, label.roll(1), classes)  # an extra row for the first
    moves = torch.bincount(previous * classes + label, minlength=(classes + 1) * classes)
    moves = moves.view(-1, classes).double()
    duration = label * options + segments.duration - hsmm.min_duration
    duration = torch.bincount(duration, minlength=classes * options)
    return Statistics(moves[-1], moves[:-1], duration.view(classes, -1).double())


def collect(
    hsmm: HiddenSemiMarkov,
    frames: Frames,
    lengths: Tensor,
    segments: Segments,
    keep_frames: bool = False,
) -> Statistics:
    """With full covariance, missing channels are drawn given the rest of their frame.

    :param keep_frames: keep the frames, and not their sums, even if the emission is Gaussian.
    """
    counts, slot = count_segments(hsmm, segments), hsmm.slots(segments, lengths)
    gaussian = gaussian_of(hsmm)
    if gaussian is None or keep_frames:
        return counts._replace(
            frames=deal_to_slots(frames.value, slot, hsmm.emission.batch_shape[-2:])
        )
    seen, total, square = _moments(gaussian, frames.precise_enough(gaussian), slot)
    return counts._replace(seen=seen, total=total, square=square)


def _moments(gaussian: Gaussian, frames: Frames, slot: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Add up the columns of ``frames.design`` slot by slot."""
    shape, channels = gaussian.loc.shape[:2], frames.num_channels
    centre, design = frames.centre.double(), frames.design[:, :-1]
    if gaussian.full and not frames.complete:
        design = _impute(design, slot, gaussian, centre)
    sums = centre.new_zeros((len(design), shape.numel()))
    outer = centre.new_zeros((shape[0], channels, channels))
    copies = shape[0] if gaussian.full else IN_CACHE  # full covariance copies for each class
    size = CHUNK // (len(design) * copies)
    for part, where in zip(design.split(size, 1), slot.split(size), strict=True):
        part = part.double()
        sums.index_add_(1, where, part)
        if gaussian.full:
            member = one_hot(where // shape[1], shape[0]).T[:, None]
            outer += (member * part[:channels]) @ part[:channels].T
    total, square, count = sums.T.unflatten(0, shape).tensor_split([channels, 2 * channels], -1)
    count = count.expand_as(total)
    # Back from about the centre to about zero, so that the sums of different shards add up.
    if gaussian.full:
        half = (total + 0.5 * count * centre).sum(1)[..., None] * centre
        square = outer + half + half.mT
    else:
        square = square + (2 * total + count * centre) * centre
    return count, total + count * centre, square


def total_statistics(chains: list[Statistics], shards: Shards) -> list[Statistics]:
    """Every chain's statistics over all ranks, in one message."""
    totals = iter(shards.totals([part for chain in chains for part in chain if part is not None]))
    return [
        Statistics._make(None if part is None else next(totals) for part in chain)
        for chain in chains
    ]


def gaussian_of(hsmm: HiddenSemiMarkov) -> Gaussian | None:
    """The emission as a Gaussian, without the leading axes of size one that plates add."""
    gaussian = as_gaussian(hsmm.emission)
    if gaussian is None or gaussian.loc.dim() == 3:
        return gaussian
    loc, precision = (part.reshape(part.shape[-3:]) for part in gaussian[:2])
    return Gaussian(loc, precision, gaussian.full)


def _impute(design: Tensor, slot: Tensor, gaussian: Gaussian, centre: Tensor) -> Tensor:
    """The design with partly missing frames completed; wholly missing ones stay unseen."""
    channels, positions = len(centre), gaussian.loc.size(1)
    design, loc = design.clone(), (gaussian.loc - centre).flatten(0, 1)
    for which, kept in gap_patterns(design[2 * channels :].T > 0):
        label, mean = slot[which] // positions, loc[slot[which]]
        value = design[:channels, which].T.double()
        # Given the kept channels, the others have this block of the precision as theirs.
        rows = gaussian.precision[:, ~kept]
        root = torch.linalg.cholesky(rows[:, :, ~kept])
        slope = torch.cholesky_solve(rows[:, :, kept], root)[label]
        noise = torch.linalg.inv(root.mT)[label] @ torch.randn_like(mean[:, ~kept, None])
        value[:, ~kept] = mean[:, ~kept] + (noise - slope @ (value - mean)[:, kept, None])[..., 0]
        design[:channels, which] = value.T.to(design.dtype)
        design[2 * channels :, which] = 1
    return design
