"""Number the classes in an order that no seed can change, and name those that are known."""

from dataclasses import replace

import torch

from pyro_rffhsmm.auto.background import Background
from pyro_rffhsmm.infer.alignment import Axes, renumber
from pyro_rffhsmm.models.performed import PerformedMotions
from pyro_rffhsmm.results import Result
from pyro_rffhsmm.results.merging import Merging
from pyro_rffhsmm.results.naming import with_known_names
from pyro_rffhsmm.signals.labels import TEMPLATE_MARK
from pyro_rffhsmm.util.shards import Shards


def in_order_of_appearance(result: Result, background: Background, shards: Shards) -> Result:
    """Classes with known labels keep their numbers. The others take the rest as they appear.

    If the background is two classes, that of one-off movement goes last and is reported as idle.
    """
    fitted, segmentation = result.fitted, result.segmentation
    segments, size = segmentation.segments, len(result.class_names)
    into = torch.arange(size, device=segments.label.device)
    hidden = []
    if background.idle is not None and background.one_off is not None:
        into[background.one_off], hidden = background.idle, [background.one_off]
    taught = [] if segmentation.known is None else segmentation.known.unique().tolist()
    taught = {label for own in shards.gather(taught) for label in own}
    seen = [label for own in shards.gather(into[segments.label].tolist()) for label in own]
    order = [c for c in dict.fromkeys([*seen, *into.tolist(), *hidden]) if c not in taught]
    numbers = torch.arange(size, device=into.device)
    numbers[order] = numbers[sorted(order)]
    assert isinstance(fitted.model, PerformedMotions)
    axes: Axes = dict.fromkeys(("initial", "typical", "spread"), (-1,))
    axes |= {"transition": (-2, -1), "weights": (-3,), "offsets": ()}
    axes["precision"] = (-3,) if fitted.model.full_covariance else (-2,)
    latent = renumber(fitted.latent, axes, numbers)
    chains = numbers[fitted.numbers][:, numbers.argsort()]
    merging = Merging(numbers[into][numbers.argsort()], size - 1) if hidden else Merging()
    segments = segments._replace(label=numbers[into[segments.label]])
    return replace(
        result,
        samples=latent,
        class_names=result.class_names[: size - len(hidden)],
        background=None if background.main is None else int(numbers[background.main]),
        fitted=replace(fitted, latent=latent, numbers=chains, merging=merging),
        segmentation=replace(segmentation, segments=segments),
    )


def named(result: Result, known: list[str]) -> Result:
    """:param known: the first classes' names. The templates of one label become one class."""
    labels = [name.partition(TEMPLATE_MARK)[0] for name in known]
    names = list(dict.fromkeys(labels))
    size = len(result.class_names) - len(labels) + len(names)
    class_names = with_known_names(names, size)
    if len(names) == len(labels):
        return replace(result, class_names=class_names)
    return result.regrouped(
        torch.tensor([*map(names.index, labels), *range(len(names), size)]), class_names
    )
