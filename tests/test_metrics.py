import itertools

import numpy as np
import pytest
import torch

from pyro_rffhsmm.metrics import boundary_scores, normalized_hamming_distance


def test_hamming_distance_is_the_best_of_all_matchings():
    random = np.random.default_rng(0)
    for _ in range(20):
        labels, truth = random.integers(4, size=30), random.integers(3, size=30)
        best = min(
            (np.array(order)[labels] != truth).mean() for order in itertools.permutations(range(4))
        )
        assert normalized_hamming_distance(
            np.split(labels, [9]), np.split(truth, [9])
        ) == pytest.approx(best)


def test_text_and_unlabelled_frames():
    assert (
        normalized_hamming_distance(torch.tensor([5, 5, 2, 2, 5]), ["a", "a", None, "b", "b"])
        == 0.25
    )


def test_a_boundary_is_matched_once_and_within_its_recording():
    found, truth = [[0, 0, 0, 1, 2, 2, 2, 2], [1, 1, 1]], [[0, 0, 0, 0, 1, 1, 1, 0], [2, 2, 2]]
    assert boundary_scores(found, truth, tolerance=1) == (0.5, 0.5, 0.5)
    assert boundary_scores(found, truth, tolerance=3) == (1, 1, 1)


def test_lengths_must_agree():
    with pytest.raises(ValueError, match="Recording 1"):
        normalized_hamming_distance([[0], [0, 1]], [[0], [0]])
