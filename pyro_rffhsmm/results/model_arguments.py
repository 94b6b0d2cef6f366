"""The model's keyword arguments, and checks that a fit applies to new recordings.

A model is called as ``model(data, lengths, **model_kwargs)``. Some keyword arguments are settings,
such as a noise level. Others describe the recordings, such as each recording's subject or a
stimulus for each frame. The first half of this module carries these arguments over to new
recordings, copies and slices them, and encodes them for the model file. A *scalar* here is None or
a Python bool, int, float or string.

The second half concerns *effects*. These are the parameters that belong to one *group* (recordings
that share parameters, such as one subject's), or to one column of the *inputs* (covariates with a
row for each frame, on which emissions or transitions are regressed). If a group had no recordings
in the fit, or an input was always zero, its effects are only draws from their prior. The checks
here detect a prediction that would use such effects, or would give one subject the effects of
another.

A *result* is the object that a fit returns, and N is the number of recordings.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.ops.types import locate_frame
from pyro_rffhsmm.signals.steps.base import Signal
from pyro_rffhsmm.sweep.tracing import ModelKwargs
from pyro_rffhsmm.util.notes import Note, NoteKind, abridge

# NumPy's codes for the dtypes of arrays and table columns that a model file can hold: boolean,
# signed integer and floating point.
NUMERIC_DTYPE_KINDS = "bif"

# The last sentence of each message about effects that are not known.
ADAPT_ADVICE = "To infer a new subject's effects, use pyro_rffhsmm.adapt(result, sequences, sites)."

# The warning for new recordings if the model seems to choose each recording's effects by its index
# in the list of recordings.
EFFECTS_BY_POSITION_WARNING = Note.warning(
    NoteKind.PREDICTION,
    "The model gives each recording its effects by its place in the list, so these get those of "
    "the fitted recordings in their places. That is right only for the same subjects. "
    f"{ADAPT_ADVICE}",
)


class NotSaved:
    """The placeholder, in a loaded result, for an argument that the model file could not hold."""


# Carrying over, copying and slicing the arguments


def kwargs_for_new_recordings(
    fitted_kwargs: ModelKwargs, new_kwargs: ModelKwargs | None
) -> ModelKwargs:
    """Return the keyword arguments of the fit, overridden by those passed with new recordings.

    :raises ValueError: if an argument of the fit is not a scalar and has no new value. Only scalars
        carry over, because anything else may describe the fitted recordings.
    """
    new_kwargs = dict(new_kwargs or {})
    missing = [
        name
        for name, value in fitted_kwargs.items()
        if name not in new_kwargs and not _is_scalar(value)
    ]
    if missing:
        raise ValueError(
            f"The model was fitted with {abridge(missing)} in model_kwargs. Pass the values for "
            f"these recordings: model_kwargs={{{missing[0]!r}: ...}}."
        )
    return {**fitted_kwargs, **new_kwargs}


def copy_model_kwargs(kwargs: ModelKwargs) -> ModelKwargs:
    """Return the arguments, with copies of all tensors, arrays, tables and built-in containers.

    A result keeps such copies, because the user may change the originals after the fit.
    """

    def copy(value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.detach().clone()
        if isinstance(value, np.ndarray | pd.DataFrame | pd.Series | set):
            return value.copy()
        if type(value) is dict:
            return {key: copy(item) for key, item in value.items()}
        return type(value)(map(copy, value)) if type(value) in (list, tuple) else value

    return {name: copy(value) for name, value in kwargs.items()}


def num_rows(value: Any) -> int:
    """Return the length of a list, tuple, table, array or tensor; zero if the value has no axis."""
    return len(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0 else 0


def select_rows(value: Any, rows: slice | np.ndarray) -> Any:
    """Slice a list, tuple, table, array or tensor along its first axis, by position."""
    return getattr(value, "iloc", value)[rows]


def kwargs_for_one_frame(kwargs: ModelKwargs, lengths: Tensor, frame: int) -> ModelKwargs:
    """Return the arguments with which to call the model on one frame, as a recording by itself.

    Each argument is cut down according to its length, by the first of these rules that applies:

    - An argument with a row for each frame keeps only this frame's row.
    - An argument with an entry for each recording keeps only the entry of this frame's
      recording. In a list or tuple of matrices, that entry is then cut down to this frame's row.
    - Any other argument is unchanged.

    :param lengths: the lengths of the recordings that ``kwargs`` describe; (N,).
    :param frame: an index into those recordings laid end to end.
    """
    recording, frame_in_recording = locate_frame(frame, lengths)

    def restrict(value: Any) -> Any:
        """Cut one argument down to the frame or its recording."""
        if num_rows(value) == int(lengths.sum()):
            return select_rows(value, slice(frame, frame + 1))
        if num_rows(value) != len(lengths):
            return value
        selected = select_rows(value, slice(recording, recording + 1))
        if isinstance(selected, list | tuple) and np.ndim(selected[0]) == 2:
            # The argument is a list with one matrix (frames, inputs) for each recording.
            return [selected[0][frame_in_recording : frame_in_recording + 1]]
        return selected

    return {name: restrict(value) for name, value in kwargs.items()}


def kwargs_for_longer_recording(
    kwargs: ModelKwargs, lengths: Tensor, num_further: int
) -> ModelKwargs | None:
    """Return the arguments with which to call the model if the last recording had more frames.

    An argument with a row for each frame is extended by repeating its rows. A scalar, or a flat
    argument with an entry for each recording, is unchanged.

    :param lengths: the lengths of the recordings that ``kwargs`` describe; (N,).
    :returns: the arguments, or None if one of them is of neither kind.
    """
    num_frames = int(lengths.sum())
    rows = np.arange(num_frames + num_further) % num_frames
    longer = dict(kwargs)
    for name, value in kwargs.items():
        is_list = isinstance(value, list | tuple)
        if num_rows(value) == num_frames:
            longer[name] = [value[row] for row in rows] if is_list else select_rows(value, rows)
        elif num_rows(value) == len(lengths):
            if any(map(num_rows, value)) if is_list else value.ndim > 1:
                return None
        elif not (_is_scalar(value) or getattr(value, "ndim", None) == 0):
            return None
    return longer


# Encoding the arguments for the model file


def encode_model_kwargs(kwargs: ModelKwargs) -> dict[str, tuple[str, Any]]:
    """Convert the arguments to data that ``torch.load(weights_only=True)`` can read.

    :returns: for each argument a pair ``(kind, data)``, where ``kind`` tells
        ``decode_model_kwargs`` how to restore it. Tensors, scalars, and lists and tuples of scalars
        are saved. So are arrays and tables with NumPy's boolean, signed integer or float dtypes, if
        a table's columns have distinct scalar names; its index is lost. The rest are "not saved".
    """
    encoded: dict[str, tuple[str, Any]] = {}
    for name, value in kwargs.items():
        if isinstance(value, np.ndarray) and value.dtype.kind in NUMERIC_DTYPE_KINDS:
            encoded[name] = "array", torch.tensor(value.copy())
        elif isinstance(value, pd.DataFrame | pd.Series) and _is_savable_table(value):
            kind = "series" if isinstance(value, pd.Series) else "table"
            encoded[name] = kind, pd.DataFrame(value).to_dict("list")
        elif isinstance(value, Tensor) or _is_scalar(value) or _is_list_of_scalars(value):
            encoded[name] = "as it is", value
        else:
            encoded[name] = "not saved", None
    return encoded


def decode_model_kwargs(encoded: Mapping[str, tuple[str, Any]]) -> ModelKwargs:
    """Undo ``encode_model_kwargs``. An argument that was not saved becomes a ``NotSaved``."""
    decoders: dict[str, Callable[[Any], Any]] = {
        "array": Tensor.numpy,
        "table": pd.DataFrame,
        "series": lambda columns: pd.DataFrame(columns).iloc[:, 0],
        "as it is": lambda value: value,
        "not saved": lambda _: NotSaved(),
    }
    return {name: decoders[kind](data) for name, (kind, data) in encoded.items()}


def unsaved_argument_names(kwargs: ModelKwargs) -> list[str]:
    """Return the names of the arguments whose value is the placeholder ``NotSaved``."""
    return [name for name, value in kwargs.items() if isinstance(value, NotSaved)]


def _is_savable_table(value: pd.DataFrame | pd.Series) -> bool:
    """Return whether the columns are NumPy bool, signed int or float, with unique scalar names."""
    table = pd.DataFrame(value)
    is_numeric = all(
        isinstance(dtype, np.dtype) and dtype.kind in NUMERIC_DTYPE_KINDS for dtype in table.dtypes
    )
    return is_numeric and table.columns.is_unique and all(map(_is_scalar, table.columns.tolist()))


def _is_list_of_scalars(value: Any) -> bool:
    """Return whether the value is a built-in list or tuple that holds only scalars."""
    return type(value) in (list, tuple) and all(map(_is_scalar, value))


def _is_scalar(value: object) -> bool:
    """Return whether the value is None or a built-in bool, int, float or string."""
    return value is None or type(value) in (bool, int, float, str)


# Checking that the effects which new recordings need were fitted


def effects_in_use(hsmm: HiddenSemiMarkov) -> dict[str, Tensor]:
    """Find the groups and the input columns that are used by the recordings of ``hsmm``.

    :returns: boolean vectors, keyed by the name of the distribution's argument. Under "inputs" and
        "transition_inputs" they say which columns are non-zero in some frame, and under "groups"
        which groups have a recording. A key is absent if the distribution has no such inputs, or
        has only one group.
    """
    inputs = {"inputs": hsmm.inputs, "transition_inputs": hsmm.transition_inputs}
    in_use = {name: (matrix != 0).any(0) for name, matrix in inputs.items() if matrix is not None}
    if hsmm.groups is not None and hsmm.num_groups > 1:
        in_use["groups"] = hsmm.groups.bincount(minlength=hsmm.num_groups) > 0
    return in_use


def require_known_effects(hsmm: HiddenSemiMarkov, known_effects: Mapping[str, Tensor]) -> None:
    """Raise ``ValueError`` if the recordings use a group or an input column that the fit did not.

    :param hsmm: the distribution of the new recordings.
    :param known_effects: the groups and input columns that the fitted recordings used, as
        ``effects_in_use`` returns them. A key that is absent from this mapping is not checked.
    """
    hsmm.check_recordings()
    for name, in_use in effects_in_use(hsmm).items():
        was_fitted = known_effects.get(name, in_use)
        unknown = (in_use.cpu() & ~was_fitted.cpu()).nonzero()[:, 0].tolist()
        if unknown:
            if name == "groups":
                reason = f"Group {unknown[0]} had no recordings"
            else:
                reason = f"Column {unknown[0]} of {name} was zero throughout"
            raise ValueError(f"{reason} in the fit, so its effects are not known. {ADAPT_ADVICE}")


def assigns_effects_by_position(hsmm: HiddenSemiMarkov, kwargs: ModelKwargs) -> bool:
    """Guess whether the model chooses a recording's effects by its index in the list of recordings.

    An example is ``groups=torch.arange(len(lengths))``. Such a model gives the first new recording
    the effects of the first fitted recording, whoever its subject is. A model that takes each
    recording's subject from a keyword argument does not have this fault.

    An argument *identifies* the recordings if it has N rows, and iterating over it gives N items
    that print differently. (A DataFrame's items are its column names.) The guess is True in three
    cases, in which no keyword argument seems to make the assignment:

    - There are several groups, and no argument is a list, tuple, table, array or tensor with rows.
    - There are several groups, each recording is alone in its group, and no argument identifies
      the recordings.
    - There are several recordings, and each has a column of ``hsmm.inputs`` that only it uses. No
      argument identifies the recordings, and no argument is a matrix with at least N columns
      (which could be the source of those inputs).

    :param hsmm: the distribution of the fitted recordings.
    :param kwargs: the keyword arguments of the fit.
    """
    num_recordings = len(hsmm.lengths)
    array_arguments = [value for value in kwargs.values() if num_rows(value)]
    has_identifiers = any(
        len(value) == num_recordings and len(set(map(str, value))) == num_recordings
        for value in array_arguments
    )

    if hsmm.groups is not None and hsmm.num_groups > 1:
        if not array_arguments:  # the groups cannot have come from an argument
            return True
        has_group_per_recording = effects_in_use(hsmm)["groups"].sum() == num_recordings
        if has_group_per_recording and not has_identifiers:
            return True

    # Effects can also be assigned through one-hot inputs, with a column for each recording.
    if hsmm.inputs is None or has_identifiers or num_recordings == 1:
        return False
    inputs_by_recording = hsmm.inputs.split(hsmm.lengths.tolist())
    uses_column = torch.stack([(inputs != 0).any(0) for inputs in inputs_by_recording])
    is_exclusive_column = uses_column.sum(0) == 1
    has_column_per_recording = bool(uses_column[:, is_exclusive_column].any(1).all())
    return has_column_per_recording and not any(
        getattr(value, "ndim", 0) == 2 and value.shape[1] >= num_recordings
        for value in array_arguments
    )


def recording_fingerprints(signal: Signal) -> Tensor:
    """Return two numbers for each recording by which it can be recognised later.

    :param signal: the model's ``data`` (the recordings end to end) and ``lengths``.
    :returns: (2, N), in float64 on the CPU. The first row is the sum of each recording's values,
        ignoring NaN, and the second is its length.
    """
    sums = signal.sum_by_recording(signal.data.nansum(1, dtype=torch.float64))
    return torch.stack([sums, signal.lengths]).cpu()


class FittedShapeGuard(Messenger):
    """A Pyro handler that raises ``ValueError`` if a fitted value does not have its site's shape.

    ``FittedModel`` uses it when it runs a model that has effects, with the sites set to their
    fitted values. The shapes can differ on new recordings if a site's size depends on the
    recordings, as when each recording is a group.
    """

    def __exit__(self, error_type: Any, error: Any, traceback: Any) -> None:
        """Add advice to an ``IndexError``, whose likely cause is a subject that was not fitted."""
        if isinstance(error, IndexError):
            error.add_note(f"Is a subject's number beyond those that were fitted? {ADAPT_ADVICE}")
        super().__exit__(error_type, error, traceback)

    def _pyro_post_sample(self, msg: Any) -> None:
        """Raise ``ValueError`` if a latent site's value does not have its distribution's shape."""
        if msg["is_observed"] or site_is_subsample(msg) or not hasattr(msg["fn"], "shape"):
            return
        if msg["value"].shape != msg["fn"].shape():
            raise ValueError(
                f"The site {msg['name']!r} was fitted with shape {tuple(msg['value'].shape)}, but "
                f"these recordings call for {tuple(msg['fn'].shape())}. {ADAPT_ADVICE}"
            )
