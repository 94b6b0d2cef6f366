"""Which channels are the coordinates of one point, by their names."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from pyro_rffhsmm.signals.channels import words_of

# These have x, y and z too, but are no places.
_NO_PLACE = re.compile(
    r"acc|acce\w+|gyr\w*|mag|magn\w+|grav\w*|forces?|moments?|torques?|powers?|cop|vel|velo\w+"
    r"|speed|rates?|rot|rota\w+|ori\w+|ang|ang[lu]\w+|euler|quat\w*|gaze|linear|twist|axis|scale"
)
_NO_PLACE_LETTER = re.compile(r"(.*[\W_])?[acfgmqrvw]", re.IGNORECASE)  # as in Fx and pose_Rx


class Vector(NamedTuple):
    """Channels whose names differ in one letter: x, y, and perhaps z and w."""

    before: str  # that letter
    after: str
    channels: list[int]

    @property
    def words(self) -> list[str]:
        return words_of(f"{self.before} {self.after}")

    @property
    def is_place(self) -> bool:
        if len(self.channels) > 3 or _NO_PLACE_LETTER.fullmatch(self.before):
            return False
        return not any(map(_NO_PLACE.fullmatch, self.words))


def find_vectors(names: Sequence[str]) -> list[Vector]:
    index, vectors = {name: number for number, name in enumerate(names)}, []
    for name in names:
        for letter in re.finditer("[xX]", name):
            before, after = name[: letter.start()], name[letter.end() :]
            own = [before + axis + after for axis in ("xyzw" if letter[0] == "x" else "XYZW")]
            count = next((n for n, sibling in enumerate(own) if sibling not in index), len(own))
            if count > 1:
                vectors.append(Vector(before, after, [index[sibling] for sibling in own[:count]]))
                break
    return vectors


def find_places(names: Sequence[str]) -> list[Vector]:
    """The tracked points."""
    return [vector for vector in find_vectors(names) if vector.is_place]


def may_be_place_or_angle(name: str) -> bool:
    """False for a rate of change, as in ``yaw_rate``."""
    return not any(re.match("vel|speed|rate|acc|gyr|angular", word) for word in words_of(name))
