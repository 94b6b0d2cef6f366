"""Bring the content of an older model file up to the present format, one version at a time."""

from typing import Any

Content = dict[str, Any]


def _steps_in_place_of_fields(content: Content) -> Content:
    """Format 1 held a fixed set of steps, as optional fields."""
    old, steps = content["preparation"], []
    if old["block"] > 1:
        steps.append({"step": "average blocks", "fields": {"size": old["block"]}})
    if old["mean"] is not None:
        fields = {name: old[name] for name in ("mean", "scale", "kept", "lift")}
        steps.append({"step": "standardise", "fields": fields})
    if old["regression"] is not None:
        fields = {"regression": old["regression"], "scale": old["innovation_scale"]}
        steps.append({"step": "innovations", "fields": fields})
    preparation = {name: old[name] for name in ("num_channels", "channels", "dtype")}
    return content | {"preparation": preparation | {"steps": steps}}


_MIGRATIONS = [_steps_in_place_of_fields]  # from format 1 to 2, and so on
FORMAT_VERSION = len(_MIGRATIONS) + 1


def migrate(content: Content) -> Content:
    for migration in _MIGRATIONS[content["version"] - 1 :]:
        content = migration(content)
    return content
