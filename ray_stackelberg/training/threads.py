"""Keeping a worker to the cores that it was given."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import threadpool_limits

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def use_threads(count: int) -> None:
    """Limit torch and every BLAS. At these sizes more threads only wait for each other."""
    torch.set_num_threads(count)
    threadpool_limits(count)
    # Adam's moments decay into denormal numbers, which x86 multiplies a hundred times slower.
    torch.set_flush_denormal(True)
    if platform.libc_ver()[0] == "glibc":
        # Keep freed memory. Each step would otherwise return its arrays to the system, and fault them in again.
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 32 << 20)


@contextmanager
def one_thread() -> Iterator[None]:
    """As a worker computes, for a while, in the user's own process."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(before)
