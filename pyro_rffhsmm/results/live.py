"""The frames of one live recording, with their lags, group and inputs, and their scores."""

import torch
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.frames import Frames
from pyro_rffhsmm.distributions.gaussian import regression_of
from pyro_rffhsmm.distributions.scoring import LOG_TWO_PI, frame_scorer
from pyro_rffhsmm.ops.segments import carry_forward
from pyro_rffhsmm.results.effects import require_informed
from pyro_rffhsmm.results.fitted import Fitted
from pyro_rffhsmm.results.keywords import num_rows, of_one_frame, rows_of
from pyro_rffhsmm.signals.steps.step import Signal
from pyro_rffhsmm.sweep.statistics import gaussian_of
from pyro_rffhsmm.sweep.tracing.program import ModelKwargs

NUM_PROBES = 16  # fitted frames, evenly spread, at which the model's inputs are examined


class LiveFrames:
    """:ivar hsmm: the recording's distribution; with inputs, a fitted one until frames come."""

    def __init__(self, fitted: Fitted, lengths: list[int], model_kwargs: ModelKwargs) -> None:
        """:param lengths: of the fitted recordings."""
        self.fitted, self.kwargs = fitted, model_kwargs
        self.has_inputs = not fitted.informed.keys() <= {"groups"}
        self.by_frame = [k for k, v in fitted.kwargs.items() if num_rows(v) == sum(lengths)]
        self.num_frames = 0
        self.before: Tensor | None = None  # the last frames, with their gaps filled
        if self.has_inputs:
            self.hsmm = fitted.run(fitted.blank(lengths)).hsmm
            _require_framewise(fitted, self.hsmm)
        else:
            self.hsmm = self._execute(fitted.blank(lengths[:1]).data, {})

    def advance(self, data: Tensor, model_kwargs: ModelKwargs) -> Frames:
        """The next frames, of which there is at least one."""
        if self.has_inputs:
            now = slice(self.num_frames, self.num_frames + len(data))
            ahead = {k: rows_of(v, now) for k, v in self.kwargs.items() if k in self.by_frame}
            self.hsmm = self._execute(data, {**ahead, **model_kwargs})
        elif model_kwargs:
            raise ValueError("This model has no inputs. Pass model_kwargs to result.stream, once.")
        before = data[:0] if self.before is None else self.before
        regression, self.num_frames = regression_of(self.hsmm.emission), self.num_frames + len(data)
        if regression is not None and regression.num_lags:
            recent = Signal.single(torch.cat([before, data]))
            self.before = carry_forward(*recent)[-regression.num_lags :]
        return self.hsmm.frames(data, None, before)

    def _execute(self, data: Tensor, model_kwargs: ModelKwargs) -> HiddenSemiMarkov:
        run = self.fitted.given({**self.kwargs, **model_kwargs}).execute(Signal.single(data))
        if run.observed is not data:
            raise ValueError("A model that transforms its data cannot stream. Transform it first.")
        require_informed(run.hsmm, self.fitted.informed)
        return run.hsmm


class LiveScores:
    """Scores a few frames at a time. The batch scorer would spend longer on setting itself up."""

    def __init__(self, hsmm: HiddenSemiMarkov, group: int) -> None:
        self.emission, self.gaussian = hsmm.batched_emission(), gaussian_of(hsmm)
        if self.gaussian is not None:
            own = self.gaussian.map(lambda part: part[group] if part.dim() == 4 else part)
            self.gaussian, self.to_residual = own, own.to_residual()
            log_precision = (
                own.precision.logdet()[:, None] if own.full else own.precision.log().sum(2)
            )
            self.constant = 0.5 * (log_precision - own.loc.size(2) * LOG_TWO_PI)[..., None]

    def __call__(self, frames: Frames) -> Tensor:
        """(G, C, frames), in float64."""
        if self.gaussian is None or not frames.complete:
            index = torch.arange(len(frames.value), device=frames.value.device)
            return frame_scorer([self.emission], frames)(index).dense()[:, 0].double()
        loc, precision, full, _ = self.gaussian
        rows = [part.double() for part in (frames.value, frames.regressors) if part is not None]
        residual = (torch.cat(rows, 1) @ self.to_residual)[:, None] - loc[:, :, None]
        if full:
            weighted = (residual.flatten(1, 2) @ precision).view_as(residual)
        else:
            weighted = residual * precision[:, :, None]
        return (self.constant - 0.5 * (weighted * residual).sum(3)).transpose(0, 1)


def _require_framewise(fitted: Fitted, whole: HiddenSemiMarkov) -> None:
    """The model sees each push as a recording, so a frame alone must get the inputs that it had."""
    for name in ("inputs", "transition_inputs"):
        inputs = getattr(whole, name)
        if inputs is None:
            continue
        spread = torch.linspace(0, len(inputs) - 1, NUM_PROBES).long()
        for frame in [*spread.tolist(), int(inputs.double().abs().sum(1).argmax())]:
            own = fitted.given(of_one_frame(fitted.kwargs, whole.lengths, frame))
            alone = getattr(own.execute(fitted.blank([1])).hsmm, name).double()
            if len(alone) > 1 or not torch.allclose(alone, inputs[frame].double(), atol=1e-6):
                raise ValueError(
                    f"The model's {name} for a frame depend on other frames, or on its place, "
                    "which a stream cannot know. Compute them outside the model."
                )
