"""The values of discrete sites."""

from torch import Tensor
from torch.distributions import Distribution

from pyro_rffhsmm.distributions.families import unwrap

MOST_VALUES = 128  # that one update tries in a sweep; each runs the model


def possible_values(prior: Distribution) -> Tensor | None:
    """Those of one element of the site, if they are few enough to try; (values, *event)."""
    base = unwrap(prior)
    try:
        values = base.enumerate_support(expand=False) if base.has_enumerate_support else None
    except NotImplementedError:  # the elements have different supports
        return None
    if values is None or len(values) > MOST_VALUES:
        return None
    return values.reshape(len(values), *base.event_shape)


def another_value(prior: Distribution, value: Tensor, draw: Tensor) -> Tensor:
    """If the site is discrete, a value that differs in every element; otherwise the draw."""
    options = possible_values(prior)
    if options is None:
        return draw
    elements = value.reshape(-1, 1, options[0].numel())
    index = (elements == options.reshape(len(options), -1)).all(2).int().argmax(1)
    return options[(index + 1) % len(options)].reshape(value.shape).to(value.dtype)
