"""Execute a Pyro model at given values of its latent sites, and read what it contains.

A ``BoundModel`` is a model together with its arguments. Executing it gives a ``ModelTrace``, which
holds its sites and the one ``HiddenSemiMarkov`` distribution (the HSMM) that it observes. A
``Chain`` holds the current values of one Markov chain, and caches the trace at those values.
``initial_trace`` chooses the values at which a chain starts.

A *site* is a ``pyro.sample`` statement. A *param* is a ``pyro.param``, or a parameter of a network
that is registered with Pyro. A *class* is a hidden state of the HSMM. The data are N *recordings*,
which are sequences of *frames* (time steps) with D channels. A continuous site's value can be
mapped to real numbers without constraints, for example by taking the log of a positive value. Those
numbers are the value in *unconstrained space*.
"""

import copy
import inspect
import math
import warnings
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from types import MappingProxyType
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import constraints
from torch.overrides import TorchFunctionMode

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.families import base_constraint, base_distribution
from pyro_rffhsmm.distributions.linear_gaussian import as_regression
from pyro_rffhsmm.sweep.supports import constrain, has_continuous_prior, unconstrain
from pyro_rffhsmm.util import private_api

# A site's starting value should be typical of its prior, as judged from this many prior draws.
NUM_PRIOR_DRAWS = 16
# A start near the origin of unconstrained space has every element within this distance of zero.
# That is enough to make chains and classes differ, without giving a site an extreme value.
MAX_START_JITTER = 0.5
# A positive site whose prior has a finite mean starts no lower than min(prior mean, 1) divided by
# this number.
MAX_START_SHRINKAGE = 100
# An immutable empty mapping, for use as a default.
EMPTY_MAPPING: Mapping[str, Any] = MappingProxyType({})

Values = dict[str, Tensor]  # the values of sites and params, by name
Model = Callable[..., Any]  # a Pyro model, called as model(data, lengths, **model_kwargs)
ModelKwargs = Mapping[str, Any]  # the model's arguments other than data and lengths


class Site(NamedTuple):
    """One ``pyro.sample`` statement in a trace.

    :ivar fn: its distribution, which Pyro also calls ``fn``.
    :ivar value: its value in this trace.
    :ivar scale: the factor on its log density from ``poutine.scale``; 1 if there is none.
    :ivar mask: the mask on its log density from ``poutine.mask``; None if there is none.
    :ivar is_observed: whether its value is observed or conditioned on, and so is not to be
        inferred.
    """

    fn: Any
    value: Tensor
    scale: Any
    mask: Any
    is_observed: bool

    @property
    def is_unweighted(self) -> bool:
        """Whether, in this trace, ``scale`` is the Python number 1 and ``mask`` hides nothing."""
        is_unmasked = self.mask is None or bool(torch.as_tensor(self.mask).all())
        return is_unmasked and not isinstance(self.scale, Tensor) and self.scale == 1

    @property
    def is_always_unweighted(self) -> bool:
        """Whether the log density is unscaled and unmasked whatever values the other sites have.

        A tensor may be computed from another site, so a ``mask`` or ``scale`` that is a tensor
        gives False. A distribution that is wrapped by ``.mask`` always gives False.
        """
        may_be_masked = isinstance(self.mask, Tensor) or isinstance(
            base_distribution(self.fn), dist.MaskedDistribution
        )
        return self.is_unweighted and not may_be_masked

    def log_prob(self) -> Tensor:
        """Return the site's term of the log joint, scaled, masked and summed to a float64 scalar.

        A value outside the support has a log density of minus infinity, if the support has as many
        event dimensions as ``fn``. With validation on, torch may raise an error instead.
        """
        log_prob = self.fn.log_prob(self.value)
        support = getattr(self.fn, "support", None)
        is_bounded = support is not None and base_constraint(support) is not constraints.real
        if is_bounded and self.fn.support.event_dim == len(self.fn.event_shape):
            log_prob = log_prob.masked_fill(~self.fn.support.check(self.value), -torch.inf)
        return scale_and_mask(log_prob, self.scale, self.mask).double().sum()


class ModelTrace(NamedTuple):
    """The record of one execution of a model.

    :ivar sites: the latent and observed sites, except the HSMM's site and ``pyro.deterministic``
        sites.
    :ivar deterministic: the values of the ``pyro.deterministic`` sites, and of the sites that
        ``poutine.reparam`` computes from others. A reparametrised site is also in ``sites``, where
        it counts as observed.
    :ivar params: the values of the params, detached from autograd.
    :ivar conditioned: the values of the sites that the model itself leaves latent, but that were
        fixed from outside it: by ``BoundModel.fixed``, or by a fit that runs inside a handler such
        as ``poutine.condition``. The values are stored because such a handler may no longer be
        active when the fitted model predicts.
    :ivar hsmm: the distribution of the HSMM's site.
    :ivar observed_data: (frames, D), the value of the HSMM's site: the recordings end to end.
    :ivar log_jacobian: the log determinant of the Jacobian of the map from unconstrained space to a
        site's support, summed over the sites whose values were given in that space; 0 if there are
        no such sites.
    """

    sites: dict[str, Site]
    deterministic: Values
    params: Values
    conditioned: Values
    hsmm: HiddenSemiMarkov
    observed_data: Tensor
    log_jacobian: Tensor | float

    def latent_values(self) -> Values:
        """Return the values of the latent sites, merged with ``params`` and ``conditioned``.

        Together, these are the values needed to reproduce this trace.
        """
        latent = {name: site.value for name, site in self.sites.items() if not site.is_observed}
        return latent | self.params | self.conditioned


class BoundModel(NamedTuple):
    """A Pyro model together with the arguments that it is called with.

    :ivar model: the function or callable object.
    :ivar data: (frames, D), the recordings end to end.
    :ivar lengths: (N,), the number of frames in each recording.
    :ivar kwargs: the model's further arguments.
    :ivar fixed: the values of any sites and params that are to be held constant, by name. A fixed
        value overrides a value passed to ``execute``, and a fixed site counts as observed.
    """

    model: Model
    data: Tensor
    lengths: Tensor
    kwargs: ModelKwargs = EMPTY_MAPPING
    fixed: Mapping[str, Tensor] = EMPTY_MAPPING

    def execute(
        self,
        values: Mapping[str, Tensor] | None,
        unconstrained: Mapping[str, Tensor] | None = None,
        may_be_batched: bool = False,
    ) -> ModelTrace:
        """Execute the model at the given values, and return its trace.

        :param values: a value for every latent site and param. With None, the sites are drawn from
            the prior, and the params have the values that Pyro holds for them.
        :param unconstrained: values in unconstrained space for some of the sites. They are mapped
            to the sites' supports, and take the place of those sites' entries in ``values``, which
            must still be present.
        :param may_be_batched: whether some values have a leading axis of candidates, so that the
            HSMM may have a batch shape.
        :raises ValueError: if ``values`` lacks a latent site that is not in ``fixed``, or has a
            name that the model does not use; if a plate subsamples; or if the model does not have
            exactly one HSMM site, which must be observed, unbatched, unscaled and unmasked.
        """
        with _TraceMessenger(values, unconstrained or {}, self.fixed) as messenger:
            self.model(self.data, self.lengths, **self.kwargs)

        sites: dict[str, Site] = {}
        hsmm_sites: dict[str, Site] = {}
        deterministic: Values = {}
        for name, msg in messenger.messages.items():
            site = Site(msg["fn"], msg["value"], msg["scale"], msg["mask"], msg["is_observed"])
            if isinstance(site.fn, HiddenSemiMarkov):
                hsmm_sites[name] = site
            elif private_api.is_deterministic_site(msg):
                deterministic[name] = site.value
            else:
                sites[name] = site
                if _is_reparametrised(site):
                    deterministic[name] = site.value
        if unused_names := (values or {}).keys() - sites.keys() - messenger.params.keys():
            raise _intermittent_site_error(min(unused_names))
        hsmm_site = _single_hsmm_site(hsmm_sites, list(sites), may_be_batched)
        return ModelTrace(
            sites=sites,
            deterministic=deterministic,
            params=messenger.params,
            conditioned=messenger.conditioned,
            hsmm=hsmm_site.fn,
            observed_data=hsmm_site.value,
            log_jacobian=messenger.log_jacobian,
        )

    def draw_from_prior(self) -> ModelTrace:
        """Execute the model with its latent sites drawn from the prior, and return its trace."""
        with warnings.catch_warnings():
            # torch's Wishart sampler gives this warning for samples that are not singular.
            warnings.filterwarnings("ignore", "Singular sample detected")
            return self.execute(None)

    def require_valid_arguments(self) -> None:
        """Raise a TypeError if ``kwargs`` lacks an argument of the model, or has an unknown one."""
        try:
            signature = inspect.signature(self.model, follow_wrapped=False)
        except ValueError:  # a compiled model has no signature to check
            return
        try:
            signature.bind(self.data, self.lengths, **self.kwargs)
        except TypeError as error:
            raise TypeError(
                f"The model cannot be called with data, lengths and model_kwargs {[*self.kwargs]}: "
                f"{error}. Pass its further arguments as model_kwargs={{name: value}}."
            ) from None

    def require_lengths_passed_on(self, trace: ModelTrace) -> None:
        """Raise a ValueError unless the trace's HSMM has the lengths that the model was given."""
        if trace.hsmm.lengths.tolist() != self.lengths.tolist():
            raise ValueError("Pass the model's own lengths argument on to HiddenSemiMarkov.")


class Chain:
    """The current values of one Markov chain, with a cache of the model's trace at those values.

    :ivar bound_model: the model and its arguments.
    :ivar values: the value of every latent site and param. Change them only through ``set``, which
        marks the cached trace as out of date.
    :ivar tuning: the settings that MCMC updates have adapted for this chain, such as step sizes.
        Each update chooses its own keys. The dictionary is saved in checkpoints.
    """

    def __init__(self, bound_model: BoundModel, values: Values, tuning: dict[str, Any]) -> None:
        self.bound_model = bound_model
        self.values = dict(values)
        self.tuning = dict(tuning)
        self._cached_trace: ModelTrace | None = None
        self._is_stale = True  # whether a value has changed since the trace was cached

    @classmethod
    def from_trace(cls, bound_model: BoundModel, trace: ModelTrace) -> "Chain":
        """Build an untuned chain with the values of a trace, and with that trace in its cache."""
        chain = cls(bound_model, trace.latent_values(), {})
        chain._cached_trace = trace
        chain._is_stale = False
        return chain

    def set(self, name: str, value: Tensor) -> None:
        """Replace the value of a site or param, keeping the old value's dtype and shape."""
        old_value = self.values[name]
        self.values[name] = value.to(old_value.dtype).reshape(old_value.shape).contiguous()
        self._is_stale = True

    def set_emission_argument(self, name: str, value: Tensor, argument: str) -> None:
        """Replace the value of a site, and also put it in the emission of ``last_trace``.

        Later updates can then read the new emission without executing the model.

        :param argument: the argument of ``LinearGaussian`` to which the model passes the site.
        """
        trace = self.last_trace()
        self.set(name, value)
        emission = copy.copy(base_distribution(trace.hsmm.emission))
        setattr(emission, argument, self.values[name].view(getattr(emission, argument).shape))
        hsmm = copy.copy(trace.hsmm)
        hsmm.emission = emission
        self._cached_trace = trace._replace(hsmm=hsmm)

    def set_model(self, model: Model) -> None:
        """Replace the model by another that has the same sites, keeping the values and tuning."""
        self.bound_model = self.bound_model._replace(model=model)
        self._is_stale = True

    def with_model(self, model: Model) -> "Chain":
        """Return a copy on which ``set_model`` has been called."""
        duplicate = self.copy()
        duplicate.set_model(model)
        return duplicate

    def trace(self) -> ModelTrace:
        """Return the trace at the current values, from the cache if that is up to date."""
        if self._cached_trace is None or self._is_stale:
            self._cached_trace = self.bound_model.execute(self.values)
            self._is_stale = False
        return self._cached_trace

    def last_trace(self) -> ModelTrace:
        """Return the most recent trace, even if some values have changed since it was made.

        This saves an execution of the model. It is safe only if what the caller reads from the
        trace does not depend on the changed values, or was set by ``set_emission_argument``.
        """
        return self.trace() if self._cached_trace is None else self._cached_trace

    def copy(self) -> "Chain":
        """Return a copy whose values and tuning can be replaced without changing this chain's."""
        duplicate = copy.copy(self)
        duplicate.values = dict(self.values)
        duplicate.tuning = dict(self.tuning)
        return duplicate


def select_draw(samples: Values, *index: int) -> Values:
    """Index every tensor in ``samples`` along its leading axes, such as by a chain and a draw."""
    return {name: value[index] for name, value in samples.items()}


def require_same_structure(site: str, before: ModelTrace, after: ModelTrace) -> None:
    """Raise a ValueError if changing a site has changed the HSMM's sizes or settings.

    An MCMC update reduces the current segmentation to counts and sums, and uses these same
    statistics to evaluate different values of a site. The statistics are valid for two values only
    if all of the following stay the same:

    - the number of classes, and the number of groups (sets of recordings that share parameters);
    - the shortest and longest durations, and which ends of a recording may cut a segment short;
    - the length of a template (a class's mean trajectory), and whether it is stretched in time to
      fit each segment;
    - the numbers of lags (earlier frames used as regressors) and of inputs (covariates).

    :param site: the name of the site, for the error message.
    :param before: the trace at one value of the site.
    :param after: the trace at another value. The order of the two traces does not matter.
    """
    if _hsmm_structure(before.hsmm) != _hsmm_structure(after.hsmm):
        raise ValueError(
            f"The site {site!r} changes the number of classes, the bounds on durations, stretch, "
            "censored, or the number of groups, lags or inputs. These must not depend on a "
            "site. To exclude a class, a duration or a regressor, give it a probability or a "
            "weight of zero instead."
        )


# Starting values.


def initial_trace(bound_model: BoundModel, sites_to_draw: Container[str] = ()) -> ModelTrace:
    """Execute the model at random values that are suitable for starting a chain.

    A draw from a vague or heavy-tailed prior can be so extreme that a chain never recovers. A
    continuous site therefore gets a value that is typical of its prior, preferably near the origin
    of unconstrained space. A site that is not continuous is drawn from its prior, and a site
    with an improper prior starts near the origin. ``_clamp_away_from_zero`` keeps positive sites
    from starting at tiny values.

    :param sites_to_draw: the names of sites to draw from their priors even if they are continuous.
        That suits a conjugate site, whose next update does not depend on its current value.
    """
    with _InitialValueMessenger(sites_to_draw):
        return bound_model.draw_from_prior()


class _InitialValueMessenger(Messenger):
    """The Pyro handler that gives each latent site its starting value, for ``initial_trace``."""

    def __init__(self, sites_to_draw: Container[str]) -> None:
        super().__init__()
        self.sites_to_draw = sites_to_draw

    def _pyro_sample(self, msg: Any) -> None:
        """Choose a value for a latent site, unless it already has one."""
        prior = msg["fn"]
        has_value = msg["value"] is not None
        if has_value or site_is_subsample(msg) or isinstance(prior, HiddenSemiMarkov):
            return
        try:
            if msg["name"] in self.sites_to_draw or not has_continuous_prior(prior):
                value = prior()
            else:
                value = _draw_typical_value(prior)
            msg["value"] = _clamp_away_from_zero(prior, value)
        except NotImplementedError:  # an improper prior cannot be sampled
            msg["value"] = _draw_near_origin(prior, torch.empty(prior.shape()))


def _draw_typical_value(prior: Any) -> Tensor:
    """Draw a value that is typical of the prior, preferring the origin of unconstrained space.

    If the prior is a univariate distribution, or a batch of them, this draws a point near that
    origin, and clamps each element between estimates of its prior quartiles. For a multivariate
    prior, such as a Dirichlet, it makes several prior draws and returns the one nearest to the
    origin.
    """
    draws = prior.sample((NUM_PRIOR_DRAWS,))
    if base_distribution(prior).event_shape == ():
        sorted_draws = draws.sort(0).values
        quarter = NUM_PRIOR_DRAWS // 4
        lower_quartile, upper_quartile = sorted_draws[quarter], sorted_draws[-1 - quarter]
        return _draw_near_origin(prior, draws[0]).clamp(lower_quartile, upper_quartile)
    squared_norms = unconstrain(prior.support, draws).flatten(1).square().sum(1)
    return draws[squared_norms.nan_to_num(nan=math.inf).argmin()]


def _draw_near_origin(prior: Any, like: Tensor) -> Tensor:
    """Draw a point uniformly near zero in unconstrained space, and map it to the prior's support.

    :param like: a tensor with the shape, dtype and device that the result should have.
    """
    transform = torch.distributions.transform_to(base_constraint(prior.support))
    unconstrained = like.new_empty(transform.inverse_shape(like.shape))
    unconstrained.uniform_(-MAX_START_JITTER, MAX_START_JITTER)
    return transform(unconstrained).to(like.dtype)


def _clamp_away_from_zero(prior: Any, value: Tensor) -> Tensor:
    """Return the value with a lower bound applied, if the support is positive or non-negative.

    The bound is ``min(prior mean, 1) / MAX_START_SHRINKAGE``. It is needed because even a typical
    value can be too small: Gamma(0.001, 0.001) has most of its mass below 1e-30. A prior without a
    finite mean gives no bound.
    """
    support = base_constraint(getattr(prior, "support", None))
    if support in (constraints.positive, constraints.nonnegative):
        with suppress(NotImplementedError):
            capped_mean = prior.mean.nan_to_num(nan=0, posinf=0).clamp(max=1)
            return value.maximum(capped_mean / MAX_START_SHRINKAGE)
    return value


# The handler and the checks that a BoundModel uses when it executes its model.


class _TraceMessenger(Messenger):
    """The Pyro handler that gives sites and params their values, and records their messages.

    It does the work of both ``poutine.replay`` and ``poutine.trace``, for a single execution.

    :param values: a value for every latent site and param; with None, the model draws its own.
    :param unconstrained: values in unconstrained space, which replace some of ``values``.
    :param fixed: values that override both ``values`` and ``unconstrained``. A fixed site counts as
        observed.
    :ivar messages: Pyro's message for each site, by name. The other results, ``params``,
        ``conditioned`` and ``log_jacobian``, become the ``ModelTrace`` fields of those names.
    """

    def __init__(
        self,
        values: Mapping[str, Tensor] | None,
        unconstrained: Mapping[str, Tensor],
        fixed: Mapping[str, Tensor],
    ) -> None:
        super().__init__()
        self.values = values
        self.unconstrained = unconstrained
        self.fixed = fixed
        self.messages: dict[str, Any] = {}
        self.params: Values = {}
        self.conditioned: Values = {}
        self.log_jacobian: Tensor | float = 0.0
        # For each site that the model leaves latent, the value that it was assigned from `values`
        # or `unconstrained`. The entry is None if the site got its value in another way.
        self._assigned: dict[str, Tensor | None] = {}
        self._substitution = _ParameterSubstitution()

    def __exit__(self, *exception_info: Any) -> None:
        """Stop substituting values for networks' parameters, and remove this handler."""
        if self._substitution.replacements:  # the first replacement entered this context
            self._substitution.__exit__(*exception_info)
        super().__exit__(*exception_info)

    def _pyro_sample(self, msg: Any) -> None:
        """Assign a latent site its value, and refuse a plate that subsamples."""
        name, fn = msg["name"], msg["fn"]
        if site_is_subsample(msg):
            if fn.subsample_size is not None and fn.subsample_size < fn.size:
                raise ValueError(f"The plate {name!r} subsamples. Remove its subsample_size.")
            return
        if msg["is_observed"]:
            return
        self._assigned[name] = None
        if name in self.fixed:
            msg["value"] = self.fixed[name]
            msg["is_observed"] = True
            return
        if self.values is None or isinstance(fn, HiddenSemiMarkov):
            return
        if name not in self.values:
            raise _intermittent_site_error(name)
        value = self.values[name]
        if name in self.unconstrained:
            constrained, log_jacobian = constrain(fn.support, self.unconstrained[name])
            self.log_jacobian += log_jacobian
            value = constrained.to(value.dtype)
        self._assigned[name] = msg["value"] = value

    def _pyro_post_sample(self, msg: Any) -> None:
        """Record a site's message, after the handlers outside this one have also processed it.

        If the model left the site latent but it is now observed, its value is added to
        ``conditioned``. That is the effect of ``fixed``, or of an outer ``poutine.condition``.

        :raises ValueError: if two sites share a name, or if an outer handler has replaced the value
            that was assigned here but has left the site latent.
        """
        name = msg["name"]
        if site_is_subsample(msg):
            return
        if name in self.messages:
            raise ValueError(f"Two sites are named {name!r}. Rename one.")
        self.messages[name] = msg
        if name in self._assigned and msg["is_observed"]:
            self.conditioned[name] = msg["value"]
        elif self._assigned.get(name) is not None and msg["value"] is not self._assigned[name]:
            raise ValueError(
                f"A handler around the sampler replaces the value of the site {name!r}. To fix "
                "the site, wrap the model: poutine.condition(model, data)."
            )

    def _pyro_param(self, msg: Any) -> None:
        """Assign a param its value, if one was given, without changing Pyro's param store."""
        value = self.fixed.get(msg["name"], (self.values or {}).get(msg["name"]))
        if value is None:
            return
        parameter = _network_parameter(msg)
        self.params[msg["name"]] = value.detach()
        if parameter is not None:
            # Substitution slows every torch operation, so it starts only when it is needed.
            if not self._substitution.replacements:
                self._substitution.__enter__()
            self._substitution.replacements[id(parameter)] = value
        msg["value"] = value if parameter is None else parameter
        msg["done"] = True

    def _pyro_post_param(self, msg: Any) -> None:
        """Record the value that Pyro holds for a param, if this handler did not assign one."""
        if msg["name"] not in self.params:
            parameter = _network_parameter(msg)
            self.params[msg["name"]] = (msg["value"] if parameter is None else parameter).detach()


class _ParameterSubstitution(TorchFunctionMode):
    """A context in which torch operations use a chain's values in place of a network's parameters.

    A network reads its own parameters, whatever a Pyro handler returns for them, and the user's
    network must not be modified. So the values are replaced in the arguments of each operation.

    :ivar replacements: the value to use for each parameter, by the parameter's ``id``.
    """

    def __init__(self) -> None:
        super().__init__()
        self.replacements: dict[int, Tensor] = {}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        """Call a torch function, with the replacements made in its arguments."""
        # Pyro reads `requires_grad` to decide whether to register a parameter, so that attribute
        # must come from the parameter itself.
        if getattr(func, "__self__", None) is not Tensor.requires_grad:
            args, kwargs = private_api.tree_map(
                lambda argument: self.replacements.get(id(argument), argument), (args, kwargs)
            )
        return func(*args, **(kwargs or {}))


def _network_parameter(msg: Any) -> Tensor | None:
    """Return the ``torch.nn.Parameter`` that a param message registers, or None if there is none.

    ``pyro.module`` and ``PyroModule`` pass the parameter as the argument after the param's name.
    """
    arguments = msg["args"][1:]
    return arguments[0] if arguments and isinstance(arguments[0], torch.nn.Parameter) else None


def _is_reparametrised(site: Site) -> bool:
    """Return whether a site is an observed Delta, which is how ``poutine.reparam`` leaves one."""
    fn = site.fn
    while hasattr(fn, "base_dist") and not isinstance(fn, dist.TransformedDistribution):
        fn = fn.base_dist
    return site.is_observed and isinstance(fn, dist.Delta)


def _single_hsmm_site(
    hsmm_sites: dict[str, Site], other_names: list[str], may_be_batched: bool
) -> Site:
    """Return the model's one HSMM site.

    :param hsmm_sites: all the sites whose distribution is a ``HiddenSemiMarkov``.
    :param other_names: the names of the other sites, for the error message.
    :raises ValueError: if there is not exactly one HSMM site, or if that site is unobserved,
        scaled or masked; or if it is batched, and ``may_be_batched`` is false.
    """
    if len(hsmm_sites) != 1:
        problem = f"none of its sites {other_names} has that distribution."
        if hsmm_sites:
            problem = f"has {list(hsmm_sites)}."
        raise ValueError(
            "The model needs exactly one HiddenSemiMarkov site, without .mask or .to_event, but "
            + problem
        )
    ((name, site),) = hsmm_sites.items()
    if not site.is_observed:
        raise ValueError(f"The site {name!r} is not observed. Pass it obs=data.")
    if (site.fn.batch_shape.numel() != 1 and not may_be_batched) or site.value.dim() != 2:
        raise ValueError(
            f"The site {name!r} has batch shape {tuple(site.fn.batch_shape)}. Take it out of any "
            "plate: one HiddenSemiMarkov already holds all the recordings. To give them their own "
            "parameters, pass it groups=."
        )
    if not site.is_unweighted:
        raise ValueError(f"The site {name!r} is scaled or masked. Set frames to NaN to omit them.")
    return site


def _hsmm_structure(hsmm: HiddenSemiMarkov) -> tuple[object, ...]:
    """Return the sizes and settings of an HSMM that ``require_same_structure`` compares."""
    regression = as_regression(hsmm.emission)
    input_shapes = [
        None if inputs is None else inputs.shape for inputs in (hsmm.inputs, hsmm.transition_inputs)
    ]
    num_lags = 0 if regression is None else regression.num_lags
    return hsmm.timing, hsmm.censored, hsmm.emission_shape, hsmm.num_groups, num_lags, input_shapes


def _intermittent_site_error(name: str) -> ValueError:
    """Build the error for a site that occurs in some executions of the model but not in others."""
    return ValueError(
        f"The site {name!r} is in some runs only. Sample it every time that the model is called, "
        "whatever values the other sites have."
    )
