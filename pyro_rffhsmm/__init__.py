"""Find the recurring motions in unlabelled recordings with RFF-GP-HSMM, a Pyro model.

RFF-GP-HSMM is a hidden semi-Markov model (HSMM). Each hidden state, which we call a class, emits a
whole segment of frames around its own mean trajectory. That trajectory has a Gaussian process (GP)
prior, which is approximated with random Fourier features (RFF).

Start with ``segment``, which chooses the settings for you, and ``read``, which loads recordings
from files. To change the model, write it in Pyro around a ``HiddenSemiMarkov`` distribution, or
start from ``RFFHSMM``, and fit it with ``BlockedGibbs``.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._moved import OLD_MODULES

if TYPE_CHECKING:
    from .auto import segment
    from .distributions import HiddenSemiMarkov, LinearGaussian
    from .files import read, read_intervals, write_intervals
    from .infer import BlockedGibbs, adapt
    from .models import (
        RFFHSMM,
        ExactFeatures,
        MotionModel,
        PerformedMotions,
        RandomFourierFeatures,
        hierarchical_transitions,
        sticky_prior,
    )
    from .report import write_report
    from .results import Result, compare, load

__version__ = "0.1.0"
__all__ = [
    "RFFHSMM",
    "BlockedGibbs",
    "ExactFeatures",
    "HiddenSemiMarkov",
    "LinearGaussian",
    "MotionModel",
    "PerformedMotions",
    "RandomFourierFeatures",
    "Result",
    "adapt",
    "compare",
    "hierarchical_transitions",
    "load",
    "read",
    "read_intervals",
    "segment",
    "sticky_prior",
    "write_intervals",
    "write_report",
]

# Names are imported on first use, so that the command line can answer before torch has loaded.
# A name in `__all__` is looked for in these subpackages, in this order.
_SUBPACKAGES = ("distributions", "models", "results", "infer", "auto", "files", "report")
_PUBLIC_MODULES = ("datasets", "metrics", "plots")


def __getattr__(name: str) -> Any:
    """Import a public name or submodule on first use.

    The former name of a renamed module also works, so that older programs and pickles still load.
    """
    if name in _PUBLIC_MODULES or name in OLD_MODULES:
        return import_module(f".{name}", __name__)
    if name in __all__:
        for subpackage in _SUBPACKAGES:
            module = import_module(f".{subpackage}", __name__)
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    """List the public names and submodules, including those that have not been imported yet."""
    return sorted([*__all__, *_PUBLIC_MODULES])
