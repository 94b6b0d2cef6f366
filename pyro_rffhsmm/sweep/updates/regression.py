"""Bayesian linear regression whose terms belong to a class, to a group, to both or to neither.

The joint precision of all terms is sparse: those of one class in one group meet only the shared
ones. So they are eliminated first, in a batch, then those of each class, and last the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.sweep.updates.quadratic import Layout, Quadratic
from pyro_rffhsmm.util.limits import require_bytes

STEADYING = 1e-12  # of the diagonal: features are nearly collinear, and a prior may be all but flat
BYTES_PER_ENTRY = 24  # of the precision of the groups' terms: three copies in float64


class Term(NamedTuple):
    """Weights (S or 1, C or 1, n, D) of some regressors, with independent Normal priors."""

    columns: range  # among the regressors; terms may share them, and then add up
    loc: Tensor
    precision: Tensor  # with one column if all channels share it


class Sums(NamedTuple):
    """Of each group's and class's frames x, and their regressors z."""

    gram: Tensor  # (S, C, D or 1, Z, Z): of z z' over the frames where a channel is seen
    cross: Tensor  # (S, C, Z, D): of z x'
    precision: Tensor  # (S or 1, C or 1, D); or (S or 1, C or 1, D, D) for full covariance

    def likelihood(self, columns: list[int], rotate: bool = True) -> Quadratic:
        """As a function of the weights of these regressors.

        :param rotate: whether the blocks may be combinations of channels, which is cheaper.
        """
        gram, cross, precision = self
        if columns != list(range(cross.size(-2))):
            gram, cross = gram[..., columns, :][..., columns], cross[..., columns, :]
        gram = gram + (STEADYING * gram.diagonal(0, -2, -1)).diag_embed()
        layout = Layout(cross.size(-1))
        if precision.dim() == 3:
            vector = cross.mT * precision[..., None]
            return Quadratic(gram * precision[..., None, None], vector, layout)
        if rotate and not precision.requires_grad:  # eigh has no gradient at equal values
            values, axes = torch.linalg.eigh(precision)  # along these the channels are independent
            matrix, layout = gram * values[..., None, None], layout._replace(axes=axes)
        else:
            matrix = gram[..., None, :, None] * precision[..., None, None, :, None, :]
            matrix, layout = matrix.flatten(-2).flatten(-3, -2), layout._replace(joined=True)
        return Quadratic(matrix, layout.pack(cross @ precision), layout)


class Posterior:
    """The joint Gaussian of all terms' weights."""

    def __init__(self, sums: Sums, terms: Sequence[Term]) -> None:
        groups, classes = sums.cross.shape[:2]
        self.terms = terms
        # The terms of one class in one group, of a class, of a group, and of all.
        kinds = [2 * (term.loc.size(1) < classes) + (term.loc.size(0) < groups) for term in terms]
        self.order = sorted(range(len(terms)), key=kinds.__getitem__)
        own, of_class, of_group, shared = (
            [term for term, found in zip(terms, kinds, strict=True) if found == kind]
            for kind in range(4)
        )
        columns = [column for index in self.order for column in terms[index].columns]
        like = sums.cross
        stage, rest = sums.likelihood(columns).eliminate(*_priors(own, like))
        self.stages = [stage]
        if len(own) == len(terms):
            return

        # Summed over groups, each group's terms stay apart, in rows of their own.
        first, each, last = (sum(len(t.columns) for t in k) for k in (of_class, of_group, shared))
        rows = torch.arange(first + groups * each + last, device=like.device)
        head, middle, tail = rows.split([first, groups * each, last])
        self.index = torch.cat(
            [head.expand(groups, -1), middle.view(groups, each), tail.expand(groups, -1)], 1
        )
        if of_group and groups > 1:
            entries = (len(rows) * like.size(-1)) ** 2 if sums.precision.dim() == 4 else 0
            require_bytes({"the number of groups": BYTES_PER_ENTRY * classes * entries})
            rest = rest.assembled(self.index, len(rows))
        else:
            rest = rest.summed(0)
        stage, rest = rest.eliminate(*_priors(of_class, like[:1]))
        self.stages.append(stage)
        if of_group or shared:
            apart = _priors(of_group, like[:, :1])
            apart = tuple(part.reshape(1, 1, -1, part.size(-1)) for part in apart)
            top = [Term(range(0), *apart), *shared]
            self.stages.append(rest.summed(1).eliminate(*_priors(top, like[:1, :1]))[0])

    def solve(self, noise: float = 0.0) -> list[Tensor]:
        """Each term's mean, or with a ``noise`` of one a joint draw."""
        rows = None
        for level, stage in reversed(list(enumerate(self.stages))):
            if rows is not None and level == 0:
                rows = rows[0][:, self.index].transpose(0, 1)
            own = stage.solve(rows, noise)
            rows = own if rows is None else torch.cat([own, rows.expand(*own.shape[:2], -1, -1)], 2)
        assert rows is not None
        parts = rows.split([len(self.terms[index].columns) for index in self.order], 2)
        found = dict(zip(self.order, parts, strict=True))
        return [found[n][: t.loc.size(0), : t.loc.size(1)] for n, t in enumerate(self.terms)]

    def log_prior_over_peak(self, mean: Sequence[Tensor]) -> Tensor:
        """The prior's log density at the mean, less the posterior's."""
        terms = [-stage.log_determinant() for stage in self.stages]
        for (_, loc, precision), value in zip(self.terms, mean, strict=True):
            terms.append(0.5 * (precision.log() - precision * (value - loc).square()).sum())
        return torch.stack(terms).sum()


def _priors(terms: Sequence[Term], like: Tensor) -> tuple[Tensor, ...]:
    """The terms' locs and precisions, row after row; there may be none."""
    if not terms:
        return like[:, :, :0], like[:, :, :0, :1]
    width = max(term.precision.size(-1) for term in terms)
    precisions = [term.precision.expand(-1, -1, -1, width) for term in terms]
    return torch.cat([term.loc for term in terms], 2), torch.cat(precisions, 2)
