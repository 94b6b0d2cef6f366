"""Detect that a model no longer behaves as it did when it was fitted.

A result holds posterior draws, and runs the model whenever it applies them. But a model is code,
which may read a global, a closure or a network that the user has changed since. Its behaviour is
therefore summarised by a *probe*: the settings, probabilities and moments that it gives at one
posterior draw. A ``Reference`` holds one call of the model with the probe that this call gave at
the end of the fit, and repeats the call before the model is used. A model file holds a probe too,
by which ``load`` recognises the model that the user passes again.

*Inputs* are covariates with a row for each frame, on which emissions or transitions are regressed.
A model *holds* its inputs if it reads them from an array of its own, and does not compute them from
its arguments. Held inputs describe the fitted recordings. They must stay the same for those
recordings, and must be replaced for any others.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov, LinearGaussian
from pyro_rffhsmm.distributions.families import base_distribution, log_prob_observed
from pyro_rffhsmm.results.model_arguments import (
    kwargs_for_longer_recording,
    recording_fingerprints,
)
from pyro_rffhsmm.signals.steps.base import Signal
from pyro_rffhsmm.sweep.tracing import BoundModel, ModelTrace, Values
from pyro_rffhsmm.util.global_state import distribution_validation, isolated_state
from pyro_rffhsmm.util.notes import abridge

# The relative tolerance between two probes of one process. It allows for rounding in float32, which
# may depend on the number of threads.
TOLERANCE = 1e-4
# The tolerance for a probe from a file, which may have been computed on another machine.
FILE_TOLERANCE = 1e-3
# A probe holds this many evenly spread frames of the value that the model observes.
NUM_PROBED_FRAMES = 64
# Artificial data repeat after this many frames.
ARTIFICIAL_PERIOD = 1009
# A model that holds its inputs may take the first rows of a longer array. To find the end of that
# array, the model is asked for this many times more frames than were fitted.
LENGTHENING_FACTOR = 20
# At most this many further frames are asked for, to bound the cost.
MAX_FURTHER_FRAMES = 10**6

# Numbers or text that describe a model, under names that suit an error message. Model files store
# the names, so they cannot be changed.
Probe = dict[str, Tensor | str]
# The names of the entries that describe the recordings as well as the model.
_OBSERVED, _TRANSFORM, _GROUPS = "observed value", "transform of the data", "groups"


class HeldInputs(NamedTuple):
    """The inputs of a model that holds them. Model files store the fields by name.

    :ivar inputs: their values in the fit, under the keys "inputs" and "transition_inputs".
    :ivar fingerprints: the ``recording_fingerprints`` of the fitted recordings.
    """

    inputs: dict[str, Tensor]
    fingerprints: Tensor

    @classmethod
    def find(cls, call: BoundModel, values: Values, trace: ModelTrace) -> "HeldInputs | None":
        """Return the inputs if the model holds any, which is so if it cannot make them longer.

        :param call: the model with the fitted recordings and their keyword arguments.
        :param trace: the result of that call at ``values``.
        """
        inputs = {
            name: entry
            for name, entry in _describe_recordings(trace.hsmm).items()
            if name != _GROUPS and isinstance(entry, Tensor)
        }
        if not inputs:
            return None
        num_frames = len(call.data)
        num_further = min(LENGTHENING_FACTOR * num_frames, MAX_FURTHER_FRAMES)
        kwargs = kwargs_for_longer_recording(call.kwargs, call.lengths, num_further)
        if kwargs is None:  # the inputs may come from an argument that cannot be lengthened
            return None
        lengths = call.lengths.clone()
        lengths[-1] += num_further
        data = call.data[torch.arange(num_frames + num_further) % num_frames]
        with suppress(Exception):  # an array that is too short can cause any kind of error
            longer = run_model(call._replace(data=data, lengths=lengths, kwargs=kwargs), values)
            inputs = {
                name: matrix
                for name, matrix in inputs.items()
                if len(getattr(longer.hsmm, name)) != len(data)
            }
        if not inputs:
            return None
        copies = {name: matrix.detach().cpu().clone() for name, matrix in inputs.items()}
        return cls(copies, recording_fingerprints(Signal(call.data, call.lengths)))

    def are_in(self, hsmm: HiddenSemiMarkov, may_differ_in_length: bool) -> bool:
        """Return whether an HSMM has these inputs, on the frames that both have."""
        for name, fitted in self.inputs.items():
            actual = getattr(hsmm, name)
            if actual is None or not (may_differ_in_length or len(actual) == len(fitted)):
                return False
            if not _are_close(actual[: len(fitted)], fitted[: len(actual)], TOLERANCE):
                return False
        return True

    def are_reused_by(self, hsmm: HiddenSemiMarkov) -> bool:
        """Return whether the first recording of an HSMM gets inputs of the first fitted recording.

        One column is enough, if it varies. Columns that are constant may agree by chance.
        """
        num_frames = min(int(hsmm.lengths[0]), int(self.fingerprints[1, 0]))
        for name, fitted in self.inputs.items():
            actual, expected = getattr(hsmm, name)[:num_frames].cpu(), fitted[:num_frames]
            if actual.shape != expected.shape:
                return True
            is_same = torch.isclose(actual.double(), expected.double()).all(0)
            if is_same.all() or (is_same & (expected != expected[0]).any(0)).any():
                return True
        return False


class Reference(NamedTuple):
    """One call of a model, and how the model behaved in that call when it was fitted.

    A reference is complete in itself. It stays valid if the result's classes are renumbered, or if
    the result gets another preparation or other keyword arguments.

    :ivar call: the model with the fitted recordings, or with artificial ones in a loaded result.
    :ivar values: one posterior draw.
    :ivar probe: what the HSMM was like at that draw.
    :ivar details: further entries, which a file does not hold: the groups and the inputs.
    :ivar log_priors: the log prior density of each site.
    :ivar held_inputs: the inputs that the model holds, or None.
    """

    call: BoundModel
    values: Values
    probe: Probe
    details: Probe
    log_priors: dict[str, Tensor]
    held_inputs: HeldInputs | None

    @classmethod
    def take(
        cls, call: BoundModel, values: Values, held_inputs: HeldInputs | None = None
    ) -> "Reference":
        """Run a model, and record how it behaves."""
        values = {name: value.clone() for name, value in values.items()}
        trace = run_model(call, values)
        details = _describe_recordings(trace.hsmm)
        log_priors = {}
        with isolated_state(0), distribution_validation(False):
            for name, site in trace.sites.items():
                with suppress(ValueError):  # a loaded result may lack a prior that was swapped in
                    log_priors[name] = site.log_prob()
        probe = _snapshot(compute_probe(trace, call.data))
        call = call._replace(fixed=dict(call.fixed))  # the default mapping cannot be pickled
        return cls(call, values, probe, _snapshot(details), log_priors, held_inputs)

    def require_unchanged(
        self, use: BoundModel | None, reads_data: bool, priors_of: Iterable[str]
    ) -> None:
        """Raise ``ValueError`` if the model has changed, or holds other recordings' inputs.

        :param use: the model with the recordings to which it is about to be applied, if any.
        :param reads_data: whether the model computes the HSMM's parameters from its data.
        :param priors_of: the sites whose priors matter. Others' priors may have changed, since
            applying posterior draws does not involve them.
        """
        held = self.held_inputs
        is_fitted = use is not None and self._has_fitted_recordings(use)
        expected = self.probe | self.details
        for name in [*(held.inputs if held else ()), *(() if is_fitted else [_GROUPS])]:
            expected.pop(name, None)
        try:
            trace = run_model(self.call, self.values)
        except Exception as error:
            if held is None or use is None:
                raise _changed_model_error(f"it now raises {error!r}") from error
            # The user has probably replaced the inputs by those of recordings of another length.
            # Then only what does not depend on the recordings can be compared.
            trace = run_model(use, self.values)
            is_comparable = not (reads_data or use.kwargs)
            expected = {
                name: entry
                for name, entry in self.probe.items()
                if is_comparable and name not in (_OBSERVED, _TRANSFORM)
            }

        actual = compute_probe(trace, self.call.data) | _describe_recordings(trace.hsmm)
        for site in priors_of:
            with isolated_state(0):
                actual[f"prior of {site!r}"] = trace.sites[site].log_prob()
            expected[f"prior of {site!r}"] = self.log_priors[site]
        if changed := differences(actual, expected, TOLERANCE):
            raise _changed_model_error(f"it differs in its {abridge(changed, 3)}")
        if held is None or use is None:
            return
        if is_fitted and not held.are_in(trace.hsmm, may_differ_in_length=True):
            raise _changed_model_error("it holds other inputs for these recordings")
        if not is_fitted and held.are_in(trace.hsmm, may_differ_in_length=False):
            self._require_other_inputs(held, use)

    def require_same_inputs(self) -> None:
        """Raise ``ValueError`` if the model computes other inputs; quicker than a full check."""
        actual = _describe_recordings(run_model(self.call, self.values).hsmm)
        if changed := differences(actual, self.details, TOLERANCE):
            raise _changed_model_error(f"it differs in its {abridge(changed)}")

    def _require_other_inputs(self, held: HeldInputs, use: BoundModel) -> None:
        """Raise ``ValueError`` if new recordings would get the inputs of the fitted ones.

        A model that still holds those inputs may yet pick others, as by a recording's name.
        """
        refusal = ValueError(
            f"The model holds the {' and '.join(held.inputs)} of the fitted recordings, in a "
            "global or a closure, and would apply them to these other recordings. Make them an "
            "argument of the model, and give each set of recordings its own in model_kwargs."
        )
        try:
            hsmm = run_model(use, self.values).hsmm
        except Exception as error:
            raise refusal from error
        if held.are_reused_by(hsmm):
            raise refusal

    def _has_fitted_recordings(self, use: BoundModel) -> bool:
        """Return whether some recordings agree with the fitted ones, wherever both have values."""
        if self.held_inputs is None and _GROUPS not in self.details:
            return False  # the answer does not matter
        data, fitted = use.data[: len(self.call.data)], self.call.data[: len(use.data)]
        if data.shape == fitted.shape:
            is_equal = torch.isclose(data, fitted.to(data))
            if is_equal.any() and (is_equal | data.isnan() | fitted.to(data).isnan()).all():
                return True
        if self.held_inputs is None:
            return False
        actual = recording_fingerprints(Signal(use.data, use.lengths))
        expected = self.held_inputs.fingerprints[:, : actual.size(1)]
        return expected.shape == actual.shape and torch.allclose(actual, expected)


def run_model(call: BoundModel, values: Values, with_gradients: bool = False) -> ModelTrace:
    """Execute a model at these values, without validation and without changing global state."""
    values = {name: value.to(call.data.device) for name, value in values.items()}
    with isolated_state(0), distribution_validation(False), torch.set_grad_enabled(with_gradients):
        return call.execute(values)


def artificial_data(like: Tensor) -> Tensor:
    """Return varied values between 0 and 1, which are the same on every machine.

    :param like: a matrix with the shape, dtype and device that the result should have.
    """
    index = torch.arange(1, 1 + ARTIFICIAL_PERIOD * like.size(1), dtype=torch.float64)
    period = (index * (5**0.5 - 1) / 2).frac().view(ARTIFICIAL_PERIOD, -1).to(like)
    return period[torch.arange(len(like), device=like.device) % ARTIFICIAL_PERIOD]


def compute_probe(trace: ModelTrace, data: Tensor) -> Probe:
    """Describe all that decides the likelihood of recordings, apart from their groups and inputs.

    :param data: the data with which the model was called.
    """
    hsmm, observed = trace.hsmm, trace.observed_data
    emission = base_distribution(hsmm.emission)
    with isolated_state(0), distribution_validation(False):
        tables = hsmm.log_tables()
        entries: dict[str, Any] = {
            "bounds on durations": f"{hsmm.min_duration}..{hsmm.max_duration}",
            "censoring": hsmm.censored,
            "stretching": str(bool(hsmm.stretch)),
            "emission's family": type(emission).__name__,
            "initial probabilities": tables.initial.exp(),
            "transition probabilities": tables.transition.exp(),
            "duration probabilities": tables.duration.exp(),
            "transition weights": hsmm.transition_weights,
        }
        with suppress(RuntimeError):  # not every distribution implements its moments
            entries |= {
                "emission's means": hsmm.emission.mean,
                "emission's variances": hsmm.emission.variance,
            }
        if type(emission) is LinearGaussian:
            entries["emission's precision"] = emission.precision
            entries["emission's slopes"] = emission.slopes()
        else:
            # Densities at a few frames show any further parameters, such as correlations.
            varied = artificial_data(observed.new_empty((2, observed.size(1)), dtype=data.dtype))
            frames = [torch.ones_like(varied[0]), 0 * varied[0], varied[0], 4 * varied[1] - 2]
            with suppress(RuntimeError, ValueError):  # a frame may be outside an unstated support
                log_densities = [log_prob_observed(hsmm.emission, frame) for frame in frames]
                entries["emission's densities"] = torch.stack(log_densities)

        entries[_OBSERVED] = observed[:: max(1, len(observed) // NUM_PROBED_FRAMES)]
        # A transform, such as clipping, may change only a few frames.
        entries[_TRANSFORM] = torch.zeros(())
        if observed is not data and observed.shape == data.shape:
            entries[_TRANSFORM] = (observed.to(data) - data).abs().nansum()
    return {name: entry for name, entry in entries.items() if entry is not None}


def differences(actual: Probe, expected: Probe, tolerance: float) -> list[str]:
    """Return the names of the entries of ``expected`` that ``actual`` lacks or does not match."""
    changed = []
    for name, entry in expected.items():
        other = actual.get(name)
        if isinstance(entry, str):
            is_same = isinstance(other, str) and entry == other
        else:
            is_same = isinstance(other, Tensor) and _are_close(other, entry, tolerance)
        if not is_same:
            changed.append(name)
    return changed


def matches_format_2_probe(probe: Probe, saved: Tensor) -> bool:
    """Compare a probe with that of a file of format 1 or 2, which is some entries in one vector.

    If the emission lacks its moments, that vector has the log density of a frame of ones instead.
    """
    entries: dict[str, Any] = dict(probe)
    if "emission's means" not in entries and "emission's densities" in entries:
        at_ones = entries["emission's densities"][0]
        entries |= {"emission's means": at_ones, "emission's variances": at_ones}
    names = [f"{part} probabilities" for part in ("initial", "transition", "duration")]
    names += ["emission's means", "emission's variances", "transition weights", "emission's slopes"]
    vector = torch.cat([entries[name].double().flatten() for name in names if name in entries])
    return vector.shape == saved.shape and torch.allclose(
        vector, saved.to(vector), rtol=FILE_TOLERANCE, atol=FILE_TOLERANCE, equal_nan=True
    )


def _describe_recordings(hsmm: HiddenSemiMarkov) -> Probe:
    """Return an HSMM's inputs and groups, by the argument's name.

    Inputs that are one throughout suit any recordings, so they are described by a word.
    """
    entries: Probe = {} if hsmm.groups is None else {_GROUPS: hsmm.groups}
    for name, inputs in {
        "inputs": hsmm.inputs,
        "transition_inputs": hsmm.transition_inputs,
    }.items():
        if inputs is not None:
            entries[name] = "ones" if (inputs == 1).all() else inputs
    return entries


def _snapshot(probe: Probe) -> Probe:
    """Copy a probe's tensors, which may be the user's own, without filling in broadcast axes."""
    return {
        name: entry
        if isinstance(entry, str)
        else _unbroadcast(entry).detach().clone().expand(entry.shape)
        for name, entry in probe.items()
    }


def _unbroadcast(tensor: Tensor) -> Tensor:
    """Return a view in which each axis that ``expand`` has widened has size one."""
    return tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]


def _are_close(actual: Tensor, expected: Tensor, tolerance: float) -> bool:
    """Compare tensors relative to each element's size plus the mean size, so in any units."""
    if actual.shape != expected.shape:
        return False
    expected = _unbroadcast(expected).double()
    mean_size = float(expected.nan_to_num(0.0, 0.0, 0.0).abs().mean().nan_to_num())
    actual = _unbroadcast(actual).to(expected)
    return torch.allclose(actual, expected, tolerance, tolerance * mean_size, equal_nan=True)


def _changed_model_error(symptom: str) -> ValueError:
    """Build the error for a model that has changed since the fit."""
    return ValueError(
        f"The model is no longer the one that was fitted: at the fitted values {symptom}. "
        "Something that it reads has changed, such as a global, a tensor or a network. Restore "
        "that, or fit again. To keep several fits, build each model in a function of its own, so "
        "that it has its own variables, and pass what describes the recordings in model_kwargs."
    )
