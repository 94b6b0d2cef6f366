"""From the score of each frame at each template position to the score of each segment."""

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from pyro_rffhsmm.ops.semi_markov import FrameScores, Timing, Workspace, as_one_product

BLOCK_SCORES = 2**19  # of the frames whose bags are summed in one call: these stay in cache
BLOCK_FRAMES = 128, 1024  # the fewest and the most of those
BLOCK_MEMBERS = 2**22  # but fewer if the bags' indices would be more than this


def segment_scores(
    frames: FrameScores, timing: Timing, num_lanes: int, workspace: Workspace
) -> Tensor:
    """Sum along every segment. Frames are in (T, N) order; the result is ``Lattice.scores``."""
    if frames.requires_grad:
        return _gathered_sums(frames, timing, num_lanes, None)
    if timing.stretch:
        return _gathered_sums(frames, timing, num_lanes, workspace)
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


def _gathered_sums(
    frames: FrameScores, timing: Timing, num_lanes: int, workspace: Workspace | None
) -> Tensor:
    """Any map from frames to positions, as one bag of rows for each segment. Differentiable.

    The lanes are laid end to end. A sum that reaches into the lane before is never used, as its
    segment would start before time zero.
    """
    coefficients, design, table, groups = frames
    like = frames.like
    chains, classes, lead = like.size(1), like.size(2), timing.longest - 1

    def by_lane(tensor: Tensor) -> Tensor:  # (..., T * N) to (lead + N * T, ...)
        rows = tensor.unflatten(-1, (-1, num_lanes)).movedim((-1, -2), (0, 1)).flatten(0, 1)
        return torch.cat([rows.new_zeros((lead, *rows.shape[1:])), rows])

    design, table = (None if part is None else by_lane(part) for part in (design, table))
    if groups is not None:  # an unseen frame goes with its lane, and brings no other group
        groups = by_lane(groups.view(-1, num_lanes).amax(0).repeat(len(groups) // num_lanes))
    num_frames = max(len(part) for part in (design, table) if part is not None) - lead
    wanted = BLOCK_SCORES // (timing.num_positions * chains * classes)
    block = min(max(wanted, BLOCK_FRAMES[0]), BLOCK_FRAMES[1])
    members, offsets = (part[:block] for part in _bags(timing, like.device))
    shape = num_frames, offsets.size(1), chains * classes
    parts, sums = [], workspace.empty(like, *shape) if workspace else None
    for first in range(0, num_frames, len(members)):
        size = min(len(members), num_frames - first)
        window = slice(first, first + lead + size)
        if coefficients is None or design is None:
            assert table is not None
            rows = table[window].expand(-1, timing.num_positions, -1, -1)
        else:
            own = None if groups is None else groups[window]
            weights, columns = as_one_product(coefficients, design[window].T, own)
            rows = (columns.T @ weights.flatten(0, 2).T).view(lead + size, *like.shape[:3])
            rows = rows if table is None else rows.add_(table[window])
        index, rows = members[:size].flatten(), rows.reshape(-1, chains * classes)
        part = embedding_bag(index, rows, offsets[:size].flatten(), mode="sum")
        if sums is None:
            parts.append(part)
        else:
            sums[first : first + size] = part.view(size, *shape[1:])
    sums = torch.cat(parts) if sums is None else sums
    return sums.view(num_lanes, num_frames // num_lanes, -1, chains, classes).permute(2, 3, 4, 1, 0)


@lru_cache(maxsize=4)
def _bags(timing: Timing, device: torch.device) -> tuple[Tensor, Tensor]:
    """Arguments of ``embedding_bag``, with a row for each last frame of a block.

    A bag is a segment, and its members index the block's scores, flattened from (frame, position).
    """
    lengths = torch.arange(timing.longest, timing.shortest - 1, -1, device=device)
    offsets = lengths.cumsum(0) - lengths
    duration = lengths.repeat_interleave(lengths)
    age = torch.arange(len(duration), device=device) - offsets.repeat_interleave(lengths)
    frame = timing.longest - duration + age
    members = frame * timing.num_positions + timing.position(age, duration)
    size = max(1, min(BLOCK_FRAMES[1], BLOCK_MEMBERS // len(members)))
    last = torch.arange(size, device=device)[:, None]
    return (members + last * timing.num_positions).int(), (offsets + last * len(members)).int()
