"""Apply a fitted model to recordings: segment them, and compute their probabilities and density.

``FittedModel`` does the work behind the methods of ``Result`` that take recordings. The functions
after it estimate the held-out density with its Monte Carlo error, and deal with models that observe
a transform of their data, as in ``obs=data.log()``.

A ``Batch`` holds recordings as the user gave them. A ``Preparation`` turns it into a ``Signal``,
which holds the model's ``data`` (recordings laid end to end) and ``lengths``. For a fit of
``segment``, the preparation rescales the channels, and may resample recordings to one frame rate,
*mend* (repair) sensor faults, and average a block of consecutive frames into one *model frame*. It
cuts recordings at long gaps into *pieces*, which the model treats as recordings.

A *trace* is one execution of the Pyro model. A *class* is a hidden state, and C is the number of
the model's classes. The user sees *reported* classes, each of which is one of the model's classes
or a merger of several. *Effects* are the parameters that belong to one group of recordings (such as
one subject's) or to one input column (a covariate).
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from pyro_rffhsmm.distributions.families import support_has_parameters
from pyro_rffhsmm.distributions.hsmm import to_hsmm_tensors
from pyro_rffhsmm.distributions.validation import check_lengths, check_support
from pyro_rffhsmm.ops import posterior
from pyro_rffhsmm.ops.posterior import Marginals
from pyro_rffhsmm.ops.types import HSMMTensors, Segments
from pyro_rffhsmm.results.classes import ClassMerging
from pyro_rffhsmm.results.model_arguments import (
    EFFECTS_BY_POSITION_WARNING,
    FittedShapeGuard,
    kwargs_for_new_recordings,
    recording_fingerprints,
    require_known_effects,
    unsaved_argument_names,
)
from pyro_rffhsmm.results.probe import Reference, run_model
from pyro_rffhsmm.results.random_intercepts import RandomIntercepts
from pyro_rffhsmm.results.segmentation import Segmentation
from pyro_rffhsmm.results.unused import UnusedElements
from pyro_rffhsmm.signals.preparation import PREPARED_ADVICE, Preparation
from pyro_rffhsmm.signals.recordings import Batch
from pyro_rffhsmm.signals.steps.base import Signal
from pyro_rffhsmm.sweep.tracing import (
    BoundModel,
    Model,
    ModelKwargs,
    ModelTrace,
    Values,
    select_draw,
)
from pyro_rffhsmm.util.checks import check_count
from pyro_rffhsmm.util.global_state import isolated_state
from pyro_rffhsmm.util.notes import Note, NoteKind, abridge

# By default, a posterior average uses about this many draws, evenly spread. Each draw costs a
# pass over the recordings.
NUM_DRAWS = 24
# The jackknife divides the draws into at most this many subsets, and leaves out each in turn. A
# subset is a run of consecutive draws, because neighbouring draws are correlated.
NUM_JACKKNIFE_SUBSETS = 8
# A held-out density that rests on fewer draws than this, in effective sample size, is probably too
# low.
MIN_EFFECTIVE_DRAWS = 5

# The last sentence of each error about a model that transforms its data.
TRANSFORM_ADVICE = (
    "Transform the recordings before fitting, or use a TransformedDistribution emission."
)

# The warning for a fit to, or a density of, recordings that another fit has prepared.
PREPARED_WARNING = Note.warning(
    NoteKind.PREPARATION,
    "These recordings come from another result's prepare. Densities are in the prepared units, so "
    "they cannot be compared with that result's, and raw recordings cannot be labelled. For both, "
    "fit the variant with result.refit(model=..., priors=...).",
)


class ChainOrigin(NamedTuple):
    """Where a fit's chains started, which decides what they can show about other modes.

    Saved models store the fields by name, so the fields cannot be renamed.

    :ivar is_shared: whether all chains started from one state. They then sample the same mode.
    :ivar search_values: if that state was chosen from the independent chains of a search, the last
        values of the most central of them, as (search chain, ...) by latent site. Otherwise None.
    :ivar search_id: a hash that is equal for fits that descend from one search, or else None.
    """

    is_shared: bool = False
    search_values: Values | None = None
    search_id: str | None = None


@dataclass(eq=False)
class FittedModel:
    """A model with its posterior draws, and all else that is needed to apply it to recordings.

    :ivar model: a private copy of the Pyro model; see ``private_copy``. A saved result does not
        include a model that the user wrote, so after loading this is None unless the user passed
        the model to ``load``.
    :ivar preparation: converts recordings to the model's data.
    :ivar latent: the draws of each latent site and param; (chain, draw, ...).
    :ivar class_permutations: undoes label switching between chains; (chain, C). Class c of chain h
        in ``latent`` is class ``class_permutations[h, c]`` of the best chain. Usually every row is
        the identity, because the sampler has already renumbered the classes in ``latent``. The
        sampler does not do so if renumbering would change the model's density.
    :ivar best_chain: the index of the chain with the highest log likelihood late in the run.
    :ivar reads_data: whether the model computes the HSMM's parameters or inputs from its data. Such
        a model cannot be run without real recordings.
    :ivar kwargs: the keyword arguments with which the model is called.
    :ivar known_effects: boolean vectors that say which groups and input columns the fitted
        recordings used, under the keys "groups", "inputs" and "transition_inputs". ``viterbi`` and
        ``marginals`` refuse recordings that use any other group or column.
    :ivar positional_fingerprints: two numbers that identify each fitted recording, namely its sum
        of values and its length; (2, recordings). They are kept only if the model seems to choose
        effects by a recording's index in the list, and are otherwise None. Such a model would give
        a new recording the effects of the fitted recording at the same index, so the user is warned
        when the numbers do not match.
    :ivar random_intercepts: the constant offset in each fitted recording's frames, if ``segment``
        fitted offsets, and otherwise None.
    :ivar merging: maps the model's classes to the classes that the result reports.
    :ivar num_subjects: if ``segment`` fitted a model that takes ``subjects``, but found no
        ``random_intercepts``, the number of subjects that the model tells apart. Otherwise 0.
    :ivar origin: where the chains started.
    :ivar original_model: the object of which ``model`` is a copy. The user may change it.
    :ivar reference: how the model behaved when it was fitted or loaded. It is None if a loaded
        model could not be run.
    :ivar unused_elements: the elements of sites that the fitted recordings did not use, or None.
        ``viterbi`` and ``marginals`` refuse recordings that use them.
    """

    model: Model | None
    preparation: Preparation
    latent: Values
    class_permutations: Tensor
    best_chain: int
    reads_data: bool
    kwargs: ModelKwargs
    known_effects: dict[str, Tensor]
    positional_fingerprints: Tensor | None
    random_intercepts: RandomIntercepts | None = None
    merging: ClassMerging = field(default_factory=ClassMerging)
    num_subjects: int = 0
    origin: ChainOrigin = field(default_factory=ChainOrigin)
    original_model: Model | None = None
    reference: Reference | None = None
    unused_elements: UnusedElements | None = None

    # Inference on recordings

    @torch.no_grad()
    def viterbi(self, batch: Batch, known_labels: Tensor | None = None) -> Segmentation:
        """Find the most probable segmentation at the best chain's last draw, in reported classes.

        :param known_labels: the model's class to condition on at each model frame, or -1.
        """
        _, segments = self.trace_and_segment(self.prepare(batch), known_labels)
        pieces = self.preparation.pieces(batch)
        return Segmentation.from_batch(
            batch, self.merging.map_segments(segments), known_labels, pieces
        )

    @torch.no_grad()
    def trace_and_segment(
        self, signal: Signal, known_labels: Tensor | None
    ) -> tuple[ModelTrace, Segments]:
        """Return the trace at the best chain's last draw, and its most probable segmentation.

        The segments have the model's classes, not the reported ones.
        """
        trace = self.trace(signal)
        self.require_fitted_effects(signal, trace)
        (segments,), _ = posterior.viterbi_segments(hsmm_tensors_from_traces([trace], known_labels))
        return trace, segments

    @torch.no_grad()
    def marginals(self, batch: Batch, known_labels: Tensor | None = None) -> Marginals:
        """Return the class and boundary probabilities of each model frame, averaged over draws.

        :param known_labels: the model's class to condition on at each model frame, or -1.
        :returns: ``classes`` (model frames, reported classes) and ``boundaries`` (model frames,),
            with all pieces end to end.
        """
        class_sums = boundary_sums = torch.zeros(())
        signal = self.prepare(batch)
        self.require_fitted_effects(signal, self.trace(signal))
        for chain, trace in self.posterior_traces(signal):
            # This is the chain's own number for each of the best chain's classes.
            best_chain_order = self.class_permutations[chain].argsort()
            labels = known_labels
            if labels is not None:
                labels = best_chain_order.to(labels)[labels].where(labels >= 0, -1)
            at_draw = posterior.marginals(hsmm_tensors_from_traces([trace], labels))
            class_sums = class_sums + at_draw.classes[0][:, best_chain_order]
            boundary_sums = boundary_sums + at_draw.boundaries[0]
        normaliser = class_sums.sum(1)  # the number of draws, up to rounding
        classes = self.merging.sum_merged_classes(class_sums / normaliser[:, None])
        boundaries = (boundary_sums / normaliser).clamp(max=1)
        return Marginals(classes.to(self.preparation.dtype), boundaries.to(self.preparation.dtype))

    @torch.no_grad()
    def log_likelihoods(self, batch: Batch, num_draws: int) -> Tensor:
        """Return the log likelihood of each recording at several posterior draws.

        The segmentation is summed out. Jacobians are included, so that the density refers to the
        data in their recorded units. The preparation may append summary channels, such as the
        amount of movement within a model frame. These were not recorded, so the density leaves them
        out.

        :param num_draws: the number of draws to aim for; see ``posterior_traces``.
        :returns: (draws, recordings).
        """
        signal = self.without_derived_channels(self.prepare(batch))
        traces = self.posterior_traces(signal, num_draws=num_draws)
        by_piece = torch.cat(
            [posterior.log_likelihood(hsmm_tensors_from_traces([trace])) for _, trace in traces]
        )

        # Change variables twice: from the observed value to the model's data, and from the model's
        # data to the recorded units.
        model_log_jacobian = signal.sum_by_recording(self.model_log_jacobian(signal))
        by_piece = by_piece + model_log_jacobian + self.preparation.log_jacobian(batch)

        recording_index = signal.lengths.new_tensor(self.preparation.pieces(batch).sequence)
        by_recording = by_piece.new_zeros((len(by_piece), len(batch.values)))
        return by_recording.index_add(1, recording_index, by_piece)

    # The model's data and keyword arguments

    def prepare(self, batch: Batch) -> Signal:
        """Convert recordings to the model's data and lengths, and call ``require_unchanged``.

        If the fit has ``random_intercepts``, each recording's offset is subtracted too. A fitted
        recording has its fitted offset, and a new recording's offset is estimated from its frames.
        Nothing is subtracted if ``kwargs`` has ``subjects`` (each recording's subject), because the
        model then adds the subjects' offsets itself.
        """
        return self.prepare_with_offsets(batch)[0]

    def prepare_with_offsets(self, batch: Batch) -> tuple[Signal, Tensor]:
        """Do as ``prepare`` does, and also return what was subtracted; (pieces, model channels)."""
        signal = self.preparation(batch)
        self.require_unchanged(signal)
        if self.random_intercepts is None or self.kwargs.get("subjects") is not None:
            return signal, signal.data.new_zeros((len(signal.lengths), signal.data.size(1)))
        return self.random_intercepts.remove(signal, self.trace)

    def without_derived_channels(self, signal: Signal) -> Signal:
        """Mark as missing the summary channels that the preparation has appended."""
        data = signal.data.clone()
        num_derived = sum(step.num_derived for step in self.preparation.steps)
        data[:, data.size(1) - num_derived :] = torch.nan
        return signal._replace(data=data)

    def random_draw(self) -> tuple[int, int]:
        """Pick a chain and one of its draws, uniformly, with torch's global generator."""
        num_draws = next(iter(self.latent.values())).size(1) if self.latent else 1
        return divmod(int(torch.randint(len(self.class_permutations) * num_draws, ())), num_draws)

    def placeholder_signal(self, lengths: list[int]) -> Signal:
        """Return data filled with ones, so that the model can be run without real recordings.

        :param lengths: the lengths of the imagined recordings, in recorded frames.
        :raises ValueError: if the model computes parameters or inputs from its data.
        """
        if self.reads_data:
            raise ValueError(
                "This model computes parameters from its data, or computes inputs from it, so it "
                "cannot run without real recordings. Compute those values outside the model."
            )
        device = self.class_permutations.device
        model_lengths = self.preparation.lengths_in_blocks(lengths)
        shape = sum(model_lengths), self.preparation.num_model_channels
        data = torch.ones(shape, dtype=self.preparation.dtype, device=device)
        return Signal(data, torch.tensor(model_lengths, device=device))

    def with_model_kwargs(
        self, model_kwargs: ModelKwargs | None, batch: Batch | None = None
    ) -> "FittedModel":
        """Return a copy that calls the model with the keyword arguments of new recordings.

        :param model_kwargs: these override the arguments of the fit.
        :param batch: the new recordings. If they are cut into pieces, an argument ``subjects``
            with an entry for each recording is expanded to an entry for each piece.
        :raises ValueError: if ``model_kwargs`` omits an argument of the fit that cannot be reused.
            Only Python numbers, strings and None are reused, because any other value may describe
            the fitted recordings.
        """
        if batch is not None and self.num_subjects > 1 and "subjects" not in (model_kwargs or {}):
            likeliest = self.log_likelihood_by_subject(self.preparation(batch)).argmax(0)
            return replace(self, kwargs={**(model_kwargs or {}), "subjects": likeliest})
        kwargs = dict(kwargs_for_new_recordings(self.kwargs, model_kwargs))
        # `longest_gap` is set only in a fit of `segment`. In a user's own model, an argument named
        # `subjects` could mean anything, so it is left alone.
        subjects = kwargs.get("subjects") if self.preparation.longest_gap else None
        if batch is not None and subjects is not None and len(subjects) == len(batch.values):
            kwargs["subjects"] = torch.as_tensor(subjects)[self.preparation.pieces(batch).sequence]
        return replace(self, kwargs=kwargs)

    @torch.no_grad()
    def log_likelihood_by_subject(self, signal: Signal) -> Tensor:
        """Return each piece's log likelihood as each fitted subject's; (subjects, pieces)."""
        log_likelihoods = []
        for subject in range(self.num_subjects):
            subjects = torch.full_like(signal.lengths, subject)
            trace = replace(self, kwargs={"subjects": subjects}).trace(signal)
            log_likelihoods.append(posterior.log_likelihood(hsmm_tensors_from_traces([trace])))
        return torch.cat(log_likelihoods)

    def prediction_notes(self, batch: Batch | None) -> list[Note]:
        """Return the warnings that a user should see when the fit is applied to new recordings.

        There is a warning if a recording may get another recording's effects, may be in the wrong
        units, or is not at the model's frame rate. Each mend that changes these recordings also
        gets a warning, unless the fit's notes already mention that mend.

        :param batch: the new recordings, or None if their frames have yet to arrive.
        """
        notes = [EFFECTS_BY_POSITION_WARNING] if self._may_misassign_effects(batch) else []
        if batch is None:
            return notes
        preparation = self.preparation
        if preparation.takes_prepared and not batch.is_prepared:
            text = f"These recordings may be in the wrong units for this result. {PREPARED_ADVICE}"
            notes.append(Note.warning(NoteKind.PREDICTION, text))
        changes = [*preparation.resampling_notes(batch), *preparation.mending_notes(batch).values()]
        return notes + [note.as_warning() for note in changes]

    def _may_misassign_effects(self, batch: Batch | None) -> bool:
        """Return whether a recording may get the effects that were fitted to a different one.

        That can happen only if the model chooses effects by a recording's index in the list. Even
        then the answer is False if the batch is the fitted recordings, or the first few of them, in
        their fitted order.

        :param batch: the new recordings, or None for frames yet to arrive, which count as new.
        """
        if self.positional_fingerprints is None:
            return False
        if batch is None:
            return True
        actual = recording_fingerprints(self.preparation(batch))
        expected = self.positional_fingerprints[:, : actual.size(1)]
        return not (expected.shape == actual.shape and torch.allclose(actual, expected))

    # Checks before the model is used

    def require_unchanged(
        self, signal: Signal | None = None, priors_of: Iterable[str] = ()
    ) -> None:
        """Raise ``ValueError`` if the model has changed, or holds other recordings' inputs.

        Every public call that runs the model makes this check once, usually through ``prepare``.

        :param signal: the recordings to which the model is about to be applied, if any.
        :param priors_of: the sites whose priors must be unchanged too.
        """
        if self.reference is not None:
            use = None if signal is None else self.bind(signal)
            self.reference.require_unchanged(use, self.reads_data, priors_of)

    def require_fitted_effects(self, signal: Signal, trace: ModelTrace) -> None:
        """Raise ``ValueError`` if recordings need parameters that no fitted recording informed.

        :param trace: any trace of the model on these recordings.
        """
        require_known_effects(trace.hsmm, self.known_effects)
        if self.unused_elements is not None:
            self.unused_elements.require_not_used(self.bind(signal))

    # Running the model

    def bind(self, signal: Signal) -> BoundModel:
        """Bind the model to these recordings and to its keyword arguments, ready to be run.

        :raises ValueError: if the model or a keyword argument was lost when the result was saved,
            and the user has not supplied a replacement.
        :raises TypeError: if the keyword arguments do not match the model's signature.
        """
        if self.model is None:
            raise ValueError(
                "This result was fitted with a model of your own, which a file cannot hold. "
                "Pass it again: load(path, model=model)."
            )
        if unsaved := unsaved_argument_names(self.kwargs):
            raise ValueError(
                f"This needs the fit's model_kwargs {abridge(unsaved)}, which its file could not "
                "hold. Fit with tensors, arrays or plain values there."
            )
        kwargs = self.kwargs
        if self.num_subjects == 1:
            kwargs = {"subjects": torch.zeros_like(signal.lengths), **kwargs}
        bound_model = BoundModel(self.model, signal.data, signal.lengths, kwargs)
        if self.kwargs:
            bound_model.require_valid_arguments()
        return bound_model

    def trace(self, signal: Signal, chain: int | None = None, draw: int = -1) -> ModelTrace:
        """Run the model on whole recordings, with its latent sites set to one posterior draw.

        Any known labels that the model passes to its HSMM are removed from the trace, because they
        describe the fitted recordings.

        :param chain: the draw's chain; by default the best chain.
        :param draw: the draw's index in that chain; by default the last.
        :raises ValueError: if the HSMM has ``censored="none"`` and a recording cannot be divided
            into whole segments of allowed durations.
        """
        trace = self.trace_without_length_check(signal, chain, draw)
        hsmm = trace.hsmm
        check_lengths(signal.lengths, hsmm.min_duration, hsmm.max_duration, hsmm.censored)
        return trace

    def trace_without_length_check(
        self, signal: Signal, chain: int | None = None, draw: int = -1
    ) -> ModelTrace:
        """Run the model as ``trace`` does, but accept recordings of any length.

        This is for labelling frames as they arrive, when the model is run on a few at a time.
        """
        bound_model = self.bind(signal)
        values = select_draw(self.latent, self.best_chain if chain is None else chain, draw)
        with FittedShapeGuard() if self.known_effects or self.unused_elements else nullcontext():
            trace = run_model(bound_model, values, signal.data.requires_grad)
        bound_model.require_lengths_passed_on(trace)
        trace.hsmm.labels = None  # they describe the fitted recordings
        return trace

    def posterior_traces(
        self, signal: Signal, chains: Sequence[int] = (), num_draws: int = NUM_DRAWS
    ) -> Iterator[tuple[int, ModelTrace]]:
        """Run the model at evenly spread draws of each chain, and yield each ``(chain, trace)``.

        :param chains: the chains to use; by default all.
        :param num_draws: the total number of draws to aim for. It is divided equally between the
            chains, rounding down. Each chain's last draw is always used, and no draw is used twice.
        """
        chains = chains or range(len(self.class_permutations))
        num_available = next(iter(self.latent.values())).size(1) if self.latent else 1
        num_per_chain = min(num_available, max(1, num_draws // len(chains)))
        for chain in chains:
            for index in range(num_per_chain):
                draw = -1 - index * num_available // num_per_chain  # counted back from the last
                yield chain, self.trace(signal, chain, draw)

    def require_untransformed_data(self, signal: Signal, action: str) -> None:
        """Raise ``ValueError`` if the model observes a transform of its data.

        Frames that such a model simulates cannot be converted to the data's units. The test runs
        the model on random data. Selecting or reordering channels does not count as a transform.

        :param signal: supplies the random data's shape and recording lengths.
        :param action: what the caller wants to do, such as "simulate", for the error message.
        """
        if self.selected_channels(signal) is None:
            raise ValueError(
                "The model transforms its data before it observes it, and that cannot be undone to "
                f"{action} in the data's units. {TRANSFORM_ADVICE}"
            )

    def selected_channels(self, signal: Signal) -> list[int] | None:
        """Return the channels of its data that the model observes, or None if it transforms them.

        :param signal: supplies the shape and lengths of the random data on which the model is run.
        """
        with isolated_state(0):
            data = torch.rand_like(signal.data)
        return _selected_channels(self._observed_value(signal.lengths, data), data)

    def model_log_jacobian(self, signal: Signal) -> Tensor:
        """Return each frame's log Jacobian determinant for any transform in the model's ``obs``."""
        return _transform_log_jacobian(partial(self._observed_value, signal.lengths), signal.data)

    def _observed_value(self, lengths: Tensor, data: Tensor) -> Tensor:
        """Return the value that the model passes as ``obs`` when it is called with this data."""
        return self.trace(Signal(data, lengths)).observed_data


def private_copy(model: Model) -> Model:
    """Return a shallow copy of a model, which setting the original's attributes does not affect.

    A function, or an object that cannot be copied, is returned itself.
    """
    with suppress(TypeError, copy.Error, RecursionError):
        return copy.copy(model)
    return model


def hsmm_tensors_from_traces(
    traces: Sequence[ModelTrace], known_labels: Tensor | None = None
) -> HSMMTensors:
    """Convert traces' HSMMs and observed value to the tensors that the filters in ``ops`` take.

    :param traces: runs of one model on the same recordings. Each becomes a chain of the result.
    :param known_labels: the model's class to condition on at each model frame, or -1.
    :raises ValueError: if a value is outside the emission's support. That is not checked if the
        support depends on the emission's parameters.
    """
    hsmm, observed = traces[0].hsmm, traces[0].observed_data
    if not support_has_parameters(hsmm.emission):
        check_support(hsmm.emission, observed, hsmm.lengths)
    frames = hsmm.make_frames(observed, known_labels)
    return to_hsmm_tensors([trace.hsmm for trace in traces], frames, hsmm.lengths)


# The held-out density


def held_out_table(fitted: FittedModel, batch: Batch, num_draws: int) -> pd.DataFrame:
    """Estimate each recording's log posterior predictive density, with its Monte Carlo error.

    With ``l[i]`` the recording's log likelihood at draw ``i``::

        log_likelihood  = log(mean(exp(l)))
        effective_draws = 1 / sum(softmax(l) ** 2)

    :returns: a table with a row for each recording. ``Result.held_out`` documents its columns.
    """
    check_count("num_draws", num_draws)
    log_likelihoods = fitted.log_likelihoods(batch, num_draws).cpu()  # (draws, recordings)
    estimate = _log_mean_exp(log_likelihoods)
    effective_draws = log_likelihoods.softmax(0).square().sum(0).reciprocal().nan_to_num()
    columns = {
        "frames": batch.lengths,
        "log_likelihood": estimate.numpy(),
        "error": _monte_carlo_error(log_likelihoods, estimate).numpy(),
        "effective_draws": effective_draws.numpy(),
        "draws": len(log_likelihoods),
    }
    return pd.DataFrame(columns, pd.Index(batch.names, name="recording"))


def held_out_notes(table: pd.DataFrame) -> list[Note]:
    """Return a warning if a recording has fewer than ``MIN_EFFECTIVE_DRAWS`` effective draws.

    ``table`` comes from ``held_out_table``. The warning is meant for a user who asked only for the
    total over recordings, and so does not see the table's Monte Carlo errors.
    """
    if (table["effective_draws"] >= MIN_EFFECTIVE_DRAWS).all():
        return []
    text = (
        f"The held-out likelihood rests on a few of its {table['draws'].iloc[0]} draws, and is "
        f"probably too low; its Monte Carlo error is about {table['error'].sum():.3g}. Raise "
        "num_draws and num_sweeps, or hold out shorter recordings. result.held_out gives the error "
        "of each."
    )
    return [Note.warning(NoteKind.PREDICTION, text)]


def _log_mean_exp(log_values: Tensor) -> Tensor:
    """Return ``log(mean(exp(log_values)))`` over the first axis, without overflow."""
    return log_values.logsumexp(0) - math.log(len(log_values))


def _monte_carlo_error(log_likelihoods: Tensor, estimate: Tensor) -> Tensor:
    """Estimate the error of each recording's held-out density, as ``sqrt(variance + bias ** 2)``.

    The variance comes from a jackknife over subsets of consecutive draws.

    ``estimate`` is also biased downwards, which the jackknife cannot detect: most of the true mean
    likelihood may come from draws that are too rare to have been sampled. If the log likelihoods
    ``l`` were Normal, the true value would be ``mean(l) + var(l) / 2``, and the bias would be that
    value minus ``estimate``. But the upper tail of ``l`` is shorter than a Normal's, so this
    overstates the bias, which is therefore capped::

        bias = max(0, min(mean(l) + var(l) / 2 - estimate, estimate - median(l)))

    :param log_likelihoods: (draws, recordings).
    :param estimate: the log of the mean likelihood over the draws; (recordings,).
    :returns: (recordings,), in nats. It is infinite if it cannot be estimated, as with one draw.
    """
    if len(log_likelihoods) < 2:
        return torch.full_like(estimate, math.inf)
    num_subsets = min(NUM_JACKKNIFE_SUBSETS, len(log_likelihoods))
    subsets = log_likelihoods.tensor_split(num_subsets)
    leave_one_out_estimates = [
        _log_mean_exp(torch.cat(subsets[:index] + subsets[index + 1 :]))
        for index in range(num_subsets)
    ]
    variance = (num_subsets - 1) * torch.stack(leave_one_out_estimates).var(0, correction=0)

    bias_if_normal = log_likelihoods.mean(0) + log_likelihoods.var(0) / 2 - estimate
    max_bias = estimate - log_likelihoods.median(0).values
    bias = bias_if_normal.fmin(max_bias).clamp(min=0)
    return (variance + bias.square()).sqrt().nan_to_num(nan=math.inf, posinf=math.inf)


# Models that transform their data


def _selected_channels(observed: Tensor, data: Tensor) -> list[int] | None:
    """Return the column of ``data`` that each column of ``observed`` equals, up to rounding.

    The result is None if some column of ``observed`` equals none.
    """
    if observed is data:
        return list(range(data.size(1)))
    candidates = data.nan_to_num().T.to(observed)
    selected = []
    for channel in observed.nan_to_num().T:
        is_match = torch.isclose(channel, candidates).all(1)
        if not is_match.any():
            return None
        selected.append(int(is_match.int().argmax()))
    return selected


def _transform_log_jacobian(observe: Callable[[Tensor], Tensor], data: Tensor) -> Tensor:
    """Return each frame's log absolute Jacobian determinant for the model's transform of its data.

    Adding it to a log density of the observed value gives a log density of the data. Missing values
    contribute nothing. If the model only selects or reorders channels, the result is zero.

    :param observe: maps the data to the value that the model observes.
    :param data: (frames, channels).
    :returns: (frames,), in float64.
    :raises ValueError: if the transform is not elementwise, if autograd cannot differentiate it, or
        if its derivative is zero at a value that is not missing.
    """
    if _selected_channels(observe(data), data) is not None:
        return data.new_zeros(len(data), dtype=torch.float64)
    leaf = data.detach().requires_grad_()
    with torch.enable_grad():
        observed = observe(leaf)
        if observed.shape == data.shape and observed.requires_grad:
            # The transform is elementwise if its Jacobian J is diagonal. Then `ones @ J` holds the
            # derivatives, and `signs @ J` equals `signs * derivatives` for any random signs.
            with isolated_state(0):
                signs = torch.randn_like(observed).sign()
            (derivatives,) = torch.autograd.grad(
                observed, leaf, torch.ones_like(observed), retain_graph=True
            )
            (signed_derivatives,) = torch.autograd.grad(observed, leaf, signs)
            has_value = ~data.isnan()
            is_elementwise = torch.allclose(
                signed_derivatives[has_value], (signs * derivatives)[has_value]
            )
            if is_elementwise and derivatives[has_value].all():
                return derivatives.double().abs().log().where(has_value, 0.0).sum(1)
    raise ValueError(
        "The model transforms its data before it observes it, and not value by value, so its "
        f"density cannot be converted to a density of the original data. {TRANSFORM_ADVICE}"
    )
