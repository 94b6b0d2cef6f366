"""From the score of each frame at each template position to the score of each segment."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_rffhsmm.ops.semi_markov import FrameScores, Timing, Workspace
from pyro_rffhsmm.ops.tuned.bags import gathered_sums


def segment_scores(
    frames: FrameScores, timing: Timing, num_lanes: int, workspace: Workspace
) -> Tensor:
    """Sum along every segment. Frames are in (T, N) order; the result is ``Lattice.scores``."""
    if frames.requires_grad:
        return gathered_sums(frames, timing, num_lanes, None)
    if timing.stretch:
        return gathered_sums(frames, timing, num_lanes, workspace)
    return _running_sums(frames, timing, num_lanes, workspace)


def _running_sums(
    frames: FrameScores, timing: Timing, num_lanes: int, workspace: Workspace
) -> Tensor:
    """Each segment is the one a frame shorter, ending a frame sooner, plus its own last frame.

    The loops over positions do in place what ``cumsum`` would, at a quarter of its cost on a CPU.
    The result is (R, H, C, T, N), longest duration first.
    """
    # First each duration gets the score of its last frame, and the shortest those of its others.
    table = frames.table
    if table is not None:
        table = table.unflatten(-1, (-1, num_lanes)).expand(timing.longest, -1, -1, -1, -1)
    if frames.coefficients is None:
        assert table is not None
        sums = table[timing.shortest - 1 :].flip(0)
    else:
        products = _shared_products if frames.groups is None else _products_by_lane
        sums = products(frames, timing, num_lanes, workspace)
        if table is not None:
            sums += table[-1] if table.stride(0) == 0 else table[timing.shortest - 1 :].flip(0)
    if table is not None:
        _add_head(sums[-1], table[: timing.shortest - 1].unbind())
    # Then, from the shortest up, each adds the sum of the one before it.
    later, earlier = sums[..., 1:, :].unbind(), sums[..., :-1, :].unbind()
    for index in range(len(sums) - 2, -1, -1):
        later[index].add_(earlier[index + 1])
    return sums


def _add_head(shortest: Tensor, head: Sequence[Tensor]) -> None:
    """To the shortest segments, add their scores at the positions at which none can end."""
    for position, scores in enumerate(head):
        lag = len(head) - position
        shortest[..., lag:, :] += scores[..., :-lag, :]


def _shared_products(
    frames: FrameScores, timing: Timing, num_lanes: int, workspace: Workspace
) -> Tensor:
    """The first step of the running sums, for coefficients that all lanes share."""
    coefficients, design, *_ = frames
    assert coefficients is not None and design is not None
    rows = coefficients.flatten(1, 2)
    # Classes are outermost in memory: threads then split this and every later op by class, and the
    # numbers stay in one core's cache.
    tail = rows[timing.shortest - 1 :].flip(0).transpose(0, 1).contiguous()
    sums = workspace.empty(design, *tail.shape[:2], design.size(1))
    sums = torch.bmm(tail, design.expand(len(tail), -1, -1), out=sums).transpose(0, 1)
    for position in range(timing.shortest - 1):
        lag = (timing.shortest - 1 - position) * num_lanes
        sums[-1, :, lag:].addmm_(rows[position], design[:, :-lag])
    return sums.unflatten(1, coefficients.shape[1:3]).unflatten(-1, (-1, num_lanes))


def _products_by_lane(
    frames: FrameScores, timing: Timing, num_lanes: int, workspace: Workspace
) -> Tensor:
    """The same, where each lane takes its group's coefficients."""
    coefficients, design, _, groups = frames
    assert coefficients is not None and design is not None and groups is not None
    rows = coefficients.flip(1)[groups.view(-1, num_lanes).amax(0)]  # (N, G, H, C, F)
    design = design.unflatten(1, (-1, num_lanes)).movedim(2, 0).contiguous()
    shape, size = (*rows.shape[2:4], design.size(2)), timing.num_durations
    scores, sums = workspace.empty(design, timing.longest + size, num_lanes, *shape).split(
        [timing.longest, size]
    )
    scores = scores.view(num_lanes, timing.longest, *shape)
    torch.bmm(rows.flatten(1, 3), design, out=scores.flatten(1, 3))
    tail, head = scores.movedim(0, -1).tensor_split([size])
    _add_head(tail[-1], head.unbind()[::-1])
    # The filter is three times as fast with the lanes innermost in memory.
    sums = sums.view(*shape[:2], size, shape[2], num_lanes).movedim(2, 0)
    return sums.copy_(tail)
