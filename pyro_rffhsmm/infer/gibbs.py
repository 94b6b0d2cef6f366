"""``BlockedGibbs``, the sampler for a Pyro model that observes one ``HiddenSemiMarkov``.

This module directs a run, which has these stages:

1. Execute the model once, and make the *plan*, which is the choice of an update for each latent
   site (``sweep/plan.py``).
2. Check that the sampler computes the same density as Pyro, and that the run fits in memory
   (``infer/checks.py``).
3. Resume from a checkpoint (``infer/history.py``), or else find a starting state, usually by a
   *search* that uses annealing and split-merge moves (``infer/search/``).
4. Make the sweeps. A *sweep* updates the latent sites given the segmentation, and then draws the
   segmentation given the sites (``sweep/sampler.py``).
5. Turn the draws into a ``Result`` (``infer/summary.py``).

The data are *recordings*, which are sequences of *frames* (time steps). A *class* is a hidden state
of the hidden semi-Markov model (HSMM), and a *segmentation* divides the recordings into segments
with a class each. A *trace* is the record of one execution of the Pyro model. In a distributed run,
a *rank* is one process. The sampler's *state* is every chain's current values and segmentation, and
the *history* holds the latest state and the record of the sweeps so far.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple

import torch
from pyro.optim import PyroOptim
from torch import Tensor

from pyro_rffhsmm.distributions.families import support_has_parameters
from pyro_rffhsmm.distributions.validation import check_labels
from pyro_rffhsmm.infer.checks import (
    check_run_memory,
    require_same_density_as_pyro,
    require_same_model_on_all_ranks,
    require_shardable,
)
from pyro_rffhsmm.infer.history import Checkpoint, History, fingerprint
from pyro_rffhsmm.infer.search.config import SearchConfig
from pyro_rffhsmm.infer.search.driver import search as run_search
from pyro_rffhsmm.infer.search.half_rate import at_full_rate
from pyro_rffhsmm.infer.search.starts import (
    WarmStart,
    initial_chains,
    kmeans_start,
    random_start,
)
from pyro_rffhsmm.infer.search.subsample import gather_windows
from pyro_rffhsmm.infer.summary import summarise
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.results.prediction import ChainOrigin
from pyro_rffhsmm.signals.labels import KnownLabels, as_known_labels
from pyro_rffhsmm.signals.recordings import Batch, Sequences, as_batch
from pyro_rffhsmm.sweep.plan import Plan, make_plan
from pyro_rffhsmm.sweep.priors import Priors, check_priors, with_priors
from pyro_rffhsmm.sweep.sampler import PaperSampler, Sampler, State
from pyro_rffhsmm.sweep.statistics import log_joint
from pyro_rffhsmm.sweep.tracing import (
    BoundModel,
    Chain,
    Model,
    ModelKwargs,
    ModelTrace,
    initial_trace,
)
from pyro_rffhsmm.sweep.updates.base import UserUpdate
from pyro_rffhsmm.sweep.updates.monte_carlo_em import MonteCarloEM, Optimiser
from pyro_rffhsmm.util import private_api
from pyro_rffhsmm.util.archive import FilePath
from pyro_rffhsmm.util.checks import check_count
from pyro_rffhsmm.util.global_state import distribution_validation, isolated_state
from pyro_rffhsmm.util.notes import Note, NoteKind, issue_warnings
from pyro_rffhsmm.util.progress import Progress
from pyro_rffhsmm.util.shards import Shards

# The defaults of two arguments of `BlockedGibbs.run`.
DEFAULT_MAX_DRAWS = 500
DEFAULT_CHECKPOINT_SECONDS = 30.0
# A run with fewer sweeps than this does not search by default. The search makes about this many
# sweeps itself, which would be most of the cost of such a run.
MIN_SWEEPS_FOR_SEARCH = 20
# The search takes a typical segment to last at least this share of the longest allowed duration. A
# model's starting values may imply much shorter segments, which would make the subsample too small.
MIN_TYPICAL_DURATION_SHARE = 0.4
# The difference between the seeds of successive ranks. It is large, so that a rank's seed is
# unlikely to be the seed that a user gives to another run.
RANK_SEED_STRIDE = 1_000_003
# The sampler's density is compared with Pyro's at the starting values of at most this many chains.
MAX_CHECKED_CHAINS = 2
# Pyro names a network's params as the module's name, this separator, and the param's own name.
MODULE_SEPARATOR = "$$$"
# The name that the progress bar shows during the search.
SEARCH_STAGE = "searching"
# The name that the progress bar shows during the sweeps.
SAMPLING_STAGE = "sampling"


class _SweepCounts(NamedTuple):
    """How many sweeps a run makes, and which of them it keeps.

    :ivar num_sweeps: the number of sweeps, including warm-up.
    :ivar num_warmup: the number of sweeps at the start that tune the updates, and are not kept.
    :ivar kept_sweeps: the indices of the sweeps whose draws are kept, from the last backwards.
    """

    num_sweeps: int
    num_warmup: int
    kept_sweeps: range

    @classmethod
    def from_arguments(
        cls, num_sweeps: int, num_warmup: int | None, max_draws: int
    ) -> "_SweepCounts":
        """Validate these arguments of ``BlockedGibbs.run``, and choose the sweeps to keep."""
        check_count("num_sweeps", num_sweeps)
        check_count("max_draws", max_draws)
        num_warmup = num_sweeps // 2 if num_warmup is None else num_warmup
        check_count("num_warmup", num_warmup, 0)
        if num_warmup >= num_sweeps:
            raise ValueError("num_sweeps includes the warm-up, so it must be above num_warmup.")
        thinning = math.ceil((num_sweeps - num_warmup) / max_draws)
        return cls(num_sweeps, num_warmup, range(num_sweeps - 1, num_warmup - 1, -thinning))


# The counts of a run that keeps its first segmentation, and makes six draws of the sites given it.
_CONDITIONAL_DRAWS = _SweepCounts(num_sweeps=1, num_warmup=0, kept_sweeps=range(6))


class _ColdStart(NamedTuple):
    """The start of a run that does not continue from an earlier fit.

    :ivar init: the user's starting values, or None.
    :ivar search: the tuning of the search, or None not to search.
    """

    init: Mapping[str, Tensor] | None
    search: SearchConfig | None


class BlockedGibbs:
    """A blocked Gibbs sampler for a Pyro model that observes one :class:`HiddenSemiMarkov`.

    Each sweep first updates the model's latent sites given the segmentation of the recordings. It
    then draws the segmentation given the sites, by forward filtering and backward sampling. A
    hidden state of the model is called a class, and a time step is called a frame.

    All priors come from the model. The sampler traces the model, and gives a conjugate update to
    each site that it can prove to be conjugate. Most other continuous sites get Hamiltonian Monte
    Carlo, and discrete sites are enumerated. :meth:`plan` shows the choices, and :meth:`run`
    samples.

    :param model: a Pyro model, such as an :class:`RFFHSMM`, that is called as
        ``model(data, lengths, **model_kwargs)``. ``data`` holds the recordings end to end, with
        shape ``(frames, channels)``, and ``lengths`` holds the number of frames in each. The model
        must pass ``lengths`` to a :class:`HiddenSemiMarkov`, and observe that distribution with
        ``obs=data``.
    :param num_chains: the number of Markov chains. Several are needed to notice that a chain is
        stuck in a poor mode.
    :param seed: a non-negative integer. The same seed gives the same result, and the global random
        number generators are left as they were.
    :param priors: distributions that replace the priors of latent sites, by the sites' names, as in
        ``{"weights": dist.Laplace(0.0, 0.3)}``. Each is broadcast to the shape of its site.
    :param schedule: ``"batched"`` segments all recordings at once, and is exact. ``"paper"`` is the
        approximate sampler of Saito et al. (arXiv:2507.10632), which segments each recording in
        turn given all the others. The ``"paper"`` schedule cannot be distributed, and needs a
        :class:`LinearGaussian` emission with independent channels and conjugate Normal weights. It
        does not support groups of recordings with separate parameters, regression on earlier frames
        (lags), or covariates (inputs).
    :param updates: your own updates, by the name of the site. Each is a function that returns the
        site's next value, and must leave the site's conditional distribution invariant. The
        function takes one argument, which has the attributes ``value`` (the site's current value),
        ``values`` (those of all sites), ``statistics`` (the segmentation's counts and sums) and
        ``log_joint`` (the log joint density, as a function of the site's value).
    :param optim: a Pyro optimiser, such as ``pyro.optim.Adam({"lr": 0.02})``. It learns the model's
        ``pyro.param`` and ``pyro.module`` values by Monte Carlo EM, during the search and warm-up.
        When warm-up ends, all chains continue from the chain with the highest log likelihood, and
        the params stay fixed. The learnt values are in the result's ``samples``; your network and
        Pyro's param store are not changed. Without an optimiser, params keep their starting values.
    :param optim_steps: the number of gradient steps that ``optim`` takes in each sweep.
    :param progress: whether to show a progress bar. By default, the bar appears in a terminal or a
        notebook if the run lasts more than two seconds.
    :param distributed: whether the recordings are spread over the processes of the default
        ``torch.distributed`` process group. Each process then passes its own recordings to
        :meth:`run`, and gets the labels of those recordings only. All processes get the same
        samples. The emission must be Gaussian, and no prior or parameter may be computed from the
        data.
    :ivar model: the Pyro model. The arguments ``num_chains``, ``seed``, ``priors``, ``schedule``,
        ``updates`` and ``progress`` are also kept as attributes with the same names.

    Example:

    >>> from pyro_rffhsmm import RFFHSMM, BlockedGibbs, datasets
    >>> recordings = datasets.gestures(2, 6, num_classes=3)
    >>> model = RFFHSMM(3, min_duration=15, mean_duration=20, max_duration=30)
    >>> sampler = BlockedGibbs(model, num_chains=2, seed=1)
    >>> sorted(sampler.run(recordings, num_sweeps=4).samples)
    ['initial', 'transition', 'weights']
    """

    def __init__(
        self,
        model: Model,
        num_chains: int = 1,
        seed: int = 0,
        *,
        priors: Priors | None = None,
        schedule: Literal["batched", "paper"] = "batched",
        updates: Mapping[str, UserUpdate] | None = None,
        optim: PyroOptim | None = None,
        optim_steps: int = 10,
        progress: bool | Progress | None = None,
        distributed: bool = False,
    ) -> None:
        check_count("num_chains", num_chains)
        check_count("seed", seed, 0)
        if schedule not in ("batched", "paper"):
            raise ValueError(f'schedule must be "batched" or "paper", not {schedule!r}.')
        check_count("optim_steps", optim_steps)
        check_priors(priors)
        if optim is not None and not isinstance(optim, PyroOptim):
            raise TypeError('optim must be one of pyro.optim, as in pyro.optim.Adam({"lr": 0.02}).')
        self.model = model
        self.num_chains = num_chains
        self.seed = seed
        self.priors = dict(priors or {})
        self.schedule = schedule
        self.updates = dict(updates or {})
        self.progress = progress
        self._optimiser = None if optim is None else Optimiser(optim, optim_steps)
        self._shards = Shards(distributed)

    def plan(self, sequences: Sequences, *, model_kwargs: ModelKwargs | None = None) -> Plan:
        """Return the update that :meth:`run` would use for each latent site, without sampling.

        :param sequences: the recordings, as a list of arrays, tensors or DataFrames of shape
            ``(frames, channels)``, or as a single array, tensor or DataFrame. The model is traced
            on these recordings.
        :param model_kwargs: the model's arguments other than ``data`` and ``lengths``.
        :returns: an object that prints as a table of the sites and their updates. It gives the
            reason wherever a site has no closed-form update, or stays fixed.

        Example:

        >>> print(sampler.plan(recordings))
        initial     conjugate Dirichlet
        transition  conjugate Dirichlet
        weights     conjugate Normal
        (segments)  forward filtering, backward sampling
        """
        bound_model = self._bind_model(as_batch(sequences), model_kwargs)
        with isolated_state(self.seed):
            values = initial_trace(bound_model).latent_values()
            return make_plan(bound_model, values, self.updates, self._optimiser)

    def run(
        self,
        sequences: Sequences,
        num_sweeps: int = 100,
        *,
        num_warmup: int | None = None,
        max_draws: int = DEFAULT_MAX_DRAWS,
        model_kwargs: ModelKwargs | None = None,
        labels: KnownLabels | None = None,
        search: bool | SearchConfig | None = None,
        init: Mapping[str, Tensor] | None = None,
        checkpoint: FilePath | None = None,
        checkpoint_seconds: float = DEFAULT_CHECKPOINT_SECONDS,
    ) -> Result:
        """Draw samples from the posterior of the latent sites and the segmentation.

        The run checks its own convergence. Each problem that it detects is issued as a warning, and
        is listed in the result's ``notes``. Ctrl-C ends the run early with a warning, and the
        result then holds the draws made so far. In a distributed run, or if no segmentation has
        been sampled yet, Ctrl-C raises ``KeyboardInterrupt`` as usual.

        :param sequences: the recordings, as a list of arrays, tensors or DataFrames of shape
            ``(frames, channels)``, or as a single array, tensor or DataFrame. NaN marks a missing
            value. The model gets the values as they are, without standardisation.
        :param num_sweeps: the number of sweeps, including warm-up but not the search.
        :param num_warmup: the number of sweeps at the start that tune the updates, and whose draws
            are discarded. The default is half of ``num_sweeps``.
        :param max_draws: the most draws to keep for each chain. If more than ``max_draws`` sweeps
            follow warm-up, their draws are thinned evenly, counting back from the last sweep.
        :param model_kwargs: the model's arguments other than ``data`` and ``lengths``, such as the
            subject of each recording.
        :param labels: known classes, which the sampled segmentations must agree with. Give a list
            with an entry for each recording. An entry is None, or has a class number or name for
            every frame, with None or -1 where the class is unknown.
        :param search: whether to look for a good starting state first, by annealing and by
            splitting and merging classes. Without this search, a chain often stays in a poor mode.
            By default the run searches if it has at least 20 sweeps, the schedule is ``"batched"``,
            and ``init`` is not given. The project's benchmarks pass the search's tuning here.
        :param init: starting values for some or all of the latent sites, by name. Each tensor has
            shape ``(num_chains, *site shape)``.
        :param checkpoint: a file in which to save the run's progress, once the search is over. If
            the file exists, the run resumes from it, and gives the same result as if it had never
            stopped. A file is refused if it was saved with other data or settings, or if the
            model's density at one test point has changed. The functions in ``updates`` are not
            compared.
        :param checkpoint_seconds: the least time between periodic saves of the checkpoint.
        :returns: a :class:`Result`. Its ``samples`` have shape ``(chain, draw, ...)``. The chain
            with the highest mean log likelihood over the last quarter of the sweeps is called the
            best chain. The result's ``labels`` and ``segments`` are the best chain's last
            segmentation. The other chains' classes are renumbered to match the best chain's, unless
            renumbering would change the model's density.
        :raises ValueError: if an argument is invalid, or the sampler cannot handle the model.
        :raises MemoryError: before sampling, if the run is estimated to need more memory than there
            is.

        Example:

        >>> result = sampler.run(recordings, num_sweeps=10, num_warmup=4)
        >>> result.samples["transition"].shape  # chains, draws, classes, classes
        torch.Size([2, 6, 3, 3])
        >>> result.log_likelihood.shape  # chains, sweeps
        torch.Size([2, 10])
        >>> [len(labels) for labels in result.labels] == [len(frames) for frames in recordings]
        True
        """
        counts = _SweepCounts.from_arguments(num_sweeps, num_warmup, max_draws)
        if search is None:
            is_long_enough = num_sweeps >= MIN_SWEEPS_FOR_SEARCH
            search = is_long_enough and self.schedule == "batched" and init is None
        if not isinstance(search, SearchConfig):
            start = _ColdStart(init, SearchConfig() if search else None)
        else:
            start = _ColdStart(init, search)
        result = self._run(
            start, as_batch(sequences), counts, model_kwargs, labels, checkpoint, checkpoint_seconds
        )
        issue_warnings(result.sampler_notes)
        return result

    def run_from(
        self,
        start: WarmStart,
        sequences: Sequences,
        num_sweeps: int | None,
        model_kwargs: ModelKwargs,
        labels: KnownLabels | None,
        checkpoint: FilePath | None = None,
    ) -> Result:
        """Run as ``run`` does, with all chains continuing from one state, and issue no warnings.

        This method is internal to the package.

        :param num_sweeps: with None, the segmentation of the start is kept, and each chain draws
            the sites several times given it. That needs no further pass over the data.
        """
        if num_sweeps is None:
            counts = _CONDITIONAL_DRAWS
        else:
            counts = _SweepCounts.from_arguments(num_sweeps, None, DEFAULT_MAX_DRAWS)
        batch, seconds = as_batch(sequences), DEFAULT_CHECKPOINT_SECONDS
        return self._run(start, batch, counts, model_kwargs, labels, checkpoint, seconds)

    def _run(
        self,
        start: _ColdStart | WarmStart,
        batch: Batch,
        counts: _SweepCounts,
        model_kwargs: ModelKwargs | None,
        labels: KnownLabels | None,
        checkpoint: FilePath | None,
        checkpoint_seconds: float,
    ) -> Result:
        """Go through the stages of a run, which the module's docstring lists."""
        bound_model = self._bind_model(batch, model_kwargs)
        known_labels, class_names = self._parse_known_labels(labels, batch)

        rank_seed = int(self.seed) + RANK_SEED_STRIDE * self._shards.rank
        with (
            isolated_state(rank_seed),
            distribution_validation(False),
            self._progress_bar(counts.num_sweeps) as bar,
        ):
            # Make the plan and check the model. Distributions validate their arguments only in
            # this first execution, because validation is slow.
            with distribution_validation(True), torch.random.fork_rng():
                first_trace = initial_trace(bound_model)
            num_draws = len(counts.kept_sweeps)
            check_run_memory(first_trace, bound_model.lengths, self.num_chains, num_draws)
            separate_offsets = isinstance(start, WarmStart) and start.separate_offsets
            sampler = self._build_sampler(bound_model, first_trace, known_labels, separate_offsets)
            if isinstance(start, WarmStart):
                chains = [start.first_chain(bound_model, sampler.plan)]
                origin, config = start.origin, None
            else:
                # A network's buffers are among a result's samples, but are not sampled.
                init = {
                    name: value
                    for name, value in (start.init or {}).items()
                    if name in first_trace.params or MODULE_SEPARATOR not in name
                }
                chains = initial_chains(bound_model, sampler.plan, self.num_chains, init)
                origin, config = ChainOrigin(_is_shared_start(init, chains[0])), start.search
            self._verify_model(sampler, chains, first_trace)

            # Resume from the checkpoint, or else find a starting state.
            checkpoint_file = None
            history = None
            interrupted = False
            if checkpoint is not None:
                run_fingerprint = self._fingerprint(sampler, chains, counts, config)
                checkpoint_file = Checkpoint(
                    Path(checkpoint), checkpoint_seconds, run_fingerprint, self._shards
                )
                history = checkpoint_file.load(bound_model)
            if history is None:
                if isinstance(start, WarmStart):
                    state = start.state(sampler, chains[0], self.num_chains)
                elif config is None:
                    state = self._start_without_search(sampler, chains, start.init is not None)
                else:
                    state, interrupted = self._search_for_start(
                        sampler, chains, config, start.init is not None, bar
                    )
                history = History.starting_at(state)

            # Sample, and build the result.
            if counts is _CONDITIONAL_DRAWS:
                history = _draw_given_segments(sampler, history, num_draws, checkpoint_file, bar)
            elif not interrupted:
                history, interrupted = self._make_remaining_sweeps(
                    sampler, history, counts, checkpoint_file, bar
                )
            notes = []
            if interrupted:
                text = f"Interrupted after {history.num_sweeps} of {counts.num_sweeps} sweeps."
                notes.append(Note.warning(NoteKind.INTERRUPTED, text))
            result = summarise(
                sampler, history, counts.num_warmup, batch, class_names, notes, origin=origin
            )
        result.interrupted = interrupted
        return result

    def _bind_model(self, batch: Batch, model_kwargs: ModelKwargs | None) -> BoundModel:
        """Return the model together with its arguments, after checking that it accepts them.

        :param batch: the recordings, which become the arguments ``data`` and ``lengths``.
        """
        data, lengths = batch.concatenated()
        model = with_priors(self.model, self.priors)
        bound_model = BoundModel(model, data, lengths, dict(model_kwargs or {}))
        bound_model.require_valid_arguments()
        return bound_model

    def _parse_known_labels(
        self, labels: KnownLabels | None, batch: Batch
    ) -> tuple[Tensor | None, list[str]]:
        """Convert the ``labels`` that the user gave for the recordings to class numbers.

        :returns: the class numbers and the class names. There is a number for each frame of the
            recordings end to end, and -1 marks an unknown class. If no labels were given, None
            replaces the numbers. The names are those of classes 0, 1 and so on, and their list is
            empty unless the labels were names.
        :raises ValueError: if two ranks both have class names, and their lists differ.
        """
        numbers, names = ([], []) if labels is None else as_known_labels(labels, batch)
        if len({tuple(rank_names) for rank_names in self._shards.gather(names) if rank_names}) > 1:
            raise ValueError("The ranks' known labels have different names. Use class numbers.")
        return torch.cat(numbers) if numbers else None, names

    @contextmanager
    def _progress_bar(self, num_sweeps: int) -> Iterator[Progress]:
        """Provide the run's progress bar, as a context. Only rank 0 displays a bar.

        If ``self.progress`` is already a bar, it belongs to a caller for which this run is one
        stage of a longer fit. That bar is used, and is left open.
        """
        if isinstance(self.progress, Progress):
            yield self.progress
            return
        with Progress(self._shards.rank == 0 and self.progress) as bar:
            bar.expect(SAMPLING_STAGE, num_sweeps)
            yield bar

    def _build_sampler(
        self,
        bound_model: BoundModel,
        trace: ModelTrace,
        known_labels: Tensor | None,
        separate_offsets: bool,
    ) -> Sampler:
        """Check the data against the model, make the plan, and return the object that sweeps.

        :param trace: any trace of the model.
        :param known_labels: each frame's class, or -1 where it is unknown. If the model itself also
            passes labels to the HSMM, the model's labels are used only where ``known_labels`` is
            -1. None means that the user gave no labels.
        :param separate_offsets: as in ``make_plan``.
        """
        hsmm = trace.hsmm
        hsmm.check_value(trace.observed_data, single=True)
        bound_model.require_lengths_passed_on(trace)
        labels = hsmm.labels
        if known_labels is not None:
            labels = known_labels.to(trace.observed_data.device)
            check_labels(labels, len(trace.observed_data), hsmm.num_classes)
            if hsmm.labels is not None:
                labels = labels.where(labels >= 0, hsmm.labels)
        frames = hsmm.make_frames(trace.observed_data, labels)
        plan = make_plan(
            bound_model, trace.latent_values(), self.updates, self._optimiser, separate_offsets
        )
        if self._shards.size > 1:
            require_shardable(plan, trace)
        if self.schedule == "batched":
            return Sampler(plan, frames, bound_model.lengths, self._shards)
        sampler = PaperSampler(plan, frames, bound_model.lengths, self._shards)
        sampler.require_supported_model(trace)
        return sampler

    def _verify_model(self, sampler: Sampler, chains: list[Chain], first_trace: ModelTrace) -> None:
        """Raise a ValueError if the sampler's density is not Pyro's, or differs between ranks.

        The density is compared at a few sets of values only. This changes neither the chains'
        values nor torch's random state.

        :param chains: the chains at their starting values.
        :param first_trace: the trace from which the plan was made.
        """
        checked_chains = chains[:MAX_CHECKED_CHAINS]
        # If the emission's support depends on a site, the data may be outside the support in the
        # first trace, so that trace is not checked. The chains' starting values were chosen so that
        # the support covers the data.
        if not support_has_parameters(first_trace.hsmm.emission):
            checked_chains.append(Chain.from_trace(chains[0].bound_model, first_trace))
        with torch.random.fork_rng():
            require_same_density_as_pyro(sampler, checked_chains)
        if self._shards.size > 1:
            require_same_model_on_all_ranks(sampler, chains[0])

    def _fingerprint(
        self,
        sampler: Sampler,
        chains: list[Chain],
        counts: _SweepCounts,
        search: SearchConfig | None,
    ) -> str:
        """Return a hash of the data, the settings and the model, by which a checkpoint is matched.

        A model is arbitrary code, so it is represented by one value of its log joint density. The
        density is evaluated at a random segmentation and at the first chain's starting values. Any
        change to the items that are hashed, or to their order or ``repr``, makes existing
        checkpoints unusable.
        """
        with torch.random.fork_rng():
            statistics = sampler.total_statistics(random_start(sampler, chains[:1]))[0]
            log_density = float(log_joint(chains[0].trace(), statistics))
        # A default search is hashed as a boolean, so that earlier releases' checkpoints match.
        search_setting = search is not None if search in (None, SearchConfig()) else search
        settings: tuple[object, ...] = (counts.kept_sweeps, counts.num_warmup, search_setting)
        if self._optimiser is not None:
            optim, num_steps = self._optimiser
            settings = (*settings, private_api.optimiser_arguments(optim), num_steps)
        value, labels, *optional_data = sampler.frames.tensors()
        data = [value, labels, sampler.lengths]
        data += [tensor for tensor in optional_data if tensor is not None]
        return fingerprint(
            [*data, self.seed, self.num_chains, self.schedule, settings, f"{log_density:.7g}"]
        )

    def _start_without_search(self, sampler: Sampler, chains: list[Chain], has_init: bool) -> State:
        """Return a starting state, by giving each chain a first segmentation.

        Without starting values, the segments are evenly spaced, and clustering their mean frames
        gives their classes. The classes are random instead under the ``"paper"`` schedule, or if
        the emission depends on covariates or on groups of recordings.

        :param has_init: whether the user gave starting values. If so, the segmentation is drawn
            given those values. That carries their effect into the first sweep, which begins by
            redrawing the sites given the segmentation.
        """
        chains = sampler.broadcast_values(chains)
        if has_init and _have_same_values(chains):
            # One draw is enough for all the chains, which will differ after their first update.
            return sampler.start_from(chains[:1]).select_chains([0] * len(chains))
        if has_init:
            return sampler.start_from(chains)
        if self.schedule == "paper":
            return random_start(sampler, chains)
        return kmeans_start(sampler, chains)

    def _search_for_start(
        self,
        sampler: Sampler,
        chains: list[Chain],
        config: SearchConfig,
        has_init: bool,
        bar: Progress,
    ) -> tuple[State, bool]:
        """Search a subsample for good latent values, then segment all the data given those values.

        In a distributed run every process gets the same subsample, and searches it alone.

        :param has_init: whether the user gave starting values. If so, the search begins from
            segmentations drawn given those values. If not, it begins from random segmentations and
            with extra chains.
        :returns: the starting state, and whether Ctrl-C ended the search early.
        """
        hsmm = chains[0].trace().hsmm
        durations = hsmm.timing.durations(sampler.lengths.device).double()
        mean_duration = float((hsmm.log_duration().exp() @ durations).mean())
        typical = max(mean_duration, MIN_TYPICAL_DURATION_SHARE * hsmm.max_duration)
        frames, lengths = gather_windows(
            sampler.frames,
            sampler.lengths,
            sampler.shards,
            config.subsample_frames(hsmm.num_classes, typical),
            math.ceil(config.window_segments * typical),
        )
        searcher = Sampler(sampler.plan, frames, lengths, Shards(False))
        start: list[Chain] | State
        if has_init:
            start = searcher.start_from(chains)
        else:
            start = chains + initial_chains(
                chains[0].bound_model, sampler.plan, config.spare_chains, {}
            )
        bar.expect(SEARCH_STAGE, config.num_steps)
        on_step = bar.begin(SEARCH_STAGE, config.num_steps)
        outcome = run_search(searcher, start, config, typical, self.num_chains, on_step)
        if outcome.interrupted and self._shards.size > 1:  # ranks may have stopped at other steps
            raise KeyboardInterrupt
        chains = [at_full_rate(chain) for chain in outcome.state.chains]
        return sampler.start_from(sampler.broadcast_values(chains)), outcome.interrupted

    def _make_remaining_sweeps(
        self,
        sampler: Sampler,
        history: History,
        counts: _SweepCounts,
        checkpoint: Checkpoint | None,
        bar: Progress,
    ) -> tuple[History, bool]:
        """Make the sweeps that are not yet in the history, and save checkpoints along the way.

        :returns: the extended history, and whether Ctrl-C ended the sweeps early.
        """
        remaining_sweeps = range(history.num_sweeps, counts.num_sweeps)
        advance_bar = bar.begin(SAMPLING_STAGE, len(remaining_sweeps))
        interrupted = False
        try:
            for sweep in remaining_sweeps:
                if checkpoint:
                    checkpoint.save_if_due(history)
                state = history.state
                if sweep == counts.num_warmup and sampler.plan.sites_updated_by(MonteCarloEM):
                    state = _replicate_best_chain(state)
                # The first sweep may begin from an arbitrary segmentation, even an impossible one.
                state = sampler.sweep(
                    state, tune=sweep < counts.num_warmup, may_be_impossible=sweep == 0
                )
                history = history.with_sweep(state, keep_draw=sweep in counts.kept_sweeps)
                advance_bar()
        except KeyboardInterrupt:
            # There is no result if the chains still have their arbitrary first segmentation, whose
            # log likelihood is recorded as minus infinity. Nor is there a result in a distributed
            # run, because ranks may have stopped at different sweeps.
            if not history.state.log_likelihood.isfinite().all() or self._shards.size > 1:
                raise
            interrupted = True
        if checkpoint:
            checkpoint.save(history)
        return history, interrupted


def _draw_given_segments(
    sampler: Sampler, history: History, num_draws: int, checkpoint: Checkpoint | None, bar: Progress
) -> History:
    """Draw each chain's sites several times, given the one segmentation that all chains share.

    This counts as one sweep, whose log likelihood is that under which the segmentation was drawn.
    A history that already has it, because it comes from a checkpoint, is returned unchanged.
    """
    if history.num_sweeps:
        return history
    advance_bar = bar.begin(SAMPLING_STAGE, 1)
    state = history.state
    if sampler.draws_missing_values(state.chains[0]):  # each chain gets its own draw of them
        statistics = sampler.total_statistics(state)
    else:
        statistics = sampler.total_statistics(state.select_chains([0])) * len(state.chains)
    chains, draws = state.chains, []
    for _ in range(num_draws):
        chains = sampler.update_parameters(chains, statistics, tune=False)
        draws.append([chain.values for chain in chains])
    history = history.with_sweep(state._replace(chains=chains), keep_draw=False)
    history = history._replace(draws=tuple(draws))
    advance_bar()
    if checkpoint:
        checkpoint.save(history)
    return history


def _replicate_best_chain(state: State) -> State:
    """Find the chain with the highest log likelihood, and copy its state to every chain.

    This is done when warm-up ends, if params were learnt. Chains with different params would have
    different posteriors, and their draws could not be pooled. The state's ``log_likelihood`` is not
    copied, and keeps each chain's old value until the next sweep.
    """
    best_chain = int(state.log_likelihood.argmax())
    replicated = state.select_chains([best_chain] * len(state.chains))
    return replicated._replace(log_likelihood=state.log_likelihood)


def _is_shared_start(init: Mapping[str, Tensor], chain: Chain) -> bool:
    """Return whether ``init`` gives all chains the same values for most of the latent elements."""
    num_shared = sum(value[0].numel() for value in init.values() if (value == value[0]).all())
    return 2 * num_shared > sum(value.numel() for value in chain.values.values())


def _have_same_values(chains: list[Chain]) -> bool:
    """Return whether all the chains have exactly the same value at every site."""
    first = chains[0].values
    return all(torch.equal(chain.values[name], first[name]) for chain in chains for name in first)
