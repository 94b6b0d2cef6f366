"""The steps of a ``Preparation``. A new one is a subclass of ``Step``, listed here."""

from .blocks import AverageBlocks
from .innovations import Innovations
from .movement import AverageWithMovement
from .scaling import Standardise
from .step import Step

# Model files name their steps by these keys, so a released key never changes.
STEPS: dict[str, type[Step]] = {
    "average blocks": AverageBlocks,
    "average with movement": AverageWithMovement,
    "standardise": Standardise,
    "innovations": Innovations,
}

__all__ = ["STEPS", "AverageBlocks", "AverageWithMovement", "Innovations", "Standardise", "Step"]
