"""The result of a fit."""

import html
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..distributions.checks import check_count
from ..infer.program import Model, Values, isolated
from ..infer.summary import Summary
from ..ops.recordings import Marginals
from ..ops.segments import Segments
from ..preparation import Preparation
from ..recordings import Batch, plural
from . import storage
from .fitted import Fitted
from .stream import Stream


@dataclass(eq=False, repr=False)
class Result:
    """What :func:`segment`, ``BlockedGibbs.run`` and :func:`load` return. Do not build one.

    :ivar samples: for each site a tensor ``(chain, draw, ...)``, with the chains' classes aligned.
    :ivar log_likelihood: ``(chain, sweep)``, warm-up included.
    :ivar chain_distance: ``(chain, chain)``, the share of frames on which two chains differ.
    :ivar class_names: a name for each class: its known label, or else its number.
    :ivar notes: what was decided on the user's behalf, and any warnings.
    :ivar interrupted: whether Ctrl-C ended the run early.
    """

    samples: Values
    log_likelihood: Tensor
    chain_distance: Tensor
    class_names: list[str]
    notes: list[str]
    interrupted: bool
    _fitted: Fitted
    _segments: Segments  # in blocks of frames
    _lengths: list[int]
    _names: list[str]
    _times: list[np.ndarray] | None
    _fps: float | None
    _known: Tensor | None
    _batch: Batch | None = field(default=None)  # the recordings; a file does not hold them

    @classmethod
    def _from_run(
        cls,
        model: Model,
        preparation: Preparation,
        batch: Batch,
        summary: Summary,
        class_names: list[str],
        notes: list[str],
        interrupted: bool,
    ) -> "Result":
        numbered = [str(label) for label in range(len(class_names), summary.numbers.size(1))]
        return cls(
            {**summary.latent, **summary.deterministic},
            summary.log_likelihood,
            summary.distance,
            class_names + numbered,
            notes,
            interrupted,
            Fitted(
                model,
                preparation,
                summary.latent,
                summary.numbers,
                summary.best_chain,
                summary.reads_data,
            ),
            summary.segments,
            batch.lengths,
            batch.names,
            batch.times,
            batch.fps,
            summary.known,
            batch,
        )

    def _for_recordings(self, batch: Batch, preparation: Preparation) -> "Result":
        """This result of prepared data, as one of the recordings that it was prepared from.

        The last draw of the segmentation gives way to the most probable, as ``predict`` gives.
        """
        fitted = replace(self._fitted, preparation=preparation)
        about: dict[str, Any] = {
            "_lengths": batch.lengths,
            "_names": batch.names,
            "_times": batch.times,
        }
        segments = fitted.decode(batch, self._known)
        return replace(
            self, **about, _fitted=fitted, _segments=segments, _fps=batch.fps, _batch=batch
        )

    @property
    def model(self) -> Model | None:
        """The Pyro model that was fitted."""
        return self._fitted.model

    @property
    def best_chain(self) -> int:
        """The chain with the highest mean log likelihood over the last quarter of its sweeps."""
        return self._fitted.best_chain

    @cached_property
    def labels(self) -> list[Tensor]:
        """For each recording, each frame's class in the best chain; int64."""
        return self._labels(self._segments, self._lengths)

    @cached_property
    def segments(self) -> pd.DataFrame:
        """A row for each segment: sequence, start, stop (exclusive), class, and times if known."""
        return self._table(self._segments, self._lengths, self._times, self._fps)

    def predict(self, sequences: Any) -> list[Tensor]:
        """Labels for new recordings: their most probable segmentation at the best chain's end."""
        batch = self._fitted.preparation.check(sequences)
        return self._labels(self._fitted.decode(batch), batch.lengths)

    def predict_segments(self, sequences: Any) -> pd.DataFrame:
        """The segmentation of :meth:`predict`, as a table like :attr:`segments`."""
        batch = self._fitted.preparation.check(sequences)
        return self._table(
            self._fitted.decode(batch), batch.lengths, batch.times, batch.fps or self._fps
        )

    def probabilities(self, sequences: Any = None) -> list[Marginals]:
        """For each recording, ``classes`` (frames, C) and ``boundaries`` (frames,).

        They are averaged over draws of all chains. The default is the fitted recordings.
        """
        batch, preparation = self._recordings(sequences), self._fitted.preparation
        found = self._fitted.marginals(batch, self._known if sequences is None else None)
        classes, boundaries = (preparation.expand(part, batch.lengths) for part in found)
        for part in boundaries:  # a block's boundary is at its first frame
            part *= torch.arange(len(part), device=part.device) % preparation.block == 0
        return [Marginals(*pair) for pair in zip(classes, boundaries, strict=True)]

    def held_out_log_likelihood(self, sequences: Any) -> float:
        """The log posterior predictive density of each new recording, added up."""
        return float(self._fitted.log_likelihood(self._fitted.preparation.check(sequences)).sum())

    def simulate(self, lengths: Sequence[int], seed: int = 0) -> tuple[list[Tensor], list[Tensor]]:
        """New recordings in the data's units, and their labels, from the best chain's last draw."""
        for length in lengths:
            check_count("Each length", length)
        preparation, lengths = self._fitted.preparation, [int(length) for length in lengths]
        hsmm = self._fitted.run(*self._fitted.blank(lengths)).hsmm
        with isolated(seed):
            value, labels = hsmm.sample_with_labels()
        parts = value.reshape(hsmm.event_shape).split(preparation.blocks(lengths))
        value = torch.cat([preparation.restore(part) for part in parts])
        return preparation.expand(value, lengths), preparation.expand(labels.flatten(), lengths)

    def prepare(self, sequences: Any = None) -> list[Tensor]:
        """Recordings as :attr:`model` sees them, to fit a variant of it with ``BlockedGibbs``."""
        data, lengths = self._fitted.preparation(self._recordings(sequences))
        return list(data.split(lengths.tolist()))

    def stream(self, lag: int | None = None) -> Stream:
        """A filter for one live recording, which reports each segment within ``lag`` frames of its
        end; by default three times the longest duration."""
        return Stream(self._fitted, self._lengths, lag)

    def to_arviz(self) -> Any:
        """The draws in ArviZ's container, for R-hat, effective sample sizes and plots."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
        posterior = {name: value.cpu().numpy() for name, value in self.samples.items()}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all but the recordings themselves to one file, atomically."""
        storage.write_result(path, vars(self))

    def summary(self) -> pd.DataFrame:
        """For each class in use: its name, segments, share of the frames and median duration."""
        table = self.segments.assign(frames=self.segments["stop"] - self.segments["start"])
        frames = table.groupby("class")["frames"]
        share = (frames.sum() / sum(self._lengths)).round(3)
        summary = pd.DataFrame(
            {"segments": frames.size(), "share": share, "median frames": frames.median()}
        )
        if self._has_names:
            summary.insert(0, "name", [self.class_names[label] for label in summary.index])
        return summary

    def __repr__(self) -> str:
        return "\n".join(
            [self._headline(), self.summary().reset_index().to_string(index=False), *self.notes]
        )

    def _repr_html_(self) -> str:
        lines = [f"<p>{html.escape(line)}</p>" for line in [self._headline(), *self.notes]]
        return "".join(
            [lines[0], self.summary().reset_index().to_html(index=False, border=0), *lines[1:]]
        )

    def _headline(self) -> str:
        return (
            f"{plural(len(self.segments), 'segment')} of "
            f"{plural(self.segments['class'].nunique(), 'class')} in "
            f"{plural(len(self._lengths), 'recording')} ({plural(sum(self._lengths), 'frame')}), "
            f"from the best of {plural(len(self.log_likelihood), 'chain')}."
        )

    @property
    def _has_names(self) -> bool:
        return any(name != str(label) for label, name in enumerate(self.class_names))

    def _recordings(self, sequences: Any) -> Batch:
        if sequences is not None:
            return self._fitted.preparation.check(sequences)
        if self._batch is None:
            raise ValueError("A saved result does not hold its recordings. Pass them as sequences.")
        return self._batch

    def _blocks(self, segments: Segments, lengths: list[int]) -> Tensor:
        return torch.tensor(self._fitted.preparation.blocks(lengths), device=segments.label.device)

    def _labels(self, segments: Segments, lengths: list[int]) -> list[Tensor]:
        return self._fitted.preparation.expand(
            segments.labels(self._blocks(segments, lengths)), lengths
        )

    def _table(
        self,
        segments: Segments,
        lengths: list[int],
        times: list[np.ndarray] | None,
        fps: float | None,
    ) -> pd.DataFrame:
        sequence, label = segments.sequence.cpu().numpy(), segments.label.cpu().numpy()
        edges = segments.visible(self._blocks(segments, lengths))
        start, stop = (edge.cpu().numpy() * self._fitted.preparation.block for edge in edges)
        stop = np.minimum(stop, np.array(lengths)[sequence])
        table = pd.DataFrame({"sequence": sequence, "start": start, "stop": stop, "class": label})
        if self._has_names:
            table["name"] = np.array(self.class_names)[label]
        if fps and times is not None:
            clock = np.concatenate([np.append(part, part[-1] + 1 / fps) for part in times])
            first = np.cumsum([0, *(length + 1 for length in lengths)])[sequence]
            table["start_time"], table["stop_time"] = clock[first + start], clock[first + stop]
        elif fps:
            table["start_time"], table["stop_time"] = start / fps, stop / fps
        return table


def load(path: str | os.PathLike[str], model: Model | None = None) -> Result:
    """Read a saved result. No code in the file is run.

    :param model: if the result came from a model of your own, that model. Without it the labels
        and samples load, but nothing can be predicted.
    """
    return Result(**storage.read_result(path, model))
