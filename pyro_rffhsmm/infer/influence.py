"""Which groups, and which inputs, have effects that some sites set; found by changing them."""

from collections.abc import Iterable

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.families import unwrap
from pyro_rffhsmm.distributions.gaussian import regression_of, without_regressors
from pyro_rffhsmm.distributions.readable import transition_weights_of
from pyro_rffhsmm.sweep.tracing.enumerating import another_value
from pyro_rffhsmm.sweep.tracing.program import Execution, Program
from pyro_rffhsmm.sweep.tracing.recorder import Values
from pyro_rffhsmm.sweep.tracing.typical import starting_point


def set_by(sites: Iterable[str], program: Program, values: Values) -> dict[str, Tensor]:
    """For each key of ``effects_in_use``, which entries depend on these sites."""
    run, other = program.run(values), starting_point(program, drawn=values).latent()
    before = _effects(run)

    def changed(name: str, value: Tensor) -> dict[str, Tensor]:
        after = _effects(program.run(values | {name: value}))
        return {key: (after[key] != before[key]).any(1) for key in before}

    found = {key: part.new_zeros(len(part), dtype=torch.bool) for key, part in before.items()}
    for name in set(sites) & run.sites.keys():
        value = values[name]
        new = another_value(run.sites[name].fn, value, other[name])
        for key, entries in changed(name, new).items():
            if key != "groups":
                found[key] |= entries
        # Every site bears on all groups. It holds their own effects if an entry bears on just one.
        for axis in range(value.dim() - len(unwrap(run.sites[name].fn).event_shape)):
            if "groups" in found and value.size(axis) == run.hsmm.num_groups:
                first = value.select_scatter(new.select(axis, 0), axis, 0)
                found["groups"] |= changed(name, first)["groups"].sum() == 1
    return found


def _effects(run: Execution) -> dict[str, Tensor]:
    """A row of numbers for each group and for each input."""
    hsmm, regression = run.hsmm, regression_of(run.hsmm.emission)
    weights = {"inputs": None if regression is None else regression.input_weights}
    weights["transition_inputs"] = hsmm.transition_weights
    found = {
        key: part.movedim(-2, 0).flatten(1) for key, part in weights.items() if part is not None
    }
    if hsmm.groups is not None and hsmm.num_groups > 1:
        frame = run.observed.nan_to_num()[0]
        scores = without_regressors(hsmm.emission).log_prob(frame).nan_to_num()
        parts = [*hsmm.log_tables(), hsmm.as_chains(scores, 2)]
        if regression is not None and (slopes := regression.slopes()) is not None:
            parts.append(hsmm.as_chains(slopes, 3))
        if hsmm.transition_weights is not None:
            parts.append(transition_weights_of(hsmm))
        found["groups"] = torch.cat([p[0].flatten(1).expand(hsmm.num_groups, -1) for p in parts], 1)
    return found
