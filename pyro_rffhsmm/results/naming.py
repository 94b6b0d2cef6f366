"""The names of classes. One that has not been named goes by its number."""

from collections.abc import Mapping

import numpy as np

from pyro_rffhsmm.util.notes import abridge

ClassKey = int | str  # a class's number, or its name


def class_number(key: ClassKey, names: list[str]) -> int:
    for own in (names, titles(names)):
        if isinstance(key, str) and key in own:
            return own.index(key)
    if isinstance(key, int | np.integer) and 0 <= key < len(names):
        return int(key)
    raise ValueError(
        f"There is no class {key!r}. Give a number below {len(names)}, or one of the names "
        f"{abridge([*map(repr, names)], 12)}."
    )


def renamed(names: list[str], changes: Mapping[ClassKey, str]) -> list[str]:
    new = list(names)
    for key, name in changes.items():
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"The new name of class {key!r} must be some text, not {name!r}.")
        new[class_number(key, names)] = name
    for name in changes.values():
        if len(owners := [label for label, own in enumerate(new) if own == name]) > 1:
            raise ValueError(
                f"The classes {owners} would share the name {name!r}. To make them one, use "
                f"merge({owners}, {name!r})."
            )
    return new


def with_known_names(known: list[str], size: int) -> list[str]:
    """These for the first classes. The others go by their numbers, unless that is one of these."""
    others = map(str, range(len(known), size))
    return known + [f"{number} (new)" if number in known else number for number in others]


def titles(names: list[str]) -> list[str]:
    """Distinct names that stand on their own: "class 7" for one that has only its number."""
    shown = list(names)
    for label in (label for label, name in enumerate(names) if name == str(label)):
        title = f"class {label}"
        while title in shown:  # a class of an earlier fit has handed that name down
            title += " (new)"
        shown[label] = title
    return shown
