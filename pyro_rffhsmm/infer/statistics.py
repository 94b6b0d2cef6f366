"""What the updates need to know of a segmentation, and the complete-data likelihood from it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ..distributions import HiddenSemiMarkov
from ..distributions.cells import deal
from ..distributions.frames import CHUNK, Frames, log_prob_seen
from ..distributions.gaussian import Gaussian, as_gaussian, gap_patterns
from ..distributions.hsmm import off_diagonal
from ..ops.segments import Segments


class Statistics(NamedTuple):
    """Sums over recordings, in float64. Only ``frames`` grows with the data."""

    initial: Tensor  # (C,)
    transition: Tensor  # (C, C)
    duration: Tensor  # (C, R)
    seen: Tensor | None = None  # (C, G, D), for Gaussian emissions
    total: Tensor | None = None  # (C, G, D)
    square: Tensor | None = None  # (C, G, D), or (C, D, D) for full covariance
    frames: Tensor | None = None  # (copies, C, G, D), for any other emission

    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        assert self.seen is not None and self.total is not None and self.square is not None
        return self.seen, self.total, self.square


def count_segments(hsmm: HiddenSemiMarkov, segments: Segments) -> Statistics:
    classes, options = hsmm.num_classes, hsmm.max_duration - hsmm.min_duration + 1
    label = segments.label
    previous = torch.where(segments.start > 0, label.roll(1), classes)
    moves = torch.bincount(previous * classes + label, minlength=(classes + 1) * classes)
    moves = moves.view(-1, classes).double()
    duration = label * options + segments.duration - hsmm.min_duration
    duration = torch.bincount(duration, minlength=classes * options)
    return Statistics(moves[-1], moves[:-1], duration.view(classes, -1).double())


def collect(
    hsmm: HiddenSemiMarkov, frames: Frames, lengths: Tensor, segments: Segments
) -> Statistics:
    """With full covariance, missing channels are drawn given the rest of their frame."""
    counts, cell = count_segments(hsmm, segments), hsmm._cells(segments, lengths)
    shape, channels = hsmm.emission.batch_shape[-2:], frames.num_channels
    gaussian = gaussian_of(hsmm)
    if gaussian is None:
        return counts._replace(frames=deal(frames.value, cell, shape))
    centre, design = frames.centre.double(), frames.design[:, :-1]
    if gaussian.full and not frames.complete:
        design = _impute(design, cell, gaussian, centre)
    sums = centre.new_zeros((len(design), shape.numel()))
    outer = centre.new_zeros((shape[0], channels, channels))
    size = CHUNK // (len(design) * (shape[0] if gaussian.full else 4))
    for part, where in zip(design.split(size, 1), cell.split(size), strict=True):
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
    return counts._replace(seen=count, total=total + count * centre, square=square)


def gaussian_of(hsmm: HiddenSemiMarkov) -> Gaussian | None:
    """The emission as a Gaussian, without the leading axes of size one that plates add."""
    gaussian = as_gaussian(hsmm.emission)
    if gaussian is None or gaussian.loc.dim() == 3:
        return gaussian
    loc, precision = (part.reshape(part.shape[-3:]) for part in gaussian[:2])
    return Gaussian(loc, precision, gaussian.full)


def _impute(design: Tensor, cell: Tensor, gaussian: Gaussian, centre: Tensor) -> Tensor:
    """The design with partly missing frames completed; wholly missing ones stay unseen."""
    channels, positions = len(centre), gaussian.loc.size(1)
    design, loc = design.clone(), (gaussian.loc - centre).flatten(0, 1)
    for which, kept in gap_patterns(design[2 * channels :].T > 0):
        label, mean = cell[which] // positions, loc[cell[which]]
        value = design[:channels, which].T.double()
        rows = gaussian.precision[:, ~kept]
        root = torch.linalg.cholesky(rows[:, :, ~kept])
        slope = torch.cholesky_solve(rows[:, :, kept], root)[label]
        noise = torch.linalg.inv(root.mT)[label] @ torch.randn_like(mean[:, ~kept, None])
        value[:, ~kept] = mean[:, ~kept] + (noise - slope @ (value - mean)[:, kept, None])[..., 0]
        design[:channels, which] = value.T.to(design.dtype)
        design[2 * channels :, which] = 1
    return design


def scatter(statistics: Statistics, loc: Tensor, full: bool) -> Tensor:
    """Sums of squared residuals from ``loc``, in the shape of ``statistics.square``."""
    count, total, square = statistics.moments()
    half = total - 0.5 * count * loc
    return square - loc.mT @ half - half.mT @ loc if full else square - 2 * loc * half


def gaussian_log_likelihood(gaussian: Gaussian, statistics: Statistics) -> Tensor:
    count = statistics.moments()[0]
    if gaussian.full:
        normaliser = (count[:, :, 0].sum(1) * torch.logdet(gaussian.precision)).sum()
    else:
        normaliser = (count * gaussian.precision.log()).sum()
    squares = (gaussian.precision * scatter(statistics, gaussian.loc, gaussian.full)).sum()
    return 0.5 * (normaliser - squares - count.sum() * math.log(2 * math.pi))


def counts_for(part: str, hsmm: HiddenSemiMarkov, statistics: Statistics) -> Tensor:
    """The counts of ``initial`` or ``transition``, in the shape of that argument."""
    counts: Tensor = getattr(statistics, part)
    if part == "transition" and not hsmm.self_transitions:
        return counts[off_diagonal(len(counts), counts.device)].view(len(counts), -1)
    return counts


def log_likelihood(part: str, hsmm: HiddenSemiMarkov, statistics: Statistics) -> Tensor:
    """The term of ``log p(data, segmentation)`` that depends on one argument of ``hsmm``."""
    if part == "emission":
        gaussian = gaussian_of(hsmm)
        if gaussian is not None:
            return gaussian_log_likelihood(gaussian, statistics)
        assert statistics.frames is not None
        return log_prob_seen(hsmm.emission, statistics.frames).double().sum()
    if part == "duration":
        log_probs = hsmm._log_duration()
        total = (statistics.duration * log_probs.where(statistics.duration > 0, 0.0)).sum()
        if hsmm.censored == "both":
            options = torch.arange(hsmm.min_duration, hsmm.max_duration + 1).to(log_probs)
            total = total - (statistics.initial * (log_probs.exp() @ options).log()).sum()
        return total
    counts = counts_for(part, hsmm, statistics)
    return (counts * getattr(hsmm, part).double().where(counts > 0, 1.0).log()).sum()
