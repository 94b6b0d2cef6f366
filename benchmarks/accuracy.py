"""``segment`` with its defaults on four real sets, beside hmmlearn and the paper's model."""

import sys
import time
from collections.abc import Callable

import numpy as np
from common import SEEDS, SETTINGS, benchmark_set, header, row, standardised

from pyro_rffhsmm import RFFHSMM, BlockedGibbs, segment
from pyro_rffhsmm.metrics import boundary_scores, normalized_hamming_distance
from pyro_rffhsmm.signals.recordings import Recordings


def default(data: Recordings, settings: tuple, seed: int) -> list:
    return segment(data, *settings, seed=seed, progress=False).labels


def inferred(data: Recordings, settings: tuple, seed: int) -> list:
    return default(data, (None, *settings[1:]), seed)


def papers_model(data: Recordings, settings: tuple, seed: int) -> list:
    sampler = BlockedGibbs(RFFHSMM(*settings), 6, seed, progress=False)
    return sampler.run(standardised(data), 30, search=False).labels


def plain_hmm(data: Recordings, settings: tuple, seed: int) -> list:
    """Full covariance and 50 iterations; the best likelihood of three starts."""
    from hmmlearn.hmm import GaussianHMM

    arrays = [x.astype(float) for x in standardised(data)]
    joined, lengths = np.concatenate(arrays), [len(x) for x in arrays]
    starts = [
        GaussianHMM(settings[0], "full", n_iter=50, random_state=3 * seed + n) for n in range(3)
    ]
    best = max(starts, key=lambda hmm: hmm.fit(joined, lengths).score(joined, lengths))
    return [best.predict(x) for x in arrays]


METHODS: dict[str, Callable] = {
    "segment": default,
    "segment, classes inferred": inferred,
    "the paper's model": papers_model,
    "hmmlearn": plain_hmm,
}

if __name__ == "__main__":
    header("set", "method", "mean NHD", "worst NHD", "boundary F1", "classes", "slowest fit, s")
    for name in sys.argv[1:] or SETTINGS:
        data, settings = benchmark_set(name), SETTINGS[name]
        for title, method in METHODS.items():
            found = []
            for seed in SEEDS:
                began = time.perf_counter()
                labels = method(data, settings, seed)
                taken = time.perf_counter() - began
                f1 = boundary_scores(labels, data.truth, round(settings[2] / 10)).f1
                used = len(np.unique(np.concatenate(labels)))
                found.append((normalized_hamming_distance(labels, data.truth), f1, used, taken))
            mean, worst = np.mean(found, 0), np.max(found, 0)
            scores = f"{mean[0]:.3f}", f"{worst[0]:.3f}", f"{mean[1]:.2f}"
            row(name, title, *scores, f"{mean[2]:.1f}", f"{worst[3]:.1f}")
