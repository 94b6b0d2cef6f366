"""Divide the recordings by group, where each group's classes must be found by themselves."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_rffhsmm.ops.segments import Segments
from pyro_rffhsmm.sweep.sampler import Sampler


class Part(NamedTuple):
    """Some of the recordings."""

    sampler: Sampler  # of these alone
    chosen: Tensor | None  # (N,), which they are; None for all

    def of(self, segments: Segments) -> Segments:
        return segments if self.chosen is None else segments.of_recordings(self.chosen)


def parts_by_group(sampler: Sampler) -> list[Part]:
    frames, lengths = sampler.frames, sampler.lengths
    groups, parts = frames.groups_of(lengths), []
    assert groups is not None
    for group in groups.unique():
        own = frames.select(frames.groups == group)
        parts.append(
            Part(replace(sampler, frames=own, lengths=lengths[groups == group]), groups == group)
        )
    return parts


def join_parts(parts: list[Part], segments: list[Segments]) -> Segments:
    """One segmentation of all the recordings, from one of each part."""
    renumbered = [
        own
        if part.chosen is None
        else own._replace(sequence=part.chosen.nonzero()[own.sequence, 0])
        for part, own in zip(parts, segments, strict=True)
    ]
    joined = Segments(*map(torch.cat, zip(*renumbered, strict=True)))
    return joined.select(joined.sequence.argsort(stable=True))
