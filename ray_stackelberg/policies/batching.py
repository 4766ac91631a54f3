"""Running a player's search on a batch of any size."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..backend import refresh_traces, replayed
from ..problem import Problem
from ..rows import Round, rounds_of


class SearchInBatches:
    """`search(state, round[, leader_action])` gives the actions. At most `rows` at once bound its memory."""

    def __init__(self, problem: Problem, search: Callable[..., Tensor], rows: int) -> None:
        self.problem = problem
        self.search = search
        self.replayed = replayed(problem, search)
        self.rows = max(1, rows)

    def __call__(self, state: Tensor, round: Round, leader_action: Tensor | None) -> Tensor:
        """No gradient passes through it."""
        if torch.is_grad_enabled():
            with torch.no_grad():
                return self(state, round, leader_action)
        given = [state, rounds_of(round, state), *([] if leader_action is None else [leader_action])]
        given = [each.detach() if each.requires_grad else each for each in given]
        if torch.compiler.is_compiling():
            return self.search(*given)
        refresh_traces(self.problem)
        if state.shape[0] <= self.rows:
            return self.replayed(*given)
        batches = zip(*(each.split(self.rows) for each in given), strict=True)
        return torch.cat([self.replayed(*batch) for batch in batches])
