"""A ``HiddenSemiMarkov`` as plain tensors, for the filters and the sampler. It is not for users."""

import math
from collections.abc import Sequence

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions import Distribution

from pyro_rffhsmm.distributions.arguments import check_finite, check_support
from pyro_rffhsmm.distributions.covariates import boundary_factors
from pyro_rffhsmm.distributions.diagonal import add_diagonal
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.distributions.gaussian import regression_of
from pyro_rffhsmm.distributions.lags import lagged
from pyro_rffhsmm.distributions.per_frame import check_groups, check_inputs
from pyro_rffhsmm.distributions.scoring import frame_scorer
from pyro_rffhsmm.distributions.support import support_has_parameters
from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.ops.semi_markov import (
    Censoring,
    LogTables,
    SemiMarkov,
    Timing,
    stack_tables,
    with_known_labels,
)
from pyro_rffhsmm.ops.simulate import no_scores


class ReadableSemiMarkov(TorchDistribution):
    """The base of ``HiddenSemiMarkov``, whose constructor sets these from its arguments."""

    initial: Tensor
    transition: Tensor
    duration: Distribution
    emission: Distribution
    min_duration: int
    max_duration: int
    lengths: Tensor
    censored: Censoring
    stretch: bool
    self_transitions: bool
    groups: Tensor | None
    transition_inputs: Tensor | None
    transition_weights: Tensor | None
    timing: Timing
    num_classes: int
    num_groups: int  # one if no argument has an axis for groups
    _keeps_group_axis: bool  # whether the batch shape ends in a 1 that stands for that axis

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

    def check_recordings(self) -> None:
        """Refuse groups and inputs that are not for recordings of these lengths."""
        check_groups(self.groups, len(self.lengths), self.num_groups)
        check_inputs("inputs", self.inputs, self.event_shape[0])
        check_inputs("transition_inputs", self.transition_inputs, self.event_shape[0])

    @property
    def inputs(self) -> Tensor | None:
        regression = regression_of(self.emission)
        return None if regression is None else regression.inputs

    def frames(self, value: Tensor, labels: Tensor | None, before: Tensor | None = None) -> Frames:
        """These recordings, with what belongs to each frame.

        A sweep reads that only from here, so it can work on any excerpt or shard of the frames.

        :param before: for the next frames of one live recording, those that came before them.
        """
        self.check_recordings()
        value, regression = value.to(self._float_type(value)), regression_of(self.emission)
        lengths = self.lengths if before is None else self.lengths.new_tensor([len(value)])
        columns = [] if self.inputs is None else [self.inputs.to(value.dtype)]
        if regression is not None and regression.num_lags:
            recent = value if before is None else torch.cat([before, value])
            earlier = len(recent) - len(value)
            columns.insert(0, lagged(recent, lengths + earlier, regression.num_lags)[earlier:])
        regressors = torch.cat(columns, 1) if columns else None
        groups = None if self.groups is None else self.groups.repeat_interleave(lengths)
        if groups is not None and self.num_groups == 1:
            groups = torch.zeros_like(groups)
        return Frames(value, labels, regressors, groups, self.transition_inputs)

    @property
    def slot_shape(self) -> torch.Size:
        """(C, G); or (S, C, G) if the emission differs between groups."""
        shape = self.emission.batch_shape
        return shape[-2:] if self._groups_in(shape[:-2]) == 1 else shape[-3:]

    def slots(self, segments: Segments, frames: Frames, lengths: Tensor) -> Tensor:
        """Each frame's slot: its index into the flattened ``slot_shape``."""
        index, age = segments.frames(lengths)
        if self.stretch:
            age = self.timing.position(age, segments.duration.index_select(0, index))
        slot = (segments.label * self.timing.num_positions).index_select(0, index).add_(age)
        if frames.groups is not None and len(self.slot_shape) == 3:
            slot += frames.groups * (self.num_classes * self.timing.num_positions)
        return slot

    def log_tables(self) -> LogTables:
        """The log probabilities of classes and durations, with the batch flattened to chains."""
        transition = self.transition if self.self_transitions else add_diagonal(self.transition)
        duration = self.log_duration()
        return LogTables(
            self.as_chains(_log(self.initial), 1),
            self.as_chains(_log(transition), 2),
            self.as_chains(duration.expand(*duration.shape[:-2], self.num_classes, -1), 2),
        )

    def as_chains(self, parameter: Tensor, event_dim: int) -> Tensor:
        """A parameter with the batch flattened to chains, as (H, S or 1, ...)."""
        batch, event = parameter.shape[:-event_dim], parameter.shape[-event_dim:]
        expanded = parameter.expand(self._whole_batch(batch) + event)
        return expanded.reshape(-1, self._groups_in(batch), *event)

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
        """The emission with this distribution's whole batch, and with any axis for groups."""
        own = self.emission.batch_shape
        shape = self._whole_batch(own[:-2]) + own[-2:]
        return self.emission if shape == own else self.emission.expand(shape)

    def _float_type(self, value: Tensor) -> torch.dtype:
        return value.dtype if value.is_floating_point() else self.initial.dtype

    def _groups_in(self, batch: torch.Size) -> int:
        """The size of the group axis, in an argument of this batch shape."""
        return 1 if self.groups is None or not batch else batch[-1]

    def _whole_batch(self, batch: torch.Size) -> torch.Size:
        if self.groups is None:
            return self.batch_shape
        leading = self.batch_shape[:-1] if self._keeps_group_axis else self.batch_shape
        return torch.Size([*leading, self._groups_in(batch)])


def bind(
    hsmms: Sequence[ReadableSemiMarkov], frames: Frames, lengths: Tensor, power: float = 1.0
) -> SemiMarkov:
    """Stack distributions that differ only in their parameters' values, to score ``frames``.

    :param power: the power to which the emission density is raised; at zero it is not read.
    """
    tables, first = stack_tables([hsmm.log_tables() for hsmm in hsmms]), hsmms[0]
    score = no_scores(tables)
    if power:
        score = frame_scorer([hsmm.batched_emission() for hsmm in hsmms], frames, power)
    score, boundaries = with_known_labels(score, frames.labels), None
    if frames.transition_inputs is not None:
        weights = torch.cat([transition_weights_of(hsmm) for hsmm in hsmms])
        inputs = frames.transition_inputs
        boundaries = boundary_factors(tables.transition, weights, inputs, frames.groups, lengths)
    groups, workspace = frames.groups_of(lengths), frames.workspace
    return SemiMarkov(
        tables, first.timing, first.censored, lengths, score, workspace, groups, boundaries
    )


def transition_weights_of(hsmm: ReadableSemiMarkov) -> Tensor:
    """(H, S, Q, C), in float64."""
    assert hsmm.transition_weights is not None
    return hsmm.as_chains(hsmm.transition_weights.double(), 2)


def _log(probs: Tensor) -> Tensor:
    """Log in float64, with a zero gradient and not NaN at zero."""
    probs = probs.double()
    if not probs.requires_grad and not torch.jit.is_tracing():
        return probs.log()
    return probs.masked_fill(probs == 0, 1.0).log().masked_fill(probs == 0, -math.inf)
