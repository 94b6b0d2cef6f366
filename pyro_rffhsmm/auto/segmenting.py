"""The function ``segment``, which segments recordings with a ready-made model or the user's own.

It checks its arguments and then takes these steps, with the help of the modules named:

1. It chooses a mean duration, if none was given (``time_scale.py``).
2. It prepares the recordings and any known labels (``options.py``).
3. It searches for the classes on a subsample, then samples on all the data (``problem.py``).
4. It numbers and names the classes, and writes notes on what it chose (this module).

A *class* is a hidden state of the HSMM, and its *template* is its mean trajectory. The *background*
is idle time and one-off movement. The model may have both an idle class and a one-off class, but
the result reports them as one class. A *note* is a message for the user, which the result keeps. In
a distributed run, each *rank* (process) holds different recordings.
"""

import math
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace

import torch

from pyro_rffhsmm.auto.background import Background
from pyro_rffhsmm.auto.defaults import Duration, duration_in_frames
from pyro_rffhsmm.auto.options import Options
from pyro_rffhsmm.auto.problem import COUNTING_STAGE, FINDING_STAGE, SEARCH
from pyro_rffhsmm.auto.time_scale import (
    TRIAL_SEARCH,
    candidate_durations,
    plausible_alternative,
    rank_durations,
)
from pyro_rffhsmm.infer.search.config import SearchConfig
from pyro_rffhsmm.infer.search.driver import SearchOutcome
from pyro_rffhsmm.infer.summary import MAX_DISAGREEMENT, find_class_axes, with_permuted_classes
from pyro_rffhsmm.models.motion import PerformedMotions
from pyro_rffhsmm.ops.types import Censoring
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.results.classes import ClassMerging, complete_class_names
from pyro_rffhsmm.results.recipe import ModelFactory, check_factory
from pyro_rffhsmm.signals.labels import TEMPLATE_SEPARATOR, KnownLabels
from pyro_rffhsmm.signals.mending import MendOptions
from pyro_rffhsmm.signals.recordings import Batch, Sequences, as_batch, common_rate
from pyro_rffhsmm.sweep.priors import Priors, check_priors
from pyro_rffhsmm.util.archive import FilePath
from pyro_rffhsmm.util.checks import check_count, check_fps
from pyro_rffhsmm.util.global_state import distribution_validation, isolated_state, one_thread
from pyro_rffhsmm.util.notes import Note, NoteKind, NoteWarning, issue_warnings, plural
from pyro_rffhsmm.util.progress import Progress
from pyro_rffhsmm.util.shards import Shards

# The progress bar's stage for choosing the mean duration, which messages call the time scale.
TIME_SCALE_STAGE = "finding the time scale"
# The progress bar measures work in units of the time that the search for the classes takes. This is
# the work of trying one mean duration.
TIME_SCALE_WORK = 0.25
# The work of inferring the number of classes.
COUNTING_WORK = 0.5
# The sampler's notes of these kinds are not passed on. Such notes judge the draws as a sample of
# the posterior, whereas `segment` makes only a few sweeps, to get the labels.
IGNORED_SAMPLER_NOTES = (NoteKind.CONVERGENCE, NoteKind.CHAIN_DISAGREEMENT)


def segment(
    sequences: Sequences,
    num_classes: int | None = None,
    min_duration: Duration = None,
    mean_duration: Duration = None,
    max_duration: Duration = None,
    seed: int = 0,
    *,
    model: ModelFactory = PerformedMotions,
    priors: Priors | None = None,
    labels: KnownLabels | None = None,
    subjects: Sequence[Hashable] | None = None,
    fps: float | None = None,
    mend: MendOptions = True,
    downsample: int | None = None,
    censored: Censoring = "end",
    num_chains: int = 6,
    num_sweeps: int | None = None,
    dtype: torch.dtype = torch.float32,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    distributed: bool = False,
    search: SearchConfig = SEARCH,
) -> Result:
    """Cut recordings into segments, and sort the segments into classes of recurring motions.

    This fits a hidden semi-Markov model whose hidden states are the classes. In the default model,
    each class has a mean trajectory that stretches to fit a segment, a noise covariance and a
    distribution of durations. Several chains search for the classes on a subsample of the data, and
    Gibbs sweeps over all the data follow. ``model`` and ``priors`` change the model.

    Only the recordings are required. The settings that help most are ``mean_duration``,
    ``num_classes`` and ``labels``, in that order. The result's ``notes`` say what was chosen for
    you. A duration that is a bare number is always in frames. For seconds, give text such as
    ``"2.5s"``. Seconds need ``fps``, or recordings from :func:`read` that have a frame rate.

    If you press Ctrl-C while the classes are being found, or during the sweeps that ``num_sweeps``
    asks for, you get a warning and a rough result whose ``interrupted`` is True. Ctrl-C raises
    ``KeyboardInterrupt`` as usual in the other stages, such as choosing the mean duration or the
    number of classes, and in a distributed run.

    :param sequences: one recording or a list of them, such as :func:`read` returns. A recording is
        an array, tensor or DataFrame of shape ``(frames, channels)``, and NaN marks a missing
        value. Channels are standardised, so their units do not matter. All channels count equally,
        so leave out any that say nothing about the motion.
    :param num_classes: the number of classes, counting idle time as one. By default it is inferred,
        which often gives more classes than a person would name. At most 30 are inferred, unless
        ``labels`` need more.
    :param min_duration: a hard lower bound on a segment's duration. By default it is a sixth of
        the mean duration, or less if ``labels`` need shorter segments. The bound is rounded up to a
        multiple of ``downsample``.
    :param mean_duration: the length of one typical motion. If it is too short, the classes will be
        fragments of motions. By default it is chosen by comparing quick fits at several durations.
        If you give both ``min_duration`` and ``max_duration``, the default is their geometric mean
        instead.
    :param max_duration: a hard upper bound on a segment's duration. By default it is 2.5 times the
        mean duration, or more if ``labels`` need longer segments. Even a value that you give is
        capped at four times the mean. The bound is rounded down to a multiple of ``downsample``. A
        longer activity becomes several segments of one class.
    :param seed: the random seed. The same seed gives the same result, and torch's global random
        state is left unchanged.
    :param model: a class or function that builds a Pyro model from ``(num_classes, min_duration,
        mean_duration, max_duration)``, such as :class:`RFFHSMM`, a subclass of
        :class:`PerformedMotions`, or a ``functools.partial`` of either. It is also given
        ``censored``, ``num_channels`` and ``num_subjects`` if it takes them. What it builds is
        called with ``(data, lengths)``, and with ``subjects`` if it takes that. The model sees
        prepared frames: the channels are standardised, channels that measure movement are appended,
        and durations count averaged frames (see ``downsample``). Any setting that you leave out is
        chosen with the default model.
    :param priors: distributions that replace the priors of the model's latent sites, by the sites'
        names, as in ``{"weights": dist.Laplace(0.0, 0.3)}``. Each is broadcast to its site's shape.
    :param labels: the known classes of some frames. These frames have the same classes in the
        result, except that frames which are averaged together (see ``downsample``) share one class.
        Give the output of :func:`read_intervals`, or a list with an entry for each recording. An
        entry is None, or has a class name or number for each frame, with None or -1 where the class
        is unknown. With one recording, you may give its entry without the list. About three whole
        labelled segments are enough to learn a class's shape and duration. A few labelled frames
        only guide the search and name the class.
    :param subjects: for each recording, the name or number of its performer. If there are several
        subjects, each gets a constant offset in every channel. By default each recording is a
        separate subject. But if the median recording is shorter than five mean durations, the
        default is a single subject for all recordings.
    :param fps: the frames per second of all recordings. It overrides any frame rate or times that
        the recordings carry. Without ``fps``, recordings whose rates differ are resampled to the
        median rate, and a duration in frames refers to the resampled frames.
    :param mend: which sensor faults to repair before fitting. True repairs the faults for which the
        evidence is clear, and adds a note. False repairs none. A dictionary says where to repair
        each kind of fault: True (wherever the repair might apply), False (nowhere) or a list of
        channels. The kinds are ``"lost"`` (placeholders such as -9999 become missing),
        ``"quaternions"`` (sign flips), ``"angles"`` (jumps by a full turn), ``"spikes"`` (brief
        tracking errors become missing) and ``"body"`` (a tracked body's position and heading are
        replaced by its speed and turning rate).
    :param downsample: how many consecutive frames to average into one before fitting. By default it
        is enough to bring a long mean duration down to about 20 averaged frames. Labels come back
        at the original rate.
    :param censored: ``"end"`` if a recording may stop in the middle of a segment, ``"both"`` if it
        may also start in the middle of a segment, or ``"none"`` if it starts and stops on
        boundaries.
    :param num_chains: the number of independent chains in the search. The chain that agrees
        best with the others is kept, and ``num_chains`` Gibbs chains start from it. With more
        chains, the result depends less on the seed. The search runs only one chain if
        ``labels`` give whole segments of all classes, or of all but one class.
    :param num_sweeps: the number of Gibbs sweeps over all the data. The first ``num_sweeps // 2``
        are warm-up, and each later sweep gives every chain one draw. By default one segmentation
        is drawn, which is usually enough for the labels, and every chain makes six draws of the
        parameters given it. Those draws leave out the segmentation's uncertainty, and all chains
        report the one log likelihood. Use at least 20 sweeps if you want ``result.diagnostics``.
    :param dtype: the floating-point type of the frames that the model is fitted to.
    :param progress: whether to show a progress bar. By default it appears in a terminal or
        notebook, after two seconds.
    :param checkpoint: a file in which the Gibbs sweeps are saved. Repeating the call resumes the
        sweeps from that file. The search is not saved, and is run again.
    :param distributed: whether to fit with all processes of the default ``torch.distributed``
        group. Each process passes different recordings, and gets the labels of its own recordings.
    :param search: the tuning of the search, which the project's benchmarks vary. It is not public.
    :returns: a :class:`Result`. Print it for a summary. Its most useful members are:

        - ``segments``, a DataFrame with a row for each segment. The columns are ``sequence`` (the
          recording's index), ``start``, ``stop`` (exclusive) and ``class``. The columns ``name``,
          ``start_time`` and ``stop_time`` are added when their values are known. Times are in
          seconds.
        - ``labels``, a tensor for each recording with the class of each frame, as an index into
          ``class_names``. A run of missing frames that lasts over eight mean durations has the
          label -1, unless ``censored="none"``.
        - ``class_names``. If your ``labels`` are names, those classes come first, sorted by name.
          If they are numbers, each of those classes keeps its number. Other classes are numbered in
          order of first appearance.
        - ``background``, the class of idle time and one-off movement, or None.
        - ``notes``, a list of what was chosen for you and of any warnings.
        - ``predict(recordings)``, which returns a list like ``labels`` for new recordings. Arrays
          are taken to have the fitted frame rate.
        - ``probabilities()``, which returns an object for each recording. Its ``classes`` is a
          tensor of shape ``(frames, classes)``.
        - ``refit(model=..., priors=...)``, which fits a variant, starting from this result.
        - ``save(path)``, which writes a file. ``pyro_rffhsmm.load(path)`` returns the result again.
    :raises ValueError: if a setting is invalid, or contradicts another one or the known labels.

    Example:

    >>> from pyro_rffhsmm import datasets, segment
    >>> recordings = datasets.gestures(num_recordings=2, num_segments=6, num_classes=3)
    >>> result = segment(recordings, num_classes=3, mean_duration=20, num_chains=2)
    >>> list(result.segments.columns)
    ['sequence', 'start', 'stop', 'class']
    >>> result.class_names
    ['0', '1', '2']
    >>> [len(labels) for labels in result.labels] == [len(table) for table in recordings]
    True
    >>> print(result.notes[0])
    Segments may last 3 to 50 frames, with 20 expected; a longer activity is several of one class.

    Known labels name the classes. Here the first recording is labelled, and the second is not:

    >>> known = [recordings.truth[0], None]
    >>> segment(recordings, 3, mean_duration="0.8s", fps=25, labels=known).class_names
    ['gesture 0', 'gesture 1', 'gesture 2']
    """
    check_count("num_chains", num_chains)
    check_factory(model)
    check_priors(priors)
    if num_sweeps is not None:
        check_count("num_sweeps", num_sweeps)
    if num_classes is not None:
        check_count("num_classes", num_classes)
    if downsample is not None:
        check_count("downsample", downsample)
    check_count("seed", seed, 0)
    check_fps(fps)
    shards = Shards(distributed)
    batch = _check_recordings(sequences, fps, shards)
    common_fps = common_rate(shards.concatenate(batch.rates))
    shortest = duration_in_frames("min_duration", min_duration, common_fps)
    mean = duration_in_frames("mean_duration", mean_duration, common_fps)
    longest = duration_in_frames("max_duration", max_duration, common_fps)

    with (
        # The warnings that matter to the user are issued once, at the end.
        warnings.catch_warnings(action="ignore", category=NoteWarning),
        Progress(shards.rank == 0 and progress) as bar,
        one_thread(),
    ):
        options = Options(
            batch=batch,
            labels=labels,
            subjects=subjects,
            fps=common_fps,
            shortest=shortest,
            longest=longest,
            censored=censored,
            mend=mend,
            dtype=dtype,
            model=model,
            priors=priors,
            search=search,
            seed=seed,
            progress=bar,
            shards=shards,
        )
        num_model_classes = None if num_classes is None else options.num_model_classes(num_classes)
        bar.expect(FINDING_STAGE, 1.0)
        bar.expect(COUNTING_STAGE, 0.0 if num_classes else COUNTING_WORK)
        notes: list[Note] = []
        if mean is None:
            mean, notes = _choose_mean_duration(options)
        problem = options.prepare(mean, downsample)
        problem.announce_sampling_work(num_chains, num_sweeps or 0)
        search_result, background = problem.find_classes(num_model_classes, num_chains)
        if search_result.outcome.interrupted:
            result = problem.sample_and_label(search_result, num_chains, None, checkpoint=None)
            _mark_as_interrupted(result)
        else:
            result = problem.sample_and_label(search_result, num_chains, num_sweeps, checkpoint)
        result = _renumber_classes(result, search_result.outcome, background, shards)

    result = _name_classes(result, options.known_names)
    cautions = [note for note in result.sampler_notes if note.kind not in IGNORED_SAMPLER_NOTES]
    cautions += options.mends.warnings + _disagreement_warnings(search_result.outcome.disagreement)
    notes += options.preparation_notes(problem)
    notes += search_result.subject_use.notes(were_subjects_given=subjects is not None)
    notes += _class_notes(result, was_count_inferred=num_classes is None)
    issue_warnings(notes + cautions)
    result.notes = [str(note) for note in notes + cautions]
    return result


def _check_recordings(sequences: Sequences, fps: float | None, shards: Shards) -> Batch:
    """Convert the user's recordings to tensors, and check that all ranks have the same channels.

    :param fps: if given, it replaces any frame rate and times that the recordings carry.
    """
    batch = as_batch(sequences)
    if fps is not None:
        batch = batch._replace(fps=fps, times=None)
    if len(set(shards.gather((batch.num_channels, str(batch.channels))))) > 1:
        raise ValueError(
            "The ranks' recordings have different channels. Give every process the same channels, "
            "in the same order."
        )
    return batch


def _choose_mean_duration(options: Options) -> tuple[float, list[Note]]:
    """Choose the mean duration, for a user who gave none.

    If the user gave both a minimum and a maximum duration, the result is their geometric mean,
    rounded. Otherwise quick fits at several durations are compared. A single bound limits which
    durations are tried, but the fits themselves use neither that bound nor the user's labels.

    :returns: the duration in frames, before any downsampling, and any note that tells the user how
        it was chosen.
    """
    shortest, longest, shards = options.shortest, options.longest, options.shards
    if shortest is not None and longest is not None:
        return round(math.sqrt(shortest * longest)), []
    lengths = shards.concatenate(options.batch.lengths)
    unconstrained = replace(options, labels=None, shortest=None, longest=None)
    durations = candidate_durations(lengths, shortest, longest)
    options.progress.expect(TIME_SCALE_STAGE, TIME_SCALE_WORK * len(durations))
    on_sweep = options.progress.begin(TIME_SCALE_STAGE, TRIAL_SEARCH.num_steps * len(durations))
    trials = rank_durations(durations, unconstrained.prepare, on_sweep)
    trials = shards.gather(trials)[0]  # all ranks use the first rank's ranking
    best_duration = trials[0].duration
    text = (
        f"No duration was given; of {plural(len(trials), 'time scale')} tried, about "
        f"{best_duration} frames fits best."
    )
    if alternative := plausible_alternative(trials):
        text += f" Another is plausible too: for that, give mean_duration={alternative.duration}."
    return best_duration, [Note.info(NoteKind.SETTINGS, text)]


# Numbering and naming the classes


def _renumber_classes(
    result: Result, outcome: SearchOutcome, background: Background, shards: Shards
) -> Result:
    """Return the result with its classes numbered in order of first appearance in the recordings.

    Classes with known labels are the exception, and keep their numbers. The other classes get the
    remaining numbers, with unused classes after the used ones. If there is both an idle class and a
    one-off class, the one-off class gets the last number, and its segments are reported as the idle
    class. The fitted parameters are permuted to match. If that would change the model's density, as
    when the classes have different priors, all classes keep their numbers.

    :param outcome: the search that the result started from, on whose subsample that is tested.
    :param background: the background classes, under their old numbers.
    """
    segmentation = result.segmentation
    segments, num_classes = segmentation.segments, len(result.class_names)
    # The segments of class c are reported as class `reported_as[c]`. Both use the old numbering.
    reported_as = torch.arange(num_classes, device=segments.label.device)
    merged_away = []
    if background.idle is not None and background.one_off is not None:
        reported_as[background.one_off] = background.idle
        merged_away.append(background.one_off)
    reported_labels = reported_as[segments.label]

    local_known = [] if segmentation.known is None else segmentation.known.unique().tolist()
    known_classes = set(shards.concatenate(local_known))
    in_time_order = shards.concatenate(reported_labels.tolist())
    wanted_order = dict.fromkeys([*in_time_order, *reported_as.tolist(), *merged_away])
    movable = [label for label in wanted_order if label not in known_classes]
    new_number = torch.arange(num_classes, device=reported_as.device)
    new_number[movable] = new_number[sorted(movable)]
    with isolated_state(0), distribution_validation(False):
        class_axes = find_class_axes(outcome.sampler, outcome.state, new_number[None])
        if class_axes is not None:
            result = with_permuted_classes(result, class_axes, new_number)
    if class_axes is None:
        result = replace(result, background=background.reported_class)
        return (
            result.with_merged_classes(reported_as, result.class_names) if merged_away else result
        )

    old_number = new_number.argsort()
    merging = ClassMerging()
    if merged_away:
        merging = ClassMerging(new_number[reported_as][old_number], num_classes - 1)
    segments = segments._replace(label=new_number[reported_labels])
    old_background = background.reported_class
    return replace(
        result,
        class_names=result.class_names[: num_classes - len(merged_away)],
        background=None if old_background is None else int(new_number[old_background]),
        fitted=replace(result.fitted, merging=merging),
        segmentation=replace(segmentation, segments=segments),
    )


def _name_classes(result: Result, known_names: list[str]) -> Result:
    """Return the result with the user's names for its first classes, and numbers for the rest.

    A file of labelled intervals may give one label several templates, for example if the file was
    written from a result whose classes had been merged. The model then has a class for each
    template. This function merges those classes into one class, which is named after the label.

    :param known_names: the names of the model's first classes. The name of a template's class has
        the form ``label + TEMPLATE_SEPARATOR + suffix``.
    """
    label_names = [name.partition(TEMPLATE_SEPARATOR)[0] for name in known_names]
    distinct_names = list(dict.fromkeys(label_names))
    num_classes = len(result.class_names) - len(label_names) + len(distinct_names)
    class_names = complete_class_names(distinct_names, num_classes)
    if len(distinct_names) == len(label_names):
        return replace(result, class_names=class_names)
    merged_class = torch.tensor(
        [*map(distinct_names.index, label_names), *range(len(distinct_names), num_classes)]
    )
    return result.with_merged_classes(merged_class, class_names)


# Notes for the user


def _mark_as_interrupted(result: Result) -> None:
    """Record in the result, in place, that Ctrl-C ended the search early."""
    result.interrupted = True
    text = "Interrupted during the search, so the segmentation is rough."
    result.sampler_notes = [Note.warning(NoteKind.INTERRUPTED, text), *result.sampler_notes]


def _disagreement_warnings(disagreement: float) -> list[Note]:
    """Return a warning, in a list, if the search's chains differ on too many of the frames.

    :param disagreement: the share of frames on which a chain differs from the chain that was kept,
        averaged over the other chains.
    """
    if disagreement <= MAX_DISAGREEMENT:
        return []
    text = (
        f"The chains disagree: they differ on {disagreement:.0%} of frames. The labels are "
        "those nearest to all the others; treat them as one of several readings of the data."
    )
    return [Note.warning(NoteKind.CHAIN_DISAGREEMENT, text)]


def _class_notes(result: Result, was_count_inferred: bool) -> list[Note]:
    """Return notes on the number of classes, if it was inferred, and on any background class."""
    notes = []
    if was_count_inferred:
        text = f"The number of classes was inferred to be {len(result.class_names)}."
        notes.append(Note.info(NoteKind.SETTINGS, text))
    if result.background is not None:
        name = result.class_names[result.background]
        shown_name = name if name == str(result.background) else repr(name)
        text = f"Class {shown_name} is the background: idle time, or movement that does not recur."
        notes.append(Note.info(NoteKind.BACKGROUND, text))
    return notes
