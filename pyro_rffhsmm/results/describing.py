"""The built-in models as plain data, so that a file can hold them without holding code."""

from typing import Any

import numpy as np
import pyro.distributions as dist
from torch import Tensor
from torch.distributions import Distribution

from pyro_rffhsmm.distributions.families import is_family, unwrap
from pyro_rffhsmm.models import RFFHSMM, ExactFeatures, MotionModel, RandomFourierFeatures
from pyro_rffhsmm.models.performed import PerformedMotions
from pyro_rffhsmm.sweep.tracing.program import Model

_CLASSES = {
    cls.__name__: cls
    for cls in (RFFHSMM, MotionModel, PerformedMotions, RandomFourierFeatures, ExactFeatures)
}
_PRIORS = {
    "Cauchy": ("loc", "scale"),
    "Dirichlet": ("concentration",),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "HalfCauchy": ("scale",),
    "HalfNormal": ("scale",),
    "InverseGamma": ("concentration", "rate"),
    "Laplace": ("loc", "scale"),
    "LogNormal": ("loc", "scale"),
    "Normal": ("loc", "scale"),
    "StudentT": ("df", "loc", "scale"),
    "Uniform": ("low", "high"),
    "Wishart": ("df", "scale_tril"),
}


class _NeedsCode(Exception):
    """The object cannot be rebuilt from data alone."""


def describe_model(model: Model | None) -> dict[str, Any] | None:
    """None if any part of it is the user's own code."""
    try:
        return _describe(model)
    except _NeedsCode:
        return None


def _describe(item: Any) -> Any:
    if item is None or isinstance(item, bool | int | float | str | np.generic | Tensor):
        return item
    if type(item) in _CLASSES.values():
        fields = {name: _describe(value) for name, value in vars(item).items()}
        return {"class": type(item).__name__, "fields": fields}
    if isinstance(item, Distribution):
        base = unwrap(item)
        for family, names in _PRIORS.items():
            if is_family(base, family):
                return {"prior": family, "fields": {name: getattr(base, name) for name in names}}
    raise _NeedsCode


def rebuild(item: Any) -> Any:
    """A model, or any part of one, from its description."""
    if not isinstance(item, dict):
        return item
    if "prior" in item:
        arguments = {name: item["fields"][name] for name in _PRIORS[item["prior"]]}
        return getattr(dist, item["prior"])(**arguments)
    # Not through the constructor: the saved random features must come back, not new ones.
    rebuilt = object.__new__(_CLASSES[item["class"]])
    vars(rebuilt).update({name: rebuild(value) for name, value in item["fields"].items()})
    return rebuilt
