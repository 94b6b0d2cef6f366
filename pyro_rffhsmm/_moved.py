"""Released programs and pickles may name the module that defined a public name. Keep those."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

OLD_MODULES = {  # for each, its names and where they are now
    "automatic": {"segment": "auto"},
    "features": {"ExactFeatures": "models", "RandomFourierFeatures": "models"},
    "gibbs": {"BlockedGibbs": "infer"},
    "recordings": {"NoteWarning": "util.notes", "Recordings": "signals.recordings"},
}


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        package, _, old = self.__name__.rpartition(".")
        if name not in OLD_MODULES[old]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{package}.{OLD_MODULES[old][name]}"), name)


for _old in OLD_MODULES:
    sys.modules[f"{__package__}.{_old}"] = _OldModule(f"{__package__}.{_old}")
