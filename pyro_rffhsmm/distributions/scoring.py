"""The log density of frames under every class and template position.

A Gaussian's is linear in the frame and its squares, so it is kept as a product with
``Frames.design``. Any other emission fills a table.
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_rffhsmm.distributions.frames import CHUNK, Frames
from pyro_rffhsmm.distributions.gaussian import Gaussian, as_gaussian, gap_patterns
from pyro_rffhsmm.distributions.support import before_batch, log_prob_seen
from pyro_rffhsmm.ops.semi_markov import FrameScores, Scorer, with_known_labels

LOG_TWO_PI = math.log(2 * math.pi)


def frame_scorer(
    emissions: Sequence[Distribution | Gaussian], frames: Frames, power: float = 1.0
) -> Scorer:
    """Score frames under several emissions, whose batch elements all become chains.

    :param power: the power to which the density is raised.
    """
    views = [e if isinstance(e, Gaussian) else as_gaussian(e) for e in emissions]
    gaussians = [view for view in views if view is not None]
    if len(gaussians) == len(views) and len({view.full for view in gaussians}) == 1:
        loc = torch.cat([view.loc.reshape(-1, *view.loc.shape[-3:]) for view in gaussians])
        precision = torch.cat([g.precision.reshape(-1, *g.precision.shape[-3:]) for g in gaussians])
        build = _correlated_scorer if gaussians[0].full else _independent_scorer
        frames = frames.precise_enough(Gaussian(loc, precision, gaussians[0].full))
        score = build(loc - frames.centre, precision, frames, power)
    else:
        score = partial(_general_scores, emissions, frames, power)
    return with_known_labels(score, frames.labels)


def table_scorer(emission: Distribution, frames: Frames) -> Scorer:
    """The same scores from ``log_prob`` alone, with no shortcut that depends on a value."""
    return with_known_labels(partial(_general_scores, [emission], frames, 1.0), frames.labels)


def _independent_scorer(loc: Tensor, precision: Tensor, frames: Frames, power: float) -> Scorer:
    """``loc`` is about the frames' centre; it and ``precision`` are (H, C, G, D)."""
    constant = 0.5 * (precision.log() - precision * loc.square() - LOG_TWO_PI)
    if frames.complete:
        constant = constant.sum(-1, keepdim=True)
    square, design = -0.5 * precision, frames.design
    level = precision.flatten()[0]
    if not precision.requires_grad and (precision == level).all():
        square, design = square[..., :1], frames.pooled_design  # nearly half the arithmetic
    coefficients = torch.cat([precision * loc, square, constant], -1) * power
    coefficients = coefficients.movedim(2, 0).to(frames.value.dtype).contiguous()
    return lambda index: FrameScores(coefficients, _columns(design, index), None)


def _columns(matrix: Tensor, index: Tensor) -> Tensor:
    return matrix.gather(1, index.expand(len(matrix), -1))


def _correlated_scorer(loc: Tensor, precision: Tensor, frames: Frames, power: float) -> Scorer:
    """As above, but ``precision`` is (H, C, D, D), and the square term goes in the table."""
    dtype, channels = frames.value.dtype, frames.num_channels
    coefficients, root = (part.to(dtype) for part in _correlated_terms(loc, precision, power))

    def score(index: Tensor) -> FrameScores:
        columns = _columns(frames.design, index)
        values, seen = columns[:channels], columns[2 * channels :]
        design = torch.cat([values, seen[:1]])
        if frames.complete:
            return FrameScores(coefficients, design, _half_squares(root, values))
        design = design * seen.amin(0)  # frames with gaps score zero, until their turn below
        table = coefficients @ design + _half_squares(root, design[:-1])
        covariance = torch.linalg.inv(precision)
        for which, kept in gap_patterns(seen.T > 0):
            marginal = torch.linalg.inv(covariance[..., kept, :][..., kept])
            linear, factor = _correlated_terms(loc[..., kept], marginal, power)
            part = values[:, which][kept].double()
            product = linear[..., :-1] @ part + linear[..., -1:]
            table[..., which] = (product + _half_squares(factor, part)).to(dtype)
        return FrameScores(None, None, table)

    return score


def _correlated_terms(loc: Tensor, precision: Tensor, power: float) -> tuple[Tensor, Tensor]:
    """Coefficients (G, H, C, D + 1) of ``[x, 1]``, and a root (H, C, D, D) of the square term."""
    root = torch.linalg.cholesky(precision)
    linear = loc @ precision
    log_determinant = root.diagonal(0, -2, -1).log().sum(-1)[..., None]
    constant = log_determinant - 0.5 * ((linear * loc).sum(-1) + loc.size(-1) * LOG_TWO_PI)
    coefficients = torch.cat([linear, constant[..., None]], -1).movedim(2, 0) * power
    return coefficients.contiguous(), root.mT * math.sqrt(power)


def _half_squares(root: Tensor, values: Tensor) -> Tensor:
    """``-0.5 * |root @ x|^2`` for each column x; (1, H, C, frames)."""
    parts = values.split(max(1, CHUNK // root[..., 0].numel()), 1)
    return -0.5 * torch.cat([(root @ part).square().sum(2) for part in parts], -1)[None]


def _general_scores(
    emissions: Sequence[Distribution | Gaussian], frames: Frames, power: float, index: Tensor
) -> FrameScores:
    unseen = index == len(frames.value)
    value = frames.value[index.masked_fill(unseen, 0)].masked_fill(unseen[:, None], math.nan)
    tables = []
    for emission in emissions:
        assert isinstance(emission, Distribution)
        shape = emission.batch_shape
        parts = value.split(max(1, CHUNK // (shape.numel() * frames.num_channels)))
        table = torch.cat([log_prob_seen(emission, before_batch(part, shape)) for part in parts])
        tables.append(table.expand(-1, *shape).reshape(len(value), -1, *shape[-2:]))
    table = torch.cat(tables, 1).permute(3, 1, 2, 0).to(value.dtype).contiguous()
    overflowed = table.isnan()  # as under an infinite rate, which a vague prior can reach
    return FrameScores(None, None, table.masked_fill(overflowed, -math.inf) * power)
