"""The backup on a grid, `V_t(s) = min_a max_{b feasible} E[r + γ V_{t+1}(s')]`, and the players that act by it.

With one player frozen, its action replaces its search. V is then what that player concedes to the best reply.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...game import Game, Role
from ...policies.backup import Chance, playable
from ...policies.feasibility import Projection
from ...policies.inputs import Round
from ...policies.lookahead import rounds_of
from ...policies.players import Move, Player
from .search import Search
from .values import GridValue
from .vertices import Vertices

#: Transitions computed at once. More would leave the processor's cache.
TRANSITIONS_AT_ONCE = 1 << 17

#: One more candidate for each of `(state, round)`, `[n, size]`.
Hint = Callable[[Tensor, Tensor], Tensor]


def _repeat(values: Tensor, times: int) -> Tensor:
    from ...kernels.grids import repeat_rows

    if times == 1:
        return values
    rows = repeat_rows(values.reshape(len(values), -1).contiguous().numpy(), times)
    return torch.from_numpy(rows).view(len(rows), *values.shape[1:])


@dataclass(frozen=True)
class Backup:
    """`searches` has each player that is not `frozen`. Every Q is float64, and `round` is int64 `[n]`."""

    game: Game
    value: GridValue
    chance: Chance
    searches: Mapping[Role, Search]
    projection: Projection | None
    frozen: Mapping[Role, Player] = field(default_factory=dict)
    leader_hint: Hint | None = None

    def q(self, state: Tensor, round: Tensor, actions: tuple[Tensor, Tensor], chance: Chance | None = None) -> Tensor:
        """`E[r + γV(s', round + 1)]` for each of the follower's actions. A row of the rest may serve several."""
        from ...kernels.grids import expectation

        noise, weights = chance or self.chance
        count = len(actions[1]) * len(weights)
        rows = [_repeat(part, count // len(part)) for part in (state, *actions)]
        noise = noise.expand(len(actions[1]), -1, -1).reshape(count, self.game.noise_size)
        after, reward, outcome = self.game.step(rows[0], rows[1], rows[2], noise)
        later = self.value(after, round + 1).numpy()
        if outcome is not None:
            later *= (outcome == 0).numpy()
        shares = weights.double().numpy()
        return torch.from_numpy(
            expectation(reward.contiguous().numpy(), later, shares / shares.sum(), float(self.game.discount))
        )

    def cost(self, role: Role) -> int:
        """The transitions behind one of its moves."""
        replies = len(self.chance.weights) * (self.searches["follower"].cost if "follower" in self.searches else 1)
        return replies * (self.searches["leader"].cost if role == "leader" and role in self.searches else 1)

    def _in_batches(
        self, role: Role, method: Callable[..., tuple[Tensor, Tensor]], *rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        searches = [search for each, search in self.searches.items() if role in (each, "leader")]
        widest = len(self.chance.weights) * math.prod(len(search.candidates) for search in searches)
        # The leader's refinements are narrow, and the follower's search splits its own batch again.
        size = max(1, TRANSITIONS_AT_ONCE * (4 if role == "leader" else 1) // widest)
        if len(rows[0]) <= size:
            return method(*rows)
        actions, values = zip(*map(method, *(part.split(size) for part in rows)), strict=True)
        return torch.cat(actions), torch.cat(values)

    def best_reply(self, state: Tensor, round: Tensor, leader_action: Tensor, *also: Tensor) -> tuple[Tensor, Tensor]:
        """The follower's action, and `max_b Q`. Each of `also` is one more candidate for each state."""
        return self._in_batches("follower", self._best_reply, state, round, leader_action, *also)

    def _best_reply(self, state: Tensor, round: Tensor, first: Tensor, *also: Tensor) -> tuple[Tensor, Tensor]:
        if "follower" in self.frozen:
            second = self.frozen["follower"].act(state, first, round)
            return second, self.q(state, round, (first, second))
        search, more = self.searches["follower"], [each[:, None] for each in also]

        def objective(tried: Tensor) -> tuple[Tensor, Tensor]:
            tried, allowed = self._feasible(state, first, tried)
            q = self.q(state, round, (first, tried.flatten(0, 1))).view(len(state), -1)
            return tried, q if allowed is None else q.where(allowed, math.nan)

        if self.projection and search.actions and len(search.actions.scale) > 1:
            more.append(Vertices(self.game, search.actions)(state, first))
        return search.best(objective, len(state), torch.cat(more, dim=1) if more and search.actions else None)

    def _feasible(self, state: Tensor, first: Tensor, tried: Tensor) -> tuple[Tensor, Tensor | None]:
        """The follower's candidates as they can be played, and which of them may be; None if all may."""
        count = tried.shape[1]
        if self.game.follower_actions.choices:
            return _playable_only(tried, self.game.follower_mask(state, first))
        if self.projection is None:
            return tried, None
        moved, feasible = self.projection(_repeat(state, count), _repeat(first, count), tried.flatten(0, 1))
        if feasible.numpy().all():
            return moved.view(tried.shape), None
        # With no feasible action, the follower takes the best of those that break the constraint least.
        feasible = feasible.view(-1, count)
        return moved.view(tried.shape), feasible | ~feasible.any(dim=1, keepdim=True)

    def best_move(self, state: Tensor, round: Tensor, *also: Tensor) -> tuple[Tensor, Tensor]:
        """The leader's action, and `min_a max_b Q`. Each of `also` is one more candidate for each state."""
        if "leader" in self.frozen:
            first = self.frozen["leader"].act(state, None, round)
            return first, self.best_reply(state, round, first)[1]
        return self._in_batches("leader", self._best_move, state, round, *also)

    def _best_move(self, state: Tensor, round: Tensor, *also: Tensor) -> tuple[Tensor, Tensor]:
        search = self.searches["leader"]

        def objective(tried: Tensor) -> tuple[Tensor, Tensor]:
            tried, legal = _playable_only(tried, None if search.actions else self.game.leader_mask(state))
            count = tried.shape[1]
            q = self.best_reply(_repeat(state, count), _repeat(round, count), tried.flatten(0, 1))[1].view(-1, count)
            return tried, -q if legal is None else -q.where(legal, math.nan)

        more = [*also, *([self.leader_hint(state, round)] if self.leader_hint else [])]
        first, gain = search.best(objective, len(state), torch.stack(more, dim=1) if more and search.actions else None)
        return first, -gain

    def induce(self) -> Tensor:
        """Fills in `value` from the last round back. Gives the leader's action at each node, `[rounds, nodes, ...]`."""
        moves = None
        for round in reversed(range(self.game.horizon)):
            if len(states := self.value.states(round)):
                first, values = self.best_move(states, rounds_of(round, states))
                self.value.assign(round, values)
                if moves is None:
                    moves = first[0].expand(*self.value.values.shape, *first.shape[1:]).clone()
                moves[round, : len(first)] = first
        assert moves is not None
        return moves


def _playable_only(listed: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Listed actions `[n, count, ...]` with a playable one in place of each that is not, and which those are."""
    if mask is None:
        return listed, None
    allowed = playable(mask, listed.shape[0], listed.shape[1], listed.device)
    index = torch.arange(listed.shape[1]).where(allowed, allowed.int().argmax(dim=1, keepdim=True))
    return listed[0][index], allowed


class GreedyPlayer(Player):
    """Takes the best action by a backup. It also tries the action of `partner`, a player of the same role."""

    def __init__(self, backup: Backup, role: Role, partner: Player | None = None) -> None:
        super().__init__(backup.game, role)
        self.backup, self.partner = backup, None if self.space.choices else partner

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        rounds = rounds_of(round, state)
        also = [self.partner.act(state, leader_action, round)] if self.partner else []
        if leader_action is None:
            return Move(self.backup.best_move(state, rounds, *also)[0])
        return Move(self.backup.best_reply(state, rounds, leader_action, *also)[0])
