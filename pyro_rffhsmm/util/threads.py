"""Keep small work on one thread."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def one_thread() -> Iterator[None]:
    """For many small ops, which gain little from more.

    Torch's threads spin as they wait for each other. On a busy machine they then hold the cores
    that the thread they wait for needs, and two fits at once take longer than one after the other.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
