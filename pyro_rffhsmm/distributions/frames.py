"""Observed frames, and their log density under every class and template position."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from ..ops.scores import FrameScores, Workspace
from .gaussian import Gaussian, as_gaussian, gap_patterns

LOG_TWO_PI = math.log(2 * math.pi)
CHUNK = 2**22  # elements in a temporary that has an axis for frames


class Frames:
    """Recordings end to end, with what can be prepared once for all parameters.

    :param value: ``(frames, D)``; NaN marks a missing value.
    :param labels: ``(frames,)``, the class where it is known and -1 elsewhere.
    """

    def __init__(self, value: Tensor, labels: Tensor | None = None) -> None:
        self.value, self.labels = value, labels
        self.workspace = Workspace()
        self.num_channels = value.size(1)
        self.complete = not bool(value.sum().isnan())

    @cached_property
    def centre(self) -> Tensor:
        """Squares are taken about this point, or float32 would cancel; (D,)."""
        value = self.value.detach()
        return value.mean(0) if self.complete else value.nanmean(0).nan_to_num()

    @cached_property
    def design(self) -> Tensor:
        """Rows of centred values, of their squares, and of ones where seen; (F, frames + 1).

        Complete data needs one row of ones, not D. The last column, all zeros, is an unseen frame.
        """
        size, channels = self.value.shape
        design = self.value.new_zeros((2 * channels + (1 if self.complete else channels), size + 1))
        centred = (self.value - self.centre).T
        if self.complete:
            design[2 * channels :, :-1] = 1
        else:
            design[2 * channels :, :-1] = ~centred.isnan()
            centred = centred.nan_to_num()
        design[:channels, :-1] = centred
        design[channels : 2 * channels, :-1] = centred.square()
        return design

    @cached_property
    def pooled_design(self) -> Tensor:
        """``design`` with its rows of squares added up."""
        values, squares, seen = self.design.tensor_split([self.num_channels, 2 * self.num_channels])
        return torch.cat([values, squares.sum(0, keepdim=True), seen])


def frame_scorer(
    emissions: Sequence[Distribution | Gaussian], frames: Frames, weight: float = 1.0
) -> Callable[[Tensor], FrameScores]:
    """Score frames under several emissions, whose batch elements all become chains.

    :param weight: the power to which the density is raised.
    """
    views = [e if isinstance(e, Gaussian) else as_gaussian(e) for e in emissions]
    gaussians = [view for view in views if view is not None]
    if len(gaussians) == len(views) and len({view.full for view in gaussians}) == 1:
        loc = torch.cat([view.loc.reshape(-1, *view.loc.shape[-3:]) for view in gaussians])
        precision = torch.cat([g.precision.reshape(-1, *g.precision.shape[-3:]) for g in gaussians])
        build = _correlated_scorer if gaussians[0].full else _independent_scorer
        score = build(loc - frames.centre, precision, frames, weight)
    else:
        score = partial(_general_scores, emissions, frames, weight)
    if frames.labels is None:
        return score
    labels = torch.cat([frames.labels, frames.labels.new_full((1,), -1)])
    return lambda index: _constrain(score(index), labels[index])


def _constrain(scores: FrameScores, labels: Tensor) -> FrameScores:
    like = scores.table if scores.coefficients is None else scores.coefficients
    assert like is not None
    classes = torch.arange(like.size(2), device=labels.device)[:, None]
    penalty = like.new_zeros((1, *like.shape[1:3], len(labels)))
    penalty.masked_fill_((labels >= 0) & (labels != classes), -math.inf)
    return scores._replace(table=penalty if scores.table is None else scores.table + penalty)


def _independent_scorer(
    loc: Tensor, precision: Tensor, frames: Frames, weight: float
) -> Callable[[Tensor], FrameScores]:
    constant = 0.5 * (precision.log() - precision * loc.square() - LOG_TWO_PI)
    if frames.complete:
        constant = constant.sum(-1, keepdim=True)
    square, design = -0.5 * precision, frames.design
    level = precision.flatten()[0]
    if not precision.requires_grad and (precision == level).all():
        square, design = square[..., :1], frames.pooled_design  # nearly half the arithmetic
    coefficients = torch.cat([precision * loc, square, constant], -1) * weight
    coefficients = coefficients.movedim(2, 0).to(frames.value.dtype).contiguous()
    return lambda index: FrameScores(coefficients, _columns(design, index), None)


def _columns(matrix: Tensor, index: Tensor) -> Tensor:
    return matrix.gather(1, index.expand(len(matrix), -1))


def _correlated_scorer(
    loc: Tensor, precision: Tensor, frames: Frames, weight: float
) -> Callable[[Tensor], FrameScores]:
    dtype, channels = frames.value.dtype, frames.num_channels
    coefficients, root = (part.to(dtype) for part in _correlated_terms(loc, precision, weight))

    def score(index: Tensor) -> FrameScores:
        columns = _columns(frames.design, index)
        values, seen = columns[:channels], columns[2 * channels :]
        design = torch.cat([values, seen[:1]])
        if frames.complete:
            return FrameScores(coefficients, design, _half_squares(root, values))
        design = design * seen.amin(0)
        table = coefficients @ design + _half_squares(root, design[:-1])
        covariance = torch.linalg.inv(precision)
        for which, kept in gap_patterns(seen.T > 0):
            marginal = torch.linalg.inv(covariance[..., kept, :][..., kept])
            linear, factor = _correlated_terms(loc[..., kept], marginal, weight)
            part = values[:, which][kept].double()
            product = linear[..., :-1] @ part + linear[..., -1:]
            table[..., which] = (product + _half_squares(factor, part)).to(dtype)
        return FrameScores(None, None, table)

    return score


def _correlated_terms(loc: Tensor, precision: Tensor, weight: float) -> tuple[Tensor, Tensor]:
    """Coefficients (G, H, C, D + 1) of ``[x, 1]``, and a root (H, C, D, D) of the square term."""
    root = torch.linalg.cholesky(precision)
    linear = loc @ precision
    log_determinant = root.diagonal(0, -2, -1).log().sum(-1)[..., None]
    constant = log_determinant - 0.5 * ((linear * loc).sum(-1) + loc.size(-1) * LOG_TWO_PI)
    coefficients = torch.cat([linear, constant[..., None]], -1).movedim(2, 0) * weight
    return coefficients.contiguous(), root.mT * math.sqrt(weight)


def _half_squares(root: Tensor, values: Tensor) -> Tensor:
    parts = values.split(max(1, CHUNK // root[..., 0].numel()), 1)
    return -0.5 * torch.cat([(root @ part).square().sum(2) for part in parts], -1)[None]


def _general_scores(
    emissions: Sequence[Distribution | Gaussian], frames: Frames, weight: float, index: Tensor
) -> FrameScores:
    value = frames.value[index.clamp(max=len(frames.value) - 1)]
    value = value.masked_fill((index == len(frames.value))[:, None], math.nan)
    tables = []
    for emission in emissions:
        assert isinstance(emission, Distribution)
        shape = emission.batch_shape
        parts = value.split(max(1, CHUNK // (shape.numel() * frames.num_channels)))
        axes = (slice(None), *(None,) * len(shape))
        table = torch.cat([log_prob_seen(emission, part[axes]) for part in parts])
        tables.append(table.expand(-1, *shape).reshape(len(value), -1, *shape[-2:]))
    table = torch.cat(tables, 1).permute(3, 1, 2, 0).to(value.dtype).contiguous()
    return FrameScores(None, None, table * weight)


def log_prob_seen(emission: Distribution, value: Tensor) -> Tensor:
    """``emission.log_prob(value)`` with the NaN entries of ``value`` summed out."""
    missing = value.isnan()
    if not missing.any():
        return emission.log_prob(value)
    # Even masked, a NaN or a value outside the support would spoil the gradient.
    with torch.random.fork_rng():
        stand_in = emission.sample().reshape(-1, value.size(-1))[0]
    value = torch.where(missing, stand_in.to(value.dtype), value)
    if isinstance(emission, Independent) and emission.base_dist.event_shape == ():
        return emission.base_dist.log_prob(value).masked_fill(missing, 0.0).sum(-1)
    if (missing.any(-1) & ~missing.all(-1)).any():
        raise ValueError(
            f"{type(emission).__name__} cannot sum out some channels of a frame. Use "
            "LinearGaussian or independent channels (.to_event(1)), or set whole frames to NaN."
        )
    return emission.log_prob(value).masked_fill(missing.all(-1), 0.0)
