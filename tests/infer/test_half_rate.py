"""The form of a model that the search runs on every other frame."""

import pytest
import torch

from pyro_rffhsmm import RFFHSMM, BlockedGibbs, MotionModel, datasets
from pyro_rffhsmm.infer.search.config import SearchConfig
from pyro_rffhsmm.infer.search.half_rate import HalfRateModel
from pyro_rffhsmm.metrics import normalized_hamming_distance
from pyro_rffhsmm.sweep.tracing import BoundModel


@pytest.mark.parametrize("model", [RFFHSMM(2, 8, 20, 41), MotionModel(2, 8, 20, 41)])
def test_segments_are_half_as_long_and_follow_the_same_templates(model):
    bound_model = BoundModel(model, torch.zeros(50, 1), torch.tensor([50]))
    trace = bound_model.draw_from_prior()
    full, half = (
        trace.hsmm,
        bound_model._replace(model=HalfRateModel(model)).execute(trace.latent_values()).hsmm,
    )
    means = [
        hsmm.log_duration().exp() @ hsmm.timing.durations("cpu").double() for hsmm in (full, half)
    ]
    torch.testing.assert_close(means[0], 2 * means[1])

    fine, coarse = (
        hsmm.emission.mean[:, hsmm.timing.position(torch.arange(duration), duration)]
        for hsmm, duration in ((full, 24), (half, 12))
    )
    # A frame at half rate stands for the first of two frames, or for their middle.
    largest_step = fine.diff(dim=1).abs().max()
    assert (coarse - fine[:, ::2]).abs().max() <= largest_step


def test_values_that_are_found_at_half_rate_suit_the_full_rate():
    data = datasets.gestures(3, 10, num_classes=3)
    config = SearchConfig(half_rate_frames=0, final_shift=0)
    result = BlockedGibbs(MotionModel(3, 10, 20, 40)).run(data, 1, search=config)
    assert type(result.model) is MotionModel
    assert normalized_hamming_distance(result.labels, data.truth) < 0.1
