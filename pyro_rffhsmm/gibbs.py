"""Run any Pyro model that observes one ``HiddenSemiMarkov``."""

import math
import os
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from .distributions.checks import check_count, check_labels
from .distributions.frames import Frames
from .infer.history import Checkpoint, History, fingerprint
from .infer.memory import require_memory
from .infer.paper import PaperSampler
from .infer.plan import Plan, UserUpdate, log_joint, make_plan
from .infer.program import Model, Program, Run, isolated, validation
from .infer.sampler import Sampler, State
from .infer.search import Search
from .infer.shards import Shards
from .infer.statistics import gaussian_of
from .infer.summary import summarise
from .infer.update import Chain
from .preparation import Preparation
from .recordings import NoteWarning, as_batch, as_known_labels
from .results import Result

SEARCH_FROM = 20  # sweeps; a shorter run is taken to want no more than the sweeps it asks for


class BlockedGibbs:
    """Alternately draw the latent sites given the segmentation, and all segments given the sites.

    The sampler holds no prior: it reads the model's trace. :meth:`plan` shows what it made of it.

    :param model: a Pyro model ``model(data, lengths)``.
    :param seed: the same seed gives the same result. The global generators are left as they were.
    :param schedule: ``"batched"``, which is exact, or ``"paper"``, one recording at a time.
    :param updates: for any site, a function that takes the current state and returns the site's
        next value. Its argument has ``value``, ``values``, ``statistics`` and ``log_joint(value)``.
    :param progress: whether to show a bar; by default in a terminal or notebook, after a moment.
    :param distributed: each rank of the default process group passes its own recordings.
    """

    def __init__(
        self,
        model: Model,
        num_chains: int = 1,
        seed: int = 0,
        *,
        schedule: str = "batched",
        updates: Mapping[str, UserUpdate] | None = None,
        progress: bool | None = None,
        distributed: bool = False,
    ) -> None:
        check_count("num_chains", num_chains)
        check_count("seed", seed, 0)
        if schedule not in ("batched", "paper"):
            raise ValueError(f'schedule must be "batched" or "paper", not {schedule!r}.')
        self.model, self.num_chains, self.seed, self.schedule = model, num_chains, seed, schedule
        self.updates, self.progress = dict(updates or {}), progress
        self._shards, self._search = Shards(distributed), Search()

    def plan(self, sequences: Any) -> Plan:
        """The update chosen for each site, and why it has no closed form; print it."""
        batch = as_batch(sequences)
        program = Program(self.model, torch.cat(batch.values), torch.tensor(batch.lengths))
        with isolated(self.seed):
            return make_plan(program, program.starting_point().latent(), self.updates)

    def run(
        self,
        sequences: Any,
        num_sweeps: int = 100,
        *,
        num_warmup: int | None = None,
        max_draws: int = 500,
        labels: Any = None,
        search: bool | None = None,
        init: Mapping[str, Tensor] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_seconds: float = 30.0,
    ) -> Result:
        """Sample. Ctrl-C ends the run early with a warning, and returns what there is.

        :param sequences: a list of ``(frames, channels)`` arrays, tensors or DataFrames, or one.
        :param num_sweeps: in all; the first ``num_warmup``, by default half, tune and are dropped.
        :param max_draws: the later sweeps are thinned to at most this many for each chain.
        :param labels: for each recording None, or a class number or name for each frame, with
            None or -1 where it is unknown.
        :param search: whether to look for a good start first. By default, batched runs of at
            least 20 sweeps do, unless ``init`` is given.
        :param init: starting values ``(chain, ...)`` for some or all latent sites.
        :param checkpoint: a file to save to every ``checkpoint_seconds``, and to resume from.
        """
        check_count("num_sweeps", num_sweeps)
        check_count("max_draws", max_draws)
        num_warmup = num_sweeps // 2 if num_warmup is None else num_warmup
        check_count("num_warmup", num_warmup, 0)
        if num_warmup >= num_sweeps:
            raise ValueError("num_sweeps includes the warm-up, so it must be above num_warmup.")
        if search is None:
            search = num_sweeps >= SEARCH_FROM and self.schedule == "batched" and init is None
        kept = range(
            num_sweeps - 1, num_warmup - 1, -math.ceil((num_sweeps - num_warmup) / max_draws)
        )

        batch = as_batch(sequences)
        preparation = Preparation(batch.values[0].size(1), batch.channels, batch.values[0].dtype)
        program = Program(self.model, *preparation(batch))
        known, class_names = ([], []) if labels is None else as_known_labels(labels, batch)
        if len({tuple(names) for names in self._shards.gather(class_names) if names}) > 1:
            raise ValueError("The ranks' known labels have different names. Use class numbers.")
        watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        bar = tqdm(
            total=num_sweeps + search * self._search.num_steps,
            disable=not (watched if self.progress is None else self.progress)
            or self._shards.rank > 0,
            delay=0 if self.progress else 2,
            unit="sweep",
            leave=False,
        )
        with isolated(int(self.seed) + 1_000_003 * self._shards.rank), validation(False), bar:
            with validation(True):
                first = program.starting_point()
            require_memory(first, program.lengths, self.num_chains, len(kept))
            sampler = self._sampler(program, first, torch.cat(known) if known else None)
            chains = self._chains(program, first, init or {})
            store = None
            if checkpoint is not None:
                identity = self._identity(sampler, chains, (kept, num_warmup, search))
                store = Checkpoint(Path(checkpoint), checkpoint_seconds, identity, self._shards)
            history = store.load(program) if store else None
            interrupted = False
            if history is None:
                state, interrupted = self._start(sampler, chains, search, init is not None, bar)
                history = History(state, (), (), torch.get_rng_state())
            if not interrupted:
                bar.update(bar.total - num_sweeps - bar.n + len(history.trace))
                history, interrupted = self._sweep(sampler, history, num_warmup, kept, store, bar)
            summary = summarise(sampler, history)
        notes = list(summary.warnings)
        if interrupted:
            notes.insert(0, f"Interrupted after {len(history.trace)} of {num_sweeps} sweeps.")
        for note in notes:
            warnings.warn(note, NoteWarning, stacklevel=2)
        return Result._from_run(
            self.model, preparation, batch, summary, class_names, notes, interrupted
        )

    def _sampler(self, program: Program, first: Run, known: Tensor | None) -> Sampler:
        hsmm, value = first.hsmm, first.observed
        hsmm._check_value(value, single=True)
        if not torch.equal(hsmm.lengths, program.lengths):
            raise ValueError("Pass the model's own lengths argument on to HiddenSemiMarkov.")
        if known is not None:
            known = known.to(value.device)
            check_labels(known, len(value), hsmm.num_classes)
            known = known if hsmm.labels is None else known.where(known >= 0, hsmm.labels)
        frames = Frames(value, hsmm.labels if known is None else known)
        plan = make_plan(program, first.latent(), self.updates)
        if self._shards.size > 1:
            _require_shardable(plan, first)
        if self.schedule == "batched":
            return Sampler(plan, frames, program.lengths, self._shards)
        sampler = PaperSampler(plan, frames, program.lengths, self._shards)
        sampler.require_conjugate_weights(first)
        return sampler

    def _chains(self, program: Program, first: Run, init: Mapping[str, Tensor]) -> list[Chain]:
        latent = first.latent()
        for name, value in init.items():
            if name not in latent or value.shape != (self.num_chains, *latent[name].shape):
                shapes = {site: (self.num_chains, *v.shape) for site, v in latent.items()}
                raise ValueError(
                    f"init[{name!r}] does not fit the latent sites, which are {shapes}."
                )
        draws = [latent] + [program.starting_point().latent() for _ in range(self.num_chains - 1)]
        chains = [Chain(program, values, {}) for values in draws]
        for name, value in init.items():
            for chain, own in zip(chains, value, strict=True):
                chain.set(name, own.detach())
        return chains

    def _identity(self, sampler: Sampler, chains: list[Chain], settings: tuple) -> str:
        """Stands for the data, the settings and, through its density at the start, the model."""
        with torch.random.fork_rng():
            statistics = sampler.statistics(sampler.random_start(chains[:1]))[0]
            density = float(log_joint(chains[0].current(), statistics))
        data = sampler.frames.value, sampler.frames.labels, sampler.lengths
        return fingerprint(
            [*data, self.seed, len(chains), self.schedule, settings, f"{density:.7g}"]
        )

    def _start(
        self, sampler: Sampler, chains: list[Chain], search: bool, given: bool, bar: tqdm
    ) -> tuple[State, bool]:
        if not search:
            start = sampler.spread_start if self.schedule == "batched" else sampler.random_start
            return (sampler.start_from if given else start)(sampler.share(chains)), False
        scout = self._search.scout(sampler, chains[0].current())
        state, interrupted = None, False
        try:
            first = scout.start_from(chains) if given else scout.random_start(chains)
            for state in self._search.steps(scout, first):  # noqa: B007 (the last one is wanted)
                bar.update()
        except KeyboardInterrupt:
            if state is None or self._shards.size > 1:
                raise
            interrupted = True
        assert state is not None
        return sampler.start_from(sampler.share(state.chains)), interrupted

    def _sweep(
        self,
        sampler: Sampler,
        history: History,
        num_warmup: int,
        kept: range,
        store: Checkpoint | None,
        bar: tqdm,
    ) -> tuple[History, bool]:
        interrupted = False
        try:
            for sweep in range(len(history.trace), kept[0] + 1):
                if store:
                    store.save_if_due(history)
                state = sampler.sweep(history.state, tune=sweep < num_warmup, exact=sweep > 0)
                history = history.after(state, keep=sweep in kept)
                bar.update()
        except KeyboardInterrupt:
            if not history.state.log_likelihood.isfinite().all() or self._shards.size > 1:
                raise
            interrupted = True
        if store:
            store.save(history)
        return history, interrupted


def _require_shardable(plan: Plan, run: Run) -> None:
    if gaussian_of(run.hsmm) is None:
        raise ValueError(
            f"A {type(run.hsmm.emission).__name__} emission that is not Gaussian cannot be "
            "sharded: its updates need the frames themselves. Use LinearGaussian, or one process."
        )
    if plan.reads_data:
        raise ValueError(
            f"This model cannot be sharded: {plan.reads_data[0]!r} is computed from the data, "
            "which differs between ranks. Compute it beforehand, or use one process."
        )
