"""Renumber each chain's classes to agree with the best chain's, in segments and in draws."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from ..distributions.hsmm import add_diagonal, off_diagonal
from ..metrics import match_classes
from ..ops.segments import Segments
from .plan import log_joint
from .program import Values
from .sampler import Sampler, State
from .statistics import collect

Axes = dict[str, tuple[int, ...]]  # each site's class axes, counted from the right
WITHOUT_DIAGONAL = (0,)  # in place of axes: a (C, C - 1) transition matrix


def match_chains(sampler: Sampler, state: State, best: int) -> tuple[Tensor, Tensor]:
    """Each chain's new number for each class (H, C); and the share of frames on which each pair
    of chains differs under its own best matching (H, H)."""
    size = state.chains[0].current().hsmm.num_classes
    count, device = len(state.chains), sampler.lengths.device
    numbers = torch.arange(size, device=device).repeat(count, 1)
    distance = torch.zeros(count, count, dtype=torch.float64)
    if count == 1:
        return numbers, distance
    labels = [segments.labels(sampler.lengths) for segments in state.segments]
    pairs = list(itertools.combinations(range(count), 2))
    tables = [torch.bincount(labels[a] * size + labels[b], minlength=size**2) for a, b in pairs]
    known = sampler.frames.labels
    named = (
        torch.zeros_like(numbers[0])
        if known is None
        else known[known >= 0].bincount(minlength=size)
    )
    pinned = (sampler.shards.total(named) > 0).diag().cpu().numpy()
    for (a, b), flat in zip(pairs, sampler.shards.total(torch.stack(tables)), strict=True):
        table = flat.view(size, size).cpu().numpy()
        order = match_classes(table + pinned * table.sum())
        distance[a, b] = distance[b, a] = 1 - table[range(size), order].sum() / table.sum()
        if b == best:
            numbers[a] = torch.as_tensor(order)
        elif a == best:
            numbers[b] = torch.as_tensor(order.argsort())
    return numbers, distance


def renumber(values: Values, axes: Axes, numbers: Tensor) -> Values:
    """Class c becomes ``numbers[c]``. The values may have leading axes for draws."""
    order, result = numbers.argsort(), {}
    for name, value in values.items():
        if axes[name] == WITHOUT_DIAGONAL:
            square = add_diagonal(value)[..., order, :][..., order]
            value = square[..., off_diagonal(len(order), order.device)].view(value.shape)
        else:
            for axis in axes[name]:
                value = value.index_select(axis, order)
        result[name] = value
    return result


def find_class_axes(sampler: Sampler, state: State, numbers: Tensor) -> Axes | None:
    """The axes along which renumbering leaves the log joint unchanged; None if there are none.

    A model does not say which axes are classes, and another axis may have the same size. Classes
    with different priors cannot be renumbered at all.
    """
    chain, segments = state.chains[0], state.segments[0]
    if (numbers == numbers.sort(1).values).all():
        return dict.fromkeys(chain.values, ())

    def density(values: Values, segments: Segments) -> Tensor:
        run = chain.program.run(values)
        with torch.random.fork_rng():  # the same imputations each time
            statistics = collect(run.hsmm, sampler.frames, sampler.lengths, segments)
        return log_joint(run, sampler.shards.total_statistics([statistics])[0])

    moving = (numbers != numbers.sort(1).values).any(0).nonzero()[:, 0]
    cycle = numbers[0].sort().values.index_put((moving,), moving.roll(1))
    expected, moved = (
        density(chain.values, segments),
        segments._replace(label=cycle[segments.label]),
    )
    options = [list(_candidates(value, len(cycle))) for value in chain.values.values()]
    for choice in itertools.islice(itertools.product(*options), 200):
        axes = dict(zip(chain.values, choice, strict=True))
        found = density(renumber(chain.values, axes, cycle), moved)
        if (found - expected).abs() < 1e-3 + 1e-6 * expected.abs():
            return axes
    return None


def _candidates(value: Tensor, size: int) -> Iterator[tuple[int, ...]]:
    axes = [axis for axis in range(-value.dim(), 0) if value.size(axis) == size]
    if value.dim() == 2 and len(axes) == 2:
        yield (-2, -1)
    if value.shape == (size, size - 1) and (value >= 0).all():
        yield WITHOUT_DIAGONAL
    yield from ((axis,) for axis in axes)
    if len(axes) != 1 or value.dim() < 3:
        yield ()
