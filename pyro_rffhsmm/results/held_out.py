"""The predictive density of new recordings, with its Monte Carlo error."""

import math

import pandas as pd
import torch
from torch import Tensor

from pyro_rffhsmm.results.fitted import Fitted
from pyro_rffhsmm.signals.batch import Batch
from pyro_rffhsmm.util.checks import check_count

NUM_BATCHES = 8  # of consecutive draws, left out in turn; each holds its own correlation
LEAST_EFFECTIVE = 5  # draws; an average that rests on fewer is more likely too low than too high


def held_out_table(fitted: Fitted, batch: Batch, num_draws: int) -> pd.DataFrame:
    """A row for each recording: the log of its density averaged over draws, with its error."""
    check_count("num_draws", num_draws)
    terms = fitted.log_likelihoods(batch, num_draws).cpu()  # (draws, recordings)
    estimate = _log_mean(terms)
    columns = {
        "frames": batch.lengths,
        "log_likelihood": estimate.numpy(),
        "error": _error(terms, estimate).numpy(),
        "effective_draws": terms.softmax(0).square().sum(0).reciprocal().nan_to_num().numpy(),
        "draws": len(terms),
    }
    return pd.DataFrame(columns, pd.Index(batch.names, name="recording"))


def held_out_notes(table: pd.DataFrame) -> list[str]:
    """For a total that is given without its error."""
    if (table["effective_draws"] >= LEAST_EFFECTIVE).all():
        return []
    return [
        f"The held-out likelihood rests on a few of its {table['draws'].iloc[0]} draws, and is "
        f"probably too low; its Monte Carlo error is about {table['error'].sum():.3g}. Raise "
        "num_draws and num_sweeps, or hold out shorter recordings. result.held_out gives the error "
        "of each."
    ]


def _log_mean(terms: Tensor) -> Tensor:
    return terms.logsumexp(0) - math.log(len(terms))


def _error(terms: Tensor, estimate: Tensor) -> Tensor:
    """The jackknife's standard error, together with the bias that it cannot see.

    Most of the mean may come from draws too rare to have been met. If the terms were Normal, the
    answer would be their mean plus half their variance. Their upper tail is shorter than that, so
    the shortfall is taken as at most how far the best draws have already lifted the estimate.
    """
    if len(terms) < 2:
        return torch.full_like(estimate, math.inf)
    batches = terms.tensor_split(min(NUM_BATCHES, len(terms)))
    rest = [torch.cat(batches[:index] + batches[index + 1 :]) for index in range(len(batches))]
    variance = (len(rest) - 1) * torch.stack([_log_mean(part) for part in rest]).var(
        0, correction=0
    )
    shortfall = terms.mean(0) + terms.var(0) / 2 - estimate
    bias = shortfall.fmin(estimate - terms.median(0).values).clamp(min=0)
    return (variance + bias.square()).sqrt().nan_to_num(nan=math.inf, posinf=math.inf)
