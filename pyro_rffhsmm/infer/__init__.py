"""A whole run: a start, sweeps, checkpoints, and the chains' draws brought together."""

from .adapting import adapt
from .gibbs import BlockedGibbs

__all__ = ["BlockedGibbs", "adapt"]
