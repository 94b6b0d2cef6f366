"""The update of sites that act only on durations, checked against the Pyro model's log joint."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.stats import norm

from pyro_rffhsmm import HiddenSemiMarkov, LinearGaussian
from pyro_rffhsmm.infer.search.starts import random_start
from pyro_rffhsmm.sweep.plan import make_plan
from pyro_rffhsmm.sweep.sampler import Sampler
from pyro_rffhsmm.sweep.statistics import log_joint
from pyro_rffhsmm.sweep.tracing import BoundModel, Chain, initial_trace
from pyro_rffhsmm.sweep.updates.durations import DurationResampling
from pyro_rffhsmm.util.global_state import distribution_validation
from pyro_rffhsmm.util.shards import Shards

pytestmark = pytest.mark.usefixtures("float64")

LENGTHS = torch.tensor([60, 25, 40])
# The number of standard errors that a correct update exceeds once in 10,000, in each direction.
CRITICAL_Z = norm.isf(1e-4)


def site(name, prior, *shape):
    return pyro.sample(name, prior.expand(shape).to_event(len(shape)))


def rate(*shape):
    return site("rate", dist.Gamma(3.0, 0.5), *shape)


def set_up(durations, **options):
    """Return the plan, a chain and the statistics of a two-class model with these durations."""

    def model(data, lengths):
        even, emission = (
            torch.full((2, 2), 0.5),
            LinearGaussian(torch.ones(12, 1), torch.zeros(2, 1, 1), 1.0),
        )
        bounds = {"min_duration": 2, "max_duration": 12, "lengths": lengths}
        pyro.sample(
            "obs",
            HiddenSemiMarkov(even[0], even, durations(), emission, **bounds, **options),
            obs=data,
        )

    bound_model = BoundModel(model, torch.zeros(int(LENGTHS.sum()), 1), LENGTHS)
    chain = Chain.from_trace(bound_model, initial_trace(bound_model))
    plan = make_plan(bound_model, chain.values, {})
    sampler = Sampler(
        plan, chain.trace().hsmm.make_frames(bound_model.data, None), LENGTHS, Shards(False)
    )
    (statistics,) = sampler.total_statistics(random_start(sampler, [chain]))
    return plan, chain, statistics


CASES = {
    "for each class": (lambda: dist.Poisson(rate(2)), {}),
    "both ends censored": (lambda: dist.Poisson(rate(2)), {"censored": "both"}),
    "shared": (lambda: dist.Poisson(rate()), {"censored": "both"}),
    "for each group": (lambda: dist.Poisson(rate(2, 1)), {"groups": [0, 1, 0]}),
    "bounded": (lambda: dist.Poisson(site("rate", dist.Uniform(1.0, 9.0), 2)), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_update_leaves_the_conditional_invariant(name):
    """Updating draws from the exact conditional must not change their first two moments."""
    durations, options = CASES[name]
    plan, chain, statistics = set_up(durations, **options)
    (update,) = plan.updates
    assert isinstance(update, DurationResampling)

    # Tabulate the conditional of the site's first element.
    grid = torch.linspace(1.01, 8.99 if name == "bounded" else 16, 200)
    values = chain.values["rate"].flatten().repeat(len(grid), 1)
    values[:, 0] = grid
    values = values.view(-1, *chain.values["rate"].shape)
    ends, num_draws = [], 300
    with distribution_validation(False):
        traces = [chain.bound_model.execute({"rate": value}) for value in values]
        probs = torch.stack([log_joint(trace, statistics) for trace in traces]).softmax(0)
        starts = torch.multinomial(probs, num_draws, replacement=True)
        for index in starts:
            moved = Chain.from_trace(chain.bound_model, traces[index])
            update.apply(moved, statistics, tune=False)
            ends.append(moved.values["rate"].flatten()[0])
    before, after = (draws - probs @ grid for draws in (grid[starts], torch.stack(ends)))
    assert ((after - before).abs() > 1e-6).double().mean() > 0.7  # standing still is invariant too
    for change in (after - before, after**2 - before**2):
        assert change.mean().abs() < CRITICAL_Z * change.std() / num_draws**0.5


def test_tuning_makes_strongly_correlated_sites_mix():
    """A Gamma's shape and rate lie on a narrow ridge, along which the mean duration is constant."""
    vague = dist.LogNormal(1.0, 2.0)
    plan, chain, statistics = set_up(lambda: dist.Gamma(site("a", vague, 2), site("b", vague, 2)))
    counts = 400 * dist.Gamma(12.0, 2.0).log_prob(torch.arange(2.0, 13)).exp().expand(2, -1)
    (update,) = plan.updates
    draws = []
    with distribution_validation(False):
        for step in range(180):
            update.apply(chain, statistics._replace(duration=counts), tune=step < 30)
            draws.append(torch.stack([chain.values["a"][0], chain.values["b"][0]]).log())
    draws = torch.stack(draws[30:])
    assert draws.T.corrcoef()[0, 1] > 0.9
    assert torch.stack([draws[1:, 0], draws[:-1, 0]]).corrcoef()[0, 1] < 0.7
    assert abs(draws[:, 0].mean() - torch.tensor(12.0).log()) < draws[:, 0].std()


@pytest.mark.parametrize(
    "durations",
    [
        lambda: dist.Poisson(rate(2).cumsum(-1)),
        lambda: dist.Poisson(rate(2).flip(0)),
        lambda: dist.Poisson(rate(2)[[0, 0]]),
        lambda: dist.Poisson(rate(3)[:2]),
        lambda: dist.Poisson(site("rate", dist.Gamma(3.0, site("b", dist.Gamma(2.0, 4.0))), 2)),
    ],
    ids=["coupled", "swapped", "indexed", "another shape", "hyperprior"],
)
def test_sites_that_do_not_act_class_by_class_get_hamiltonian_moves(durations):
    plan, chain, _ = set_up(durations)
    resampled = plan.sites_updated_by(DurationResampling)
    assert resampled == (["rate"] if "b" in chain.values else [])
    assert "Hamiltonian" in str(plan)


def test_a_coupling_that_only_appears_later_is_an_error():
    def durations():
        value = rate(2)
        return dist.Poisson(value + (value.flip(-1) - 1000).relu())

    plan, chain, statistics = set_up(durations)
    (update,) = plan.updates
    chain.set("rate", torch.tensor([1005.0, 5.0]))
    chain.tuning["rate"] = torch.full((2, 1, 1), 1e-5)
    with pytest.raises(ValueError, match="its own class only"):
        for _ in range(5):
            update.apply(chain, statistics, tune=False)
