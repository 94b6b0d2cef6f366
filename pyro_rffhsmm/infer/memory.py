"""Estimate a run's memory from one execution of its model."""

from torch import Tensor

from ..limits import require_bytes
from ..ops.lanes import GROUP_SIZE, PIECE_LENGTH
from .program import Run


def require_memory(run: Run, lengths: Tensor, num_chains: int, num_draws: int) -> None:
    hsmm, (frames, channels) = run.hsmm, run.observed.shape
    size, longest = run.observed.element_size(), hsmm.max_duration
    lane = min(int(lengths.max()), 2 * PIECE_LENGTH * longest) + 2 * longest
    rows = longest - hsmm.min_duration + 1
    scores = max(GROUP_SIZE, lane * rows * hsmm.num_classes * num_chains)
    bags = 40 * longest * (longest - hsmm.min_duration + 1) * hsmm.stretch
    parameters = sum(value.numel() * value.element_size() for value in run.latent().values())
    segments = frames / hsmm.min_duration * num_chains
    needs: dict[str, float] = {
        "the number of channels, or of frames by averaging blocks": frames
        * (6 * channels * size + 40)
        + 100 * segments,
        "max_duration, num_classes or num_chains": 2 * scores * size + bags,
        "max_draws or num_chains": 2 * parameters * num_chains * num_draws,
    }
    if run.observed.device.type == "cpu":
        require_bytes(needs)
