"""The held-out likelihood against a closed form, and in the data's units."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from variants import observe

from pyro_rffhsmm import RFFHSMM, BlockedGibbs, plots

MODEL = RFFHSMM(1, 8, 8, 8, num_features=8, lengthscale=2.0, num_channels=4)


def evidence(data):
    """One class of one duration is a linear regression."""
    features = MODEL.features(torch.arange(8.0)).repeat(len(data) // 8, 1)
    covariance = features @ features.T + torch.eye(len(data)) / 10
    return dist.MultivariateNormal(0 * data[:, 0], covariance).log_prob(data.T).sum()


@pytest.mark.slow
def test_the_error_covers_the_exact_answer(float64):
    train, *tests = MODEL(None, [640]).split([160, 8, 8, 64, 400])
    exact = [float(evidence(torch.cat([train, test])) - evidence(train)) for test in tests]
    result = BlockedGibbs(MODEL).run(train, 210, num_warmup=10, search=False)
    few, many = result.held_out(tests), result.held_out(tests, num_draws=200)
    assert few["draws"].tolist() == [24] * 4 and many["frames"].tolist() == [8, 8, 64, 400]
    for table in (few, many):
        assert ((table["log_likelihood"] - exact).abs() < 4 * table["error"]).all()
    assert (many["error"][:2] < 0.2).all() and (many["error"][:2] < few["error"][:2]).all()

    with pytest.warns(UserWarning, match="probably too low.*num_draws"):
        assert result.held_out_log_likelihood(tests) == few["log_likelihood"].sum()
    with warnings.catch_warnings(action="error"):
        assert result.held_out_log_likelihood(tests[0], 200) == pytest.approx(exact[0], abs=0.8)


def levels(family):
    loc = pyro.sample("level", dist.Normal(3.0, 1.0)) + torch.tensor([0.0, 1.0])
    return family(loc[:, None, None].expand(2, 4, 1), 0.3).to_event(1)


def test_a_model_that_transforms_its_data():
    def lognormal(data, lengths):
        return observe(data, lengths, levels(dist.LogNormal))

    def fit(transform):
        return BlockedGibbs(lambda x, n: observe(transform(x), n, levels(dist.Normal))).run(
            train, 10
        )

    train, test = lognormal(None, [60, 60]).split(60)
    test[7] = torch.nan
    logged, same = fit(torch.log), BlockedGibbs(lognormal).run(train, 2)
    same.fitted.latent = logged.fitted.latent
    assert logged.held_out_log_likelihood(test) == pytest.approx(same.held_out_log_likelihood(test))
    with pytest.raises(ValueError, match="cannot be undone to simulate"):
        logged.simulate([9])
    with pytest.raises(ValueError, match="cannot be undone to draw"):
        plots.plot_template(logged, 0)
    with pytest.raises(ValueError, match="not value by value"):
        fit(lambda x: x - x.nanmean()).held_out(test)
    assert fit(lambda x: x[:, :1].clone()).simulate([9])[0][0].shape == (9, 1)
