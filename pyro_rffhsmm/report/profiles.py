"""What a class's segments have in common: a shape, a level, an energy and a rhythm."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import periodogram

MOST_MEMBERS = 60  # evenly spread ones stand for a class
COURSE_POINTS, SPECTRUM_POINTS = 32, 48
FLAT = 0.2  # a mean course that explains less of its segments' movement has no shape to speak of
FAINT = 1e-3  # of a channel's standard deviation, in place of zero under a logarithm


class Profile(NamedTuple):
    course: np.ndarray  # (COURSE_POINTS, D): the mean, with all stretched to one length
    energy: np.ndarray  # (D,): the standard deviation within a segment, over that of all frames
    spectrum: np.ndarray  # (SPECTRUM_POINTS,): mean power, at even steps up to half the frame rate
    is_flat: bool


def class_profiles(values: np.ndarray, segments: pd.DataFrame) -> dict[int, Profile]:
    """:param values: standardised frames, into which the segments' starts and stops point."""
    profiles = {}
    for label, own in segments.groupby("class"):
        chosen = own.iloc[np.linspace(0, len(own) - 1, min(len(own), MOST_MEMBERS)).astype(int)]
        members = [values[a:b] for a, b in zip(chosen["start"], chosen["stop"], strict=True)]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of empty means
            profiles[int(label)] = _profile(members)
    return profiles


def _profile(members: list[np.ndarray]) -> Profile:
    stretched = np.stack([*map(_stretched, members)])
    course, centred = np.nanmean(stretched, 0), [own - np.nanmean(own, 0) for own in members]
    explained, whole = np.nansum(np.nanvar(course, 0)), np.nansum(np.nanvar(stretched, 1), 1).mean()
    energy = np.sqrt(np.nanmean(np.square(np.concatenate(centred)), 0))
    spectrum = np.average([*map(_spectrum, centred)], 0, [*map(len, centred)])
    return Profile(course, energy, spectrum, bool(explained < FLAT * whole))


def _stretched(frames: np.ndarray) -> np.ndarray:
    """Linearly, to ``COURSE_POINTS``."""
    places = ((np.arange(COURSE_POINTS) + 0.5) / COURSE_POINTS * len(frames) - 0.5).clip(
        0, len(frames) - 1
    )
    before, after = frames[np.floor(places).astype(int)], frames[np.ceil(places).astype(int)]
    return before + (after - before) * (places % 1)[:, None]


def _spectrum(centred: np.ndarray) -> np.ndarray:
    """Averaged over the channels, and within each step of frequency."""
    fineness = -(-len(centred) // (2 * SPECTRUM_POINTS))
    size = 2 * SPECTRUM_POINTS * fineness
    _, power = periodogram(np.nan_to_num(centred), window="hann", nfft=size, axis=0)
    power[-1] *= 2  # which scipy does for all but this frequency
    return power[1:].mean(1).reshape(SPECTRUM_POINTS, fineness).mean(1)


def distinctness(profiles: dict[int, Profile]) -> dict[int, np.ndarray]:
    """For each class, how far each channel sets it apart: by shape, level or energy."""
    levels, energies = (
        pd.DataFrame([np.nan_to_num(own.course).mean(0) for own in profiles.values()]),
        np.log(pd.DataFrame([own.energy for own in profiles.values()]) + FAINT),
    )
    away = (levels - levels.mean()) ** 2 + ((energies - energies.mean()) ** 2).clip(upper=1) / 2
    return {
        label: np.nan_to_num(own.course).var(0) + np.nan_to_num(row)
        for (label, own), row in zip(profiles.items(), away.to_numpy(), strict=True)
    }
