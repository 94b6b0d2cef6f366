"""The model that :func:`pyro_rffhsmm.segment` fits."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..distributions import HiddenSemiMarkov, LinearGaussian
from ..features import RandomFourierFeatures
from .common import check_settings, describe_data, sample_site
from .transitions import sticky_prior


@dataclass(eq=False)
class MotionModel:
    num_classes: int
    min_duration: int
    mean_duration: float
    max_duration: int
    _: KW_ONLY
    shape: float = 1.0
    level: float = 1.0
    ell: float = 0.15
    M: int = 20
    G: int = 40
    noise: Tensor | None = None
    nu: float = 3.0
    alpha: float = 0.5
    sticky: float = 2.0
    dur: str = "fixed"
    dsd: float = 0.4
    stretch: bool = True
    full: bool = True
    censored: str = "end"

    def __call__(self, data=None, lengths=None):
        ones, lengths = describe_data(data, lengths, 1)
        C, D = self.num_classes, len(ones)
        initial = pyro.sample("initial", dist.Dirichlet(ones.new_full((C,), self.alpha)))
        transition = pyro.sample("transition", sticky_prior(C, self.alpha, self.sticky))
        G = self.G if self.stretch else self.max_duration
        if not hasattr(self, "f"):
            phase = (torch.arange(G) + 0.5) / (G if self.stretch else self.mean_duration)
            self.f = torch.cat([self.level * torch.ones(G, 1), self.shape * RandomFourierFeatures(self.M, self.ell)(phase)], 1)
        weights = sample_site("weights", dist.Normal(0.0, 1.0), C, self.M + 1, D)
        noise = torch.eye(D) if self.noise is None else self.noise
        if self.full:
            precision = sample_site("precision", dist.Wishart(torch.tensor(self.nu + D + 1.0), precision_matrix=self.nu * noise), C, D, D)
            emission = LinearGaussian(self.f, weights, precision_matrix=precision)
        else:
            emission = LinearGaussian(self.f, weights, sample_site("precision", dist.Gamma(self.nu / 2 + 1, self.nu / 2), C, D))
        mu = torch.tensor(float(self.mean_duration))
        if self.dur == "fixed":
            duration = dist.LogNormal(mu.log(), self.dsd)
        else:
            loc = sample_site("duration_loc", dist.Normal(mu.log(), 0.4), C)
            sd = self.dsd if self.dur == "loc" else sample_site("duration_spread", dist.LogNormal(-1.2, 0.5), C)
            duration = dist.LogNormal(loc, sd)
        hsmm = HiddenSemiMarkov(initial, transition, duration, emission, min_duration=self.min_duration, max_duration=self.max_duration, lengths=lengths, censored=self.censored, stretch=self.stretch)
        return pyro.sample("obs", hsmm, obs=data)
