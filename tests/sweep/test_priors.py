"""Priors that are swapped in by name."""

import pyro
import pyro.distributions as dist
import pytest
import torch
import variants

from pyro_rffhsmm import RFFHSMM, BlockedGibbs, MotionModel, adapt, datasets, load
from pyro_rffhsmm.sweep.priors import with_priors

DATA = datasets.gestures(2, 5, num_classes=3)


def test_a_swapped_prior_gives_the_run_of_a_model_that_states_it():
    prior = dist.Laplace(0.1, 0.3)
    swapped = BlockedGibbs(RFFHSMM(3, 15, 20, 30), priors={"weights": prior})
    stated = BlockedGibbs(RFFHSMM(3, 15, 20, 30, weight_prior=prior))
    assert "mixture of Normals" in str(swapped.plan(DATA))
    assert torch.equal(*(each.run(DATA, 3).samples["weights"] for each in (swapped, stated)))


@pytest.mark.parametrize(
    "prior",
    [
        dist.Normal(torch.tensor([1.0, -1.0]), 2.0),
        dist.Normal(torch.tensor([1.0, -1.0]), 2.0).expand([3, 2, 2]).to_event(3),
        dist.MultivariateNormal(torch.tensor([1.0, -1.0]), 4 * torch.eye(2)),
    ],
)
def test_a_prior_is_broadcast_to_a_site_inside_a_plate(prior):
    model = with_priors(variants.no_self_transition, {"weights": prior})
    site = pyro.poutine.trace(model).get_trace(None, [9]).nodes["weights"]
    assert (site["fn"].batch_shape, site["fn"].event_shape) == ((3,), (2, 2))
    expected = dist.Normal(torch.tensor([1.0, -1.0]), 2.0).log_prob(site["value"]).sum((1, 2))
    torch.testing.assert_close(site["fn"].log_prob(site["value"]), expected)


@pytest.mark.parametrize(
    ("priors", "error", "message"),
    [
        ({"weight": dist.Normal(0.0, 1.0)}, ValueError, "'initial', 'transition', 'weights'"),
        ({"obs": dist.Normal(0.0, 1.0)}, ValueError, "latent sites are"),
        ({"weights": dist.Normal(torch.zeros(7), 1.0)}, ValueError, r"broadcasts to \(3, 20, 3\)"),
        ({"transition": dist.Beta(1.0, 1.0)}, ValueError, "has a Dirichlet prior"),
        ({"weights": dist.Laplace}, TypeError, "from pyro.distributions"),
        (dist.Normal(0.0, 1.0), TypeError, "names of sites"),
    ],
)
def test_a_prior_that_cannot_be_used_is_refused(priors, error, message):
    with pytest.raises(error, match=message):
        BlockedGibbs(RFFHSMM(3, 15, 20, 30), priors=priors).run(DATA, 2)


@pytest.mark.parametrize(
    "prior",
    [
        dist.Logistic(0.0, 0.5),
        dist.MultivariateNormal(torch.zeros(3), precision_matrix=2 * torch.eye(3)),
        variants.mixture([0.0, 0.0], [0.1, 1.5]),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_a_file_holds_any_prior_that_pyro_can_build_from_its_arguments(prior, tmp_path):
    model = RFFHSMM(3, 15, 20, 30, num_features=3)
    result = BlockedGibbs(model, priors={"weights": prior}).run(DATA, 1)
    result.save(tmp_path / "fit.pt")
    weights = result.samples["weights"][0, 0]
    for given in (None, model):
        loaded = load(tmp_path / "fit.pt", given).model.priors["weights"]
        torch.testing.assert_close(loaded.log_prob(weights), prior.log_prob(weights))


def test_a_prior_that_a_file_cannot_hold_is_needed_only_to_fit_again(tmp_path):
    class Own(dist.Laplace):
        pass

    priors = {"weights": Own(0.0, 1.0)}
    result = BlockedGibbs(RFFHSMM(3, 15, 20, 30, num_features=3), priors=priors).run(DATA, 1)
    result.save(tmp_path / "fit.pt")
    loaded = load(tmp_path / "fit.pt")
    assert torch.equal(loaded.predict(DATA)[0], result.predict(DATA)[0])
    with pytest.raises(ValueError, match="could not hold the prior of 'weights'"):
        loaded.refit(DATA)
    with pytest.raises(ValueError, match="could not hold the prior of 'weights'"):
        adapt(loaded, DATA, "weights")
    refitted = loaded.refit(DATA, priors={"weights": dist.Normal(0.0, 0.001)})
    assert refitted.samples["weights"].abs().max() < 0.01


def test_a_prior_over_another_kind_of_matrix_is_refused():
    def plan(prior):
        return BlockedGibbs(MotionModel(3, 15, 20, 30), priors={"precision": prior}).plan(DATA)

    with pytest.raises(ValueError, match="of the kind PositiveDefinite"):
        plan(dist.LKJCholesky(3, 1.0))
    assert "Hamiltonian" in str(plan(dist.LKJ(3, 1.0)))  # a correlation matrix is positive definite
