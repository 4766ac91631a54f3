"""Games of up to three state dimensions, solved by backward induction on a grid.

Nodes lie closest where good play goes. The error is estimated by solving again with half as many nodes, actions
and draws along each axis.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..game import ROLES, Game, Role
from ..kernels.fusing import repeated
from ..policies.backup import (
    Chance,
    Options,
    Value,
    fixed_chance,
    follower_options,
    leader_options,
    listed_chance,
    payoff_table,
)
from ..policies.feasibility import Projection, picked
from ..policies.inputs import Round
from ..policies.lookahead import rounds_of
from ..policies.players import Move, Player, RandomPlayer, kept_feasible
from ..rollouts.draws import draw, generator_for
from ..rollouts.examples import fastest
from ..rollouts.measuring import measured_spaces, random_play
from ..rollouts.play import play
from ..spaces import ActionSpace

MAX_DIMENSIONS = 3
#: The budget: transitions kept in memory, at up to 20 bytes each, and transitions times rounds.
TRANSITIONS, BACKUPS = 8_000_000, 300_000_000
VALUED_STARTS = 200_000


def suits_grid(game: Game) -> bool:
    if not game.has_model or game.hidden_chance:
        return False
    sizes = [space.outputs for space in (game.leader_actions, game.follower_actions) if not space.choices]
    return game.start(1, generator_for(0)).shape[1] <= MAX_DIMENSIONS and sum(sizes) <= 6


class Grid:
    """Nodes along each axis of the state. A vector of values has the first axis fastest."""

    def __init__(self, wide: Tensor, usual: Tensor, nodes: int) -> None:
        """Covers the states `wide`, and more finely the states `usual`, with about `nodes` nodes in all."""
        states = torch.cat([wide, usual])
        states, usual = (each[each.isfinite().all(dim=1)] for each in (states, usual))
        distinct = [column.unique() for column in states.t()]
        self.axes = [torch.zeros(1)] * len(distinct)
        for done, at in enumerate(sorted(range(len(distinct)), key=lambda at: len(distinct[at]))):
            count = max(3, round(nodes ** (1 / (len(distinct) - done))))
            # An entry that takes few values, such as a flag or a count, gets those alone.
            self.axes[at] = distinct[at] if len(distinct[at]) <= count else _axis(distinct[at], usual[:, at], count)
            nodes = max(1, nodes // len(self.axes[at]))
        self.states = torch.cartesian_prod(*self.axes[::-1]).view(-1, len(self.axes)).flip(1)
        self.strides = len(self.axes[0]), len(self.axes[1]) if len(self.axes) > 1 else 1

    def locate(self, states: Tensor) -> np.ndarray:
        from ..kernels.grids import locate

        places, values = np.empty(states.shape, np.float32), states.float().contiguous().numpy()
        for at, axis in enumerate(self.axes):
            locate(axis.numpy(), values[:, at], places[:, at])
        return places

    def padded(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.zeros(self.strides[0] * (self.strides[1] + 1) + 1)])


def _axis(distinct: Tensor, usual: Tensor, count: int) -> Tensor:
    """Nodes at equal steps of a blend of length and of the share of `usual` values passed."""
    line = np.linspace(float(distinct[0]), float(distinct[-1]), 4096)
    counts, _ = np.histogram(usual.numpy(), line)
    density = np.sqrt(np.convolve(counts, np.hanning(301), "same"))
    passed = np.concatenate([[0], np.cumsum(0.3 / len(density) + 0.7 * density / max(density.sum(), 1e-300))])
    return torch.tensor(np.interp(np.linspace(0, passed[-1], count), passed, line), dtype=torch.float32).unique()


class GridValue:
    """A `Value` from numbers at a grid's nodes for each round, on top of `base` if there is one."""

    def __init__(self, grid: Grid, horizon: int, base: Value | None = None) -> None:
        self.grid, self.base = grid, base
        self.rounds = [grid.padded(np.zeros(len(grid.states)))] * (horizon + 1)

    def __call__(self, state: Tensor, round: Tensor) -> Tensor:
        from ..kernels.grids import interpolate

        places, numbers, value = self.grid.locate(state), round.numpy(), np.empty(len(state))
        for number in np.unique(numbers) if len(state) and numbers.min() != numbers.max() else numbers[:1]:
            rows = (
                slice(None) if numbers[0] == numbers[-1] == number and (numbers == number).all() else numbers == number
            )
            value[rows] = interpolate(self.rounds[number], *self.grid.strides, places[rows])
        found = torch.from_numpy(value).float()
        return found if self.base is None else found + self.base(state, round)


class Resolution(NamedTuple):
    """How many nodes, actions of each player and transitions a grid has."""

    nodes: int
    leader: int
    follower: int
    draws: int

    @staticmethod
    def of(game: Game, dimensions: int, fineness: float) -> "Resolution":
        def actions(space: ActionSpace, along: float) -> int:
            return space.choices or (2 * max(1, round(along * fineness / 2)) + 1) ** space.outputs

        listed = listed_chance(game)
        draws = len(listed.weights) if listed else 2 * max(1, min(16, round(fineness * game.noise_size**0.5)))
        nodes = min(round(24 * fineness), 2000) ** dimensions
        return Resolution(nodes, actions(game.leader_actions, 8), actions(game.follower_actions, 1.3), draws)


class GridSolution:
    """`value` over the start states with its `error`, and V itself as `function`. `effort` scales the budget."""

    @torch.no_grad()
    def __init__(self, game: Game, effort: float = 1.0) -> None:
        self.game = game = fastest(game)
        self.spaces = measured_spaces(game)
        self.projection = Projection(game, self.spaces["follower"]) if Projection.is_needed(game) else None
        starts = game.start(VALUED_STARTS, generator_for("grid"))
        budget, fineness = effort * min(TRANSITIONS, BACKUPS / game.horizon), 64.0
        while fineness > 0.3 and math.prod(Resolution.of(game, starts.shape[1], fineness)) > budget:
            fineness *= 0.97
        coarse, self.resolution = (Resolution.of(game, starts.shape[1], each) for each in (fineness / 2, fineness))

        self.wide = torch.cat([starts[:4096], random_play(game, self.spaces, 512, "grid").state, *self._pushed()])
        self.usual = self.wide
        for _ in range(2):  # Rough solutions show where good play goes.
            self.function = self._solved(coarse)
            self.usual = self._visited(coarse)
        values = []
        for resolution in (coarse, self.resolution):
            self.function = self._solved(resolution)
            values.append(self.function(starts, torch.zeros(len(starts), dtype=torch.long)).double())
        self.value, self.spread = float(values[1].mean()), float(values[1].std())
        self.error = abs(self.value - float(values[0].mean())) + 2 * self.spread / len(starts) ** 0.5

    def _pushed(self) -> list[Tensor]:
        """States that bounded players reach by holding to one extreme, which random play seldom does."""
        if not all(space.is_bounded for space in self.spaces.values()):
            return []
        draws = draw(self.game, 128, ("pushed",), anywhere=0.25)
        for role in ROLES:
            noise = getattr(draws, role)
            noise.copy_(noise[:1].clone() * (1 if self.spaces[role].choices else 10))
        leader, follower = (kept_feasible(RandomPlayer(self.game, role, self.spaces[role])) for role in ROLES)
        states, usual = play(self.game, leader, follower, draws).state, random_play(self.game, self.spaces, 128).state
        low, high = usual.amin(dim=0), usual.amax(dim=0)
        return [states.clamp(low - (high - low) / 2, high + (high - low) / 2)]

    def _visited(self, resolution: Resolution) -> Tensor:
        leader, follower = (GridPlayer(self, role, resolution, 0.05) for role in ROLES)
        games = max(16, min(256, 2_000_000 // (self.game.horizon * math.prod(resolution[1:]))))
        states = play(self.game, leader, follower, draw(self.game, games, ("visited",))).state
        low, high = self.wide.amin(dim=0), self.wide.amax(dim=0)
        return states.clamp(2 * low - high, 2 * high - low)

    def replies(self, resolution: Resolution, state: Tensor, first: Tensor) -> Options:
        tried = self.spaces["follower"].spanning(resolution.follower)
        return follower_options(self.game, state, first, tried.expand(len(state), *tried.shape), self.projection)

    def leads(self, resolution: Resolution, state: Tensor) -> Options:
        tried = self.spaces["leader"].spanning(resolution.leader)
        # In this order a good move comes early, and the backup can then skip the replies to worse ones.
        tried = tried[torch.randperm(len(tried), generator=generator_for("order"))]
        return leader_options(self.game, state, tried.expand(len(state), *tried.shape))

    def _solved(self, resolution: Resolution) -> GridValue:
        from ..kernels.grids import back_up

        grid, chance = Grid(self.wide, self.usual, resolution.nodes), fixed_chance(self.game, resolution.draws)
        shares = grid.states.split(max(1, 200_000 // math.prod(resolution[1:])))
        parts = [self._transitions(grid, resolution, chance, states) for states in shares]
        value = GridValue(grid, self.game.horizon)
        for round in reversed(range(self.game.horizon)):
            found = np.concatenate([back_up(value.rounds[round + 1], *grid.strides, *part) for part in parts])
            # A node that no play reaches may be one at which the game is not defined.
            sound = np.isfinite(found)
            value.rounds[round] = grid.padded(np.where(sound, found, found[sound].mean() if sound.any() else 0))
        return value

    def _transitions(self, grid: Grid, resolution: Resolution, chance: Chance, states: Tensor) -> Sequence[np.ndarray]:
        """`back_up`'s places, weights and rewards, which are the same in every round."""
        game, leads = self.game, self.leads(resolution, states)
        state, first = repeated(states, leads.allowed.shape[1]), leads.actions.flatten(0, 1)
        replies, draws = self.replies(resolution, state, first), len(chance.weights)
        shape = (*leads.allowed.shape, replies.allowed.shape[1], draws)
        state, first = (repeated(part, shape[2] * draws) for part in (state, first))
        noise = chance.noise.expand(len(state) // draws, -1, -1).flatten(0, 1)
        after, reward, outcome = game.step(state, first, repeated(replies.actions.flatten(0, 1), draws), noise)
        weights = (game.discount * chance.weights).expand(shape)
        weights = weights.contiguous() if outcome is None else weights * (outcome == 0).view(shape)
        reward = (reward.view(shape) @ chance.weights).nan_to_num(-math.inf)
        reward = reward.where(replies.allowed.view(shape[:3]), -math.inf).where(leads.allowed[:, :, None], math.inf)
        return grid.locate(after), weights.numpy(), reward.numpy()


class GridPlayer(Player):
    """Plays by a solution's values. With probability `slip` it plays at random, to show the states nearby."""

    def __init__(self, solution: GridSolution, role: Role, resolution: Resolution, slip: float = 0.0) -> None:
        super().__init__(solution.game, role)
        self.solution, self.resolution, self.slip = solution, resolution, slip
        self.chance = fixed_chance(self.game, resolution.draws)

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        solution, rounds = self.solution, rounds_of(round, state)
        leads = solution.leads(self.resolution, state)
        if leader_action is not None:
            leads = Options(leader_action[:, None], torch.ones(len(state), 1, dtype=torch.bool))

        def replier(state: Tensor, first: Tensor, _: Tensor) -> Options:
            return solution.replies(self.resolution, state, first)

        table, replies = payoff_table(self.game, solution.function, state, rounds, self.chance, leads, replier)
        options, gain = leads, -table.replies()
        if leader_action is not None:
            options, gain = Options(replies[:, 0], table.allowed[:, 0]), table.payoff[:, 0]
        luck = torch.rand(len(state), 1 + gain.shape[1], generator=generator_for("slip", self.role, int(rounds[0])))
        gain = gain.where(luck[:, :1] >= self.slip, luck[:, 1:])
        return Move(picked(options.actions, gain.where(options.allowed, -math.inf).argmax(dim=1)))
