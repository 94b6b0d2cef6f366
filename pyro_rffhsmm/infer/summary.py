"""Turn a run's history into a result: aligned draws, a best chain and notes."""

import torch
from torch import Tensor

from pyro_rffhsmm.infer.alignment import find_class_axes, match_chains, renumber
from pyro_rffhsmm.infer.history import History
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.results.diagnostics import (
    LEAST_DRAWS,
    PREFIX,
    TOO_SHORT,
    SamplingRecord,
    sampling_notes,
    was_still_rising,
)
from pyro_rffhsmm.results.effects import effects_in_use, goes_by_position, signatures
from pyro_rffhsmm.results.fitted import Fitted
from pyro_rffhsmm.results.keywords import snapshot
from pyro_rffhsmm.results.naming import with_known_names
from pyro_rffhsmm.results.segmentation import Segmentation
from pyro_rffhsmm.signals.batch import Batch
from pyro_rffhsmm.signals.pieces import Pieces
from pyro_rffhsmm.signals.preparation import Preparation
from pyro_rffhsmm.signals.steps.step import Signal
from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.likelihood import PARTS
from pyro_rffhsmm.sweep.plan import UNLEARNT, Plan
from pyro_rffhsmm.sweep.sampler import Sampler, State
from pyro_rffhsmm.sweep.tracing.program import pick
from pyro_rffhsmm.sweep.tracing.recorder import Values
from pyro_rffhsmm.sweep.tracing.transforms import has_continuous_prior
from pyro_rffhsmm.sweep.updates.hamiltonian.trajectory import Hamiltonian
from pyro_rffhsmm.sweep.updates.learning import Learning
from pyro_rffhsmm.sweep.updates.update import Collapsible
from pyro_rffhsmm.util.notes import abridge

DISAGREEMENT = 0.2  # chains that differ on a larger share of frames differ by more than boundaries


def summarise(
    sampler: Sampler, history: History, num_warmup: int, batch: Batch, class_names: list[str]
) -> Result:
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
            f"{PREFIX}the chains number their classes differently, and renumbering would change "
            "this model's density. Their samples are as drawn: do not pool them class by class."
        )
    else:
        chains = [renumber(own, axes, order) for own, order in zip(chains, numbers, strict=True)]
        numbers = numbers.sort(1).values
    notes += _disagreement(distance, best) + _param_notes(sampler.plan, trace, num_warmup)

    latent = _stack(chains)
    result = Result(
        samples=latent | _deterministic(state.chains[0], chains, len(draws)),
        log_likelihood=trace,
        chain_distance=distance,
        class_names=with_known_names(class_names, numbers.size(1)),
        notes=notes,
        record=_record(sampler.plan, state, num_warmup),
        fitted=_fitted(sampler, state.chains[0], Preparation.of(batch), latent, numbers, best),
        segmentation=Segmentation.of(
            batch, state.segments[best], sampler.frames.labels, Pieces.whole(batch.lengths)
        ),
    )
    if len(draws) < LEAST_DRAWS:
        result.notes.append(TOO_SHORT)
    else:
        result.notes += sampling_notes(result.diagnostics, trace, result.record)
    return result


def _fitted(
    sampler: Sampler,
    example: Chain,
    preparation: Preparation,
    latent: Values,
    numbers: Tensor,
    best: int,
) -> Fitted:
    program, hsmm = example.program, example.current().hsmm
    used, signal = effects_in_use(hsmm), Signal(program.data, program.lengths)
    return Fitted(
        model=program.model,
        preparation=preparation,
        latent=latent,
        numbers=numbers,
        best_chain=best,
        reads_data=any(part in sampler.plan.reads_data for part in (*PARTS, "inputs")),
        kwargs=snapshot(program.kwargs),
        informed={name: sampler.shards.total(own.long()) > 0 for name, own in used.items()},
        by_position=signatures(signal) if goes_by_position(hsmm, program.kwargs) else None,
    )


def _disagreement(distance: Tensor, best: int) -> list[str]:
    share = float(distance[best].sum()) / max(1, len(distance) - 1)
    if share <= DISAGREEMENT:
        return []
    return [
        f"The chains disagree: they differ from the best on {share:.0%} of frames. The "
        "labels are the best chain's; treat them as one of several readings of the data."
    ]


def _param_notes(plan: Plan, trace: Tensor, num_warmup: int) -> list[str]:
    if unlearnt := [name for name, reason in plan.fixed.items() if reason == UNLEARNT]:
        return [
            f"The params {abridge(unlearnt)} were not learnt: they stayed fixed at their starting "
            'values. To learn them, pass optim=pyro.optim.Adam({"lr": 0.02}) to BlockedGibbs.'
        ]
    learnt = plan.sites_of(Learning)
    if learnt and was_still_rising(trace, num_warmup):
        return [
            f"{PREFIX}the params {abridge(learnt)} had not converged when warm-up ended. Raise "
            "num_warmup, optim_steps or the learning rate."
        ]
    return []


def _record(plan: Plan, state: State, num_warmup: int) -> SamplingRecord:
    divergences: dict[str, float] = {}
    for update in plan.updates:
        if isinstance(update, Hamiltonian):
            share = update.divergent_share(state.chains)
            divergences |= {site: max(share, divergences.get(site, 0.0)) for site in update.sites}
    run = state.chains[0].current()
    discrete = [name for name, site in run.sites.items() if not has_continuous_prior(site.fn)]
    may_rest = [*discrete, *plan.sites_of(Collapsible)]
    return SamplingRecord(num_warmup, divergences, [*run.params, *run.conditioned], may_rest)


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
