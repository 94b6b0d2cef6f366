"""Run a Pyro model at given values, and read its sites."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.distributions import constraints

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.families import base_constraint, unwrap
from pyro_rffhsmm.sweep.tracing.recorder import Recorder, Values, in_some_runs_only

Model = Callable[[Tensor, Tensor], Any]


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

    @property
    def always_plain(self) -> bool:
        """At other values too: a tensor in a mask may come from a site."""
        masked = isinstance(self.mask, Tensor) or isinstance(
            unwrap(self.fn), dist.MaskedDistribution
        )
        return self.plain and not masked

    def log_prob(self) -> Tensor:
        """The site's term of the log joint; log zero outside its support."""
        log_prob = self.fn.log_prob(self.value)
        support = getattr(self.fn, "support", None)
        bounded = support is not None and base_constraint(support) is not constraints.real
        if bounded and self.fn.support.event_dim == len(self.fn.event_shape):
            log_prob = log_prob.masked_fill(~self.fn.support.check(self.value), -torch.inf)
        return scale_and_mask(log_prob, self.scale, self.mask).double().sum()


class Execution(NamedTuple):
    """One execution of a model."""

    sites: dict[str, Site]  # all but the deterministic ones and the HiddenSemiMarkov
    deterministic: Values
    params: Values
    conditioned: Values  # by a handler around the sampler, which will be gone when it predicts
    hsmm: HiddenSemiMarkov
    observed: Tensor
    log_jacobian: Tensor | float  # of the map from any unconstrained values

    def latent(self) -> Values:
        """The values that reproduce this run."""
        drawn = {name: site.value for name, site in self.sites.items() if not site.observed}
        return drawn | self.params | self.conditioned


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
        with Recorder(values, free or {}) as recorder:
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
                if _is_reparametrised(site):
                    deterministic[name] = site.value
        if absent := (values or {}).keys() - sites.keys() - recorder.params.keys():
            raise in_some_runs_only(min(absent))
        site = _only_hsmm(hsmms, list(sites))
        return Execution(
            sites,
            deterministic,
            recorder.params,
            recorder.conditioned,
            site.fn,
            site.value,
            recorder.log_jacobian,
        )

    def require_own_lengths(self, run: Execution) -> None:
        if run.hsmm.lengths.tolist() != self.lengths.tolist():
            raise ValueError("Pass the model's own lengths argument on to HiddenSemiMarkov.")

    def draw_from_prior(self) -> Execution:
        with warnings.catch_warnings():
            # torch's Wishart sampler gives this warning for samples that are not singular.
            warnings.filterwarnings("ignore", "Singular sample detected")
            return self.run(None)


def require_same_form(site: str, run: Execution, other: Execution) -> None:
    """Refuse a site that changes what a segmentation can be: no statistics would serve both."""
    forms = [(h.timing, h.censored, h.num_classes) for h in (run.hsmm, other.hsmm)]
    if forms[0] != forms[1]:
        raise ValueError(
            f"The site {site!r} changes the number of classes, the bounds on durations, stretch or "
            "censored. Keep those fixed, and give what it excludes a probability of zero."
        )


def _is_reparametrised(site: Site) -> bool:
    """``poutine.reparam`` leaves a site as a Delta that is observed at its own value."""
    fn = site.fn
    while hasattr(fn, "base_dist") and not isinstance(fn, dist.TransformedDistribution):
        fn = fn.base_dist
    return site.observed and isinstance(fn, dist.Delta)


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
