"""Draw segmentations from the prior."""

from torch import Tensor

from pyro_rffhsmm.ops.posterior import decode
from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.ops.semi_markov import (
    Censoring,
    FrameScores,
    LogTables,
    SemiMarkov,
    Timing,
    Workspace,
    with_known_labels,
)


def simulate_segments(
    tables: LogTables,
    timing: Timing,
    censored: Censoring,
    lengths: Tensor,
    labels: Tensor | None = None,
) -> list[Segments]:
    """The posterior given no frames, so that every kind of ending and known labels are honoured."""

    def score_nothing(index: Tensor) -> FrameScores:
        zeros = tables.initial.new_zeros((1, *tables.initial.shape, len(index)))
        return FrameScores(None, None, zeros)

    unstretched = timing._replace(num_positions=timing.longest, stretch=False)  # it is cheaper
    score = with_known_labels(score_nothing, labels)
    model = SemiMarkov(tables, unstretched, censored, lengths, score, Workspace())
    return decode(model, best=False)[0]
