"""The paper's largest workload, 39,200 frames, beside peers and in other shapes."""

import time
from collections.abc import Callable

import numpy as np
import pyro.distributions as dist
import torch
from common import SETTINGS, header, hmmlearn_run, paper_data, paper_run, row, seconds

from pyro_rffhsmm import RFFHSMM, BlockedGibbs, segment

CLIPS = paper_data(80, jitter=0.01)
SHAPES = {
    "240 clips": CLIPS,
    "one recording": [np.concatenate(CLIPS)],
    "one long among 120 clips": [np.concatenate(CLIPS[:120]), *CLIPS[120:]],
}


def exp_floor() -> Callable:
    """One exp for each frame, class, duration and sweep, on cache-sized blocks."""
    block = -torch.rand(39_200 * 11 * 16 // 16)
    out = torch.empty_like(block)
    return lambda: [torch.exp(block, out=out) for _ in range(16 * 5)]


def dynamax_run() -> Callable | None:
    """Five EM iterations on the clips cut to one length, as it batches no other way."""
    try:
        import jax
        from dynamax.hidden_markov_model import DiagonalGaussianHMM
    except ImportError:
        print("dynamax is not installed, so it is left out.")
        return None
    data = jax.numpy.asarray(np.concatenate(CLIPS).reshape(245, 160, 8))
    hmm = DiagonalGaussianHMM(11, 8)
    start, properties = hmm.initialize(jax.random.PRNGKey(0))
    fit = jax.jit(lambda p: hmm.fit_em(p, properties, data, num_iters=5, verbose=False)[1])
    began = time.perf_counter()
    compiled = fit.lower(start).compile()
    print(f"dynamax took {time.perf_counter() - began:.1f} s to compile.")
    return lambda: compiled(start).block_until_ready()


def against_peers() -> None:
    jobs = {
        "ours": paper_run(CLIPS),
        "hmmlearn, whole fit": hmmlearn_run(CLIPS),
        "hmmlearn, without its k-means start": hmmlearn_run(CLIPS, initialise=False),
        "one-exp floor": exp_floor(),
        "dynamax, compiled": dynamax_run(),
    }
    times = seconds({name: job for name, job in jobs.items() if job})
    times |= seconds({"ours, the paper's schedule": paper_run(CLIPS, schedule="paper")}, 1)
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


def default_and_stream() -> None:
    began = time.perf_counter()
    result = segment(CLIPS, *SETTINGS["cmu14"], progress=False)
    print(f"\nsegment() with its defaults: {time.perf_counter() - began:.1f} s")
    frames = np.concatenate(CLIPS)[:2000]

    def push(size: int) -> Callable:
        return lambda: list(map(result.stream().push, frames.reshape(-1, size, 8)))

    header("frames a push", "ms a frame")
    for size, taken in seconds({str(size): push(size) for size in (1, 100)}, 3).items():
        row(size, f"{taken / len(frames) * 1e3:.2f}")


if __name__ == "__main__":
    against_peers()
    other_shapes()
    default_and_stream()
