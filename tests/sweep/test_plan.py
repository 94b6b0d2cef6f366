"""What the sampler makes of a model, and that Pyro's own tools run it too."""

import pyro
import pyro.distributions as dist
import pytest
import torch
import variants
from cases import assert_mean, assert_same_means
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.infer.inspect import get_dependencies, get_model_relations
from pyro.infer.reparam import DiscreteCosineReparam, LocScaleReparam
from variants import draw_weights, features, observe

from pyro_rffhsmm import BlockedGibbs, HiddenSemiMarkov, LinearGaussian, load

DATA = torch.tensor(
    [[0.9, 1.4, 0.2, -1.1, -0.6, 0.3, 1.2], [0.1, -0.5, 0.8, 1.0, 0.2, -0.9, 0.4]]
).T


def method(model, site):
    plan = BlockedGibbs(model).plan(DATA)
    return " ".join(line for line in str(plan).splitlines() if line.startswith(site))


@pytest.mark.parametrize(
    ("name", "site", "expected"),
    [
        ("default", "weights", "conjugate Normal"),
        ("default", "transition", "conjugate Dirichlet"),
        ("diagonal noise", "precision", "conjugate Gamma"),
        ("full noise", "precision", "conjugate Wishart"),
        ("laplace prior", "weights", "mixture of Normals"),
        ("spike and slab", "weights", "mixture of Normals"),
        ("uniform prior", "weights", "the emission's curvature"),
        ("counts", "weights", "the emission's curvature"),
        ("horseshoe", "local", "redrawn from a few tries, with weights integrated out"),
        ("discrete spike", "slab", "redrawn from a few tries"),
        ("discrete scales", "wide", "enumeration, with weights integrated out"),
        ("scale hyperprior", "weights", "conjugate Normal"),
        ("scale hyperprior", "scale", "with weights integrated out"),
        ("hierarchical", "popularity", "with initial, transition integrated out"),
        ("no self-transition", "weights", "conjugate Normal"),
        ("doubled weights", "weights", "Hamiltonian"),
        ("weights feed the noise", "weights", "it also feeds precision"),
        ("changed transition", "transition", "Hamiltonian"),
    ],
)
def test_plan(name, site, expected):
    assert expected in method(variants.VARIANTS[name](), site)


def unwatched(weights):
    with torch._C.DisableTorchFunction():  # as in compiled code
        return weights.sum()


def write_into(weights):
    buffer = torch.zeros(3)
    buffer[1:][0] = weights.sum()
    return buffer.sum()


@pytest.mark.parametrize(
    "use",
    [
        lambda w: w.sum(),
        lambda w: w.detach().sum(),
        lambda w: w.data.sum(),
        lambda w: (w > 0).float().sum(),
        lambda w: torch.tensor(float(w.sum())),
        lambda w: torch.tensor(w.numpy().sum()),
        lambda w: torch.tensor(1.0 if w.sum() > 0 else 0.0),
        write_into,
        lambda w: torch.vmap(torch.sum)(w).sum(),
        unwatched,
    ],
)
def test_no_use_of_the_weights_goes_unseen(use):
    def model(data, lengths):
        weights = draw_weights()
        pyro.factor("extra", use(weights))
        observe(data, lengths, LinearGaussian(features(), weights, 1.0))

    assert "Hamiltonian" in method(model, "weights")


def moments(samples):
    weights = samples["weights"].mean(2).flatten(2)  # over classes, whose order is arbitrary
    others = [
        value.flatten(2).mean(2, keepdim=True).log()
        for name, value in samples.items()
        if name == "precision"
    ]
    return torch.cat([weights, samples["weights"].square().mean((2, 3)), *others], 2)


@pytest.mark.parametrize("extra", ["factor", "observation", "scale"])
@pytest.mark.slow
def test_terms_that_amount_to_a_known_prior(extra):
    """Each turns N(0, 1) weights into N(0.8, 1/2), which is conjugate when written so."""

    def disguised(data, lengths):
        if extra == "scale":
            with poutine.scale(scale=2.0):
                weights = pyro.sample(
                    "weights", dist.Normal(0.8, 1.0).expand([2, 2, 2]).to_event(3)
                )
        else:
            weights = draw_weights()
        if extra == "factor":
            pyro.factor("pull", -0.5 * (weights - 1.6).square().sum())
        if extra == "observation":
            pyro.sample(
                "seen", dist.Normal(weights, 1.0).to_event(3), obs=torch.full((2, 2, 2), 1.6)
            )
        observe(data, lengths, LinearGaussian(features(), weights, 1.0))

    def plain(data, lengths):
        weights = pyro.sample("weights", dist.Normal(0.8, 0.5**0.5).expand([2, 2, 2]).to_event(3))
        observe(data, lengths, LinearGaussian(features(), weights, 1.0))

    runs = [BlockedGibbs(m).run(DATA, 500, num_warmup=50, search=False) for m in (disguised, plain)]
    assert_same_means(*(moments(run.samples) for run in runs))


@pytest.mark.slow
def test_gibbs_and_nuts_agree():
    model = poutine.condition(
        variants.paper(precision_prior=dist.Gamma(4.0, 2.0)),
        {"initial": torch.tensor([0.5, 0.5]), "transition": torch.tensor([[0.3, 0.7], [0.7, 0.3]])},
    )
    gibbs = BlockedGibbs(model).run(DATA, 800, num_warmup=50, max_draws=2000, search=False)
    assert set(gibbs.samples) == {"weights", "precision"}
    nuts = MCMC(NUTS(model, max_tree_depth=4), 180, 60, disable_progbar=True)
    nuts.run(DATA, torch.tensor([7]))
    assert_same_means(moments(gibbs.samples), moments(nuts.get_samples(group_by_chain=True)))


def test_svi_and_predictive():
    model, arguments = (
        variants.paper(precision_prior=dist.Gamma(4.0, 2.0)),
        (DATA * 3, torch.tensor([7])),
    )
    with pyro.get_param_store().scope():
        guide, elbo = (
            AutoNormal(model),
            Trace_ELBO(num_particles=16, vectorize_particles=True, max_plate_nesting=0),
        )
        svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.1}), elbo)
        losses = torch.tensor([svi.step(*arguments) for _ in range(40)])
        assert losses[-10:].mean() < losses[0] - 5 * losses[-10:].std()
        for parallel in (False, True):
            drawn = Predictive(model, guide=guide, num_samples=3, parallel=parallel)(None, [7])
            assert drawn["obs"].shape == (3, 7, 2) and drawn["obs"].isfinite().all()


def switch(data, lengths):
    on = pyro.sample("on", dist.Bernoulli(0.5))
    observe(data, lengths, LinearGaussian(features(), draw_weights(), 0.01 + on))


def test_a_users_update():
    def enumerate_both(state):
        return dist.Bernoulli(
            logits=state.log_joint(torch.ones(())) - state.log_joint(torch.zeros(()))
        ).sample()

    sampler = BlockedGibbs(switch, updates={"on": enumerate_both})
    assert "the user's update" in str(sampler.plan(DATA))
    assert sampler.run(DATA, 18).samples["on"].all()  # the odds for unit noise are some e**25


def test_a_sparse_simplex_in_float32():
    def model(data, lengths):
        pyro.sample("unused", dist.Dirichlet(torch.full((3,), 0.1)))
        observe(data, lengths, dist.Normal(torch.zeros(2, 4, 2), 1.0).to_event(1))

    logs = BlockedGibbs(model).run(DATA, 400, num_warmup=40, search=False).samples["unused"].log()
    exact = dist.Dirichlet(torch.full((3,), 0.1).double()).sample((1, 4000)).log()
    assert_same_means(logs, exact)


def test_a_param_is_kept_with_the_result():
    def model(data, lengths):
        basis = pyro.param("basis", lambda: torch.randn(4, 2))
        observe(data, lengths, LinearGaussian(basis, draw_weights(), 1.0))

    result = BlockedGibbs(model, seed=1).run(DATA, 2)
    assert result.held_out_log_likelihood(DATA) == pytest.approx(
        float(result.log_likelihood[0, -1])
    )


def test_a_model_that_reads_its_data(tmp_path):
    def model(data, lengths):
        observe(data, lengths, LinearGaussian(features(), draw_weights(), 1 / data.var(0)))

    result = BlockedGibbs(model).run(DATA, 2)
    result.save(tmp_path / "model.pt")
    assert torch.equal(load(tmp_path / "model.pt", model).predict(DATA)[0], result.predict(DATA)[0])
    with pytest.raises(ValueError, match="computes parameters from its data"):
        result.simulate([5])


def test_vague_and_mixture_priors():
    def model(data, lengths):
        scale = pyro.sample("tightness", dist.Gamma(1e-3, 1e-3)).rsqrt()
        slab = dist.Normal(0.0, scale * torch.tensor([0.1, 1.0]))
        variants.paper(weight_prior=dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), slab))(
            data, lengths
        )

    assert "mixture of Normals" in method(model, "weights")
    assert BlockedGibbs(model, 2).run(DATA * 3, 4, search=True).samples["tightness"].min() > 1e-6


def test_a_discrete_choice_of_emission():
    def model(data, lengths):
        heavy, loc = pyro.sample("heavy", dist.Bernoulli(0.7)), torch.zeros(2, 4, 2)
        observe(data, lengths, (dist.Laplace if heavy else dist.Normal)(loc, 1.0).to_event(1))

    def log_joint(heavy):
        fixed = poutine.condition(model, {"heavy": torch.tensor(heavy)})
        return poutine.trace(fixed).get_trace(DATA, [7]).log_prob_sum()

    draws = BlockedGibbs(model, 2).run(DATA, 200, num_warmup=1, search=False).samples["heavy"]
    assert_mean(draws, (log_joint(1.0) - log_joint(0.0)).sigmoid())


@pytest.mark.parametrize("seed", range(3))
def test_a_site_that_bounds_a_slice(seed):
    def model(data, lengths):
        count, scale = (
            pyro.sample("count", dist.Categorical(torch.ones(2))),
            torch.full((2, 1), 0.01),
        )
        scale[: 2 * count] = 3.0
        observe(data, lengths, LinearGaussian(features(), draw_weights(scale), 1.0))

    draws = BlockedGibbs(model, seed=seed).run(DATA + 6, 18).samples["count"]
    assert draws.all()  # weights near zero would miss every frame by six deviations


def scaled_by(prior, act):
    def model(data, lengths):
        scale = act(pyro.sample("local", prior.expand([2, 2, 2]).to_event(3)))
        observe(data, lengths, LinearGaussian(features(), draw_weights(scale), 1.0))

    return model


def test_elements_are_redrawn_only_where_that_is_right():
    prior = dist.Uniform(0.5, 1.0)
    assert "redrawn" in method(scaled_by(prior, lambda x: 1e-5 * x), "local")
    assert "redrawn" not in method(scaled_by(prior, lambda x: 1e-5 * x.cumprod(1)), "local")
    assert "redrawn" not in method(scaled_by(prior.mask(False), lambda x: x), "local")


def test_a_mask_that_a_site_may_change():
    def model(data, lengths):
        with poutine.mask(mask=pyro.sample("on", dist.Bernoulli(0.999)).bool()):
            variants.draw_transition()
            weights = draw_weights()
        observe(data, lengths, LinearGaussian(features(), weights, 1.0))

    assert "Hamiltonian" in method(model, "weights")


def test_a_pole_of_a_prior_does_not_freeze_the_chain():
    def model(data, lengths):
        pyro.sample("share", dist.Beta(1.0, 0.1))
        pyro.sample("other", dist.Normal(0.0, 1.0))
        variants.paper()(data, lengths)

    samples = BlockedGibbs(model, 2).run(DATA, 40, search=False).samples
    assert samples["share"].max() < 1 and (samples["other"].std(1) > 0).all()


def with_level(data, lengths, prior=None):
    level = pyro.sample("level", prior or dist.Normal(0.0, 1.0))
    observe(data, lengths, dist.Normal(level.expand(1, 4, 2), 1.0).to_event(1))


def test_an_improper_prior():
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    sampler = BlockedGibbs(lambda data, lengths: with_level(data, lengths, flat))
    draws = sampler.run(DATA + 50, 150, num_warmup=10).samples["level"] - 50 - DATA.mean()
    assert_mean(draws, 0.0)
    assert_mean(draws.square(), 1 / 14)


def test_handlers_around_the_sampler():
    value = {"level": torch.tensor(0.3)}
    with poutine.condition(data=value):
        assert "fixed (conditioned)" in str(BlockedGibbs(with_level).plan(DATA))
        result = BlockedGibbs(with_level).run(DATA, 2)
    expected = dist.Normal(0.3, 1.0).log_prob(DATA).sum()
    assert result.held_out_log_likelihood(DATA) == pytest.approx(expected)
    guide = poutine.trace(lambda: pyro.sample("level", dist.Normal(0.0, 1.0))).get_trace()
    with poutine.replay(trace=guide), pytest.raises(ValueError, match=r"replaces .* 'level'"):
        BlockedGibbs(with_level).run(DATA, 2)


@pytest.mark.parametrize("reparam", [LocScaleReparam(0.0), DiscreteCosineReparam()])
def test_a_reparametrised_site_is_among_the_samples(reparam):
    base = variants.paper(weight_prior=dist.Normal(1.0, 0.5))
    model = poutine.reparam(base, {"weights": reparam})
    runs = [BlockedGibbs(m).run(DATA, 150, num_warmup=20, search=False) for m in (model, base)]
    assert_same_means(*(moments(run.samples) for run in runs))


def test_pyro_sees_the_parents_of_the_observed_site():
    model, parents = variants.paper(), {"initial", "transition", "weights"}
    assert set(get_model_relations(model, (DATA, [7]))["sample_sample"]["obs"]) == parents
    assert set(get_dependencies(model, (DATA, [7]))["prior_dependencies"]["obs"]) >= parents


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_traced_log_prob_holds_at_other_values():
    def log_prob(transition, weights, precision):
        emission = LinearGaussian(features(), weights, precision)
        return poutine.trace(observe).get_trace(DATA, [7], emission, transition).log_prob_sum()

    traced = torch.jit.trace(
        log_prob, (torch.ones(2, 2) / 2, torch.zeros(2, 2, 2), torch.ones(2, 2))
    )
    others = torch.tensor([[0.0, 1.0], [0.3, 0.7]]), torch.randn(2, 2, 2), torch.rand(2, 2) + 1
    torch.testing.assert_close(traced(*others), log_prob(*others))


def unbounded_count(data, lengths):
    variants.paper(precision=1 + pyro.sample("count", dist.Poisson(3.0)))(data, lengths)


def switch_of_bounds(data, lengths):
    both = pyro.sample("both", dist.Bernoulli(0.5))
    variants.paper(censored="both" if both else "end")(data, lengths)


def in_a_plate(data, lengths):
    emission = LinearGaussian(features(), draw_weights(), 1.0)
    with pyro.plate("copies", 2):
        observe(data, lengths, emission)


def subsampled(data, lengths):
    with pyro.plate("rows", 10, subsample_size=2):
        pyro.sample("x", dist.Normal(0.0, 1.0))


def shifted_data(data, lengths):
    shift = pyro.sample("shift", dist.Normal(0.0, 1.0))
    observe(data - shift, lengths, LinearGaussian(features(), draw_weights(), 1.0))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (unbounded_count, "'count'.*updates="),
        (
            poutine.block(variants.paper(), hide=["weights"]),
            "poutine.block hides the site 'weights'",
        ),
        (switch_of_bounds, "'both' changes the number of classes, the bounds"),
        (
            lambda data, lengths: variants.paper()(DATA.clone(), lengths),
            "does not observe its data",
        ),
        (lambda *data: variants.paper(precision=torch.rand(()))(*data), "differs between runs"),
        (in_a_plate, "'obs' has batch shape"),
        (subsampled, "'rows' subsamples"),
        (shifted_data, "depends on the site 'shift'"),
        (poutine.scale(variants.paper(), 0.5), "'obs' is scaled"),
        (poutine.uncondition(variants.paper()), "'obs' is not observed"),
        (lambda data, lengths: draw_weights(), f"exactly one {HiddenSemiMarkov.__name__}"),
    ],
)
def test_what_cannot_be_run_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        BlockedGibbs(model).run(DATA, 2)
