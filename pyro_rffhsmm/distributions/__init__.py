"""Pyro distributions: thin layers over :mod:`pyro_rffhsmm.ops`."""

from .hsmm import HiddenSemiMarkov
from .linear_gaussian import LinearGaussian

__all__ = ["HiddenSemiMarkov", "LinearGaussian"]
