"""The model that :func:`pyro_rffhsmm.segment` fits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_rffhsmm.distributions import LinearGaussian
from pyro_rffhsmm.models.common import describe_data, sample_site
from pyro_rffhsmm.models.motion import MotionModel

USUAL_SPREAD = 0.16  # of a class's log durations: repetitions vary by about a sixth
USUAL_DOUBT = 0.3  # of the logs of that and of a class's typical duration
OFFSET_SCALE = 0.5  # of a subject's offset, in a channel of variance one


@dataclass(eq=False)
class PerformedMotions(MotionModel):
    """Stretched RFF templates, performed by several subjects, each class at its own pace.

    It has ``MotionModel``'s sites and three more. ``typical`` and ``spread`` (C,) give each class's
    log-normal durations. ``offsets`` (S, D) is what each subject adds to every frame.

    Call it as ``model(data, lengths, subjects)``, with a number for each recording. Without
    ``subjects``, no offset is added.

    :param pooled_noise: the covariance (D, D), or variances, around which the classes' own lie.
        It counts as ``noise_frames`` frames of each.
    :param typical_prior: the mean and deviation of the log of ``typical``; numbers, or (C,) each.
        By default it is near ``mean_duration``.
    :param spread_prior: the same for ``spread``.
    """

    _: KW_ONLY
    num_subjects: int = 1
    pooled_noise: Tensor | None = None
    typical_prior: Tensor | None = None
    spread_prior: Tensor | None = None

    def __call__(
        self,
        data: Tensor | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        subjects: Tensor | Sequence[int] | None = None,
    ) -> Tensor:
        ones, lengths = describe_data(data, lengths, self.num_channels)
        parts, emission = (*self.transitions(ones), self.durations(ones)), self.emissions(ones)
        prior = dist.Normal(0 * ones, OFFSET_SCALE)
        offsets = sample_site("offsets", prior, self.num_subjects, len(ones))
        if subjects is None or self.num_subjects == 1:
            return self.observe(data, lengths, *parts, emission)
        assert isinstance(emission, LinearGaussian)
        noise = "precision_matrix" if emission.full_covariance else "precision"
        shifted = LinearGaussian(
            emission.features,
            emission.weights,
            inputs=ones.new_ones(int(torch.as_tensor(lengths).sum()), 1),
            input_weights=offsets[:, None, None],
            **{noise: emission.precision},  # type: ignore[arg-type]
        )
        return self.observe(data, lengths, *parts, shifted, groups=subjects)

    def duration_priors(self, ones: Tensor) -> dict[str, Tensor]:
        """The means and deviations (2, C) of the logs of ``typical`` and of ``spread``."""
        usual = {"typical": self.mean_duration, "spread": USUAL_SPREAD}
        priors = {}
        for name, own in (("typical", self.typical_prior), ("spread", self.spread_prior)):
            own = ones.new_tensor([math.log(usual[name]), USUAL_DOUBT]) if own is None else own
            priors[name] = own.to(ones).view(2, -1).expand(2, self.num_classes)
        return priors

    def durations(self, ones: Tensor) -> Distribution:
        typical, spread = (
            sample_site(name, dist.LogNormal(*prior), self.num_classes)
            for name, prior in self.duration_priors(ones).items()
        )
        return dist.LogNormal(typical.log(), spread)

    def noise_scatter(self, ones: Tensor) -> Tensor:
        if self.pooled_noise is None:
            return super().noise_scatter(ones)
        return self.noise_frames * self.pooled_noise.to(ones)

    def offsets_given(
        self, values: Mapping[str, Tensor], seen: Tensor, total: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The offsets' conditional mean (S, D), and the Cholesky factor of its precision.

        :param seen, total: (S, C, G, D), how many values each slot has, and their sum.
        """
        templates = self.basis(total) @ values["weights"].double()
        precision, count = values["precision"].double(), seen.sum(2)
        precision = precision if self.full_covariance else precision.diag_embed()
        # If a class's channels were seen unequally often, each one's mean stands for the most.
        most = count.amax(2)
        residual = (total - seen * templates).sum(2) / count.clamp(min=1) * most[..., None]
        prior = torch.eye(total.size(-1)).to(total) / OFFSET_SCALE**2
        root = torch.linalg.cholesky(prior + torch.einsum("sc,cde->sde", most, precision))
        pull = torch.einsum("cde,sce->sd", precision, residual)
        return torch.cholesky_solve(pull[..., None], root)[..., 0], root
