"""Build the Pyro model that ``segment`` fits, and call the optional methods that adapt its priors.

``segment`` fits a subsample of the data and then all of it, and builds a model for each. So the
user passes a *factory*, such as the class ``PerformedMotions``, which builds a model from the
number of classes and the bounds on durations. This module and docs/variants.md state all that
``segment`` asks of a model. The rest of ``auto`` reads the model's trace, and names no site.

Each optional method returns an updated copy of the model:

- ``with_data_size(num_frames, num_channels, num_subjects)``;
- ``with_example_durations(labels, durations)``, for whole segments that the user has labelled;
- ``with_pooled_noise(covariance)``, for the noise covariance averaged over the classes.

A *subject* is a performer. A model that takes the argument ``subjects`` is given the index of each
recording's subject.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_rffhsmm.auto.defaults import DurationBounds, shrink_covariance
from pyro_rffhsmm.infer.search.half_rate import HalfRateModel
from pyro_rffhsmm.ops.types import Censoring
from pyro_rffhsmm.sweep.plan import Plan
from pyro_rffhsmm.sweep.priors import (
    ModelWithPriors,
    Priors,
    check_priors,
    split_priors,
    with_priors,
)
from pyro_rffhsmm.sweep.statistics import Statistics, gaussian_emission
from pyro_rffhsmm.sweep.tracing import (
    BoundModel,
    Chain,
    Model,
    ModelKwargs,
    ModelTrace,
    initial_trace,
)
from pyro_rffhsmm.sweep.updates.base import Update
from pyro_rffhsmm.sweep.updates.durations import DurationResampling
from pyro_rffhsmm.util.global_state import isolated_state

# A class or function that takes (num_classes, min_duration, mean_duration, max_duration), and
# returns a Pyro model.
ModelFactory = Callable[..., Model]


@dataclass(frozen=True)
class ModelBuilder:
    """A user's factory and priors, with the settings that all the models of one fit share.

    :ivar bounds: the durations, in the model's frames.
    :ivar censored: which ends of a recording may cut a segment short.
    :ivar seed: seeds the factory, so that any random features are the same in every model.
    """

    factory: ModelFactory
    priors: Priors | None
    bounds: DurationBounds
    censored: Censoring
    num_channels: int
    seed: int

    def build(self, num_classes: int, num_frames: int, num_subjects: int) -> Model:
        """Build a model for this many frames and subjects, with the user's priors swapped in."""
        parameters = _parameters(self.factory)
        keywords: dict[str, Any] = {"censored": self.censored, "num_channels": self.num_channels}
        if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
            keywords = {name: value for name, value in keywords.items() if name in parameters}
        if "num_subjects" in parameters:
            keywords["num_subjects"] = num_subjects
        already_given = self.factory.keywords if isinstance(self.factory, partial) else {}
        keywords = {name: value for name, value in keywords.items() if name not in already_given}
        with isolated_state(self.seed):
            model = self.factory(num_classes, *self.bounds, **keywords)
        if not callable(model):
            raise TypeError(
                f"model= returned {model!r}. It must build and return a Pyro model, which is a "
                "function of (data, lengths)."
            )
        model = call_optional(model, "with_data_size", num_frames, self.num_channels, num_subjects)
        return with_priors(model, self.priors)

    def sets_subjects(self, model: Model) -> bool:
        """Return whether ``build`` has a way to tell such a model its number of subjects."""
        has_method = hasattr(split_priors(model)[0], "with_data_size")
        return has_method or "num_subjects" in _parameters(self.factory)

    def check(self, bound_model: BoundModel, num_classes: int) -> ModelTrace:
        """Run a model that was built, with validation, and return its trace.

        :raises ValueError: if the model does not use the settings that it was built with.
        """
        bound_model.require_valid_arguments()
        with isolated_state(self.seed):
            trace = initial_trace(bound_model)
        bound_model.require_lengths_passed_on(trace)
        expected = {
            "num_classes": num_classes,
            "min_duration": self.bounds.shortest,
            "max_duration": self.bounds.longest,
            "censored": self.censored,
        }
        for name, value in expected.items():
            if getattr(trace.hsmm, name) != value:
                raise ValueError(
                    f"The fit needs {name}={value!r}, but the model has "
                    f"{getattr(trace.hsmm, name)!r}. Let model= take {name} as an argument, and "
                    "pass it on to HiddenSemiMarkov; or fit with the model's value."
                )
        return trace


def check_factory(factory: ModelFactory, priors: Priors | None) -> None:
    """Raise a TypeError if the user's ``model`` or ``priors`` is the wrong kind of object."""
    check_priors(priors)
    try:
        if "data" in _parameters(factory) or isinstance(factory, ModelWithPriors):
            raise TypeError("it is already a Pyro model")
        inspect.signature(factory).bind_partial(1, 1, 1.0, 1)
    except TypeError as error:
        raise TypeError(
            "model= must build a model from (num_classes, min_duration, mean_duration, "
            f"max_duration), but {error}. Give the class, as in model=RFFHSMM, or "
            "functools.partial(RFFHSMM, num_features=30), or a function that returns a model."
        ) from None


def subject_kwargs(model: Model, subjects: Tensor) -> ModelKwargs:
    """Return the keyword arguments that give a model these subjects, if it takes them."""
    return {"subjects": subjects} if "subjects" in _parameters(model) else {}


def call_optional(model: Model, method: str, *args: Any) -> Model:
    """Return the result of one of the model's optional methods, or the model if it has none."""
    if isinstance(model, ModelWithPriors | HalfRateModel):
        return replace(model, model=call_optional(model.model, method, *args))
    return getattr(model, method)(*args) if hasattr(model, method) else model


class PooledNoiseUpdate(Update):
    """A step of a search's sweeps that gives each chain's model that chain's pooled noise.

    It changes a prior, so it is not a valid MCMC move, and the exact sweeps do without it.
    """

    method = "empirical Bayes"

    def __init__(self) -> None:
        super().__init__("(pooled noise)")

    def added_to(self, plan: Plan) -> Plan:
        """Return a plan with this step, placed where it needs no further execution of the model."""
        last = [update for update in plan.updates if isinstance(update, DurationResampling)]
        first = [update for update in plan.updates if update not in last]
        return plan._replace(updates=[*first, self, *last])

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        """Replace the chain's model, if its emission is Gaussian."""
        if (noise := pooled_noise(chain.last_trace(), statistics)) is not None:
            chain.set_model(call_optional(chain.bound_model.model, "with_pooled_noise", noise))


def pooled_noise(trace: ModelTrace, statistics: Statistics) -> Tensor | None:
    """Return the mean of the classes' noise, weighted by frames; None if it is not Gaussian.

    The result is a point estimate, because a pooled noise that was sampled under a hierarchical
    prior would follow the class with the least noise. Every class counts one extra frame, and a
    full covariance matrix is shrunk towards its diagonal.

    :returns: a covariance (D, D), or variances (D,) if the channels are independent.
    """
    gaussian = gaussian_emission(trace.hsmm)
    if gaussian is None or statistics.seen is None:
        return None
    class_frames = statistics.seen.amax(-1).sum(-1)  # ([groups,] classes)
    precision = gaussian.precision
    if precision.dim() == 4 and precision.stride(0) == 0:  # all groups have the same noise
        precision, class_frames = precision[0], class_frames.sum(0)
    noise = torch.linalg.inv(precision) if gaussian.full_covariance else (1 / precision).mean(-2)
    shares = (class_frames + 1) / (class_frames + 1).sum()
    return shrink_covariance(torch.tensordot(shares, noise, shares.dim()))


def _parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return a function's parameters by name, or none if it has no signature."""
    try:
        return dict(inspect.signature(function).parameters)
    except ValueError:
        return {}
