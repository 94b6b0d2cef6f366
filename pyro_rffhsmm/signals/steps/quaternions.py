"""A quaternion and its negative are one rotation, and sensors switch between them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_rffhsmm.signals.points import find_vectors
from pyro_rffhsmm.signals.steps.mend import Evidence, Finding, Mend, doubts
from pyro_rffhsmm.signals.steps.step import Signal

ROUNDING, NEARLY_ALL = 0.05, 0.98  # of a unit length, in so many of the frames
ALIKE = 0.8  # the cosine between consecutive frames, but for its sign


@dataclass(frozen=True, eq=False)
class AlignQuaternions(Mend):
    """Each takes the sign that brings it nearer to its usual value.

    Following the frame before would give one pose two signs, in two recordings or after a turn.
    """

    kind, action = "quaternions", "Gave the quaternions in {} a consistent sign."

    channels: Tensor  # (Q, 4)
    usual: Tensor  # (Q, 4)

    def apply(self, signal: Signal) -> Signal:
        data = signal.data.clone()
        own = data[:, self.channels]
        opposed = (own * self.usual.to(own)).nansum(2, keepdim=True) < 0
        data[:, self.channels] = own.where(~opposed, -own)
        return signal._replace(data=data)


def examine_quaternions(evidence: Evidence) -> Finding:
    """Plain are four channels of unit length that are named as one, or that flip together."""
    data, names = evidence.sample.data, evidence.names
    by_name = [own.channels for own in find_vectors(names) if len(own.channels) == 4]
    in_a_row = [list(range(first, first + 4)) for first in range(len(names) - 3)]
    groups: list[list[int]] = []
    doubtful: list[int] = []
    if evidence.channels is not None:
        if len(evidence.channels) % 4:
            raise ValueError("Name the channels of quaternions in fours, for mend quaternions.")
        groups, by_name, in_a_row = torch.tensor(evidence.channels).view(-1, 4).tolist(), [], []
    for channels in by_name + in_a_row:
        if any(set(channels) & set(other) for other in groups):
            continue
        is_named, is_unit = channels in by_name, _is_unit(data[:, channels])
        flips = (is_named or is_unit) and _flips(data[:, channels])
        if (is_unit and (is_named or flips)) or (evidence.asked and (is_named or is_unit)):
            groups.append(channels)
        elif flips:
            doubtful += channels
    if evidence.asked and not groups:
        raise ValueError(
            "No four channels look like a quaternion. Name them, as in --mend quaternions=a,b,c,d."
        )
    suspicion = "The {} change sign together, and may be a quaternion."
    warnings = doubts("quaternions", suspicion, names, sorted(set(doubtful)))
    if not groups:
        return Finding([], warnings)
    own = data[:, torch.tensor(groups)].nan_to_num().transpose(0, 1)
    usual = torch.linalg.eigh(own.mT @ own).eigenvectors[..., -1]
    as_most_are = torch.where((own @ usual[..., None]).sign().sum(1) < 0, -1, 1)
    return Finding([AlignQuaternions(torch.tensor(groups), usual * as_most_are)], warnings)


def _is_unit(values: Tensor) -> bool:
    length = values.norm(dim=1)
    seen = length > 0
    return bool(((length[seen] - 1).abs() < ROUNDING).double().mean() > NEARLY_ALL)


def _flips(values: Tensor) -> bool:
    """Whether they move smoothly, but for changes of sign."""
    cosine = torch.cosine_similarity(values[1:], values[:-1])
    cosine = cosine[cosine.abs() > 0]
    return bool((cosine < -ALIKE).any() and cosine.abs().median() > ALIKE)
