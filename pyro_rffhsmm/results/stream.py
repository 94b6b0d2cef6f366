"""Label a live recording as its frames arrive, in constant memory.

``Result.stream`` returns a ``Stream``, which does two things with the frames that the user *pushes*
to it. The forward filter gives the probability of each class (hidden state) given the frames so
far. A fixed-lag Viterbi search *settles* segments: at regular intervals it finds the most probable
segmentation of the frames since the last settled segment, and makes final those segments that ended
long enough ago. A segment is normally settled at most *lag* frames after it ends.

Frames first pass through the fit's *preparation*, which converts them to the model's data. The
preparation may hold a few frames back (its *delay*), and may average each *block* of consecutive
frames into one *model frame*. ``LiveFrameBuilder`` then packs the model frames into a ``Frames``
object, and ``LiveScorer`` computes their emission log densities.

A *group* is a set of recordings that share parameters, such as one subject's. *Inputs* are
covariates, with a row for each frame, on which emissions or transitions depend. A frame's
*regressors* are its emission's inputs and, in an autoregressive model, the frames before it. A
result may merge several of the model's classes into one; the user sees these *reported* classes.

C is the number of the model's classes, D the number of its channels, and G the number of positions
along a class's template (its mean trajectory).
"""

import copy
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.families import log_prob_observed
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.distributions.hsmm import batched_transition_weights, to_hsmm_tensors
from pyro_rffhsmm.distributions.linear_gaussian import as_regression
from pyro_rffhsmm.distributions.scoring import LOG_TWO_PI, frame_scorer
from pyro_rffhsmm.distributions.transitions import transition_log_probs
from pyro_rffhsmm.ops.online import OnlineFilter
from pyro_rffhsmm.ops.posterior import viterbi_segments
from pyro_rffhsmm.ops.types import forward_fill
from pyro_rffhsmm.results.model_arguments import (
    copy_model_kwargs,
    kwargs_for_one_frame,
    num_rows,
    require_known_effects,
    select_rows,
)
from pyro_rffhsmm.results.prediction import FittedModel
from pyro_rffhsmm.results.probe import Reference
from pyro_rffhsmm.signals.preparation import LivePreparation
from pyro_rffhsmm.signals.recordings import Recording
from pyro_rffhsmm.signals.steps.base import Signal
from pyro_rffhsmm.sweep.statistics import gaussian_emission
from pyro_rffhsmm.sweep.tracing import ModelKwargs, select_draw
from pyro_rffhsmm.util.checks import check_count

# The default lag, as a multiple of the longest allowed duration. With this lag, a settled segment
# is nearly always the one that `Result.predict` gives.
DEFAULT_LAG_IN_MAX_DURATIONS = 3
# The Viterbi search runs about this many times in every `lag` frames. More searches would cost
# more time. Fewer searches would settle segments on less evidence, because a search must settle
# every segment that would be more than `lag` frames old at the next search.
SEARCHES_PER_LAG = 3
# A stream requires that a frame's inputs do not depend on other frames. The requirement is checked
# at this many evenly spread frames of the fit, and at the frame with the largest inputs. Each check
# runs the model once.
NUM_CHECKED_FRAMES = 16

# A segment's start, its stop (exclusive) and its label. The start and stop count pushed frames.
SettledSegment = tuple[int, int, int]


class Pushed(NamedTuple):
    """The named tuple that ``Stream.push`` returns: class probabilities and settled segments.

    :ivar probabilities: for each pushed frame, the probability of each class given the frames up to
        and including it; ``(frames, num_classes)``. If the fit averages frames or removes spikes,
        the probabilities are those of a slightly earlier frame; see ``Stream.push``.
    :ivar segments: the segments that were settled during this push, often none. Each is a tuple
        ``(start, stop, label)``. Frames count from the start of the stream, and ``stop`` is
        exclusive.

    Example:

    >>> from pyro_rffhsmm import RFFHSMM, BlockedGibbs, datasets
    >>> recordings = datasets.gestures(2, 6, num_classes=3)
    >>> result = BlockedGibbs(RFFHSMM(3, 15, 20, 30)).run(recordings[0], num_sweeps=2)
    >>> probabilities, segments = result.stream().push(recordings[1][:10])
    >>> probabilities.shape, segments
    (torch.Size([10, 3]), [])
    """

    probabilities: Tensor
    segments: list[SettledSegment]


class Stream:
    """An online filter that labels one recording as it arrives. :meth:`.Result.stream` returns one.

    Pass frames to :meth:`push` as they come, and call :meth:`close` at the end. Each segment is
    returned once, when it is *settled*, and is never revised. Unless a push fails, the segments
    from ``push`` and ``close`` cover the recording without gaps, and do not depend on how the
    frames were divided between pushes.

    Unlike :meth:`.Result.predict`, a stream does not resample the recording, cut it at long gaps,
    or estimate a constant offset in its channels, such as a new subject may have.

    :ivar lag: a segment is normally settled within this many frames of its end. It can take longer
        if the boundary becomes apparent only from still later frames.

    Example:

    >>> from pyro_rffhsmm import RFFHSMM, BlockedGibbs, datasets
    >>> recordings = datasets.gestures(2, 6, num_classes=3)
    >>> result = BlockedGibbs(RFFHSMM(3, 15, 20, 30)).run(recordings[0], num_sweeps=2)
    >>> live = recordings[1].to_numpy()  # 123 frames of 3 channels
    >>> stream = result.stream(lag=40)
    >>> stream.lag
    40
    """

    def __init__(
        self,
        fitted: FittedModel,
        fitted_lengths: list[int],
        lag: int | None,
        model_kwargs: ModelKwargs,
    ) -> None:
        """Set up a stream that has not yet received any frames.

        :param fitted: the Pyro model, with its posterior draws and its preparation.
        :param fitted_lengths: the lengths of the fitted recordings. ``LiveFrameBuilder`` describes
            their use.
        :param lag: in pushed frames, or None for the default.
        :param model_kwargs: the model's keyword arguments for the live recording.
        """
        self._preparation = fitted.preparation
        self._live_preparation = LivePreparation(fitted.preparation)
        self._frame_builder = LiveFrameBuilder(fitted, fitted_lengths, model_kwargs)
        self._merging = fitted.merging  # maps the model's classes to those that are reported

        hsmm = self._frame_builder.hsmm
        block_size = fitted.preparation.block_size
        delay = fitted.preparation.delay
        default_lag = DEFAULT_LAG_IN_MAX_DURATIONS * hsmm.max_duration * block_size + delay
        self.lag = default_lag if lag is None else lag
        check_count("lag", self.lag, 2 * block_size + delay)

        # The class probabilities of the latest model frame; at first, the initial distribution.
        self._latest_probabilities = hsmm.log_tables().initial[0, 0].exp()
        self._num_pushed = 0
        self._is_closed = False

        # The remaining numbers count model frames. A search runs every `_search_interval` frames,
        # and settles the segments that ended at least `_min_lookahead` frames ago. A segment that
        # is just too recent for one search is therefore still within the lag at the next search.
        model_lag = (self.lag - delay) // block_size
        self._search_interval = max(1, model_lag // SEARCHES_PER_LAG)
        self._min_lookahead = model_lag - self._search_interval + 1
        self._num_filtered = 0
        self._num_settled = 0
        self._pending: list[Frames] = []  # the frames after the last settled segment
        self._last_settled_class: int | None = None  # the model's label, before any merging

    @torch.no_grad()
    def push(self, frames: Recording | float, *, model_kwargs: ModelKwargs | None = None) -> Pushed:
        """Filter the next frames, and return their class probabilities and any settled segments.

        The probabilities trail the pushed frames in two cases. If the fit averages blocks of
        consecutive frames, each frame gets the probabilities of the latest complete block. If the
        fit removes spikes (brief tracking errors), the probabilities are delayed by three frames,
        because a spike can be recognised only from later frames. In both cases, the first few
        frames of the stream get the model's initial class probabilities.

        :param frames: one frame ``(channels,)``, or several ``(frames, channels)``. If there is
            only one channel, a number is one frame and a flat array is several.
        :param model_kwargs: keyword arguments for a model with inputs (covariates). Each argument
            that varies from frame to frame needs one row for each frame in this push. These
            arguments override those of ``Result.stream`` for this push only.
        :returns: a named tuple. Its ``probabilities`` ``(frames, num_classes)`` gives the
            probability of each class at each of these frames, given the frames up to it. Its
            ``segments`` lists the newly settled segments as ``(start, stop, label)``, where frames
            count from the start of the stream and ``stop`` is exclusive.
        :raises ValueError: if the stream is closed, if ``model_kwargs`` is given for a model
            without inputs, or if a frame is impossible under every class. An impossible frame also
            closes the stream. After any other refusal, the frames can be pushed again.

        Example:

        >>> stream = result.stream(lag=40)
        >>> stream.push(live[0]).probabilities.shape
        torch.Size([1, 3])
        >>> probabilities, segments = stream.push(live[1:100])
        >>> start, stop, label = segments[0]
        >>> probabilities.shape, start
        (torch.Size([99, 3]), 0)
        """
        if self._is_closed:
            raise ValueError("This stream is closed. Start another with result.stream().")
        dtype = self._preparation.dtype
        matrix = self._as_frame_matrix(frames)
        if not len(matrix):
            no_rows = self._merging.sum_merged_classes(self._latest_probabilities)[None][:0]
            return Pushed(no_rows.to(dtype), [])
        values = self._preparation.check([matrix]).concatenated().data
        new_rows, segments = self._filter_and_settle(self._accept(values, model_kwargs or {}))

        # `rows` holds the probabilities of the last model frame before this push, and then of each
        # new model frame. A pushed frame takes the latest row that was available on its arrival.
        rows = [self._latest_probabilities, *new_rows]
        num_arrived = self._num_pushed + torch.arange(len(values) + 1, device=values.device)
        num_released = (num_arrived - self._preparation.delay).clamp(min=0)
        num_complete_blocks = num_released // self._preparation.block_size
        row_index = num_complete_blocks[1:] - num_complete_blocks[0]

        self._latest_probabilities = rows[-1]
        self._num_pushed += len(values)
        probabilities = self._merging.sum_merged_classes(torch.stack(rows))[row_index]
        return Pushed(probabilities.to(dtype), segments)

    @torch.no_grad()
    def close(self) -> list[SettledSegment]:
        """End the recording and settle its remaining segments. No more frames can be pushed.

        :returns: the segments that had not been settled yet, each as ``(start, stop, label)``.
            The list is empty if the stream was already closed.

        Example:

        >>> stream = result.stream(lag=40)
        >>> segments = stream.push(live).segments + stream.close()
        >>> segments[0][0], segments[-1][1]  # the first start and the last stop
        (0, 123)
        """
        if self._is_closed:
            return []
        # Flush the frames that the preparation still holds back.
        no_frames = self._latest_probabilities.new_zeros(
            (0, self._preparation.num_channels), dtype=self._preparation.dtype
        )
        _, segments = self._filter_and_settle(self._accept(no_frames, {}, last=True))
        segments += self._settle(max_stop=None)
        self._is_closed = True
        # The last block may be incomplete, so the last segment is cut at the last pushed frame.
        return [(start, min(stop, self._num_pushed), label) for start, stop, label in segments]

    def _as_frame_matrix(self, frames: Any) -> Any:
        """Return pushed frames as a DataFrame, tensor or array (frames, channels).

        The channels keep any names that they have.
        """
        has_several_channels = self._preparation.num_channels > 1
        if isinstance(frames, pd.Series) and has_several_channels:
            return frames.to_frame().T
        if not isinstance(frames, pd.DataFrame | Tensor):
            frames = np.asarray(frames)
        if frames.ndim < 2:
            return frames.reshape((1, -1) if has_several_channels else (-1, 1))
        return frames

    def _accept(
        self, values: Tensor, model_kwargs: ModelKwargs, last: bool = False
    ) -> Frames | None:
        """Prepare recorded frames, and return the model frames that are now complete, if any.

        If this raises an error, the stream is as it was before.

        :param last: whether the recording ends here.
        """
        memories = list(self._live_preparation.memories)
        try:
            data = self._live_preparation.advance(values, last)
            if len(data):
                return self._frame_builder.next_frames(data, model_kwargs)
            self._frame_builder.require_accepted(model_kwargs)
            return None
        except Exception:
            self._live_preparation.memories = memories
            raise

    def _filter_and_settle(
        self, frames: Frames | None
    ) -> tuple[list[Tensor], list[SettledSegment]]:
        """Run the forward filter over the next model frames, and settle segments when that is due.

        :param frames: the next model frames, or None if there are none.
        :returns: the class probabilities (C,) of each of these frames, and the settled segments.
        """
        probabilities: list[Tensor] = []
        segments: list[SettledSegment] = []
        if frames is None:
            return probabilities, segments
        if not self._num_filtered:
            self._start_filter()
        # Stop at every multiple of the search interval, so that the searches happen at the same
        # frames however the recording is divided between pushes.
        while (num_done := len(probabilities)) < len(frames.value):
            num_until_search = self._search_interval - self._num_filtered % self._search_interval
            stretch = frames.select(slice(num_done, num_done + num_until_search))
            frame_scores = self._scorer(stretch)[:, None].unbind(-1)
            log_transitions = self._log_transitions(stretch)
            for scores, log_transition in zip(frame_scores, log_transitions, strict=True):
                self._filter.step(scores, log_transition)
                probabilities.append(self._filter.class_probabilities()[0])
            if probabilities[-1].isnan().any():
                self._is_closed = True
                raise ValueError("A frame is impossible under every class. Start a new stream.")
            self._pending.append(stretch)
            self._num_filtered += len(frame_scores)
            if len(frame_scores) == num_until_search:
                num_pending = self._num_filtered - self._num_settled
                segments += self._settle(max_stop=num_pending - self._min_lookahead)
        return probabilities, segments

    def _start_filter(self) -> None:
        """Build the scorer and the forward filter for the live recording's group.

        It is called when the first model frame arrives, because a model with inputs cannot be run
        for the live recording until then.
        """
        self._hsmm = hsmm = self._frame_builder.hsmm
        self._group = 0 if hsmm.groups is None else int(hsmm.groups) % hsmm.num_groups
        self._scorer = LiveScorer(hsmm, self._group)
        tables = hsmm.log_tables().select(hsmm.lengths.new_tensor([self._group]))
        self._filter = OnlineFilter(tables, hsmm.timing, hsmm.censored)
        self._base_log_transition = tables.transition[0]  # before the effect of any inputs

    def _log_transitions(self, frames: Frames) -> Tensor:
        """Return the log transition matrix into a segment that starts at each of these frames.

        :returns: (frames, C, C), from row to column.
        """
        if frames.transition_inputs is None:
            return self._base_log_transition.expand(len(frames.value), -1, -1)
        weights = batched_transition_weights(self._hsmm)[0]  # (groups or 1, inputs, C)
        logit_shift = frames.transition_inputs.double() @ weights[self._group % len(weights)]
        return transition_log_probs(self._base_log_transition, logit_shift[:, None])

    def _settle(self, max_stop: int | None) -> list[SettledSegment]:
        """Find the most probable segmentation of the pending frames, and settle its early segments.

        The *pending* frames are those after the last settled segment. The search is conditioned on
        that segment's class. The frames of the newly settled segments stop being pending.

        :param max_stop: a segment is settled if it ends within this many model frames of the first
            pending frame. None settles all segments.
        :returns: the newly settled segments, in pushed frames and with the reported classes'
            labels.
        """
        num_pending = self._num_filtered - self._num_settled
        if not num_pending or (max_stop is not None and max_stop < 1):
            return []
        pending = Frames.concatenate(self._pending)
        lengths = self._hsmm.lengths.new_tensor([num_pending])

        tensors = to_hsmm_tensors([self._hsmm], pending, lengths)
        # The last segment may still be in progress, so the end is always censored.
        if self._last_settled_class is not None:
            # The pending frames start at a boundary, with a transition from the last settled class.
            log_transition = self._log_transitions(pending.select(slice(1)))
            tables = tensors.tables._replace(
                initial=log_transition[:, None, self._last_settled_class]
            )
            tensors = tensors._replace(tables=tables, censored="end")
        elif tensors.censored == "none":
            tensors = tensors._replace(censored="end")
        (best,), _ = viterbi_segments(tensors)

        starts, stops = best.recorded_range(lengths)
        candidates = torch.stack([starts, stops, self._merging.map_labels(best.label)], 1).tolist()
        settled = [
            (start, stop, label)
            for start, stop, label in candidates
            if max_stop is None or stop <= max_stop
        ]
        offset = self._num_settled
        if settled:
            _, last_stop, _ = settled[-1]
            self._last_settled_class = int(best.label[len(settled) - 1])
            self._pending = [pending.select(slice(last_stop, None))]
            self._num_settled = offset + last_stop
        block_size = self._preparation.block_size
        return [
            ((offset + start) * block_size, (offset + stop) * block_size, label)
            for start, stop, label in settled
        ]


class LiveFrameBuilder:
    """A builder that packs live model frames, with their regressors and group, into ``Frames``.

    A model without inputs is run once, on placeholder data. A model with inputs is run again in
    each call of ``next_frames``, because only the model knows how to compute its inputs from its
    keyword arguments.

    The first run's distribution is copied, so later changes to the model cannot affect it. A model
    with inputs is checked again in each call, by its inputs for one of the fitted frames.

    :param fitted_lengths: the lengths of the fitted recordings. They give the size of the
        placeholder data on which the model is first run. They also identify the *per-frame* keyword
        arguments, which are those that had ``sum(fitted_lengths)`` rows in the fit.
    :param model_kwargs: the model's keyword arguments for the whole live recording. If a per-frame
        argument is given here in advance, ``next_frames`` selects the rows that it needs.
    :ivar hsmm: the distribution from the model's latest run, which is on placeholder data unless
        ``next_frames`` has run the model again.
    """

    def __init__(
        self, fitted: FittedModel, fitted_lengths: list[int], model_kwargs: ModelKwargs
    ) -> None:
        fitted.require_unchanged()
        self._fitted = fitted
        self._stream_kwargs = copy_model_kwargs(model_kwargs)
        # `known_effects` has an entry for the fit's groups and for each kind of input that it used.
        self._has_inputs = any(name != "groups" for name in fitted.known_effects)
        # These arguments had a row for each frame in the fit, so each push needs its own rows.
        self._per_frame_names = [
            name for name, value in fitted.kwargs.items() if num_rows(value) == sum(fitted_lengths)
        ]
        self._num_frames = 0
        # The latest frames, with missing values filled in, if the emission is autoregressive.
        self._previous_frames: Tensor | None = None
        if self._has_inputs:
            self.hsmm = fitted.trace(fitted.placeholder_signal(fitted_lengths)).hsmm
            self._one_frame_reference = _require_framewise_inputs(fitted, self.hsmm)
        else:
            self.hsmm = self._run_model(fitted.placeholder_signal(fitted_lengths[:1]).data, {})

    def next_frames(self, data: Tensor, model_kwargs: ModelKwargs) -> Frames:
        """Return the ``Frames`` for the model frames that follow those of the previous call.

        :param data: (model frames, D), with at least one frame.
        :param model_kwargs: the keyword arguments that were pushed with these frames. They override
            the arguments of the whole stream.
        """
        self.require_accepted(model_kwargs)
        if self._has_inputs:
            self._one_frame_reference.require_same_inputs()
            if not self._num_frames:
                self._fitted.require_unchanged()
            rows = slice(self._num_frames, self._num_frames + len(data))
            given_in_advance = {
                name: select_rows(value, rows)
                for name, value in self._stream_kwargs.items()
                if name in self._per_frame_names
            }
            self.hsmm = self._run_model(
                data, {**given_in_advance, **copy_model_kwargs(model_kwargs)}
            )
        # An emission may refuse a partly missing frame. That must happen before any is counted.
        is_missing = data.isnan()
        partly_missing = data[is_missing.any(1) & ~is_missing.all(1)]
        if len(partly_missing) and gaussian_emission(self.hsmm) is None:
            log_prob_observed(self.hsmm.emission, partly_missing[0])
        self._num_frames += len(data)

        previous_frames = data[:0] if self._previous_frames is None else self._previous_frames
        regression = as_regression(self.hsmm.emission)
        if regression is not None and regression.num_lags:
            recent = Signal.single(torch.cat([previous_frames, data]))
            filled = forward_fill(recent.data, recent.lengths)
            self._previous_frames = filled[-regression.num_lags :]
        return self.hsmm.make_frames(data, None, previous_frames)

    def require_accepted(self, model_kwargs: ModelKwargs) -> None:
        """Raise ``ValueError`` if keyword arguments are pushed to a model that has no inputs."""
        if model_kwargs and not self._has_inputs:
            raise ValueError(
                "This model has no inputs. "
                "Pass model_kwargs to result.stream, once, and not to push."
            )

    def _run_model(self, data: Tensor, model_kwargs: ModelKwargs) -> HiddenSemiMarkov:
        """Run the fitted model on these frames as one recording, and return its distribution.

        :param model_kwargs: these override the arguments of the whole stream.
        :raises ValueError: if the model transforms ``data`` before observing it, or if the model
            uses a group or an input column that the fit did not use.
        """
        fitted = self._fitted.with_model_kwargs({**self._stream_kwargs, **model_kwargs})
        trace = fitted.trace_without_length_check(Signal.single(data))
        if trace.observed_data is not data:
            raise ValueError(
                "A model that transforms its data cannot stream. Transform it first, outside "
                "the model, and fit the model again."
            )
        if self._num_frames:  # only the first run supplies parameters; later ones supply inputs
            require_known_effects(trace.hsmm, fitted.known_effects)
            return trace.hsmm
        fitted.require_fitted_effects(Signal.single(data), trace)
        with suppress(TypeError, RuntimeError):  # a user's distribution may not allow a copy
            return copy.deepcopy(trace.hsmm)
        return trace.hsmm


class LiveScorer:
    """A callable that computes the emission log densities of a few frames at a time.

    The package's general ``frame_scorer`` would spend longer on its set-up than on so few frames.
    So if the emission is Gaussian and no value in the frames is missing, the frames are scored
    directly, from terms that are computed once. Otherwise ``frame_scorer`` is used.

    :param group: the index of the live recording's group.
    """

    def __init__(self, hsmm: HiddenSemiMarkov, group: int) -> None:
        self._emission = hsmm.batched_emission()
        self._gaussian = gaussian_emission(hsmm)  # None unless the emission is Gaussian
        if self._gaussian is None:
            return
        # A parameter has a fourth, leading axis if the emission differs between groups.
        gaussian = self._gaussian.map(lambda tensor: tensor[group] if tensor.dim() == 4 else tensor)
        self._gaussian = gaussian
        # This maps a row [frame, regressors] to the frame minus each class's regression term.
        self._residual_matrix = gaussian.residual_matrix()
        if gaussian.full_covariance:
            log_det_precision = gaussian.precision.logdet()[:, None]
        else:
            log_det_precision = gaussian.precision.log().sum(2)
        num_channels = gaussian.loc.size(2)
        self._log_normaliser = 0.5 * (log_det_precision - num_channels * LOG_TWO_PI)[..., None]

    def __call__(self, frames: Frames) -> Tensor:
        """Return the log density of each frame at each template position of each class.

        :returns: (G, C, frames), in float64.
        """
        gaussian = self._gaussian
        if gaussian is None or not frames.is_complete:
            frame_index = torch.arange(len(frames.value), device=frames.value.device)
            return frame_scorer([self._emission], frames)(frame_index).dense()[:, 0].double()
        columns = [
            matrix.double() for matrix in (frames.value, frames.regressors) if matrix is not None
        ]
        without_regression = torch.cat(columns, 1) @ self._residual_matrix  # (C, frames, D)
        residual = without_regression[:, None] - gaussian.loc[:, :, None]  # (C, G, frames, D)
        if gaussian.full_covariance:
            weighted = (residual.flatten(1, 2) @ gaussian.precision).view_as(residual)
        else:
            weighted = residual * gaussian.precision[:, :, None]
        return (self._log_normaliser - 0.5 * (weighted * residual).sum(3)).transpose(0, 1)


def _require_framewise_inputs(fitted: FittedModel, fitted_hsmm: HiddenSemiMarkov) -> Reference:
    """Raise ``ValueError`` if a frame's inputs are found to depend on other frames or on its index.

    A stream presents each push to the model as a recording, so such inputs would come out wrong.
    The check runs the model on a few of the fitted frames, each by itself, and compares the inputs
    with those that the same frames have within the whole recordings.

    :param fitted_hsmm: the model's distribution for the whole fitted recordings.
    :returns: the model's behaviour on one frame with large inputs.
    """
    for name in ("inputs", "transition_inputs"):
        inputs = getattr(fitted_hsmm, name)
        if inputs is None:
            continue
        evenly_spread = torch.linspace(0, len(inputs) - 1, NUM_CHECKED_FRAMES).long().tolist()
        # The frame with the largest inputs is checked too, in case they are zero at most frames.
        largest_frame = int(inputs.double().abs().sum(1).argmax())
        for frame in [*evenly_spread, largest_frame]:
            frame_kwargs = kwargs_for_one_frame(fitted.kwargs, fitted_hsmm.lengths, frame)
            one_frame_model = fitted.with_model_kwargs(frame_kwargs)
            trace = one_frame_model.trace_without_length_check(fitted.placeholder_signal([1]))
            inputs_alone = getattr(trace.hsmm, name).double()
            if len(inputs_alone) > 1 or not torch.allclose(
                inputs_alone, inputs[frame].double(), atol=1e-6
            ):
                raise ValueError(
                    f"The model's {name} for a frame depend on other frames, or on its place in "
                    "the recording, which a stream cannot know. Compute them outside the model, "
                    "and pass them in model_kwargs."
                )
    call = one_frame_model.bind(fitted.placeholder_signal([1]))
    return Reference.take(call, select_draw(fitted.latent, fitted.best_chain, -1))
