"""Ready-made Pyro models, and the features and priors from which they are built.

Each model is an ordinary Pyro model that observes one ``HiddenSemiMarkov`` site. The models are not
tied to a sampler, so they work with ``BlockedGibbs`` and with Pyro's own algorithms alike. A
*template* is the mean trajectory of a hidden state's segments.

- ``rffhsmm`` has the model of Saito et al. (2025), and is the best place to start reading.
- ``motion`` has models whose templates stretch to each segment's duration, including the model that
  ``segment`` fits.
- ``base`` has the base class of all these models.
- ``features`` has the basis functions that give a template a Gaussian process prior.
- ``transitions`` has further priors for the transition matrix.
"""

from .features import ExactFeatures, RandomFourierFeatures
from .motion import MotionModel, PerformedMotions
from .rffhsmm import RFFHSMM
from .transitions import hierarchical_transitions, sticky_prior

__all__ = [
    "RFFHSMM",
    "ExactFeatures",
    "MotionModel",
    "PerformedMotions",
    "RandomFourierFeatures",
    "hierarchical_transitions",
    "sticky_prior",
]
