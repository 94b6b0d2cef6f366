"""What would be sampled is Pyro's own posterior, or the model is refused by name."""

import pyro
import pyro.distributions as dist
import pytest
import torch
import variants
from cases import assert_mean
from variants import observe

from pyro_rffhsmm import BlockedGibbs, HiddenSemiMarkov

DATA = torch.randn(40, 1, generator=torch.Generator().manual_seed(0))


class Shifted(HiddenSemiMarkov):
    def log_prob(self, value):
        return super().log_prob(value - self.emission.mean.mean())


class HeavierAtTheEnd(HiddenSemiMarkov):
    def log_prob(self, value):
        return super().log_prob(value) - value[30:].square().sum()


class Unchanged(HiddenSemiMarkov):
    def log_prob(self, value):
        return super().log_prob(value)


class Doubled(dist.Independent):
    def log_prob(self, value):
        return 2 * super().log_prob(value)


class LooksBack(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value - value.roll(1, 0))


def with_level(emission=lambda loc: dist.Normal(loc, 1.0).to_event(1)):
    def model(data, lengths):
        level = pyro.sample("level", dist.Normal(1.0, 1.0))
        return observe(data, lengths, emission(level.expand(1, 4, 1)))

    return model


@pytest.mark.parametrize("kind", [Shifted, HeavierAtTheEnd])
def test_a_subclass_with_another_log_prob_is_refused(kind, monkeypatch):
    monkeypatch.setattr(variants, "HiddenSemiMarkov", kind)
    with pytest.raises(ValueError, match=rf"'obs' \({kind.__name__}\) has a log_prob that is not"):
        BlockedGibbs(with_level()).run(DATA, 2)


def test_a_subclass_with_the_same_log_prob_runs(monkeypatch):
    expected = BlockedGibbs(with_level()).run(DATA, 2).samples["level"]
    monkeypatch.setattr(variants, "HiddenSemiMarkov", Unchanged)
    assert torch.equal(BlockedGibbs(with_level()).run(DATA, 2).samples["level"], expected)


def test_a_wrappers_own_log_prob_is_used():
    model = with_level(lambda loc: Doubled(dist.Normal(loc, 1.0), 1))
    draws = BlockedGibbs(model).run(DATA, 160, num_warmup=10, search=False).samples["level"]
    mean, variance = (1 + 2 * DATA.sum()) / 81, 1 / 81
    assert_mean(draws, mean)
    assert_mean((draws - mean).square(), variance)


def test_an_emission_that_looks_at_other_frames_is_refused():
    with pytest.raises(ValueError, match=r"\(LooksBack\) gives a frame a density that depends"):
        BlockedGibbs(with_level(lambda loc: LooksBack(loc, 1.0).to_event(1))).run(DATA, 2)


def test_data_outside_the_support():
    model = with_level(lambda loc: dist.Bernoulli(logits=loc).to_event(1))
    good, bad = torch.ones(9), torch.tensor([0.0, 1, torch.nan, 2, 1])
    message = r"Recording 1 has the values \(2\) at frame 3, outside the support of its Bernoulli"
    with pytest.raises(ValueError, match=message):
        BlockedGibbs(model).run([good, bad], 2)
    result = BlockedGibbs(model).run(good, 2)
    for method in (result.predict, result.held_out, result.probabilities):
        with pytest.raises(ValueError, match=message):
            method([good, bad])
    with pytest.raises(ValueError, match=message):
        pyro.poutine.trace(model).get_trace(torch.cat([good, bad])[:, None], [9, 5]).log_prob_sum()
    with pytest.raises(ValueError, match="impossible under every class"):
        result.stream().push(bad)


@pytest.mark.slow
def test_a_site_that_moves_the_support():
    def model(data, lengths):
        low = pyro.sample("low", dist.Uniform(0.1, 5.0))
        return observe(data, lengths, dist.Pareto(low.expand(2, 4, 1), 3.0).to_event(1))

    data = dist.Pareto(1.0, 3.0).sample([40, 1])
    draws = BlockedGibbs(model).run(data, 200, num_warmup=40).samples["low"]
    assert draws.max() <= data.min()
    assert_mean(draws, data.min() * 121 / 122)  # the posterior is proportional to low ** 120
    above = pyro.condition(model, {"low": data.min() + 0.01})
    assert pyro.poutine.trace(above).get_trace(data, [40]).log_prob_sum() == -torch.inf
    with pytest.raises(ValueError, match=r"Recording 0 has the values \(0.05\).*init="):
        BlockedGibbs(model).run(torch.cat([data, torch.tensor([[0.05]])]), 2)
    with pytest.raises(ValueError, match=r"init\['low'\] is outside the support"):
        BlockedGibbs(model).run(data, 2, init={"low": torch.zeros(1)})
