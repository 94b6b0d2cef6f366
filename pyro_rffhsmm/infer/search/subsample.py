"""Choose the random subsample of the data on which a search for starting values runs.

The subsample limits the search's cost, and is meant to be large enough to show every common class
many times. It consists of *windows*, each of which is a whole short recording or consecutive frames
of a long one. The search treats each window as a recording.

Recordings are passed as ``frames``, laid end to end, and their ``lengths``. ``frames.labels`` holds
the class of each frame that the user has labelled (a *known label*), and -1 elsewhere. A *group* is
a set of recordings that share parameters, such as one subject's. The *regressors* of a frame are
the values on which the emission is regressed: earlier frames (lags) and covariates (inputs). In a
distributed run each *rank* (process) holds different recordings, and ``shards`` communicates
between the ranks.
"""

from dataclasses import replace

import torch
from torch import Tensor

from pyro_rffhsmm.distributions.frames import Frames, occurrence_index
from pyro_rffhsmm.infer.search.surrogate import sum_by_label
from pyro_rffhsmm.ops.types import split_evenly, start_offsets
from pyro_rffhsmm.util.shards import Shards

# Each rank includes at least this many windows for each labelled class. If the class occurs in
# fewer windows, all of those windows are included.
WINDOWS_PER_LABEL = 30


def gather_windows(
    frames: Frames,
    lengths: Tensor,
    shards: Shards,
    num_frames: int,
    window_length: int,
    cover_groups: bool = True,
) -> tuple[Frames, Tensor]:
    """Draw random windows with about ``num_frames`` frames in all, preferring labelled ones.

    Each rank aims for an equal share of ``num_frames``. A rank that has no more than its share
    contributes all of its recordings, uncut. All ranks must call this together, and all get the
    same result. Even beyond ``num_frames``, the subsample has ``WINDOWS_PER_LABEL`` windows from
    each rank for each labelled class, or as many as that rank has.

    :param window_length: the target length of a window, in frames. A recording of n frames is cut
        into ``n // window_length`` nearly equal windows, or is one window if it is too short. A cut
        is then moved if it would divide a run of one known label.
    :param cover_groups: whether to include, even beyond ``num_frames``, a window for each
        combination of group and non-zero regressors that occurs.
    :returns: the frames of the windows, end to end, and the length of each window. The frames'
        ``labels`` are None if the subsample has no known label.
    """
    if frames.labels is None:  # another rank may have labels, and all must send the same fields
        frames = replace(frames, labels=lengths.new_full((len(frames.value),), -1))
    frames_per_rank = max(num_frames // shards.size, 1)
    index, window_lengths = _choose_windows(
        frames, lengths, frames_per_rank, window_length, cover_groups
    )
    gathered = shards.gather((frames.select(index).tensors(), window_lengths))
    subsample = Frames.concatenate([Frames(*tensors) for tensors, _ in gathered])
    if subsample.labels is not None and not (subsample.labels >= 0).any():
        subsample.labels = None
    return subsample, torch.cat([rank_lengths for _, rank_lengths in gathered])


def _choose_windows(
    frames: Frames, lengths: Tensor, num_frames: int, window_length: int, cover_groups: bool
) -> tuple[Tensor, Tensor]:
    """Choose this rank's windows by stratified sampling. ``num_frames`` is this rank's share.

    The other arguments are as in ``gather_windows``. The strata (see ``_window_strata``) take
    turns to contribute a random window, until there are ``num_frames`` frames. Windows with known
    labels go before all others. Finally, the windows that must be included are added.

    :returns: the indices of the chosen frames in increasing order, and the chosen windows' lengths.
    """
    assert frames.labels is not None
    if len(frames.value) <= num_frames:
        return torch.arange(len(frames.value), device=lengths.device), lengths
    window_lengths = _cut_into_windows(frames.labels, lengths, window_length)
    num_windows = len(window_lengths)
    frame_window = torch.repeat_interleave(window_lengths)  # the window of each frame
    is_known = frames.labels >= 0

    # A window's turn is its place in a random order of its stratum. Low values of `priority` are
    # taken first.
    shuffled = torch.rand(num_windows, device=lengths.device).argsort()
    turn = torch.empty_like(window_lengths)
    strata = _window_strata(frames, frame_window, window_lengths)
    turn[shuffled] = occurrence_index(strata[shuffled])
    priority = turn.clone()
    priority[frame_window[is_known].unique()] -= num_windows
    order = shuffled[priority[shuffled].argsort(stable=True)]
    is_chosen = torch.zeros_like(window_lengths, dtype=torch.bool)
    is_chosen[order] = start_offsets(window_lengths[order]) < num_frames

    if cover_groups and turn.eq(0).sum() > 1:  # there are several strata
        is_chosen |= turn == 0
    if is_known.any():
        # For each labelled frame, encode the pair (its window's place in `order`, its label) as one
        # number. Sorted, the pairs list the windows of each label in order of priority.
        num_labels = frames.labels.max() + 1
        place = order.argsort()[frame_window[is_known]]
        pairs = (place * num_labels + frames.labels[is_known]).unique()
        first_pairs = pairs[occurrence_index(pairs % num_labels) < WINDOWS_PER_LABEL]
        is_chosen[order[first_pairs // num_labels]] = True
    return is_chosen[frame_window].nonzero()[:, 0], window_lengths[is_chosen]


def _cut_into_windows(labels: Tensor, lengths: Tensor, window_length: int) -> Tensor:
    """Cut each recording into nearly equal windows, and return the lengths of all the windows.

    A cut inside a run of one known label is moved back to the start of that run, because a fragment
    of the run might be too short to be a segment. Windows can then be far from equal.

    :param labels: (frames,), the known class of each frame, or -1.
    """
    sequence, start, _ = split_evenly(lengths, (lengths // window_length).clamp(min=1))
    recording_starts = start_offsets(lengths)
    even_cuts = recording_starts[sequence] + start
    may_cut = (labels < 0) | (labels != labels.roll(1))
    may_cut[recording_starts] = True
    allowed_cuts = may_cut.nonzero()[:, 0]
    cuts = allowed_cuts[torch.searchsorted(allowed_cuts, even_cuts, right=True) - 1].unique()
    return cuts.diff(append=lengths.sum()[None])


def _window_strata(frames: Frames, frame_window: Tensor, window_lengths: Tensor) -> Tensor:
    """Return the index of each window's stratum, for stratified sampling.

    A stratum is a set of windows that agree in their group, and in which of their regressors are
    non-zero in at least one frame. For example, if an input is 1 for one subject and 0 for the
    others, that subject has a separate stratum. If a stratum were left out, the search would have
    no data for the parameters of its group or inputs, and would leave them as draws from the prior.

    :param frame_window: (frames,), the index of each frame's window.
    """
    if frames.groups is None:
        keys = [torch.zeros_like(window_lengths)]
    else:
        keys = [frames.groups[start_offsets(window_lengths)]]
    if frames.regressors is not None:
        magnitudes = sum_by_label(frames.regressors.abs(), frame_window, len(window_lengths))
        keys += list(magnitudes.T.gt(0).long())
    return torch.stack(keys, 1).unique(dim=0, return_inverse=True)[1]
