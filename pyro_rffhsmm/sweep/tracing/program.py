"""Run a Pyro model at given values, and read its sites."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.distributions import constraints

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.families import base_constraint, unwrap
from pyro_rffhsmm.distributions.gaussian import regression_of
from pyro_rffhsmm.sweep.tracing.recorder import Recorder, Values, in_some_runs_only

Model = Callable[..., Any]  # `model(data, lengths, **kwargs)`
ModelKwargs = Mapping[str, Any]
NOTHING: Mapping[str, Any] = MappingProxyType({})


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
    conditioned: Values  # by the program or a handler, which will be gone when it predicts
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
    kwargs: ModelKwargs = NOTHING
    fixed: Mapping[str, Tensor] = NOTHING  # sites and params that always have these values

    def run(
        self, values: Mapping[str, Tensor] | None, free: Mapping[str, Tensor] | None = None
    ) -> Execution:
        """Execute the model with its latent sites at ``values``, or drawn from the prior.

        :param free: unconstrained values that replace some of ``values``.
        """
        with Recorder(values, free or {}, self.fixed) as recorder:
            self.model(self.data, self.lengths, **self.kwargs)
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

    def require_arguments(self) -> None:
        """Refuse keyword arguments that the model does not take, or that it lacks."""
        try:
            signature = inspect.signature(self.model, follow_wrapped=False)
        except ValueError:  # it is compiled
            return
        try:
            signature.bind(self.data, self.lengths, **self.kwargs)
        except TypeError as error:
            raise TypeError(
                f"The model cannot be called with data, lengths and model_kwargs {[*self.kwargs]}: "
                f"{error}. Pass its further arguments as model_kwargs={{name: value}}."
            ) from None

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
    if _form(run.hsmm) != _form(other.hsmm):
        raise ValueError(
            f"The site {site!r} changes the number of classes, the bounds on durations, stretch, "
            "censored, or the number of groups, lags or inputs. Keep those fixed, and give what "
            "it excludes a probability, or a weight, of zero."
        )


def _form(hsmm: HiddenSemiMarkov) -> tuple[object, ...]:
    regression = regression_of(hsmm.emission)
    inputs = [
        None if part is None else part.shape for part in (hsmm.inputs, hsmm.transition_inputs)
    ]
    lags = 0 if regression is None else regression.num_lags
    return hsmm.timing, hsmm.censored, hsmm.slot_shape, hsmm.num_groups, lags, inputs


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
            "plate: one HiddenSemiMarkov already holds all the recordings. To give them their own "
            "parameters, pass it groups=."
        )
    if not site.plain:
        raise ValueError(f"The site {name!r} is scaled or masked. Set frames to NaN to omit them.")
    return site
