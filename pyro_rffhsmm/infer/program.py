"""Run a Pyro model at given values, and read its sites."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import pyro
import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..distributions import HiddenSemiMarkov
from .transforms import base_constraint, constrain

Model = Callable[[Tensor, Tensor], Any]
Values = dict[str, Tensor]


class Site(NamedTuple):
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
        log_prob = self.fn.log_prob(self.value)
        support = getattr(self.fn, "support", None)
        if support is not None and support.event_dim == len(self.fn.event_shape):
            log_prob = log_prob.masked_fill(~support.check(self.value), -torch.inf)
        return scale_and_mask(log_prob, self.scale, self.mask).double().sum()


class Run(NamedTuple):
    """One execution of a model."""

    sites: dict[str, Site]  # all but the deterministic ones and the HiddenSemiMarkov
    deterministic: Values
    params: Values
    hsmm: HiddenSemiMarkov
    observed: Tensor
    log_jacobian: Tensor | float

    def latent(self) -> Values:
        """The values that reproduce this run. A ``pyro.param`` is one that no update changes."""
        drawn = {name: site.value for name, site in self.sites.items() if not site.observed}
        return drawn | self.params


class _Recorder(Messenger):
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
            raise ValueError(f"The site {name!r} is not observed. Pass it obs=data.")
        elif name not in self.values:
            raise ValueError(f"The site {name!r} is in some runs only. Sample it in every run.")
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
    ) -> Run:
        """Execute the model with its latent sites at ``values``, or drawn from the prior.

        :param free: unconstrained values that replace some of ``values``.
        """
        with _Recorder(values, free or {}) as recorder:
            self.model(self.data, self.lengths)
        sites, deterministic, chains = {}, {}, {}
        for name, msg in recorder.messages.items():
            site = Site(msg["fn"], msg["value"], msg["scale"], msg["mask"], msg["is_observed"])
            if isinstance(site.fn, HiddenSemiMarkov):
                chains[name] = site
            elif msg["infer"].get("_deterministic"):
                deterministic[name] = site.value
            else:
                sites[name] = site
        for name in (values or {}).keys() - sites.keys() - recorder.params.keys():
            raise ValueError(f"The site {name!r} is in some runs only. Sample it in every run.")
        site = _only_chain(chains, list(sites))
        return Run(
            sites, deterministic, recorder.params, site.fn, site.value, recorder.log_jacobian
        )

    def draw_from_prior(self) -> Run:
        with warnings.catch_warnings():
            # torch's Wishart sampler gives this warning for samples that are not singular.
            warnings.filterwarnings("ignore", "Singular sample detected")
            return self.run(None)

    def starting_point(self) -> Run:
        """A prior draw, kept away from zero where a vague prior would put it at 1e-30."""
        with _NotTiny():
            return self.draw_from_prior()


class _NotTiny(Messenger):
    def _pyro_post_sample(self, msg: Any) -> None:
        support = base_constraint(getattr(msg["fn"], "support", None))
        if not msg["is_observed"] and support in (constraints.positive, constraints.nonnegative):
            with suppress(NotImplementedError):
                msg["value"] = msg["value"].maximum(
                    msg["fn"].mean.nan_to_num(0, 0).clamp(max=1) / 100
                )


def _only_chain(chains: dict[str, Site], others: list[str]) -> Site:
    if len(chains) != 1:
        raise ValueError(
            "The model needs exactly one HiddenSemiMarkov site, without .mask or .to_event, but "
            + (f"has {list(chains)}." if chains else f"none of its sites {others} is one.")
        )
    ((name, site),) = chains.items()
    if not site.observed:
        raise ValueError(f"The site {name!r} is not observed. Pass it obs=data.")
    if site.fn.batch_shape.numel() != 1 or site.value.dim() != 2:
        raise ValueError(
            f"The site {name!r} has batch shape {tuple(site.fn.batch_shape)}. Take it out of any "
            "plate: one HiddenSemiMarkov already holds all the recordings."
        )
    if not site.plain:
        raise ValueError(f"The site {name!r} is scaled or masked. Set frames to NaN to omit them.")
    return site


@contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Turn the checks in distributions' constructors on or off for a while."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(enabled)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Seed torch and stop gradients; afterwards restore its generators and Pyro's store."""
    store = pyro.get_param_store()
    known = set(store.keys())
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(seed)
        try:
            yield
        finally:
            for name in set(store.keys()) - known:
                del store[name]
