"""Fit a variant of a result's model, starting from that result. This implements ``Result.refit``.

The *base* is the earlier result. The variant sees the same prepared frames, known labels and
subjects. It needs no search, because it starts from the base's most probable segmentation, and so
it also keeps the base's classes with their numbers and names.
"""

import statistics
from dataclasses import replace

import torch
from torch import Tensor

from pyro_rffhsmm.auto.noise import shrink_covariance
from pyro_rffhsmm.auto.segmenting import IGNORED_SAMPLER_NOTES
from pyro_rffhsmm.auto.subjects import SubjectUse, for_raw_recordings
from pyro_rffhsmm.infer import BlockedGibbs
from pyro_rffhsmm.infer.gibbs import SAMPLING_STAGE
from pyro_rffhsmm.infer.search.starts import WarmStart
from pyro_rffhsmm.ops.types import Segments
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.results.prediction import ChainOrigin, private_copy
from pyro_rffhsmm.results.recipe import ModelFactory, ModelRecipe, check_factory, is_factory
from pyro_rffhsmm.results.trajectories import frame_means
from pyro_rffhsmm.signals.recordings import Batch
from pyro_rffhsmm.sweep.priors import Priors, check_priors, split_priors, with_priors
from pyro_rffhsmm.sweep.tracing import BoundModel, Model, ModelTrace, select_draw
from pyro_rffhsmm.util.checks import check_count
from pyro_rffhsmm.util.global_state import one_thread
from pyro_rffhsmm.util.notes import Note, NoteKind, abridge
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
    fitted, known, shards = base.fitted, base.segmentation.known, Shards(distributed)
    signal = fitted.preparation(batch)
    base_trace, segments = fitted.trace_and_segment(fitted.prepare(batch), known)
    assert fitted.model is not None  # or else the trace has raised an error
    is_from_segment = base.recipe is not None

    # Build the variant.
    recipe = base.recipe or _recipe_like(fitted.model, base_trace, segments, shards)
    notes = [REFIT_NOTE]
    if model is not None and priors is None and (swapped := split_priors(fitted.model)[1]):
        text = (
            f"The priors that were swapped in for {abridge(list(swapped))} do not carry over to a "
            "new model. Pass them again as priors=, or pass priors={} to use the model's own."
        )
        notes.append(Note.warning(NoteKind.SETTINGS, text))
    if model is None:
        model = variant = private_copy(fitted.model)
    elif is_from_segment:
        check_factory(model)
        if recipe.pooled_noise is None:
            recipe = recipe._replace(
                pooled_noise=_residual_covariance(base_trace, segments, shards)
            )
        variant = recipe.build(model)
    else:  # BlockedGibbs adapts no priors to the data, so neither does its refit
        variant = recipe.call_factory(model) if is_factory(model) else model
    variant = with_priors(variant, priors)
    kwargs = recipe.model_kwargs(variant, signal.lengths) if is_from_segment else fitted.kwargs
    bound_model = BoundModel(variant, *signal, kwargs)
    trace = recipe.check(bound_model)

    # Sample.
    if not is_from_segment and num_sweeps is None:
        num_sweeps = base.log_likelihood.size(1)
    origin = ChainOrigin(is_shared=True, search_id=fitted.origin.search_id)
    values = select_draw(fitted.latent, fitted.best_chain, -1)
    with Progress(shards.rank == 0 and progress) as bar, one_thread():
        bar.expect(SAMPLING_STAGE, 1.0)
        gibbs = BlockedGibbs(
            variant, len(base.log_likelihood), seed, progress=bar, distributed=distributed
        )
        result = gibbs.run_from(
            WarmStart(values, segments, origin, separate_offsets=is_from_segment),
            signal.split(),
            num_sweeps,
            kwargs,
            None if known is None else list(known.split(signal.lengths.tolist())),
        )

    # Give the result the base's preparation and classes.
    notes += result.sampler_notes
    result.fitted.merging = fitted.merging
    if is_from_segment:
        use = SubjectUse.of(bound_model, trace, model, recipe.num_subjects)
        result = for_raw_recordings(result, batch, fitted.preparation, signal, use, shards)
        notes = [note for note in notes if note.kind not in IGNORED_SAMPLER_NOTES]
        notes += use.notes(were_subjects_given=False)
    else:
        segments = fitted.merging.map_segments(result.segmentation.segments)
        result.segmentation = replace(base.segmentation, segments=segments, batch=batch)
        result.fitted.preparation = fitted.preparation
    return replace(
        result,
        class_names=list(base.class_names),
        background=base.background,
        recipe=recipe if is_from_segment else None,
        notes=[str(note) for note in notes],
        sampler_notes=notes,
    )


def _recipe_like(
    model: Model, trace: ModelTrace, segments: Segments, shards: Shards
) -> ModelRecipe:
    """Return a recipe for a base that has none.

    If the base's model has no attribute ``mean_duration``, its segments' median duration is used.
    """
    hsmm = trace.hsmm
    median_duration = statistics.median(shards.concatenate(segments.duration.tolist()))
    return ModelRecipe(
        hsmm.num_classes,
        hsmm.min_duration,
        getattr(split_priors(model)[0], "mean_duration", median_duration),
        hsmm.max_duration,
        hsmm.censored,
        num_channels=hsmm.event_shape[1],
        num_frames=sum(shards.gather(hsmm.event_shape[0])),
        num_subjects=hsmm.num_groups,
    )


def _residual_covariance(trace: ModelTrace, segments: Segments, shards: Shards) -> Tensor | None:
    """Return the covariance (D, D) of the frames around the base's means; None without means."""
    means = frame_means(trace, segments)
    if means is None:
        return None
    residuals = trace.observed_data.double() - means
    scatter = shards.sum_over_ranks(residuals.nan_to_num().T @ residuals.nan_to_num())
    scale = shards.sum_over_ranks((~residuals.isnan()).sum(0)).clamp(min=1).double().sqrt()
    return shrink_covariance(scatter / torch.outer(scale, scale))
