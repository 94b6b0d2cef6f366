"""The hidden semi-Markov distribution over a set of recordings."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions import Distribution

from ..ops import recordings
from ..ops.recordings import Marginals, SemiMarkov
from ..ops.scores import Durations
from ..ops.segments import Segments
from ..ops.simulate import simulate_segments
from .cells import sample_cells
from .checks import (
    check_bounds,
    check_duration,
    check_finite,
    check_labels,
    check_lengths,
    check_probabilities,
)
from .frames import Frames, frame_scorer


class HiddenSemiMarkov(TorchDistribution):
    """Recordings made of segments, each with a class, a duration and that class's template.

    A value has shape ``(frames, D)``: the recordings end to end. NaN marks a missing entry.
    Leading batch dimensions of the first four arguments broadcast to the batch shape.

    :param initial: ``(..., C)``, the probabilities of each recording's first class.
    :param transition: ``(..., C, C)``; rows sum to one.
    :param duration: a distribution on the integers, of batch shape ``()`` or ``(..., C)``. It is
        cut to ``min_duration..max_duration``, both included, and renormalised.
    :param emission: a distribution of batch shape ``(..., C, K)`` and event shape ``(D,)``, for a
        frame of each class at each position of its segment. K is ``max_duration``.
    :param lengths: the number of frames in each recording.
    :param censored: ``"none"``: recordings start and end on a boundary, and ``log_prob`` includes
        the chance of that. ``"end"``: the last segment may be cut short. ``"both"``: the first may
        also begin part-way, its first frame being one picked at random from its class's frames.
    :param stretch: spread the K positions, now any number, evenly over each segment.
    :param self_transitions: if false, ``transition`` is ``(..., C, C - 1)``, without its diagonal.
    :param labels: ``(frames,)``, the class where it is known and -1 elsewhere. ``log_prob`` is
        then that of the data jointly with these labels.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012 (as torch declares it)

    def __init__(
        self,
        initial: Tensor,
        transition: Tensor,
        duration: Distribution,
        emission: Distribution,
        *,
        min_duration: int,
        max_duration: int,
        lengths: Tensor | Sequence[int],
        censored: str = "end",
        stretch: bool = False,
        self_transitions: bool = True,
        labels: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_bounds(min_duration, max_duration, censored)
        if len(emission.batch_shape) < 2 or len(emission.event_shape) != 1:
            raise ValueError(
                "The emission needs batch shape (classes, positions) and event shape (channels,), "
                f"not {tuple(emission.batch_shape)} and {tuple(emission.event_shape)}. "
                "For independent channels, end it with .to_event(1)."
            )
        classes, positions = emission.batch_shape[-2:]
        if positions != max_duration and not stretch:
            raise ValueError(
                f"The emission has {positions} positions but max_duration is {max_duration}. "
                f"Evaluate the features at torch.arange({max_duration}.0), or pass stretch=True."
            )
        rows = (classes, classes if self_transitions else classes - 1)
        if initial.shape[-1:] != (classes,) or transition.shape[-2:] != rows:
            raise ValueError(
                f"With {classes} classes in the emission, initial needs shape ({classes},) and "
                f"transition {rows}, not {tuple(initial.shape)} and {tuple(transition.shape)}."
            )
        if duration.event_shape or duration.batch_shape[-1:] not in ((), (1,), (classes,)):
            raise ValueError(
                f"The duration needs batch shape () or ({classes},) and no event shape, not "
                f"{tuple(duration.batch_shape)} and {tuple(duration.event_shape)}."
            )
        self.initial, self.transition = initial, transition
        self.duration, self.emission = duration, emission
        self.min_duration, self.max_duration = int(min_duration), int(max_duration)
        self.lengths = torch.as_tensor(lengths, device=initial.device).reshape(-1)
        self.censored, self.stretch, self.self_transitions = censored, stretch, self_transitions
        self.labels = None if labels is None else torch.as_tensor(labels, device=initial.device)
        self.num_classes = classes
        self._durations = Durations(self.min_duration, self.max_duration, positions, stretch)
        batch_shape = torch.broadcast_shapes(
            initial.shape[:-1],
            transition.shape[:-2],
            duration.batch_shape[:-1],
            emission.batch_shape[:-2],
        )
        event_shape = torch.Size([int(self.lengths.sum()), *emission.event_shape])
        super().__init__(batch_shape, event_shape, validate_args=validate_args)
        if self._validate_args:
            check_lengths(self.lengths, min_duration, max_duration, censored)
            check_probabilities("initial", initial)
            check_probabilities("transition", transition)
            check_duration(duration, min_duration, max_duration)
            check_labels(self.labels, event_shape[0], classes)

    @constraints.dependent_property(event_dim=2)
    def support(self) -> Any:
        return constraints.independent(self.emission.support, 1)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "HiddenSemiMarkov":
        new = self._get_checked_instance(HiddenSemiMarkov, _instance)
        new.__dict__.update(self.__dict__)
        new._batch_shape = torch.broadcast_shapes(batch_shape, self.batch_shape)
        return new

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density, summed over segmentations and added over recordings."""
        self._check_value(value)
        shape = torch.broadcast_shapes(self.batch_shape, value.shape[:-2])
        if value.dim() == 2:
            return self._log_prob(value).reshape(shape)
        # Lanes share their frames between chains, so each value takes its own pass.
        values = value.reshape(-1, *self.event_shape)
        table = torch.stack([self._log_prob(single) for single in values])
        row = torch.arange(len(values), device=value.device).view(value.shape[:-2])
        column = torch.arange(table.size(1), device=value.device).view(self.batch_shape)
        return table[row, column].expand(shape)

    def _log_prob(self, value: Tensor) -> Tensor:
        model = self._bind(value)
        # Any class of emission may hold parameters; scoring a frame shows whether one is learnt.
        parts = (*model[:3], *model.score_frames(self.lengths.new_zeros(1)))
        learnt = any(part is not None and part.requires_grad for part in parts)
        total = recordings.log_likelihood(model, differentiable=learnt).sum(-1)
        if total.isnan().any():
            raise ValueError("The log density is NaN. Check the emission's parameters and support.")
        return total.to(value.dtype if value.is_floating_point() else self.initial.dtype)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Simulate recordings. With ``censored="none"``, given that each ends on a boundary."""
        return self.sample_with_labels(sample_shape)[0]

    @torch.no_grad()
    def sample_with_labels(self, sample_shape: Any = ()) -> tuple[Tensor, Tensor]:
        """Simulated recordings ``(..., frames, D)`` and their classes ``(..., frames)``."""
        shape = torch.Size(sample_shape) + self.batch_shape
        copies, chains = torch.Size(sample_shape).numel(), self.batch_shape.numel()
        lengths = self.lengths.repeat(copies)
        labels = None if self.labels is None else self.labels.repeat(copies)
        paths = simulate_segments(
            self._log_tables(), self._durations, self.censored, lengths, labels
        )
        cells = torch.stack([self._cells(path, lengths) for path in paths])
        size = self.num_classes * self._durations.num_positions
        chain = torch.arange(chains, device=cells.device)[:, None]
        value = sample_cells(self._batched_emission(), (cells + chain * size).flatten())
        value = value.view(chains, copies, *self.event_shape).transpose(0, 1)
        classes = (cells // self._durations.num_positions).view(chains, copies, -1).transpose(0, 1)
        return value.reshape(shape + self.event_shape), classes.reshape(*shape, -1)

    @torch.no_grad()
    def marginals(self, value: Tensor) -> Marginals:
        """For each frame, the probabilities of its ``classes`` and of ``boundaries`` before it."""
        self._check_value(value, single=True)
        dtype = value.dtype if value.is_floating_point() else self.initial.dtype
        parts = recordings.marginals(self._bind(value))
        return Marginals(*(p.reshape(self.batch_shape + p.shape[1:]).to(dtype) for p in parts))

    @torch.no_grad()
    def viterbi(self, value: Tensor) -> Tensor:
        """The class of each frame in the most probable segmentation; ``(..., frames)``."""
        self._check_value(value, single=True)
        paths, _ = recordings.decode(self._bind(value), best=True)
        labels = torch.stack([path.labels(self.lengths) for path in paths])
        return labels.reshape(*self.batch_shape, -1)

    def _check_value(self, value: Tensor, single: bool = False) -> None:
        if value.shape[-2:] != self.event_shape or (single and value.dim() > 2):
            raise ValueError(
                f"The data has shape {tuple(value.shape)}, but lengths and the emission call for "
                f"{tuple(self.event_shape)}: all recordings end to end, by channels."
            )
        if self._validate_args:
            check_finite(value, self.lengths)

    def _cells(self, segments: Segments, lengths: Tensor) -> Tensor:
        """Each frame's index into the emission's flattened (class, position) batch."""
        index, age = segments.frames(lengths)
        if self.stretch:
            age = self._durations.position(age, segments.duration.index_select(0, index))
        return (segments.label * self._durations.num_positions).index_select(0, index).add_(age)

    def _log_tables(self) -> tuple[Tensor, Tensor, Tensor]:
        """Initial (H, C), transition (H, C, C) and duration (H, C, R) log probabilities."""
        classes, shape = self.num_classes, self.batch_shape
        transition = self.transition if self.self_transitions else add_diagonal(self.transition)
        tables = (
            _log(self.initial).expand(*shape, classes),
            _log(transition).expand(*shape, classes, classes),
            self._log_duration().expand(*shape, classes, -1),
        )
        initial, transition, duration = (t.reshape(-1, *t.shape[len(shape) :]) for t in tables)
        return initial, transition, duration

    def _log_duration(self) -> Tensor:
        options = torch.arange(self.min_duration, self.max_duration + 1, device=self.initial.device)
        options = options.double().view(-1, *(1,) * max(1, len(self.duration.batch_shape)))
        allowed = (self.duration.support or constraints.real).check(options)
        # In place of a duration outside its support, each class is asked for one inside.
        inside = options.flatten()[allowed.int().argmax(0)] * allowed.any(0)
        logits = self.duration.log_prob(torch.where(allowed, options, inside)).double()
        logits = logits.masked_fill(~allowed, -math.inf).movedim(0, -1)
        if self._validate_args and not logits.amax(-1).isfinite().all():
            raise ValueError(
                f"The duration distribution gives no probability to {self.min_duration}.."
                f"{self.max_duration}. Move its mean, or min_duration and max_duration."
            )
        return logits.log_softmax(-1)

    def _batched_emission(self) -> Distribution:
        shape = self.batch_shape + self.emission.batch_shape[-2:]
        return self.emission if shape == self.emission.batch_shape else self.emission.expand(shape)

    def _bind(self, value: Tensor) -> SemiMarkov:
        value = value if value.is_floating_point() else value.to(self.initial.dtype)
        return bind([self], Frames(value, self.labels), self.lengths)


def bind(
    chains: Sequence[HiddenSemiMarkov], frames: Frames, lengths: Tensor, weight: float = 1.0
) -> SemiMarkov:
    """Stack distributions that differ only in their parameters' values, to score ``frames``."""
    tables = zip(*(chain._log_tables() for chain in chains), strict=True)
    initial, transition, duration = (torch.cat(table) for table in tables)
    score = frame_scorer([chain._batched_emission() for chain in chains], frames, weight)
    first = chains[0]
    return SemiMarkov(
        initial,
        transition,
        duration,
        first._durations,
        first.censored,
        lengths,
        score,
        frames.workspace,
    )


def off_diagonal(size: int, device: torch.device) -> Tensor:
    return ~torch.eye(size, dtype=torch.bool, device=device)


def add_diagonal(rows: Tensor) -> Tensor:
    """(..., C, C - 1) to (..., C, C), with zeros on the diagonal."""
    size = rows.size(-2)
    full = rows.new_zeros((*rows.shape[:-1], size))
    return full.masked_scatter(off_diagonal(size, rows.device), rows)


def _log(probs: Tensor) -> Tensor:
    """Log in float64, with a zero gradient and not NaN at zero."""
    probs = probs.double()
    if not probs.requires_grad:
        return probs.log()
    return probs.masked_fill(probs == 0, 1.0).log().masked_fill(probs == 0, -math.inf)
