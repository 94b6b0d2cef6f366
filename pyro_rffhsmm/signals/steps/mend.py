"""What the steps that mend a sensor's faults have in common."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.signals.steps.step import Signal, Step
from pyro_rffhsmm.util.notes import abridge


@dataclass(frozen=True, eq=False)
class Mend(Step):
    """It keeps the frames and the order of the channels, and may add channels at the end.

    :cvar kind: its key in ``segment``'s ``mend``.
    :cvar action: what it does, to the channels ``{}``.
    :ivar announced: whether it changed the fitted recordings, so that the user was told.
    """

    kind: ClassVar[str]
    action: ClassVar[str]
    announced: bool = field(default=False, kw_only=True)

    def renamed(self, names: list[str]) -> list[str]:
        """The names of its output's channels."""
        return names

    def note(self, before: Tensor, after: Tensor, names: list[str]) -> str | None:
        """What it did to these frames, if anything."""
        if after is before:
            return None
        changed = ((before != after[:, : len(names)]) & ~before.isnan()).any(0)
        if not changed.any():
            return None
        return (
            f"{self.action.format(named(names, changed))} To turn this off, fit with "
            f'--no-mend {self.kind}, or mend={{"{self.kind}": False}}.'
        )

    def advance_in_window(
        self, data: Tensor, memory: Tensor | None, last: bool, back: int
    ) -> tuple[Tensor, Tensor]:
        """``advance``, for a step that looks ``back`` frames behind and ``delay`` ahead.

        The memory is those frames behind, then the ones that still wait for frames ahead.
        """
        memory = data.new_full((back, data.size(1)), torch.nan) if memory is None else memory
        frames = torch.cat([memory, data])
        stop = max(back, len(frames) - (0 if last else self.delay))
        return self.apply(Signal.single(frames)).data[back:stop], frames[stop - back :]


class Evidence(NamedTuple):
    """What one kind of fault is looked for in."""

    sample: Signal  # in float64, with a missing frame wherever the frames are not consecutive
    names: list[str]
    asked: bool  # whether the user asked for the step, however slight the evidence
    channels: list[int] | None  # those that they asked for it in, if they named any

    def allows(self, channels: Sequence[int]) -> bool:
        return self.channels is None or set(channels) <= set(self.channels)


class Finding(NamedTuple):
    steps: list[Mend]
    doubts: list[str]


def named(names: list[str], channels: Tensor | Sequence[int]) -> str:
    """As in "channels a, b and 3 more". A tensor is a mask."""
    own = channels.nonzero()[:, 0].tolist() if isinstance(channels, Tensor) else channels
    return f"channel{'s' * (len(own) > 1)} {abridge([names[channel] for channel in own], 4)}"


def doubts(kind: str, suspicion: str, names: list[str], channels: Sequence[int]) -> list[str]:
    """A warning about these channels, if there are any, with the option that would mend them."""
    if not channels:
        return []
    return [
        f"{suspicion.format(named(names, channels))} If so, fit with --mend {kind}, or "
        f'mend={{"{kind}": True}}.'
    ]


def extremes(data: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's lowest and highest value; for one that was never seen, the wrong infinity."""
    seen = ~data.isnan()
    return data.where(seen, torch.inf).amin(0), data.where(seen, -torch.inf).amax(0)
