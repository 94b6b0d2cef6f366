"""Estimate a run's memory from one execution of its model."""

from torch import Tensor

from pyro_rffhsmm.distributions.gaussian import regression_of
from pyro_rffhsmm.ops.tuned.lanes import GROUP_SIZE, PIECE_LENGTH
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.util.limits import require_bytes

COPIES_OF_DATA = 6  # the recordings, their join, the design's three blocks of rows and a temporary
COPIES_OF_REGRESSORS = 3  # themselves, their rows of the design and a temporary
BYTES_PER_BOUNDARY = 48  # a class's two scores at a frame, in float64 and in two temporaries
BYTES_PER_FRAME = 40  # five int64 indices
BYTES_PER_SEGMENT = 100  # four int64 fields, in the old state, the new one and the walks
BYTES_PER_BAG_MEMBER = 40  # five int64 indices, for each frame of each stretched duration


def require_memory(run: Execution, lengths: Tensor, num_chains: int, num_draws: int) -> None:
    if run.observed.device.type != "cpu":
        return
    hsmm, timing = run.hsmm, run.hsmm.timing
    frames, channels = run.observed.shape
    size = run.observed.element_size()

    regression = regression_of(hsmm.emission)
    slopes = None if regression is None else regression.slopes()
    columns = COPIES_OF_DATA * channels + COPIES_OF_REGRESSORS * (
        0 if slopes is None else slopes.size(-2)
    )
    data = frames * (columns * size + BYTES_PER_FRAME)
    if hsmm.transition_inputs is not None:
        data += frames * BYTES_PER_BOUNDARY * hsmm.num_classes * num_chains
    segments = BYTES_PER_SEGMENT * num_chains * frames / timing.shortest
    lane = min(int(lengths.max()), 2 * PIECE_LENGTH * timing.longest) + 2 * timing.longest
    scores = size * max(GROUP_SIZE, lane * timing.num_durations * hsmm.num_classes * num_chains)
    bags = BYTES_PER_BAG_MEMBER * timing.longest * timing.num_durations if timing.stretch else 0
    draw = sum(value.numel() * value.element_size() for value in run.latent().values())
    require_bytes(  # scores and draws are each copied once
        {
            "the number of channels, lags or inputs, or of frames by averaging blocks": data
            + segments,
            "max_duration, num_classes or num_chains": 2 * scores + bags,
            "max_draws or num_chains": 2 * draw * num_chains * num_draws,
        }
    )
