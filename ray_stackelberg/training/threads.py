"""Keeping a worker to the cores that it was given."""

import torch
from threadpoolctl import threadpool_limits


def use_threads(count: int) -> None:
    """Limit torch and every BLAS. At these sizes more threads only wait for each other."""
    torch.set_num_threads(count)
    threadpool_limits(count)
    # Adam's moments decay into denormal numbers, which x86 multiplies a hundred times slower.
    torch.set_flush_denormal(True)
