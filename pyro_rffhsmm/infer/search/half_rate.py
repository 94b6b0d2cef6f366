"""Run a model on every other frame, which makes the sweeps of a search about four times cheaper.

The model itself is executed as usual, so its sites keep their meaning, and values that are found at
half rate are valid at the full rate. Only its ``HiddenSemiMarkov`` distribution (the HSMM) is
replaced, by one whose segments are half as long. A *position* is an index along a class's mean
trajectory, and R is the number of allowed durations.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov, LinearGaussian
from pyro_rffhsmm.ops.types import Timing, ceil_div, split_evenly, start_offsets
from pyro_rffhsmm.sweep.priors import ModelWrapper
from pyro_rffhsmm.sweep.sampler import Sampler
from pyro_rffhsmm.sweep.tracing import Chain


def can_halve_rate(hsmm: HiddenSemiMarkov) -> bool:
    """Return whether the HSMM has a form at half rate.

    Its emission must be a ``LinearGaussian`` without lags, because the previous frame would be
    skipped. Transitions must have no inputs, which might be non-zero in skipped frames only.
    """
    emission = hsmm.emission
    is_template = type(emission) is LinearGaussian and not emission.num_lags
    return is_template and hsmm.transition_inputs is None


def sampler_at_half_rate(sampler: Sampler) -> Sampler:
    """Keep the first of each pair of frames, and fill its missing values from the second.

    The pairs are not averaged. Averages would have less noise than single frames, so the fitted
    noise would be too small at the full rate.
    """
    new_lengths = ceil_div(sampler.lengths, 2)
    _, pair_start, pair_stop = split_evenly(sampler.lengths, new_lengths)
    recording_start = start_offsets(sampler.lengths).repeat_interleave(new_lengths)
    first = sampler.frames.select(recording_start + pair_start)
    second_value = sampler.frames.value[recording_start + pair_stop - 1]
    value = first.value.where(~first.value.isnan(), second_value)
    return replace(sampler, frames=replace(first, value=value), lengths=new_lengths)


@dataclass(frozen=True, eq=False)
class HalfRateModel(ModelWrapper):
    """A Pyro model that runs ``model``, and replaces its HSMM by the form for half rate."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run the model with these arguments."""
        with _HalveRate():
            return self.model(*args, **kwargs)


def at_full_rate(chain: Chain) -> Chain:
    """Return a chain of the original model, if this one runs it at half rate."""
    model = chain.bound_model.model
    return chain.with_model(model.model) if isinstance(model, HalfRateModel) else chain


class _HalveRate(Messenger):
    """The Pyro handler that replaces the HSMM."""

    def _pyro_sample(self, msg: Any) -> None:
        if isinstance(msg["fn"], HiddenSemiMarkov):
            msg["fn"] = _HalfRateHSMM(msg["fn"])


class _HalfRateHSMM(HiddenSemiMarkov):
    """An HSMM for every other frame of another's recordings. Only the sampler can use it."""

    def __init__(self, full_rate: HiddenSemiMarkov) -> None:
        self.__dict__.update(vars(full_rate))
        self.full_rate = full_rate
        self.min_duration = (full_rate.min_duration + 1) // 2
        self.max_duration = (full_rate.max_duration + 1) // 2
        # After rounding, the allowed durations may no longer add up to a recording's length.
        self.censored = "end" if full_rate.censored == "none" else full_rate.censored

        emission = full_rate.emission
        assert isinstance(emission, LinearGaussian)
        features = emission.features
        if not self.stretch:
            features = features[..., ::2, :]
        elif features.size(-2) % 2 == 0:  # a stretched template may have any number of positions
            features = features.unflatten(-2, (-1, 2)).mean(-2)
        noise: Any = {
            "precision_matrix" if emission.full_covariance else "precision": emission.precision
        }
        self.emission = LinearGaussian(
            features,
            emission.weights,
            inputs=emission.inputs,
            input_weights=emission.input_weights,
            **noise,
        )
        self.timing = Timing(self.min_duration, self.max_duration, features.size(-2), self.stretch)

    def log_duration(self) -> Tensor:
        """Return the log probabilities of the halved durations.

        An odd duration is rounded up or down with equal probability.
        """
        probs = self.full_rate.log_duration().exp()
        halves = self.full_rate.timing.durations(probs.device).double() / 2
        distance = halves.clamp(min=self.min_duration)[:, None] - self.timing.durations(
            probs.device
        )
        shares = (1 - distance.abs()).clamp(min=0)  # (R at the full rate, R at half rate)
        return (probs @ shares).clamp(min=torch.finfo(probs.dtype).tiny).log()
