"""Warn if the bounds on durations cut off much of a learnt duration distribution.

The HSMM renormalises each class's duration distribution over ``min_duration .. max_duration``. If
the true durations often exceed the upper bound, long segments are cut into several, and the learnt
parameters move to pile up mass at the bound. They then no longer describe the durations. A fixed
distribution is not examined, since its truncation is the user's choice.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.ops.types import Segments
from pyro_rffhsmm.sweep.tracing import Chain, Values, initial_trace
from pyro_rffhsmm.util.global_state import isolated_state
from pyro_rffhsmm.util.notes import Note, NoteKind, plural
from pyro_rffhsmm.util.shards import Shards

# The whole distribution is taken to end at this multiple of `max_duration`.
TAIL_FACTOR = 20
# The mass beyond the bounds varies much between draws, so it is averaged over up to this many.
MAX_DRAWS = 8
# A class with fewer segments than this says too little about its durations.
MIN_SEGMENTS = 5
# A bound binds only if more than this share of a class's distribution lies beyond it. The limit is
# higher for the lower bound, which is often meant to remove the mode of a geometric distribution.
MAX_MASS_BEYOND = {"min_duration": 0.5, "max_duration": 1 / 3}
# The segments must also reach the bound, since the mass beyond it may otherwise be due to the
# prior. At least this share of the class's segments must be near the bound.
MIN_SHARE_NEAR_BOUND = {"min_duration": 0.5, "max_duration": 0.1}
# A duration is near a bound if their ratio is at least this.
NEAR_BOUND_RATIO = 0.8


def duration_bound_notes(
    chain: Chain, draws: Sequence[Values], segments: Segments, shards: Shards
) -> list[Note]:
    """Return a warning for each bound that binds, judged by one chain's draws and last segments.

    The warnings name no class, because the classes may yet be renumbered.
    """
    hsmm = chain.trace().hsmm
    if hsmm.min_duration == hsmm.max_duration:
        return []
    group = torch.zeros_like(segments.label)
    if hsmm.groups is not None and hsmm.num_groups > 1:
        group = hsmm.groups[segments.sequence]

    def sum_by_class(by_segment: Tensor) -> Tensor:
        totals = segments.label.bincount(by_segment.double(), minlength=hsmm.num_classes)
        return shards.sum_over_ranks(totals)

    earlier = draws[:: -math.ceil(len(draws) / MAX_DRAWS)][1:]  # the last draw is the chain's own
    hsmms = [hsmm, *(chain.bound_model.execute(values).hsmm for values in earlier)]
    masses = list(map(_mass_beyond_bounds, hsmms))
    counts = sum_by_class(torch.ones_like(group))
    notes = []
    for bound in MAX_MASS_BEYOND:
        mass = torch.stack([at_draw[bound] for at_draw in masses]).mean(0)
        mass_beyond = sum_by_class(mass[group, segments.label]) / counts
        ratio = segments.duration / getattr(hsmm, bound)
        share_near_bound = sum_by_class(ratio.minimum(1 / ratio) >= NEAR_BOUND_RATIO) / counts
        binds = (counts >= MIN_SEGMENTS) & (mass_beyond > MAX_MASS_BEYOND[bound])
        binds &= share_near_bound >= MIN_SHARE_NEAR_BOUND[bound]
        if binds.any() and _are_durations_learnt(chain):
            effect, remedy = "Longer segments are split", "Raise"
            if bound == "min_duration":
                effect, remedy = "Shorter segments are lengthened or lost", "Lower"
            text = (
                f"{bound} cuts off up to {float(mass_beyond[binds].max()):.0%} of the learnt "
                f"duration distribution's mass, in {plural(int(binds.sum()), 'class')}. {effect}, "
                f"and the distribution's parameters are biased. {remedy} {bound}."
            )
            if bound == "max_duration":
                text += " In segment, raise mean_duration too, which limits it."
            notes.append(Note.warning(NoteKind.DURATION_BOUND, text))
    return notes


def _mass_beyond_bounds(hsmm: HiddenSemiMarkov) -> dict[str, Tensor]:
    """Return the probability of a positive duration beyond each bound, by the bound's name.

    :returns: tensors (groups, classes), which are zero if the distribution cannot be evaluated
        outside the bounds.
    """
    durations = (
        torch.arange(1, TAIL_FACTOR * hsmm.max_duration + 1).to(hsmm.initial.device).double()
    )
    column = durations.view(-1, *(1,) * max(1, len(hsmm.duration.batch_shape)))
    try:
        in_support = (hsmm.duration.support or constraints.real).check(column)
        log_probs = hsmm.duration.log_prob(column.where(in_support, hsmm.min_duration))
        probs = log_probs.double().where(in_support, -torch.inf).softmax(0).nan_to_num()
    except (IndexError, RuntimeError, ValueError):  # such as a table of the allowed durations
        probs = torch.zeros_like(column)
    masses = {
        "min_duration": probs[: hsmm.min_duration - 1].sum(0),
        "max_duration": probs[hsmm.max_duration :].sum(0),
    }
    shape = hsmm.num_groups, hsmm.num_classes
    return {
        bound: hsmm.flatten_to_chains(mass, 1)[0].expand(shape) for bound, mass in masses.items()
    }


def _are_durations_learnt(chain: Chain) -> bool:
    """Return whether the duration distribution differs from that at other starting values."""
    with isolated_state(0):
        other = initial_trace(chain.bound_model).hsmm
    return not torch.equal(other.log_duration(), chain.trace().hsmm.log_duration())
