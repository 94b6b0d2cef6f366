"""Keep only what the previous frame does not predict. Files of format 1 may hold this step."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_rffhsmm.ops.segments import carry_forward, first_frames
from pyro_rffhsmm.signals.steps.step import Signal, Step, log_jacobian_of_division


@dataclass(frozen=True, eq=False)
class Innovations(Step):
    """The residuals of a linear regression on the previous frame, scaled to unit variance."""

    regression: Tensor  # (D, D), from one frame to the next
    scale: Tensor  # (D,)

    def apply(self, signal: Signal) -> Signal:
        data = signal.data
        predicted = _previous_frames(signal) @ self.regression.to(data)
        return signal._replace(data=(data - predicted) / self.scale.to(data))

    def advance(self, data: Tensor, memory: Tensor | None, last: bool) -> tuple[Tensor, Tensor]:
        """The memory is a frame of each channel's last seen value."""
        if memory is None:
            memory = data.new_full((1, data.size(1)), torch.nan)
        signal = Signal.single(torch.cat([memory, data]))
        return self.apply(signal).data[1:], carry_forward(*signal)[-1:]

    def invert(self, data: Tensor, lead_in: Signal | None) -> Tensor:
        """Run the regression forward from the frame before; without one, from the mean."""
        data = data.double()
        data, power = data * self.scale.to(data), self.regression.to(data)
        if lead_in is not None:
            data[:, 0] += _previous_frames(lead_in)[lead_in.lengths.cumsum(0) - 1] @ power
        lag = 1
        while lag < data.size(1):  # the linear recursion, by doubling
            data = data + pad(data[:, :-lag] @ power, (0, 0, lag, 0))
            power, lag = power @ power, 2 * lag
        return data

    def log_jacobian(self, signal: Signal) -> Tensor:
        return log_jacobian_of_division(signal.data, self.scale)


def _previous_frames(signal: Signal) -> Tensor:
    """Each channel's last seen value before each frame; failing that its own, or zero."""
    previous = carry_forward(*signal).roll(1, 0)
    previous[first_frames(signal.lengths)] = torch.nan
    return previous.where(~previous.isnan(), signal.data).nan_to_num_()
