"""Find which sites each term of a model's density depends on, by watching every tensor op.

Autograd would miss ``detach``, comparisons and ``float(x)``; a ``TorchFunctionMode`` sees them.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..distributions import LinearGaussian
from ..distributions.gaussian import unwrap
from .program import Program, Run, Values, validation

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


def _storage(tensor: Tensor) -> int:
    try:
        return tensor.untyped_storage().data_ptr()
    except (NotImplementedError, RuntimeError):  # sparse, or inside vmap
        return id(tensor)


class _Watcher(TorchFunctionMode):
    """Marks storage, so that views share their marks and writes in place are seen."""

    def __init__(self) -> None:
        super().__init__()
        self.marks: dict[int, frozenset[str]] = {}
        self.escaped: frozenset[str] = frozenset()
        self.alive: list[Tensor] = []  # so that no marked address is used again

    def sources(self, tree: Any) -> frozenset[str]:
        with torch._C.DisableTorchFunction():
            keys = [_storage(tensor) for tensor in _tensors(tree)]
        return frozenset().union(*(self.marks.get(key, ()) for key in keys))

    def mark(self, tree: Any, names: frozenset[str]) -> None:
        for tensor in _tensors(tree):
            key = _storage(tensor)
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


def _terms(run: Run) -> dict[tuple[str, str], Callable[[], Any]]:
    """How to compute each thing whose dependence matters."""
    hsmm, emission = run.hsmm, unwrap(run.hsmm.emission)
    frame = run.observed.new_ones(hsmm.event_shape[1:])
    parts: dict[str, Callable[[], Any]] = {
        "initial": lambda: hsmm.initial,
        "transition": lambda: hsmm.transition,
        "duration": hsmm._log_duration,
        "emission": lambda: hsmm.emission.log_prob(frame),
        "observed": lambda: run.observed,
    }
    if type(emission) is LinearGaussian:
        parts |= {p: partial(getattr, emission, p) for p in ("features", "weights", "precision")}
    sites = {("site", name): site.log_prob for name, site in run.sites.items()}
    return sites | {("part", name): compute for name, compute in parts.items()}


def _differ(first: Tensor, second: Tensor) -> bool:
    return first is not second and not torch.equal(first.nan_to_num(), second.nan_to_num())


def find_dependence(program: Program, values: Mapping[str, Tensor]) -> Dependence:
    watcher = _Watcher()
    copies = {name: value.clone() for name, value in values.items()}
    for name, value in {**copies, DATA: program.data}.items():
        watcher.mark(value, frozenset([name]))
    with validation(False), torch.random.fork_rng():
        with watcher:
            run = program.run(copies)
        escaped = watcher.escaped  # what a log_prob below does inside only affects its own result
        for name in (name for name, value in copies.items() if value._version):
            raise ValueError(f"The model changes the site {name!r} in place. Clone it first.")
        results, sources = {}, {}
        for key, compute in _terms(run).items():
            watcher.escaped = frozenset()
            with watcher:
                results[key] = compute()
            sources[key] = watcher.sources(results[key]) | watcher.escaped

        # Compiled code hides its ops, so also change each site and see what else changes.
        other = program.starting_point().latent()

        def changed(new: Values, known: str = "") -> list[tuple[str, str]]:
            terms = _terms(program.run(copies | new))
            return [k for k in terms if known not in sources[k] and _differ(results[k], terms[k]())]

        for _, term in changed({}):
            raise ValueError(
                f"At the same site values, {term!r} differs between runs of the model. Draw random "
                "numbers with pyro.sample, and build networks outside the model."
            )
        for name in values.keys() & run.sites.keys():
            for key in changed({name: other[name]}, name):
                sources[key] |= {name}
    sites, parts = (
        {n: s for (k, n), s in sources.items() if k == kind} for kind in ("site", "part")
    )
    return Dependence(sites, parts, escaped, run)
