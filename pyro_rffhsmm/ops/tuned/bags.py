"""Segments' scores under any map from frames to positions, such as that of stretched templates."""

from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from pyro_rffhsmm.ops.segments import ceil_div, equal_parts, first_frames
from pyro_rffhsmm.ops.semi_markov import FrameScores, Timing, Workspace

# A block of lanes and times is summed in one call, and stays in cache.
BLOCK_WIDTH = 256  # lanes times chains times classes: enough for the vector units
BLOCK_SUMS = 2**19  # more if the frames before a block would be most of its work
BLOCK_FRAMES, BLOCK_MEMBERS = 1024, 2**22  # the most frames, and the most indices in their bags
LEAST_RUN = 3  # frames at one position; summing shorter runs beforehand saves nothing


def gathered_sums(
    frames: FrameScores, timing: Timing, num_lanes: int, workspace: Workspace | None
) -> Tensor:
    """Each segment's score is the sum of a bag of rows. Without a workspace it is differentiable.

    A row sums a run of frames at one position. So a segment has about as many rows as the template
    has positions, however long it is. The result is (R, H, C, T, N), with time outermost in memory.
    """
    like, lead = frames.like, timing.longest - 1
    chains, classes = like.shape[1:3]
    num_frames = frames.num_frames // num_lanes
    shape = num_frames, timing.num_durations, num_lanes, chains * classes
    sums = like.new_empty(shape) if workspace is None else workspace.empty(like, *shape)
    width = max(1, BLOCK_WIDTH // (chains * classes)) if workspace else num_lanes
    block = max(BLOCK_SUMS // (min(width, num_lanes) * shape[1] * shape[3]), 2 * lead, 1)
    members, offsets = (part[:block] for part in _bags(timing, like.device))
    for lane in range(0, num_lanes, width):
        lanes = slice(lane, lane + width)
        for first in range(0, num_frames, len(members)):
            size = min(len(members), num_frames - first)
            times = slice(max(0, first - lead), first + size)
            rows = _run_sums(_terms(frames, num_lanes, times, lanes), timing, lead + size)
            bags = members[:size].flatten(), rows.flatten(0, 2), offsets[:size].flatten()
            part = embedding_bag(*bags, mode="sum")
            sums[first : first + size, :, lanes] = part.view(size, shape[1], -1, shape[3])
    return sums.unflatten(3, (chains, classes)).permute(1, 3, 4, 0, 2)


def _terms(frames: FrameScores, num_lanes: int, times: slice, lanes: slice) -> list[Tensor]:
    """One or two terms (times, G or 1, lanes, H * C), whose sum is the scores of these frames."""

    def block(tensor: Tensor) -> Tensor:
        return tensor.unflatten(-1, (-1, num_lanes))[..., times, lanes]

    coefficients, design, table, groups = frames
    terms = [] if table is None else [block(table).flatten(1, 2).permute(2, 0, 3, 1)]
    if coefficients is None or design is None:
        return terms
    if groups is not None:  # an unseen frame's is zero
        coefficients = coefficients[groups.view(-1, num_lanes)[:, lanes].amax(0)]
    product = block(design).permute(2, 1, 0).contiguous() @ coefficients.flatten(-4, -2).mT
    return [product.unflatten(2, (len(frames.like), -1)).permute(1, 2, 0, 3), *terms]


def _longest_run(timing: Timing) -> int:
    """Of those that are summed beforehand. A longer run is taken in two parts."""
    longest = timing.longest // timing.num_positions
    return longest if longest >= LEAST_RUN else 1


def _run_sums(terms: list[Tensor], timing: Timing, num_frames: int) -> Tensor:
    """The sum of each run that ends at each frame; (frames, lengths, G, lanes * H * C).

    The terms are of the last frames. Any before them precede the lanes, and score zero.
    """
    count, _, *rest = terms[0].shape
    sums = terms[0].new_empty((num_frames, _longest_run(timing), timing.num_positions, *rest))
    sums[: num_frames - count + 1] = 0.0
    _add_into(sums[num_frames - count :, 0], *terms)
    for length in range(1, sums.size(1)):
        _add_into(sums[1:, length], sums[:-1, length - 1], sums[1:, 0])
    return sums.flatten(3)


def _add_into(out: Tensor, first: Tensor, second: Tensor | None = None) -> None:
    if second is None:
        out.copy_(first)
    elif first.requires_grad or second.requires_grad:
        out.copy_(first + second)
    else:
        torch.add(first, second, out=out)


@lru_cache(maxsize=4)
def _bags(timing: Timing, device: torch.device) -> tuple[Tensor, Tensor]:
    """Arguments of ``embedding_bag``, with a row for each last frame of a block.

    A bag is a segment. Its members index the block's runs, flattened from (last frame, length,
    position).
    """
    lengths = torch.arange(timing.longest, timing.shortest - 1, -1, device=device)
    segment, age, _ = equal_parts(lengths, lengths)
    duration, longest_run = lengths[segment], _longest_run(timing)
    position = timing.position(age, duration)
    stays = (segment * timing.num_positions + position).unique_consecutive(return_counts=True)[1]
    _, start, stop = equal_parts(stays, ceil_div(stays, longest_run))
    last = (stop - start).cumsum(0) - 1  # of each run, among the frames of all segments
    frame = timing.longest - duration[last] + age[last]
    members = (frame * longest_run + stop - start - 1) * timing.num_positions + position[last]
    offsets = first_frames(segment[last].bincount())
    size = max(1, min(BLOCK_FRAMES, BLOCK_MEMBERS // len(members)))
    shift = torch.arange(size, device=device)[:, None]
    members = members + shift * longest_run * timing.num_positions
    return members.int(), (offsets + shift * members.size(1)).int()
