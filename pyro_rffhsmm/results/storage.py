"""The model file; docs/files.md describes it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_rffhsmm.distributions.gaussian import regression_of
from pyro_rffhsmm.distributions.support import log_prob_seen
from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.results.describing import describe_model, rebuild
from pyro_rffhsmm.results.diagnostics import SamplingRecord
from pyro_rffhsmm.results.fitted import Fitted
from pyro_rffhsmm.results.keywords import describe_keywords, rebuild_keywords, unsaved
from pyro_rffhsmm.results.levels import Levels
from pyro_rffhsmm.results.merging import Merging
from pyro_rffhsmm.results.migrations import FORMAT_VERSION, migrate
from pyro_rffhsmm.results.segmentation import Segmentation
from pyro_rffhsmm.signals.pieces import Pieces
from pyro_rffhsmm.signals.preparation import Preparation
from pyro_rffhsmm.signals.steps import STEPS
from pyro_rffhsmm.sweep.tracing.program import Model
from pyro_rffhsmm.util.archive import FilePath, read_archive, write_archive

_AS_THEY_ARE = (
    "samples",
    "log_likelihood",
    "chain_distance",
    "class_names",
    "notes",
    "interrupted",
    "background",
)
PROBE_TOLERANCE = 1e-3  # float32 differs by less between machines, and another model by far more


def write_result(path: FilePath, fields: Mapping[str, Any]) -> None:
    """:param fields: those of a ``Result``."""
    fitted: Fitted = fields["fitted"]
    segmentation: Segmentation = fields["segmentation"]
    times = segmentation.times
    kwargs = describe_keywords(fitted.kwargs)
    can_probe = fitted.model is not None and not (
        fitted.reads_data or unsaved(rebuild_keywords(kwargs))
    )
    content = {
        **{name: fields[name] for name in _AS_THEY_ARE},
        "record": fields["record"]._asdict(),
        "segments": segmentation.segments._asdict(),
        "known": segmentation.known,
        "lengths": segmentation.lengths,
        "names": segmentation.names,
        "times": None if times is None else [torch.tensor(part) for part in times],
        "fps": segmentation.fps,
        "pieces": segmentation.pieces._asdict(),
        "model": describe_model(fitted.model),
        "preparation": _describe_preparation(fitted.preparation),
        "latent": list(fitted.latent),
        "numbers": fitted.numbers,
        "best_chain": fitted.best_chain,
        "reads_data": fitted.reads_data,
        "model_kwargs": kwargs,
        "informed": fitted.informed,
        "by_position": fitted.by_position,
        "levels": fitted.levels and fitted.levels._asdict(),
        "merged_into": fitted.merging.into,
        "probe": _probe(fitted, segmentation.lengths) if can_probe else None,
    }
    write_archive(path, "model", FORMAT_VERSION, _without_numpy(content))


def read_result(path: FilePath, model: Model | None) -> dict[str, Any]:
    """The fields of a ``Result``."""
    content = read_archive(path, "model", FORMAT_VERSION)
    try:
        content = migrate(content)
        fitted = Fitted(
            model=rebuild(content["model"]) if model is None else model,
            preparation=_rebuild_preparation(content["preparation"]),
            latent={name: content["samples"][name] for name in content["latent"]},
            numbers=content["numbers"],
            best_chain=content["best_chain"],
            reads_data=content["reads_data"],
            kwargs=rebuild_keywords(content["model_kwargs"]),
            informed=content["informed"],
            by_position=content["by_position"],
            levels=content["levels"] and Levels(**content["levels"]),
            merging=Merging(content["merged_into"], len(content["class_names"])),
        )
        times, probe = content["times"], content["probe"]
        segmentation = Segmentation(
            segments=Segments(**content["segments"]),
            known=content["known"],
            lengths=content["lengths"],
            names=content["names"],
            times=None if times is None else [part.numpy() for part in times],
            fps=content["fps"],
            pieces=Pieces(**content["pieces"]),
        )
        plain = {name: content[name] for name in _AS_THEY_ARE}
        record = SamplingRecord(**content["record"])
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Copy the file again.") from None
    if model is not None and probe is not None:
        _require_same_model(path, fitted, segmentation.lengths, probe)
    return plain | {"record": record, "fitted": fitted, "segmentation": segmentation}


def _describe_preparation(preparation: Preparation) -> dict[str, Any]:
    keys = {kind: key for key, kind in STEPS.items()}
    steps = [{"step": keys[type(step)], "fields": vars(step)} for step in preparation.steps]
    plain = {
        field.name: getattr(preparation, field.name) for field in dataclasses.fields(preparation)
    }
    return plain | {"steps": steps}


def _rebuild_preparation(saved: dict[str, Any]) -> Preparation:
    steps = tuple(STEPS[step["step"]](**step["fields"]) for step in saved["steps"])
    return dataclasses.replace(Preparation(**saved), steps=steps)


def _require_same_model(path: FilePath, fitted: Fitted, lengths: list[int], probe: Tensor) -> None:
    refusal = f"This is not the model that {path} was fitted with"
    try:
        found = _probe(fitted, lengths)
    except (ValueError, RuntimeError, TypeError) as error:
        raise ValueError(f"{refusal}: {error}") from None
    if found.shape != probe.shape or not torch.allclose(
        found, probe, rtol=PROBE_TOLERANCE, atol=PROBE_TOLERANCE, equal_nan=True
    ):
        raise ValueError(
            f"{refusal}: at the saved values it gives other densities. Check its features, their "
            "seed and its durations."
        )


@torch.no_grad()
def _probe(fitted: Fitted, lengths: list[int]) -> Tensor:
    """Densities at the best draw, by which a model that is passed again is recognised."""
    blank = fitted.blank(lengths)
    hsmm = fitted.run(blank).hsmm
    try:
        emission = hsmm.emission.mean, hsmm.emission.variance
    except NotImplementedError:
        emission = (log_prob_seen(hsmm.emission, blank.data[0]),) * 2
    parts: list[Tensor | None] = [*(table.exp() for table in hsmm.log_tables()), *emission]
    regression = regression_of(hsmm.emission)
    parts += [hsmm.transition_weights, None if regression is None else regression.slopes()]
    return torch.cat([part.double().flatten() for part in parts if part is not None])


def _without_numpy(item: Any) -> Any:
    """NumPy scalars as Python's, which a weights-only load accepts."""
    if isinstance(item, dict):
        return {key: _without_numpy(value) for key, value in item.items()}
    if isinstance(item, list):
        return [_without_numpy(value) for value in item]
    return item.item() if isinstance(item, np.generic) else item
