"""Recognise the background: the classes that hold idle time and one-off (non-recurring) movement.

A class has a *shape* if its template (its mean trajectory) explains a good share of the variance of
its frames. Neither kind of background has a shape. The signal is nearly constant in idle time, but
varies in one-off movement, so a fit tends to give each kind its own class. The public function
``segment`` then reports the two classes as a single background class. ``auto/problem.py`` calls
``find_background`` on the outcome of the search.

The frames are standardised. Their last channel is the *movement channel*, which holds the log of
how much the signal changes from frame to frame. A *subject* is a performer, whose frames have a
constant *offset* in the model. C is the number of classes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.infer.search.surrogate import emission_means
from pyro_rffhsmm.results.random_intercepts import group_means
from pyro_rffhsmm.sweep.plan import offset_site
from pyro_rffhsmm.sweep.sampler import Sampler, State

# A class with fewer segments than this is never judged to have or to lack a shape.
MIN_SEGMENTS = 3
# A template explains some variance by chance, and more so the fewer segments it is fitted to. The
# limits on the explained share therefore depend on the class's number of segments, n:
#
#     has a shape:   share > MIN_SHAPED_SHARE + 1 / n
#     has no shape:  share < min(MAX_SHAPELESS_SHARE + CHANCE_SHARE / n, MIN_SHAPED_SHARE)
#
# A class between the two limits is left undecided.
MAX_SHAPELESS_SHARE = 0.1
CHANCE_SHARE = 2  # above 1 because the segments' boundaries are fitted as well as the template
MIN_SHAPED_SHARE = 0.25
# A class's unbroken runs of frames vary widely in length if their log lengths have a standard
# deviation above this.
MAX_REGULAR_LENGTH_SPREAD = 0.35
# The standardised frames of one-off movement have a variance above this, unlike a drifting posture.
MIN_ONE_OFF_VARIANCE = 0.5
# Neighbouring frames of one-off movement have a correlation above this. Tremor and fast rhythms
# have a lower correlation.
MIN_ONE_OFF_AUTOCORRELATION = 0.5


class Background(NamedTuple):
    """The labels of the model's two background classes. None means that there is no such class."""

    idle: int | None
    one_off: int | None

    @property
    def has_two_classes(self) -> bool:
        """Whether there is both an idle class and a class of one-off movement."""
        return self.idle is not None and self.one_off is not None

    @property
    def reported_class(self) -> int | None:
        """The class that is reported as the background: ``idle``, or else ``one_off``."""
        return self.one_off if self.idle is None else self.idle


class _ClassProfiles(NamedTuple):
    """Summaries (C,) of each class's frames, after the subjects' offsets have been subtracted.

    Only ``movement`` uses the movement channel. The other summaries pool all the other channels.
    """

    movement: Tensor  # the mean of the movement channel
    variance: Tensor  # the variance of the frames around the class's mean frame
    autocorrelation: Tensor  # the correlation between neighbouring frames
    explained_share: Tensor  # the variance of the template over time, as a share of `variance`


def find_background(sampler: Sampler, state: State) -> Background:
    """Decide which of the first chain's classes, if any, are idle time and one-off movement.

    The candidates are the classes with at least ``MIN_SEGMENTS`` segments. Call the data *shaped*
    if at least half of the classes in use have a shape. In data that is not shaped, such as muscle
    activity, a class without a shape need not be background.

    Only the candidate with the lowest mean in the movement channel can be the idle class, and only
    if it has no shape. If the data is not shaped, the candidate's unbroken runs of frames must also
    vary widely in length.

    Only shaped data can have a one-off class. A candidate qualifies if it is not the idle class, it
    has no shape, and its frames have a high variance and a high autocorrelation. If several
    candidates qualify, the one with the most segments wins.

    No background is found if the emission has no finite mean, or the model observes other channels
    than those that it was given.
    """
    trace, segments, frames = state.chains[0].trace(), state.segments[0], sampler.frames
    templates = emission_means(trace.hsmm)
    if templates is None or trace.observed_data is not state.chains[0].bound_model.data:
        return Background(None, None)
    means = templates.flatten(0, -2)[trace.hsmm.emission_index(segments, frames, sampler.lengths)]
    num_classes = trace.hsmm.num_classes
    frame_label = segments.frame_labels(sampler.lengths)
    num_segments = segments.label.bincount(minlength=num_classes)
    value = frames.value.double()
    if (site := offset_site(trace)) is not None:
        value = value - trace.sites[site].value.view(-1, value.size(1))[frames.groups]
    profiles = _profile_classes(value, means, frame_label, num_classes)

    is_common = num_segments >= MIN_SEGMENTS
    shapeless_limit = MAX_SHAPELESS_SHARE + CHANCE_SHARE / num_segments
    shapeless_limit = shapeless_limit.clamp(max=MIN_SHAPED_SHARE)
    is_shapeless = is_common & (profiles.explained_share < shapeless_limit)
    has_shape = is_common & (profiles.explained_share > MIN_SHAPED_SHARE + 1 / num_segments)
    most_have_shape = 2 * has_shape.sum() >= (num_segments > 0).sum()

    is_stillest = profiles.movement == profiles.movement.where(is_common, torch.inf).min()
    is_irregular = _run_length_spread(frame_label, num_classes) > MAX_REGULAR_LENGTH_SPREAD
    is_idle = is_shapeless & is_stillest & (most_have_shape | is_irregular)
    is_large = profiles.variance > MIN_ONE_OFF_VARIANCE
    is_smooth = profiles.autocorrelation > MIN_ONE_OFF_AUTOCORRELATION
    is_one_off = is_shapeless & ~is_idle & most_have_shape & is_large & is_smooth

    def most_frequent(qualifies: Tensor) -> int | None:
        """Return the qualifying class with the most segments, or None if no class qualifies."""
        return int((num_segments * qualifies).argmax()) if qualifies.any() else None

    return Background(most_frequent(is_idle), most_frequent(is_one_off))


def _profile_classes(
    value: Tensor, means: Tensor, frame_label: Tensor, num_classes: int
) -> _ClassProfiles:
    """Summarise each class, given the value, the template's value and the class of every frame."""

    def class_means(values: Tensor) -> Tensor:
        return group_means(values, frame_label, num_classes)

    mean_frame = class_means(value)
    deviation = (value - mean_frame[frame_label])[:, :-1]
    variance = class_means(deviation.square()).mean(1)
    # The mean squared difference between neighbours is 2 * variance * (1 - autocorrelation).
    differences = deviation - deviation.roll(1, 0)
    differences[frame_label != frame_label.roll(1)] = torch.nan
    template_deviation = (means - class_means(means)[frame_label])[:, :-1]
    return _ClassProfiles(
        movement=mean_frame[:, -1],
        variance=variance,
        autocorrelation=1 - class_means(differences.square()).mean(1) / (2 * variance),
        explained_share=class_means(template_deviation.square()).mean(1) / variance,
    )


def _run_length_spread(frame_label: Tensor, num_classes: int) -> Tensor:
    """Return for each class (C,) the standard deviation of the log lengths of its runs.

    A run is a maximal sequence of consecutive frames with one label. It may consist of several
    segments, and may continue from the end of one recording into the next.
    """
    run_label, run_length = frame_label.unique_consecutive(return_counts=True)
    log_length = run_length.double().log()[:, None]
    deviation = log_length - group_means(log_length, run_label, num_classes)[run_label]
    return group_means(deviation**2, run_label, num_classes)[:, 0].sqrt()
