"""The paper's largest workload, 39,200 frames, beside hmmlearn and in other shapes."""

from collections.abc import Callable

import numpy as np
import pyro.distributions as dist
from common import SETTINGS, header, hmmlearn_run, paper_data, paper_run, row, seconds

from pyro_rffhsmm import RFFHSMM, BlockedGibbs, segment

CLIPS = paper_data(80, jitter=0.01)
SHAPES = {
    "240 clips": CLIPS,
    "one recording": [np.concatenate(CLIPS)],
    "one long among 120 clips": [np.concatenate(CLIPS[:120]), *CLIPS[120:]],
}


def against_hmmlearn() -> None:
    times = seconds({"ours": paper_run(CLIPS), "hmmlearn": hmmlearn_run(CLIPS)})
    header("five sweeps or iterations", "seconds", "ours / this")
    for name, taken in times.items():
        row(name, f"{taken:.3f}", f"{times['ours'] / taken:.2f}")


def other_shapes() -> None:
    model = RFFHSMM(*SETTINGS["cmu14"])
    cases = {name: (data, model) for name, data in SHAPES.items()}
    cases["min_duration=1"] = CLIPS, RFFHSMM(11, 1, 20, 30)
    cases["Laplace weight prior"] = (
        CLIPS,
        RFFHSMM(11, 15, 20, 30, weight_prior=dist.Laplace(0.0, 1.0)),
    )
    fits = seconds({name: paper_run(*case) for name, case in cases.items()})
    results = {name: BlockedGibbs(own).run(data, 5) for name, (data, own) in cases.items()}
    predictions = seconds({n: lambda n=n: results[n].predict(cases[n][0]) for n in cases})
    header("shape", "fit, s", "ratio", "predict, s")
    for name, taken in fits.items():
        row(name, f"{taken:.3f}", f"{taken / fits['240 clips']:.2f}", f"{predictions[name]:.3f}")


def stream() -> None:
    result = segment(CLIPS, *SETTINGS["cmu14"], progress=False)
    frames = np.concatenate(CLIPS)[:2000]

    def push(size: int) -> Callable:
        return lambda: list(map(result.stream().push, frames.reshape(-1, size, 8)))

    header("frames a push", "ms a frame")
    for size, taken in seconds({str(size): push(size) for size in (1, 100)}, 3).items():
        row(size, f"{taken / len(frames) * 1e3:.2f}")


if __name__ == "__main__":
    against_hmmlearn()
    other_shapes()
    stream()
