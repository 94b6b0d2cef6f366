"""Find which sites each term of a model's density depends on, by watching every tensor op.

Autograd would miss ``detach``, comparisons and ``float(x)``; a ``TorchFunctionMode`` sees them.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..distributions import LinearGaussian
from ..distributions.gaussian import unwrap
from .program import Program, Run, validation

DATA = "<data>"
# These read a tensor's form and not its numbers.
_FORM = {"__get__", "__len__", "__hash__", "size", "dim", "ndimension", "numel", "stride"}
_FORM |= {"is_floating_point", "is_complex", "is_contiguous", "result_type", "__repr__"}
_LIKE = {f"{fill}_like" for fill in ("zeros", "ones", "full", "empty")}
_LIKE |= {f"new_{fill}" for fill in ("zeros", "ones", "full", "empty")}
_LIKE_SECOND = {"to", "type_as", "expand_as", "view_as", "reshape_as"}


class Dependence(NamedTuple):
    """The latent sites, and ``DATA``, that each thing was computed from."""

    sites: dict[str, frozenset[str]]  # each site's log density
    parts: dict[str, frozenset[str]]  # the arguments of HiddenSemiMarkov and LinearGaussian
    escaped: frozenset[str]  # became Python values, so anything may depend on them
    run: Run  # the execution that was watched


def _tensors(tree: Any) -> Iterator[Tensor]:
    if isinstance(tree, Tensor):
        yield tree
    elif isinstance(tree, list | tuple | dict):
        for item in tree.values() if isinstance(tree, dict) else tree:
            yield from _tensors(item)


class _Watcher(TorchFunctionMode):
    """Marks storage, so that views share their marks and writes in place are seen."""

    def __init__(self) -> None:
        super().__init__()
        self.marks: dict[int, frozenset[str]] = {}
        self.escaped: frozenset[str] = frozenset()
        self.alive: list[Tensor] = []  # so that no marked address is used again

    def sources(self, tree: Any) -> frozenset[str]:
        with torch._C.DisableTorchFunction():
            keys = [tensor.untyped_storage().data_ptr() for tensor in _tensors(tree)]
        return frozenset().union(*(self.marks.get(key, ()) for key in keys))

    def mark(self, tree: Any, names: frozenset[str]) -> None:
        for tensor in _tensors(tree):
            key = tensor.untyped_storage().data_ptr()
            self.marks[key] = self.marks.get(key, frozenset()) | names
            self.alive.append(tensor)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        read = (args[:1] if name in _LIKE_SECOND else args[name in _LIKE :], kwargs)
        names = self.sources(read)
        result = func(*args, **(kwargs or {}))
        if not names or name == "broadcast_tensors":  # its results are views, each of one input
            return result
        if name == "__setitem__":
            self.mark(args[0], names)
        elif next(_tensors(result), None) is not None:
            self.mark(result, names)
        elif name not in _FORM:
            self.escaped |= names
        return result


def find_dependence(program: Program, values: Mapping[str, Tensor]) -> Dependence:
    watcher = _Watcher()
    copies = {name: value.clone() for name, value in values.items()}
    for name, value in {**copies, DATA: program.data}.items():
        watcher.mark(value, frozenset([name]))
    with validation(False), torch.random.fork_rng():
        with watcher:
            run = program.run(copies)
        escaped = watcher.escaped  # what a log_prob below does inside only affects its own result
        for name, value in copies.items():
            if value._version:
                raise ValueError(f"The model changes the site {name!r} in place. Clone it first.")

        def behind(compute: Callable[[], Any]) -> frozenset[str]:
            watcher.escaped = frozenset()
            with watcher:
                result = compute()
            return watcher.sources(result) | watcher.escaped

        hsmm, emission = run.hsmm, unwrap(run.hsmm.emission)
        frame = torch.zeros(hsmm.event_shape[1:], dtype=run.observed.dtype).to(run.observed.device)
        parts = {
            "initial": watcher.sources(hsmm.initial),
            "transition": watcher.sources(hsmm.transition),
            "duration": behind(hsmm._log_duration),
            "emission": behind(lambda: hsmm.emission.log_prob(frame)),
            "observed": watcher.sources([run.observed, hsmm.labels, hsmm.lengths]),
        }
        if type(emission) is LinearGaussian:
            for part in ("features", "weights", "precision"):
                parts[part] = watcher.sources(getattr(emission, part))
        sites = {name: behind(site.log_prob) for name, site in run.sites.items()}
    return Dependence(sites, parts, escaped, run)
