"""Ready-made Pyro models and their parts. They know nothing of the sampler."""

from .features import ExactFeatures, RandomFourierFeatures
from .motion import MotionModel
from .rffhsmm import RFFHSMM
from .transitions import hierarchical_transitions, sticky_prior

__all__ = [
    "RFFHSMM",
    "ExactFeatures",
    "MotionModel",
    "RandomFourierFeatures",
    "hierarchical_transitions",
    "sticky_prior",
]
