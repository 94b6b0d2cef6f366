"""Context managers that change torch's or Pyro's global state, and restore it afterwards."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import pyro
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_rffhsmm.util import private_api


@contextmanager
def distribution_validation(enabled: bool) -> Iterator[None]:
    """Set the default for ``validate_args`` of torch's distributions inside the block."""
    previous = private_api.validates_args(Distribution)
    Distribution.set_default_validate_args(enabled)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(previous)


@contextmanager
def isolated_state(seed: int) -> Iterator[None]:
    """Run the block with a fixed seed and without gradients, then restore the random state.

    Only torch's generators are seeded and restored. Any params that the block added to Pyro's param
    store are removed afterwards, but changes to params that already existed are not undone. The
    buffers of any network that the block calls are restored; see ``restored_buffers``.
    """
    store = pyro.get_param_store()
    existing_params = set(store.keys())
    with torch.random.fork_rng(), torch.no_grad(), restored_buffers():
        if torch.accelerator.is_available():
            torch.manual_seed(seed)
        else:  # torch.manual_seed would also queue the seed for devices that are initialised later
            torch.default_generator.manual_seed(int(seed))
        try:
            yield
        finally:
            for name in set(store.keys()) - existing_params:
                del store[name]


@contextmanager
def restored_buffers() -> Iterator[list[torch.nn.Module]]:
    """Restore the buffers of every network that is called inside the block.

    Calling a network can change its buffers, such as the running statistics of ``BatchNorm``. The
    yielded list grows as modules are first called, and includes their submodules.
    """
    modules: list[torch.nn.Module] = []
    seen: set[int] = set()
    saved: list[tuple[torch.nn.Module, str, Tensor, Tensor]] = []
    thread = threading.get_ident()

    def save_buffers(called: torch.nn.Module, arguments: object) -> None:
        if id(called) in seen or threading.get_ident() != thread:  # the hook is global
            return
        for module in called.modules():
            if id(module) not in seen:
                seen.add(id(module))
                modules.append(module)
                saved.extend(
                    (module, name, buffer, buffer.detach().clone())
                    for name, buffer in module.named_buffers(recurse=False)
                    if not torch.nn.parameter.is_lazy(buffer)
                )

    try:
        with torch.nn.modules.module.register_module_forward_pre_hook(save_buffers):
            yield modules
    finally:
        for module, name, buffer, value in saved:
            if not torch.equal(buffer, value):
                buffer.data.copy_(value)  # autograd would object to a write that it can see
            if getattr(module, name) is not buffer:
                setattr(module, name, buffer)


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit torch to one thread inside the block, which suits many small operations.

    Small operations gain little from more threads, and can lose much: torch's threads spin while
    they wait for each other. On a busy machine the spinning threads occupy cores that working
    threads need, so two fits at once can take longer than one after the other.
    """
    previous = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(previous)
