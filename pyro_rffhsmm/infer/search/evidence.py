"""A quick stand-in for the model's marginal likelihood of any grouping of segments.

The search needs to score thousands of groupings with the class parameters integrated out. It uses
a fully conjugate model, which ``nearest`` matches to the user's.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.frames import CHUNK
from pyro_rffhsmm.infer.search.levelling import Levelled
from pyro_rffhsmm.ops.segments import Segments, first_frames
from pyro_rffhsmm.ops.semi_markov import Timing


def pool(rows: Tensor, label: Tensor, size: int) -> Tensor:
    """The sum of the rows of each of ``size`` groups."""
    return rows.new_zeros((size, rows.size(1))).index_add_(0, label, rows)


def frame_counts(rows: Tensor) -> Tensor:
    """How many frames are behind each of ``Evidence.summarise``'s rows."""
    return rows[..., -1]


class Evidence(NamedTuple):
    """Templates ``basis @ w``, with w as spread as the noise, and a conjugate noise prior.

    Any regressors of a frame extend its basis.
    """

    frames: Levelled
    timing: Timing
    mean: Tensor  # (G, D), the prior mean of a template
    basis: Tensor  # (G, B)
    noise: Tensor  # (D, D) for full covariance, else (D,): the prior's scatter
    degrees: float  # and its degrees of freedom; infinite for fixed noise, given as variances

    @property
    def full(self) -> bool:
        return self.noise.dim() == 2

    def summarise(self, segments: Segments) -> Tensor:
        """A row of sums for each segment. The row of a group is the sum of its members' rows.

        A row holds the basis's products with itself and with the frames, the frames' squares,
        and their count. The segments may overlap, and need not have allowed durations.
        """
        timing, lengths, duration = (
            self.timing,
            self.frames.lengths,
            segments.duration.clamp(min=1)[:, None],
        )
        age = torch.arange(max(timing.longest, int(duration.max())), device=lengths.device)
        position = timing.position(age, duration).clamp(max=timing.num_positions - 1)
        time = segments.start[:, None] + age
        inside = (age < duration) & (time >= 0) & (time < lengths[segments.sequence, None])
        index = (first_frames(lengths)[segments.sequence, None] + time) * inside
        seen = (inside & self.frames.seen[index])[..., None]
        basis = self.basis[position].expand(len(index), -1, -1)
        basis = torch.cat([basis, self.frames.regressors[index]], 2) * seen
        values = (self.frames.value[index] - self.mean[position]) * seen
        squares = values.mT @ values if self.full else values.square().sum(1)
        products = basis.mT @ torch.cat([basis, values], 2)
        return torch.cat([products.flatten(1), squares.flatten(1), seen.sum(1)], 1)

    def __call__(self, rows: Tensor) -> Tensor:
        """Log marginal likelihood of each group (..., row), up to a constant for each frame."""
        (gram, cross, squares), channels = self._parts(rows), len(self.noise)
        root = torch.linalg.cholesky(gram + torch.eye(gram.size(-1)).to(gram))
        explained = torch.linalg.solve_triangular(root, cross, upper=False)
        occam = channels * root.diagonal(0, -2, -1).log().sum(-1)  # the price of the weights
        if self.full:
            scatter = squares - explained.mT @ explained
            spread = 2 * torch.linalg.cholesky(scatter + self.noise).diagonal(0, -2, -1).log()
            prior, lost = torch.logdet(self.noise), torch.arange(channels).to(rows)
        else:
            scatter = squares - explained.square().sum(-2)
            if math.isinf(self.degrees):
                return -0.5 * (scatter / self.noise).sum(-1) - occam
            spread = (scatter + self.noise).log()
            prior, lost = self.noise.log().sum(), torch.zeros_like(self.noise)
        # The ratio of the posterior's and the prior's normalisers: Wishart's, or Gamma's.
        degrees = self.degrees + frame_counts(rows)[..., None]
        gain = ((degrees - lost) / 2).lgamma() - ((self.degrees - lost) / 2).lgamma()
        return (gain - 0.5 * degrees * spread).sum(-1) + 0.5 * self.degrees * prior - occam

    def pulls(self, rows: Tensor, groups: Tensor, label: Tensor) -> Tensor:
        """How each row would change its group's template and noise, in units of their errors.

        These are the gradients of its log likelihood, whitened. Rows that pull the same way would
        gain from a group of their own. The noise must not be fixed.
        """
        (gram, cross, squares), count = self._parts(groups), frame_counts(groups)[:, None, None]
        root = torch.linalg.cholesky(gram + torch.eye(gram.size(-1)).to(gram))
        weights = torch.cholesky_solve(cross, root)
        own_gram, own_cross, own_squares = self._parts(rows)
        residual = own_cross - own_gram @ weights[label]
        template = (torch.linalg.inv(root) * count.sqrt())[label] @ residual
        own_count, weights_of_row = frame_counts(rows)[:, None], weights[label]
        if self.full:
            noise = (squares - cross.mT @ weights + self.noise) / (count + self.degrees)
            white = torch.linalg.inv(torch.linalg.cholesky(noise))[label]
            scatter = own_squares - own_cross.mT @ weights_of_row - weights_of_row.mT @ residual
            template, scatter = template @ white.mT, (white @ scatter @ white.mT).flatten(1)
        else:
            noise = (squares - (cross * weights).sum(1) + self.noise) / (count[:, 0] + self.degrees)
            scatter = own_squares - ((own_cross + residual) * weights_of_row).sum(1)
            template, scatter = template / noise.sqrt()[label, None], scatter / noise[label]
        usual = pool(scatter, label, len(groups)) / count[:, 0].clamp(min=1)
        scatter = scatter - own_count * usual[label]
        return torch.cat([template.flatten(1), scatter / 2], 1)

    def _parts(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The basis's products with itself and with the frames, and the frames' squares."""
        size, channels = self.basis.size(1) + self.frames.regressors.size(1), len(self.noise)
        products, squares = rows[..., :-1].tensor_split([size * (size + channels)], -1)
        gram, cross = products.unflatten(-1, (size, -1)).tensor_split([size], -1)
        return gram, cross, squares.unflatten(-1, (channels, -1)) if self.full else squares

    def joining(self, rows: Tensor, groups: Tensor, member: Tensor) -> Tensor:
        """The gain (n, k) from each of n rows being in, not out of, each of its k groups.

        :param groups: (k, row), or (n, k, row).
        :param member: (n, k), whether the group's sums include the row already.
        """
        sign, alone = 1 - 2 * member.double(), self(groups)
        groups = groups.expand(len(rows), -1, -1)
        size = max(1, CHUNK // groups[0].numel())
        parts = zip(*(tensor.split(size) for tensor in (rows, groups, sign)), strict=True)
        toggled = [
            self(torch.addcmul(group, change[..., None], row[:, None]))
            for row, group, change in parts
        ]
        return sign * (torch.cat(toggled) - alone)
