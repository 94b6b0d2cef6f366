"""Build the Pyro model that ``segment`` fits, and call the optional methods that adapt its priors.

``segment`` fits a subsample of the data and then all of it, and builds a model for each. So the
user passes a *factory*, such as the class ``PerformedMotions``, which builds a model from the
number of classes and the bounds on durations. A ``ModelRecipe`` holds everything else that goes
into one model. A result keeps its recipe, so that ``refit`` and ``load`` can use a factory too.

This module and docs/variants.md state all that ``segment`` asks of a model. All else is read from
the model's trace. Each of these optional methods returns an updated copy of the model:

- ``with_data_size(num_frames, num_channels, num_subjects)``;
- ``with_example_durations(labels, durations)``, for whole segments that the user has labelled;
- ``with_pooled_noise(covariance)``, for the noise covariance averaged over the classes.

A *subject* is a performer. A model that takes the argument ``subjects`` is given the index of each
recording's subject. Durations count the model's frames, which may be averages of recorded frames.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from pyro_rffhsmm.ops.types import Censoring
from pyro_rffhsmm.sweep.priors import ModelWrapper
from pyro_rffhsmm.sweep.tracing import BoundModel, Model, ModelKwargs, ModelTrace, initial_trace
from pyro_rffhsmm.util.global_state import isolated_state

# A class or function that takes (num_classes, min_duration, mean_duration, max_duration), and
# returns a Pyro model.
ModelFactory = Callable[..., Model]


class ModelRecipe(NamedTuple):
    """The settings from which a factory builds a model. Model files store the fields by name.

    :ivar censored: which ends of a recording may cut a segment short.
    :ivar num_frames: how many frames the model is fitted to, in all processes.
    :ivar num_subjects: the number of subjects in all processes.
    :ivar subjects: the subject of each of this process's recordings, as the model sees them.
    :ivar seed: seeds the factory, so that any random features are the same in every model.
    :ivar examples: (2, examples), the class and the duration of each whole segment that the user
        has labelled; or None.
    :ivar pooled_noise: the estimate for ``with_pooled_noise``, or None.
    """

    num_classes: int
    min_duration: int
    mean_duration: float
    max_duration: int
    censored: Censoring
    num_channels: int
    num_frames: int
    num_subjects: int = 1
    subjects: Sequence[int] = ()
    seed: int = 0
    examples: Tensor | None = None
    pooled_noise: Tensor | None = None

    def build(self, factory: ModelFactory) -> Model:
        """Build a model, and call those of the optional methods that it has."""
        size = self.num_frames, self.num_channels, self.num_subjects
        model = call_optional(self.call_factory(factory), "with_data_size", *size)
        if self.examples is not None:
            model = call_optional(model, "with_example_durations", *self.examples)
        if self.pooled_noise is not None:
            model = call_optional(model, "with_pooled_noise", self.pooled_noise)
        return model

    def call_factory(self, factory: ModelFactory) -> Model:
        """Build a model, without adapting its priors to the data."""
        parameters = _parameters(factory)
        keywords: dict[str, Any] = {"censored": self.censored, "num_channels": self.num_channels}
        if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
            keywords = {name: value for name, value in keywords.items() if name in parameters}
        if "num_subjects" in parameters:
            keywords["num_subjects"] = self.num_subjects
        already_given = factory.keywords if isinstance(factory, partial) else {}
        keywords = {name: value for name, value in keywords.items() if name not in already_given}
        durations = self.min_duration, self.mean_duration, self.max_duration
        with isolated_state(self.seed):
            model = factory(self.num_classes, *durations, **keywords)
        if not callable(model):
            raise TypeError(
                f"model= returned {model!r}. It must build and return a Pyro model, which is a "
                "function of (data, lengths)."
            )
        return model

    def model_kwargs(self, model: Model, lengths: Tensor) -> ModelKwargs:
        """Return the keyword arguments that give a model the subjects, if it takes them.

        :param lengths: the lengths of the recordings, whose device the subjects get.
        """
        takes_subjects = "subjects" in _parameters(model)
        return {"subjects": lengths.new_tensor(self.subjects)} if takes_subjects else {}

    def check(self, bound_model: BoundModel) -> ModelTrace:
        """Run a model, and return its trace.

        :raises ValueError: if it has other classes, bounds or censoring than the recipe.
        """
        bound_model.require_valid_arguments()
        with isolated_state(self.seed):
            trace = initial_trace(bound_model)
        bound_model.require_lengths_passed_on(trace)
        for name in ("num_classes", "min_duration", "max_duration", "censored"):
            expected, actual = getattr(self, name), getattr(trace.hsmm, name)
            if actual != expected:
                raise ValueError(
                    f"The fit needs {name}={expected!r}, but the model has {actual!r}. Let model= "
                    f"take {name} as an argument, and pass it on to HiddenSemiMarkov; or fit with "
                    "the model's value."
                )
        return trace


def is_factory(model: Model | ModelFactory) -> bool:
    """Tell a factory from a Pyro model: it is a class, or it needs four positional arguments."""
    if isinstance(model.func if isinstance(model, partial) else model, type):
        return True
    parameters = _parameters(model)
    required = [
        each
        for each in parameters.values()
        if each.default is each.empty and each.kind < each.VAR_POSITIONAL
    ]
    return len(required) >= 4 and parameters.keys().isdisjoint({"data", "lengths"})


def check_factory(factory: ModelFactory) -> None:
    """Raise a TypeError if the user's ``model`` cannot be a factory."""
    try:
        if "data" in _parameters(factory) or isinstance(factory, ModelWrapper):
            raise TypeError("it is already a Pyro model")
        inspect.signature(factory).bind_partial(1, 1, 1.0, 1)
    except TypeError as error:
        raise TypeError(
            "model= must build a model from (num_classes, min_duration, mean_duration, "
            f"max_duration), but {error}. Give the class, as in model=RFFHSMM, or "
            "functools.partial(RFFHSMM, num_features=30), or a function that returns a model."
        ) from None


def can_set_subjects(factory: ModelFactory, model: Model) -> bool:
    """Return whether a recipe can tell this factory or its model the number of subjects."""
    is_fixed = isinstance(factory, partial) and "num_subjects" in factory.keywords
    is_free = "num_subjects" in _parameters(factory) and not is_fixed
    return is_free or has_optional(model, "with_data_size")


def has_optional(model: Model, method: str) -> bool:
    """Return whether a model, inside any wrappers, has an optional method."""
    return (
        has_optional(model.model, method)
        if isinstance(model, ModelWrapper)
        else hasattr(model, method)
    )


def call_optional(model: Model, method: str, *args: Any) -> Model:
    """Return the result of one of the model's optional methods, or the model if it has none."""
    if isinstance(model, ModelWrapper):
        return replace(model, model=call_optional(model.model, method, *args))
    return getattr(model, method)(*args) if hasattr(model, method) else model


def _parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return a function's parameters by name, or none if it has no signature."""
    try:
        return dict(inspect.signature(function).parameters)
    except ValueError:
        return {}
