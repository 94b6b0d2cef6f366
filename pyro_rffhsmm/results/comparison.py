"""Compare fits by how well they predict held-out recordings.

The likelihood of a whole recording varies so much between posterior draws that its average rests
on the one best draw. So each frame is instead predicted from the frames before it::

    elpd = sum over frames of log(mean over draws of p(frame | earlier frames, draw))

Each term is a normalised density, so the sum is a proper log score of the recording, and each term
rests on many draws. The draws are not reweighted by the earlier frames. A new recording's unknown
subject or offset is integrated out at one draw only, so that part of the score is approximate.

Independent chains may sit in different modes of the posterior. Pooling their draws would reward a
fit for the disagreement, so each chain is scored alone, as a *replicate*. Chains that share their
start are pooled into one replicate.

The *model's frames* are what a fit's preparation makes of the recordings: it may *mend* (repair)
sensor faults, drop channels, average blocks of frames, and cut recordings into *pieces* at long
gaps. A model's frame is *observed* if it has any value. Fits that can be compared have the same
observed frames, even if their pieces differ, so all scores are indexed by those frames.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.families import has_discrete_support
from pyro_rffhsmm.ops.online import predictive_log_densities
from pyro_rffhsmm.results.prediction import (
    MIN_EFFECTIVE_DRAWS,
    NUM_DRAWS,
    NUM_JACKKNIFE_SUBSETS,
    FittedModel,
    hsmm_tensors_from_traces,
)
from pyro_rffhsmm.results.result import Result
from pyro_rffhsmm.signals.recordings import Batch, Sequences, have_same_values
from pyro_rffhsmm.signals.steps import AverageBlocks, Standardise
from pyro_rffhsmm.signals.steps.base import Signal
from pyro_rffhsmm.sweep.tracing import ModelKwargs, Values
from pyro_rffhsmm.util.checks import check_count
from pyro_rffhsmm.util.notes import Note, NoteKind, abridge, issue_warnings, plural

# A few recordings say little about the spread between recordings, so the held-out frames are also
# divided into this many equal stretches.
NUM_STRETCHES = 10
# The filter takes as many draws at once as give it about this many states, which fit in the cache.
MAX_FILTER_STATES = 2**19

# The last sentence of the errors about fits that were prepared differently.
REFIT_ADVICE = "result.refit(...) fits a variant with the same preparation."


def compare(
    results: Mapping[str, Result],
    sequences: Sequences,
    *,
    model_kwargs: ModelKwargs | None = None,
    num_draws: int = NUM_DRAWS,
) -> pd.DataFrame:
    """Rank fits by how well they predict held-out recordings, with errors for the differences.

    Each fit predicts every one of its model's frames from the earlier frames of the recording, with
    the segmentation summed out, and that density is averaged over posterior draws. A fit's score is
    the sum of the logs of those averages, in the recorded units. This is a prequential log score
    [1]. A fit predicts worse than the best if its ``elpd_diff`` is more than twice its ``dse``.

    The standard error covers the spread of the difference between recordings, Monte Carlo error,
    and the chance that a fit with another seed would settle in another mode. For the last, a fit of
    :class:`BlockedGibbs` needs several chains, and a fit of :func:`segment` uses the chains of its
    search. A result of ``segment`` and its refits share their mode, so that part is left out
    between them.

    **References:**

    [1] Dawid (1984), "Statistical theory: the prequential approach", Journal of the Royal
    Statistical Society A 147.

    :param results: two or more fits, each under a name of your choice.
    :param sequences: recordings that none of the fits has seen, each ``(frames, channels)``.
    :param model_kwargs: the models' keyword arguments for these recordings. An argument that only
        some of the fits were given is passed only to those.
    :param num_draws: the number of draws to aim for in each average. Independent chains are scored
        one by one, with this many draws each, and their scores are averaged.
    :returns: a table with a row for each name, best first. The columns are:

        - ``elpd``: the log predictive density of the recordings, in nats. Higher is better.
        - ``elpd_diff``: how far the fit is behind the best, which is at least zero.
        - ``dse``: the standard error of ``elpd_diff``. It is zero for the best fit.
        - ``effective_draws``: the effective number of draws in a frame's average, as a mean over
          the frames. Below five, ``elpd`` is probably too low, and a warning says so.
    :raises ValueError: if the fits' scores are not in the same units, as when they average
        different numbers of frames or keep different channels, or if a recording is impossible
        under a fit.

    Example:

    >>> from pyro_rffhsmm import RFFHSMM, BlockedGibbs, compare, datasets
    >>> recordings = datasets.gestures(4, 6, num_classes=3)
    >>> results = {
    ...     name: BlockedGibbs(RFFHSMM(classes, 15, 20, 30), num_chains=2).run(recordings[:2], 20)
    ...     for name, classes in [("one class", 1), ("three classes", 3)]
    ... }
    >>> table = compare(results, recordings[2:])
    >>> list(table.index), list(table.columns)
    (['three classes', 'one class'], ['elpd', 'elpd_diff', 'dse', 'effective_draws'])
    """
    _check_results(results)
    check_count("num_draws", num_draws)
    kwargs = _share_out_kwargs(results, model_kwargs or {})
    fits = [_Fit.build(name, result, sequences, kwargs[name]) for name, result in results.items()]
    for fit in fits[1:]:
        _require_same_units(fits[0], fit)

    # With censored="none", a likelihood includes the probability of ending at a boundary. That
    # event is scored only if every fit scores it.
    score_end = all(fit.hsmm.censored == "none" for fit in fits)
    scores = {fit.name: _score_fit(fit, num_draws, score_end) for fit in fits}
    ranking = sorted(scores, key=lambda name: -scores[name].elpd)
    best = scores[ranking[0]]
    all_scores = list(scores.values())
    rows = [
        {
            "elpd": score.elpd,
            "elpd_diff": best.elpd - score.elpd,
            "dse": math.sqrt(_variance_of_difference(best, score, all_scores, fits[0].recording)),
            "effective_draws": score.effective_draws,
        }
        for score in map(scores.__getitem__, ranking)
    ]
    notes = [note for fit in fits for note in _notes_on_fit(fit, results[fit.name])]
    issue_warnings(dict.fromkeys(notes + _notes_on_scores(scores)))
    return pd.DataFrame(rows, pd.Index(ranking, name="fit", tupleize_cols=False))


def _check_results(results: Mapping[str, Result]) -> None:
    """Raise an error unless ``results`` maps two or more names to results for the same data."""
    example = 'as in compare({"base": base, "variant": variant}, recordings).'
    if not isinstance(results, Mapping) or not all(isinstance(r, Result) for r in results.values()):
        raise TypeError(f"compare needs a dictionary from names to results, {example}")
    if len(results) < 2:
        raise ValueError(f"compare needs two or more results, {example}")
    prepared = [repr(name) for name, r in results.items() if r.fitted.preparation.takes_prepared]
    if 0 < len(prepared) < len(results):
        raise ValueError(
            f"Only some of the fits ({abridge(prepared)}) were made to the output of a result's "
            f"prepare(), so the scores are in different units. {REFIT_ADVICE}"
        )


def _share_out_kwargs(results: Mapping[str, Result], kwargs: ModelKwargs) -> dict[str, ModelKwargs]:
    """Give each fit the arguments that it was fitted with, and those that no fit was."""
    used_in_fits = {key for result in results.values() for key in result.fitted.kwargs}
    return {
        name: {
            key: value
            for key, value in kwargs.items()
            if key in result.fitted.kwargs or key not in used_in_fits
        }
        for name, result in results.items()
    }


# What each fit scores


class _Fit(NamedTuple):
    """A fit together with the held-out recordings, and the values of theirs that it scores.

    :ivar name: the user's name for the fit.
    :ivar fitted: the fitted model, with the keyword arguments of these recordings.
    :ivar batch: the recordings.
    :ivar hsmm: the model's distribution for them at one draw.
    :ivar channels: the names of the channels that are scored.
    :ivar values: those channels in the model's frames, but in the recorded units; (frames,
        channels). The preparation's summary channels are not among them.
    :ivar is_observed: which of the model's frames have any of those values; (frames,).
    :ivar recording: the index of each observed frame's recording.
    :ivar has_chosen_subjects: whether each piece was given the likeliest of the fitted subjects.
    """

    name: str
    fitted: FittedModel
    batch: Batch
    hsmm: HiddenSemiMarkov
    channels: list[str]
    values: Tensor
    is_observed: Tensor
    recording: Tensor
    has_chosen_subjects: bool

    @classmethod
    def build(cls, name: str, result: Result, sequences: Sequences, kwargs: ModelKwargs) -> "_Fit":
        """Check the recordings against a fit, and find which of their values it scores."""
        preparation = result.fitted.preparation
        try:
            batch = preparation.check(sequences)
        except ValueError as error:
            raise ValueError(f"{name!r} cannot score these recordings. {error}") from None
        fitted = result.fitted.with_model_kwargs(kwargs, batch)
        signal = fitted.prepare(batch)

        # Repeat the preparation, without its changes of scale and its summary channels.
        mended = replace(preparation, steps=tuple(preparation.mends)).apply_steps(batch)
        values = AverageBlocks(preparation.block_size).apply(mended).data
        names = preparation.channel_names
        for mend in preparation.mends:
            names = mend.output_names(names)
        columns = list(range(len(names)))
        for step in preparation.steps:
            if isinstance(step, Standardise):
                columns = step.kept.tolist()

        if (selected := fitted.selected_channels(signal)) is not None:
            selected = sorted(index for index in selected if index < len(columns))
            if preparation.steps and selected != list(range(len(columns))):
                raise ValueError(
                    f"The model of {name!r} observes only some of the channels that segment "
                    "prepared, so its score cannot be converted to the recorded units. Leave the "
                    "other channels out of the recordings instead."
                )
            columns = [columns[index] for index in selected]

        values = values[:, columns]
        is_observed = ~values.isnan().all(1)
        if not is_observed.any():
            raise ValueError("Every held-out value is missing, so there is nothing to predict.")
        piece_recording = signal.lengths.new_tensor(preparation.pieces(batch).sequence)
        recording = piece_recording.repeat_interleave(signal.lengths)[is_observed]
        channels = [names[column] for column in columns]
        hsmm = fitted.trace(signal).hsmm
        is_chosen = fitted.num_subjects > 1 and "subjects" not in kwargs
        return cls(name, fitted, batch, hsmm, channels, values, is_observed, recording, is_chosen)


def _require_same_units(first: _Fit, second: _Fit) -> None:
    """Raise ``ValueError`` unless two fits give the same kind of density to the same values."""
    refusal = f"{first.name!r} and {second.name!r} cannot be compared, because"
    is_discrete = [has_discrete_support(fit.hsmm.emission) for fit in (first, second)]
    if is_discrete[0] != is_discrete[1]:
        raise ValueError(
            f"{refusal} {(first if is_discrete[0] else second).name!r} gives probabilities to "
            "discrete values, and the other gives densities. Use emissions of one kind."
        )

    # Sorting each frame's values makes the order of the channels irrelevant.
    ours, theirs = (fit.values[fit.is_observed].sort(1).values for fit in (first, second))
    if ours.shape == theirs.shape and torch.allclose(ours, theirs.to(ours), equal_nan=True):
        return
    block_sizes = [fit.fitted.preparation.block_size for fit in (first, second)]
    pieces = [fit.fitted.preparation.pieces(fit.batch) for fit in (first, second)]
    if block_sizes[0] != block_sizes[1]:
        cause = (
            f"they predict the means of blocks of {block_sizes[0]} and of {block_sizes[1]} frames. "
            "Give segment the same downsample each time, or downsample=1 to compare it with a fit "
            "of BlockedGibbs."
        )
    elif unshared := sorted(set(first.channels) ^ set(second.channels)):
        cause = (
            f"only one of them predicts these channels: {abridge(unshared)}. A model may observe "
            "only some channels, and segment drops constant or redundant channels and adds some "
            "when it repairs faults. Fit both to the same channels, with the same mend."
        )
    elif pieces[0] != pieces[1]:
        cause = (
            "they resample the recordings to different frame rates, or cut them at different gaps. "
            "Give segment the same fps and mean_duration each time."
        )
    else:
        cause = (
            "they predict different values, as when only one of them repairs a sensor fault. Give "
            "segment the same mend each time, or mend=False to compare it with a fit of "
            "BlockedGibbs."
        )
    raise ValueError(f"{refusal} {cause} {REFIT_ADVICE}")


# Scores


class _Replicate(NamedTuple):
    """The score of one set of pooled draws.

    :ivar by_frame: each observed frame's share of the score.
    :ivar variance: the Monte Carlo variance of the total score.
    :ivar effective_draws: the effective number of draws, as a mean over the frames.
    """

    by_frame: Tensor
    variance: float
    effective_draws: float


class _Score(NamedTuple):
    """A fit's score, as a mean over its replicates, with what is known of its error.

    :ivar by_frame: each observed frame's share of the score.
    :ivar monte_carlo_variance: the variance of the score, within the mode of the fit. It is zero if
        there are several replicates, because ``seed_variance`` then includes it.
    :ivar seed_variance: the variance of one replicate's score between independent runs, which may
        settle in different modes. It is None if the fit cannot show it.
    :ivar num_replicates: the number of replicates.
    :ivar search_id: is equal for fits that share their mode, unless it is None.
    :ivar effective_draws: the effective number of draws, as a mean over the frames.
    """

    by_frame: Tensor
    monte_carlo_variance: float
    seed_variance: float | None
    num_replicates: int
    search_id: str | None
    effective_draws: float

    @property
    def elpd(self) -> float:
        """The score of all the recordings."""
        return float(self.by_frame.sum())

    def shares_mode_with(self, other: "_Score") -> bool:
        """Return whether both fits descend from one search."""
        return self.search_id is not None and self.search_id == other.search_id


@torch.no_grad()
def _score_fit(fit: _Fit, num_draws: int, score_end: bool) -> _Score:
    """Score each replicate of a fit, and estimate how much the score depends on the seed.

    :param score_end: whether the score includes the event that recordings end at a boundary.
    """
    origin = fit.fitted.origin
    chains = list(range(len(fit.fitted.class_permutations)))
    pools = [chains] if origin.is_shared else [[chain] for chain in chains]
    replicates = [_score_replicate(fit, pool, num_draws, score_end) for pool in pools]
    by_frame = torch.stack([replicate.by_frame for replicate in replicates])
    if (is_impossible := ~by_frame.isfinite().all(0)).any():
        recording = fit.batch.names[int(fit.recording[is_impossible][0])]
        raise ValueError(
            f"Recording {recording} is impossible under {fit.name!r}, so its score is minus "
            "infinity. Check the support of its emission, and its bounds on durations."
        )

    seed_variance = None
    if len(replicates) > 1:
        seed_variance = _variance(by_frame.sum(1))
    elif origin.search_values:
        seed_variance = _search_variance(_score_search_chains(fit, origin.search_values, score_end))
    return _Score(
        by_frame=by_frame.mean(0).cpu(),
        monte_carlo_variance=replicates[0].variance if len(replicates) == 1 else 0.0,
        seed_variance=seed_variance,
        num_replicates=len(replicates),
        search_id=origin.search_id,
        effective_draws=sum(each.effective_draws for each in replicates) / len(replicates),
    )


def _score_search_chains(fit: _Fit, search_values: Values, score_end: bool) -> Tensor:
    """Return the total score of each chain of a search, as if its last state were the only draw."""
    latent = {name: value[:, None] for name, value in search_values.items()}
    totals = []
    for chain in range(len(next(iter(latent.values())))):
        chain_fit = fit._replace(fitted=replace(fit.fitted, latent=latent, best_chain=chain))
        totals.append(_score_replicate(chain_fit, [chain], 1, score_end).by_frame.sum())
    return torch.stack(totals)


def _score_replicate(fit: _Fit, chains: list[int], num_draws: int, score_end: bool) -> _Replicate:
    """Score the predictions that are averaged over the pooled draws of some chains."""
    fitted, is_observed = fit.fitted, fit.is_observed
    signal = fitted.without_derived_channels(fitted.prepare(fit.batch))
    by_draw = _log_densities_by_draw(fitted, signal, chains, num_draws, score_end)
    by_model_frame = _log_mean_density(by_draw) + fitted.model_log_jacobian(signal)
    # A missing frame scores zero, unless the end of a recording is scored there.
    latest_observed = (is_observed.cumsum(0) - 1).clamp(min=0)
    by_frame = latest_observed.bincount(by_model_frame)

    # A piece's subject or offset may have been chosen to suit the very frames that are scored. A
    # correction averages over all subjects, or integrates the offset out by Laplace's method.
    by_piece = fitted.preparation.log_jacobian(fit.batch).clone()
    if fit.has_chosen_subjects:
        by_subject = fitted.log_likelihood_by_subject(signal)
        chosen = by_subject.gather(0, fitted.kwargs["subjects"][None])[0]
        by_piece += by_subject.logsumexp(0) - math.log(fitted.num_subjects) - chosen
    if fitted.random_intercepts is not None and fitted.kwargs.get("subjects") is None:
        by_piece += fitted.random_intercepts.log_occam_factor(
            fitted.preparation(fit.batch), fitted.trace, len(fit.channels)
        )
    # Share each piece's term between its frames, in proportion to their numbers of values.
    piece = torch.repeat_interleave(signal.lengths)[is_observed]
    num_values = (~fit.values[is_observed].isnan()).sum(1).double()
    by_frame += by_piece[piece] * num_values / piece.bincount(num_values)[piece]

    weights = by_draw[:, is_observed].nan_to_num(nan=-math.inf, neginf=-math.inf).softmax(0)
    effective_draws = float(weights.square().sum(0).reciprocal().mean())
    return _Replicate(by_frame, _jackknife_variance(by_draw), effective_draws)


def _log_densities_by_draw(
    fitted: FittedModel, signal: Signal, chains: list[int], num_draws: int, score_end: bool
) -> Tensor:
    """Return each frame's log density given the earlier frames, at each of several draws.

    :returns: (draws, frames). It is NaN where the earlier frames are impossible at that draw.
    """
    traces = (trace for _, trace in fitted.posterior_traces(signal, chains, num_draws))
    log_densities = []
    for first in traces:
        hsmm = first.hsmm
        num_states = hsmm.num_classes * sum(range(hsmm.min_duration, hsmm.max_duration + 1))
        others = islice(traces, max(0, MAX_FILTER_STATES // num_states - 1))
        model = hsmm_tensors_from_traces([first, *others])
        if model.censored == "none" and not score_end:
            model = model._replace(censored="end")
        log_densities.append(predictive_log_densities(model))
    return torch.cat(log_densities)


def _log_mean_density(by_draw: Tensor) -> Tensor:
    """Return the log of each frame's mean density, over the draws at which it is not NaN."""
    is_defined = ~by_draw.isnan()
    return by_draw.where(is_defined, -math.inf).logsumexp(0) - is_defined.sum(0).double().log()


# Errors


def _variance(values: Tensor) -> float:
    """Return the sample variance, or infinity if there are too few values or one is not finite."""
    return float(values.var()) if len(values) > 1 and values.isfinite().all() else math.inf


def _search_variance(totals: Tensor) -> float:
    """Estimate how a score varies between searches, from the scores of one search's chains.

    A search returns the chain that agrees best with the others, so a chain that went astray hardly
    affects it. Such a chain would dominate the variance, so the worst of three or more is left out.
    If no chain went astray, that understates the variance between chains, by about a third.
    """
    return _variance(totals.sort().values[1:] if len(totals) > 2 else totals)


def _jackknife_variance(by_draw: Tensor) -> float:
    """Estimate the Monte Carlo variance of the total score, by leaving out runs of draws in turn.

    :param by_draw: the frames' log densities; (draws, frames).
    :returns: the variance. With one draw it cannot be estimated, and is given as zero.
    """
    subsets = by_draw.tensor_split(min(NUM_JACKKNIFE_SUBSETS, len(by_draw)))
    if len(subsets) == 1:
        return 0.0
    totals = [
        _log_mean_density(torch.cat(subsets[:index] + subsets[index + 1 :])).sum()
        for index in range(len(subsets))
    ]
    return _variance(torch.stack(totals)) * (len(subsets) - 1) ** 2 / len(subsets)


def _variance_of_difference(
    first: _Score, second: _Score, all_scores: Sequence[_Score], recording: Tensor
) -> float:
    """Return the variance of the difference between two fits' scores.

    :param all_scores: the scores of all the fits, which may lend their ``seed_variance``.
    :param recording: the index of each observed frame's recording.
    """
    if first is second:
        return 0.0
    variance = _variance_between_recordings(first.by_frame - second.by_frame, recording.cpu())
    for score in (first, second):
        variance += score.monte_carlo_variance
        if not first.shares_mode_with(second):
            variance += _seed_variance(score, all_scores) / score.num_replicates
    return variance


def _variance_between_recordings(difference: Tensor, recording: Tensor) -> float:
    """Estimate the variance of a total, if other recordings of the same lengths were held out.

    This is the cluster-robust variance, with the recordings as clusters. If there are few, it is
    also computed with equal stretches as the clusters, and the larger result is used.

    :param difference: the difference between two fits' scores at each observed frame.
    :param recording: the index of each of those frames' recordings.
    """
    residual = difference - difference.mean()
    clusterings = [recording]
    if len(recording.unique()) < NUM_STRETCHES:
        clusterings.append(torch.arange(len(residual)) * NUM_STRETCHES // len(residual))
    sums = [cluster.bincount(residual)[cluster.unique()] for cluster in clusterings]
    return max((len(each) * _variance(each) for each in sums if len(each) > 1), default=math.inf)


def _seed_variance(score: _Score, all_scores: Sequence[_Score]) -> float:
    """Return a fit's ``seed_variance``, borrowing it from other fits if the fit has none.

    It is borrowed from a fit with the same search if possible, and is otherwise the largest of all.
    If no fit has one, the result is zero.
    """
    relatives = [other for other in all_scores if score.shares_mode_with(other)]
    for lenders in ([score], relatives, all_scores):
        if known := [each.seed_variance for each in lenders if each.seed_variance is not None]:
            return max(known)
    return 0.0


# Warnings


def _notes_on_fit(fit: _Fit, result: Result) -> list[Note]:
    """Return the warnings about applying one fit to the held-out recordings."""
    texts = []
    fitted_batch = result.segmentation.batch
    seen = [
        name
        for name, value in zip(fit.batch.names, fit.batch.values, strict=True)
        if fitted_batch is not None
        and any(have_same_values(value, old) for old in fitted_batch.values)
    ]
    if seen:
        texts.append(
            f"{fit.name!r} was fitted to {plural(len(seen), 'recording')} of those that it is "
            f"scored on ({abridge(seen, 3)}), which favours a model that overfits. Compare the "
            "fits on recordings that none of them has seen."
        )
    if fit.fitted.reads_data:
        texts.append(
            f"The model of {fit.name!r} computes parameters or inputs from its data. Its score is "
            "too high if those of a frame depend on that frame or on later ones."
        )
    notes = [Note.warning(NoteKind.PREDICTION, text) for text in texts]
    return fit.fitted.prediction_notes(fit.batch) + notes


def _notes_on_scores(scores: Mapping[str, _Score]) -> list[Note]:
    """Return warnings if scores rest on few draws, or if their errors cannot cover other modes."""
    texts = []
    if few := [repr(name) for name, s in scores.items() if s.effective_draws < MIN_EFFECTIVE_DRAWS]:
        texts.append(
            f"The predictions of {abridge(few)} rest on fewer than {MIN_EFFECTIVE_DRAWS} effective "
            "draws, so their elpd is probably too low. Raise num_sweeps in the fit, or num_draws."
        )
    first, *others = scores.values()
    has_one_mode = all(first.shares_mode_with(other) for other in others)
    if not has_one_mode and all(score.seed_variance is None for score in scores.values()):
        texts.append(
            "No fit has several independent chains, so dse does not cover the chance that another "
            "seed finds another mode, and may be far too small. Fit with num_chains=4 or more, "
            "and without a shared init."
        )
    return [Note.warning(NoteKind.PREDICTION, text) for text in texts]
