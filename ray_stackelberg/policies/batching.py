"""Running a player's search on a batch of any size."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..engine import CompiledRows, is_tracing
from ..problem import Problem
from ..rows import Round, rounds_of

#: A search for one state at a time, as in a control loop, is compiled after so many decisions. Larger batches spend
#: their time in matrix products, which torch does as fast.
PATIENCE = 200


class SearchInBatches:
    """`search(state, round[, leader_action])` gives the actions. At most `rows` at once bound its memory."""

    def __init__(self, problem: Problem, search: Callable[..., Tensor], rows: int, compiles: bool = True) -> None:
        self.search = search
        self.for_one_state = CompiledRows(search, 1, PATIENCE, problem.is_traceable) if compiles else search
        self.rows = max(1, rows)

    @torch.no_grad()
    def __call__(self, state: Tensor, round: Round, leader_action: Tensor | None) -> Tensor:
        """No gradient passes through it."""
        given = [state, rounds_of(round, state), *([] if leader_action is None else [leader_action])]
        given = [each.detach() if each.requires_grad else each for each in given]
        if torch.compiler.is_compiling() or is_tracing():
            return self.search(*given)
        if state.shape[0] <= self.rows:
            return (self.for_one_state if state.shape[0] == 1 else self.search)(*given)
        return torch.cat(
            [self.search(*batch) for batch in zip(*(each.split(self.rows) for each in given), strict=True)]
        )
