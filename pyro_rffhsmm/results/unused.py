"""Find the elements of latent sites that the fitted recordings did not use.

A model may pick parameters by a keyword argument, as in ``offsets[subject]``. The elements of a
subject who was not in the fit are then only draws from their prior, and labels that rest on them
mean little. Recordings *use* an element if the parameters of their HSMM have a non-zero gradient
with respect to it. Only the groups (sets of recordings that share parameters) and the columns of
inputs (covariates) that occur in the recordings count.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov, LinearGaussian
from pyro_rffhsmm.distributions.families import base_distribution
from pyro_rffhsmm.results.model_arguments import ADAPT_ADVICE, effects_in_use
from pyro_rffhsmm.results.probe import run_model
from pyro_rffhsmm.sweep.tracing import BoundModel, Values
from pyro_rffhsmm.util.global_state import distribution_validation, isolated_state


class UnusedElements(NamedTuple):
    """The elements that the fitted recordings did not use. Model files store the fields by name.

    :ivar values: the posterior draw at which this was found. Other recordings are tested at the
        same draw, because a gradient may also be zero on account of another site's value.
    :ivar masks: for each site that has such elements, booleans of the site's shape.
    """

    values: Values
    masks: dict[str, Tensor]

    @classmethod
    def from_masks(cls, values: Values, masks: dict[str, Tensor]) -> "UnusedElements | None":
        """Keep the masks that mark some element as unused, and return None if there are none."""
        masks = {name: mask for name, mask in masks.items() if mask.any()}
        return cls(values, masks) if masks else None

    def require_not_used(self, call: BoundModel) -> None:
        """Raise ``ValueError`` if the recordings of this call use any of the elements."""
        for name, is_used in used_elements(call, self.values, self.masks).items():
            unknown = (is_used.cpu() & self.masks[name].cpu()).nonzero()
            if len(unknown):
                raise ValueError(
                    f"These recordings depend on element {unknown[0].tolist()} of the site "
                    f"{name!r}. No fitted recording did, so its value is only a draw from its "
                    f"prior. {ADAPT_ADVICE}"
                )


def used_elements(call: BoundModel, values: Values, sites: Iterable[str]) -> dict[str, Tensor]:
    """Return, for each of these continuous sites, which of its elements the recordings use.

    One backward pass through a random projection of the HSMM's parameters serves all elements.

    :returns: booleans of each site's shape. The dictionary is empty if autograd cannot
        differentiate the model.
    """
    leaves = {name: values[name].detach().clone().requires_grad_() for name in sites}
    try:
        hsmm = run_model(call, values | leaves, with_gradients=True).hsmm
        with isolated_state(0), distribution_validation(False), torch.enable_grad():
            projection = sum(
                (torch.randn_like(parameter) * parameter.nan_to_num(0.0, 0.0, 0.0)).sum()
                for parameter in _parameters_in_use(hsmm)
            )
            gradients = torch.autograd.grad(
                torch.as_tensor(projection), list(leaves.values()), materialize_grads=True
            )
    except RuntimeError:
        return {}
    return {name: gradient != 0 for name, gradient in zip(leaves, gradients, strict=True)}


def _parameters_in_use(hsmm: HiddenSemiMarkov) -> list[Tensor]:
    """Return an HSMM's parameters, without those of groups and inputs that no recording has."""
    in_use = effects_in_use(hsmm)
    # Each parameter is paired with its number of axes after the batch axes and the group axis.
    parameters = [(hsmm.initial, 1), (hsmm.transition, 2), (hsmm.log_duration(), 2)]
    if hsmm.transition_weights is not None:
        parameters.append((hsmm.transition_weights[..., in_use["transition_inputs"], :], 2))
    emission = base_distribution(hsmm.emission)
    if type(emission) is LinearGaussian:
        parameters += [(emission.features, 3), (emission.weights, 3)]
        parameters.append((emission.precision, 3 if emission.full_covariance else 2))
        if emission.lag_weights is not None:
            parameters.append((emission.lag_weights, 4))
        if emission.input_weights is not None:
            parameters.append((emission.input_weights[..., in_use["inputs"], :], 3))
    else:  # any other emission is represented by its density at a draw from itself
        try:
            frames = hsmm.emission.sample()
        except NotImplementedError:
            frames = hsmm.initial.new_ones(hsmm.emission.event_shape)
        parameters.append((hsmm.emission.log_prob(frames), 2))

    selected = []
    for parameter, num_axes in parameters:
        group_axis = parameter.dim() - num_axes - 1
        if "groups" in in_use and group_axis >= 0 and parameter.size(group_axis) > 1:
            parameter = parameter.movedim(group_axis, 0)[in_use["groups"]]
        selected.append(parameter.double())
    return selected
