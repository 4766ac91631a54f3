"""The value of a game with no last round: the fixed point of its backup T, for listed states and for grids alike."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

#: For V `[states]`: TV, and a way to get P, the sparse matrix of the transitions under the actions that attain it.
Sweep = Callable[[Tensor], tuple[Tensor, Callable[[], Any]]]
#: Newton's method may cycle in a game of two players. After so many steps, each that does not help halves the next.
FREE_STEPS = 12
#: A shorter step is not worth its linear system, and leaves plain value iteration, which always converges.
SHORTEST_STEP = 0.01
#: The system takes a discount of at most this, since with 1 it is singular for players that never end the game.
LARGEST_DISCOUNT = 1 - 1e-6
#: Up to so many states it is solved directly. Beyond that, by at most so many iterations.
DIRECT_STATES, SOLVER_ITERATIONS = 4000, 300


def fixed_point(values: Tensor, sweep: Sweep, discount: float, precision: float, most_sweeps: int) -> Tensor:
    """Newton's method on `TV = V`, which is policy iteration (Pollatschek and Avi-Itzhak, 1969).

        V <- V + (I - γP)⁻¹ (TV - V)

    It ends once a step moves V by under the share `precision` of its size. The last sweep is at the V that it gives.
    """
    length, least_residual = 1.0, math.inf
    for number in range(most_sweeps):
        backed_up, transitions = sweep(values)
        residual = (backed_up - values).nan_to_num(0, 0, 0)
        largest = float(residual.abs().max())
        if number >= FREE_STEPS and largest >= least_residual:
            length /= 2
        least_residual = min(least_residual, largest)

        if length >= SHORTEST_STEP:
            newton_step = _solved(transitions(), residual, min(discount, LARGEST_DISCOUNT))
            step, distance = residual.lerp(newton_step, length), newton_step.abs()
        else:
            step, distance = residual, residual.abs() / (1 - min(discount, LARGEST_DISCOUNT))
        size = values.abs() + values.abs().median()
        if (distance <= precision * size).all() or number + 1 == most_sweeps:
            break
        values = values + step
    return values


def _solved(transitions: Any, residual: Tensor, discount: float) -> Tensor:
    from scipy.sparse import identity, linalg

    system, right = (identity(len(residual)) - discount * transitions).tocsc(), residual.numpy()
    if len(right) <= DIRECT_STATES:
        return torch.from_numpy(np.atleast_1d(linalg.spsolve(system, right)))
    found = linalg.bicgstab(system, right, maxiter=SOLVER_ITERATIONS)[0]
    has_helped = np.linalg.norm(system @ found - right) < np.linalg.norm(right)
    return torch.from_numpy(found) if has_helped else residual


def transition_matrix(columns: Tensor, chances: Tensor) -> Any:
    """From the numbers of each state's successors and their chances, both `[states, ...]`."""
    from scipy.sparse import csr_matrix

    count, each = len(columns), columns[0].numel()
    starts = np.arange(count + 1) * each
    return csr_matrix((chances.double().flatten().numpy(), columns.flatten().numpy(), starts), (count, count))
