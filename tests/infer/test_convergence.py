"""A valid move may never arrive: from the default start, runs must end where the truth leads."""

import pyro
import pyro.distributions as dist
import pytest
import torch
import variants
from cases import assert_same_means

from pyro_rffhsmm import BlockedGibbs
from pyro_rffhsmm.metrics import normalized_hamming_distance

LENGTHS = [200] * 8
# Priors that the data contradict, and data far from where a chain starts: (model, data's model).
STRAINED = {
    "tight laplace": lambda: (
        variants.paper(weight_prior=dist.Laplace(0.0, 0.02)),
        variants.paper(),
    ),
    "student far away": lambda: (
        far_away,
        pyro.condition(far_away, {"level": torch.tensor(400.0)}),
    ),
}


def far_away(data, lengths):
    loc = (
        pyro.sample("level", dist.Normal(0.0, 300.0))
        + variants.features() @ variants.draw_weights()
    )
    return variants.observe(data, lengths, dist.StudentT(4.0, loc, 0.3).to_event(1))


@pytest.fixture(autouse=True)
def realistic():
    with variants.realistic():
        yield


def simulate(model):
    """Recordings, and the sites' true values as `init` for one chain."""
    trace = pyro.poutine.trace(model).get_trace(None, LENGTHS)
    trace = pyro.poutine.util.prune_subsample_sites(trace)
    sites = {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}
    data = sites.pop("obs")["value"]
    latent = {name: site for name, site in sites.items() if not site["infer"].get("_deterministic")}
    return data, {name: site["value"][None] for name, site in latent.items()}


def summaries(result, sites):
    """For each draw, what does not depend on how the classes are numbered."""
    count = result.samples["weights"].size(1)
    sizes = [result.samples[name].reshape(1, count, -1).abs().asinh().mean(2) for name in sites]
    return torch.stack([result.log_likelihood[:, -count:], *sizes], 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*variants.VARIANTS, *STRAINED])
def test_the_default_start_ends_where_the_truth_does(name):
    model, source = STRAINED[name]() if name in STRAINED else (variants.VARIANTS[name](),) * 2
    data, truth = simulate(source)
    if "missing" in name:
        data[torch.rand_like(data) < 0.1] = torch.nan
    data = data.split(LENGTHS)
    found = BlockedGibbs(model).run(data)
    # Under a bounded prior the likelihood wanders for tens of sweeps, which a short run would hide.
    sweeps, warmup = (100, 50) if name == "uniform prior" else (60, 15)
    expected = BlockedGibbs(model, seed=1).run(data, sweeps, num_warmup=warmup, init=truth)
    # The weights alone may be spread over ways to make one template; the likelihood covers them.
    sites = [site for site in truth if site != "weights"]
    assert_same_means(summaries(found, sites), summaries(expected, sites), deviations=5)
    assert normalized_hamming_distance(found.predict(data), expected.predict(data)) < 0.05
    if name in ("counts", "coins", "student", "plain normal"):
        assert found.diagnostics["ess"]["weights"] >= 50 / 4


def test_a_heavy_tailed_prior_leaves_no_chain_at_an_outlier():
    """One class of one duration is a plain regression, on which the prior hardly bears."""

    def model(prior):
        return variants.RFFHSMM(1, 30, 30, 30, weight_prior=prior, num_channels=6)

    data = model(dist.Normal(0.0, 1.0))(None, [600])
    normal, cauchy = (
        BlockedGibbs(model(prior), 3).run(data, 30, search=False).log_likelihood[:, 15:]
        for prior in (dist.Normal(0.0, 1.0), dist.Cauchy(0.0, 1.0))
    )
    assert ((cauchy.mean(1) - normal.mean()).abs() < 2 * normal.std()).all()
