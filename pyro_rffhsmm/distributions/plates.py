"""How a ``HiddenSemiMarkov`` meets the Pyro plates around it."""

import warnings
from collections.abc import Mapping

import torch
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.indep_messenger import CondIndepStackFrame
from pyro.poutine.runtime import _ENUM_ALLOCATOR, _PYRO_STACK, get_plates

Plates = tuple[CondIndepStackFrame, ...]


def keeps_group_axis(batches: Mapping[str, torch.Size], leading: torch.Size) -> bool:
    """Whether the group axis must stay in the batch shape, with size one, after these axes.

    It must if Pyro has put particles or enumerated values to the left of the plate of groups.
    """
    plates = [plate for plate in get_plates() if plate.vectorized and plate.size > 1]
    for plate in plates:
        clashing = [name for name, shape in batches.items() if shape == (plate.size,)]
        if plate.dim == -1 and clashing and not _is_models_own(plate):
            raise ValueError(
                f"The axis of {clashing[0]} before its classes may be the groups' or "
                "that of Pyro's particles. "
                'Open pyro.plate("groups", size) around a site of the model, or pass '
                "max_plate_nesting=1."
            )
    wide = [dim for dim in range(-len(leading), 0) if leading[dim] > 1]
    dims = [plate.dim for plate in plates if plate.dim is not None]
    if any(isinstance(handler, EnumMessenger) for handler in _PYRO_STACK):
        dims += _ENUM_ALLOCATOR.dim_to_id
    fits_as_it_is, fits_if_kept = (all(dim - by in dims for dim in wide) for by in (0, 1))
    if not wide or -1 in dims or not fits_if_kept:
        return False
    return not fits_as_it_is or len(leading) < -min(dims)  # Pyro's values reach its leftmost axis


def _is_models_own(plate: CondIndepStackFrame) -> bool:
    """Pyro has its own plates, in which it runs a model many times at once."""
    return "particle" not in plate.name and not plate.name.startswith("_")


def models_own_plates() -> Plates:
    """The plates around this call, but for Pyro's own."""
    return tuple(p for p in get_plates() if p.vectorized and p.size > 1 and _is_models_own(p))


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
