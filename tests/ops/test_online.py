"""The frame-by-frame filter gives each frame's exact density given the earlier frames."""

import math

import pytest
import torch
from cases import ALL_EFFECTS, CASES, cross_with_censoring, filter_inputs, random_hsmm
from enumeration import posterior

from pyro_rffhsmm.distributions.hsmm import to_hsmm_tensors
from pyro_rffhsmm.ops import online
from pyro_rffhsmm.ops.online import predictive_log_densities
from pyro_rffhsmm.ops.plain import plain_log_likelihood


@pytest.mark.parametrize(("name", "censored"), cross_with_censoring(CASES))
@torch.no_grad()
def test_every_prefix_matches_enumeration(name, censored, float64):
    hsmm, value, _ = random_hsmm(censored=censored, **CASES[name])
    (by_frame,) = predictive_log_densities(filter_inputs(hsmm, value))
    actual = torch.cat([each.cumsum(0) for each in by_frame.split(hsmm.lengths.tolist())])

    expected = []
    for index, recording in enumerate(value.split(hsmm.lengths.tolist())):
        for stop in range(1, len(recording) + 1):
            # Only the whole recording has to end at a boundary.
            hsmm.censored = "end" if censored == "none" and stop < len(recording) else censored
            expected.append(posterior(hsmm, recording[:stop], index=index)[1].logsumexp(0))
    torch.testing.assert_close(actual, torch.stack(expected))


@pytest.mark.parametrize(("noise", "censored"), cross_with_censoring(["", "full", "student"]))
@torch.no_grad()
def test_several_chains_with_missing_values_match_the_plain_filter(noise, censored, monkeypatch):
    """The recordings are in float32, are scored in several slices, and hold a wild outlier."""
    monkeypatch.setattr(online, "MAX_TEMPORARY_ELEMENTS", 1000)
    monkeypatch.setattr(online, "MIN_SIZE_TO_CLAMP", 0)
    effects = ["groups", "covariates"] if noise == "student" else ALL_EFFECTS
    options = {"classes": 3, "positions": 5, "noise": noise, "effects": effects}
    hsmms, values, _ = zip(
        *(random_hsmm((3, 8), [90, 7, 41], censored, **options) for _ in range(3)), strict=True
    )
    value = values[0].masked_fill(torch.rand(138, 2) < 0.2, math.nan)
    value[30] = 40.0
    model = to_hsmm_tensors(hsmms, hsmms[0].make_frames(value, None), hsmms[0].lengths)

    by_recording = predictive_log_densities(model).split([90, 7, 41], 1)
    actual = torch.stack([each.sum(1) for each in by_recording], 1)
    torch.testing.assert_close(actual, plain_log_likelihood(model), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("min_size", [0, 1000])
@torch.no_grad()
def test_densities_are_undefined_after_an_impossible_frame(min_size, monkeypatch):
    monkeypatch.setattr(online, "MIN_SIZE_TO_CLAMP", min_size)
    labels = torch.tensor([0, 1, -1, -1, -1, -1])  # a segment has at least two frames
    hsmm, value, _ = random_hsmm((2, 3), [4, 2], "end", labels=labels)
    (actual,) = predictive_log_densities(filter_inputs(hsmm, value))
    assert actual[1].isneginf() and actual[2:4].isnan().all()
    assert actual[[0, 4, 5]].isfinite().all()
