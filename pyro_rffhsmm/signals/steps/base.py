"""The interface of preparation steps, and of the detectors of sensor faults.

A ``Step`` is one fitted transformation of recordings, such as standardising. A ``Preparation``
applies a list of them to turn a user's recordings into the frames that a model sees.

A ``Mend`` is a step that repairs a sensor fault. Each kind of fault has a *detector*: a function
that takes a ``DetectionInput`` and returns a ``Detection``. ``signals.mending`` runs the detectors.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.ops.types import forward_fill
from pyro_rffhsmm.util.notes import Note, NoteKind, abridge


class Signal(NamedTuple):
    """Recordings joined end to end, in the form that a Pyro model takes as its arguments."""

    data: Tensor  # (frames of all recordings, channels); NaN marks a missing value
    lengths: Tensor  # (recordings,), the number of frames in each

    @classmethod
    def single(cls, data: Tensor) -> "Signal":
        """Return the signal that has ``data`` as its only recording."""
        return cls(data, torch.tensor([len(data)], device=data.device))

    def split(self) -> list[Tensor]:
        """Return a view of each recording's frames."""
        return list(self.data.split(self.lengths.tolist()))

    def sum_by_recording(self, by_frame: Tensor) -> Tensor:
        """Sum a (frames,) tensor within each recording, and return shape (recordings,)."""
        sequence = torch.repeat_interleave(self.lengths)
        return by_frame.new_zeros(len(self.lengths)).index_add_(0, sequence, by_frame)


class Step(ABC):
    """A fitted transformation of recordings.

    A subclass is a frozen dataclass of tensors and built-in values. Model files store its fields by
    name, so a field cannot be renamed once it is in a release. Only ``apply`` must be implemented:
    the defaults suit a step that transforms each frame independently and keeps the channels and
    their units.
    """

    @abstractmethod
    def apply(self, signal: Signal) -> Signal:
        """Transform complete recordings, without modifying the input."""

    def advance(
        self, data: Tensor, memory: Tensor | None, last: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Transform the next frames of a recording that is still arriving.

        The outputs of all the calls together equal the output of ``apply``.

        :param data: the new frames, shape (frames, channels). There may be none.
        :param memory: the state that the previous call returned, such as frames that it held back.
            It is None in the first call.
        :param last: whether the recording ends here, so that no frames may be held back.
        :returns: the output frames that are now complete, and the memory for the next call.
        """
        return self.apply(Signal.single(data)).data, None

    def invert(self, data: Tensor, lead_in: Signal | None) -> Tensor:
        """Convert output frames back to the channels and units of this step's input.

        This undoes neither a repair nor a change of frame rate.

        :param data: a batch of stretches, which are equally long runs of consecutive output frames;
            shape (stretches, frames, channels).
        :param lead_in: None, or a signal with one short recording for each stretch. That recording
            holds this step's input up to and including the stretch's first frame. Only a step that
            outputs the residuals of an autoregression uses ``lead_in``, to start the recursion.
        """
        return data

    def invert_along(self, data: Tensor, signal: Signal) -> Tensor:
        """Invert the step for estimates of its output, given the recordings that they estimate.

        A step overrides this if its output lacks something that those recordings can supply.

        :param data: an estimate of each frame of ``apply(signal)``, with no missing values.
        """
        return self.invert(data[None], None)[0]

    def log_jacobian(self, signal: Signal) -> Tensor:
        """Return the log Jacobian determinant at each frame of this input, in float64.

        Adding the sum over frames to a log density of the output gives a log density in the units
        of the input. The default is zero, for a step that does not rescale its input.
        """
        return signal.data.new_zeros(len(signal.data), dtype=torch.float64)

    @property
    def block_size(self) -> int:
        """The number of input frames for each output frame."""
        return 1

    @property
    def delay(self) -> int:
        """The number of frames that the step looks ahead, and that ``advance`` holds back.

        A step with a delay must have a block size of one.
        """
        return 0

    @property
    def num_derived(self) -> int:
        """The number of channels, at the end of the output, that only summarise the others.

        An example is the amount of movement within a block of averaged frames. Such channels are
        not measurements, so the log likelihood of new recordings leaves them out.
        """
        return 0


@dataclass(frozen=True, eq=False)
class Mend(Step):
    """A step that repairs a sensor fault.

    It keeps the number of frames and each channel's index, and may append further channels.

    :cvar kind: the fault's key in the ``mend`` argument of ``segment``.
    :cvar action: a sentence that tells the user what was done, with ``{}`` for the channels.
    :ivar announced: whether the fit told the user that the step changed the recordings. If not, the
        user is told when the step changes new recordings.
    """

    kind: ClassVar[str]
    action: ClassVar[str]
    announced: bool = field(default=False, kw_only=True)

    def output_names(self, names: list[str]) -> list[str]:
        """Return the names of the output's channels, given the names of the input's."""
        return names

    def describe_change(self, before: Tensor, after: Tensor, names: list[str]) -> str | None:
        """Return a message that names the channels that changed, or None if none did.

        :param before: the step's input, shape (frames, channels). Values that are missing here
            never count as changed.
        :param after: the step's output for that input. Appended channels are ignored.
        :param names: the names of the input's channels.
        """
        if after is before:
            return None
        is_changed = ((before != after[:, : len(names)]) & ~before.isnan()).any(0)
        if not is_changed.any():
            return None
        changed = _format_channels(names, is_changed.nonzero()[:, 0].tolist())
        return (
            f"{self.action.format(changed)} To turn this off, fit with "
            f'--no-mend {self.kind}, or mend={{"{self.kind}": False}}.'
        )

    def advance_with_context(
        self, data: Tensor, memory: Tensor | None, last: bool, look_back: int
    ) -> tuple[Tensor, Tensor]:
        """Implement ``advance`` for a step whose output depends on neighbouring frames.

        An output frame may depend on the ``look_back`` frames before it and the ``delay`` frames
        after it. The memory holds input frames: first the last ``look_back`` frames whose output
        has been returned, and then the frames that are held back. At the start of a recording, rows
        of NaN stand in for the earlier frames.
        """
        if memory is None:
            memory = data.new_full((look_back, data.size(1)), torch.nan)
        frames = torch.cat([memory, data])
        stop = max(look_back, len(frames) - (0 if last else self.delay))
        return self.apply(Signal.single(frames)).data[look_back:stop], frames[stop - look_back :]


class DetectionInput(NamedTuple):
    """The frames in which a detector looks for its fault, and the user's settings for the mend.

    :ivar sample: the frames of the recordings, in float64. To limit the detectors' cost, large data
        are reduced to evenly spread runs of consecutive frames. A row of NaN separates any frames
        that were not consecutive.
    :ivar names: the names of the sample's channels.
    :ivar is_requested: whether the user asked for this mend. If so, a detector may also mend
        channels in which it only suspects the fault.
    :ivar channels: the channels to which the user limited the mend, or None for no limit.
    """

    sample: Signal
    names: list[str]
    is_requested: bool
    channels: list[int] | None

    def allows(self, channels: Sequence[int]) -> bool:
        """Return whether the user lets the mend change all of these channels."""
        return self.channels is None or set(channels) <= set(self.channels)


class Detection(NamedTuple):
    """What a detector proposes."""

    steps: list[Mend]  # the fitted mends to apply, in order
    warnings: list[Note]  # about channels that may have the fault but are not mended


def suggest_mend(kind: str, message: str, names: list[str], channels: Sequence[int]) -> list[Note]:
    """Return a list of one warning that suggests a mend, or an empty list if ``channels`` is empty.

    :param kind: the fault's key in the ``mend`` argument, which the warning tells the user to set.
    :param message: a sentence that describes the suspected fault, with ``{}`` for the channels.
    :param names: the names of all channels.
    :param channels: the indices of the suspect channels.
    """
    if not channels:
        return []
    text = (
        f"{message.format(_format_channels(names, channels))} If so, fit with --mend {kind}, or "
        f'mend={{"{kind}": True}}.'
    )
    return [Note.warning(NoteKind.PREPARATION, text)]


def count_observed(data: Tensor) -> Tensor:
    """Count the values in each column that are not NaN, and return the counts in float64."""
    return len(data) - data.isnan().sum(0, dtype=torch.int32).double()


def channel_extremes(data: Tensor) -> tuple[Tensor, Tensor]:
    """Return each channel's minimum and maximum, ignoring NaN.

    A channel with no observed value has the minimum +inf and the maximum -inf.
    """
    is_observed = ~data.isnan()
    return data.where(is_observed, torch.inf).amin(0), data.where(is_observed, -torch.inf).amax(0)


def fill_gaps(values: Tensor, lengths: Tensor, interpolate: bool) -> Tensor:
    """Replace each NaN from the nearest observed values of its column, within its recording.

    :param values: (frames, columns). A column that a recording never observes stays NaN there.
    :param interpolate: whether to interpolate linearly across a gap, or to copy its nearer end.
    """
    time = torch.arange(len(values)).to(values.device)[:, None].double()
    known = torch.stack([values.double(), time.where(~values.isnan(), torch.nan)], 2).flatten(1)
    earlier = forward_fill(known, lengths)
    later = forward_fill(known.flip(0), lengths.flip(0)).flip(0)
    earlier, later = earlier.where(~earlier.isnan(), later), later.where(~later.isnan(), earlier)
    weight = ((time - earlier[:, 1::2]) / (later - earlier)[:, 1::2]).nan_to_num(0.0, 0.0, 0.0)
    return earlier[:, ::2].lerp(later[:, ::2], weight if interpolate else weight.round())


def log_jacobian_of_division(data: Tensor, scale: Tensor) -> Tensor:
    """Return each frame's log Jacobian determinant for the map ``data / scale``.

    That is ``-log(scale)``, summed over the channels that are observed in the frame.
    """
    return -(~data.isnan()).double() @ scale.log().to(data.device)


def _format_channels(names: list[str], channels: Sequence[int]) -> str:
    """Name the channels with these indices, as in "channels a, b, c, d and 3 more"."""
    noun = "channels" if len(channels) > 1 else "channel"
    return f"{noun} {abridge([names[channel] for channel in channels], 4)}"
