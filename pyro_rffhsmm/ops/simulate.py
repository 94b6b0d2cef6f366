"""Draw segmentations from the prior."""

from pyro_rffhsmm.ops.posterior import decode
from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.ops.semi_markov import FrameScores, LogTables, Scorer, SemiMarkov


def no_scores(tables: LogTables) -> Scorer:
    """A scorer under which every frame is unseen."""
    chains, _, classes = tables.initial.shape
    return lambda index: FrameScores(
        None, None, tables.initial.new_zeros((1, chains, classes, len(index)))
    )


def simulate_segments(model: SemiMarkov) -> list[Segments]:
    """For a model with ``no_scores``, whose posterior honours its endings and known labels."""
    cheaper = model.timing._replace(num_positions=model.timing.longest, stretch=False)
    return decode(model._replace(timing=cheaper), best=False)[0]
