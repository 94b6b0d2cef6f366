"""Ready-made Pyro models and their parts. They know nothing of the sampler."""

from .motion import MotionModel
from .rffhsmm import RFFHSMM
from .transitions import hierarchical_transitions, sticky_prior

__all__ = ["RFFHSMM", "MotionModel", "hierarchical_transitions", "sticky_prior"]
