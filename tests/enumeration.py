"""Every segmentation of a short recording, scored by the definition of the model."""

import math
from itertools import pairwise

import torch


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


def posterior(hsmm, value, frame_log_prob=None, labels=None):
    """The paths of one recording and their joint log densities, with autograd."""
    options = torch.arange(hsmm.min_duration, hsmm.max_duration + 1).double()
    log_duration = hsmm.duration.log_prob(options[:, None]).log_softmax(0)
    log_duration = log_duration.expand(-1, hsmm.num_classes)
    frame = (frame_log_prob or hsmm.emission.log_prob)(value[:, None, None])
    positions = frame.size(2)
    found, weights = [], []
    for path in paths(hsmm, len(value)):
        classes = [label for _, _, label in path]
        moves = [hsmm.transition[a, b] for a, b in pairwise(classes)]
        known = labels is None or all(
            want in (-1, got) for want, got in zip(labels, labels_of(path, len(value)), strict=True)
        )
        if not known or any(move == 0 for move in moves):
            continue
        terms = [hsmm.initial[classes[0]].log(), *(move.log() for move in moves)]
        if hsmm.censored == "both":
            terms.append(-(log_duration[:, classes[0]].exp() @ options).log())
        for start, duration, label in path:
            terms.append(log_duration[duration - hsmm.min_duration, label])
            for time in range(max(start, 0), min(start + duration, len(value))):
                age = time - start
                position = math.floor((age + 0.5) * positions / duration) if hsmm.stretch else age
                terms.append(frame[time, label, position])
        found.append(path)
        weights.append(torch.stack(terms).sum())
    return found, torch.stack(weights)


def labels_of(path, length):
    return [c for s, k, c in path for time in range(s, s + k) if 0 <= time < length]
