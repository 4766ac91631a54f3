"""The players of a game that was solved outright. They act by a table of values, in torch, and so can be exported.

A solution is saved as these tensors. `values` has a row for each round, and one for after the last.

| a game that is | has |
| --- | --- |
| either | `values`; `noise` and `weights`, the transitions that a backup averages over |
| finite | `states` and their `rounds`; `is_timed`, whether a state is listed anew for each round |
| | `is_known`, whether a state's value holds in a round |
| | where both move at once, each player's chances `leader` and `follower` |
| on a grid | `axes` and their `counts`; the leader's `moves` at the nodes; the follower's candidate `replies` |
| | the `spacing` of those; `leader_units` and `follower_units` |
"""

import math
from abc import abstractmethod
from collections.abc import Mapping

import torch
from torch import Tensor

from ..backup.q import LearnedValue
from ..backup.quadrature import Quadrature
from ..game import ROLES, Role
from ..problem import Problem
from ..rows import Round, rounds_of
from ..spaces import ActionSpace, Units
from .grids import grid_corners, interpolated, last_below
from .lookahead import axis_steps
from .players import Move, Player
from .searching import Proposer, SearchingPlayer, replier_of
from .shield import Safety

Tables = Mapping[str, Tensor]
#: The follower halves its step so many times about its best candidate.
REFINEMENTS = 3
#: With more candidates than this, the leader weighs only a lattice of about so many.
WEIGHED_REPLIES = 9
#: A state counts as on the grid up to these shares of its range and of its size.
RANGE_SLACK, FLOAT32_ROUNDING = 0.02, 1e-5


class TableValue(LearnedValue):
    def __init__(self, problem: Problem, tables: Tables) -> None:
        self.problem, self.tables = problem, tables

    @property
    def horizon(self) -> float:
        return self.problem.round_limit

    @abstractmethod
    def is_known(self, state: Tensor, round: Tensor) -> Tensor:
        """Bool `[n]`: whether the table covers each state."""

    @abstractmethod
    def coverage(self, round: int) -> str:
        """A sentence on which states it covers."""

    def row(self, round: Tensor) -> Tensor:
        return round.clamp(max=0 if self.problem.is_endless else len(self.tables["values"]) - 2)


class GridTable(TableValue):
    def __call__(self, state: Tensor, round: Tensor) -> Tensor:
        axes, counts, values = (self.tables[name] for name in ("axes", "counts", "values"))
        return interpolated(axes, counts, values, self.row(round), state).float()

    def _ends(self) -> tuple[Tensor, Tensor]:
        """The first and the last node of each axis, `[rounds, size]`."""
        axes, counts = self.tables["axes"], self.tables["counts"]
        return axes[:, :, 0], axes.gather(2, counts[:, :, None].long() - 1)[:, :, 0]

    def is_known(self, state: Tensor, round: Tensor) -> Tensor:
        low, high = (each[self.row(round)] for each in self._ends())
        slack = RANGE_SLACK * (high - low) + FLOAT32_ROUNDING * low.abs().maximum(high.abs())
        return ((state >= low - slack) & (state <= high + slack)).all(dim=1)

    def coverage(self, round: int) -> str:
        ends = zip(*(each[self.row(torch.tensor(round))].tolist() for each in self._ends()), strict=True)
        return f"The grid spans {' by '.join(f'[{low:.6g}, {high:.6g}]' for low, high in ends)}."

    def moves_nearby(self, state: Tensor, leader_action: Tensor | None, round: Tensor) -> Tensor:
        """The blend of the best moves at the nodes around each state; and those moves, for where they jump."""
        axes, counts, moves = (self.tables[name] for name in ("axes", "counts", "moves"))
        numbers, weights = grid_corners(axes, counts, state, self.row(round))
        moves = moves[self.row(round)[:, None], numbers]
        return torch.cat([(moves * weights[:, :, None]).sum(dim=1, keepdim=True), moves], dim=1)


class ListedTable(TableValue):
    """A state is looked up by one number, a random projection of it and its round."""

    def __init__(self, problem: Problem, tables: Tables) -> None:
        super().__init__(problem, tables)
        states, generator = tables["states"].double(), torch.Generator().manual_seed(0)
        spread = (states.amax(dim=0) - states.amin(dim=0)).clamp(min=1e-9)
        self.mixture = (1 + torch.rand(states.shape[1], dtype=torch.float64, generator=generator)) / spread
        self.round_weight = math.pi * bool(tables["is_timed"])
        self.keys, self.order = self._key(states, tables["rounds"]).sort()

    def _key(self, state: Tensor, round: Tensor) -> Tensor:
        return (state.double() * self.mixture).sum(dim=1) + self.round_weight * round.double()

    def number(self, state: Tensor, round: Tensor) -> Tensor:
        """Of the listed state with the nearest key."""
        key, count = self._key(state, round), len(self.keys)
        below = last_below(self.keys, torch.zeros_like(round), torch.full_like(round, count), key, count)
        above = (below + 1).clamp(max=count - 1)
        return self.order[above.where(self.keys[above] - key < key - self.keys[below], below)]

    def is_known(self, state: Tensor, round: Tensor) -> Tensor:
        number = self.number(state, round)
        listed = self.tables["states"][number]
        is_listed = ((listed - state).abs() <= FLOAT32_ROUNDING * listed.abs() + 1e-8).all(dim=1)
        # Format 4 did not save it.
        return is_listed & self.tables["is_known"][self.row(round), number] if "is_known" in self.tables else is_listed

    def coverage(self, round: int) -> str:
        return "No game reaches it by then."

    def __call__(self, state: Tensor, round: Tensor) -> Tensor:
        return self.tables["values"][self.row(round), self.number(state, round)].float()


class MixedTablePlayer(Player):
    """Where both move at once."""

    stochastic = True

    def __init__(self, table: ListedTable, role: Role) -> None:
        super().__init__(table.problem, role)
        self.table = table

    def probabilities(self, state: Tensor, leader_action: Tensor | None = None, round: Round = 0) -> Tensor:
        rounds = rounds_of(round, state)
        return self.table.tables[self.role][self.table.row(rounds), self.table.number(state, rounds)].float()

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        return Move(self.space.at(drawn(self.probabilities(state, leader_action, round), noise)))


def drawn(chances: Tensor, uniform: Tensor | None) -> Tensor:
    """The column that each `uniform` draw picks; with none, the likeliest."""
    if uniform is None:
        return chances.argmax(dim=1)
    running = chances.cumsum(dim=1)
    return (running[:, :-1] <= uniform[:, None] * running[:, -1:]).sum(dim=1)


def _always(actions: Tensor) -> Proposer:
    return lambda state, leader_action, round: actions.expand(state.shape[0], *actions.shape)


class TablePlayers:
    """`problem` is the game that the tables solve."""

    def __init__(self, problem: Problem, tables: Tables) -> None:
        self.problem, self.tables = problem, tables
        self.value = (GridTable if "axes" in tables else ListedTable)(problem, tables)
        self.quadrature = Quadrature(tables["noise"], tables["weights"])
        self.spaces: dict[Role, ActionSpace] = {
            role: problem.actions(role).in_units(Units(*tables[f"{role}_units"]))
            if f"{role}_units" in tables
            else problem.actions(role)
            for role in ROLES
        }
        space = self.spaces["follower"]
        self.replies = space.spanning(0) if problem.is_masked("follower") else tables["replies"]
        is_few = problem.is_masked("follower") or len(self.replies) <= WEIGHED_REPLIES
        self.weighed_replies = self.replies if is_few else space.spanning(WEIGHED_REPLIES)

    def player(self, role: Role) -> Player:
        value, space = self.value, self.spaces[role]
        if isinstance(value, ListedTable) and role in self.tables:
            return MixedTablePlayer(value, role)
        replies = self.replies if role == "follower" else self.weighed_replies
        moves = value.moves_nearby if isinstance(value, GridTable) else _always(torch.zeros(0))
        proposers: dict[Role, Proposer] = {"leader": moves, "follower": _always(replies)}
        leaves = len(replies) * len(self.quadrature.weights)
        if role == "leader":
            leaves *= space.choices or 1 + 2 ** self.tables["axes"].shape[1]
        refinements: tuple[Tensor, ...] = ()
        if role == "follower" and space.dimensions:
            steps = torch.cat([torch.zeros(1, space.dimensions), axis_steps(space.dimensions, 1.0)]) * space.units.scale
            refinements = tuple(steps * self.tables["spacing"] / 2**power for power in range(1, 1 + REFINEMENTS))
        return SearchingPlayer(self.problem, role, value, self.quadrature, self.spaces, proposers, leaves, refinements)

    def safety(self) -> Safety:
        """Where the game is that of a safety margin."""
        replier = replier_of(self.problem, self.spaces["follower"], _always(self.weighed_replies))
        leader, follower = map(self.player, ROLES)
        return Safety(self.problem, self.value, leader, follower, replier, self.quadrature, self.tables["scale"])
