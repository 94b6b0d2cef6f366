"""The steps of a ``Preparation``. A new one is a subclass of ``Step``, listed here."""

from .angles import OnCircle, Unwrap
from .blocks import AverageBlocks
from .innovations import Innovations
from .lost import MarkLost
from .movement import AverageWithMovement
from .posture import CentreOnBody
from .quaternions import AlignQuaternions
from .scaling import Standardise
from .spikes import RemoveSpikes
from .step import Step

# Model files name their steps by these keys, so a released key never changes.
STEPS: dict[str, type[Step]] = {
    "average blocks": AverageBlocks,
    "average with movement": AverageWithMovement,
    "standardise": Standardise,
    "innovations": Innovations,
    "mark lost": MarkLost,
    "align quaternions": AlignQuaternions,
    "unwrap": Unwrap,
    "on circle": OnCircle,
    "remove spikes": RemoveSpikes,
    "centre on body": CentreOnBody,
}

__all__ = ["STEPS", "AverageBlocks", "AverageWithMovement", "Innovations", "Standardise", "Step"]
