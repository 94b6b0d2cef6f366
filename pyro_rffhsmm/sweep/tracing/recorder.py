"""The Pyro handler that gives a model's sites their values, and keeps what they say."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.sweep.tracing.transforms import constrain

Values = dict[str, Tensor]


class Recorder(Messenger):
    """Use one for each execution.

    :param values: for every latent site and param; with None, the model draws its own.
    :param free: unconstrained values that replace some of those.
    :param fixed: values that come before all of those. Their sites count as observed.
    """

    def __init__(
        self,
        values: Mapping[str, Tensor] | None,
        free: Mapping[str, Tensor],
        fixed: Mapping[str, Tensor],
    ) -> None:
        super().__init__()
        self.values, self.free, self.fixed = values, free, fixed
        self.messages: dict[str, Any] = {}
        self.params: Values = {}
        self.conditioned: Values = {}  # from outside, and not in the model
        self.log_jacobian: Tensor | float = 0.0
        self._given: dict[str, Tensor | None] = {}  # to each site that the model leaves latent
        self._substitution = _Substitution()

    def __exit__(self, *details: Any) -> None:
        if self._substitution.values:
            self._substitution.__exit__(*details)
        super().__exit__(*details)

    def _pyro_sample(self, msg: Any) -> None:
        name, fn = msg["name"], msg["fn"]
        if site_is_subsample(msg):
            if fn.subsample_size is not None and fn.subsample_size < fn.size:
                raise ValueError(f"The plate {name!r} subsamples. Remove its subsample_size.")
            return
        if msg["is_observed"]:
            return
        self._given[name] = None
        if name in self.fixed:
            msg["value"], msg["is_observed"] = self.fixed[name], True
            return
        if self.values is None or isinstance(fn, HiddenSemiMarkov):
            return
        if name not in self.values:
            raise in_some_runs_only(name)
        value = self.values[name]
        if name in self.free:
            constrained, log_jacobian = constrain(fn.support, self.free[name])
            self.log_jacobian += log_jacobian
            value = constrained.to(value.dtype)
        self._given[name] = msg["value"] = value

    def _pyro_post_sample(self, msg: Any) -> None:
        name = msg["name"]
        if site_is_subsample(msg):
            return
        if name in self.messages:
            raise ValueError(f"Two sites are named {name!r}. Rename one.")
        self.messages[name] = msg
        if name in self._given and msg["is_observed"]:
            self.conditioned[name] = msg["value"]
        elif self._given.get(name) is not None and msg["value"] is not self._given[name]:
            raise ValueError(
                f"A handler around the sampler replaces the value of the site {name!r}. To fix "
                "the site, wrap the model: poutine.condition(model, data)."
            )

    def _pyro_param(self, msg: Any) -> None:
        value = self.fixed.get(msg["name"], (self.values or {}).get(msg["name"]))
        if value is None:
            return
        parameter = _network_parameter(msg)
        self.params[msg["name"]] = value.detach()
        if parameter is not None:
            if not self._substitution.values:  # only now, as it slows every op
                self._substitution.__enter__()
            self._substitution.values[id(parameter)] = value
        msg["value"], msg["done"] = value if parameter is None else parameter, True

    def _pyro_post_param(self, msg: Any) -> None:
        if msg["name"] not in self.params:
            parameter = _network_parameter(msg)
            self.params[msg["name"]] = (msg["value"] if parameter is None else parameter).detach()


def _network_parameter(msg: Any) -> Tensor | None:
    """The parameter of a ``pyro.module`` or ``PyroModule`` that this message announces, if any."""
    given = msg["args"][1:]
    return given[0] if given and isinstance(given[0], torch.nn.Parameter) else None


class _Substitution(TorchFunctionMode):
    """Gives every op a chain's value in place of a network's parameter.

    Networks ignore what a handler returns for them, and the user's own must stay as it is.
    """

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[int, Tensor] = {}  # by the parameter's id

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if getattr(func, "__self__", None) is not Tensor.requires_grad:  # which Pyro asks
            args, kwargs = tree_map(lambda item: self.values.get(id(item), item), (args, kwargs))
        return func(*args, **(kwargs or {}))


def in_some_runs_only(name: str) -> ValueError:
    return ValueError(f"The site {name!r} is in some runs only. Sample it in every run.")
