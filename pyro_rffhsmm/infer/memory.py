"""Estimate a run's memory, and refuse one that cannot fit."""

import os
from contextlib import suppress
from pathlib import Path

from torch import Tensor

from ..ops.lanes import GROUP_SIZE, PIECE_LENGTH
from .program import Run


def available_bytes() -> float:
    """The machine's memory, or its container's limit; infinite where neither can be read."""
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(run: Run, lengths: Tensor, num_chains: int, num_draws: int) -> None:
    hsmm, (frames, channels) = run.hsmm, run.observed.shape
    size, longest = run.observed.element_size(), hsmm.max_duration
    lane = min(int(lengths.max()), 2 * PIECE_LENGTH * longest) + 2 * longest
    rows = longest - hsmm.min_duration + 1
    scores = max(GROUP_SIZE, lane * rows * hsmm.num_classes * num_chains)
    bags = 40 * longest * (longest - hsmm.min_duration + 1) * hsmm.stretch
    parameters = sum(value.numel() * value.element_size() for value in run.latent().values())
    segments = frames / hsmm.min_duration * num_chains
    needs = {
        "the number of frames or channels": frames * (6 * channels * size + 40) + 100 * segments,
        "max_duration, num_classes or num_chains": 2 * scores * size + bags,
        "max_draws or num_chains": 2 * parameters * num_chains * num_draws,
    }
    total, available = sum(needs.values()), available_bytes()
    if total > available and run.observed.device.type == "cpu":
        raise MemoryError(
            f"This run needs about {total / 1e9:,.1f} GB and the machine has "
            f"{available / 1e9:,.1f} GB. Lower {max(needs, key=needs.__getitem__)}; averaging "
            "blocks of frames lowers both the frames and the durations."
        )
