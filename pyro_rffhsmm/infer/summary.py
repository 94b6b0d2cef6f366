"""Turn a run's history into a result: aligned draws, a best chain and notes."""

import torch
from torch import Tensor

from pyro_rffhsmm.infer.alignment import find_class_axes, match_chains, renumber
from pyro_rffhsmm.infer.history import History
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.results.fitted import Fitted
from pyro_rffhsmm.results.segmentation import Segmentation
from pyro_rffhsmm.signals.batch import Batch
from pyro_rffhsmm.signals.preparation import Preparation
from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.likelihood import PARTS
from pyro_rffhsmm.sweep.plan import Plan
from pyro_rffhsmm.sweep.sampler import Sampler, State
from pyro_rffhsmm.sweep.tracing.program import Values, pick
from pyro_rffhsmm.sweep.updates.hamiltonian import Hamiltonian

DISAGREEMENT = 0.2  # chains that differ on a larger share of frames differ by more than boundaries


def summarise(sampler: Sampler, history: History, batch: Batch, class_names: list[str]) -> Result:
    """:param class_names: of the first classes, from known labels."""
    state, notes = history.state, []
    # An interrupted run may have neither draws nor a trace.
    draws = history.draws or ([chain.values for chain in state.chains],)
    trace = torch.tensor(history.trace or [state.log_likelihood.tolist()], dtype=torch.float64).T
    last_quarter = trace[:, -max(1, trace.size(1) // 4) :]
    best = int(last_quarter.mean(1).argmax())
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
    notes += _disagreement(distance, best) + _stuck_moves(sampler.plan, state)

    latent, preparation = _stack(chains), Preparation.of(batch)
    reads_data = any(part in sampler.plan.reads_data for part in PARTS)
    model = state.chains[0].program.model
    unnamed = range(len(class_names), numbers.size(1))
    return Result(
        samples=latent | _deterministic(state.chains[0], chains, len(draws)),
        log_likelihood=trace,
        chain_distance=distance,
        class_names=class_names + [str(label) for label in unnamed],
        notes=notes,
        fitted=Fitted(model, preparation, latent, numbers, best, reads_data),
        segmentation=Segmentation.of(batch, state.segments[best], sampler.frames.labels),
    )


def _disagreement(distance: Tensor, best: int) -> list[str]:
    share = float(distance[best].sum()) / max(1, len(distance) - 1)
    if share <= DISAGREEMENT:
        return []
    return [
        f"The chains disagree: they differ from the best on {share:.0%} of frames. The "
        "labels are the best chain's; treat them as one of several readings of the data."
    ]


def _stuck_moves(plan: Plan, state: State) -> list[str]:
    return [
        f"The moves of {', '.join(update.sites)} were nearly all rejected. Run a longer "
        "warm-up, or give these sites an update of your own."
        for update in plan.updates
        if isinstance(update, Hamiltonian) and any(map(update.stuck, state.chains))
    ]


def _deterministic(example: Chain, chains: list[Values], num_draws: int) -> Values:
    """The deterministic sites at every draw of every chain."""
    if not example.current().deterministic:
        return {}
    found = []
    for own in chains:
        runs = [example.program.run(pick(own, draw)) for draw in range(num_draws)]
        found.append(_stack([run.deterministic for run in runs]))
    return _stack(found)


def _stack(draws: list[Values]) -> Values:
    return {name: torch.stack([values[name] for values in draws]) for name in draws[0]}
