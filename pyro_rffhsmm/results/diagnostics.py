"""Convergence diagnostics for a run of the sampler: a table of its sites, and warnings.

``diagnose`` builds the table that users see as ``Result.diagnostics``. At the end of a run,
``infer.summary`` calls ``sampling_notes`` to turn that table and the log likelihood history into
*notes*, which are messages for the user. The *log likelihood history* is a tensor (chain, sweep)
with the log likelihood at each sweep. An *element* is one scalar entry of a site's value.

Sites are judged by split R-hat and the effective sample size (ESS). Both treat the first and second
half of each chain as separate *half-chains*. For the rank-normalised forms used here, see Vehtari,
Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and localization: An
improved R-hat for assessing convergence of MCMC". Runs are often short and sites large, so the
limits on both statistics depend on the numbers of draws and of elements.
"""

import math
from typing import NamedTuple

import pandas as pd
import torch
from pyro.ops.stats import effective_sample_size, gelman_rubin
from scipy.stats import f as f_distribution
from torch import Tensor

from pyro_rffhsmm.sweep.tracing import Values
from pyro_rffhsmm.util.notes import Note, NoteKind, abridge

# The name of the diagnostics table's row for the log likelihood.
LOG_LIKELIHOOD_ROW = "(log likelihood)"
# A chain needs this many draws for each of its halves to have a variance.
MIN_DRAWS = 4
# To bound the cost, at most this many elements of a site are examined, evenly spread.
MAX_ELEMENTS = 10_000

# The limit on R-hat allows for autocorrelation: it assumes that a converged sampler gives one
# independent draw in this many.
MAX_AUTOCORRELATION_TIME = 4
# The intended probability that a converged site exceeds the limit on R-hat by chance.
FALSE_ALARM_RATE = 1e-3
# The limit on R-hat is never below this. A long run can detect smaller differences between
# half-chains, but they do not matter.
MIN_R_HAT_LIMIT = 1.05

# The ESS required per chain is this share of a chain's draws, subject to the limits below.
REQUIRED_ESS_SHARE = 0.05
# A random walk, which never mixes, appears to have an ESS of about three. This is twice that.
MIN_REQUIRED_ESS = 6
# This ESS is enough to show that a chain mixes, however long the chain is.
MAX_REQUIRED_ESS = 10
# A short chain cannot reach MIN_REQUIRED_ESS, so the required ESS is also capped. The cap is
# the chain's number of draws divided by this.
SHORT_RUN_DRAWS_PER_ESS = 3
# This replaces SHORT_RUN_DRAWS_PER_ESS for a small site, whose median ESS is a noisy estimate.
SHORT_RUN_DRAWS_PER_ESS_IF_SMALL = 10
# A site is small if at most this many elements vary. The median over more elements is stable.
MAX_SMALL_SITE_ELEMENTS = 3

# Two means of the log likelihood count as far apart if they differ by more than this many standard
# deviations. The standard deviation measures how the log likelihood varies from sweep to sweep.
MAX_STANDARD_DEVIATIONS = 4
# The largest acceptable share of divergent Hamiltonian moves at a site. A few only cost rejections.
MAX_DIVERGENT_SHARE = 0.1


class SamplingRecord(NamedTuple):
    """The facts about a run that the diagnostics need in addition to its draws.

    Saved models store the fields by name, so the fields cannot be renamed.

    :ivar num_warmup: the number of warm-up sweeps at the start of the log likelihood history.
    :ivar divergences: for each site that Hamiltonian Monte Carlo updates, the share of its moves
        after warm-up that diverged.
    :ivar params: the names of values that are stored with the draws but are not sampled, namely
        ``pyro.param`` values and conditioned sites.
    :ivar may_rest: the sites that count as converged even if their draws never change. They are
        discrete or are drawn exactly from their conditional distribution, so constant draws do not
        show that the sampler is stuck.
    """

    num_warmup: int
    divergences: dict[str, float]
    params: list[str]
    may_rest: list[str]


class _SiteDiagnostics(NamedTuple):
    """The verdict on one site's draws and the statistics behind it, which are NaN if undefined."""

    converged: bool
    r_hat: float = math.nan  # the median over the elements
    max_r_hat: float = math.nan
    ess: float = math.nan  # the median over the elements, for all chains together
    min_ess: float = math.nan


def diagnose(latent: Values, log_likelihood: Tensor, record: SamplingRecord) -> pd.DataFrame:
    """Return a table of diagnostics with a row for each sampled site and for the log likelihood.

    ``Result.diagnostics`` describes the columns.

    :param latent: the draws of each site after warm-up; (chain, draw, ...).
    :param log_likelihood: the log likelihood history, warm-up included.
    """
    draws_by_site = {name: draws for name, draws in latent.items() if name not in record.params}
    draws_by_site[LOG_LIKELIHOOD_ROW] = log_likelihood[:, record.num_warmup :]
    rows = {}
    for name, draws in draws_by_site.items():
        may_be_constant = name in record.may_rest or name == LOG_LIKELIHOOD_ROW
        site = _diagnose_site(draws, may_be_constant)
        divergent_share = record.divergences.get(name, 0.0)
        rows[name] = {
            "size": draws.shape[2:].numel(),
            "r_hat": site.r_hat,
            "max_r_hat": site.max_r_hat,
            "ess": site.ess,
            "min_ess": site.min_ess,
            "divergent": divergent_share,
            "converged": site.converged and divergent_share <= MAX_DIVERGENT_SHARE,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("site")


def find_best_chain(log_likelihood: Tensor) -> int:
    """Return the chain with the highest mean log likelihood over the last quarter of the sweeps.

    :param log_likelihood: the log likelihood history, warm-up included.
    """
    last_quarter = log_likelihood[:, -max(1, log_likelihood.size(1) // 4) :]
    return int(last_quarter.mean(1).argmax())


def sampling_notes(
    table: pd.DataFrame, log_likelihood: Tensor, record: SamplingRecord
) -> list[Note]:
    """Return warnings that say what has not converged and what to do. A healthy run rarely has any.

    :param table: the table from ``diagnose``.
    :param log_likelihood: the log likelihood history, warm-up included.
    """
    after_warmup = log_likelihood[:, record.num_warmup :]
    messages = []
    best_chain = find_best_chain(log_likelihood)
    if low_chains := _chains_far_below(after_warmup, best_chain):
        shortfall = after_warmup[best_chain].mean() - after_warmup[low_chains].mean(1).min()
        messages.append(
            f"chain {abridge([str(chain) for chain in low_chains])} has not converged: its log "
            f"likelihood is up to {float(shortfall):,.0f} below the best chain's. It is probably "
            "in a poorer mode, so leave it out. Further chains may find a better mode still."
        )
    if _is_drifting(after_warmup):
        messages.append(
            "the run has not converged: the log likelihood was still drifting after warm-up. "
            "Raise num_warmup and num_sweeps."
        )
    sites = table.drop(index=LOG_LIKELIHOOD_ROW)
    if divergent_sites := list(sites.index[sites["divergent"] > MAX_DIVERGENT_SHARE]):
        messages.append(
            f"many moves of {abridge(divergent_sites)} diverged, so part of the posterior may be "
            "missing. Lengthen the warm-up, or reparametrise."
        )
    unconverged = table[~table["converged"]]
    if len(unconverged) > 1 or messages:
        # The log likelihood's row is named only if nothing else shows that there is a problem.
        unconverged = unconverged.drop(index=LOG_LIKELIHOOD_ROW, errors="ignore")
    if len(unconverged):
        symptoms = [f"{name} ({_describe_symptom(row)})" for name, row in unconverged.iterrows()]
        messages.append(
            f"the draws of {abridge(symptoms)} have not converged; see result.diagnostics. Do not "
            "take them for the posterior. Run more sweeps; if that does not help, reparametrise, "
            "or give the site an update of your own."
        )
    return [convergence_warning(message) for message in messages]


def convergence_warning(text: str) -> Note:
    """Build a warning that the draws may not represent the posterior, with the prefix "Sampling".

    The note has the kind ``CONVERGENCE``. The library's automatic entry point, ``segment``, does
    not show such notes, because a segmentation may be useful even if the draws have not converged.
    """
    return Note.warning(NoteKind.CONVERGENCE, f"Sampling: {text}")


def was_still_rising(log_likelihood: Tensor, num_warmup: int) -> bool:
    """Return whether the log likelihood was still rising when warm-up ended.

    The rise is the mean of all chains after warm-up, minus the highest of the chains' means over
    the last third of the warm-up. It must exceed ``MAX_STANDARD_DEVIATIONS`` times the
    ``_detrended_std`` after warm-up, averaged over the chains.

    With no warm-up, nothing has had time to settle, and the answer is True. With a warm-up but
    fewer than ``MIN_DRAWS`` sweeps after it, a rise cannot be measured, and the answer is False.

    :param log_likelihood: the log likelihood history, warm-up included.
    """
    after_warmup = log_likelihood[:, num_warmup:]
    late_warmup = log_likelihood[:, 2 * num_warmup // 3 : num_warmup]
    if not late_warmup.numel():
        return True
    if after_warmup.size(1) < MIN_DRAWS:
        return False
    rise = after_warmup.mean() - late_warmup.mean(1).max()
    return bool(rise > MAX_STANDARD_DEVIATIONS * _detrended_std(after_warmup).mean())


def were_apart(log_likelihood: Tensor, num_warmup: int) -> bool:
    """Return whether some chain was far below another during the last third of the warm-up.

    The answer is False if that third has fewer than ``MIN_DRAWS`` sweeps.

    :param log_likelihood: the log likelihood history, warm-up included.
    """
    late_warmup = log_likelihood[:, 2 * num_warmup // 3 : num_warmup]
    if late_warmup.size(1) < MIN_DRAWS:
        return False
    return bool(_chains_far_below(late_warmup, int(late_warmup.mean(1).argmax())))


def _diagnose_site(draws: Tensor, may_be_constant: bool) -> _SiteDiagnostics:
    """Compute split R-hat and the ESS of one site, and decide whether it has converged.

    The site has converged if the median and the maximum of R-hat over its varying elements are
    within their limits, and the median ESS is high enough. A site with fewer than ``MIN_DRAWS``
    draws in each chain never counts as converged.

    :param draws: (chain, draw, ...).
    :param may_be_constant: whether constant draws count as converged, as they do for the sites in
        ``SamplingRecord.may_rest``.
    """
    num_chains, num_draws = draws.shape[:2]
    num_elements = draws.shape[2:].numel()
    if num_draws < MIN_DRAWS:
        return _SiteDiagnostics(converged=False)

    stride = math.ceil(num_elements / MAX_ELEMENTS) or 1
    flat_draws = draws.reshape(num_chains, num_draws, num_elements)[..., ::stride]
    half_length = num_draws // 2
    halves = torch.cat([flat_draws[:, :half_length], flat_draws[:, -half_length:]]).double().cpu()
    # An element that never changes has neither an R-hat nor an ESS, and is left out.
    varies = (halves != halves[:1, :1]).flatten(0, 1).any(0)
    halves = halves[..., varies]
    num_halves, _, num_varying = halves.shape
    if not num_varying:
        return _SiteDiagnostics(converged=may_be_constant or not num_elements)

    # Ranks are robust to heavy tails, but cannot show how far apart two modes lie. R-hat is
    # therefore the larger of its values for the ranks and for the draws themselves.
    normalised = _rank_normalise(halves)
    r_hat = gelman_rubin(normalised).fmax(gelman_rubin(halves))
    r_hat = r_hat.nan_to_num(nan=math.inf, posinf=math.inf)
    ess = _capped_effective_sample_size(normalised)

    halves_agree = r_hat.median() <= _r_hat_limit(num_halves, half_length, 1)
    halves_agree &= r_hat.max() <= _r_hat_limit(num_halves, half_length, num_varying)
    required_ess = num_chains * _required_ess_per_chain(2 * half_length, num_varying)
    return _SiteDiagnostics(
        converged=bool(halves_agree and ess.median() >= required_ess),
        r_hat=float(r_hat.median()),
        max_r_hat=float(r_hat.max()),
        ess=float(ess.median()),
        min_ess=float(ess.min()),
    )


def _rank_normalise(halves: Tensor) -> Tensor:
    """Replace each draw by the standard Normal quantile of its rank among its element's draws.

    Ranks are taken over all half-chains together, and tied draws share their mean rank.

    :param halves: (half-chain, draw, element). The result has the same shape.
    """
    pooled = halves.flatten(0, 1).T.contiguous()  # (element, draw)
    ordered = pooled.sort(1).values
    num_below = torch.searchsorted(ordered, pooled)
    num_at_or_below = torch.searchsorted(ordered, pooled, right=True)
    probability = (num_below + num_at_or_below).double() / (2 * pooled.size(1))
    return torch.special.ndtri(probability).T.reshape(halves.shape)


def _capped_effective_sample_size(halves: Tensor) -> Tensor:
    """Estimate the ESS of each element, from draws of shape (half-chain, draw, element).

    Pyro's estimate is noisy in a short run. It is therefore capped at the ESS of a first-order
    autoregressive chain with the same lag-one autocorrelation ``rho``, which is more reliable::

        ESS <= n * (1 - rho) / (1 + rho),  for n draws in all, and with rho at least 0
    """
    total_draws = len(halves) * halves.size(1)
    estimate = effective_sample_size(halves)
    estimate = estimate.where(estimate > 0, total_draws)  # anticorrelation can make it negative
    mean_squared_step = halves.diff(dim=1).square().mean((0, 1))
    one_minus_rho = (mean_squared_step / (2 * halves.var((0, 1)))).clamp(max=1)
    return estimate.minimum(total_draws * one_minus_rho / (2 - one_minus_rho))


def _r_hat_limit(num_halves: int, half_length: int, num_elements: int) -> float:
    """Return a limit on split R-hat that a converged site rarely exceeds by chance.

    With ``n`` independent draws in each half-chain, R-hat squared is about ``1 + F / n``, where
    ``F`` is the ratio of the variances between and within half-chains in an analysis of variance.
    The limit uses the upper quantile of the F distribution at ``FALSE_ALARM_RATE``, and is at least
    ``MIN_R_HAT_LIMIT``.

    :param half_length: the number of draws in each half-chain. ``n`` is this divided by
        ``MAX_AUTOCORRELATION_TIME``, but at least two.
    :param num_elements: the number of elements whose maximum R-hat is tested. The false alarm rate
        is divided between them (a Bonferroni correction).
    """
    num_independent = max(2.0, half_length / MAX_AUTOCORRELATION_TIME)
    df_between = num_halves - 1
    df_within = num_halves * max(num_independent, half_length / 2 - 0.5)
    variance_ratio = f_distribution.isf(FALSE_ALARM_RATE / num_elements, df_between, df_within)
    return max(MIN_R_HAT_LIMIT, math.sqrt(1 + variance_ratio / num_independent))


def _required_ess_per_chain(num_draws: int, num_elements: int) -> float:
    """Return the ESS that a converged site needs per chain, if each has ``num_draws`` draws.

    The chains are not tested separately: their joint ESS must reach this times their number.

    :param num_elements: the number of the site's elements that vary.
    """
    is_small = num_elements <= MAX_SMALL_SITE_ELEMENTS
    draws_per_ess = SHORT_RUN_DRAWS_PER_ESS_IF_SMALL if is_small else SHORT_RUN_DRAWS_PER_ESS
    required_if_long = min(max(num_draws * REQUIRED_ESS_SHARE, MIN_REQUIRED_ESS), MAX_REQUIRED_ESS)
    return min(required_if_long, num_draws / draws_per_ess)


def _describe_symptom(row: pd.Series) -> str:
    """Say in a few words what is wrong with a site, given its row of the diagnostics table."""
    if math.isnan(row["r_hat"]):
        return "never moved"
    return f"R-hat up to {row['max_r_hat']:.2f}, about {row['ess']:.0f} effective draws"


def _detrended_std(log_likelihood: Tensor) -> Tensor:
    """Return the standard deviation of each chain's log likelihood about its least-squares line.

    :param log_likelihood: (chain, sweep).
    :returns: (chain,). It is at least one nat, because smaller differences do not matter.
    """
    time = torch.linspace(-1, 1, log_likelihood.size(1)).to(log_likelihood)
    slope = (log_likelihood @ time / time.square().sum())[:, None]
    return (log_likelihood - slope * time).std(1).clamp(min=1)


def _chains_far_below(log_likelihood: Tensor, best_chain: int) -> list[int]:
    """Return the indices of the chains whose mean log likelihood is far below the best chain's.

    "Far" is more than ``MAX_STANDARD_DEVIATIONS`` times the ``_detrended_std`` of the best chain.

    :param log_likelihood: a part of the history; (chain, sweep).
    """
    means = log_likelihood.mean(1)
    tolerance = MAX_STANDARD_DEVIATIONS * _detrended_std(log_likelihood)[best_chain]
    return (means < means[best_chain] - tolerance).nonzero()[:, 0].tolist()


def _is_drifting(log_likelihood: Tensor) -> bool:
    """Return whether any chain's mean log likelihood differs between its first and last thirds.

    The difference must exceed ``MAX_STANDARD_DEVIATIONS`` times the chain's detrended standard
    deviation. That standard deviation is computed over the last third and over the last two thirds,
    and the larger value is used. The answer is False if a third has fewer than ``MIN_DRAWS``
    sweeps.

    :param log_likelihood: the history after warm-up; (chain, sweep).
    """
    third = log_likelihood.size(1) // 3
    if third < MIN_DRAWS:
        return False
    first_third, last_third = log_likelihood[:, :third], log_likelihood[:, -third:]
    # An early climb would inflate the standard deviation, so the first third is left out.
    std = _detrended_std(last_third).maximum(_detrended_std(log_likelihood[:, third:]))
    drift = (last_third.mean(1) - first_third.mean(1)).abs()
    return bool((drift > MAX_STANDARD_DEVIATIONS * std).any())
