"""The frames of one live recording, with the lags, group and inputs that belong to each."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.distributions.gaussian import regression_of
from pyro_rffhsmm.distributions.lags import lagged
from pyro_rffhsmm.ops.segments import carry_forward
from pyro_rffhsmm.results.effects import require_informed
from pyro_rffhsmm.results.fitted import Fitted
from pyro_rffhsmm.signals.steps.step import Signal
from pyro_rffhsmm.sweep.tracing.program import ModelKwargs


class LiveFrames:
    """:ivar hsmm: the recording's distribution; for a model with inputs, once there are frames."""

    hsmm: HiddenSemiMarkov

    def __init__(self, fitted: Fitted, lengths: list[int], model_kwargs: ModelKwargs) -> None:
        """:param lengths: of the fitted recordings."""
        self.fitted, self.kwargs = fitted, model_kwargs
        blank = fitted.blank(lengths[:1])
        self.has_inputs = not fitted.informed.keys() <= {"groups"}
        self.before: Tensor | None = None  # the last frames, with their gaps filled
        if not self.has_inputs:
            self.hsmm = self._execute(blank.data, {})
        self.started = False

    def advance(self, data: Tensor, model_kwargs: ModelKwargs) -> Frames:
        """The next frames, of which there is at least one."""
        if self.has_inputs:
            self.hsmm = self._execute(data, model_kwargs)
            if not self.started:
                self._require_timeless(data, model_kwargs)
        elif model_kwargs:
            raise ValueError("This model has no inputs. Pass model_kwargs to result.stream, once.")
        hsmm, self.started = self.hsmm, True
        columns = [] if hsmm.inputs is None else [hsmm.inputs.to(data.dtype)]
        regression = regression_of(hsmm.emission)
        if regression is not None and regression.num_lags:
            columns.insert(0, self._lags(data, regression.num_lags))
        groups = None if hsmm.groups is None else hsmm.groups.expand(len(data)) % hsmm.num_groups
        regressors = torch.cat(columns, 1) if columns else None
        return Frames(data, None, regressors, groups, hsmm.transition_inputs)

    def _execute(self, data: Tensor, model_kwargs: ModelKwargs) -> HiddenSemiMarkov:
        run = self.fitted.given({**self.kwargs, **model_kwargs}).execute(Signal.single(data))
        if run.observed is not data:
            raise ValueError("A model that transforms its data cannot stream. Transform it first.")
        require_informed(run.hsmm, self.fitted.informed)
        return run.hsmm

    def _lags(self, data: Tensor, count: int) -> Tensor:
        before = data.new_zeros((count, data.size(1))) if self.before is None else self.before
        recent = Signal.single(torch.cat([before, data]))
        self.before = carry_forward(*recent)[-count:]
        return lagged(*recent, count)[count:]

    def _require_timeless(self, data: Tensor, model_kwargs: ModelKwargs) -> None:
        """The model sees each push as a recording, so the same frames twice must get the same."""
        twice = {name: _twice(value, len(data)) for name, value in model_kwargs.items()}
        longer = self._execute(data.repeat(2, 1), twice)
        for name in ("inputs", "transition_inputs"):
            once = getattr(self.hsmm, name)
            if once is not None and not torch.allclose(getattr(longer, name), once.repeat(2, 1)):
                raise ValueError(
                    f"The model computes its {name} from each frame's place in the recording, "
                    "which it cannot know in a stream. Pass them to push instead."
                )


def _twice(value: Any, num_frames: int) -> Any:
    """What has a row for each frame, repeated."""
    if getattr(value, "shape", ())[:1] != (num_frames,):
        return value
    if isinstance(value, pd.DataFrame | pd.Series):
        return pd.concat([value, value])
    return (
        torch.cat([value, value]) if isinstance(value, Tensor) else np.concatenate([value, value])
    )
