"""Small models, each written as a user would write it."""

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

C, M, D, SHORTEST, LONGEST = 2, 2, 2, 2, 4
BASIS = RandomFourierFeatures(M, lengthscale=2.0, seed=1)


def features():
    return BASIS(torch.arange(float(LONGEST)))


def paper(**changes):
    flat = dist.Dirichlet(torch.ones(C))
    settings = {"initial_prior": flat, "transition_prior": flat, "precision": 1.0} | changes
    return RFFHSMM(C, SHORTEST, 3, LONGEST, num_features=M, num_channels=D, **settings)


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
        duration or dist.Poisson(3.0),
        emission,
        min_duration=SHORTEST,
        max_duration=LONGEST,
        lengths=lengths,
        **options,
    )
    return pyro.sample("obs", hsmm, obs=data)


def scale_hyperprior(data, lengths):
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
    return observe(data, lengths, LinearGaussian(features(), draw_weights(scale), 1.0))


def hyperprior_with_full_noise(data, lengths):
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
    precision = pyro.sample("precision", dist.Wishart(torch.tensor(5.0), torch.eye(D) / 4))
    emission = LinearGaussian(features(), draw_weights(scale), precision_matrix=precision)
    return observe(data, lengths, emission)


def latent_lengthscale(data, lengths):
    lengthscale = pyro.sample("lengthscale", dist.LogNormal(0.5, 0.5))
    basis = BASIS(torch.arange(float(LONGEST)), lengthscale)
    return observe(data, lengths, LinearGaussian(basis, draw_weights(), 2.0))


def student(data, lengths):
    return observe(data, lengths, dist.StudentT(4.0, features() @ draw_weights(), 1.0).to_event(1))


def counts(data, lengths):
    rate = (features() @ draw_weights(0.5)).exp()
    return observe(data, lengths, dist.Poisson(rate).to_event(1))


def hierarchical(data, lengths):
    initial, transition = hierarchical_transitions(C, concentration=2.0)
    emission = LinearGaussian(features(), draw_weights(), 1.0)
    return observe(data, lengths, emission, transition, initial=initial)


def no_self_transition(data, lengths):
    with pyro.plate("classes", 3):
        transition = pyro.sample("transition", dist.Dirichlet(torch.tensor([1.0, 2.0])))
        weights = pyro.sample("weights", dist.Normal(0.0, 1.0).expand([M, D]).to_event(2))
    pyro.deterministic("templates", features() @ weights)
    precision = pyro.sample("precision", dist.Gamma(4.0, 4.0))
    emission = LinearGaussian(features(), weights, precision)
    return observe(data, lengths, emission, transition, self_transitions=False)


def doubled_weights(data, lengths):
    return observe(data, lengths, LinearGaussian(features(), 2 * draw_weights(0.5), 1.0))


def weights_feed_noise(data, lengths):
    weights = draw_weights()
    return observe(data, lengths, LinearGaussian(features(), weights, weights[:, 0].sigmoid() * 2))


def changed_transition(data, lengths):
    transition = (draw_transition() + torch.eye(C)) / 2
    return observe(data, lengths, LinearGaussian(features(), draw_weights(), 2.0), transition)


def bounded_by_another_site(data, lengths):
    ceiling = pyro.sample("ceiling", dist.Uniform(1.0, 3.0))
    noise = pyro.sample("noise", dist.Uniform(0.5, ceiling))
    return observe(data, lengths, dist.Normal(features() @ draw_weights(), noise).to_event(1))


def wishart_by_hand(data, lengths):
    precision = pyro.sample("precision", wishart())
    emission = dist.MultivariateNormal(features() @ draw_weights(), precision_matrix=precision)
    return observe(data, lengths, emission)


def wishart():
    return dist.Wishart(torch.tensor(5.0), torch.tensor([[0.3, 0.1], [0.1, 0.2]]))


def unequal():
    return dist.Normal(torch.tensor([[0.7], [-0.4]]), torch.tensor([0.5, 1.2]))


VARIANTS = {
    "default": paper,
    "unequal normal prior": lambda: paper(weight_prior=unequal()),
    "laplace prior": lambda: paper(weight_prior=dist.Laplace(0.3, 0.7)),
    "scale hyperprior": lambda: scale_hyperprior,
    "diagonal noise": lambda: paper(precision_prior=dist.Gamma(4.0, 3.0)),
    "full noise": lambda: paper(precision_prior=wishart()),
    "full noise, unequal prior": lambda: paper(precision_prior=wishart(), weight_prior=unequal()),
    "full noise, laplace": lambda: paper(
        precision_prior=wishart(), weight_prior=dist.Laplace(0, 1)
    ),
    "full noise, hyperprior": lambda: hyperprior_with_full_noise,
    "durations": lambda: paper(duration_rate_prior=dist.Gamma(3.0, 1.0)),
    "durations, both ends": lambda: paper(
        duration_rate_prior=dist.Gamma(3.0, 1.0), censored="both"
    ),
    "lengthscale": lambda: latent_lengthscale,
    "student": lambda: student,
    "counts": lambda: counts,
    "hierarchical": lambda: hierarchical,
    "no self-transition": lambda: no_self_transition,
    "missing, diagonal": lambda: paper(precision_prior=dist.Gamma(4.0, 3.0)),
    "missing, full": lambda: paper(precision_prior=wishart()),
    "motion model": lambda: MotionModel(C, SHORTEST, 3, LONGEST, num_channels=D, noise_frames=6.0),
    "wishart, not conjugate": lambda: wishart_by_hand,
    "doubled weights": lambda: doubled_weights,
    "weights feed the noise": lambda: weights_feed_noise,
    "changed transition": lambda: changed_transition,
    "bounded by another site": lambda: bounded_by_another_site,
}
