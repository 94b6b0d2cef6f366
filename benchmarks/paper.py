"""The paper's two experiments: accuracy on copied recordings, and time against their number."""

import numpy as np
from common import (
    SEEDS,
    SETTINGS,
    benchmark_set,
    header,
    hmmlearn_run,
    paper_data,
    paper_run,
    row,
    seconds,
)

from pyro_rffhsmm import RFFHSMM, BlockedGibbs
from pyro_rffhsmm.metrics import normalized_hamming_distance


def accuracy() -> None:
    truths = {name: benchmark_set(name).truth * 10 for name in ("cmu14", "cmu14_2017")}
    data, model = paper_data(10), RFFHSMM(*SETTINGS["cmu14"])
    header("schedule", *truths)
    for schedule in ("batched", "paper"):
        samplers = [
            BlockedGibbs(model, 10, seed, schedule=schedule, progress=False) for seed in SEEDS
        ]
        labels = [sampler.run(data, 5).labels for sampler in samplers]
        scores = [
            [normalized_hamming_distance(x, truth) for x in labels] for truth in truths.values()
        ]
        row(schedule, *(f"{np.mean(s):.3f} ({min(s):.3f} to {max(s):.3f})" for s in scores))


def timing() -> None:
    header("frames", "ours, s", "hmmlearn, s", "ratio")
    for copies in (1, 10, 20, 30, 40, 50, 60, 70, 80):
        data = paper_data(copies, jitter=0.01)
        ours, peer = seconds({"ours": paper_run(data), "peer": hmmlearn_run(data)}, 3).values()
        row(f"{490 * copies:,}", f"{ours:.3f}", f"{peer:.3f}", f"{ours / peer:.2f}")


if __name__ == "__main__":
    accuracy()
    timing()
