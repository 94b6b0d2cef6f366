"""Follow named tensors through every torch op.

Autograd would miss ``detach``, comparisons and ``float(x)``; a ``TorchFunctionMode`` sees them.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

# These read a tensor's form and not its numbers.
_FORM = {"__len__", "__hash__", "size", "dim", "ndimension", "numel", "stride"}
_FORM |= {"is_floating_point", "is_complex", "is_contiguous", "result_type", "__repr__"}
# These take only the form of their first argument, and these only that of their second.
_LIKE_FIRST = {f"{fill}_like" for fill in ("zeros", "ones", "full", "empty")}
_LIKE_FIRST |= {f"new_{fill}" for fill in ("zeros", "ones", "full", "empty")}
_LIKE_SECOND = {"to", "type_as", "expand_as", "view_as", "reshape_as"}


class Watcher(TorchFunctionMode):
    """Marks storage, so that views share their marks and writes in place are seen."""

    def __init__(self) -> None:
        super().__init__()
        self.marks: dict[int, frozenset[str]] = {}
        self.escaped: frozenset[str] = frozenset()  # names that became Python values
        self.alive: list[Tensor] = []  # so that no marked address is used again

    def sources(self, tree: Any) -> frozenset[str]:
        """The names that any tensor in ``tree`` was computed from."""
        return frozenset().union(*[self.marks.get(_storage(t), ()) for t in _tensors(tree)])

    def mark(self, tree: Any, names: frozenset[str]) -> None:
        for tensor in _tensors(tree):
            key = _storage(tensor)
            self.marks[key] = self.marks.get(key, frozenset()) | names
            self.alive.append(tensor)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name in _FORM:
            return func(*args, **(kwargs or {}))
        read = args
        if name in _LIKE_FIRST:
            read = args[1:]
        elif name in _LIKE_SECOND:
            read = args[:1]
        names = self.sources([*read, *kwargs.values()] if kwargs else read)
        result = func(*args, **(kwargs or {}))
        if not names or name == "broadcast_tensors":  # its results are views, each of one input
            return result
        if name == "__setitem__":
            self.mark(args[0], names)
        elif results := _tensors(result):
            self.mark(results, names)
        elif name != "__get__":  # an attribute that is no tensor, such as the shape
            self.escaped |= names
        return result


def _tensors(tree: Any) -> list[Tensor]:
    found, pending = [], [tree]
    for item in pending:
        if isinstance(item, Tensor):
            found.append(item)
        elif isinstance(item, (list, tuple)):
            pending += item
        elif isinstance(item, dict):
            pending += item.values()
        elif isinstance(item, slice):
            pending += item.start, item.stop, item.step
    return found


def _storage(tensor: Tensor) -> int:
    try:  # inside `__torch_function__` the mode is off, so this is not watched in turn
        return tensor.untyped_storage().data_ptr()
    except (NotImplementedError, RuntimeError):  # sparse, or inside vmap
        return id(tensor)
