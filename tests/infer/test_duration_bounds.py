"""A note says when a bound cuts off much of a learnt distribution of durations."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.stats import poisson

from pyro_rffhsmm import BlockedGibbs, HiddenSemiMarkov

LEVELS = torch.tensor([-1.0, 1.0])


def bound_notes(duration, low, high, is_learnt=True):
    """Fit Poisson durations to segments of one duration, and return its notes and rate."""

    def model(data, lengths):
        rate = pyro.sample("rate", dist.LogNormal(2.0, 1.0)) if is_learnt else torch.tensor(20.0)
        emission = dist.Normal(LEVELS.view(2, 1, 1).expand(2, high, 1), 0.3).to_event(1)
        parts = torch.full((2,), 0.5), torch.full((2, 2), 0.5), dist.Poisson(rate), emission
        hsmm = HiddenSemiMarkov(*parts, min_duration=low, max_duration=high, lengths=lengths)
        pyro.sample("obs", hsmm, obs=data)

    def best_rate(state):
        """Maximise over a grid, which is quicker than sampling."""
        return max(torch.tensor([2.0, 8.0, 20.0]), key=state.log_joint)

    sampler = BlockedGibbs(model, updates={"rate": best_rate} if is_learnt else {})
    recording = LEVELS.repeat(8).repeat_interleave(duration)
    result = sampler.run(recording, 2, init={"rate": torch.tensor([8.0])} if is_learnt else {})
    rate = result.samples["rate"].item() if is_learnt else None
    return [note for note in result.notes if "cuts off" in note], rate


@pytest.mark.filterwarnings("ignore:m.._duration cuts off")
def test_a_bound_that_binds_is_named_with_the_mass_beyond_it():
    (note,), rate = bound_notes(16, 2, 8)
    assert f"max_duration cuts off up to {poisson.sf(8, rate):.0%}" in note
    (note,), rate = bound_notes(5, 5, 12)
    below = (poisson.cdf(4, rate) - poisson.pmf(0, rate)) / poisson.sf(0, rate)
    assert f"min_duration cuts off up to {below:.0%}" in note


def test_wide_bounds_and_fixed_distributions_get_no_note():
    assert not bound_notes(8, 2, 16)[0]
    assert not bound_notes(16, 2, 8, is_learnt=False)[0]
