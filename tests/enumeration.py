"""Every segmentation of a short recording, scored by the definition of the model."""

import math
from functools import cache
from itertools import pairwise

import pyro.distributions as dist
import torch

from pyro_rffhsmm import LinearGaussian


def paths(hsmm, length):
    """Tuples of (start, duration, class)."""
    durations = range(hsmm.min_duration, hsmm.max_duration + 1)

    def extend(start):
        for duration in durations:
            stop = start + duration
            if stop <= 0 or (stop > length and hsmm.censored == "none"):
                continue
            for label in range(hsmm.num_classes):
                for rest in [()] if stop >= length else extend(stop):
                    yield ((start, duration, label), *rest)

    for start in range(1 - hsmm.max_duration if hsmm.censored == "both" else 0, 1):
        yield from extend(start)


def posteriors(hsmm, value):
    """``posterior`` for each of the recordings."""
    parts = value.split(hsmm.lengths.tolist())
    return [posterior(hsmm, part, index=index) for index, part in enumerate(parts)]


def posterior(hsmm, value, frame_log_prob=None, labels=None, index=0):
    """The paths of one recording and their joint log densities, with autograd."""
    first = int(hsmm.lengths[:index].sum())

    def own(tensor, dims):
        """This recording's entry, if there is an axis for groups before the last ``dims``."""
        group = 0 if hsmm.groups is None else hsmm.groups[index]
        return tensor if tensor.dim() <= dims else tensor[group % len(tensor)]

    def transition(time):
        if hsmm.transition_inputs is None:
            return own(hsmm.transition, 2)
        bias = hsmm.transition_inputs[first + time] @ own(hsmm.transition_weights, 2)
        tilted = own(hsmm.transition, 2) * bias.exp()
        return tilted / tilted.sum(1, keepdim=True)

    options = torch.arange(hsmm.min_duration, hsmm.max_duration + 1).double()
    log_duration = hsmm.duration.log_prob(options[:, None, None]).log_softmax(0)
    log_duration = own(log_duration.transpose(0, 1), 2).expand(-1, hsmm.num_classes)
    if frame_log_prob:
        frame = frame_log_prob(value[:, None, None])
    elif isinstance(hsmm.emission, LinearGaussian):
        frame = regression_log_prob(hsmm.emission, value, first, own)
    else:
        frame = own(hsmm.emission.log_prob(value[:, None, None, None]).transpose(0, 1), 3)
    positions, matrices = frame.size(2), [transition(time) for time in range(len(value))]

    @cache
    def log_segment(start, duration, label):
        terms = [log_duration[duration - hsmm.min_duration, label]]
        for time in range(max(start, 0), min(start + duration, len(value))):
            age = time - start
            position = math.floor((age + 0.5) * positions / duration) if hsmm.stretch else age
            terms.append(frame[time, label, position])
        return torch.stack(terms).sum()

    found, weights = [], []
    for path in paths(hsmm, len(value)):
        classes = [label for _, _, label in path]
        moves = [matrices[start][a, b] for (_, _, a), (start, _, b) in pairwise(path)]
        known = labels is None or all(
            want in (-1, got) for want, got in zip(labels, labels_of(path, len(value)), strict=True)
        )
        if not known or any(move == 0 for move in moves):
            continue
        terms = [own(hsmm.initial, 1)[classes[0]].log(), *(move.log() for move in moves)]
        if hsmm.censored == "both":
            terms.append(-(log_duration[:, classes[0]].exp() @ options).log())
        terms += [log_segment(*segment) for segment in path]
        found.append(path)
        weights.append(torch.stack(terms).sum())
    return found, torch.stack(weights)


def regression_log_prob(emission, value, first, own):
    """Of a ``LinearGaussian``, from its arguments and frame by frame; (frames, C, G)."""
    if emission.full_covariance:
        covariance = own(emission.precision, 3).inverse()
    else:
        covariance = own(1 / emission.precision, 2).diag_embed()
    rows, past = [], []
    for time, frame in enumerate(value):
        mean = emission.features @ own(emission.weights, 3)
        if emission.inputs is not None:
            mean = mean + (emission.inputs[first + time] @ own(emission.input_weights, 3))[:, None]
        if emission.lag_weights is not None:
            for earlier, matrix in zip(
                past[::-1], own(emission.lag_weights, 4).unbind(1), strict=False
            ):
                mean = mean + (earlier @ matrix)[:, None]
        seen = ~frame.isnan()
        past.append(frame.where(seen, past[-1] if past else 0.0))
        kept = covariance[..., None, seen, :][..., seen]
        if seen.any():
            rows.append(dist.MultivariateNormal(mean[..., seen], kept).log_prob(frame[seen]))
        else:
            rows.append(0 * mean.sum(-1))
    return torch.stack(torch.broadcast_tensors(*rows))


def labels_of(path, length):
    return [c for s, k, c in path for time in range(s, s + k) if 0 <= time < length]
