"""Fit a model to prepared recordings for ``segment``: search on a subsample, then run Gibbs.

``segment`` is the library's automatic entry point. It gets a ``PreparedProblem`` from
``auto/options.py``, and fits in two steps. First, ``find_classes`` runs one or more *searches*
(``infer/search``), which are quick, inexact fits to a subsample. Then ``sample_and_label`` runs
``BlockedGibbs`` on all the data.

A *piece* is a stretch of a recording between long gaps. The model treats each piece as a recording.
A *block* is a few consecutive recorded frames that were averaged into one frame of the model. A
*subject* is a performer, whose frames may have a constant *offset* in the model. *Examples* are
whole segments that the user has labelled. The *background* is idle time and one-off movement, which
may take two separate classes. In a distributed run, each *rank* (process) holds different
recordings.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.auto.background import Background, find_background
from pyro_rffhsmm.auto.defaults import DurationBounds
from pyro_rffhsmm.auto.examples import find_examples, start_from_examples
from pyro_rffhsmm.auto.noise import PooledNoiseUpdate, pooled_noise
from pyro_rffhsmm.auto.subjects import (
    SubjectUse,
    extend_offsets,
    for_raw_recordings,
    with_centred_offsets,
)
from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.infer import BlockedGibbs
from pyro_rffhsmm.infer.checks import check_run_memory
from pyro_rffhsmm.infer.gibbs import SAMPLING_STAGE
from pyro_rffhsmm.infer.history import fingerprint
from pyro_rffhsmm.infer.search.config import SearchConfig
from pyro_rffhsmm.infer.search.driver import SearchOutcome, search, should_halve_rate
from pyro_rffhsmm.infer.search.starts import WarmStart, central_chain
from pyro_rffhsmm.infer.search.subsample import gather_windows
from pyro_rffhsmm.models import PerformedMotions
from pyro_rffhsmm.ops.types import Censoring
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.results.prediction import ChainOrigin
from pyro_rffhsmm.results.recipe import ModelFactory, ModelRecipe, has_optional
from pyro_rffhsmm.signals.preparation import Preparation
from pyro_rffhsmm.signals.recordings import Batch
from pyro_rffhsmm.signals.steps.base import Signal
from pyro_rffhsmm.sweep.plan import make_plan
from pyro_rffhsmm.sweep.priors import Priors, with_priors
from pyro_rffhsmm.sweep.sampler import Sampler, State
from pyro_rffhsmm.sweep.tracing import BoundModel, Chain, initial_trace
from pyro_rffhsmm.util.archive import FilePath
from pyro_rffhsmm.util.global_state import distribution_validation, isolated_state
from pyro_rffhsmm.util.progress import Progress
from pyro_rffhsmm.util.shards import Shards

# The main search. It keeps as many classes as the user asked for, or as were counted. Moving
# the boundaries in each round would double its cost, and gains nothing on real recordings.
SEARCH = SearchConfig(penalty_per_class=None, realign=False)
# The upper limit on an inferred number of classes, because a person would hardly name more motions
# than this. The limit is raised if the known labels need more classes.
MAX_INFERRED_CLASSES = 30
# The search that infers the number of classes has this many chains and rounds. That number settles
# sooner than the classes do.
COUNTING_CHAINS = 2
COUNTING_ROUNDS = 4
# Its `penalty_per_class`. A class that adds less than this share of the gain is merged.
COUNTING_PENALTY = 0.01

# A result records this many of the search's most central chains, from which `compare` estimates how
# much another seed would change the fit. The other chains would never be selected.
NUM_RECORDED_CHAINS = 4

# Two stages of the progress bar.
COUNTING_STAGE = "counting the classes"
FINDING_STAGE = "finding the classes"
# The bar's unit of work is one main search. That takes about as long as this many sweeps of one
# chain over the subsample.
SWEEPS_PER_SEARCH = 70


class SearchResult(NamedTuple):
    """The outcome of a search, with what is needed to carry it over to all the data.

    :ivar subject_use: how the model uses the subjects.
    :ivar searched_subjects: if the search's model had only the subsample's subjects, numbered from
        0, the index of each in the full data. Otherwise None.
    :ivar recipe: builds the model for all the data. It has the subsample's examples.
    """

    outcome: SearchOutcome
    subject_use: SubjectUse
    searched_subjects: Tensor | None
    recipe: ModelRecipe


@dataclass(kw_only=True)
class PreparedProblem:
    """Recordings that are ready for the model, with the settings and the methods to fit it.

    In a distributed run, all ranks must call the same methods together.

    :ivar batch: this rank's recordings, as the user gave them.
    :ivar preparation: the steps that turn recordings into the model's frames.
    :ivar signal: the output of those steps for ``batch``: the pieces' frames and their lengths.
    :ivar known_labels: for each piece, the known class of each block or -1. None without labels.
    :ivar search_labels: the labels that the searches use. Two touching intervals of one class would
        look like one long example. So these are ``known_labels`` with the last block of the earlier
        interval set to -1, unless either interval is very short.
    :ivar subjects: the subject of each piece, numbered consistently over all ranks.
    :ivar bounds: the shortest, mean and longest duration of a segment, in blocks.
    :ivar censored: which ends of a piece may cut a segment short.
    :ivar factory: builds the Pyro model.
    :ivar priors: the priors to swap in, if any.
    :ivar seed: the random seed of the subsamples, the searches and the sampler.
    :ivar config: the tuning of the main search.
    :ivar progress: the progress bar, which all stages of the fit share.
    :ivar shards: communicates between the ranks.
    :ivar frames: ``signal`` together with ``search_labels``, and with the subjects as its groups.
    :ivar num_subjects: the number of subjects on all ranks.
    :ivar num_frames: the number of blocks on all ranks.
    """

    batch: Batch
    preparation: Preparation
    signal: Signal
    known_labels: list[Tensor] | None
    search_labels: list[Tensor] | None
    subjects: list[int]
    bounds: DurationBounds
    censored: Censoring
    factory: ModelFactory
    priors: Priors | None
    seed: int
    config: SearchConfig
    progress: Progress
    shards: Shards

    def __post_init__(self) -> None:
        """Derive ``frames``, ``num_subjects`` and ``num_frames`` from the fields."""
        value, lengths = self.signal
        labels = None
        if self.search_labels is not None:
            labels = torch.cat(self.search_labels).to(value.device)
        frame_subject = lengths.new_tensor(self.subjects).repeat_interleave(lengths)
        self.frames = Frames(value, labels, groups=frame_subject)
        self.num_subjects = 1 + max(self.shards.gather(max(self.subjects)))
        self.num_frames = sum(self.shards.gather(len(value)))

    def with_default_model(self) -> "PreparedProblem":
        """Return this problem with the default model, which chooses any settings left out.

        Those settings are then the same for every variant, so that variants can be compared. Also,
        a user's priors may suit only one number of classes.
        """
        return replace(self, factory=PerformedMotions, priors=None)

    def announce_sampling_work(self, num_chains: int, num_sweeps: int) -> None:
        """Tell the progress bar how long ``sample_and_label`` will take, relative to a search."""
        subsample_frames = self.config.subsample_frames(1, self.bounds.mean)
        relative_size = max(1.0, len(self.signal.data) / subsample_frames)
        work = relative_size * (num_chains * num_sweeps + 2) / SWEEPS_PER_SEARCH
        self.progress.expect(SAMPLING_STAGE, work)

    def find_classes(
        self, num_classes: int | None, num_chains: int
    ) -> tuple[SearchResult, Background]:
        """Search for the classes on a subsample, and identify the background among them.

        If idle time and one-off movement each take a class, those two classes are later reported as
        a single background class. The user would then get one class fewer than requested. This is
        handled by the first of these rules that applies:

        1. With known labels, or after Ctrl-C, the one-off class counts as an ordinary class.
        2. If ``num_classes`` is None, the user expects no particular number, so both classes stay
           in the background.
        3. Otherwise the search is repeated with one class more, if the model allows that. The
           repeat is used if it finishes and also has both background classes. If not, the first
           result is used, and its one-off class counts as an ordinary class.

        :param num_classes: the number of classes, or None to infer it first.
        :returns: the result of the search, and its background classes.
        """

        def search_for(count: int) -> tuple[SearchResult, Background]:
            on_step = self.progress.begin(FINDING_STAGE, self.config.num_steps)
            result = self.run_search(count, self.config, num_chains, on_step)
            return result, find_background(result.outcome.sampler, result.outcome.state)

        model_classes = num_classes or self.with_default_model().infer_num_classes()
        found, background = search_for(model_classes)
        if not background.has_two_classes:
            return found, background
        if found.outcome.sampler.frames.labels is None and not found.outcome.interrupted:
            if num_classes is None:
                return found, background
            if self._can_build(model_classes + 1):
                self.progress.expect(FINDING_STAGE, 1.0)
                repeat, repeat_background = search_for(model_classes + 1)
                if repeat.outcome.interrupted:
                    found = found._replace(outcome=found.outcome._replace(interrupted=True))
                elif repeat_background.has_two_classes:
                    return repeat, repeat_background
        return found, background._replace(one_off=None)

    def infer_num_classes(self) -> int:
        """Search with too many classes, merging those that add little, and return how many remain.

        With known labels, the result is at least the highest label plus one.

        :raises KeyboardInterrupt: if the user interrupts that search.
        """
        labels = self.frames.labels
        min_classes = 1 + max(self.shards.gather(0 if labels is None else int(labels.max())))
        expected_segments = math.ceil(self.num_frames / self.bounds.mean)
        max_classes = max(min_classes, min(MAX_INFERRED_CLASSES, expected_segments))
        config = replace(
            self.config,
            segments_per_class=0,
            rounds=COUNTING_ROUNDS,
            penalty_per_class=COUNTING_PENALTY,
            final_shift=0,
        )
        on_step = self.progress.begin(COUNTING_STAGE, config.num_steps)
        outcome = self.run_search(max_classes, config, COUNTING_CHAINS, on_step).outcome
        if outcome.interrupted:
            raise KeyboardInterrupt
        return max(min_classes, len(outcome.state.segments[0].label.unique()))

    def run_search(
        self,
        num_classes: int,
        config: SearchConfig,
        num_chains: int,
        on_step: Callable[[], None],
        num_kept: int = 1,
    ) -> SearchResult:
        """Draw a subsample, build a model for it, and run one search.

        If the subsample has examples, they set the duration priors and the starting values, and
        show where the boundaries lie, so that no shift is tried. If they cover all classes or all
        but one, a single chain makes a single sweep. No classes then need to be discovered, because
        any remaining class takes the frames that the others do not explain, and more sweeps would
        drift away from the examples. In a distributed run, every rank repeats the same work.

        :param on_step: is called after each sweep, to advance the progress bar.
        :param num_kept: how many of the most central chains the outcome holds.
        """
        recipe, hsmm, subject_use = self._inspect_model(num_classes)
        frames, lengths = self._draw_subsample(num_classes, config, subject_use)
        subjects = frames.recording_groups(lengths)
        assert subjects is not None
        searched_subjects, num_subjects = None, self.num_subjects
        if subject_use.may_omit_subjects:
            searched_subjects, subjects = subjects.unique(return_inverse=True)
            num_subjects = len(searched_subjects)
        examples = find_examples(frames.labels, lengths, self.bounds)
        if examples is not None:
            durations = examples.duration.clamp(self.bounds.shortest, self.bounds.longest)
            recipe = recipe._replace(examples=torch.stack([examples.label, durations]))
        # The model's priors should suit the number of frames that the search will really see.
        step = 2 if should_halve_rate(frames, hsmm, config, self.bounds.mean) else 1
        for_subsample = recipe._replace(
            num_frames=len(frames.value) // step,
            num_subjects=num_subjects,
            subjects=subjects.tolist(),
        )
        bound_model = self._bind(for_subsample, Signal(frames.value, lengths))

        with isolated_state(self.seed), distribution_validation(False):
            trace = initial_trace(bound_model)
            trace.hsmm.check_value(trace.observed_data, single=True)
            check_run_memory(trace, lengths, num_chains, 1)
            plan = make_plan(bound_model, trace.latent_values(), {}, separate_offsets=True)
            model_frames = trace.hsmm.make_frames(trace.observed_data, frames.labels)
            sampler = Sampler(plan, model_frames, lengths, Shards(False))
            chain = central_chain(bound_model, plan)
            start: list[Chain] | State = [chain] * num_chains
            if examples is not None:
                config = replace(config, final_shift=0)
                if len(examples.label.unique()) >= num_classes - 1:
                    config, num_chains = replace(config, annealing_sweeps=1, rounds=0), 1
                chain = start_from_examples(sampler, chain, examples)
                start = sampler.start_from([chain]).select_chains([0] * num_chains)
            if has_optional(bound_model.model, "with_pooled_noise"):
                sampler.plan = PooledNoiseUpdate().added_to(plan)
            outcome = search(sampler, start, config, self.bounds.mean, num_kept, on_step)
        if outcome.interrupted and self.shards.size > 1:  # ranks may have stopped at other steps
            raise KeyboardInterrupt
        return SearchResult(outcome, subject_use, searched_subjects, recipe)

    def sample_and_label(
        self,
        found: SearchResult,
        num_chains: int,
        num_sweeps: int | None,
        checkpoint: FilePath | None,
    ) -> Result:
        """Run Gibbs sweeps over all the data, with every chain starting at a search's result.

        The model's priors get the search's examples and its pooled noise.

        :param num_sweeps: as in ``segment``.
        :param checkpoint: a file in which the sweeps are saved, and from which they resume.
        :returns: a result that holds the most probable segmentation of the user's recordings. Its
            methods take recordings as the user gives them, and prepare them first.
        """
        sampler, state = found.outcome.sampler, found.outcome.state
        trace = state.chains[0].trace()
        recipe = found.recipe
        if has_optional(state.chains[0].bound_model.model, "with_pooled_noise"):
            with isolated_state(self.seed):  # missing values may be drawn
                statistics = sampler.local_statistics(trace, state.segments[0])
            recipe = recipe._replace(pooled_noise=pooled_noise(trace, statistics))
        bound_model = self._bind(recipe, self.signal)

        values = list(
            map(
                with_centred_offsets,
                [state.chains[0], *found.outcome.all_chains[:NUM_RECORDED_CHAINS]],
            )
        )
        offset_site = found.subject_use.offset_site
        if offset_site is not None and found.searched_subjects is not None:
            values = extend_offsets(
                values, offset_site, found.searched_subjects, self.frames, self.shards
            )
        start_values, *by_chain = values
        stacked = {name: torch.stack([each[name] for each in by_chain]) for name in start_values}
        origin = ChainOrigin(
            is_shared=True,
            search_values=stacked if len(by_chain) > 1 else None,
            search_id=fingerprint(start_values.values()),
        )
        gibbs = BlockedGibbs(
            bound_model.model,
            num_chains,
            self.seed,
            progress=self.progress,
            distributed=self.shards.size > 1,
        )
        result = gibbs.run_from(
            WarmStart(start_values, None, origin, separate_offsets=True),
            self.signal.split(),
            num_sweeps,
            bound_model.kwargs,
            self.known_labels,
            checkpoint,
        )
        result.recipe = recipe
        return for_raw_recordings(
            result, self.batch, self.preparation, self.signal, found.subject_use, self.shards
        )

    def _bind(self, recipe: ModelRecipe, signal: Signal) -> BoundModel:
        """Build a model with the user's priors, and bind it to recordings and their subjects."""
        model = with_priors(recipe.build(self.factory), self.priors)
        return BoundModel(model, *signal, recipe.model_kwargs(model, signal.lengths))

    def _inspect_model(self, num_classes: int) -> tuple[ModelRecipe, HiddenSemiMarkov, SubjectUse]:
        """Check a model for all the data, and return its recipe, HSMM and use of the subjects."""
        recipe = ModelRecipe(
            num_classes,
            *self.bounds,
            censored=self.censored,
            num_channels=self.frames.num_channels,
            num_frames=self.num_frames,
            num_subjects=self.num_subjects,
            subjects=self.subjects,
            seed=self.seed,
        )
        bound_model = self._bind(recipe, self.signal)
        trace = recipe.check(bound_model)
        return (
            recipe,
            trace.hsmm,
            SubjectUse.of(bound_model, trace, self.factory, self.num_subjects),
        )

    def _can_build(self, num_classes: int) -> bool:
        """Return whether the user's model and priors also suit this other number of classes."""
        try:
            self._inspect_model(num_classes)
        except (ValueError, RuntimeError, IndexError, AssertionError):
            return False
        return True

    def _draw_subsample(
        self, num_classes: int, config: SearchConfig, subject_use: SubjectUse
    ) -> tuple[Frames, Tensor]:
        """Draw windows of all ranks' recordings, and return their frames and their lengths."""
        with isolated_state(self.seed):
            return gather_windows(
                self.frames,
                self.signal.lengths,
                self.shards,
                config.subsample_frames(num_classes, self.bounds.mean),
                math.ceil(config.window_segments * self.bounds.mean),
                cover_groups=subject_use.has_effects and not subject_use.may_omit_subjects,
            )
