"""The Gaussian posterior of a Bayesian linear regression, by block Cholesky elimination.

This is the linear algebra behind the updates in ``regression`` and ``scale_mixtures``. A *frame* is
one time step of the data, with D *channels* (dimensions), and its *regressors* are the explanatory
variables. Each class (hidden state) in each group (recordings that share parameters) has its own
regression::

    frame = sum over terms of (the term's regressors @ the term's weights) + Gaussian noise

A *term* is a set of weights with independent Normal priors. It may have separate weights for each
group, for each class, for both or for neither. A term is *local* if each pair of a group and a
class has its own weights. Any other term is *shared*, and couples the regressions. The joint
precision matrix is still sparse, because the local weights of different regressions interact only
through shared terms. ``RegressionPosterior`` uses that to eliminate the weights in three batched
stages. For sampling through a sparse Cholesky factor, see Rue (2001), "Fast sampling of Gaussian
Markov random fields".

Shape letters: S groups, C classes, D channels, Z regressors in all, J regressors of the term or
terms at hand, and E entries of a term. An *entry* is one copy of a term's weights, used by one or
more groups. For example, all the subjects who had the same treatment may use one entry.

Weights are held in two arrangements, and ``BlockLayout`` converts between them:

- As *rows* (S, C, J, D): one row for each regressor, and one column for each channel.
- As *diagonal blocks* (S, C, B, size): B vectors that are independent of each other, each with its
  own (size, size) block on the diagonal of the precision matrix. Usually B = D and size = J. If the
  channels have the same noise precision, prior precision and observed frames, the B blocks of the
  matrix are equal, and only one need be stored.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.util.checks import check_memory

# Each diagonal element of a Gram matrix is increased by this share of its value. Regressors may be
# nearly collinear and a prior almost flat, so the Cholesky factorisation could otherwise fail.
RELATIVE_JITTER = 1e-12
# The rounding error of every eigenvalue grows with the largest one. So `draw_by_eigenvectors` gives
# way to Cholesky factors if the posterior precision exceeds the prior's by more than this factor.
MAX_EIGENVALUE = 1e10
# With fewer channels than this, their Cholesky factorisations cost less than an eigendecomposition.
MIN_CHANNELS_FOR_EIGENVECTORS = 8
# The memory for each element of the shared terms' precision matrix: three copies in float64.
BYTES_PER_MATRIX_ELEMENT = 24

_solve_lower = partial(torch.linalg.solve_triangular, upper=False)
_solve_upper = partial(torch.linalg.solve_triangular, upper=True)


class RegressionTerm(NamedTuple):
    """The Normal prior of one term's weights, and which regressors and groups they apply to.

    :ivar columns: the indices of its J regressors among all Z columns of the design matrix. Several
        terms may have the same regressors, and their weights then add up.
    :ivar loc: the prior mean, (E, C or 1, J, D).
    :ivar precision: the prior precision, (E, C or 1, J, D or 1); 1 if all channels share it.
    :ivar group_index: the entry that each group uses, (S,). None if each group has its own entry
        (E = S) or if all groups use the same entry (E = 1).
    """

    columns: range
    loc: Tensor
    precision: Tensor
    group_index: Tensor | None

    @property
    def num_entries(self) -> int:
        """The number of entries, E."""
        return self.loc.size(0)

    @property
    def num_regressors(self) -> int:
        """The number of regressors, J, which is the number of rows in each entry."""
        return self.loc.size(2)


class RegressionSums(NamedTuple):
    """The sufficient statistics of each group's and class's regression, and its noise precision.

    :ivar gram: the sum of ``z z'`` over the frames in which a channel is observed, where z is a
        frame's regressors; (S, C, D or 1, Z, Z). The channel axis has size 1 if all channels are
        observed in the same frames, which is required if the noise is correlated.
    :ivar cross: the sum of ``z x'``, where x is the frame; (S, C, Z, D).
    :ivar noise_precision: (S or 1, C or 1, D or 1) if the channels' noise is independent, and
        otherwise (S or 1, C or 1, D, D).
    """

    gram: Tensor
    cross: Tensor
    noise_precision: Tensor

    @property
    def has_full_covariance(self) -> bool:
        """Whether the noise is correlated between channels."""
        return self.noise_precision.dim() == 4

    def likelihood(self, columns: list[int], may_rotate: bool = True) -> "CanonicalForm":
        """Return the log likelihood, up to a constant, as a function of some regressors' weights.

        :param columns: the index of the regressor for each row of weights. An index is repeated if
            several terms use that regressor. Regressors that are not listed have weights of zero.
        :param may_rotate: whether correlated channels may be rotated to the eigenvectors of the
            noise precision. That gives D small diagonal blocks, which are cheaper than one large
            block. The channels are never rotated if the noise precision needs a gradient, because
            eigenvectors have no gradient where eigenvalues are equal.
        """
        gram, cross, precision = self
        if columns != list(range(cross.size(-2))):
            gram = gram[..., columns, :][..., columns]
            cross = cross[..., columns, :]
        gram = gram + (RELATIVE_JITTER * gram.diagonal(0, -2, -1)).diag_embed()
        num_channels = cross.size(-1)
        if not self.has_full_covariance:
            vector = cross.mT * precision[..., None]
            matrix = gram * precision[..., None, None]
            return CanonicalForm(matrix, vector, BlockLayout(num_channels))
        if may_rotate and not precision.requires_grad:
            eigenvalues, eigenvectors = torch.linalg.eigh(precision)
            matrix = gram * eigenvalues[..., None, None]
            layout = BlockLayout(num_channels, rotation=eigenvectors)
        else:
            kronecker_product = gram[..., None, :, None] * precision[..., None, None, :, None, :]
            matrix = kronecker_product.flatten(-2).flatten(-3, -2)
            layout = BlockLayout(num_channels, is_single_block=True)
        return CanonicalForm(matrix, layout.pack(cross @ precision), layout)


class RegressionPosterior:
    """The joint Gaussian posterior of the weights of all terms.

    The constructor factorises it by eliminating the terms in three stages:

    0. the local terms, which have separate weights for each group and class;
    1. the shared terms that have separate weights for each class;
    2. the shared terms whose weights are the same for all classes.

    In stages 1 and 2, a term's E entries are stacked along the row axis, so the term has E * J
    rows. If all groups share all their weights and their noise, they are first pooled into one
    group (S = 1), which makes every term with separate weights for each class local.

    :ivar stages: each stage's conditional distribution, given the weights of the later stages. The
        list ends with the last stage that has any terms.
    :ivar stage_terms: for each of the three stages, the indices of its terms in ``terms``.
    :ivar shared_row_index: the indices of the shared rows of weights that each group uses, (S, rows
        used). They index the rows of stage 1 followed by those of stage 2. The attribute is set
        only if there are shared terms.
    :raises MemoryError: if a shared term has several entries, and the shared terms' precision
        matrix is estimated not to fit in memory.
    """

    def __init__(self, sums: RegressionSums, terms: Sequence[RegressionTerm]) -> None:
        if all(term.num_entries == 1 for term in terms) and len(sums.noise_precision) == 1:
            # The groups share all their weights and their noise, so they can be pooled into one.
            sums = sums._replace(gram=sums.gram.sum(0, True), cross=sums.cross.sum(0, True))
            terms = [term._replace(group_index=None) for term in terms]
        self.terms = terms
        num_groups, num_classes, _, num_channels = sums.cross.shape
        self.stage_terms = _assign_stages(terms, num_groups, num_classes)
        local_terms, class_terms, global_terms = (
            [terms[index] for index in indices] for indices in self.stage_terms
        )
        shared_terms = class_terms + global_terms

        columns = [column for term in local_terms + shared_terms for column in term.columns]
        likelihood = sums.likelihood(columns)
        stage, remainder = likelihood.eliminate(*_concatenate_priors(local_terms, sums.cross))
        self.stages = [stage]
        del likelihood  # its matrix is large, and the later stages do not need it
        if not shared_terms:
            return

        # `remainder` is each group's log likelihood of the shared weights. Sum it over the groups.
        # The sum is a function of the weights of all entries, so a term has E * J rows.
        class_terms = [_merge_entries(term) for term in class_terms]
        global_terms = [_merge_entries(term) for term in global_terms]
        self.shared_row_index = _index_rows_by_group(shared_terms, num_groups)
        num_rows = sum(term.num_entries * term.num_regressors for term in shared_terms)
        if num_rows == self.shared_row_index.size(1):  # every group uses all the rows
            remainder = remainder.sum_over(0)
        else:
            elements_per_row_pair = num_channels ** (2 if sums.has_full_covariance else 1)
            num_elements = num_classes * elements_per_row_pair * num_rows**2
            check_memory({"the number of groups": BYTES_PER_MATRIX_ELEMENT * num_elements})
            remainder = remainder.scatter_add_groups(self.shared_row_index, num_rows)
        stage, remainder = remainder.eliminate(*_concatenate_priors(class_terms, sums.cross[:1]))
        self.stages.append(stage)

        if global_terms:
            remainder = remainder.sum_over(1)  # over the classes
            stage, _ = remainder.eliminate(*_concatenate_priors(global_terms, sums.cross[:1, :1]))
            self.stages.append(stage)

    def solve(self, noise_scale: float = 0.0) -> list[Tensor]:
        """Return the posterior mean or a joint draw, by back substitution from the last stage.

        :param noise_scale: 0 for the mean, and 1 for a draw.
        :returns: the weights of each term, in the order of ``terms``; each is (E, C or 1, J, D).
        """
        weights = {}
        later_rows = None  # the rows of the stages that have been solved so far
        for stage in range(len(self.stages) - 1, 0, -1):
            rows = self.stages[stage].solve(later_rows, noise_scale)
            for index, term_rows in self._split_by_term(rows, stage):
                # Undo `_merge_entries`.
                num_entries = self.terms[index].num_entries
                weights[index] = term_rows[0].unflatten(1, (num_entries, -1)).transpose(0, 1)
            if later_rows is not None:
                rows = torch.cat([rows, later_rows.expand(1, rows.size(1), -1, -1)], 2)
            later_rows = rows
        if later_rows is not None:  # give each group the shared rows that it uses
            later_rows = later_rows[0][:, self.shared_row_index].transpose(0, 1)
        weights |= dict(self._split_by_term(self.stages[0].solve(later_rows, noise_scale), 0))
        return [weights[index] for index in range(len(self.terms))]

    def log_prior_minus_log_posterior(self, mean: Sequence[Tensor]) -> Tensor:
        """Return the prior's log density minus the posterior's, both at the posterior mean.

        :param mean: the result of ``solve()``.
        """
        # The two densities have the same power of 2 pi, so it is left out of both.
        summands = [-stage.cholesky_log_determinant() for stage in self.stages]
        for term, weights in zip(self.terms, mean, strict=True):
            twice_log_prior = term.precision.log() - term.precision * (weights - term.loc).square()
            summands.append(0.5 * twice_log_prior.sum())
        return torch.stack(summands).sum()

    def _split_by_term(self, rows: Tensor, stage: int) -> Iterator[tuple[int, Tensor]]:
        """Split the rows of one stage, and yield each term's index with that term's rows."""
        start = 0
        for index in self.stage_terms[stage]:
            term = self.terms[index]
            # In stage 0 the entries lie along the group axis; in the others, along the row axis.
            num_rows = term.num_regressors * (1 if stage == 0 else term.num_entries)
            yield index, rows.narrow(2, start, num_rows)
            start += num_rows


class BlockLayout(NamedTuple):
    """The arrangement of rows of weights (..., J, D) as diagonal blocks (..., B, size).

    By default each channel is one diagonal block, so B = D and size = J.

    :ivar is_single_block: whether all the weights form one diagonal block, so that B = 1 and
        size = J * D. That is needed if the noise is correlated between channels and no rotation is
        used.
    :ivar rotation: orthogonal matrices (S or 1, C or 1, D, D), or None. If given, diagonal block k
        holds the weights ``rows @ rotation[..., k]`` instead of those of channel k. The
        eigenvectors of the noise precision make such blocks independent under correlated noise.
    """

    num_channels: int
    is_single_block: bool = False
    rotation: Tensor | None = None

    @property
    def elements_per_row(self) -> int:
        """The number of elements that one row of weights contributes to a diagonal block."""
        return self.num_channels if self.is_single_block else 1

    def pack(self, rows: Tensor) -> Tensor:
        """Rearrange rows (..., J, D) as diagonal blocks (..., B, size)."""
        if self.is_single_block:
            return rows.flatten(-2).unsqueeze(-2)
        return (rows if self.rotation is None else rows @ self.rotation).mT

    def unpack(self, blocks: Tensor) -> Tensor:
        """Rearrange diagonal blocks (..., B, size) as rows (..., J, D)."""
        if self.is_single_block:
            num_rows = blocks.size(-1) // self.num_channels
            return blocks.reshape(*blocks.shape[:-2], num_rows, self.num_channels)
        return blocks.mT if self.rotation is None else blocks.mT @ self.rotation.mT


class CanonicalForm(NamedTuple):
    """An unnormalised Gaussian log density of weights w, for each group and class.

    In each diagonal block it is ``vector @ w - w @ matrix @ w / 2``.

    :ivar matrix: the precision matrix, (S, C, B or 1, size, size).
    :ivar vector: the precision matrix times the mean, (S, C, B, size).
    """

    matrix: Tensor
    vector: Tensor
    layout: BlockLayout

    def eliminate(
        self, prior_loc: Tensor, prior_precision: Tensor
    ) -> tuple["ConditionalGaussian", "CanonicalForm"]:
        """Give the first J rows of weights a Normal prior, and integrate them out.

        Below, A is ``matrix`` and b is ``vector``. Subscript 1 selects the first J rows, and
        subscript 2 the remaining rows::

            L L' = A11 + diag(prior_precision)
            h = inverse(L) (b1 + prior_precision * prior_loc)
            coupling = inverse(L) A12
            remaining matrix = A22 - coupling' coupling     (the Schur complement)
            remaining vector = b2 - coupling' h

        :param prior_loc: the prior mean, (S, C, J, D).
        :param prior_precision: (S, C, J, D or 1); 1 if all channels share it.
        :returns: the distribution of the first rows given the remaining rows, and the marginal
            log density of the remaining rows, up to a constant.
        """
        layout = self.layout
        if layout.rotation is not None and prior_precision.size(-1) > 1:
            # A prior that differs between channels is not diagonal in the rotated channels.
            return self.as_single_block().eliminate(prior_loc, prior_precision)
        size = prior_loc.size(-2) * layout.elements_per_row
        if layout.is_single_block:
            diagonal = layout.pack(prior_precision.expand_as(prior_loc))
        else:
            diagonal = prior_precision.mT
        cholesky = torch.linalg.cholesky(self.matrix[..., :size, :size] + diagonal.diag_embed())
        first_vector = self.vector[..., :size] + layout.pack(prior_precision * prior_loc)
        whitened_mean = _apply_by_block(_solve_lower, cholesky, first_vector)
        coupling = _solve_lower(cholesky, self.matrix[..., :size, size:])
        matrix = self.matrix[..., size:, size:] - coupling.mT @ coupling
        vector = self.vector[..., size:] - _apply_by_block(torch.matmul, coupling.mT, whitened_mean)
        conditional = ConditionalGaussian(cholesky, whitened_mean, coupling, layout)
        return conditional, CanonicalForm(matrix, vector, layout)

    def as_single_block(self) -> "CanonicalForm":
        """Convert this density, which must have a rotated layout, to one unrotated block."""
        rotation = self.layout.rotation
        assert rotation is not None
        layout = BlockLayout(self.layout.num_channels, is_single_block=True)
        # k indexes the rotated channels, d and e the original ones, and m and n the rows.
        projections = rotation.mT[..., None] * rotation.mT[..., None, :]
        matrix = torch.einsum("...kmn,...kde->...mdne", self.matrix, projections)
        matrix = matrix.flatten(-2).flatten(-3, -2).unsqueeze(-3)
        return CanonicalForm(matrix, layout.pack(self.layout.unpack(self.vector)), layout)

    def sum_over(self, axis: int) -> "CanonicalForm":
        """Add up the log densities of groups or of classes that all have the same weights.

        :param axis: 0 for groups, and 1 for classes. The result keeps this axis, with size one.
        """
        matrix, vector, layout = self._with_common_layout(axis)
        return CanonicalForm(matrix.sum(axis, True), vector.sum(axis, True), layout)

    def scatter_add_groups(self, row_index: Tensor, num_rows: int) -> "CanonicalForm":
        """Add up the log densities of groups that each use only some of the weights.

        :param row_index: (S, J). Row i of group s is row ``row_index[s, i]`` of the result.
        :param num_rows: the number of rows of weights in the result, whose group axis has size one.
        """
        matrix, vector, layout = self._with_common_layout(0)
        size = num_rows * layout.elements_per_row
        within_row = torch.arange(layout.elements_per_row, device=row_index.device)
        vector_index = (row_index[..., None] * layout.elements_per_row + within_row).flatten(1)
        matrix_index = vector_index[:, :, None] * size + vector_index[:, None]

        def scatter_add(values: Tensor, index: Tensor, length: int) -> Tensor:
            """Add values (S, C, B, ...) into (1, C, B, length), at the flat indices (S, ...)."""
            flat = values.flatten(3).movedim(3, 1).flatten(0, 1)
            total = flat.new_zeros((length, *flat.shape[1:])).index_add(0, index.flatten(), flat)
            return total.movedim(0, -1)[None]

        matrix = scatter_add(matrix, matrix_index, size**2).unflatten(-1, (size, size))
        return CanonicalForm(matrix, scatter_add(vector, vector_index, size), layout)

    def _with_common_layout(self, axis: int) -> "CanonicalForm":
        """Return the same density, in a layout that all groups (axis 0) or classes (1) share."""
        rotation = self.layout.rotation
        rotations_differ = rotation is not None and rotation.size(axis) > 1
        return self.as_single_block() if rotations_differ else self


class ConditionalGaussian(NamedTuple):
    """The Gaussian distribution of the rows of weights w that ``CanonicalForm.eliminate`` removed.

    It is conditional on the remaining rows. In each diagonal block, with z standard Normal::

        cholesky' @ w = whitened_mean - coupling @ remaining weights + z

    :ivar cholesky: the lower Cholesky factor of the precision of w, (S, C, B or 1, size, size).
    :ivar whitened_mean: (S, C, B, size).
    :ivar coupling: (S, C, B or 1, size, remaining size).
    """

    cholesky: Tensor
    whitened_mean: Tensor
    coupling: Tensor
    layout: BlockLayout

    def solve(self, remaining_rows: Tensor | None = None, noise_scale: float = 0.0) -> Tensor:
        """Return the conditional mean or a draw, as rows (S, C, J, D).

        :param remaining_rows: the weights to condition on, as rows; None if there are none.
        :param noise_scale: multiplies z, so it is 0 for the mean, and 1 for a draw.
        """
        right_side = self.whitened_mean
        if remaining_rows is not None:
            remaining = self.layout.pack(remaining_rows)
            right_side = right_side - _apply_by_block(torch.matmul, self.coupling, remaining)
        if noise_scale:
            right_side = right_side + noise_scale * right_side.new_empty(right_side.shape).normal_()
        return self.layout.unpack(_apply_by_block(_solve_upper, self.cholesky.mT, right_side))

    def cholesky_log_determinant(self) -> Tensor:
        """Return the log determinant of ``cholesky``, summed over groups, classes and blocks.

        A factor that is stored once for all B diagonal blocks counts B times.
        """
        return self.cholesky.diagonal(0, -2, -1).log().expand_as(self.whitened_mean).sum()


def draw_by_eigenvectors(sums: RegressionSums, term: RegressionTerm) -> Tensor | None:
    """Draw the weights (S, C, J, D) of a single local term, if the channels share a Gram matrix.

    Scale the regressors so that the prior is standard Normal. The posterior precision is then
    ``I + gram (x) noise precision``, which the eigenvectors of the two factors diagonalise. That
    replaces a Cholesky factorisation for each channel by one eigendecomposition.

    :returns: None if this method does not apply, would save nothing, or would be inaccurate.
    """
    gram, cross, precision = sums
    is_shared = gram.size(2) == term.precision.size(-1) == 1
    is_whole_and_local = term.loc.shape == cross.shape and term.group_index is None
    if not (is_shared and is_whole_and_local) or precision.size(-1) < MIN_CHANNELS_FOR_EIGENVECTORS:
        return None
    gram, scale = gram[:, :, 0], term.precision.rsqrt()
    gram_values, gram_vectors = torch.linalg.eigh(scale * gram * scale.mT)
    projected = gram_vectors.mT @ (scale * (cross - gram @ term.loc))
    if sums.has_full_covariance:
        precision, noise_vectors = torch.linalg.eigh(precision)
        projected = projected @ noise_vectors
    eigenvalues = 1 + gram_values.clamp(min=0)[..., None] * precision[..., None, :]
    if eigenvalues.max() > MAX_EIGENVALUE:
        return None
    variance = 1 / eigenvalues
    weights = variance * projected * precision[..., None, :]
    weights = weights + variance.sqrt() * torch.randn_like(weights)
    if sums.has_full_covariance:
        weights = weights @ noise_vectors.mT
    return term.loc + scale * (gram_vectors @ weights)


def draw_along_axes(
    weights: Tensor,
    gram: Tensor,
    cross: Tensor,
    noise_precision: Tensor,
    prior_loc: Tensor,
    prior_precision: Tensor,
    axes: Tensor,
) -> Tensor:
    """Make a Gibbs scan over the channels of one regression for each class, and return the weights.

    The channels are first rotated to ``axes``. Each step then draws the J weights of one rotated
    channel, given those of the others.

    :param weights: (C, J, D), the current weights. ``cross``, ``prior_loc`` and ``prior_precision``
        have the same shape.
    :param gram: (C, J, J). Both it and ``cross`` are as in ``RegressionSums``.
    :param noise_precision: (C or 1, D, D).
    :param axes: orthogonal matrices (D, D) or (C, D, D), whose columns are the rotated channels.
    """
    noise_diagonal = (axes.mT @ noise_precision @ axes).diagonal(0, -2, -1)
    matrices = gram[:, None] * noise_diagonal[..., None, None]
    diagonal = matrices.diagonal(0, -2, -1)
    diagonal += RELATIVE_JITTER * diagonal + (prior_precision @ axes.square()).mT
    cholesky = torch.linalg.cholesky(matrices)  # (C, D, J, J)
    noise = cholesky @ torch.randn_like(diagonal)[..., None]

    # A Newton step along one rotated channel reaches its conditional mean. Adding noise with the
    # covariance of the Hessian to the gradient turns that step into a draw.
    noise_times_axes = noise_precision @ axes
    for channel, axis in enumerate(axes.split(1, -1)):
        pull = noise_times_axes[..., channel, None]
        gradient = cross @ pull - gram @ (weights @ pull)
        gradient += (prior_precision * (prior_loc - weights)) @ axis + noise[:, channel]
        weights = weights + torch.cholesky_solve(gradient, cholesky[:, channel]) * axis.mT
    return weights


def _assign_stages(
    terms: Sequence[RegressionTerm], num_groups: int, num_classes: int
) -> list[list[int]]:
    """Return the indices of the terms that each stage of ``RegressionPosterior`` eliminates."""
    stage_terms: list[list[int]] = [[], [], []]
    for index, term in enumerate(terms):
        is_per_class = term.loc.size(1) == num_classes
        is_per_group = term.group_index is None and term.num_entries == num_groups
        if is_per_class and is_per_group:
            stage_terms[0].append(index)
        elif is_per_class:
            stage_terms[1].append(index)
        else:
            stage_terms[2].append(index)
    return stage_terms


def _concatenate_priors(terms: Sequence[RegressionTerm], like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the terms' prior means and their prior precisions, each concatenated along the rows.

    :param like: a tensor (S, C, any number of rows, D) that is used only if there are no terms. The
        results then have no rows, and take their other sizes, dtype and device from it.
    """
    if not terms:
        return like[:, :, :0], like[:, :, :0, :1]
    num_columns = max(term.precision.size(-1) for term in terms)
    precisions = [term.precision.expand(-1, -1, -1, num_columns) for term in terms]
    return torch.cat([term.loc for term in terms], 2), torch.cat(precisions, 2)


def _merge_entries(term: RegressionTerm) -> RegressionTerm:
    """Reshape a term's prior from (E, C, J, D) to (1, C, E * J, D), entry after entry."""

    def merge(rows: Tensor) -> Tensor:
        return rows.transpose(0, 1).flatten(1, 2)[None]

    return term._replace(loc=merge(term.loc), precision=merge(term.precision))


def _index_rows_by_group(terms: Sequence[RegressionTerm], num_groups: int) -> Tensor:
    """Return the indices of the rows of weights that each group uses, (S, sum of the terms' J).

    The rows are numbered term after term, and within a term entry after entry.
    """
    indices = []
    start = 0
    for term in terms:
        num_rows = term.num_entries * term.num_regressors
        rows = start + torch.arange(num_rows, device=term.loc.device)
        rows = rows.view(term.num_entries, term.num_regressors)
        if term.group_index is None:
            indices.append(rows.expand(num_groups, -1))
        else:
            indices.append(rows[term.group_index])
        start += num_rows
    return torch.cat(indices, 1)


def _apply_by_block(operation: Callable[..., Tensor], matrices: Tensor, vectors: Tensor) -> Tensor:
    """Return ``operation(matrix, vector)`` for each diagonal block, as vectors (..., B, length).

    :param operation: a matrix product or a triangular solve.
    :param matrices: (..., B or 1, length, size). A single matrix is applied to all B vectors.
    :param vectors: (..., B, size).
    """
    if matrices.size(-3) == 1:
        return operation(matrices[..., 0, :, :], vectors.mT).mT
    return operation(matrices, vectors[..., None])[..., 0]
