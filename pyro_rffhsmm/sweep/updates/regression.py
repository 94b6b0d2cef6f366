"""Bayesian linear regression of templates on features, from sums at each position."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

STEADYING = 1e-12  # of the diagonal: features are nearly collinear, and a prior may be all but flat


class WeightPosterior(NamedTuple):
    """Independent Gaussian blocks of S weights each; ``unpack`` arranges them as (..., M, D)."""

    location: Tensor  # (..., blocks, S, 1)
    root: Tensor  # (..., blocks, S, S), the Cholesky factor of the precision
    unpack: Callable[[Tensor], Tensor]

    @property
    def mean(self) -> Tensor:
        return self.unpack(self.location[..., 0])

    def noise(self, count: int) -> Tensor:
        """Draws less the mean; (count, ..., M, D)."""
        white = self.root.new_empty((*self.root.shape[:-1], count)).normal_()
        return self.unpack(
            torch.linalg.solve_triangular(self.root.mT, white, upper=True).movedim(-1, 0)
        )


def weight_posterior(
    features: Tensor,
    precision: Tensor,
    full: bool,
    count: Tensor,
    total: Tensor,
    prior_loc: Tensor,
    prior_precision: Tensor,
    rotate: bool = True,
) -> WeightPosterior:
    """Bayesian linear regression from sums at each position.

    Shapes: ``features`` (..., G, M); ``precision`` as in :class:`Gaussian`; ``count`` and
    ``total`` (..., C, G, D); the prior's (..., C, M, D).

    :param rotate: whether the blocks may be combinations of channels, where that is cheaper.
    """

    def solve(
        matrix: Tensor, vector: Tensor, unpack: Callable[[Tensor], Tensor]
    ) -> WeightPosterior:
        root = torch.linalg.cholesky(matrix + (STEADYING * matrix.diagonal(0, -2, -1)).diag_embed())
        return WeightPosterior(torch.cholesky_solve(vector[..., None], root), root, unpack)

    pull = prior_precision * prior_loc
    if not full:  # a block for each channel
        products = (features[..., None] * features[..., None, :]).flatten(-2)
        matrix = ((count * precision).mT @ products).unflatten(-1, (features.size(-1), -1))
        vector = features.mT @ (total * precision) + pull
        return solve(matrix + prior_precision.mT.diag_embed(), vector.mT, lambda x: x.mT)
    gram = (features * count[..., :1]).mT @ features
    vector = features.mT @ total @ precision + pull
    shared = prior_precision.stride(-1) == 0 or (
        not prior_precision.requires_grad and (prior_precision == prior_precision[..., :1]).all()
    )
    if rotate and shared and not precision.requires_grad:  # eigh has no gradient at equal values
        values, axes = torch.linalg.eigh(precision)  # along these the channels are independent
        matrix = values[..., None, None] * gram[..., None, :, :]
        matrix = matrix + prior_precision[..., 0].diag_embed()[..., None, :, :]
        return solve(matrix, (vector @ axes).mT, lambda x: x.mT @ axes.mT)
    # Otherwise all of a class's weights are one block.
    matrix = torch.einsum("...mn,...de->...mdne", gram, precision).flatten(-2).flatten(-3, -2)
    matrix = matrix + prior_precision.flatten(-2).diag_embed()
    return solve(
        matrix[..., None, :, :],
        vector.flatten(-2)[..., None, :],
        lambda x: x[..., 0, :].unflatten(-1, vector.shape[-2:]),
    )
