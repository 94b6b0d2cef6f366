"""The hidden semi-Markov distribution over a set of recordings."""

from collections.abc import Sequence
from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Distribution

from pyro_rffhsmm.distributions.arguments import (
    check_bounds,
    check_class_axes,
    check_duration,
    check_emission,
    check_labels,
    check_lengths,
    check_probabilities,
    check_transition_weights,
    common_batch,
)
from pyro_rffhsmm.distributions.per_frame import as_groups, as_inputs, warn_of_idle_groups
from pyro_rffhsmm.distributions.plates import (
    Plates,
    check_shared_data,
    keeps_group_axis,
    models_own_plates,
)
from pyro_rffhsmm.distributions.readable import ReadableSemiMarkov, bind
from pyro_rffhsmm.distributions.scoring import table_scorer
from pyro_rffhsmm.distributions.slots import sample_frames
from pyro_rffhsmm.ops import posterior
from pyro_rffhsmm.ops.plain import plain_log_likelihood
from pyro_rffhsmm.ops.posterior import Marginals
from pyro_rffhsmm.ops.semi_markov import Censoring, SemiMarkov, Timing, with_known_labels
from pyro_rffhsmm.ops.simulate import simulate_segments
from pyro_rffhsmm.ops.tuned.gradient import differentiable_log_likelihood
from pyro_rffhsmm.util.tensors import broadcast_shapes, hold


class HiddenSemiMarkov(ReadableSemiMarkov):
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
    :param groups: ``(recordings,)``, a group number for each. The batch axis just before the
        classes' is then the groups', in any argument that has one, and is not in the batch shape.
    :param transition_inputs: ``(frames, Q)``, covariates of the recordings end to end.
    :param transition_weights: ``(..., Q, C)``. For a segment that starts at frame ``t``,
        ``transition_inputs[t] @ transition_weights`` is added to the logits of every row.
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
        groups: Tensor | Sequence[int] | None = None,
        transition_inputs: Tensor | None = None,
        transition_weights: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_bounds(min_duration, max_duration, censored)
        self.lengths = torch.as_tensor(lengths, device=initial.device).reshape(-1)
        num_frames = int(self.lengths.sum())
        check_emission(emission, max_duration, stretch, num_frames)
        classes, positions = emission.batch_shape[-2:]
        check_class_axes(classes, initial, transition, duration, self_transitions)
        self.initial, self.transition = hold(initial), hold(transition)
        self.duration, self.emission = duration, emission
        self.min_duration, self.max_duration = int(min_duration), int(max_duration)
        self.censored, self.stretch, self.self_transitions = censored, stretch, self_transitions
        self.labels = None if labels is None else torch.as_tensor(labels, device=initial.device)
        self.num_classes = classes
        self.timing = Timing(self.min_duration, self.max_duration, positions, stretch)
        self.groups = as_groups(groups, initial.device)
        self.transition_inputs = as_inputs(
            "transition_inputs", transition_inputs, "transition_weights", transition_weights
        )
        self.transition_weights = None if transition_weights is None else hold(transition_weights)
        batches = {
            "initial": initial.shape[:-1],
            "transition": transition.shape[:-2],
            "duration": duration.batch_shape[:-1],
            "emission": emission.batch_shape[:-2],
        }
        if self.transition_inputs is not None and transition_weights is not None:
            check_transition_weights(transition_weights, self.transition_inputs.size(1), classes)
            batches["transition_weights"] = transition_weights.shape[:-2]
        batch_shape, self.num_groups, self._keeps_group_axis = common_batch(batches), 1, False
        if groups is not None and batch_shape:
            batch_shape, self.num_groups = batch_shape[:-1], batch_shape[-1]
            self._keeps_group_axis = keeps_group_axis(batches, batch_shape)
            batch_shape += (1,) if self._keeps_group_axis else ()
        self._plates: Plates = ()
        event_shape = torch.Size([num_frames, *emission.event_shape])
        super().__init__(batch_shape, event_shape, validate_args=validate_args)
        if self._validate_args:
            check_lengths(self.lengths, min_duration, max_duration, censored)
            check_probabilities("initial", initial)
            check_probabilities("transition", transition)
            check_duration(duration, min_duration, max_duration)
            check_labels(self.labels, num_frames, classes)
            self.check_recordings()
            warn_of_idle_groups(self.groups, self.num_groups)

    @constraints.dependent_property(event_dim=2)
    def support(self) -> constraints.Constraint:
        return constraints.independent(self.emission.support, 1)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "HiddenSemiMarkov":
        new = self._get_checked_instance(HiddenSemiMarkov, _instance)
        new.__dict__.update(self.__dict__)
        new._batch_shape = broadcast_shapes(batch_shape, self.batch_shape)  # noqa: SLF001
        new._plates = models_own_plates()  # noqa: SLF001 (a plate expands each site in it)
        return new

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density, summed over segmentations and added over recordings."""
        self.check_value(value)
        shape = broadcast_shapes(self.batch_shape, value.shape[:-2])
        if value.dim() == 2:
            check_shared_data(self._plates, len(self.lengths), self.num_groups)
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
        parts = model.boundaries, *model.tables, *model.score_frames(self.lengths.new_zeros(1))
        tensors = [part for part in parts if part is not None]
        if torch.jit.is_tracing() or any(type(tensor) is not Tensor for tensor in tensors):
            # The JIT, and subclasses such as Pyro's provenance, can only follow ordinary ops.
            frames = self.frames(value, self.labels)
            score = table_scorer(self.batched_emission(), frames)
            model = model._replace(score_frames=with_known_labels(score, self.labels))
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
        lengths, size = self.lengths.repeat(copies), self.event_shape[0]
        frames = self.frames(self.initial.new_zeros(self.event_shape), self.labels)
        frames = frames.select(torch.arange(copies * size, device=lengths.device) % size)
        paths = simulate_segments(bind([self], frames, lengths, power=0.0))
        slots = torch.stack([self.slots(path, frames, lengths) for path in paths])
        first = torch.arange(chains, device=slots.device)[:, None] * self.slot_shape.numel()
        regressors = None if frames.regressors is None else frames.regressors.repeat(chains, 1)
        emission = self.batched_emission()
        value = sample_frames(
            emission, (first + slots).flatten(), lengths.repeat(chains), regressors
        )
        value = value.view(chains, copies, *self.event_shape).transpose(0, 1)
        classes = torch.stack([path.labels(lengths) for path in paths]).view(chains, copies, -1)
        return value.reshape(shape + self.event_shape), classes.transpose(0, 1).reshape(*shape, -1)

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

    def _bind(self, value: Tensor) -> SemiMarkov:
        return bind([self], self.frames(value, self.labels), self.lengths)
