"""Remove the jumps that come from how rotations are represented, and not from any motion.

A *turn* is 360 degrees or 2 pi radians. An angle *wraps* when it jumps by about a turn, as from 359
to 0 degrees. A quaternion and its negative are the same rotation, and a sensor may *flip* between
the two.

This module has the *mends* (preparation steps that repair sensor faults) for wraps and for sign
flips. Each mend has a ``kind``, which is its key in the user's ``mend`` argument, and an
``action``, which tells the user what was done. A *detector* looks for one kind of fault in a sample
of the frames. It returns fitted mends for the channels that have the fault, together with warnings
about channels with only weak evidence of it. ``signals.mending`` calls the detectors.
"""

import math
import re
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_rffhsmm.signals.channels import find_vectors, named_like_rate, split_words
from pyro_rffhsmm.signals.steps.base import (
    Detection,
    DetectionInput,
    Mend,
    Signal,
    channel_extremes,
    fill_gaps,
    suggest_mend,
)

TURN_IN_RADIANS = 2 * math.pi
TURN_IN_DEGREES = 360.0
# A change between frames is a wrap if its size, in turns, differs from 1 by less than this. The
# same tolerance applies in testing whether a channel spans one turn, because a moving angle seldom
# lands exactly on the ends of its range.
WRAP_TOLERANCE = 1 / 8
# A change that is not a wrap but exceeds this many turns is a large jump, which is evidence against
# an angle.
MIN_LARGE_JUMP = 1 / 4
# The evidence for an angle is clear only with more than this many wraps for each large jump.
MIN_WRAPS_PER_LARGE_JUMP = 4
# The widest range, in turns, that still counts as one turn. It allows for rounding in a file.
MAX_ROUNDED_TURN = 1.002
# A wrap can be moved into an arc that the angle never visits, if that is at least this many turns.
MIN_UNUSED_ARC = 0.1

# A frame of four channels has unit length if its norm is within this tolerance of one.
UNIT_LENGTH_TOLERANCE = 0.05
# Four channels count as having unit length if more than this fraction of their frames do, which
# allows for glitches.
MIN_UNIT_LENGTH_FRACTION = 0.98
# Consecutive quaternions are nearly the same rotation if their cosine similarity exceeds this in
# magnitude.
MIN_CONSECUTIVE_COSINE = 0.8

# The words in a channel's name that suggest an angle.
_ANGLE_WORD = re.compile(
    r"yaw|pitch|roll|heading|azimuth|bearing|euler|angles?|\w?rotation|r[xyz]|deg"
)


@dataclass(frozen=True, eq=False)
class Unwrap(Mend):
    """A step that adds whole turns to each angle, to bring it within half a turn of ``middle``.

    The angle then wraps only opposite ``middle``, in an arc that it left unused in the sample.
    Unlike ``numpy.unwrap``, the step treats each frame independently, so one direction always gets
    the same value.

    :ivar channels: the channel of each angle, shape (angles,).
    :ivar turn: a full turn in each angle's unit, 360 or 2 pi.
    :ivar middle: the centre of each angle's output range.
    """

    kind = "angles"
    action = "Took {} for angles, and removed their jumps of a full turn."

    channels: Tensor
    turn: Tensor
    middle: Tensor

    def apply(self, signal: Signal) -> Signal:
        """Return a copy of the recordings with each angle within half a turn of ``middle``."""
        data = signal.data.clone()
        angles = data[:, self.channels]
        turn = self.turn.to(data)
        data[:, self.channels] = angles - turn * ((angles - self.middle.to(data)) / turn).round()
        return signal._replace(data=data)

    def invert_along(self, data: Tensor, signal: Signal) -> Tensor:
        """Return estimates with each angle in the turn that is nearest to the recorded angle."""
        return _to_recorded_turn(data, signal, self.channels, self.turn)


@dataclass(frozen=True, eq=False)
class OnCircle(Mend):
    """A step that replaces each angle by its cosine, and appends its sine as a new channel.

    It is for angles that take nearly every direction, so that ``Unwrap`` has no unused arc of the
    circle to move the wrap into.

    :ivar channels: the channel of each angle, shape (angles,).
    :ivar turn: a full turn in each angle's unit, 360 or 2 pi.
    :ivar lowest: the start of each angle's recorded range, which is minus half a turn if the
        angle was ever negative in the sample, and otherwise zero.
    """

    kind = "angles"
    action = "Took {} for angles that go all round, and fitted cosine and sine."

    channels: Tensor
    turn: Tensor
    lowest: Tensor

    def apply(self, signal: Signal) -> Signal:
        """Return a copy of the recordings with cosines for the angles, and the sines appended."""
        data = signal.data.clone()
        radians = data[:, self.channels] * (TURN_IN_RADIANS / self.turn.to(data))
        data[:, self.channels] = radians.cos()
        return signal._replace(data=torch.cat([data, radians.sin()], 1))

    def invert(self, data: Tensor, lead_in: Signal | None) -> Tensor:
        """Convert each cosine and sine back to an angle, in its recorded unit and range.

        :param data: output of this step, shape (..., channels).
        :param lead_in: the frames that precede ``data``. Some steps need them, but this one does
            not.
        """
        data, sines = data.clone().tensor_split([-len(self.channels)], -1)
        turn, lowest = self.turn.to(data), self.lowest.to(data)
        angles = sines.atan2(data[..., self.channels]) * turn / TURN_IN_RADIANS
        data[..., self.channels] = (angles - lowest) % turn + lowest
        return data

    def invert_along(self, data: Tensor, signal: Signal) -> Tensor:
        """Return estimates with each angle in the turn that is nearest to the recorded angle."""
        return _to_recorded_turn(self.invert(data, None), signal, self.channels, self.turn)

    def output_names(self, names: list[str]) -> list[str]:
        """Return the input's channel names, then a name for each sine. Cosines are not renamed."""
        return names + [f"sine of {names[channel]}" for channel in self.channels]


@dataclass(frozen=True, eq=False)
class AlignQuaternions(Mend):
    """A step that negates a quaternion wherever that brings it nearer to a fixed reference.

    The reference is fixed so that a pose always gets the same sign. If each frame were aligned with
    the previous frame instead, a pose's sign could differ between recordings, or after a full turn.

    :ivar channels: the channels of each quaternion, shape (quaternions, 4).
    :ivar usual: each quaternion's reference, which is its average in the sample, shape
        (quaternions, 4).
    """

    kind = "quaternions"
    action = "Gave the quaternions in {} a consistent sign."

    channels: Tensor
    usual: Tensor

    def apply(self, signal: Signal) -> Signal:
        """Return a copy of the recordings with each quaternion given the sign nearer ``usual``."""
        data = signal.data.clone()
        quaternions = data[:, self.channels]
        is_opposed = (quaternions * self.usual.to(quaternions)).nansum(2, keepdim=True) < 0
        data[:, self.channels] = quaternions.where(~is_opposed, -quaternions)
        return signal._replace(data=data)

    def invert_along(self, data: Tensor, signal: Signal) -> Tensor:
        """Return estimates with the sign that each quaternion has in the nearest recorded frame."""
        recorded = signal.data[:, self.channels]
        agreement = (recorded * self.usual.to(recorded)).nansum(2)
        agreement = agreement.where(~recorded.isnan().all(2), torch.nan)
        is_opposed = fill_gaps(agreement, signal.lengths, interpolate=False) < 0
        data = data.clone()
        data[:, self.channels] *= 1 - 2 * is_opposed[..., None].to(data)
        return data


def detect_angle_wraps(inputs: DetectionInput) -> Detection:
    """Propose ``Unwrap`` or ``OnCircle`` for the channels that are angles.

    A channel is taken to be in degrees if its magnitude ever exceeds about 2 pi, and otherwise in
    radians. It *spans one turn* if its range is about 0 to 360 degrees or -180 to 180, or the same
    in radians. A channel with only two distinct values counts as having no wraps. The evidence that
    a channel is a wrapping angle has two levels:

    - It is *clear* if two conditions hold. The channel's wraps must far outnumber its other large
      jumps, and the channel must either span one turn or be named like an angle.
    - Failing that, it is *weak* if the channel is named like an angle and wraps at least once. It
      is also weak if the channel spans one turn and has more wraps than other large jumps.

    Which channels are mended depends on what the user asked for:

    - If the user listed channels, those are mended and no others.
    - If the user asked for the mend without listing channels, a channel is mended if it has either
      level of evidence or is named like an angle.
    - If the user did not ask for the mend, clear evidence leads to a mend and weak evidence to a
      warning. A channel in degrees that is named like an angle is also mended if its range is under
      half a turn, because it may wrap in later recordings.

    A channel with no observed values is never mended.
    """
    data, names = inputs.sample.data, inputs.names
    low, high = channel_extremes(data)
    is_in_degrees = high.maximum(-low) > MAX_ROUNDED_TURN * TURN_IN_RADIANS
    turn = torch.where(is_in_degrees, TURN_IN_DEGREES, data.new_tensor(TURN_IN_RADIANS))

    # From here on, changes and ranges are measured in turns.
    changes = data.diff(dim=0).abs() / turn
    num_wraps = ((changes - 1).abs() < WRAP_TOLERANCE).sum(0)
    num_large_jumps = (changes > MIN_LARGE_JUMP).sum(0) - num_wraps
    num_wraps *= ((data > low) & (data < high)).any(0)  # a channel with two values is no angle
    span = (high - low) / turn
    starts_at_zero = (low / turn).abs() < WRAP_TOLERANCE
    starts_at_minus_half = (low / turn + 0.5).abs() < WRAP_TOLERANCE
    spans_one_turn = (span > 1 - WRAP_TOLERANCE) & (span <= MAX_ROUNDED_TURN)
    spans_one_turn &= starts_at_zero | starts_at_minus_half
    is_named = torch.tensor([_named_like_angle(name) for name in names])

    mostly_wraps = num_wraps > MIN_WRAPS_PER_LARGE_JUMP * num_large_jumps
    is_clear = (spans_one_turn | is_named) & mostly_wraps
    has_weak_evidence = is_named | (spans_one_turn & (num_wraps > num_large_jumps))
    is_suspect = ~is_clear & (num_wraps > 0) & has_weak_evidence
    if inputs.channels is not None:
        is_chosen = torch.isin(torch.arange(len(names)), torch.tensor(inputs.channels))
    elif inputs.is_requested:
        is_chosen = is_clear | is_suspect | is_named
    else:
        is_chosen = is_clear | (is_named & is_in_degrees & (span < 0.5))
    is_chosen &= span >= 0  # the span of a channel that is never observed is -inf

    steps = _fit_angle_steps(data, is_chosen.nonzero()[:, 0], turn, low)
    suspect_channels = [] if inputs.is_requested else is_suspect.nonzero()[:, 0].tolist()
    message = "There are jumps of a full turn in {}, as in an angle that wraps."
    return Detection(steps, suggest_mend("angles", message, names, suspect_channels))


def detect_quaternions(inputs: DetectionInput) -> Detection:
    """Propose an ``AlignQuaternions`` for the sets of four channels that are quaternions.

    Four channels are *named like a quaternion* if their names differ only in x, y, z and w. These
    sets are the first candidates, and every run of four adjacent channels is tried after them. A
    candidate is skipped if it overlaps one that has been accepted.

    A candidate is accepted if it has unit length and is named like a quaternion, or if it has unit
    length and flips its sign between frames. A candidate without unit length gives a warning if it
    both flips its sign and is named like a quaternion.

    If the user asked for the mend, a candidate needs only to have unit length or to be named like a
    quaternion. If the user listed channels, those are taken in fours, in the order of the columns,
    and are not tested.

    :raises ValueError: if the user asked for the mend and there is no quaternion, or listed a
        number of channels that is not a multiple of four.
    """
    data, names = inputs.sample.data, inputs.names
    quaternions: list[list[int]] = []
    suspect_channels: list[int] = []
    if inputs.channels is not None:
        if len(inputs.channels) % 4:
            raise ValueError("Name the channels of quaternions in fours, for mend quaternions.")
        quaternions = torch.tensor(inputs.channels).view(-1, 4).tolist()
    else:
        named = [vector.channels for vector in find_vectors(names) if len(vector.channels) == 4]
        adjacent = [list(range(first, first + 4)) for first in range(len(names) - 3)]
        for candidate in named + adjacent:
            if any(set(candidate) & set(quaternion) for quaternion in quaternions):
                continue
            is_named = candidate in named
            is_unit = _has_unit_length(data[:, candidate])
            is_plausible = is_named or is_unit
            has_flips = is_plausible and _has_sign_flips(data[:, candidate])
            if (is_unit and (is_named or has_flips)) or (inputs.is_requested and is_plausible):
                quaternions.append(candidate)
            elif has_flips:
                suspect_channels += candidate
    if inputs.is_requested and not quaternions:
        raise ValueError(
            "No four channels look like a quaternion. Name them, as in --mend quaternions=a,b,c,d."
        )
    message = "The {} change sign together, and may be a quaternion."
    warnings = suggest_mend("quaternions", message, names, sorted(set(suspect_channels)))
    if not quaternions:
        return Detection([], warnings)
    channels = torch.tensor(quaternions)
    step = AlignQuaternions(channels, usual=_average_quaternions(data[:, channels]))
    return Detection([step], warnings)


def _to_recorded_turn(data: Tensor, signal: Signal, channels: Tensor, turn: Tensor) -> Tensor:
    """Add whole turns to estimated angles, to bring each nearest to the angle in ``signal``.

    A missing angle is represented by the nearest frame in which it was observed.
    """
    recorded = fill_gaps(signal.data[:, channels], signal.lengths, interpolate=False)
    data, turn = data.clone(), turn.to(data)
    data[:, channels] += turn * ((recorded - data[:, channels]) / turn).round().nan_to_num()
    return data


def _named_like_angle(name: str) -> bool:
    """Return whether a channel's name suggests an angle, and not an angle's rate of change."""
    words = [*split_words(name), *re.split(r"[\W_]", name.lower())]
    return any(map(_ANGLE_WORD.fullmatch, words)) and not named_like_rate(name)


def _fit_angle_steps(data: Tensor, channels: Tensor, turn: Tensor, low: Tensor) -> list[Mend]:
    """Fit an ``Unwrap`` to the angles that leave an arc unused, and an ``OnCircle`` to the others.

    :param channels: the indices of the channels of ``data`` that are angles.
    :param turn: a full turn in the unit of each channel of ``data``.
    :param low: the minimum of each channel of ``data``.
    :returns: up to two steps. ``Unwrap`` needs an unused arc at least ``MIN_UNUSED_ARC`` wide.
    """
    arcs = [_widest_unused_arc(data[:, channel], turn[channel]) for channel in channels]
    arc_width, middle = data.new_tensor(arcs).view(-1, 2).T
    has_unused_arc = arc_width >= MIN_UNUSED_ARC
    unwrapped = channels[has_unused_arc]
    on_circle = channels[arc_width < MIN_UNUSED_ARC]
    steps: list[Mend] = []
    if len(unwrapped):
        steps.append(Unwrap(unwrapped, turn[unwrapped], middle[has_unused_arc]))
    if len(on_circle):
        range_start = torch.where(low < 0, -turn / 2, 0.0)
        steps.append(OnCircle(on_circle, turn[on_circle], range_start[on_circle]))
    return steps


def _widest_unused_arc(angles: Tensor, turn: Tensor) -> tuple[float, float]:
    """Find the widest arc of the circle that contains none of these angles.

    :param turn: a full turn in the angles' unit.
    :returns: the arc's width in turns, and a ``middle`` for ``Unwrap`` in the angles' unit. The
        middle is the direction opposite the arc's centre. Whole turns are added to bring the middle
        nearest to the median of ``angles``, so that ``Unwrap`` leaves most values unchanged.
    """
    angles = angles[~angles.isnan()]
    phases = (angles / turn % 1).sort().values
    width, index_before_arc = phases.diff(append=phases[:1] + 1).max(0)
    opposite = phases[index_before_arc] + width / 2 + 0.5
    whole_turns = (angles.median() / turn - opposite).round()
    return float(width), float((opposite + whole_turns) * turn)


def _has_unit_length(vectors: Tensor) -> bool:
    """Return whether nearly all rows have a norm near one, ignoring missing and all-zero rows."""
    norms = vectors.norm(dim=1)
    is_unit = (norms[norms > 0] - 1).abs() < UNIT_LENGTH_TOLERANCE
    return bool(is_unit.double().mean() > MIN_UNIT_LENGTH_FRACTION)


def _has_sign_flips(vectors: Tensor) -> bool:
    """Return whether the rows change smoothly apart from their sign, which flips at least once.

    The test uses the cosine similarity of consecutive rows. The change is smooth if the median
    magnitude of these cosines exceeds ``MIN_CONSECUTIVE_COSINE``. A flip is a cosine below minus
    that constant.
    """
    cosines = torch.cosine_similarity(vectors[1:], vectors[:-1])
    cosines = cosines[cosines.abs() > 0]  # leaves out missing and all-zero rows
    has_flip = (cosines < -MIN_CONSECUTIVE_COSINE).any()
    return bool(has_flip and cosines.abs().median() > MIN_CONSECUTIVE_COSINE)


def _average_quaternions(quaternions: Tensor) -> Tensor:
    """Average quaternions over frames, whatever their signs.

    The average is the leading eigenvector of the sum of their outer products (Markley, Cheng,
    Crassidis and Oshman, 2007, "Averaging Quaternions"). The eigenvector's sign is chosen so that
    most frames have a positive dot product with it.

    :param quaternions: shape (frames, quaternions, 4).
    :returns: shape (quaternions, 4).
    """
    by_quaternion = quaternions.nan_to_num().transpose(0, 1)
    average = torch.linalg.eigh(by_quaternion.mT @ by_quaternion).eigenvectors[..., -1]
    sign_votes = (by_quaternion @ average[..., None]).sign().sum(1)
    return average * torch.where(sign_votes < 0, -1, 1)
