"""Summaries of a fitted model for the plots: each class's template, and the transition matrix.

A *class* is a hidden state of the HSMM, and its *template* is its mean trajectory. If the model
*stretches* templates, each segment covers the whole template whatever its duration. Otherwise a
segment of n frames covers the template's first n positions. A *member* of a class is one of the
fitted segments that have its label. A *group* is a set of recordings that share parameters, such as
one subject's, and *inputs* are covariates with a row for each frame.

The *best chain* is the MCMC chain with the highest log likelihood late in the run. A result may
*merge* classes, which means that it reports several of the model's classes under one label.

Before the model sees a recording, the recording may be cut at long gaps into *pieces*, and its
sensor faults may be repaired (*mended*). It may also be downsampled, by averaging each *block* of
consecutive frames into one *model frame*. Templates are converted back to the recorded units and
channels. D is the number of channels.
"""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_rffhsmm.distributions.frames import sample_frames
from pyro_rffhsmm.ops.types import Segments, start_offsets
from pyro_rffhsmm.results.result import Result
from pyro_rffhsmm.signals.recordings import Sequences, as_batch
from pyro_rffhsmm.sweep.tracing import ModelTrace
from pyro_rffhsmm.util.global_state import isolated_state

# The number of simulated segments from which a template's 95% predictive interval is estimated. At
# each frame, ten simulations fall beyond each edge of the interval, which is enough for the edges
# to look smooth.
NUM_SIMULATIONS = 400
# At most this many members are returned for plotting. More lines would hide the template.
MAX_MEMBERS = 25


class Template(NamedTuple):
    """A class's mean trajectory and 95% predictive interval, and some of the class's segments.

    :ivar label: the number of the class.
    :ivar num_members: the number of fitted segments in the class.
    :ivar time: the middle of each model frame, in recorded frames from the segment's start;
        (model frames,).
    :ivar mean: the mean of the simulated segments; (model frames, D).
    :ivar low: their 2.5th percentile; (model frames, D).
    :ivar high: their 97.5th percentile; (model frames, D).
    :ivar members: up to ``MAX_MEMBERS`` of the class's segments. Each segment is a pair of
        arrays: times (frames,) and mended values (frames, D). The times are on the same axis as
        ``time``.
    """

    label: int
    num_members: int
    time: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    members: list[tuple[np.ndarray, np.ndarray]]


def class_template(result: Result, label: int, sequences: Sequences | None = None) -> Template:
    """Estimate a class's template and predictive interval from simulated segments.

    The simulations use the best chain's last draw. Up to ``MAX_MEMBERS`` members are chosen at even
    steps through the class's segments, and are returned too. If the model stretches templates, the
    simulated segments have the chosen members' median duration, and the members' times are scaled
    to match. Otherwise the simulated segments are as long as the longest chosen member. The
    emission may depend on a group, on inputs or on preceding frames, so each simulation borrows all
    three from one of the chosen members, together with the offset of that member's subject.

    :param sequences: the recordings that were fitted. They are needed if the result was loaded from
        a file.
    :raises ValueError: if the recordings do not have the fitted lengths, if the class has no
        segments, or if the model observes a transform of its data, as in ``obs=data.log()``.
    """
    fitted = result.fitted
    batch = result.checked_recordings(sequences)
    if batch.lengths != result.segmentation.lengths:
        raise ValueError("These are not the recordings that were fitted. Pass those as sequences.")
    all_segments = result.segmentation.segments
    members = all_segments.select(all_segments.label == label)
    num_members = len(members.label)
    if not num_members:
        labels_in_use = sorted(result.segments["class"].unique().tolist())
        raise ValueError(f"Class {label} has no segments. The classes in use are {labels_in_use}.")
    evenly_spread = torch.linspace(0, num_members - 1, min(num_members, MAX_MEMBERS)).long()
    members = members.select(evenly_spread)

    signal, offsets = fitted.prepare_with_offsets(batch)
    fitted.require_untransformed_data(signal, "draw a template")
    trace = fitted.trace(signal)
    is_stretched = trace.hsmm.stretch
    duration = int(members.duration.median() if is_stretched else members.duration.max())

    # Collect each member's recorded frames, after any mending. Also collect each member's lead-in:
    # its first block and the block before. Some steps that prepared the model's data depend on
    # preceding frames, and undoing those steps needs the lead-in.
    block_size = fitted.preparation.block_size
    pieces = fitted.preparation.mended_pieces(batch).values
    member_curves, lead_ins = [], []
    for piece_index, start, member_duration in zip(
        members.sequence.tolist(), members.start.tolist(), members.duration.tolist(), strict=True
    ):
        piece = pieces[piece_index]
        first_frame = max(start, 0) * block_size  # a censored segment may start before the piece
        values = piece[first_frame : (start + member_duration) * block_size].cpu().numpy()
        time = np.arange(len(values)) + 0.5 + first_frame - start * block_size
        member_curves.append((time * duration / member_duration if is_stretched else time, values))
        lead_ins.append(piece[max(first_frame - block_size, 0) : first_frame + block_size])
    lead_ins = list(itertools.islice(itertools.cycle(lead_ins), NUM_SIMULATIONS))

    with isolated_state(0):
        simulated = _simulate_segments(
            trace, members, fitted.merging.model_classes(label), duration
        )
    simulated += offsets[members.sequence][torch.arange(NUM_SIMULATIONS) % len(members.label), None]
    restored = fitted.preparation.restore(simulated, as_batch(lead_ins)).cpu().double().numpy()
    low, high = np.percentile(restored, [2.5, 97.5], axis=0)
    time = (np.arange(duration) + 0.5) * block_size
    return Template(label, num_members, time, restored.mean(0), low, high, member_curves)


def transition_means(result: Result) -> np.ndarray:
    """Return the posterior mean of the transition matrix, with any transition inputs at zero.

    The mean is over evenly spread draws of the best chain, and over the groups that had recordings
    in the fit. If classes are merged, their rows are averaged with equal weights and their columns
    are added.

    :returns: (classes, classes), where entry (i, j) is the probability that class j follows class
        i. The row of a class that has been merged into another is NaN.
    :raises ValueError: if the model computes parameters or inputs from its data, and the result was
        loaded from a file, which holds no recordings.
    """
    fitted = result.fitted
    fitted.require_unchanged()
    if fitted.reads_data:
        signal = fitted.preparation(result.checked_recordings(None))
    else:
        signal = fitted.placeholder_signal(result.segmentation.lengths)
    traces = fitted.posterior_traces(signal, [result.best_chain])
    # The axes are (draw, group, from class, to class).
    matrices = torch.cat([trace.hsmm.log_tables().transition.exp() for _, trace in traces])
    if matrices.size(1) > 1:
        matrices = matrices[:, fitted.known_effects["groups"]]
    with_merged_columns = fitted.merging.sum_merged_classes(matrices.mean((0, 1)))
    merged = fitted.merging.sum_merged_classes(with_merged_columns.T).T
    return (merged / merged.sum(1, keepdim=True)).cpu().numpy()


def _simulate_segments(
    trace: ModelTrace, members: Segments, model_classes: list[int], duration: int
) -> Tensor:
    """Simulate ``NUM_SIMULATIONS`` segments of one duration, each in the context of a member.

    A member's context is its group, its inputs and the frames before it. Simulation i uses entry i
    of ``members`` and entry i of ``model_classes``, and each list starts again when it runs out.

    :param trace: an execution of the model on the fitted recordings.
    :param members: the segments that provide the contexts.
    :param model_classes: the labels of the model's classes to simulate. There is one, unless the
        result merges several.
    :param duration: in model frames.
    :returns: (NUM_SIMULATIONS, duration, model's channels), in the model's units.
    """
    hsmm = trace.hsmm
    simulation = torch.arange(NUM_SIMULATIONS, device=members.label.device)
    contexts = members.select(simulation % len(members.label))
    lengths = torch.full_like(simulation, duration)

    # Take ``duration`` frames from each member's start. If the member's piece ends sooner, repeat
    # the piece's last frame.
    time = contexts.start.clamp(min=0)[:, None] + torch.arange(duration, device=simulation.device)
    time = time.minimum(hsmm.lengths[contexts.sequence, None] - 1)
    frame_index = start_offsets(hsmm.lengths)[contexts.sequence, None] + time
    frames = hsmm.make_frames(trace.observed_data, None).select(frame_index.flatten())

    # Each simulation is a recording that consists of one segment.
    segments = Segments(
        sequence=simulation,
        start=torch.zeros_like(simulation),
        duration=lengths,
        label=simulation.new_tensor(model_classes)[simulation % len(model_classes)],
    )
    emission_index = hsmm.emission_index(segments, frames, lengths)
    simulated = sample_frames(hsmm.emission, emission_index, lengths, frames.regressors)
    return simulated.unflatten(0, (-1, duration))
