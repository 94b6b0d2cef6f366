"""Draw segmentations from the prior."""

import math

import torch
from torch import Tensor

from .recordings import SemiMarkov, decode
from .scores import Durations, FrameScores, Workspace
from .segments import Segments


def simulate_segments(
    tables: tuple[Tensor, Tensor, Tensor],
    durations: Durations,
    censored: str,
    lengths: Tensor,
    labels: Tensor | None = None,
) -> list[Segments]:
    """The posterior given no frames, so that every kind of ending and known labels are honoured.

    :param tables: the first three fields of :class:`SemiMarkov`.
    """
    chains, classes = tables[0].shape
    known = None if labels is None else torch.cat([labels, labels.new_full((1,), -1)])

    def score(index: Tensor) -> FrameScores:
        table = tables[0].new_zeros((1, chains, classes, len(index)))
        if known is not None:
            other = known[index] != torch.arange(classes, device=index.device)[:, None]
            table.masked_fill_(other & (known[index] >= 0), -math.inf)
        return FrameScores(None, None, table)

    plain = durations._replace(num_positions=durations.longest, stretch=False)
    return decode(SemiMarkov(*tables, plain, censored, lengths, score, Workspace()), best=False)[0]
