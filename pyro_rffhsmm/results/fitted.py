"""A model with its posterior draws, applied to recordings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..distributions.checks import check_lengths
from ..distributions.frames import Frames
from ..distributions.hsmm import bind
from ..infer.program import Model, Program, Run, Values, isolated, validation
from ..infer.summary import pick
from ..ops import recordings
from ..ops.recordings import Marginals, SemiMarkov
from ..ops.segments import Segments
from ..preparation import Preparation
from ..recordings import Batch

NUM_DRAWS = 24  # at most this many, evenly spread, stand for the posterior in an average


@dataclass(eq=False)
class Fitted:
    model: Model | None
    preparation: Preparation
    latent: Values  # (chain, draw, ...)
    numbers: Tensor  # (chain, C): the best chain's number for each class
    best_chain: int
    reads_data: bool  # whether the likelihood's parameters are computed from the data

    def run(self, data: Tensor, lengths: Tensor, chain: int | None = None, draw: int = -1) -> Run:
        """Execute the model at one draw; by default the best chain's last."""
        if self.model is None:
            raise ValueError(
                "This result was fitted with a model of your own, which a file cannot hold. "
                "Pass it again: load(path, model=model)."
            )
        values = pick(self.latent, self.best_chain if chain is None else chain, draw)
        values = {name: value.to(data.device) for name, value in values.items()}
        with isolated(0), validation(False):
            run = Program(self.model, data, lengths).run(values)
        hsmm = run.hsmm
        if hsmm.lengths.tolist() != lengths.tolist():
            raise ValueError("Pass the model's own lengths argument on to HiddenSemiMarkov.")
        check_lengths(lengths, hsmm.min_duration, hsmm.max_duration, hsmm.censored)
        hsmm.labels = None  # any that the model holds belong to the fitted recordings
        return run

    def blank(self, lengths: list[int]) -> tuple[Tensor, Tensor]:
        """Arguments for the model, for recordings of these lengths but with no data."""
        if self.reads_data:
            raise ValueError(
                "This model computes parameters from its data, so it cannot run without any. "
                "Compute them outside the model."
            )
        lengths = self.preparation.blocks(lengths)
        kept = self.preparation.kept
        shape = sum(lengths), self.preparation.num_channels if kept is None else len(kept)
        device = self.numbers.device
        data = torch.ones(shape, dtype=self.preparation.dtype, device=device)
        return data, torch.tensor(lengths, device=device)

    def _bound(self, run: Run, known: Tensor | None = None) -> SemiMarkov:
        frames = Frames(run.observed, known)
        return bind([run.hsmm], frames, run.hsmm.lengths)

    def draws(
        self, data: Tensor, lengths: Tensor, chains: Sequence[int] = ()
    ) -> Iterator[tuple[int, Run]]:
        """Executions at a few draws of these chains, by default all."""
        chains = chains or range(len(self.numbers))
        draws = next(iter(self.latent.values())).size(1) if self.latent else 1
        count = min(draws, max(1, NUM_DRAWS // len(chains)))
        for chain in chains:
            for index in range(count):
                yield chain, self.run(data, lengths, chain, -1 - index * draws // count)

    @torch.no_grad()
    def decode(self, batch: Batch, known: Tensor | None = None) -> Segments:
        model = self._bound(self.run(*self.preparation(batch)), known)
        return recordings.decode(model, best=True)[0][0]

    @torch.no_grad()
    def log_likelihood(self, batch: Batch) -> Tensor:
        """The log of the density averaged over draws, for each recording."""
        data, lengths = self.preparation(batch)
        terms = [
            recordings.log_likelihood(self._bound(run)) for _, run in self.draws(data, lengths)
        ]
        shifts = [self.preparation.log_jacobian(part) for part in data.split(lengths.tolist())]
        return torch.cat(terms).logsumexp(0) - math.log(len(terms)) + terms[0].new_tensor(shifts)

    @torch.no_grad()
    def marginals(self, batch: Batch, known: Tensor | None = None) -> Marginals:
        classes = boundaries = torch.zeros(())
        for chain, run in self.draws(*self.preparation(batch)):
            found = recordings.marginals(self._bound(run, known))
            classes = classes + found.classes[0][:, self.numbers[chain].argsort()]
            boundaries = boundaries + found.boundaries[0]
        count, dtype = classes.sum(1), self.preparation.dtype
        return Marginals(
            (classes / count[:, None]).to(dtype), (boundaries / count).clamp(max=1).to(dtype)
        )
