"""Find out how a model uses the subjects, and prepare a result for recordings of unknown subjects.

A *subject* is a performer. The *effects* of a subject are the parameters that belong to it alone.
``segment`` distinguishes three kinds of model:

- The model has no effects, and so ignores the subjects.
- Its only effect is an *offset*, a constant vector that shifts the mean of every frame, as in the
  default model. A new recording's offset is estimated (``results.random_intercepts``).
- It has other effects. A new recording gets those of the fitted subject that explains it best.

Shapes: S subjects and D channels. In a distributed run, each *rank* (process) holds different
recordings.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.families import base_distribution
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.results.model_arguments import effects_in_use, recording_fingerprints
from pyro_rffhsmm.results.random_intercepts import (
    RandomIntercepts,
    group_means,
    removable_offset_site,
)
from pyro_rffhsmm.results.recipe import ModelFactory, can_set_subjects
from pyro_rffhsmm.signals.preparation import Preparation
from pyro_rffhsmm.signals.recordings import Batch
from pyro_rffhsmm.signals.steps.base import Signal
from pyro_rffhsmm.sweep.plan import find_argument_site, offset_site
from pyro_rffhsmm.sweep.priors import split_priors
from pyro_rffhsmm.sweep.tracing import BoundModel, Chain, ModelTrace, Values
from pyro_rffhsmm.sweep.updates.regression import prior_moments
from pyro_rffhsmm.util.notes import Note, NoteKind, plural
from pyro_rffhsmm.util.shards import Shards

# The features can represent a constant if they do so to within this relative error.
CONSTANT_TOLERANCE = 0.01


class SubjectUse(NamedTuple):
    """How a model uses the subjects.

    :ivar num_subjects: the number of subjects in the data, S.
    :ivar has_effects: whether any parameters differ between subjects.
    :ivar offset_site: the site of the offsets, if those are the only effects, and otherwise None.
    :ivar may_omit_subjects: whether a search may fit the offsets of only some subjects, which saves
        time if there are many.
    """

    num_subjects: int
    has_effects: bool
    offset_site: str | None
    may_omit_subjects: bool

    @classmethod
    def of(
        cls, bound_model: BoundModel, trace: ModelTrace, factory: ModelFactory, num_subjects: int
    ) -> "SubjectUse":
        """Inspect a trace of a model that ``factory`` built for all subjects."""
        if num_subjects == 1 or not bound_model.kwargs or not effects_in_use(trace.hsmm):
            return cls(num_subjects, False, None, False)
        site = removable_offset_site(bound_model, trace)
        swapped_prior = None if site is None else split_priors(bound_model.model)[1].get(site)
        has_prior_per_subject = (
            swapped_prior is not None
            and len(swapped_prior.batch_shape + swapped_prior.event_shape) > 1
        )
        may_omit = site is not None and not has_prior_per_subject
        return cls(
            num_subjects, True, site, may_omit and can_set_subjects(factory, bound_model.model)
        )

    def notes(self, were_subjects_given: bool) -> list[Note]:
        """Return a note, in a list, if the subjects are not treated as in the default model."""
        subjects = plural(self.num_subjects, "subject")
        if self.num_subjects == 1 or self.offset_site is not None:
            return []
        if self.has_effects:
            text = (
                f"The model has parameters for each of the {subjects} that are not just offsets. A "
                "new recording gets those of the subject that explains it best, unless you pass "
                'model_kwargs={"subjects": ...}, which streams and simulations need.'
            )
            return [Note.info(NoteKind.SETTINGS, text)]
        text = (
            f"The model has no parameters for subjects, so it treats the {subjects} alike, and may "
            "give them separate classes. PerformedMotions adds an offset for each, if its emission "
            "is a LinearGaussian without lags or inputs."
        )
        note = Note.info(NoteKind.SETTINGS, text)
        return [note.as_warning() if were_subjects_given else note]


def with_centred_offsets(chain: Chain) -> Values:
    """Return the chain's values, with the mean of the subjects' offsets moved into the templates.

    The offsets then average to their prior mean, so the templates suit a typical new subject.
    Nothing is moved if the model has no offsets, if its templates have no site of weights that can
    add a constant, or if a value would leave the support of its prior.
    """
    trace, values = chain.trace(), dict(chain.values)
    site, weights_site = offset_site(trace), find_argument_site(trace, "weights")
    if site is None or weights_site is None:
        return values
    features = base_distribution(trace.hsmm.emission).features.double()
    ones = torch.ones_like(features[..., :1])
    constant = torch.linalg.pinv(features, rtol=CONSTANT_TOLERANCE) @ ones  # weights, (M, 1)
    if features.dim() > 2 or not torch.allclose(features @ constant, ones, atol=CONSTANT_TOLERANCE):
        return values
    prior_mean, _ = prior_moments(base_distribution(trace.sites[site].fn), values[site])
    shift = (values[site] - prior_mean).mean(0)
    centred = {
        site: (values[site] - shift).to(values[site]),
        weights_site: (values[weights_site] + constant * shift.flatten()).to(values[weights_site]),
    }
    is_possible = all(trace.sites[name].fn.support.check(x).all() for name, x in centred.items())
    return values | centred if is_possible else values


def extend_offsets(
    values_by_chain: list[Values], site: str, searched: Tensor, frames: Frames, shards: Shards
) -> list[Values]:
    """Extend a search's values with offsets for the subjects that its subsample left out.

    Such a subject's offset is guessed as a share of its mean frame; see ``_offset_share``.

    :param site: the site of the offsets.
    :param searched: the index in the full data of each subject of the search.
    :param frames: this rank's frames, with the subjects as their groups.
    """
    assert frames.groups is not None
    subject_means = _subject_means(frames.value, frames.groups, shards)
    extended = []
    for values in values_by_chain:
        offsets = values[site].reshape(len(searched), -1).to(subject_means)
        if len(searched) == 1:  # a model may ignore a single subject's offset
            offsets = torch.zeros_like(offsets)
        guesses = _offset_share(offsets, subject_means[searched]) * subject_means
        all_offsets = guesses.index_copy(0, searched, offsets)
        extended.append(values | {site: all_offsets.view(-1, *values[site].shape[1:])})
    return extended


def for_raw_recordings(
    result: Result,
    batch: Batch,
    preparation: Preparation,
    signal: Signal,
    subject_use: SubjectUse,
    shards: Shards,
) -> Result:
    """Turn the sampler's result for prepared frames into a result for the user's recordings.

    The new result prepares recordings by itself, and needs no ``subjects`` argument. The sampler's
    segmentation, which is a random draw, is replaced by the most probable segmentation, which is
    what ``predict`` returns.

    :param batch: the user's recordings.
    :param signal: the frames that were fitted, which ``preparation`` made from ``batch``.
    """
    fitted = result.fitted
    if (site := subject_use.offset_site) is not None:
        subjects = fitted.kwargs["subjects"]
        traced = fitted.trace(signal).sites[site]
        offsets = traced.value.reshape(-1, signal.data.size(1))
        subject_means = _subject_means(
            signal.data, subjects.repeat_interleave(signal.lengths), shards
        )
        prior_mean, prior_variance = (
            moment.expand(traced.value.shape).reshape(offsets.shape).mean(0)
            for moment in prior_moments(base_distribution(traced.fn), traced.value)
        )
        intercepts = RandomIntercepts(
            signatures=recording_fingerprints(signal),
            offsets=offsets[subjects],
            share=_offset_share(offsets[: len(subject_means)], subject_means),
            prior_mean=prior_mean,
            prior_variance=prior_variance,
        )
        fitted = replace(
            fitted, random_intercepts=intercepts, kwargs={}, known_effects={}, unused_elements=None
        )
    elif fitted.kwargs:
        fitted = replace(fitted, num_subjects=subject_use.num_subjects)
        if not subject_use.has_effects:
            fitted = replace(fitted, num_subjects=1, kwargs={}, unused_elements=None)
    fitted = replace(fitted, preparation=preparation, positional_fingerprints=None)
    segmentation = fitted.viterbi(batch, result.segmentation.known)
    return replace(result, fitted=fitted, segmentation=segmentation)


def _subject_means(data: Tensor, frame_subject: Tensor, shards: Shards) -> Tensor:
    """Return each subject's mean frame (S, D), averaged over the ranks that have that subject."""
    num_subjects = 1 + max(shards.gather(int(frame_subject.max())))
    local_means = group_means(data, frame_subject, num_subjects)
    is_on_this_rank = frame_subject.bincount(minlength=num_subjects).clamp(max=1)
    return shards.sum_over_ranks(local_means) / shards.sum_over_ranks(is_on_this_rank)[:, None]


def _offset_share(offsets: Tensor, subject_means: Tensor) -> float:
    """Regress centred offsets on their subjects' mean frames, with one slope for all channels.

    :returns: the slope, clamped to between 0 and 1.
    """
    slope = ((offsets - offsets.mean(0)) * subject_means).sum() / subject_means.square().sum()
    return float(slope.nan_to_num().clamp(0, 1))
