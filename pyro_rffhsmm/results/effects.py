"""Which groups and inputs a fit has seen. The effects of any other are draws from their prior."""

from collections.abc import Mapping
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.results.keywords import num_rows
from pyro_rffhsmm.signals.steps.step import Signal
from pyro_rffhsmm.sweep.tracing.program import ModelKwargs

ADAPT = "To infer a new subject's effects, use pyro_rffhsmm.adapt(result, sequences, sites)."
BY_POSITION = (
    "The model gives each recording its effects by its place in the list, so these get those of "
    f"the fitted recordings in their places. That is right only for the same subjects. {ADAPT}"
)


def effects_in_use(hsmm: HiddenSemiMarkov) -> dict[str, Tensor]:
    """For each such argument that it has: which groups occur, or which inputs are ever not zero."""
    inputs = {"inputs": hsmm.inputs, "transition_inputs": hsmm.transition_inputs}
    used = {name: (part != 0).any(0) for name, part in inputs.items() if part is not None}
    if hsmm.groups is not None and hsmm.num_groups > 1:
        used["groups"] = hsmm.groups.bincount(minlength=hsmm.num_groups) > 0
    return used


def require_informed(hsmm: HiddenSemiMarkov, informed: Mapping[str, Tensor]) -> None:
    hsmm.check_recordings()
    for name, used in effects_in_use(hsmm).items():
        unseen = (used.cpu() & ~informed.get(name, used).cpu()).nonzero()[:, 0].tolist()
        if unseen:
            what = f"Group {unseen[0]} had no recordings"
            if name != "groups":
                what = f"Column {unseen[0]} of {name} was zero throughout"
            raise ValueError(f"{what} in the fit, so its effects are not known. {ADAPT}")


def signatures(signal: Signal) -> Tensor:
    """Numbers by which recordings are known again."""
    return torch.stack(
        [signal.totals(signal.data.nansum(1, dtype=torch.float64)), signal.lengths]
    ).cpu()


def goes_by_position(hsmm: HiddenSemiMarkov, kwargs: ModelKwargs) -> bool:
    """Whether a recording's effects follow from its place in the list, and not from an argument."""
    count = len(hsmm.lengths)
    given = [value for value in kwargs.values() if num_rows(value)]
    named = any(len(v) == count and len(set(map(str, v))) == count for v in given)
    grouped = hsmm.groups is not None and hsmm.num_groups > 1
    if grouped and (not given or (effects_in_use(hsmm)["groups"].sum() == count and not named)):
        return True
    if hsmm.inputs is None or named or count == 1:
        return False
    used = torch.stack([(part != 0).any(0) for part in hsmm.inputs.split(hsmm.lengths.tolist())])
    one_hot = used[:, used.sum(0) == 1].any(1).all()  # every recording has a column to itself
    return bool(one_hot) and not any(
        getattr(v, "ndim", 0) == 2 and v.shape[1] >= count for v in given
    )


class SameShapes(Messenger):
    """Refuses a site whose size follows the recordings, as with one group for each."""

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if isinstance(error, IndexError):
            error.add_note(f"Is a subject's number beyond those that were fitted? {ADAPT}")
        super().__exit__(kind, error, traceback)

    def _pyro_post_sample(self, msg: Any) -> None:
        if msg["is_observed"] or site_is_subsample(msg) or not hasattr(msg["fn"], "shape"):
            return
        if msg["value"].shape != msg["fn"].shape():
            raise ValueError(
                f"The site {msg['name']!r} was fitted with shape {tuple(msg['value'].shape)}, but "
                f"these recordings call for {tuple(msg['fn'].shape())}. {ADAPT}"
            )
