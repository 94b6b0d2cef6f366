"""Models as a user would write them: tiny for exact tests, but of usual size in `realistic()`."""

from functools import partial
from unittest.mock import patch

import pyro
import pyro.distributions as dist
import torch

from pyro_rffhsmm import (
    RFFHSMM,
    HiddenSemiMarkov,
    LinearGaussian,
    MotionModel,
    RandomFourierFeatures,
    hierarchical_transitions,
)

C, M, D, SHORTEST, MEAN, LONGEST = 2, 2, 2, 2, 3, 4
S = 2  # groups
LENGTHSCALE, PRECISION = 2.0, 1.0
BASIS = RandomFourierFeatures(M, LENGTHSCALE, seed=1)


def realistic():
    """The paper's features, durations and noise."""
    sizes = {"S": 4, "C": 3, "M": 20, "D": 3, "SHORTEST": 15, "MEAN": 20, "LONGEST": 30}
    basis = RandomFourierFeatures(20, 4.0, seed=1)
    return patch.multiple(__name__, **sizes, LENGTHSCALE=4.0, PRECISION=10.0, BASIS=basis)


def features():
    return BASIS(torch.arange(float(LONGEST)))


def paper(**changes):
    flat = dist.Dirichlet(torch.ones(C))
    settings = {"initial_prior": flat, "transition_prior": flat, "precision": PRECISION} | changes
    return RFFHSMM(C, SHORTEST, MEAN, LONGEST, num_features=M, num_channels=D, **settings)


def draw_weights(scale=1.0):
    return pyro.sample("weights", dist.Normal(0.0, scale).expand([C, M, D]).to_event(3))


def draw_transition():
    return pyro.sample("transition", dist.Dirichlet(torch.ones(C, C)).to_event(1))


def observe(data, lengths, emission, transition=None, duration=None, initial=None, **options):
    classes = emission.batch_shape[-2]
    even = torch.full((classes, classes), 1 / classes)
    hsmm = HiddenSemiMarkov(
        even[0] if initial is None else initial,
        even if transition is None else transition,
        duration or dist.Poisson(float(MEAN)),
        emission,
        min_duration=SHORTEST,
        max_duration=LONGEST,
        lengths=lengths,
        **options,
    )
    return pyro.sample("obs", hsmm, obs=data)


def gaussian(weights):
    return LinearGaussian(features(), weights, PRECISION)


def scale_hyperprior(data, lengths):
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
    return observe(data, lengths, gaussian(draw_weights(scale)))


def horseshoe(data, lengths):
    overall = pyro.sample("overall", dist.HalfCauchy(0.5))
    local = pyro.sample("local", dist.HalfCauchy(1.0).expand([C, M, D]).to_event(3))
    return observe(data, lengths, gaussian(draw_weights(overall * local)))


def hyperprior_with_full_noise(data, lengths):
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
    precision = pyro.sample("precision", wishart())
    emission = LinearGaussian(features(), draw_weights(scale), precision_matrix=precision)
    return observe(data, lengths, emission)


def latent_lengthscale(data, lengths):
    lengthscale = pyro.sample("lengthscale", dist.Gamma(6.0, 6.0 / LENGTHSCALE))
    basis = BASIS(torch.arange(float(LONGEST)), lengthscale)
    return observe(data, lengths, LinearGaussian(basis, draw_weights(), 2 * PRECISION))


def student(data, lengths):
    emission = dist.StudentT(4.0, features() @ draw_weights(), PRECISION**-0.5)
    return observe(data, lengths, emission.to_event(1))


def counts(data, lengths):
    rate = PRECISION * (features() @ draw_weights(0.5)).exp()
    return observe(data, lengths, dist.Poisson(rate).to_event(1))


def counts_with_offset(data, lengths):
    offset = pyro.sample("offset", dist.Normal(0.0, 0.5))
    weights = pyro.sample("weights", dist.Laplace(0.0, 0.3).expand([C, M, D]).to_event(3))
    rate = PRECISION * (offset + features() @ weights).exp()
    return observe(data, lengths, dist.Poisson(rate).to_event(1))


def coins(data, lengths):
    logits = features() @ draw_weights(PRECISION**0.5)
    return observe(data, lengths, dist.Bernoulli(logits=logits).to_event(1))


def plain_normal(data, lengths):
    emission = dist.Normal(features() @ draw_weights(), PRECISION**-0.5)
    return observe(data, lengths, emission.to_event(1))


def hierarchical(data, lengths):
    initial, transition = hierarchical_transitions(C, concentration=2.0)
    return observe(data, lengths, gaussian(draw_weights()), transition, initial=initial)


def no_self_transition(data, lengths):
    with pyro.plate("classes", 3):
        transition = pyro.sample("transition", dist.Dirichlet(torch.tensor([1.0, 2.0])))
        weights = pyro.sample("weights", dist.Normal(0.0, 1.0).expand([M, D]).to_event(2))
    pyro.deterministic("templates", features() @ weights)
    precision = pyro.sample("precision", dist.Gamma(4.0, 4.0 / PRECISION))
    emission = LinearGaussian(features(), weights, precision)
    return observe(data, lengths, emission, transition, self_transitions=False)


def doubled_weights(data, lengths):
    return observe(data, lengths, gaussian(2 * draw_weights(0.5)))


def weights_feed_noise(data, lengths):
    weights = draw_weights()
    precision = 2 * PRECISION * weights[:, 0].sigmoid()
    return observe(data, lengths, LinearGaussian(features(), weights, precision))


def changed_transition(data, lengths):
    transition = (draw_transition() + torch.eye(C)) / 2
    emission = LinearGaussian(features(), draw_weights(), 2 * PRECISION)
    return observe(data, lengths, emission, transition)


def bounded_by_another_site(data, lengths):
    ceiling = pyro.sample("ceiling", dist.Uniform(1.0, 3.0))
    noise = pyro.sample("noise", dist.Uniform(0.5, ceiling)) / PRECISION**0.5
    return observe(data, lengths, dist.Normal(features() @ draw_weights(), noise).to_event(1))


def wishart_by_hand(data, lengths):
    precision = pyro.sample("precision", wishart())
    emission = dist.MultivariateNormal(features() @ draw_weights(), precision_matrix=precision)
    return observe(data, lengths, emission)


def discrete_scales(data, lengths):
    wide = pyro.sample("wide", dist.Bernoulli(0.5).expand([C, 1, D]).to_event(3))
    return observe(data, lengths, gaussian(draw_weights(0.6 + 0.6 * wide)))


def discrete_spike(data, lengths):
    slab = pyro.sample("slab", dist.Bernoulli(0.6).expand([C, M, D]).to_event(3))
    return observe(data, lengths, gaussian(draw_weights(0.05 + 1.2 * slab)))


def normal(name, scale, *shape, loc=0.0):
    return pyro.sample(name, dist.Normal(loc, scale).expand(shape).to_event(len(shape)))


def subjects(lengths):
    return torch.arange(len(lengths)) % S


def covariates(lengths):
    time = torch.arange(float(sum(lengths)))[:, None]
    return (time * torch.tensor([3.1, 0.7]) / MEAN).sin()


def autoregressive(data, lengths):
    bias, lags = normal("weights", 0.5, C, 1, D), normal("lags", 0.3 / D**0.5, C, 2, D, D)
    precision = pyro.sample("precision", wishart().expand([C]).to_event(1))
    constant = torch.ones(LONGEST, 1)
    emission = LinearGaussian(constant, bias, precision_matrix=precision, lag_weights=lags)
    return observe(data, lengths, emission, draw_transition())


def templates_plus_lags(data, lengths, prior=None):
    lags = pyro.sample("lags", (prior or dist.Normal(0.0, 0.3)).expand([1, 1, D, D]).to_event(4))
    precision = pyro.sample("precision", gamma().expand([C, D]).to_event(2))
    emission = LinearGaussian(features(), draw_weights(), precision, lag_weights=lags)
    return observe(data, lengths, emission)


def subject_offsets(data, lengths):
    who = torch.eye(S)[subjects(lengths)].repeat_interleave(torch.as_tensor(lengths), 0)
    offsets = normal("offsets", 3.0, S, D)
    emission = LinearGaussian(
        features(), draw_weights(), PRECISION, inputs=who, input_weights=offsets[None]
    )
    return observe(data, lengths, emission)


def hierarchical_templates(data, lengths):
    population = normal("population", 1.0, C, M, D)
    spread = pyro.sample("spread", dist.LogNormal(-1.2, 0.3).expand([1, 1, 1]).to_event(3))
    with pyro.plate("subjects", S):
        weights = pyro.sample("weights", dist.Normal(population, spread).to_event(3))
    return observe(data, lengths, gaussian(weights), groups=subjects(lengths))


def group_transitions(data, lengths):
    with pyro.plate("groups", S):
        initial = pyro.sample("initial", dist.Dirichlet(torch.ones(C)))
        transition = draw_transition()
        rate = pyro.sample("rate", rate_prior().expand([C]).to_event(1))
    parts = gaussian(draw_weights()), transition, dist.Poisson(rate), initial
    return observe(data, lengths, *parts, groups=subjects(lengths), censored="both")


def covariate_transitions(data, lengths):
    inputs = {"transition_inputs": covariates(lengths)}
    inputs["transition_weights"] = normal("effects", 1.5, 2, C)
    return observe(data, lengths, gaussian(draw_weights()), draw_transition(), **inputs)


def crossed_effects(data, lengths):
    """Terms of each class in each group, of each class, of each group, and of all."""
    population = normal("population", 1.0, C, M, D)
    with pyro.plate("subjects", S):
        weights = pyro.sample("weights", dist.Normal(population, 0.3).to_event(3))
        slopes = normal("slopes", 1.0, 1, 2, D)
    precision = pyro.sample("precision", wishart().expand([C]).to_event(1))
    regression = {"inputs": covariates(lengths), "input_weights": slopes}
    regression["lag_weights"] = normal("lags", 0.3, 1, 1, D, D)
    emission = LinearGaussian(features(), weights, precision_matrix=precision, **regression)
    return observe(data, lengths, emission, groups=subjects(lengths))


def counts_by_group(data, lengths):
    with pyro.plate("groups", S):
        level = normal("level", 0.5, 1, 1, D)
    rate = PRECISION * (level + features() @ draw_weights(0.5)).exp()
    return observe(data, lengths, dist.Poisson(rate).to_event(1), groups=subjects(lengths))


def wishart():
    return dist.Wishart(torch.tensor(D + 3.0), PRECISION * (0.1 + 0.15 * torch.eye(D)))


def gamma():
    return dist.Gamma(4.0, 3.0 / PRECISION)


def unequal():
    return dist.Normal(torch.linspace(0.7, -0.4, M)[:, None], torch.linspace(0.5, 1.2, D))


def mixture(locs, scales):
    parts = dist.Normal(torch.tensor(locs), torch.tensor(scales))
    return dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.6, 0.4])), parts)


def rate_prior():
    return dist.Gamma(float(MEAN), 1.0)


VARIANTS = {
    "default": paper,
    "unequal normal prior": lambda: paper(weight_prior=unequal()),
    "laplace prior": lambda: paper(weight_prior=dist.Laplace(0.3, 0.7)),
    "cauchy prior": lambda: paper(weight_prior=dist.Cauchy(0.0, 1.0)),
    "student prior": lambda: paper(weight_prior=dist.StudentT(3.0, 0.2, 0.8)),
    "spike and slab": lambda: paper(weight_prior=mixture([0.0, 0.0], [0.01, 1.5])),
    "two modes": lambda: paper(weight_prior=mixture([-1.0, 1.0], [0.3, 0.5])),
    "uniform prior": lambda: paper(weight_prior=dist.Uniform(-1.0, 2.0)),
    "positive weights": lambda: paper(weight_prior=dist.Exponential(1.0)),
    "logistic prior": lambda: paper(weight_prior=dist.Logistic(0.0, 0.6)),
    "horseshoe": lambda: horseshoe,
    "scale hyperprior": lambda: scale_hyperprior,
    "discrete scales": lambda: discrete_scales,
    "discrete spike": lambda: discrete_spike,
    "diagonal noise": lambda: paper(precision_prior=gamma()),
    "full noise": lambda: paper(precision_prior=wishart()),
    "full noise, unequal prior": lambda: paper(precision_prior=wishart(), weight_prior=unequal()),
    "full noise, laplace": lambda: paper(
        precision_prior=wishart(), weight_prior=dist.Laplace(0, 1)
    ),
    "full noise, hyperprior": lambda: hyperprior_with_full_noise,
    "durations": lambda: paper(duration_rate_prior=rate_prior()),
    "durations, both ends": lambda: paper(duration_rate_prior=rate_prior(), censored="both"),
    "lengthscale": lambda: latent_lengthscale,
    "student": lambda: student,
    "counts": lambda: counts,
    "counts with an offset": lambda: counts_with_offset,
    "coins": lambda: coins,
    "plain normal": lambda: plain_normal,
    "hierarchical": lambda: hierarchical,
    "no self-transition": lambda: no_self_transition,
    "missing, diagonal": lambda: paper(precision_prior=gamma()),
    "missing, full": lambda: paper(precision_prior=wishart()),
    "motion model": lambda: MotionModel(
        C, SHORTEST, MEAN, LONGEST, num_channels=D, noise_frames=6.0
    ),
    "wishart, not conjugate": lambda: wishart_by_hand,
    "doubled weights": lambda: doubled_weights,
    "weights feed the noise": lambda: weights_feed_noise,
    "changed transition": lambda: changed_transition,
    "bounded by another site": lambda: bounded_by_another_site,
    "autoregressive": lambda: autoregressive,
    "templates plus lags": lambda: templates_plus_lags,
    "sparse lags, missing": lambda: partial(templates_plus_lags, prior=dist.Laplace(0.0, 0.15)),
    "subject offsets": lambda: subject_offsets,
    "hierarchical templates": lambda: hierarchical_templates,
    "group transitions": lambda: group_transitions,
    "covariate transitions": lambda: covariate_transitions,
    "crossed effects, missing": lambda: crossed_effects,
}
