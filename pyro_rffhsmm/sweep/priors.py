"""Replace the priors of a Pyro model's latent sites, by name.

``segment``, ``BlockedGibbs`` and ``Result.refit`` wrap a model in ``ModelWithPriors`` if they are
given ``priors``. The wrapped model is an ordinary Pyro model, so everything that traces it, from
the sampler to Pyro's own algorithms, sees the new priors and only those.
"""

import copy
import inspect
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import pyro.distributions as dist
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.families import base_constraint, base_distribution, broadcast_prior
from pyro_rffhsmm.sweep.tracing import Model
from pyro_rffhsmm.util.global_state import isolated_state

# New priors, by the names of their sites.
Priors = Mapping[str, Distribution]


@dataclass(frozen=True, eq=False)
class ModelWrapper:
    """The base class of Pyro models that run another ``model`` under a handler."""

    model: Model


@dataclass(frozen=True, eq=False)
class ModelWithPriors(ModelWrapper):
    """A Pyro model that runs ``model``, with other priors at some of its latent sites.

    :ivar priors: the new prior of each of those sites, which is broadcast to the site's shape. In a
        result that was loaded from a file, None stands for a prior that the file could not hold.
    """

    priors: Mapping[str, Distribution | None]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run the model with these arguments, and return what it returns.

        :raises ValueError: if a prior does not suit its site, or the model has no such latent site.
        """
        with _ReplacePriors(self.priors) as messenger:
            returned = self.model(*args, **kwargs)
        if unknown := [name for name in self.priors if name not in messenger.latent_sites]:
            raise ValueError(
                f"There is a prior for {unknown[0]!r}, but the model's latent sites are "
                f"{messenger.latent_sites}. Name one of those."
            )
        return returned

    @property
    def __signature__(self) -> inspect.Signature:
        """The signature of the wrapped model, for ``inspect.signature``."""
        return inspect.signature(self.model, follow_wrapped=False)

    def __copy__(self) -> "ModelWithPriors":
        """Return a copy that holds a shallow copy of the wrapped model."""
        return replace(self, model=copy.copy(self.model))


def with_priors(model: Model, priors: Mapping[str, Distribution | None] | None) -> Model:
    """Return the model with these priors. They override any that were swapped in before."""
    if not priors:
        return model
    inner_model, earlier_priors = split_priors(model)
    return ModelWithPriors(inner_model, {**earlier_priors, **priors})


def split_priors(model: Model) -> tuple[Model, Mapping[str, Distribution | None]]:
    """Undo ``with_priors``: return the original model, and the priors that were swapped in."""
    return (model.model, model.priors) if isinstance(model, ModelWithPriors) else (model, {})


def check_priors(priors: Priors | None) -> None:
    """Raise a TypeError unless a user's ``priors`` is None, or maps names to distributions."""
    example = 'priors={"site": dist.Normal(0.0, 1.0)}'
    if priors is not None and not isinstance(priors, Mapping):
        raise TypeError(f"priors must map the names of sites to distributions, as in {example}.")
    for name, prior in (priors or {}).items():
        if not isinstance(prior, dist.torch_distribution.TorchDistributionMixin):
            raise TypeError(
                f"The prior for {name!r} is {prior!r}. Give a distribution from "
                f"pyro.distributions, as in {example}."
            )


class _ReplacePriors(Messenger):
    """The Pyro handler that swaps the priors, and lists the latent sites that it sees."""

    def __init__(self, priors: Mapping[str, Distribution | None]) -> None:
        super().__init__()
        self.priors = priors
        self.latent_sites: list[str] = []

    def _pyro_sample(self, msg: Any) -> None:
        """Give a latent site its new prior, if it has one. Any plates have already expanded it."""
        name, old_prior = msg["name"], msg["fn"]
        if msg["is_observed"] or site_is_subsample(msg) or isinstance(old_prior, HiddenSemiMarkov):
            return
        self.latent_sites.append(name)
        if name not in self.priors:
            return
        prior = self.priors[name]
        if prior is None:
            msg["fn"] = _UnsavedPrior(name, old_prior)
            return
        old_support = base_constraint(old_prior.support)
        if old_support.event_dim and not _has_values_of_kind(prior, old_support):
            raise ValueError(
                f"The site {name!r} has a {type(base_distribution(old_prior)).__name__} prior, "
                f"whose values are of the kind {old_support}, but those of {prior!r} are not. Give "
                "a prior over such values."
            )
        shape = old_prior.batch_shape + old_prior.event_shape
        msg["fn"] = broadcast_prior(name, prior, shape, len(old_prior.event_shape))


def _has_values_of_kind(prior: Distribution, support: Constraint) -> bool:
    """Return whether a prior's values are probability vectors, say, if ``support`` asks for that.

    Independent numbers never are. Any other prior with another support is judged by one draw.
    """
    if support.event_dim > len(base_distribution(prior).event_shape):
        return False
    if type(base_constraint(prior.support)) is type(support):
        return True
    with isolated_state(0), suppress(NotImplementedError):  # an improper prior cannot be sampled
        return bool(support.check(prior.sample()).all())
    return True


class _UnsavedPrior(dist.TorchDistribution):
    """A placeholder for a prior that a model file could not hold.

    Prediction runs the model at given values, and so needs no prior. Any other use raises an error.

    :param like: a distribution with the site's shape and support.
    """

    def __init__(self, site: str, like: Distribution) -> None:
        super().__init__(like.batch_shape, like.event_shape, validate_args=False)
        self.site = site
        self.like = like

    @property
    def support(self) -> Any:
        """The support of the prior that the model itself gives the site."""
        return self.like.support

    def sample(self, *_: Any, **__: Any) -> NoReturn:
        """Raise a ValueError that asks for the prior."""
        raise ValueError(
            f"The result's file could not hold the prior of {self.site!r}. Give it again: "
            f"result.refit(recordings, priors={{{self.site!r}: prior}})."
        )

    log_prob = sample
