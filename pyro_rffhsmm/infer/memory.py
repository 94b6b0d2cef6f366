"""Estimate a run's memory from one execution of its model."""

from torch import Tensor

from pyro_rffhsmm.ops.tuned.lanes import GROUP_SIZE, PIECE_LENGTH
from pyro_rffhsmm.sweep.tracing.program import Execution
from pyro_rffhsmm.util.limits import require_bytes

COPIES_OF_DATA = 6  # the recordings, their join, the design's three blocks of rows and a temporary
BYTES_PER_FRAME = 40  # five int64 indices
BYTES_PER_SEGMENT = 100  # four int64 fields, in the old state, the new one and the walks
BYTES_PER_BAG_MEMBER = 40  # five int64 indices, for each frame of each stretched duration


def require_memory(run: Execution, lengths: Tensor, num_chains: int, num_draws: int) -> None:
    if run.observed.device.type != "cpu":
        return
    hsmm, timing = run.hsmm, run.hsmm.timing
    frames, channels = run.observed.shape
    size = run.observed.element_size()

    data = frames * (COPIES_OF_DATA * channels * size + BYTES_PER_FRAME)
    segments = BYTES_PER_SEGMENT * num_chains * frames / timing.shortest
    lane = min(int(lengths.max()), 2 * PIECE_LENGTH * timing.longest) + 2 * timing.longest
    scores = size * max(GROUP_SIZE, lane * timing.num_durations * hsmm.num_classes * num_chains)
    bags = BYTES_PER_BAG_MEMBER * timing.longest * timing.num_durations if timing.stretch else 0
    draw = sum(value.numel() * value.element_size() for value in run.latent().values())
    require_bytes(  # scores and draws are each copied once
        {
            "the number of channels, or of frames by averaging blocks": data + segments,
            "max_duration, num_classes or num_chains": 2 * scores + bags,
            "max_draws or num_chains": 2 * draw * num_chains * num_draws,
        }
    )
