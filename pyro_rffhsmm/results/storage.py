"""Write a ``Result`` to a model file, and read it back.

``Result.save`` and ``load`` call this module, and docs/files.md describes the file's keys. The file
is one dictionary of tensors and built-in Python values, so it can be read without running code:

- A built-in model is *encoded* as its class name and its fields. A model cannot be encoded if it
  includes the user's code, or if one of its fields is a prior that cannot be encoded. The user
  passes such a model to ``load`` again. Priors that were swapped in by name are encoded separately,
  and ``load`` swaps them in again.
- The *probe* (see ``results.probe``) serves to check that a model passed to ``load`` is the fitted
  one. The file has no probe if ``load`` could not compute it again: that is, if the result has no
  model, the model needs the recordings, or a keyword argument could not be saved.
- The ``Preparation``, which converts recordings to the model's data, is encoded as a list of its
  steps. Each step is saved with the values that were fitted for it.
- A file in an older format is *migrated* to the present format, one version at a time.

Several keys are not named after the fields that they hold. They keep their names so that existing
files stay readable.
"""

import dataclasses
import inspect
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_rffhsmm.distributions.families import base_distribution
from pyro_rffhsmm.models import RFFHSMM, ExactFeatures, MotionModel, RandomFourierFeatures
from pyro_rffhsmm.models.motion import OFFSET_SCALE, PerformedMotions
from pyro_rffhsmm.ops.types import Segments
from pyro_rffhsmm.results.classes import ClassMerging
from pyro_rffhsmm.results.diagnostics import SamplingRecord
from pyro_rffhsmm.results.model_arguments import (
    decode_model_kwargs,
    encode_model_kwargs,
    unsaved_argument_names,
)
from pyro_rffhsmm.results.prediction import ChainOrigin, FittedModel, private_copy
from pyro_rffhsmm.results.probe import (
    FILE_TOLERANCE,
    HeldInputs,
    Probe,
    Reference,
    artificial_data,
    differences,
    matches_format_2_probe,
)
from pyro_rffhsmm.results.random_intercepts import RandomIntercepts
from pyro_rffhsmm.results.recipe import ModelRecipe, is_factory
from pyro_rffhsmm.results.segmentation import Segmentation
from pyro_rffhsmm.results.unused import UnusedElements
from pyro_rffhsmm.signals.preparation import Pieces, Preparation
from pyro_rffhsmm.signals.steps import STEPS
from pyro_rffhsmm.signals.steps.base import Signal
from pyro_rffhsmm.sweep.priors import split_priors, with_priors
from pyro_rffhsmm.sweep.tracing import Model, select_draw
from pyro_rffhsmm.util.archive import FilePath, read_archive, write_archive
from pyro_rffhsmm.util.global_state import isolated_state
from pyro_rffhsmm.util.notes import abridge

# The fields of `Result` that are saved unchanged, under their own names.
_UNCONVERTED_FIELDS = (
    "samples",
    "log_likelihood",
    "chain_distance",
    "class_names",
    "notes",
    "interrupted",
    "background",
)

# The Python classes of models and features that can be encoded, by the name that the file holds.
_BUILT_IN_TYPES = {
    cls.__name__: cls
    for cls in (RFFHSMM, MotionModel, PerformedMotions, RandomFourierFeatures, ExactFeatures)
}

# The dictionary in a model file, or one that is nested in it.
FileContent = dict[str, Any]


class _NotEncodable(Exception):
    """The error for an object that could not be rebuilt from data alone."""


def write_result(path: FilePath, fields: Mapping[str, Any]) -> None:
    """Write a result to a model file in the present format, replacing any old file atomically.

    :param fields: the fields of the ``Result``, by name.
    """
    fitted: FittedModel = fields["fitted"]
    segmentation: Segmentation = fields["segmentation"]
    fitted.require_unchanged()
    held_inputs = fitted.reference and fitted.reference.held_inputs
    all_times = segmentation.times
    encoded_kwargs = encode_model_kwargs(fitted.kwargs)
    can_probe = (
        fitted.model is not None
        and not fitted.reads_data
        and not unsaved_argument_names(decode_model_kwargs(encoded_kwargs))
    )
    model, priors = (None, {}) if fitted.model is None else split_priors(fitted.model)
    content = {
        **{name: fields[name] for name in _UNCONVERTED_FIELDS},
        "record": fields["record"]._asdict(),
        "segments": segmentation.segments._asdict(),
        "known": segmentation.known,
        "lengths": segmentation.lengths,
        "names": segmentation.names,
        "times": None if all_times is None else [torch.tensor(times) for times in all_times],
        "fps": segmentation.fps,
        "pieces": segmentation.pieces._asdict(),
        "model": _encode_if_possible(model),
        "priors": {name: _encode_if_possible(prior) for name, prior in priors.items()},
        "recipe": fields["recipe"] and fields["recipe"]._asdict(),
        "num_subjects": fitted.num_subjects,
        "preparation": _encode_preparation(fitted.preparation),
        "latent": list(fitted.latent),  # only the names, because the draws are in "samples"
        "numbers": fitted.class_permutations,
        "best_chain": fitted.best_chain,
        "reads_data": fitted.reads_data,
        "model_kwargs": encoded_kwargs,
        "informed": fitted.known_effects,
        "by_position": fitted.positional_fingerprints,
        "levels": fitted.random_intercepts and fitted.random_intercepts._asdict(),
        "merged_into": fitted.merging.reported_labels,
        "origin": fitted.origin._asdict(),
        "probe": _take_reference(fitted, segmentation.lengths).probe if can_probe else None,
        "held_inputs": held_inputs and held_inputs._asdict(),
        "unused_elements": fitted.unused_elements and fitted.unused_elements._asdict(),
    }
    write_archive(path, "model", FORMAT_VERSION, _convert_numpy_scalars(content))


def read_result(path: FilePath, model: Model | None) -> dict[str, Any]:
    """Read a model file of any released format, and return the fields of a ``Result`` by name.

    :param model: the model that the user has passed again, or None to use the file's model. If the
        file has no model either, the result has none. A model that is passed is checked only if the
        file has a probe.
    :raises ValueError: if the file is damaged, is not a model file or comes from a newer release,
        or if ``model`` does not reproduce the file's probe.
    """
    content = read_archive(path, "model", FORMAT_VERSION)
    if model is not None and is_factory(model):
        if not content.get("recipe"):
            raise ValueError(
                f"{path} does not say how to build its model, because it is not from segment or is "
                "from an earlier release. Pass the Pyro model itself, as in MyModel(3, 15, 20, 30)."
            )
        model = ModelRecipe(**content["recipe"]).build(model)
    try:
        content = _migrate(content)
        saved_probe = None if model is None else content["probe"]
        recipe = content["recipe"] and ModelRecipe(**content["recipe"])
        model = _decode_model(content, model)
        held, unused = content["held_inputs"], content["unused_elements"]
        held_inputs = held and HeldInputs(**held)
        fitted = FittedModel(
            model=None if model is None else private_copy(model),
            num_subjects=content["num_subjects"],
            preparation=_decode_preparation(content["preparation"]),
            latent={name: content["samples"][name] for name in content["latent"]},
            class_permutations=content["numbers"],
            best_chain=content["best_chain"],
            reads_data=content["reads_data"],
            kwargs=decode_model_kwargs(content["model_kwargs"]),
            known_effects=content["informed"],
            positional_fingerprints=content["by_position"],
            random_intercepts=content["levels"] and RandomIntercepts(**content["levels"]),
            merging=ClassMerging(content["merged_into"], len(content["class_names"])),
            origin=ChainOrigin(**content["origin"]),
            original_model=model,
            unused_elements=unused and UnusedElements(**unused),
        )
        all_times = content["times"]
        segmentation = Segmentation(
            segments=Segments(**content["segments"]),
            known=content["known"],
            lengths=content["lengths"],
            names=content["names"],
            times=None if all_times is None else [times.numpy() for times in all_times],
            fps=content["fps"],
            pieces=Pieces(**content["pieces"]),
        )
        unconverted = {name: content[name] for name in _UNCONVERTED_FIELDS}
        record = SamplingRecord(**content["record"])
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Copy the file again.") from None
    fitted.reference = _checked_reference(
        path, fitted, segmentation.lengths, held_inputs, saved_probe
    )
    return unconverted | {
        "record": record,
        "recipe": recipe,
        "fitted": fitted,
        "segmentation": segmentation,
    }


# Encoding and decoding


def _encode_if_possible(value: Model | Distribution | None) -> FileContent | None:
    """Encode a model or a prior, or return None if there is none or it cannot be encoded."""
    try:
        return _encode_object(value)
    except _NotEncodable:
        return None


def _decode_model(content: FileContent, given_model: Model | None) -> Model | None:
    """Return the given model or else the file's, with the file's priors swapped in."""
    model = _decode_object(content["model"]) if given_model is None else given_model
    if model is None:
        return None
    model, given_priors = split_priors(model)
    priors = {name: _decode_object(prior) for name, prior in content["priors"].items()}
    return with_priors(model, {**priors, **given_priors})


def _encode_object(value: Any) -> Any:
    """Encode a model, or the value of one of its fields, recursively.

    None, numbers, strings and tensors are unchanged. A built-in model or feature map (see
    ``_BUILT_IN_TYPES``) becomes ``{"class": name, "fields": ...}``, and a distribution of
    Pyro's becomes ``{"prior": family, "fields": ...}``, where the fields are its arguments.

    :raises _NotEncodable: for anything else, including a subclass of a built-in model.
    """
    if value is None or isinstance(value, bool | int | float | str | np.generic | Tensor):
        return value
    if type(value) in _BUILT_IN_TYPES.values():
        fields = {name: _encode_object(field) for name, field in vars(value).items()}
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, Distribution):
        return _encode_prior(base_distribution(value))
    raise _NotEncodable


def _encode_prior(prior: Distribution) -> FileContent:
    """Encode a distribution by those arguments of its constructor that it has as attributes.

    A constructor may accept alternatives, such as ``probs`` or ``logits``. So the optional
    arguments are tried together and then one at a time, until the distribution that is rebuilt has
    the same density at a random value.

    :raises _NotEncodable: if no attempt succeeds, or the distribution is not one of Pyro's.
    """
    family = _prior_family(type(prior).__name__)
    if family is None or not issubclass(family, type(prior)):
        raise _NotEncodable
    parameters = inspect.signature(family).parameters
    names = [name for name in parameters if name != "validate_args" and hasattr(prior, name)]
    required = [name for name in names if parameters[name].default is inspect.Parameter.empty]
    optional = [name for name in names if name not in required]
    for chosen in (names, *([*required, name] for name in reversed(optional))):
        with suppress(TypeError, ValueError, AssertionError, RuntimeError), isolated_state(0):
            fields = {name: _encode_object(getattr(prior, name)) for name in chosen}
            encoded = {"prior": family.__name__, "fields": fields}
            with warnings.catch_warnings(action="ignore"):  # torch's Wishart sampler warns in error
                value = prior.sample()
            if torch.allclose(_decode_object(encoded).log_prob(value), prior.log_prob(value), 1e-3):
                return encoded
    raise _NotEncodable


def _prior_family(name: str) -> type[Distribution] | None:
    """Return the distribution class of this name in ``pyro.distributions``, if there is one."""
    family = getattr(dist, name, None)
    return family if isinstance(family, type) and issubclass(family, Distribution) else None


def _decode_object(encoded: Any) -> Any:
    """Rebuild a model, or the value of one of its fields, from the output of ``_encode_object``."""
    if not isinstance(encoded, dict):
        return encoded
    if "prior" in encoded:
        if (family := _prior_family(encoded["prior"])) is None:
            raise KeyError(encoded["prior"])
        return family(**{name: _decode_object(field) for name, field in encoded["fields"].items()})
    # The constructor is bypassed, because it would draw new random features.
    instance = object.__new__(_BUILT_IN_TYPES[encoded["class"]])
    fields = {name: _decode_object(field) for name, field in encoded["fields"].items()}
    vars(instance).update(fields)
    return instance


def _encode_preparation(preparation: Preparation) -> FileContent:
    """Encode a preparation as a dictionary of its fields.

    Each step becomes ``{"step": key, "fields": ...}``, where ``signals.steps.STEPS`` maps the key
    to the step's Python class.
    """
    key_by_type = {step_type: key for key, step_type in STEPS.items()}
    steps = [{"step": key_by_type[type(step)], "fields": vars(step)} for step in preparation.steps]
    fields = {
        field.name: getattr(preparation, field.name) for field in dataclasses.fields(preparation)
    }
    return fields | {"steps": steps}


def _decode_preparation(encoded: FileContent) -> Preparation:
    """Rebuild a preparation from the output of ``_encode_preparation``."""
    steps = tuple(STEPS[step["step"]](**step["fields"]) for step in encoded["steps"])
    return dataclasses.replace(Preparation(**encoded), steps=steps)


def _convert_numpy_scalars(value: Any) -> Any:
    """Replace the NumPy scalars in nested dictionaries and lists by Python's scalars.

    ``torch.load(weights_only=True)`` refuses NumPy scalars.
    """
    if isinstance(value, dict):
        return {key: _convert_numpy_scalars(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_convert_numpy_scalars(entry) for entry in value]
    return value.item() if isinstance(value, np.generic) else value


# Checking a model that the user passes again


def _take_reference(
    fitted: FittedModel, lengths: list[int], held_inputs: HeldInputs | None = None
) -> Reference:
    """Record how the model behaves on artificial data, at the best chain's last draw.

    :param lengths: the lengths of the fitted recordings.
    """
    data, model_lengths = dataclasses.replace(fitted, reads_data=False).placeholder_signal(lengths)
    call = fitted.bind(Signal(artificial_data(data), model_lengths))
    return Reference.take(call, select_draw(fitted.latent, fitted.best_chain, -1), held_inputs)


def _checked_reference(
    path: FilePath,
    fitted: FittedModel,
    lengths: list[int],
    held_inputs: HeldInputs | None,
    saved_probe: Probe | Tensor | None,
) -> Reference | None:
    """Return a loaded model's reference, or None if the model cannot be run on artificial data.

    :param path: the model file, for the error message.
    :param lengths: the lengths of the fitted recordings.
    :param saved_probe: what the model must reproduce, or None. It is a vector in formats 1 and 2.
    :raises ValueError: if the model does not reproduce ``saved_probe``.
    """
    message = f"This is not the model that {path} was fitted with"
    try:
        reference = _take_reference(fitted, lengths, held_inputs)
    except Exception as error:  # the model is the user's code
        if saved_probe is None:
            return None
        raise ValueError(f"{message}: {error}") from error
    if isinstance(saved_probe, Tensor):
        changed = [] if matches_format_2_probe(reference.probe, saved_probe) else ["densities"]
    else:
        changed = differences(reference.probe, saved_probe or {}, FILE_TOLERANCE)
    if changed:
        raise ValueError(
            f"{message}: at the saved values it differs in its {abridge(changed, 3)}. Check its "
            "features, their seed and its durations."
        )
    return reference


# Older formats


def _migrate(content: FileContent) -> FileContent:
    """Convert a file's content from the format in its "version" key to the present format."""
    for migration in _MIGRATIONS[content["version"] - 1 :]:
        content = migration(content)
    return content


def _migrate_format_1_to_2(content: FileContent) -> FileContent:
    """Add the keys that format 1 lacks, and convert its preparation to a list of steps.

    Format 1 records neither the length of the warm-up nor the divergences of Hamiltonian Monte
    Carlo. The first half of the sweeps are taken to be warm-up, and no divergences are reported.
    """
    record = {
        "num_warmup": content["log_likelihood"].size(1) // 2,
        "divergences": {},
        "params": [],
        "may_rest": content["latent"],
    }
    return content | {
        "record": record,
        "model_kwargs": {},
        "informed": {},
        "by_position": None,
        "background": None,
        "levels": None,
        "merged_into": None,
        "pieces": Pieces.one_per_recording(content["lengths"])._asdict(),
        "preparation": _migrate_format_1_preparation(content["preparation"]),
    }


def _migrate_format_1_preparation(old: FileContent) -> FileContent:
    """Convert format 1's preparation to one with a list of steps.

    Format 1 has fields for three optional steps, in this order: averaging consecutive frames,
    standardising the channels, and taking innovations (the residuals of an autoregression).
    """
    steps = []
    if old["block"] > 1:
        steps.append({"step": "average blocks", "fields": {"size": old["block"]}})
    if old["mean"] is not None:
        fields = {name: old[name] for name in ("mean", "scale", "kept", "lift")}
        steps.append({"step": "standardise", "fields": fields})
    if old["regression"] is not None:
        fields = {"regression": old["regression"], "scale": old["innovation_scale"]}
        steps.append({"step": "innovations", "fields": fields})
    preparation = {name: old[name] for name in ("num_channels", "channels", "dtype")}
    return preparation | {"steps": steps}


def _migrate_format_2_to_3(content: FileContent) -> FileContent:
    """Add the keys that format 2 lacks.

    Format 2 does not say where the chains started. But ``segment``, which is recognised by its
    model and by having prepared the recordings, started all chains from one state.
    """
    model = content["model"] or {}
    is_from_segment = model.get("class") == "PerformedMotions" and content["preparation"]["steps"]
    new: FileContent = {
        "priors": {},
        "recipe": None,
        "num_subjects": 0,
        "held_inputs": None,
        "unused_elements": None,
    }
    if is_from_segment:
        recipe = {
            name: model["fields"][name] for name in ModelRecipe._fields if name in model["fields"]
        }
        block_size = _decode_preparation(content["preparation"]).block_size
        sizes = content["pieces"]["size"]
        new["recipe"] = recipe | {
            "num_frames": sum(sizes) // block_size,
            "subjects": [0] * len(sizes),
        }
    if levels := content["levels"]:
        # Format 2 has each piece's offset but not its subject, and all offsets had the same prior.
        zeros = torch.zeros_like(levels["offsets"][0])
        new["levels"] = levels | {"prior_mean": zeros, "prior_variance": zeros + OFFSET_SCALE**2}
        by_subject = content["samples"]["offsets"][content["best_chain"], -1]
        if is_from_segment:
            distances = (levels["offsets"][:, None] - by_subject).abs().sum(2)
            new["recipe"]["subjects"] = distances.argmin(1).tolist()
    return content | new | {"origin": {"is_shared": bool(is_from_segment)}}


# The first function converts format 1 to format 2, and so on. A new format appends its function.
_MIGRATIONS = [_migrate_format_1_to_2, _migrate_format_2_to_3]
# The format that is written.
FORMAT_VERSION = len(_MIGRATIONS) + 1
