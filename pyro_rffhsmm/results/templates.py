"""What a fitted model says of each class, in the data's units."""

from typing import Any, NamedTuple

import numpy as np
import torch

from ..distributions.cells import sample_cells
from ..infer.program import isolated
from ..preparation import previous_frames
from .result import Result

NUM_SIMULATIONS = 400
MAX_MEMBERS = 25


class Template(NamedTuple):
    label: int
    num_members: int
    time: np.ndarray  # (frames,)
    mean: np.ndarray  # (frames, D)
    low: np.ndarray
    high: np.ndarray
    members: list[tuple[np.ndarray, np.ndarray]]  # a few, each with its times


def class_template(result: Result, label: int, sequences: Any = None) -> Template:
    """The mean and 95% band of simulated segments, at the best chain's last draw.

    Stretched templates and their members are brought to the class's median duration. Where frames
    depend on the one before, simulations start from the frames before the members.
    """
    fitted, batch = result._fitted, result._recordings(sequences)
    if batch.lengths != result._lengths:
        raise ValueError("These are not the recordings that were fitted. Pass those as sequences.")
    segments = result._segments.select(result._segments.label == label)
    count, preparation = len(segments.label), fitted.preparation
    if not count:
        used = sorted(result.segments["class"].unique().tolist())
        raise ValueError(f"Class {label} has no segments. The classes in use are {used}.")
    segments = segments.select(torch.linspace(0, count - 1, min(count, MAX_MEMBERS)).long())
    hsmm, block = fitted.run(*preparation(batch.head(1))).hsmm, preparation.block
    duration = segments.duration.median() if hsmm.stretch else segments.duration.max()
    age = torch.arange(int(duration), device=duration.device)
    cell = label * hsmm._durations.num_positions + hsmm._durations.position(age, duration)

    members, before = [], []
    for sequence, start, length in zip(*(field.tolist() for field in segments[:3]), strict=True):
        first = max(start, 0) * block
        value = batch.values[sequence][first : (start + length) * block].cpu().numpy()
        time = np.arange(len(value)) + 0.5 + first - start * block
        members.append((time * int(duration) / length if hsmm.stretch else time, value))
        if preparation.regression is not None:
            around = batch.values[sequence][max(first - block, 0) : first + block]
            pair, lengths = preparation.standardised(batch._replace(values=[around]))
            before.append(previous_frames(pair, lengths)[-1])
    with isolated(0):
        frames = sample_cells(hsmm.emission, cell.repeat(NUM_SIMULATIONS)).view(
            NUM_SIMULATIONS, len(age), -1
        )
    origin = torch.stack(before)[torch.arange(NUM_SIMULATIONS) % len(before)] if before else None
    values = preparation.restore(frames, origin).cpu().double().numpy()
    low, high = np.percentile(values, [2.5, 97.5], axis=0)
    return Template(
        label, count, (age.cpu().numpy() + 0.5) * block, values.mean(0), low, high, members
    )


def transition_means(result: Result) -> np.ndarray:
    """The transition matrix, averaged over the best chain's draws."""
    runs = result._fitted.draws(*result._fitted.blank(result._lengths), [result.best_chain])
    return torch.cat([run.hsmm._log_tables()[1].exp() for _, run in runs]).mean(0).cpu().numpy()
