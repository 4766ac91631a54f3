"""Tic-tac-toe with a model, so that it can be searched and solved.

State: nine cells, -1 for the leader's mark, +1 for the follower's, 0 if empty. An action is a cell.
"""

from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor

from ray_stackelberg.game import Discrete, Game, Step

_TRIPLES = [(0, 1, 2), (3, 4, 5), (6, 7, 8), (0, 3, 6), (1, 4, 7), (2, 5, 8), (0, 4, 8), (2, 4, 6)]
LINES = torch.tensor([[float(cell in triple) for triple in _TRIPLES] for cell in range(9)])


def mark(board: Tensor, cell: Tensor, sign: float) -> Tensor:
    return board.masked_fill((cell[:, None] == torch.arange(9, device=board.device)) & (board == 0), sign)


class TicTacToe(Game):
    """Tic-tac-toe; the leader's mark takes a cell from the follower; solved exactly."""

    state_names = tuple(
        f"{row}_{column}" for row in ("top", "middle", "bottom") for column in ("left", "centre", "right")
    )
    leader_actions, follower_actions = Discrete(9, names=("leader_cell",)), Discrete(9, names=("follower_cell",))
    horizon, discount = 5, 1.0
    outcomes = MappingProxyType({"follower_win": 1.0, "leader_win": -1.0, "draw": 0.0})
    handles_cornered = traceable = True
    return_range = (-1.0, 1.0)

    def finite_starts(self) -> Tensor:
        return torch.zeros(1, 9)

    _lines = LINES

    def _has_line(self, board: Tensor, sign: float) -> Tensor:
        return (board @ self._lines.to(board) == 3 * sign).any(dim=1)

    def start(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.zeros(count, 9)

    def start_anywhere(self, count: int, generator: torch.Generator) -> Tensor:
        order = torch.rand(count, 9, generator=generator).argsort(dim=1)
        rounds = torch.randint(5, (count, 1), generator=generator)
        board = (order < 2 * rounds) * (2.0 * (order % 2) - 1)
        return board * ~(self._has_line(board, 1) | self._has_line(board, -1))[:, None]

    def leader_mask(self, state: Tensor) -> Tensor:
        return state == 0

    def constraint(self, state: Tensor, leader_action: Tensor, follower_action: Tensor) -> Tensor:
        """The cell is empty, and the leader has not just won."""
        board = mark(state, leader_action, -1)
        return -torch.cat([board.gather(1, follower_action[:, None]).abs(), self._has_line(board, -1)[:, None]], dim=1)

    def follower_mask(self, state: Tensor, leader_action: Tensor) -> Tensor:
        board = mark(state, leader_action, -1)
        return (board == 0) & ~self._has_line(board, -1)[:, None]

    def step(self, state: Tensor, leader_action: Tensor, follower_action: Tensor, noise: Tensor) -> Step:
        board = mark(state, leader_action, -1)
        lost = self._has_line(board, -1)
        board = board.where(lost[:, None], mark(board, follower_action, 1))
        won = self._has_line(board, 1)
        outcome = (3 * (board != 0).all(dim=1)).masked_fill(lost, 2).masked_fill(won, 1)
        return Step(board, won.to(state.dtype) - lost.to(state.dtype), outcome)

    def observe_leader(self, state: Tensor) -> Tensor:
        return torch.cat([state < 0, state > 0], dim=1).to(state.dtype)

    def observe_follower(self, state: Tensor, leader_action: Tensor) -> Tensor:
        return self.observe_leader(mark(state, leader_action, -1))

    def draw(self, state: list[float]) -> list[dict[str, Any]]:
        shapes: list[dict[str, Any]] = []
        for cell, sign in enumerate(state):
            x, y = cell % 3, 2 - cell // 3
            shapes.append({"polygon": [[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1]], "role": "arena"})
            if sign:
                shapes.append({"circle": [x + 0.5, y + 0.5, 0.3], "role": "follower" if sign > 0 else "leader"})
        return shapes
