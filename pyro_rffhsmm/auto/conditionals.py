"""Quick exact updates of the sites of ``PerformedMotions`` that the plan would move slowly."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Categorical

from pyro_rffhsmm.models.performed import OFFSET_SCALE, PerformedMotions
from pyro_rffhsmm.sweep.updates.by_user import Conditional, UserUpdate

GRID_POINTS, GRID_STEP = 65, 0.025  # in the log of a site: wide enough to double it in one sweep


def updates_of(model: PerformedMotions) -> dict[str, UserUpdate]:
    return {
        "offsets": partial(draw_offsets, model),
        "typical": partial(draw_duration_site, model, "typical"),
        "spread": partial(draw_duration_site, model, "spread"),
    }


def draw_offsets(model: PerformedMotions, now: Conditional) -> Tensor:
    seen, total, _ = now.statistics.moments()
    if seen.dim() == 3:  # no subjects were given, so the site bears on nothing
        return torch.randn_like(now.value) * OFFSET_SCALE
    mean, root = model.offsets_given(now.values, seen, total[..., : seen.size(-1)])
    noise = torch.linalg.solve_triangular(root.mT, torch.randn_like(mean)[..., None], upper=True)
    return mean + noise[..., 0]


def draw_duration_site(model: PerformedMotions, name: str, now: Conditional) -> Tensor:
    counts, firsts = now.statistics.duration, now.statistics.initial
    counts, firsts = counts.reshape(-1, *counts.shape[-2:]).sum(0), firsts.view(-1, len(now.value))
    prior = model.duration_priors(counts[0])[name].base_dist
    options = torch.arange(model.min_duration, model.max_duration + 1).to(counts)

    def log_density(logs: Tensor) -> Tensor:
        sites = {**now.values, name: logs.exp()}
        distance = (options / sites["typical"][..., None]).log() / sites["spread"][..., None]
        log_probs = (-0.5 * distance.square() - options.log()).log_softmax(-1)
        total = prior.log_prob(logs) + (counts * log_probs).sum(-1)
        if model.censored == "both":  # each first class is divided by its mean duration
            total = total - firsts.sum(0) * (log_probs.exp() @ options).log()
        return total

    return _draw_on_grid(now.value.double().log(), log_density).exp()


def _draw_on_grid(value: Tensor, log_density: Callable[[Tensor], Tensor]) -> Tensor:
    """A Gibbs step of independent elements, on a grid that has each at a random place."""
    place = torch.randint(GRID_POINTS, value.shape, device=value.device)
    steps = torch.arange(GRID_POINTS, device=value.device)[:, None] - place
    grid = value + steps * GRID_STEP * (0.5 + torch.rand_like(value))
    return grid.gather(0, Categorical(logits=log_density(grid).T).sample()[None])[0]
