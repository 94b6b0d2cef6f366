"""Likelihood, segmentations and marginals for whole recordings, one group of lanes at a time.

Lanes of one recording depend on each other through the messages at the cuts. Those are guessed,
recomputed from the neighbours and compared until none changes, which the chain's forgetting makes
a matter of two or three rounds. A Gibbs sweep avoids even that: see :func:`resample_segments`.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from .gradient import log_partition
from .lanes import Lanes, plan_lanes
from .messages import (
    Exit,
    Lattice,
    Path,
    backtrack,
    backward_filter,
    choose_at_random,
    choose_best,
    forward_filter,
    repeatable_chooser,
)
from .scores import Durations, FrameScores, Workspace, segment_scores
from .segments import Segments, first_frames


class SemiMarkov(NamedTuple):
    """H sets of parameters, and the recordings that they score. Log weights are float64."""

    log_initial: Tensor  # (H, C)
    log_transition: Tensor  # (H, C, C)
    log_duration: Tensor  # (H, C, R), shortest first
    durations: Durations
    censored: str
    lengths: Tensor  # (recordings,)
    # Scores the frames with these indices. One past the last frame stands for an unseen one.
    score_frames: Callable[[Tensor], FrameScores]
    workspace: Workspace


class Marginals(NamedTuple):
    """Posterior probabilities for every frame."""

    classes: Tensor  # (..., frames, C)
    boundaries: Tensor  # (..., frames): that a segment starts at this frame


class ImpossibleRecording(ValueError):
    """No segmentation of a recording has positive probability."""


def log_likelihood(model: SemiMarkov, differentiable: bool = False) -> Tensor:
    """Log density of each recording, with the segmentation summed out; (H, recordings)."""
    if not differentiable:
        return _join_forward(model, _plan(model), best=False)[1]
    total = _zero_totals(model)
    for lanes in _plan(model, cut=False):
        terms = log_partition(_lattice(model, lanes), _entry(model, lanes), _exit(model, lanes))
        total = total.index_add(1, lanes.sequence, terms)
    return total


def decode(model: SemiMarkov, best: bool) -> tuple[list[Segments], Tensor]:
    """For each chain the most probable segmentation, or an exact draw; and the log weights."""
    groups = _plan(model)
    entries, total = _join_forward(model, groups, best, finish=False)
    paths, following = [], None
    for lanes, entry in zip(groups[::-1], entries[::-1], strict=True):
        path, terms, following = _decode_group(model, lanes, entry, following, best)
        paths.append(path)
        total.index_add_(1, lanes.sequence, terms.masked_fill(lanes.cut, 0.0))
    _require_possible(total)
    return _collect(groups[::-1], paths), total


def resample_segments(
    model: SemiMarkov, current: Sequence[Segments]
) -> tuple[list[Segments], Tensor]:
    """One Gibbs update of each chain's segmentation, with all lanes independent.

    At each cut, the start and class of the segment that covers it are held fixed. The cuts are
    drawn without looking at the state, and the update keeps a segment with that start and class
    over each, so it is a draw from a conditional of the posterior. The log weights returned are
    those of the data jointly with what is held; without cuts, the likelihood.
    """
    shift = int(torch.randint(model.durations.longest + 1, ()))
    groups, total, paths = _plan(model, shift=shift), _zero_totals(model), []
    for lanes in groups:
        entry, exit = _entry(model, lanes), _exit(model, lanes)
        if lanes.cut.any() or lanes.begin.any():
            held = _covering(model, current, lanes.sequence, lanes.begin)
            entry = torch.where(lanes.begin > 0, held, _widen(model, entry))
            held = _covering(model, current, lanes.sequence, lanes.end)
            exit = _exit(model, lanes, held)
        lattice = _lattice(model, lanes)
        path, terms = backtrack(lattice, forward_filter(lattice, entry), exit, choose_at_random)
        total.index_add_(1, lanes.sequence, _log_sum(terms))
        paths.append(path)
    if not total.isfinite().all():  # an arbitrary starting state may hold an impossible segment
        return decode(model, best=False)
    return _collect(groups, paths), total


def marginals(model: SemiMarkov) -> Marginals:
    """Class and boundary probabilities, with a leading chain axis, in float64."""
    groups = _plan(model)
    entries, total = _join_forward(model, groups, best=False)
    _require_possible(total)
    size = int(model.lengths.sum()) + 1
    classes = total.new_zeros((*model.log_initial.shape, size))
    boundaries = total.new_zeros((len(total), size))
    following = None
    for lanes, entry in zip(groups[::-1], entries[::-1], strict=True):
        starting, ending, following = _boundaries_in_group(model, lanes, entry, following)
        index = _frame_index(model, lanes)
        classes.index_add_(2, index, (starting - ending).cumsum(2)[:, :, :-1].flatten(2))
        boundaries.index_add_(1, index, starting.sum(1)[:, :-1].flatten(1))
    classes = classes[:, :, :-1].clamp_(min=0).mT
    return Marginals(classes.div_(classes.sum(-1, keepdim=True)), boundaries[:, :-1].clamp_(max=1))


def _plan(model: SemiMarkov, cut: bool = True, shift: int = 0) -> list[Lanes]:
    width = model.log_initial.numel()
    return plan_lanes(model.lengths, model.durations, model.censored, width, cut, shift)


def _zero_totals(model: SemiMarkov) -> Tensor:
    return model.log_initial.new_zeros((len(model.log_initial), len(model.lengths)))


def _require_possible(total: Tensor) -> None:
    if not total.isfinite().all():
        sequence = int((~total.isfinite()).any(0).nonzero()[0])
        raise ImpossibleRecording(
            f"Recording {sequence} has no segmentation of positive probability. Check that the "
            "known labels, zeros in the transitions and the emission's support leave one, that "
            "the parameters are finite, or widen min_duration..max_duration."
        )


def _log_sum(window: Tensor, best: bool = False) -> Tensor:
    """Reduce (H, C, K, N) log weights to (H, N)."""
    top = window.amax((1, 2))
    if best:
        return top
    shifted = window - top.nan_to_num(neginf=0.0)[:, None, None]
    return shifted.mul_(1 / math.log(2)).exp2_().sum((1, 2)).log_().add_(top)


def _normalise(window: Tensor) -> Tensor:
    return window - _log_sum(window, best=True).nan_to_num(neginf=0.0)[:, None, None]


def _times(model: SemiMarkov, lanes: Lanes) -> Tensor:
    """The recording's time at each lane time; (T + 1, N)."""
    count = lanes.num_frames(model.durations.longest) + 1
    return torch.arange(count, device=lanes.origin.device)[:, None] + lanes.origin


def _frame_index(model: SemiMarkov, lanes: Lanes) -> Tensor:
    frame = _times(model, lanes)[:-1]
    seen = (frame >= 0) & (frame < lanes.end)
    index = frame + first_frames(model.lengths)[lanes.sequence]
    return torch.where(seen, index, model.lengths.sum()).flatten()


def _lattice(model: SemiMarkov, lanes: Lanes) -> Lattice:
    frames = model.score_frames(_frame_index(model, lanes))
    time = _times(model, lanes)
    return Lattice(
        scores=segment_scores(frames, model.durations, len(lanes.origin), model.workspace),
        log_duration=model.log_duration.flip(2).movedim(2, 0),
        log_transition=model.log_transition,
        interior=(time > lanes.begin) & (time < lanes.end),
        max_duration=model.durations.longest,
    )


def _entry(model: SemiMarkov, lanes: Lanes) -> Tensor:
    """Entry weights as if every lane began its recording; (H, C, 1 or K, N)."""
    weights, size = model.log_initial, 1
    if model.censored == "both":
        # The first frame is a frame picked at random from the class's segments.
        shortest, size = model.durations.shortest, model.durations.longest
        duration = torch.arange(shortest, size + 1, device=weights.device)
        weights = weights - (model.log_duration.exp() * duration).sum(-1).log()
    return weights[:, :, None, None].expand(-1, -1, size, len(lanes.origin))


def _widen(model: SemiMarkov, entry: Tensor) -> Tensor:
    return pad(entry, (0, 0, 0, model.durations.longest - entry.size(2)), value=-math.inf)


def _exit(model: SemiMarkov, lanes: Lanes, onward: Tensor | None = None) -> Exit:
    """Exit weights: the recording's end, or at a cut a transition into ``onward`` (H, C, K, N)."""
    longest = model.durations.longest
    weights = model.log_initial.new_zeros((longest, 1))
    if model.censored == "none":
        weights[1:] = -math.inf
    weights = weights.expand(*model.log_initial.shape, longest, len(lanes.origin))
    if onward is not None:
        weights = torch.where(lanes.cut, _step_back(model.log_transition, onward), weights)
    return Exit(weights, lanes.exit - lanes.origin)


def _step_back(log_transition: Tensor, onward: Tensor) -> Tensor:
    if (onward > -math.inf).sum(1).max() > 1:
        return (log_transition[..., None, None] + onward[:, None]).logsumexp(2)
    weight, label = onward.max(1, keepdim=True)  # one known class: read its column
    columns = log_transition.gather(2, label.flatten(2).expand(-1, onward.size(1), -1))
    return columns.view(onward.shape) + weight


def _indicator(model: SemiMarkov, label: Tensor, time: Tensor) -> Tensor:
    """Log weights (H, C, K, N) that allow one class and time in each chain and lane."""
    size = model.log_initial.size(1), model.durations.longest
    hot = one_hot(label * size[1] + time.clamp(0, size[1] - 1), size[0] * size[1])
    return torch.where(hot.mT.unflatten(1, size) > 0, 0.0, -math.inf).double()


def _covering(
    model: SemiMarkov, current: Sequence[Segments], sequence: Tensor, frame: Tensor
) -> Tensor:
    """The indicator of the segment that covers ``frame``, among the K times up to it."""
    first = first_frames(model.lengths)
    labels, starts = [], []
    for segments in current:
        visible = first[segments.sequence] + segments.start.clamp(min=0)
        index = torch.searchsorted(visible, first[sequence] + frame, right=True) - 1
        labels.append(segments.label[index])
        starts.append(segments.start[index])
    time = torch.stack(starts) - frame + model.durations.longest - 1
    return _indicator(model, torch.stack(labels), time)


def _same(new: Tensor, old: Tensor, dtype: torch.dtype) -> bool:
    """Whether two sets of normalised messages differ only by rounding in ``dtype``."""
    noise = 1000 * torch.finfo(dtype).eps
    return torch.allclose(new, old, rtol=noise, atol=noise, equal_nan=True)


def _join_forward(
    model: SemiMarkov, groups: list[Lanes], best: bool, finish: bool = True
) -> tuple[list[Tensor], Tensor]:
    """The true entry weights of every group, and the log weight of each recording.

    Without ``finish`` that weight leaves out each recording's last lane, and so costs nothing
    where nothing is cut.
    """
    entries, total, longest = [], _zero_totals(model), model.durations.longest
    previous = total.new_zeros((*model.log_initial.shape, longest, 1))
    for lanes in groups:
        entry, exit = _entry(model, lanes), _exit(model, lanes)
        if lanes.begin.any():
            entry = torch.where(lanes.begin > 0, 0.0, _widen(model, entry))
            entry[..., :1] = torch.where(lanes.begin[0] > 0, previous, entry[..., :1])
        if finish or lanes.cut.any():
            lattice = _lattice(model, lanes)
            # At a cut the time `end` is open too: the next lane's first segment may start there.
            at_cut = (_times(model, lanes) == lanes.end) & lanes.cut
            lattice = lattice._replace(interior=lattice.interior | at_cut)
            while True:
                forward = forward_filter(lattice, entry, best)
                onward = forward.at(forward.starts, exit.times())
                passed = torch.cat([previous, _normalise(onward)], -1)
                if not lanes.cut[:-1].any():
                    break
                guess, entry = entry, torch.where(lanes.begin > 0, passed[..., :-1], entry)
                if _same(entry, guess, lattice.scores.dtype):
                    break
            previous = passed[..., -1:]
            last = _log_sum(exit.terms(forward), best) if finish else 0.0
            total.index_add_(1, lanes.sequence, _log_sum(onward, True).where(lanes.cut, last))
        entries.append(entry)
    return entries, total


def _from_next(model: SemiMarkov, lanes: Lanes, own: Tensor, following: Tensor | None) -> Exit:
    """Exit weights from the entry-time weights ``own`` of this group and those of the next."""
    following = own[..., :1] if following is None else following
    return _exit(model, lanes, torch.cat([own[..., 1:], following], -1))


def _decode_group(
    model: SemiMarkov, lanes: Lanes, entry: Tensor, following: Tensor | None, best: bool
) -> tuple[Path, Tensor, Tensor]:
    lattice = _lattice(model, lanes)
    forward = forward_filter(lattice, entry, best)
    joined = bool(lanes.cut.any())
    choose = choose_best if best else repeatable_chooser(lattice) if joined else choose_at_random
    own = torch.zeros_like(_widen(model, entry))
    while True:
        exit = _from_next(model, lanes, own, following) if joined else _exit(model, lanes)
        path, terms = backtrack(lattice, forward, exit, choose)
        first = (path.duration > 0).sum(0, keepdim=True) - 1
        start, _, label = (field.gather(0, first)[0] for field in path)
        guess, own = own, _indicator(model, label, start)
        if not joined or torch.equal(own, guess):
            return path, _log_sum(terms, best), own[..., :1]


def _boundaries_in_group(
    model: SemiMarkov, lanes: Lanes, entry: Tensor, following: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Probabilities (H, C, T + 1, N) that a lane's own segments start, and end, at each time."""
    lattice = _lattice(model, lanes)
    joined = bool(lanes.cut.any())
    own = torch.zeros_like(_widen(model, entry))
    while True:
        exit = _from_next(model, lanes, own, following) if joined else _exit(model, lanes)
        from_start, from_end = backward_filter(lattice, exit)
        guess, own = own, _normalise(from_start[:, :, : own.size(2)])
        if not joined or _same(own, guess, lattice.scores.dtype):
            break
    forward = forward_filter(lattice, entry)
    total = _log_sum(exit.terms(forward))[:, None, None]
    starting = (forward.at(forward.starts) + from_start - total).exp_()
    ending = (forward.at(forward.ends) + from_end - total).exp_()
    return starting, ending, own[..., :1]


def _collect(groups: list[Lanes], paths: list[Path]) -> list[Segments]:
    """Join the lanes' paths into one ordered segmentation for each chain."""
    fields = [
        torch.stack([lanes.sequence.expand_as(path.start), path.start + lanes.origin, *path[1:]])
        .movedim(2, 0)
        .flatten(2)
        for lanes, path in zip(groups, paths, strict=True)
    ]
    result = []
    for chain in torch.cat(fields, 2):
        used = chain[:, chain[2] > 0]
        order = (used[0] * 2**40 + used[1]).argsort()
        result.append(Segments(*used[:, order]))
    return result
