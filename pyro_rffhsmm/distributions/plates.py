"""How a ``HiddenSemiMarkov`` meets the Pyro plates around it."""

import warnings

import torch
from pyro.poutine.indep_messenger import CondIndepStackFrame
from pyro.poutine.runtime import get_plates

Plates = tuple[CondIndepStackFrame, ...]


def keeps_group_axis(leading: torch.Size) -> bool:
    """Whether the group axis must stay in the batch shape, with size one, after these axes.

    It must if Pyro has put a plate of particles to the left of the model's plate of groups.
    """
    dims = [plate.dim for plate in get_plates() if plate.dim is not None] if leading else []
    return bool(dims) and -1 not in dims and len(leading) < -min(dims)


def models_own_plates() -> Plates:
    """The plates around this call, but for those in which Pyro runs a model many times at once."""
    return tuple(
        plate
        for plate in get_plates()
        if plate.vectorized and plate.size > 1
        if "particle" not in plate.name and not plate.name.startswith("_")
    )


def check_shared_data(plates: Plates, num_recordings: int, num_groups: int) -> None:
    """For data that every entry of these plates would score whole."""
    for plate in plates:
        message = (
            f"Each of the {plate.size} entries of the plate {plate.name!r} scores all of the "
            "recordings. To give recordings their own parameters, observe the data outside the "
            "plate and pass groups= to HiddenSemiMarkov. If you do mean that, expand the data to "
            "the plate's size."
        )
        if plate.size in (num_recordings, num_groups):
            raise ValueError(message)
        warnings.warn(message, stacklevel=3)
