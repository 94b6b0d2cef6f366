"""Params and networks: fixed with a note, or learnt by Monte Carlo EM."""

import copy

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroParam
from variants import observe

from pyro_rffhsmm import BlockedGibbs, ExactFeatures, LinearGaussian, load

TRUE = dist.Normal(torch.tensor([-2.0, 2.0])[:, None, None] + torch.arange(4.0)[:, None] / 3, 0.3)


def adam(rate=0.05):
    return pyro.optim.Adam({"lr": rate})


def network():
    return torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))


def neural(net, **options):
    def model(data, lengths):
        own = net if isinstance(net, PyroModule) else pyro.module("net", net, **options)
        loc = own(torch.arange(4.0)[:, None] / 4).T[..., None]
        observe(data, lengths, dist.Normal(loc, 0.3).to_event(1))

    return model


@pytest.fixture
def data():
    return observe(None, [150], TRUE.to_event(1))


def test_without_an_optimiser_they_are_listed_and_noted(data):
    sampler = BlockedGibbs(neural(network()))
    assert "net$$$0.weight  fixed (a param; pass optim=" in str(sampler.plan(data))
    with pytest.warns(UserWarning, match=r"net\$\$\$0.weight.*were not learnt.*optim="):
        sampler.run(data, 2)


@pytest.mark.parametrize("kind", ["module", "updating module", "PyroModule"])
def test_a_neural_template_trains(kind, data, tmp_path):
    def build():
        net = network()
        if kind == "PyroModule":
            pyro.nn.module.to_pyro_module_(net)
        return net, neural(net, update_module_params=kind == "updating module")

    net, model = build()
    before = copy.deepcopy(net.state_dict())
    result = BlockedGibbs(model, 2, optim=adam()).run(data, 20)
    truth = pyro.poutine.trace(observe).get_trace(data, [150], TRUE.to_event(1)).log_prob_sum()
    assert result.log_likelihood[:, -1].min() > truth - 5  # the best fit is a little above it
    assert result.notes == [] and not pyro.get_param_store().keys()
    torch.testing.assert_close(net.state_dict(), before, rtol=0, atol=0)
    assert all(torch.equal(draws[0, 0], draws[1, -1]) for draws in result.samples.values())

    result.save(tmp_path / "model.pt")  # the file holds what was learnt, for an untrained network
    loaded = load(tmp_path / "model.pt", build()[1])
    assert loaded.held_out(data).equals(result.held_out(data))


def test_a_kernel_is_learnt_with_the_weights_integrated_out(float64):
    """One class of one duration: EM must find the maximum of a dense marginal likelihood."""
    basis, positions = ExactFeatures(), torch.arange(4.0)
    data = (basis(positions, 2.0) @ torch.randn(4, 30)).repeat(3, 1) + torch.randn(12, 30) / 4

    def model(data, lengths):
        scale = pyro.param("scale", torch.tensor(0.5), dist.constraints.positive)
        weights = pyro.sample("weights", dist.Normal(0.0, 1.0).expand([1, 4, 30]).to_event(3))
        emission = LinearGaussian(basis(positions, scale), weights, 16.0)
        observe(data, lengths, emission, duration=dist.Delta(torch.tensor(4.0)))

    grid = torch.linspace(0.5, 4, 351)
    covariance = basis.covariance(positions.repeat(3), grid) + torch.eye(12) / 16
    evidence = dist.MultivariateNormal(torch.zeros(12), covariance).log_prob(data.T[:, None]).sum(0)
    sampler = BlockedGibbs(model, optim=adam())
    assert "in warm-up, with weights integrated out" in str(sampler.plan(data))
    found = sampler.run(data, 40, search=False).samples["scale"][0, -1]
    assert float(found) == pytest.approx(float(grid[evidence.argmax()]), abs=0.02)


def test_parameters_that_a_distribution_holds_and_constrained_ones(data):
    class Own(PyroModule):
        def __init__(self):
            super().__init__()
            self.weights = torch.nn.Parameter(torch.randn(2, 4, 1))
            self.precision = PyroParam(torch.tensor(1.0), dist.constraints.positive)

        def forward(self, data, lengths):
            observe(data, lengths, LinearGaussian(torch.eye(4), self.weights, self.precision))

    model = Own()
    before = copy.deepcopy(model.state_dict())
    samples = BlockedGibbs(model, optim=adam(0.1), optim_steps=20).run(data, 30).samples
    assert float(samples["precision"][0, -1]) == pytest.approx(1 / 0.09, rel=4 * (2 / 150) ** 0.5)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_unfinished_learning_is_noted_and_resumes_from_a_checkpoint(data, tmp_path):
    sampler = BlockedGibbs(neural(network()), optim=adam(1e-3), optim_steps=2)
    options = {"search": False, "checkpoint": tmp_path / "run.pt"}
    with pytest.warns(UserWarning, match="had not converged when warm-up ended"):
        first = sampler.run(data, 40, **options)
    torch.testing.assert_close(sampler.run(data, 40, **options).samples, first.samples)
    with pytest.raises(ValueError, match="other data, model or settings"):
        BlockedGibbs(sampler.model, optim=adam(1e-2), optim_steps=2).run(data, 40, **options)


def test_a_torch_optimiser_is_refused():
    with pytest.raises(TypeError, match=r"pyro\.optim"):
        BlockedGibbs(neural(network()), optim=torch.optim.Adam(network().parameters()))
