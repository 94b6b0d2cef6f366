"""Find the recurring motions in unlabelled recordings with RFF-GP-HSMM, a Pyro model."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .automatic import segment
    from .distributions import HiddenSemiMarkov, LinearGaussian
    from .features import ExactFeatures, RandomFourierFeatures
    from .files import read
    from .gibbs import BlockedGibbs
    from .models import RFFHSMM, MotionModel, hierarchical_transitions, sticky_prior
    from .results import Result, load

__version__ = "0.1.0"
__all__ = [
    "RFFHSMM",
    "BlockedGibbs",
    "ExactFeatures",
    "HiddenSemiMarkov",
    "LinearGaussian",
    "MotionModel",
    "RandomFourierFeatures",
    "Result",
    "hierarchical_transitions",
    "load",
    "read",
    "segment",
    "sticky_prior",
]

# Names are imported on first use, so that the command line can answer before torch has loaded.
_MODULES = ("distributions", "features", "models", "results", "gibbs", "automatic", "files")
_SUBMODULES = ("datasets", "metrics", "plots")


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    if name in __all__:
        for module in _MODULES:
            found = getattr(import_module(f".{module}", __name__), name, None)
            if found is not None:
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES])
