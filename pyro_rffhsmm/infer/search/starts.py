"""Made-up segmentations, for chains that have none yet."""

import math

import torch
from torch import Tensor

from pyro_rffhsmm.distributions import HiddenSemiMarkov
from pyro_rffhsmm.infer.search.evidence import pool
from pyro_rffhsmm.ops.segments import Segments, ceil_div, equal_parts
from pyro_rffhsmm.sweep.chain import Chain
from pyro_rffhsmm.sweep.sampler import Sampler, State


def random_start(sampler: Sampler, chains: list[Chain]) -> State:
    """Random cuts with random classes."""
    segments = [_random_segments(chain.current().hsmm, sampler.lengths) for chain in chains]
    return State(chains, segments, torch.full((len(chains),), -torch.inf))


def spread_start(sampler: Sampler, chains: list[Chain]) -> State:
    """Random cuts, with classes seeded far apart: random classes would all start alike."""
    state = random_start(sampler, chains)
    hsmm = chains[0].current().hsmm
    if len(hsmm.slot_shape) == 3 or hsmm.inputs is not None:
        return state  # seeds far apart would be the subjects, and not their classes
    centred = (sampler.frames.value - sampler.frames.centre).nan_to_num_()
    segments = []
    for cuts in state.segments:
        index, _ = cuts.frames(sampler.lengths)
        means = pool(centred, index, len(cuts.label)) / cuts.duration[:, None]
        segments.append(cuts._replace(label=_seed_classes(means, hsmm.num_classes)))
    return state._replace(segments=segments)


def _random_segments(hsmm: HiddenSemiMarkov, lengths: Tensor) -> Segments:
    """Cut each recording into near-equal parts of a duration drawn from the model."""
    shortest, longest = hsmm.min_duration, hsmm.max_duration
    probs = hsmm.log_tables().duration[0].exp().sum((0, 1))
    wanted = shortest + torch.multinomial(probs, len(lengths), replacement=True)
    count = (lengths / wanted).round().long().minimum(lengths // shortest)
    count = count.maximum(ceil_div(lengths, longest))
    sequence, start, stop = equal_parts(lengths.maximum(count * shortest), count)
    return Segments(sequence, start, stop - start, torch.randint_like(start, hsmm.num_classes))


def _seed_classes(points: Tensor, size: int) -> Tensor:
    """Label each point by the nearest of ``size`` seeds, drawn as in k-means++."""
    nearest, label = torch.full_like(points[:, 0], math.inf), points.new_zeros(len(points)).long()
    for seed in range(size):
        chosen = torch.multinomial(nearest.clamp(1e-30, 1e30), 1)  # it needs finite, positive ones
        distance = (points - points[chosen]).square().sum(1)
        nearest, label = nearest.minimum(distance), label.masked_fill(distance < nearest, seed)
    return label
