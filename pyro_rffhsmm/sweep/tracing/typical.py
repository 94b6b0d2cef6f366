"""Values at which to start a chain: where the prior is typical, and never at its outliers."""

import math
from collections.abc import Container
from contextlib import suppress
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import constraints

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.families import base_constraint, unwrap
from pyro_rffhsmm.sweep.tracing.program import Execution, Program
from pyro_rffhsmm.sweep.tracing.transforms import has_continuous_prior, unconstrain

NUM_CANDIDATES = 16  # prior draws, enough to find the quartiles roughly
JITTER = 0.5  # in unconstrained space: keeps chains and classes apart, and exp() far from overflow
START_SHRINK = 100  # a positive site starts at most this many times below its mean, or below one


def starting_point(program: Program, drawn: Container[str] = ()) -> Execution:
    """An execution at typical values.

    :param drawn: sites that take a plain draw from their prior, as their next update forgets it.
    """
    with _Typical(drawn):
        return program.draw_from_prior()


class _Typical(Messenger):
    def __init__(self, drawn: Container[str]) -> None:
        super().__init__()
        self.drawn = drawn

    def _pyro_sample(self, msg: Any) -> None:
        fn = msg["fn"]
        if msg["value"] is not None or site_is_subsample(msg) or isinstance(fn, HiddenSemiMarkov):
            return
        try:
            plain = msg["name"] in self.drawn or not has_continuous_prior(fn)
            msg["value"] = _away_from_zero(fn, fn() if plain else _typical_value(fn))
        except NotImplementedError:  # an improper prior
            msg["value"] = _near_origin(fn, torch.empty(fn.shape()))


def _typical_value(fn: Any) -> Tensor:
    """Of the values that the prior finds usual, one near the unconstrained origin."""
    draws = fn.sample((NUM_CANDIDATES,))
    if unwrap(fn).event_shape == ():
        ordered, quarter = draws.sort(0).values, NUM_CANDIDATES // 4
        return _near_origin(fn, draws[0]).clamp(ordered[quarter], ordered[-1 - quarter])
    distance = unconstrain(fn.support, draws).flatten(1).square().sum(1)
    return draws[distance.nan_to_num(nan=math.inf).argmin()]


def _near_origin(fn: Any, like: Tensor) -> Tensor:
    transform = torch.distributions.transform_to(base_constraint(fn.support))
    free = like.new_empty(transform.inverse_shape(like.shape)).uniform_(-JITTER, JITTER)
    return transform(free).to(like.dtype)


def _away_from_zero(fn: Any, value: Tensor) -> Tensor:
    """A vague Gamma prior has most of its mass below 1e-30."""
    if base_constraint(getattr(fn, "support", None)) in (
        constraints.positive,
        constraints.nonnegative,
    ):
        with suppress(NotImplementedError):
            typical = fn.mean.nan_to_num(nan=0, posinf=0).clamp(max=1)
            return value.maximum(typical / START_SHRINK)
    return value
