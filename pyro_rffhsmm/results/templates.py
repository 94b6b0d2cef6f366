"""What a fitted model says of each class, in the data's units."""

import itertools
from typing import NamedTuple

import numpy as np
import torch

from pyro_rffhsmm.distributions.slots import sample_slots
from pyro_rffhsmm.results.result import Result
from pyro_rffhsmm.signals.batch import Sequences, as_batch
from pyro_rffhsmm.util.isolation import isolated

NUM_SIMULATIONS = 400  # ten fall beyond each edge of the band, which makes it smooth to the eye
MAX_MEMBERS = 25  # more lines than this hide the template


class Template(NamedTuple):
    """A class's mean course and its 95% band, with some of its segments."""

    label: int
    num_members: int
    time: np.ndarray  # (frames,)
    mean: np.ndarray  # (frames, D)
    low: np.ndarray  # (frames, D)
    high: np.ndarray  # (frames, D)
    members: list[tuple[np.ndarray, np.ndarray]]  # a few, each with its times


def class_template(result: Result, label: int, sequences: Sequences | None = None) -> Template:
    """The mean and 95% band of simulated segments, at the best chain's last draw.

    Stretched templates and their members are brought to the class's median duration. Where frames
    depend on the one before, simulations start from the frames before the members.
    """
    fitted, batch = result.fitted, result.recordings(sequences)
    if batch.lengths != result.segmentation.lengths:
        raise ValueError("These are not the recordings that were fitted. Pass those as sequences.")
    segments = result.segmentation.segments
    segments = segments.select(segments.label == label)
    count, block = len(segments.label), fitted.preparation.block
    if not count:
        used = sorted(result.segments["class"].unique().tolist())
        raise ValueError(f"Class {label} has no segments. The classes in use are {used}.")
    segments = segments.select(torch.linspace(0, count - 1, min(count, MAX_MEMBERS)).long())
    example = fitted.preparation(batch.head(1))
    fitted.require_own_units(example, "draw a template")
    hsmm = fitted.run(example).hsmm
    duration = int(segments.duration.median() if hsmm.stretch else segments.duration.max())

    members, lead_ins = [], []
    for sequence, start, length, _ in torch.stack(segments, 1).tolist():
        recording, first = batch.values[sequence], max(start, 0) * block
        value = recording[first : (start + length) * block].cpu().numpy()
        time = np.arange(len(value)) + 0.5 + first - start * block
        members.append((time * duration / length if hsmm.stretch else time, value))
        lead_ins.append(recording[max(first - block, 0) : first + block])
    lead_ins = list(itertools.islice(itertools.cycle(lead_ins), NUM_SIMULATIONS))

    age = torch.arange(duration, device=segments.duration.device)
    slot = label * hsmm.timing.num_positions + hsmm.timing.position(age, duration)
    with isolated(0):
        frames = sample_slots(hsmm.emission, slot.repeat(NUM_SIMULATIONS))
    frames = frames.view(NUM_SIMULATIONS, duration, -1)
    values = fitted.preparation.restore(frames, as_batch(lead_ins)).cpu().double().numpy()
    low, high = np.percentile(values, [2.5, 97.5], axis=0)
    time = (np.arange(duration) + 0.5) * block
    return Template(label, count, time, values.mean(0), low, high, members)


def transition_means(result: Result) -> np.ndarray:
    """The transition matrix, averaged over the best chain's draws."""
    blank = result.fitted.blank(result.segmentation.lengths)
    runs = result.fitted.draws(blank, [result.best_chain])
    matrices = torch.cat([run.hsmm.log_tables().transition.exp() for _, run in runs])
    return matrices.mean(0).cpu().numpy()
