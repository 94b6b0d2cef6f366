"""Renumber each chain's classes to agree with the best chain's, in segments and in draws."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.diagonal import add_diagonal, drop_diagonal
from pyro_rffhsmm.distributions.families import unwrap
from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.sweep.conjugacy import held_tensors
from pyro_rffhsmm.sweep.likelihood import log_joint
from pyro_rffhsmm.sweep.plan import Plan
from pyro_rffhsmm.sweep.sampler import Sampler, State
from pyro_rffhsmm.sweep.statistics import total_statistics
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.sweep.tracing.recorder import Values
from pyro_rffhsmm.util.matching import match_classes

Axes = dict[str, tuple[int, ...] | None]  # each site's class axes, counted from the right
WITHOUT_DIAGONAL = None  # in place of axes: a (C, C - 1) transition matrix
MOST_GUESSES = 200  # at the class axes; each runs the model, and the likeliest come first
SAME_NATS, SAME_SHARE = 1e-3, 1e-6  # log joints that differ by less differ by float32's rounding


def match_chains(sampler: Sampler, state: State, best: int) -> tuple[Tensor, Tensor]:
    """Each chain's new number for each class; (H, C).

    Also the share of frames on which each pair differs, under its own best matching; (H, H).
    """
    size = state.chains[0].current().hsmm.num_classes
    count, device = len(state.chains), sampler.lengths.device
    numbers = torch.arange(size, device=device).repeat(count, 1)
    distance = torch.zeros(count, count, dtype=torch.float64)
    if count == 1:
        return numbers, distance
    labels = [segments.labels(sampler.lengths) for segments in state.segments]
    pairs = list(itertools.combinations(range(count), 2))
    tables = [torch.bincount(labels[a] * size + labels[b], minlength=size**2) for a, b in pairs]
    known, named = sampler.frames.labels, torch.zeros_like(numbers[0])
    if known is not None:
        named = known[known >= 0].bincount(minlength=size)
    pinned = (sampler.shards.total(named) > 0).diag().cpu().numpy()  # these keep their numbers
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
        own = axes[name]
        if own is None:  # WITHOUT_DIAGONAL
            value = drop_diagonal(add_diagonal(value)[..., order, :][..., order])
        else:
            for axis in own:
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
            statistics = sampler.collect(run, segments)
        return log_joint(run, total_statistics([statistics], sampler.shards)[0])

    # One renumbering stands for all: a cycle through every class that any chain renumbers.
    moving = (numbers != numbers.sort(1).values).any(0).nonzero()[:, 0]
    cycle = numbers[0].sort().values.index_put((moving,), moving.roll(1))
    expected = density(chain.values, segments)
    moved = segments._replace(label=cycle[segments.label])
    known = _known_axes(chain.current(), sampler.plan)
    options = [
        [known[name]] if name in known else list(_candidates(value, len(cycle)))
        for name, value in chain.values.items()
    ]
    for choice in itertools.islice(itertools.product(*options), MOST_GUESSES):
        axes = dict(zip(chain.values, choice, strict=True))
        try:
            found = density(renumber(chain.values, axes, cycle), moved)
        except torch.linalg.LinAlgError:  # a matrix whose rows alone were moved
            continue
        if (found - expected).abs() < SAME_NATS + SAME_SHARE * expected.abs():
            return axes
    return None


def _known_axes(run: Execution, plan: Plan) -> Axes:
    """Of the sites that are arguments of the two distributions, or prior means of their weights."""
    hsmm, emission = run.hsmm, unwrap(run.hsmm.emission)
    full = getattr(emission, "full_covariance", False)
    by_role: Axes = {
        "initial": (-1,),
        "transition": (-2, -1) if hsmm.self_transitions else WITHOUT_DIAGONAL,
        "weights": (-3,),
        "lag_weights": (-4,),
        "input_weights": (-3,),
        "precision": (-3,) if full else (-2,),
    }
    held, known = held_tensors(run), dict[str, tuple[int, ...] | None]()
    roles = {name: role for name, s in run.sites.items() for role in held if held[role] is s.value}
    for update in plan.updates:
        for member in getattr(update, "members", ()):
            if member.parent is not None and member.parent_classes == 1:
                known[member.parent] = ()
            elif member.parent is not None and member.site in roles:
                roles[member.parent] = member.role
    for name, role in roles.items():
        axes, shape = by_role[role], run.sites[name].value.shape
        known[name] = axes and tuple(
            a for a in axes if -a <= len(shape) and shape[a] == hsmm.num_classes
        )
    return known


def _candidates(value: Tensor, size: int) -> Iterator[tuple[int, ...] | None]:
    """The axes of a site that may be its classes', likeliest first."""
    axes = [axis for axis in range(-value.dim(), 0) if value.size(axis) == size]
    if value.dim() == 2 and len(axes) == 2:
        yield (-2, -1)
    if value.shape[-2:] == (size, size - 1) and (value >= 0).all():
        yield WITHOUT_DIAGONAL
    yield from ((axis,) for axis in axes)
    if value.dim() > 2 and axes[-2:] == [-2, -1]:
        yield (-2, -1)
    yield ()
