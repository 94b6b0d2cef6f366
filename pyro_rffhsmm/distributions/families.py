"""Inspect arbitrary torch distributions, and evaluate them on data with missing values.

The sampler chooses its updates by the *family* of a prior or an emission, which is the
distribution's Python type without the wrappers from ``.to_event`` and ``.expand``.
``base_distribution`` removes those wrappers, ``is_family`` tests the type, and ``base_constraint``
unwraps a support in the same way. ``broadcast_prior`` adds such wrappers. The remaining functions
evaluate an emission where the data is NaN (missing) or outside the distribution's support.

An *emission* is the distribution of one *frame* (time step) of D *channels* (dimensions). Its event
shape is (D,). Its batch shape ends in (C, G), for C *classes* (hidden states) and G *positions*
within a segment. Its channels count as *independent* if it was made by calling ``.to_event(1)`` on
a distribution over scalars. So a ``MultivariateNormal`` does not qualify even if its covariance is
diagonal.
"""

import math
from collections.abc import Sequence
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import Distribution, Independent, constraints

from pyro_rffhsmm.util.tensors import MAX_TEMPORARY_ELEMENTS, broadcast_shapes

# The wrappers that change only a distribution's shape. Their subclasses may change more than that,
# so types are compared exactly and not with isinstance.
_SHAPE_WRAPPERS = (Independent, dist.Independent, ExpandedDistribution)


def base_distribution(distribution: Any) -> Any:
    """Return the distribution inside any wrappers that ``.to_event`` and ``.expand`` have added."""
    while type(distribution) in _SHAPE_WRAPPERS:
        distribution = distribution.base_dist
    return distribution


def is_family(distribution: Distribution, name: str) -> bool:
    """Return whether ``base_distribution(distribution)`` has torch's or Pyro's type ``name``.

    A subclass does not count, because it may have a different density.

    :param name: the name of a distribution that both libraries define, such as ``"Normal"``.
    """
    return type(base_distribution(distribution)) in (
        getattr(dist, name),
        getattr(torch.distributions, name),
    )


def base_constraint(support: Any) -> Any:
    """Return the constraint inside any wrappers that ``.to_event`` and mixtures add to a support.

    For example, ``independent(positive, 1)`` gives ``positive``.
    """
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def broadcast_prior(name: str, prior: Any, shape: Sequence[int], event_dim: int) -> Any:
    """Return independent copies of a prior, as the distribution of a site with this shape.

    :param name: the site's name, for the error message.
    :param event_dim: how many of the site's last dimensions are event dimensions.
    :raises ValueError: if the prior does not broadcast to the shape.
    """
    prior = base_distribution(prior)
    num_own_event_dims = len(prior.event_shape)
    batch_shape = torch.Size(shape[: len(shape) - num_own_event_dims])
    try:
        broadcast = broadcast_shapes(prior.batch_shape, batch_shape) + prior.event_shape
    except RuntimeError:
        broadcast = None
    if broadcast != tuple(shape) or num_own_event_dims > event_dim:
        raise ValueError(
            f"The prior for {name!r} has shape {tuple(prior.batch_shape + prior.event_shape)}; "
            f"give one that broadcasts to {tuple(shape)}, with at most {event_dim} event dims."
        )
    if prior.batch_shape != batch_shape:
        try:
            prior = prior.expand(batch_shape)
        except NotImplementedError:  # as for LKJ, and for subclasses with their own __init__
            prior = ExpandedDistribution(prior, batch_shape)
    return dist.Independent(prior, event_dim - num_own_event_dims)


def log_prob_observed(emission: Distribution, value: Tensor) -> Tensor:
    """Return ``emission.log_prob(value)``, allowing for missing and impossible values.

    Entries that are NaN are marginalised out, so a wholly missing frame has log density zero. A
    frame outside the support has log density ``-inf``, where torch would raise an error.

    :param value: frames (..., D) that broadcast against the emission's batch shape.
    :raises ValueError: if a frame is partly missing and the channels are not independent.
    """
    return log_prob_by_channel(emission, value).sum(-1)


def log_prob_by_channel(emission: Distribution, value: Tensor) -> Tensor:
    """Return the log density of each channel of each frame.

    A value that is NaN gets zero, and a value outside the support gets ``-inf``.

    :param value: frames (..., D) that broadcast against the emission's batch shape.
    :returns: shape (..., D) if the channels are independent. Otherwise the density cannot be split
        by channel, and the result has shape (..., 1), with the log density of the whole frame.
    :raises ValueError: if a frame is partly missing and the channels are not independent.
    """
    base = base_distribution(emission)
    has_independent_channels = base.event_shape == ()
    is_missing = value.isnan()
    is_impossible = _outside_support(emission, value)
    if not has_independent_channels:
        is_partly_missing = is_missing.any(-1) & ~is_missing.all(-1)
        if is_partly_missing.any():
            raise ValueError(
                f"{type(emission).__name__} cannot sum out some channels of a frame, but a frame "
                "has NaN in only some of its channels. Use LinearGaussian or independent channels "
                "(.to_event(1)), or set whole frames to NaN."
            )
        is_missing = is_missing[..., :1]

    is_unusable = is_missing | is_impossible
    needs_mask = bool(is_unusable.any())
    if needs_mask:
        # Masking the result is not enough: an unusable input would still make the gradient NaN.
        value = torch.where(is_unusable, _placeholder_value(emission, value, is_unusable), value)
    log_prob = base.log_prob(value)
    if not has_independent_channels:
        log_prob = log_prob[..., None]
    if not needs_mask:
        return log_prob
    return log_prob.where(~is_unusable, torch.where(is_missing, 0.0, -math.inf))


def support_has_parameters(emission: Distribution) -> bool:
    """Return whether the emission's support is defined by tensors, such as a Uniform's bounds.

    Such a support may differ between classes and positions, and may change when a latent site does.
    """
    support = _restricted_support(base_distribution(emission))
    attributes = {} if support is None else vars(base_constraint(support))
    return any(isinstance(attribute, Tensor) for attribute in attributes.values())


def has_discrete_support(emission: Distribution) -> bool:
    """Return whether the emission gives probabilities. One of unknown support gives densities."""
    support = _restricted_support(base_distribution(emission))
    return support is not None and support.is_discrete


def impossible_frames(emission: Distribution, value: Tensor) -> Tensor:
    """Return a mask of the frames that are outside the support at every class and position.

    :param value: shape (frames, D). Missing values are never impossible.
    :returns: booleans of shape (frames,).
    """
    if not support_has_parameters(emission):
        return _outside_support(emission, value).any(-1).expand(len(value))

    # Compare each frame with every element of the emission's batch, a limited number at a time.
    batch_shape, num_channels = emission.batch_shape, value.size(1)
    frames_per_step = max(1, MAX_TEMPORARY_ELEMENTS // (batch_shape.numel() * num_channels))
    masks = []
    for frames in value.split(frames_per_step):
        frames = frames.reshape(len(frames), *(1,) * len(batch_shape), num_channels)
        is_outside = _outside_support(emission, frames).any(-1)
        masks.append(is_outside.flatten(1).all(1))
    return torch.cat(masks)


def _outside_support(emission: Distribution, value: Tensor) -> Tensor:
    """Return a mask of the entries of ``value`` that are outside the support and are not NaN.

    :param value: frames (..., D) that broadcast against the emission's batch shape.
    :returns: shape (..., D) if the channels are independent, and otherwise (..., 1), for the whole
        frame. If the support is all real numbers or is unknown, the mask is a single False, of
        shape (1,).
    """
    base = base_distribution(emission)
    support = _restricted_support(base)
    if support is None:
        return value.new_zeros(1, dtype=torch.bool)
    if support.event_dim == 0:
        is_outside = ~(support.check(value) | value.isnan())
        return is_outside if base.event_shape == () else is_outside.any(-1, keepdim=True)
    return ~(support.check(value)[..., None] | value.isnan().any(-1, keepdim=True))


def _restricted_support(distribution: Distribution) -> constraints.Constraint | None:
    """Return the distribution's support, or None if that is all real numbers or is unknown."""
    try:
        support = distribution.support
    except NotImplementedError:
        return None
    if support is None or constraints.is_dependent(support):
        return None
    return None if base_constraint(support) is constraints.real else support


def _placeholder_value(emission: Distribution, value: Tensor, is_unusable: Tensor) -> Tensor:
    """Return a value in the support, to put in place of missing and impossible entries of the data.

    The replacement keeps ``log_prob`` and its gradient finite. Normally the replacement is the
    first entry of the data that is neither missing nor impossible (a whole frame, if the channels
    are not independent). A draw from the emission is used instead if there is no such entry, or if
    the support has parameters and so may vary over the batch. Drawing is the last resort because
    not every distribution can be sampled. Torch's random state is left unchanged.

    :param is_unusable: a mask of the entries (..., D) or whole frames (..., 1) to be replaced.
    :returns: a tensor that broadcasts against ``value``.
    """
    if not support_has_parameters(emission) and not is_unusable.all():
        candidates = value.reshape(is_unusable.numel(), -1)  # one row for each entry of the mask
        first_usable = is_unusable.flatten().byte().argmin()
        return candidates[first_usable].detach()
    with torch.random.fork_rng():
        return emission.sample().to(value.dtype)
