"""Bring the content of an older model file up to the present format, one version at a time."""

from typing import Any

from pyro_rffhsmm.signals.pieces import Pieces

Content = dict[str, Any]


def _from_format_1(content: Content) -> Content:
    """It had no record of the sampling. The default warm-up is assumed, and no divergences."""
    num_warmup = content["log_likelihood"].size(1) // 2
    record = {
        "num_warmup": num_warmup,
        "divergences": {},
        "params": [],
        "may_rest": content["latent"],
    }
    new = {"record": record, "model_kwargs": {}, "informed": {}, "by_position": None}
    new |= {"background": None, "levels": None, "merged_into": None}
    new["pieces"] = Pieces.whole(content["lengths"])._asdict()
    return content | new | {"preparation": _as_steps(content["preparation"])}


def _as_steps(old: Content) -> Content:
    """Format 1 held a fixed set of steps, as optional fields."""
    steps = []
    if old["block"] > 1:
        steps.append({"step": "average blocks", "fields": {"size": old["block"]}})
    if old["mean"] is not None:
        fields = {name: old[name] for name in ("mean", "scale", "kept", "lift")}
        steps.append({"step": "standardise", "fields": fields})
    if old["regression"] is not None:
        fields = {"regression": old["regression"], "scale": old["innovation_scale"]}
        steps.append({"step": "innovations", "fields": fields})
    preparation = {name: old[name] for name in ("num_channels", "channels", "dtype")}
    return preparation | {"steps": steps}


_MIGRATIONS = [_from_format_1]  # from format 1 to 2, and so on
FORMAT_VERSION = len(_MIGRATIONS) + 1


def migrate(content: Content) -> Content:
    for migration in _MIGRATIONS[content["version"] - 1 :]:
        content = migration(content)
    return content
