"""Fit a variant of a result's model, starting from that result. This implements ``Result.refit``.

The *base* is the earlier result. The variant sees the same prepared frames, known labels and
subjects. It needs no search, because it starts from the base's most probable segmentation, and so
it also keeps the base's classes with their numbers and names.
"""

import warnings
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from pyro_rffhsmm.auto.background import fitted_means
from pyro_rffhsmm.auto.building import (
    ModelBuilder,
    ModelFactory,
    call_optional,
    check_factory,
    subject_kwargs,
)
from pyro_rffhsmm.auto.defaults import DurationBounds, shrink_covariance
from pyro_rffhsmm.auto.examples import find_examples, with_example_priors
from pyro_rffhsmm.auto.segmenting import IGNORED_SAMPLER_NOTES
from pyro_rffhsmm.auto.subjects import SubjectUse, for_raw_recordings
from pyro_rffhsmm.infer import BlockedGibbs
from pyro_rffhsmm.infer.gibbs import SAMPLING_STAGE
from pyro_rffhsmm.infer.search.starts import WarmStart
from pyro_rffhsmm.ops.types import Segments
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.results.prediction import ChainOrigin, private_copy
from pyro_rffhsmm.signals.recordings import Batch
from pyro_rffhsmm.sweep.priors import Priors, check_priors, with_priors
from pyro_rffhsmm.sweep.tracing import BoundModel, Model, ModelTrace, select_draw
from pyro_rffhsmm.util.checks import check_count
from pyro_rffhsmm.util.global_state import one_thread
from pyro_rffhsmm.util.notes import Note, NoteKind, NoteWarning
from pyro_rffhsmm.util.progress import Progress
from pyro_rffhsmm.util.shards import Shards

REFIT_NOTE = Note.info(
    NoteKind.SETTINGS,
    "This is a refit. It has the preparation and the classes of the result that it started from, "
    "whose notes on those still apply.",
)


def refit(
    base: Result,
    batch: Batch,
    model: ModelFactory | Model | None,
    priors: Priors | None,
    num_sweeps: int | None,
    seed: int,
    progress: bool | None,
    distributed: bool,
) -> Result:
    """Fit the variant. ``Result.refit`` describes the arguments, and issues the warnings.

    :param batch: the recordings to which the base was fitted.
    :returns: the new result, whose ``sampler_notes`` are all its notes.
    """
    check_priors(priors)
    check_count("seed", seed, 0)
    fitted, settings, known = base.fitted, base.settings, base.segmentation.known
    shards = Shards(distributed)
    signal = fitted.preparation(batch)
    base_trace, segments = fitted.trace_and_segment(fitted.prepare(batch), known)
    hsmm = base_trace.hsmm

    # Build the variant.
    kwargs = fitted.kwargs
    mean_duration = (
        float(segments.duration.median()) if settings is None else settings.mean_duration
    )
    bounds = DurationBounds(hsmm.min_duration, mean_duration, hsmm.max_duration)
    subjects = signal.lengths.new_tensor([0] if settings is None else settings.subjects)
    num_subjects = 1 + max(shards.gather(int(subjects.max())))
    is_factory = model is not None and (settings is not None or _is_class(model))
    assert fitted.model is not None  # or else the trace above has raised an error
    model = private_copy(fitted.model) if model is None else model
    builder = ModelBuilder(model, priors, bounds, hsmm.censored, signal.data.size(1), seed)
    if is_factory:
        check_factory(builder.factory, priors)
        variant = builder.build(
            hsmm.num_classes, sum(shards.gather(len(signal.data))), num_subjects
        )
        labels = known if settings is None else settings.example_labels
        examples = find_examples(labels, signal.lengths, bounds, shards)
        variant = with_example_priors(variant, examples, bounds)
        if (noise := _residual_covariance(base_trace, segments, shards)) is not None:
            variant = call_optional(variant, "with_pooled_noise", noise)
    else:
        variant = with_priors(model, priors)
    if settings is not None:
        kwargs = subject_kwargs(variant, subjects)
    bound_model = BoundModel(variant, *signal, kwargs)
    trace = builder.check(bound_model, hsmm.num_classes)

    # Sample.
    if settings is None and num_sweeps is None:
        num_sweeps = max(2, base.log_likelihood.size(1))
    origin = ChainOrigin(is_shared=True, search_id=fitted.origin.search_id)
    values = select_draw(fitted.latent, fitted.best_chain, -1)
    with (
        warnings.catch_warnings(action="ignore", category=NoteWarning),
        Progress(shards.rank == 0 and progress) as bar,
        one_thread(),
    ):
        bar.expect(SAMPLING_STAGE, 1.0)
        gibbs = BlockedGibbs(
            variant, len(base.log_likelihood), seed, progress=bar, distributed=distributed
        )
        result = gibbs.run_from(
            WarmStart(values, segments, origin, separate_offsets=settings is not None),
            signal.split(),
            num_sweeps,
            kwargs,
            None if known is None else list(known.split(signal.lengths.tolist())),
        )
        notes = [REFIT_NOTE, *result.sampler_notes]
        result.fitted.merging = fitted.merging
        if settings is None:
            segments = fitted.merging.map_segments(result.segmentation.segments)
            result.segmentation = replace(base.segmentation, segments=segments, batch=batch)
            result.fitted.preparation = fitted.preparation
        else:
            use = SubjectUse.of(bound_model, trace, builder, num_subjects)
            result = for_raw_recordings(result, batch, fitted.preparation, signal, use, shards)
            notes = [note for note in notes if note.kind not in IGNORED_SAMPLER_NOTES]
            notes += use.notes(were_subjects_given=False)
    return replace(
        result,
        class_names=list(base.class_names),
        background=base.background,
        settings=settings,
        notes=[str(note) for note in notes],
        sampler_notes=notes,
    )


def _is_class(model: object) -> bool:
    """Return whether this is a class, or a ``functools.partial`` of one."""
    return isinstance(model.func if isinstance(model, partial) else model, type)


def _residual_covariance(trace: ModelTrace, segments: Segments, shards: Shards) -> Tensor | None:
    """Return the covariance (D, D) of the frames around the base's means; None without means."""
    frames = trace.hsmm.make_frames(trace.observed_data, None)
    means = fitted_means(trace.hsmm, frames, trace.hsmm.lengths, segments)
    if means is None:
        return None
    residuals = frames.value.double() - means
    scatter = shards.sum_over_ranks(residuals.nan_to_num().T @ residuals.nan_to_num())
    scale = shards.sum_over_ranks((~residuals.isnan()).sum(0)).clamp(min=1).double().sqrt()
    return shrink_covariance(scatter / torch.outer(scale, scale))
