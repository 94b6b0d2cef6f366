"""Which groups and inputs a fit has seen. The effects of any other are draws from their prior."""

from collections.abc import Mapping
from typing import Any

from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov

_ADAPT = "To infer a new subject's effects, use pyro_rffhsmm.adapt(result, sequences, sites)."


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
            raise ValueError(f"{what} in the fit, so its effects are not known. {_ADAPT}")


class SameShapes(Messenger):
    """Refuses a site whose size follows the recordings, as with one group for each."""

    def _pyro_post_sample(self, msg: Any) -> None:
        if msg["is_observed"] or site_is_subsample(msg) or not hasattr(msg["fn"], "shape"):
            return
        if msg["value"].shape != msg["fn"].shape():
            raise ValueError(
                f"The site {msg['name']!r} was fitted with shape {tuple(msg['value'].shape)}, but "
                f"these recordings call for {tuple(msg['fn'].shape())}. {_ADAPT}"
            )
