"""Change torch's and Pyro's global state for a while, and put it back."""

from collections.abc import Iterator
from contextlib import contextmanager

import pyro
import torch
from torch.distributions import Distribution


@contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Turn the checks in distributions' constructors on or off."""
    before = Distribution._validate_args  # noqa: SLF001 (torch has a setter, but no getter)
    Distribution.set_default_validate_args(enabled)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Seed torch and stop gradients; afterwards restore its generators and Pyro's store."""
    store = pyro.get_param_store()
    known = set(store.keys())
    with torch.random.fork_rng(), torch.no_grad():
        if torch.accelerator.is_available():
            torch.manual_seed(seed)
        else:  # torch's own function would leave the seed queued for devices that come later
            torch.default_generator.manual_seed(int(seed))
        try:
            yield
        finally:
            for name in set(store.keys()) - known:
                del store[name]
