"""Format 1 of a saved result; docs/files.md describes it."""

import dataclasses
import os
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..archive import read_archive, write_archive
from ..distributions.frames import log_prob_seen
from ..distributions.gaussian import is_family, unwrap
from ..features import ExactFeatures, RandomFourierFeatures
from ..infer.program import Model
from ..models import RFFHSMM, MotionModel
from ..ops.segments import Segments
from ..preparation import Preparation
from .fitted import Fitted

_CLASSES = {
    cls.__name__: cls for cls in (RFFHSMM, MotionModel, RandomFourierFeatures, ExactFeatures)
}
_PRIORS = {
    "Cauchy": ("loc", "scale"),
    "Dirichlet": ("concentration",),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "HalfCauchy": ("scale",),
    "HalfNormal": ("scale",),
    "InverseGamma": ("concentration", "rate"),
    "Laplace": ("loc", "scale"),
    "LogNormal": ("loc", "scale"),
    "Normal": ("loc", "scale"),
    "StudentT": ("df", "loc", "scale"),
    "Uniform": ("low", "high"),
    "Wishart": ("df", "scale_tril"),
}
_PUBLIC = ("samples", "log_likelihood", "chain_distance", "class_names", "notes", "interrupted")
_PRIVATE = ("lengths", "names", "fps", "known")


class _NeedsCode(Exception):
    """The object cannot be rebuilt from data alone."""


def write_result(path: str | os.PathLike[str], result: dict[str, Any]) -> None:
    fitted: Fitted = result["_fitted"]
    try:
        model = _describe(fitted.model)
    except _NeedsCode:
        model = None
    times = result["_times"]
    content = {
        **{name: result[name] for name in _PUBLIC},
        **{name: result[f"_{name}"] for name in _PRIVATE},
        "times": None if times is None else [torch.tensor(part) for part in times],
        "segments": result["_segments"]._asdict(),
        "model": model,
        "preparation": dataclasses.asdict(fitted.preparation),
        "latent": list(fitted.latent),
        "numbers": fitted.numbers,
        "best_chain": fitted.best_chain,
        "reads_data": fitted.reads_data,
        "probe": None
        if fitted.model is None or fitted.reads_data
        else _probe(fitted, result["_lengths"]),
    }
    write_archive(path, "model", _plain(content))


def read_result(path: str | os.PathLike[str], model: Model | None) -> dict[str, Any]:
    content = read_archive(path, "model")
    try:
        fitted = Fitted(
            _rebuild(content["model"]) if model is None else model,
            Preparation(**content["preparation"]),
            {name: content["samples"][name] for name in content["latent"]},
            content["numbers"],
            content["best_chain"],
            content["reads_data"],
        )
        times, probe = content["times"], content["probe"]
        result = {
            **{name: content[name] for name in _PUBLIC},
            **{f"_{name}": content[name] for name in _PRIVATE},
            "_times": None if times is None else [part.numpy() for part in times],
            "_segments": Segments(**content["segments"]),
            "_fitted": fitted,
        }
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Copy the file again.") from None
    if model is not None and probe is not None:
        try:
            found = _probe(fitted, content["lengths"])
        except (ValueError, RuntimeError) as error:
            raise ValueError(
                f"This is not the model that {path} was fitted with: {error}"
            ) from None
        if found.shape != probe.shape or not torch.allclose(found, probe, 1e-3, 1e-3, True):
            raise ValueError(
                f"This is not the model that {path} was fitted with: at the saved values it gives "
                "other densities. Check its features, their seed and its durations."
            )
    return result


@torch.no_grad()
def _probe(fitted: Fitted, lengths: list[int]) -> Tensor:
    """Densities at the best draw, by which a model that is passed again is recognised."""
    data, sizes = fitted.blank(lengths)
    hsmm = fitted.run(data, sizes).hsmm
    try:
        emission = hsmm.emission.mean, hsmm.emission.variance
    except NotImplementedError:
        emission = (log_prob_seen(hsmm.emission, data[0]),) * 2
    parts = [*(table.exp() for table in hsmm._log_tables()), *emission]
    return torch.cat([part.double().flatten() for part in parts])


def _plain(item: Any) -> Any:
    """NumPy scalars as Python's, which a weights-only load accepts."""
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, list):
        return [_plain(value) for value in item]
    return item.item() if isinstance(item, np.generic) else item


def _describe(item: Any) -> Any:
    if item is None or isinstance(item, bool | int | float | str | np.generic | Tensor):
        return item
    if type(item) in _CLASSES.values():
        fields = {name: _describe(value) for name, value in vars(item).items()}
        return {"class": type(item).__name__, "fields": fields}
    if isinstance(item, Distribution):
        base = unwrap(item)
        for family, names in _PRIORS.items():
            if is_family(base, family):
                return {"prior": family, "fields": {name: getattr(base, name) for name in names}}
    raise _NeedsCode


def _rebuild(item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    if "prior" in item:
        return getattr(dist, item["prior"])(
            **{n: item["fields"][n] for n in _PRIORS[item["prior"]]}
        )
    # Not through the constructor: the saved random features must come back, not new ones.
    rebuilt = object.__new__(_CLASSES[item["class"]])
    vars(rebuilt).update({name: _rebuild(value) for name, value in item["fields"].items()})
    return rebuilt
