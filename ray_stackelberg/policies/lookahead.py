"""Players that search with the game's own backup, with a critic at the leaves."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ..game import Game, Role, action_counts
from ..spaces.continuous import cube
from .backup import (
    Chance,
    LearnedValue,
    Options,
    Value,
    follower_options,
    horizon_of,
    leader_options,
    payoff_table,
    reply_values,
)
from .feasibility import Projection, picked
from .inputs import Round
from .players import Move, NetworkPlayer, Player

# Leaves evaluated at once, which bounds the memory of a large batch.
LEAVES_AT_ONCE = 1 << 17


def rounds_of(round: Round, state: Tensor) -> Tensor:
    return round if isinstance(round, Tensor) else torch.full_like(state[:, 0], round, dtype=torch.long)


def axis_steps(size: int, *lengths: float) -> Tensor:
    """A step of each length each way along each axis, `[2 · size · lengths, size]`."""
    return torch.cat([torch.zeros(0, size), *(torch.eye(size) * sign * each for each in lengths for sign in (1, -1))])


@dataclass(frozen=True)
class Searched(LearnedValue):
    """A `Value`: that of a player's search of `depth` rounds."""

    player: "LookaheadPlayer"
    depth: int

    @property
    def horizon(self) -> float:
        return horizon_of(self.player.critic, self.player.game)

    def __call__(self, state: Tensor, round: Tensor) -> Tensor:
        return self.player.value(self.depth, state, round)


class LookaheadPlayer(Player):
    """Searches `depth` rounds. Listed actions are all tried. Of real-valued ones, the policy's own is tried with
    some near it and some across the set, so that a policy on the wrong side of a jump does no harm.
    """

    def __init__(
        self,
        game: Game,
        role: Role,
        critic: Value,
        chance: Chance,
        policies: Mapping[Role, NetworkPlayer],
        depth: int = 1,
        tremble: float = 0.0,
    ) -> None:
        super().__init__(game, role)
        self.critic, self.chance, self.policies, self.depth, self.tremble = critic, chance, policies, depth, tremble
        self.space, follower = policies[role].space, policies["follower"].space
        self.projection = Projection(game, follower) if Projection.is_needed(game) else None
        self.steps = {each: self._steps(each) for each in policies}
        width = [policies[each].space.choices or 1 + sum(map(len, self.steps[each])) for each in policies]
        self.leaves = len(chance.weights) * width[1] * (width[0] if role == "leader" else 1)

    def _steps(self, role: Role) -> tuple[Tensor, Tensor]:
        """The `near` and `across` of `ActionSpace.candidates`. The leader weighs only the follower's extremes."""
        space = self.policies[role].space
        size = 1 if space.choices else space.outputs
        if role != self.role:
            return axis_steps(size), cube(size, 2 if size == 1 else 8)
        across = cube(size, 7 if size == 1 else 16) if space.is_bounded else axis_steps(size)
        return axis_steps(size, *((0.03, 0.1, 0.3) if size == 1 else (0.1,))), across

    def _tried(self, role: Role, state: Tensor, leader_action: Tensor | None, round: Tensor) -> Tensor | None:
        player = self.policies[role]
        if player.space.choices:
            return None
        near, across = (part.to(state).expand(state.shape[0], -1, -1) for part in self.steps[role])
        return player.space.candidates(player.output(state, leader_action, round), near, across)

    def _replies(self, state: Tensor, leader_action: Tensor, round: Tensor) -> Options:
        tried = self._tried("follower", state, leader_action, round)
        return follower_options(self.game, state, leader_action, tried, self.projection)

    def value(self, depth: int, state: Tensor, round: Tensor) -> Tensor:
        """V by a search of `depth` rounds."""
        if depth == 0:
            return self.critic(state, round)
        if not torch.compiler.is_compiling() and len(state) > (most := 4096):
            shares = zip(state.split(most), round.split(most), strict=True)
            return torch.cat([self.value(depth, *share) for share in shares])
        return self._backup(depth, state, round)

    def _backup(self, depth: int, state: Tensor, round: Tensor) -> Tensor:
        table, _ = payoff_table(self.game, Searched(self, depth - 1), state, round, self.chance.to(state))
        return table.value(self.tremble)

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        rounds = rounds_of(round, state)
        given = [state.detach(), rounds, *([] if leader_action is None else [leader_action.detach()])]
        with torch.no_grad():
            if torch.compiler.is_compiling():
                return Move(self._search(*given))
            shares = zip(*(part.split(max(1, LEAVES_AT_ONCE // self.leaves)) for part in given), strict=True)
            action = torch.cat([self._search(*share) for share in shares])
        if torch.is_grad_enabled() and action_counts(self.game) is None and action.is_floating_point():
            own = self.policies[self.role].act(state, leader_action, round)  # Its slope stands for the search's.
            action = action + (own - own.detach())
        return Move(action)

    def _search(self, state: Tensor, round: Tensor, leader_action: Tensor | None = None) -> Tensor:
        future, chance = Searched(self, self.depth - 1), self.chance.to(state)
        if leader_action is None:
            leads = leader_options(self.game, state, self._tried("leader", state, None, round))
            return picked(
                leads.actions, payoff_table(self.game, future, state, round, chance, leads, self._replies)[0].choice()
            )
        replies = self._replies(state, leader_action, round)
        payoff = reply_values(self.game, future, state, round, leader_action, replies, chance)
        return picked(replies.actions, payoff.argmax(dim=1))
