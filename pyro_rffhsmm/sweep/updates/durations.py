"""A quick update for sites that affect nothing but the distribution of durations.

Such sites have no conjugate prior, because a duration distribution is renormalised over the allowed
durations. Hamiltonian Monte Carlo would execute the Pyro model for every gradient. This update
executes it once, with a leading axis of candidate values on each site, as Pyro does with vectorised
particles. So it uses the model's own duration distribution and priors, whatever they are.

A *class* is a hidden state, and a *group* is a set of recordings that share parameters. The
*duration table* holds the log probability of each allowed duration, and has a *row* for each class
in each group. The sites of one update all have the same shape, which broadcasts against those rows.
A *unit* is one index into that shape, such as one class. Units are independent given the
segmentation, so each chooses a candidate separately.

Shapes: K candidates, U units, P sites, S groups, C classes and R allowed durations.
"""

import math
from typing import Self

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.distributions.families import base_constraint, base_distribution
from pyro_rffhsmm.sweep.dependence import Dependence
from pyro_rffhsmm.sweep.statistics import Statistics, duration_log_likelihoods
from pyro_rffhsmm.sweep.tracing import Chain, Values, require_same_structure
from pyro_rffhsmm.sweep.updates.base import ConditionalDensity, Update

# The number of candidates, including the current value.
NUM_CANDIDATES = 64
# With more sites than this, too few of the candidates would be probable.
MAX_SITES = 3
# The standard deviation of the proposals, as a multiple of the estimated posterior standard
# deviation, for one, two and three sites. About six candidates are then probable.
PROPOSAL_SCALES = (4.0, 3.3, 2.2)
# The posterior covariance is taken to be proportional to 1 / (segments + PRIOR_SEGMENTS), so that
# the tuning stays valid when a class grows or shrinks.
PRIOR_SEGMENTS = 5
# In warm-up, each new estimate of that covariance gets this weight.
ADAPTATION_RATE = 0.7
# The number of prior draws from which the first proposal scale is estimated.
NUM_PRIOR_DRAWS = 32
# The number of random tests that the model must pass for this update to be chosen.
NUM_TESTS = 2
# Two duration probabilities count as equal if they differ by less than this.
PROBABILITY_TOLERANCE = 1e-4


class DurationResampling(Update):
    """An update that chooses between the current value and many nearby candidates.

    In unconstrained space, with ``x`` a unit's current values, the move is::

        centre       ~ Normal(x, V)
        candidate[k] ~ Normal(centre, V)      for k = 1 .. K - 1, and candidate[0] = x
        new x        = candidate[k], with probability proportional to its conditional density

    The joint density is the conditional density of ``x`` times a function that is symmetric in all
    K candidates, so the move leaves the conditional invariant: Tjelmeland (2004), "Using all
    Metropolis-Hastings proposals to estimate mean values".
    Each unit's covariance V is tuned in warm-up, and so follows any correlation between the sites.

    :param prior_scales: (U, P), the spread of the priors in unconstrained space.
    """

    method = "resampling from nearby candidates"

    def __init__(self, sites: list[str], prior_scales: Tensor) -> None:
        super().__init__(*sites)
        self.tuning_key = ",".join(sites)
        self.initial_covariance = (PRIOR_SEGMENTS * (prior_scales / 2).square()).diag_embed()

    @classmethod
    def if_applicable(cls, sites: list[str], chain: Chain, dependence: Dependence) -> Self | None:
        """Build this update, or return None if the model cannot be run on batches of candidates.

        That is tested at random values. The table of each batched candidate must be the table of a
        separate execution, in which the other units have the values of other candidates.

        :param sites: sites of one shape, for which ``affects_only_durations`` is true.
        :param chain: supplies the other sites' values. It is not changed.
        """
        priors = [base_distribution(dependence.trace.sites[name].fn) for name in sites]
        shape = chain.values[sites[0]].shape
        if len(sites) > MAX_SITES:
            return None
        scales = torch.stack([_prior_scale(prior, shape) for prior in priors], 1)
        update = cls(sites, scales.to(chain.values[sites[0]].device))
        transforms = [biject_to(base_constraint(prior.support)) for prior in priors]
        position = update.position(chain, transforms)
        for _ in range(NUM_TESTS):
            noise = torch.randn_like(position.expand(len(position) + 1, -1, -1))
            candidates = update.to_values(position + noise * scales.to(noise), chain, transforms)
            choice = 1 + torch.randperm(len(position), device=position.device)
            try:
                tables = _candidate_tables(chain, candidates)
                chosen = {name: _select(values, choice) for name, values in candidates.items()}
                alone = chain.bound_model.execute(chain.values | chosen)
                if not _has_chosen_table(alone.hsmm, tables, choice.view(shape)):
                    return None
            except (RuntimeError, ValueError, IndexError, TypeError, AssertionError):
                return None  # the model's code does not broadcast
        return update

    def apply(self, chain: Chain, statistics: Statistics, tune: bool) -> None:
        """Choose a candidate for each unit, and store the sites' new values in the chain.

        :raises ValueError: if the new values show that the units are not independent after all.
        """
        trace = chain.last_trace()
        shape = chain.values[self.site].shape
        priors = [base_distribution(trace.sites[name].fn) for name in self.sites]
        transforms = [biject_to(base_constraint(prior.support)) for prior in priors]
        position = self.position(chain, transforms)  # (U, P)

        # Draw the candidates.
        segments_by_row = statistics.duration.sum(-1).view(-1, trace.hsmm.num_classes)
        weight = PRIOR_SEGMENTS + segments_by_row.sum_to_size(_row_shape(shape)).view(-1, 1, 1)
        covariance = chain.tuning.get(self.tuning_key, self.initial_covariance)
        root = PROPOSAL_SCALES[len(self.sites) - 1] * torch.linalg.cholesky(covariance / weight)
        noise = torch.randn_like(position.expand(NUM_CANDIDATES, -1, -1))
        steps = (root @ (noise - noise[0])[..., None])[..., 0]  # the centre is at -noise[0]
        candidates = self.to_values(position + steps, chain, transforms)

        # Compute their conditional log densities in unconstrained space, and choose among them.
        tables = _candidate_tables(chain, candidates)
        by_row = duration_log_likelihoods(trace.hsmm, tables, statistics)
        log_density = by_row.sum_to_size(NUM_CANDIDATES, *_row_shape(shape)).flatten(1)
        for prior, transform, values, unconstrained in zip(
            priors, transforms, candidates.values(), (position + steps).unbind(2), strict=True
        ):
            log_jacobian = transform.log_abs_det_jacobian(unconstrained.view(values.shape), values)
            log_density = log_density + (prior.log_prob(values) + log_jacobian).view_as(log_density)
        log_density = log_density.where(log_density.isfinite(), -math.inf)
        log_density[0].clamp_(min=torch.finfo(log_density.dtype).min)  # if all are impossible, stay
        probs = log_density.T.softmax(1)  # (U, K)
        choice = torch.multinomial(probs, 1)[:, 0]
        for name, values in candidates.items():
            chain.set(name, _select(values, choice))

        if tune:  # a step between two independent draws has twice the posterior's covariance
            estimate = weight * torch.einsum("uk,kup,kuq->upq", probs, steps, steps) / 2
            adapted = covariance.lerp(estimate, ADAPTATION_RATE)
            # Keep the matrix positive definite if the chain cannot move.
            chain.tuning[self.tuning_key] = adapted + 1e-9 * self.initial_covariance

        # The sweep needs this trace next, so checking it costs no further execution.
        require_same_structure(self.site, trace, chain.trace())
        if not _has_chosen_table(chain.trace().hsmm, tables, choice.view(shape)):
            raise ValueError(
                f"Each element of {self.site!r} seemed to set the durations of its own class only, "
                "but does not, so the update that was chosen for it is not valid. Give it "
                f"a further axis, or pass updates={{{self.site!r}: your_update}}."
            )

    def position(self, chain: Chain, transforms: list[Transform]) -> Tensor:
        """Return the chain's values of the sites in unconstrained space; (U, P), in float64."""
        columns = [
            transform.inv(chain.values[name].double()).flatten()
            for name, transform in zip(self.sites, transforms, strict=True)
        ]
        return torch.stack(columns, 1)

    def to_values(self, positions: Tensor, chain: Chain, transforms: list[Transform]) -> Values:
        """Map points (K, U, P) of unconstrained space to values (K, *site shape), by site."""
        values = {}
        for name, transform, column in zip(
            self.sites, transforms, positions.unbind(2), strict=True
        ):
            current = chain.values[name]
            values[name] = transform(column.reshape(-1, *current.shape)).to(current.dtype)
        return values


def affects_only_durations(name: str, dependence: Dependence) -> bool:
    """Return whether a continuous site may suit ``DurationResampling``.

    The site must affect the durations and no other term, and its prior must have independent
    elements and be neither scaled nor masked. Its shape must broadcast to (S, C).
    """
    site, hsmm = dependence.trace.sites[name], dependence.trace.hsmm
    target = ConditionalDensity.for_sites([name], dependence, [])
    table_shape = (hsmm.num_groups, hsmm.num_classes)
    return (
        (target.sites, target.parts) == ([name], ["duration"])
        and site.is_always_unweighted
        and not base_distribution(site.fn).event_shape
        and site.value.dim() <= 2
        and all(
            size in (1, full)
            for size, full in zip(_row_shape(site.value.shape), table_shape, strict=True)
        )
    )


def _row_shape(site_shape: torch.Size) -> tuple[int, ...]:
    """Pad a site's shape to two axes, for groups and classes."""
    return (1, 1, *site_shape)[-2:]


def _candidate_tables(chain: Chain, candidates: Values) -> Tensor:
    """Execute the model on candidates (K, *site shape), and return the tables (K, S or 1, C, R)."""
    padded = {
        name: values.reshape(len(values), *_row_shape(values.shape[1:]))
        for name, values in candidates.items()
    }
    return chain.bound_model.execute(chain.values | padded, may_be_batched=True).hsmm.log_duration()


def _select(candidates: Tensor, choice: Tensor) -> Tensor:
    """Take each unit's value from candidates (K, *site shape), given the indices (U,)."""
    return candidates.gather(0, choice.view(1, *candidates.shape[1:]))[0]


def _has_chosen_table(hsmm: HiddenSemiMarkov, tables: Tensor, choice: Tensor) -> bool:
    """Return whether each row of a table equals that row for its unit's chosen candidate.

    :param tables: the result of ``_candidate_tables``.
    :param choice: the index of each unit's candidate, in the sites' shape.
    """
    index = choice.view(1, *_row_shape(choice.shape), 1)
    expected = tables.take_along_dim(index, 0)[0]
    difference = hsmm.log_duration().exp() - expected.exp()
    return bool((difference.abs() < PROBABILITY_TOLERANCE).all())


def _prior_scale(prior: Distribution, shape: torch.Size) -> Tensor:
    """Estimate a prior's standard deviation (U,) in unconstrained space, from its quartiles.

    A bounded prior's scale is at most 1, because a vague one can span hundreds of orders of
    magnitude. An improper prior gets the scale 1.
    """
    support = base_constraint(prior.support)
    try:
        draws = prior.expand(shape).sample(torch.Size([NUM_PRIOR_DRAWS]))
    except NotImplementedError:
        return torch.ones(shape.numel(), dtype=torch.float64)
    ordered = biject_to(support).inv(draws.double()).reshape(NUM_PRIOR_DRAWS, -1).sort(0).values
    quarter = NUM_PRIOR_DRAWS // 4
    scale = (ordered[-1 - quarter] - ordered[quarter]) / 1.35  # a Normal's quartiles are this apart
    scale = scale.where(scale.isfinite() & (scale > 0), 1.0)
    return scale if support is constraints.real else scale.clamp(max=1)
