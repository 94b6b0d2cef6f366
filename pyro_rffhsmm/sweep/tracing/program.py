"""Run a Pyro model at given values, and read its sites."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import constraints

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.sweep.tracing.transforms import base_constraint, constrain

Model = Callable[[Tensor, Tensor], Any]
Values = dict[str, Tensor]

START_SHRINK = 100  # a positive site starts at most this many times below its mean, or below one


def pick(samples: Values, *index: int) -> Values:
    """The values at one index of their leading axes, such as a chain and a draw."""
    return {name: value[index] for name, value in samples.items()}


class Site(NamedTuple):
    """A ``pyro.sample`` statement, with the fields of its message."""

    fn: Any
    value: Tensor
    scale: Any
    mask: Any
    observed: bool

    @property
    def plain(self) -> bool:
        """Whether the site's density counts exactly once."""
        unmasked = self.mask is None or bool(torch.as_tensor(self.mask).all())
        return unmasked and not isinstance(self.scale, Tensor) and self.scale == 1

    def log_prob(self) -> Tensor:
        """The site's term of the log joint; log zero outside its support."""
        log_prob = self.fn.log_prob(self.value)
        support = getattr(self.fn, "support", None)
        if support is not None and support.event_dim == len(self.fn.event_shape):
            log_prob = log_prob.masked_fill(~support.check(self.value), -torch.inf)
        return scale_and_mask(log_prob, self.scale, self.mask).double().sum()


class Execution(NamedTuple):
    """One execution of a model."""

    sites: dict[str, Site]  # all but the deterministic ones and the HiddenSemiMarkov
    deterministic: Values
    params: Values
    hsmm: HiddenSemiMarkov
    observed: Tensor
    log_jacobian: Tensor | float  # of the map from any unconstrained values

    def latent(self) -> Values:
        """The values that reproduce this run. A ``pyro.param`` is one that no update changes."""
        drawn = {name: site.value for name, site in self.sites.items() if not site.observed}
        return drawn | self.params


class _Recorder(Messenger):
    """Gives the latent sites their values, and keeps every site's message."""

    def __init__(self, values: Mapping[str, Tensor] | None, free: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.values, self.free = values, free
        self.params: Values = {}
        self.messages: dict[str, Any] = {}
        self.log_jacobian: Tensor | float = 0.0

    def _pyro_sample(self, msg: Any) -> None:
        name, fn = msg["name"], msg["fn"]
        if site_is_subsample(msg):
            if fn.subsample_size is not None and fn.subsample_size < fn.size:
                raise ValueError(f"The plate {name!r} subsamples. Remove its subsample_size.")
        elif msg["is_observed"] or self.values is None:
            return
        elif isinstance(fn, HiddenSemiMarkov):
            raise _not_observed(name)
        elif name not in self.values:
            raise _in_some_runs_only(name)
        elif name in self.free:
            value, log_jacobian = constrain(fn.support, self.free[name])
            self.log_jacobian += log_jacobian
            msg["value"] = value.to(self.values[name].dtype)
        else:
            msg["value"] = self.values[name]

    def _pyro_param(self, msg: Any) -> None:
        if self.values is not None and msg["name"] in self.values:
            msg["value"], msg["done"] = self.values[msg["name"]], True

    def _pyro_post_param(self, msg: Any) -> None:
        self.params[msg["name"]] = msg["value"].detach()

    def _pyro_post_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            return
        if msg["name"] in self.messages:
            raise ValueError(f"Two sites are named {msg['name']!r}. Rename one.")
        self.messages[msg["name"]] = msg


class Program(NamedTuple):
    """A model with its arguments."""

    model: Model
    data: Tensor
    lengths: Tensor

    def run(
        self, values: Mapping[str, Tensor] | None, free: Mapping[str, Tensor] | None = None
    ) -> Execution:
        """Execute the model with its latent sites at ``values``, or drawn from the prior.

        :param free: unconstrained values that replace some of ``values``.
        """
        with _Recorder(values, free or {}) as recorder:
            self.model(self.data, self.lengths)
        sites, deterministic, hsmms = {}, {}, {}
        for name, msg in recorder.messages.items():
            site = Site(msg["fn"], msg["value"], msg["scale"], msg["mask"], msg["is_observed"])
            if isinstance(site.fn, HiddenSemiMarkov):
                hsmms[name] = site
            elif msg["infer"].get("_deterministic"):
                deterministic[name] = site.value
            else:
                sites[name] = site
        if absent := (values or {}).keys() - sites.keys() - recorder.params.keys():
            raise _in_some_runs_only(min(absent))
        site = _only_hsmm(hsmms, list(sites))
        return Execution(
            sites, deterministic, recorder.params, site.fn, site.value, recorder.log_jacobian
        )

    def require_own_lengths(self, run: Execution) -> None:
        if run.hsmm.lengths.tolist() != self.lengths.tolist():
            raise ValueError("Pass the model's own lengths argument on to HiddenSemiMarkov.")

    def draw_from_prior(self) -> Execution:
        with warnings.catch_warnings():
            # torch's Wishart sampler gives this warning for samples that are not singular.
            warnings.filterwarnings("ignore", "Singular sample detected")
            return self.run(None)

    def starting_point(self) -> Execution:
        """A prior draw, kept away from zero where a vague prior would put it at 1e-30."""
        with _NotTiny():
            return self.draw_from_prior()


class _NotTiny(Messenger):
    def _pyro_post_sample(self, msg: Any) -> None:
        support = base_constraint(getattr(msg["fn"], "support", None))
        if not msg["is_observed"] and support in (constraints.positive, constraints.nonnegative):
            with suppress(NotImplementedError):
                typical = msg["fn"].mean.nan_to_num(nan=0, posinf=0).clamp(max=1)
                msg["value"] = msg["value"].maximum(typical / START_SHRINK)


def _in_some_runs_only(name: str) -> ValueError:
    return ValueError(f"The site {name!r} is in some runs only. Sample it in every run.")


def _not_observed(name: str) -> ValueError:
    return ValueError(f"The site {name!r} is not observed. Pass it obs=data.")


def _only_hsmm(hsmms: dict[str, Site], others: list[str]) -> Site:
    if len(hsmms) != 1:
        raise ValueError(
            "The model needs exactly one HiddenSemiMarkov site, without .mask or .to_event, but "
            + (f"has {list(hsmms)}." if hsmms else f"none of its sites {others} is one.")
        )
    ((name, site),) = hsmms.items()
    if not site.observed:
        raise _not_observed(name)
    if site.fn.batch_shape.numel() != 1 or site.value.dim() != 2:
        raise ValueError(
            f"The site {name!r} has batch shape {tuple(site.fn.batch_shape)}. Take it out of any "
            "plate: one HiddenSemiMarkov already holds all the recordings."
        )
    if not site.plain:
        raise ValueError(f"The site {name!r} is scaled or masked. Set frames to NaN to omit them.")
    return site
