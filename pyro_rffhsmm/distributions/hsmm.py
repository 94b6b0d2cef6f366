"""The hidden semi-Markov distribution over a set of recordings."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions import Distribution

from pyro_rffhsmm.distributions.arguments import (
    check_bounds,
    check_class_axes,
    check_duration,
    check_emission,
    check_finite,
    check_labels,
    check_lengths,
    check_probabilities,
    check_support,
)
from pyro_rffhsmm.distributions.diagonal import add_diagonal
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.distributions.scoring import frame_scorer, table_scorer
from pyro_rffhsmm.distributions.slots import sample_slots
from pyro_rffhsmm.distributions.support import support_has_parameters
from pyro_rffhsmm.ops import posterior
from pyro_rffhsmm.ops.plain import plain_log_likelihood
from pyro_rffhsmm.ops.posterior import Marginals
from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.ops.semi_markov import Censoring, LogTables, SemiMarkov, Timing, stack_tables
from pyro_rffhsmm.ops.simulate import simulate_segments
from pyro_rffhsmm.ops.tuned.gradient import differentiable_log_likelihood
from pyro_rffhsmm.util.tensors import broadcast_shapes, hold


class HiddenSemiMarkov(TorchDistribution):
    """Recordings made of segments, each with a class, a duration and that class's template.

    A value has shape ``(frames, D)``: the recordings end to end. NaN marks a missing entry.
    Leading batch dimensions of the first four arguments broadcast to the batch shape.

    :param initial: ``(..., C)``, the probabilities of each recording's first class.
    :param transition: ``(..., C, C)``; rows sum to one.
    :param duration: a distribution on the integers, of batch shape ``()`` or ``(..., C)``. It is
        cut to ``min_duration..max_duration``, both included, and renormalised.
    :param emission: a distribution of batch shape ``(..., C, G)`` and event shape ``(D,)``, for a
        frame of each class at each position of its segment. G is ``max_duration``.
    :param lengths: the number of frames in each recording.
    :param censored: ``"none"``: recordings start and end on a boundary, and ``log_prob`` includes
        the chance of that. ``"end"``: the last segment may be cut short. ``"both"``: the first may
        also begin part-way, its first frame being one picked at random from its class's frames.
    :param stretch: spread the G positions, now any number, evenly over each segment.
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
        censored: Censoring = "end",
        stretch: bool = False,
        self_transitions: bool = True,
        labels: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_bounds(min_duration, max_duration, censored)
        check_emission(emission, max_duration, stretch)
        classes, positions = emission.batch_shape[-2:]
        check_class_axes(classes, initial, transition, duration, self_transitions)
        self.initial, self.transition = hold(initial), hold(transition)
        self.duration, self.emission = duration, emission
        self.min_duration, self.max_duration = int(min_duration), int(max_duration)
        self.lengths = torch.as_tensor(lengths, device=initial.device).reshape(-1)
        self.censored, self.stretch, self.self_transitions = censored, stretch, self_transitions
        self.labels = None if labels is None else torch.as_tensor(labels, device=initial.device)
        self.num_classes = classes
        self.timing = Timing(self.min_duration, self.max_duration, positions, stretch)
        batch_shape = broadcast_shapes(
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
    def support(self) -> constraints.Constraint:
        return constraints.independent(self.emission.support, 1)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "HiddenSemiMarkov":
        new = self._get_checked_instance(HiddenSemiMarkov, _instance)
        new.__dict__.update(self.__dict__)
        new._batch_shape = broadcast_shapes(batch_shape, self.batch_shape)  # noqa: SLF001
        return new

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density, summed over segmentations and added over recordings."""
        self.check_value(value)
        shape = broadcast_shapes(self.batch_shape, value.shape[:-2])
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
        # Any class of emission may hold parameters; scoring a frame shows what they are like.
        parts = *model.tables, *model.score_frames(self.lengths.new_zeros(1))
        tensors = [part for part in parts if part is not None]
        if torch.jit.is_tracing() or any(type(tensor) is not Tensor for tensor in tensors):
            # The JIT, and subclasses such as Pyro's provenance, can only follow ordinary ops.
            frames = Frames(value.to(self._float_type(value)), self.labels)
            model = model._replace(score_frames=table_scorer(self.batched_emission(), frames))
            total = plain_log_likelihood(model).sum(-1)
        elif any(tensor.requires_grad for tensor in tensors):
            total = differentiable_log_likelihood(model).sum(-1)
        else:
            total = posterior.log_likelihood(model).sum(-1)
        if total.isnan().any():
            raise ValueError("The log density is NaN. Check the emission's parameters and support.")
        return total.to(self._float_type(value))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Simulate recordings. With ``censored="none"``, given that each ends on a boundary."""
        return self.sample_with_labels(sample_shape)[0]

    @torch.no_grad()
    def sample_with_labels(self, sample_shape: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
        """Simulated recordings ``(..., frames, D)`` and their classes ``(..., frames)``."""
        shape = torch.Size(sample_shape) + self.batch_shape
        copies, chains = torch.Size(sample_shape).numel(), self.batch_shape.numel()
        lengths = self.lengths.repeat(copies)
        labels = None if self.labels is None else self.labels.repeat(copies)
        paths = simulate_segments(self.log_tables(), self.timing, self.censored, lengths, labels)
        slots = torch.stack([self.slots(path, lengths) for path in paths])
        size = self.num_classes * self.timing.num_positions
        chain = torch.arange(chains, device=slots.device)[:, None]
        value = sample_slots(self.batched_emission(), (slots + chain * size).flatten())
        value = value.view(chains, copies, *self.event_shape).transpose(0, 1)
        classes = (slots // self.timing.num_positions).view(chains, copies, -1).transpose(0, 1)
        return value.reshape(shape + self.event_shape), classes.reshape(*shape, -1)

    @torch.no_grad()
    def marginals(self, value: Tensor) -> Marginals:
        """For each frame, the probabilities of its ``classes`` and of ``boundaries`` before it."""
        self.check_value(value, single=True)
        dtype = self._float_type(value)
        parts = posterior.marginals(self._bind(value))
        return Marginals(*(p.reshape(self.batch_shape + p.shape[1:]).to(dtype) for p in parts))

    @torch.no_grad()
    def viterbi(self, value: Tensor) -> Tensor:
        """The class of each frame in the most probable segmentation; ``(..., frames)``."""
        self.check_value(value, single=True)
        paths, _ = posterior.decode(self._bind(value), best=True)
        labels = torch.stack([path.labels(self.lengths) for path in paths])
        return labels.reshape(*self.batch_shape, -1)

    def _float_type(self, value: Tensor) -> torch.dtype:
        return value.dtype if value.is_floating_point() else self.initial.dtype

    def _bind(self, value: Tensor) -> SemiMarkov:
        return bind([self], Frames(value.to(self._float_type(value)), self.labels), self.lengths)

    # The sampler's interface: `timing`, the methods below and `bind`. It is not for users.

    def check_value(self, value: Tensor, single: bool = False) -> None:
        """Refuse data of the wrong shape; with ``single``, also a batch of values."""
        if value.shape[-2:] != self.event_shape or (single and value.dim() > 2):
            raise ValueError(
                f"The data has shape {tuple(value.shape)}, but lengths and the emission call for "
                f"{tuple(self.event_shape)}: all recordings end to end, by channels."
            )
        if self._validate_args:
            check_finite(value, self.lengths)
            if not support_has_parameters(self.emission):  # else a site may move it: log zero
                check_support(self.emission, value, self.lengths)

    def slots(self, segments: Segments, lengths: Tensor) -> Tensor:
        """Each frame's slot: its index into the emission's flattened (class, position) batch."""
        index, age = segments.frames(lengths)
        if self.stretch:
            age = self.timing.position(age, segments.duration.index_select(0, index))
        return (segments.label * self.timing.num_positions).index_select(0, index).add_(age)

    def log_tables(self) -> LogTables:
        """The log probabilities of classes and durations, with the batch flattened to chains."""
        classes, shape = self.num_classes, self.batch_shape
        transition = self.transition if self.self_transitions else add_diagonal(self.transition)
        tables = (
            _log(self.initial).expand(*shape, classes),
            _log(transition).expand(*shape, classes, classes),
            self.log_duration().expand(*shape, classes, -1),
        )
        return LogTables(*(table.reshape(-1, *table.shape[len(shape) :]) for table in tables))

    def log_duration(self) -> Tensor:
        """The duration's log probabilities, cut to the bounds and renormalised; (..., C, R)."""
        options = self.timing.durations(self.initial.device).double()
        options = options.view(-1, *(1,) * max(1, len(self.duration.batch_shape)))
        allowed = (self.duration.support or constraints.real).check(options)
        if allowed.all() and not torch.jit.is_tracing():
            logits = self.duration.log_prob(options).double().movedim(0, -1)
        else:  # in place of a duration outside its support, each class is asked for one inside
            inside = options.flatten()[allowed.int().argmax(0)] * allowed.any(0)
            logits = self.duration.log_prob(torch.where(allowed, options, inside)).double()
            logits = logits.masked_fill(~allowed, -math.inf).movedim(0, -1)
        if self._validate_args and not logits.amax(-1).isfinite().all():
            raise ValueError(
                f"The duration distribution gives no probability to {self.min_duration}.."
                f"{self.max_duration}. Move its mean, or min_duration and max_duration."
            )
        return logits.log_softmax(-1)

    def batched_emission(self) -> Distribution:
        """The emission, with this distribution's whole batch in front of its classes."""
        shape = self.batch_shape + self.emission.batch_shape[-2:]
        return self.emission if shape == self.emission.batch_shape else self.emission.expand(shape)


def bind(
    hsmms: Sequence[HiddenSemiMarkov], frames: Frames, lengths: Tensor, power: float = 1.0
) -> SemiMarkov:
    """Stack distributions that differ only in their parameters' values, to score ``frames``.

    :param power: the power to which the emission density is raised.
    """
    tables = stack_tables([hsmm.log_tables() for hsmm in hsmms])
    score = frame_scorer([hsmm.batched_emission() for hsmm in hsmms], frames, power)
    return SemiMarkov(tables, hsmms[0].timing, hsmms[0].censored, lengths, score, frames.workspace)


def _log(probs: Tensor) -> Tensor:
    """Log in float64, with a zero gradient and not NaN at zero."""
    probs = probs.double()
    if not probs.requires_grad and not torch.jit.is_tracing():
        return probs.log()
    return probs.masked_fill(probs == 0, 1.0).log().masked_fill(probs == 0, -math.inf)
