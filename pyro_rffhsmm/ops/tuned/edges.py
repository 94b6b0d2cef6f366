"""What a group of lanes gives the filter: its segments' weights, and the ways in and out.

Weights at an edge are a window (H, C, K, N): for each class and each of K times, in each lane.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from pyro_rffhsmm.ops.segments import Segments, first_frames
from pyro_rffhsmm.ops.semi_markov import SemiMarkov
from pyro_rffhsmm.ops.tuned.lanes import Lanes
from pyro_rffhsmm.ops.tuned.messages import Exit, Lattice
from pyro_rffhsmm.ops.tuned.sums import segment_scores


def zero_totals(model: SemiMarkov) -> Tensor:
    """A log weight of zero for each chain and recording."""
    return model.tables.initial.new_zeros((model.num_chains, len(model.lengths)))


def zero_window(model: SemiMarkov, num_lanes: int) -> Tensor:
    shape = model.num_chains, model.num_classes, model.timing.longest, num_lanes
    return model.tables.initial.new_zeros(shape)


def log_total(window: Tensor, best: bool = False) -> Tensor:
    """The log sum of each window's weights, or with ``best`` their maximum; (H, N)."""
    top = window.amax((1, 2))
    if best:
        return top
    shifted = window - top.nan_to_num(neginf=0.0)[:, None, None]
    return shifted.mul_(1 / math.log(2)).exp2_().sum((1, 2)).log_().add_(top)


def recording_times(model: SemiMarkov, lanes: Lanes) -> Tensor:
    """The recording's time at each lane time; (T + 1, N)."""
    count = lanes.num_frames(model.timing.longest) + 1
    return torch.arange(count, device=lanes.origin.device)[:, None] + lanes.origin


def frame_index(model: SemiMarkov, lanes: Lanes) -> Tensor:
    """Where the lanes' frames are in the data, in (T, N) order; past its end if unseen."""
    frame = recording_times(model, lanes)[:-1]
    unseen = (frame < 0).logical_or_(frame >= lanes.end)
    index = frame.add_(first_frames(model.lengths)[lanes.sequence])
    return index.masked_fill_(unseen, int(model.lengths.sum())).flatten()


def lane_lattice(model: SemiMarkov, lanes: Lanes) -> Lattice:
    index, time = frame_index(model, lanes), recording_times(model, lanes)
    tables, num_lanes = model.tables_of(lanes.sequence), len(lanes.origin)
    scores = segment_scores(model.score_frames(index), model.timing, num_lanes, model.workspace)
    if model.boundaries is not None:
        first, last = model.boundaries[..., index.view(-1, num_lanes)].to(scores.dtype)
        first = pad(first, (0, 0, model.timing.longest - 1, 0)).unfold(2, len(scores), 1)
        first = first.movedim(-1, 0)[:, :, :, : scores.size(3)]
        needs_graph = scores.requires_grad or first.requires_grad
        scores = scores + first + last if needs_graph else scores.add_(first).add_(last)
    return Lattice(
        scores=scores,
        log_duration=tables.duration.flip(3).permute(3, 0, 2, 1),
        log_transition=tables.transition,
        interior=(time > lanes.begin) & (time < lanes.end),
        max_duration=model.timing.longest,
    )


def lane_entry(model: SemiMarkov, lanes: Lanes, after_cut: Tensor | None = None) -> Tensor:
    """Log weights for each lane's first segment to start at its first times; (H, C, 1 or K, N).

    :param after_cut: the window for the lanes that do not begin their recording.
    """
    weights = model.tables_of(lanes.sequence).log_first(model.timing, model.censored)
    longest = model.timing.longest
    size = longest if model.censored == "both" else 1
    entry = weights.mT[:, :, None].expand(-1, -1, size, len(lanes.origin))
    if after_cut is None:
        return entry
    entry = pad(entry, (0, 0, 0, longest - size), value=-math.inf)
    return torch.where(lanes.begin > 0, after_cut, entry)


def lane_exit(model: SemiMarkov, lanes: Lanes, onward: Tensor | None = None) -> Exit:
    """Exit weights: the recording's end, or at a cut a transition into the window ``onward``."""
    weights = model.tables.initial.new_zeros((model.timing.longest, 1))
    if model.censored == "none":
        weights[1:] = -math.inf
    weights = weights.expand(model.num_chains, model.num_classes, -1, len(lanes.origin))
    if onward is not None:
        log_transition = model.tables_of(lanes.sequence).transition.movedim(1, -1)
        weights = torch.where(lanes.cut, _step_back(log_transition, onward), weights)
    return Exit(weights, lanes.exit - lanes.origin)


def _step_back(log_transition: Tensor, onward: Tensor) -> Tensor:
    """From weights for the class that starts at each time, those for the class that ends then.

    :param log_transition: (H, C, C, N or 1).
    """
    if (onward > -math.inf).sum(1).max() > 1:
        return (log_transition[:, :, :, None] + onward[:, None]).logsumexp(2)
    weight, label = onward.max(1, keepdim=True)  # one known class: read its column
    columns = log_transition.expand(-1, -1, -1, onward.size(3)).gather(2, label.expand_as(onward))
    return columns + weight


def indicator_window(model: SemiMarkov, label: Tensor, time: Tensor) -> Tensor:
    """The window that allows just one class and time, each (H, N)."""
    classes, longest = model.num_classes, model.timing.longest
    hot = one_hot(label * longest + time.clamp(0, longest - 1), classes * longest)
    return torch.where(hot.mT.unflatten(1, (classes, longest)) > 0, 0.0, -math.inf).double()


def held_segment(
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
    time = torch.stack(starts) - frame + model.timing.longest - 1
    return indicator_window(model, torch.stack(labels), time)
