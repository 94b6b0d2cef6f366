"""The record of a run so far, and the checkpoint file from which an unfinished run resumes.

``BlockedGibbs.run`` extends a ``History`` after every sweep of the sampler, and
``infer/summary.py`` turns the final history into a ``Result``. A ``Checkpoint`` saves the history
together with a *fingerprint*, which is a hash of the run's data, model and settings, so that no
other run resumes from it by mistake.

In a distributed run, a *rank* is one process.
"""

import hashlib
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.ops.types import Segments
from pyro_rffhsmm.sweep.sampler import State
from pyro_rffhsmm.sweep.tracing import BoundModel, Chain, Values
from pyro_rffhsmm.util.archive import read_archive, write_archive
from pyro_rffhsmm.util.shards import Shards

# The version of the layout that Checkpoint.save writes.
CHECKPOINT_VERSION = 1


class History(NamedTuple):
    """All that a run has produced so far, and all that it needs in order to continue.

    It is immutable and is replaced after each sweep, so Ctrl-C can never leave it half updated.

    :ivar state: the chains' latent values and segmentations after the latest sweep.
    :ivar log_likelihoods: for every sweep so far, including warm-up, each chain's log likelihood of
        the data, with the segmentation summed out (see ``State.log_likelihood``).
    :ivar draws: each chain's latent values, for every sweep after warm-up that thinning has kept.
    :ivar rng_state: the state of torch's CPU random number generator after the latest sweep.
    """

    state: State
    log_likelihoods: tuple[list[float], ...]
    draws: tuple[list[Values], ...]
    rng_state: Tensor

    @classmethod
    def starting_at(cls, state: State) -> "History":
        """Build the history of a run that has this state and has made no sweep yet."""
        return cls(state, log_likelihoods=(), draws=(), rng_state=torch.get_rng_state())

    @property
    def num_sweeps(self) -> int:
        """The number of sweeps made so far."""
        return len(self.log_likelihoods)

    def with_sweep(self, state: State, keep_draw: bool) -> "History":
        """Return this history extended by one sweep, which ended in ``state``.

        :param keep_draw: whether to add the chains' latent values to ``draws``.
        """
        draws = (*self.draws, [chain.values for chain in state.chains]) if keep_draw else self.draws
        log_likelihoods = (*self.log_likelihoods, state.log_likelihood.tolist())
        return History(state, log_likelihoods, draws, torch.get_rng_state())


class Checkpoint:
    """A file that holds a run's history, and is rewritten at regular intervals.

    :param path: the file. With several ranks, each rank has its own file, named as ``path``
        followed by a dot and the rank's index.
    :param interval_seconds: the time that must pass before ``save_if_due`` writes again.
    :param run_fingerprint: the fingerprint of the current run.
    :param shards: the object through which this rank communicates with any others.
    """

    def __init__(
        self, path: Path, interval_seconds: float, run_fingerprint: str, shards: Shards
    ) -> None:
        self.path = shards.path_for_rank(path)
        self.interval_seconds = interval_seconds
        self.run_fingerprint = run_fingerprint
        self.shards = shards
        self._last_save_time = -float("inf")

    def save_if_due(self, history: History) -> None:
        """Save the history, unless this object's last save was under ``interval_seconds`` ago.

        Every rank must call this. The clock of rank 0 decides for all ranks, so that they all save
        after the same sweep.
        """
        is_due = torch.tensor(time.monotonic() - self._last_save_time >= self.interval_seconds)
        if self.shards.broadcast([is_due])[0]:
            self.save(history)

    def save(self, history: History) -> None:
        """Write the history and the run's fingerprint to the file, replacing what it held."""
        state = history.state
        content = {
            "identity": self.run_fingerprint,
            "chains": [(chain.values, chain.tuning) for chain in state.chains],
            "segments": [tuple(segments) for segments in state.segments],
            "log_likelihood": state.log_likelihood,
            "history": (history.log_likelihoods, history.draws, history.rng_state),
        }
        write_archive(self.path, "checkpoint", CHECKPOINT_VERSION, content)
        self._last_save_time = time.monotonic()

    def load(self, bound_model: BoundModel) -> History | None:
        """Read the saved history, and restore the state of torch's CPU random generator from it.

        Every rank must call this.

        :param bound_model: the model and its data, which the file does not hold.
        :returns: the history, or None if the file does not exist.
        :raises ValueError: if the file has the fingerprint of another run, if the ranks' files were
            saved after different sweeps, or if only some ranks have a file.
        """
        history = self._read(bound_model) if self.path.exists() else None
        num_sweeps = None if history is None else history.num_sweeps
        if len(set(self.shards.gather(num_sweeps))) > 1:
            raise ValueError(
                f"The ranks' checkpoints, such as {self.path}, are from different sweeps. "
                "Delete them to start afresh."
            )
        if history is not None:
            torch.set_rng_state(history.rng_state)
        return history

    def _read(self, bound_model: BoundModel) -> History:
        """Return the history in this rank's file; raise a ValueError if it is another run's."""
        content = read_archive(self.path, "checkpoint", CHECKPOINT_VERSION)
        if content["identity"] != self.run_fingerprint:
            raise ValueError(
                f"{self.path} is the checkpoint of a run with other data, model or settings. "
                "Restore those, or delete the file to start afresh."
            )
        chains = [Chain(bound_model, values, tuning) for values, tuning in content["chains"]]
        segments = [Segments(*fields) for fields in content["segments"]]
        log_likelihoods, draws, rng_state = content["history"]
        state = State(chains, segments, content["log_likelihood"])
        return History(state, log_likelihoods, draws, rng_state)


def fingerprint(items: Iterable[object]) -> str:
    """Return a SHA-256 hash, in hexadecimal, of tensors' bytes and of other items' ``repr``."""
    digest = hashlib.sha256()
    for item in items:
        if isinstance(item, Tensor):
            digest.update(item.cpu().contiguous().numpy().data)
        else:
            digest.update(repr(item).encode())
    return digest.hexdigest()
