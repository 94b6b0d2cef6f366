"""``segment`` under the three protocols, beside its peers; and with the paper's settings."""

import itertools
import sys

import numpy as np
from common import SEEDS, SETTINGS, benchmark_set, header, row, standardised
from peers import forest, k_means, plain_hmm
from protocols import SETS, on_two_cores, ours, score

from pyro_rffhsmm import RFFHSMM, BlockedGibbs, datasets, segment
from pyro_rffhsmm.metrics import normalized_hamming_distance

COLUMNS = {  # the protocol, the method and the number of seeds
    "given: segment": ("given", ours, 3),
    "k-means": ("given", k_means, 1),
    "hmmlearn": ("given", plain_hmm, 1),
    "examples: segment": ("examples", ours, 3),
    "forest": ("examples", forest, 3),
    "blind: AMI (classes)": ("blind", ours, 3),
}


def three_protocols(names: list[str]) -> None:
    columns = []
    for protocol, method, num_seeds in COLUMNS.values():
        jobs = itertools.product(names, [protocol], [method], range(num_seeds))
        scores = np.reshape(on_two_cores(score, jobs), (len(names), num_seeds, -1)).mean(1)
        cells = [_cell(protocol, own, 2) for own in scores]
        columns.append([*cells, _cell(protocol, scores.mean(0), 3), f"{scores[:, 3].sum():.0f}"])
    header("set", *COLUMNS)
    for cells in zip([*names, "**mean**", "seconds in all"], *columns, strict=True):
        row(*cells)


def _cell(protocol: str, scores: np.ndarray, digits: int) -> str:
    error, information, num_classes, _ = scores
    if protocol == "blind":
        return f"{information:.{digits}f} ({num_classes:.0f})"
    return f"{error:.{digits}f}"


def with_bounds(name: str, method: str, seed: int) -> float:
    if name == "gestures":
        data, settings = datasets.gestures(seed=seed), (5, 10, 20, 40)
    else:
        data, settings = benchmark_set(name), SETTINGS[name]
    if method == "segment":
        result = segment(data, *settings, seed=seed, progress=False)
    else:
        sampler = BlockedGibbs(RFFHSMM(*settings), 6, seed, progress=False)
        result = sampler.run(standardised(data), 30, search=False)
    return normalized_hamming_distance(result.labels, data.truth)


def papers_settings() -> None:
    cases = list(itertools.product(["cmu14", "gestures"], ["segment", "the paper's model"]))
    errors = on_two_cores(with_bounds, [(*case, seed) for case in cases for seed in SEEDS])
    header("set", "method", "mean NHD", "worst NHD")
    for case, own in zip(cases, np.reshape(errors, (len(cases), -1)), strict=True):
        row(*case, f"{own.mean():.3f}", f"{own.max():.3f}")


if __name__ == "__main__":
    three_protocols(sys.argv[1:] or SETS)
    papers_settings()
