"""Turn a run's history into aligned draws, a best chain and warnings."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.segments import Segments
from .alignment import find_class_axes, match_chains, renumber
from .hamiltonian import Hamiltonian
from .history import History
from .plan import PARTS
from .program import Values
from .sampler import Sampler

DISAGREEMENT = 0.2  # the share of frames above which chains are said to disagree


class Summary(NamedTuple):
    latent: Values  # (chain, draw, ...)
    deterministic: Values
    log_likelihood: Tensor  # (chain, sweep)
    best_chain: int
    segments: Segments  # the best chain's last draw
    numbers: Tensor  # (chain, C): the best chain's number for each class of these draws
    distance: Tensor  # (chain, chain): the share of frames on which two chains differ
    known: Tensor | None
    reads_data: bool  # whether the likelihood's parameters are computed from the data
    warnings: list[str]


def summarise(sampler: Sampler, history: History) -> Summary:
    state, notes = history.state, []
    draws = history.draws or ([chain.values for chain in state.chains],)
    trace = torch.tensor(history.trace or [state.log_likelihood.tolist()], dtype=torch.float64).T
    best = int(trace[:, -max(1, trace.size(1) // 4) :].mean(1).argmax())
    chains = [_stack(list(own)) for own in zip(*draws, strict=True)]

    numbers, distance = match_chains(sampler, state, best)
    axes = find_class_axes(sampler, state, numbers)
    if axes is None:
        notes.append(
            "The chains number their classes differently, and renumbering would change this "
            "model's density. Their samples are left as drawn: do not pool them class by class."
        )
    else:
        chains = [renumber(own, axes, order) for own, order in zip(chains, numbers, strict=True)]
        numbers = numbers.sort(1).values
    disagreement = float(distance[best].sum()) / max(1, len(chains) - 1)
    if disagreement > DISAGREEMENT:
        notes.append(
            f"The chains disagree: they differ from the best on {disagreement:.0%} of frames. The "
            "labels are the best chain's; treat them as one of several readings of the data."
        )
    for update in sampler.plan.updates:
        if isinstance(update, Hamiltonian) and any(map(update.stuck, state.chains)):
            notes.append(
                f"The moves of {', '.join(update.sites)} were nearly all rejected. Run a longer "
                "warm-up, or give these sites an update of your own."
            )

    deterministic, program = {}, state.chains[0].program
    if state.chains[0].current().deterministic:
        deterministic = _stack(
            [
                _stack([program.run(pick(own, draw)).deterministic for draw in range(len(draws))])
                for own in chains
            ]
        )
    reads_data = any(part in sampler.plan.reads_data for part in PARTS)
    chosen = state.segments[best], numbers, distance, sampler.frames.labels
    return Summary(_stack(chains), deterministic, trace, best, *chosen, reads_data, notes)


def _stack(draws: list[Values]) -> Values:
    return {name: torch.stack([values[name] for values in draws]) for name in draws[0]}


def pick(samples: Values, *index: int) -> Values:
    return {name: value[index] for name, value in samples.items()}
