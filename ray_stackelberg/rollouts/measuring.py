"""Measuring a game's units from random play, so that no setting has to know them."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ..game import ROLES, Game, Role, actions_of
from ..kernels.fusing import repeated
from ..policies.inputs import Round
from ..policies.players import Move, Player, RandomPlayer, kept_feasible
from ..policies.statistics import Statistics, units_of
from ..spaces import ActionSpace, Units
from .chance import keyed_chance
from .draws import draw, generator_for
from .play import play
from .rollout import Rollout

GAMES, ENVIRONMENT_GAMES, PROBED_STATES = 256, 16, 64
# A leader with no bounds can hold the state near its starts, so later rounds of random play say nothing.
SETTLING_ROUNDS = 5
# Random play counts until its states have spread to this many times their early range.
RUNAWAY = 100


class Observed(Player):
    """A player whose moves carry the game's own observation."""

    def __init__(self, player: Player) -> None:
        super().__init__(player.game, player.role)
        self.player = player

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        move = self.player.move(state, leader_action, noise, round)
        return move._replace(observation=self.observe(state, leader_action))


@torch.no_grad()
def measured_spaces(game: Game) -> dict[Role, ActionSpace]:
    """The two action spaces, in the units of their usual actions."""
    spaces = {role: actions_of(game, role) for role in ROLES}
    units = {role: Units(*(part.clone() for part in space.units)) for role, space in spaces.items()}
    spaces = {role: space.in_units(units[role]) for role, space in spaces.items()}
    entries = [(role, int(entry)) for role in ROLES for entry in spaces[role].open_ended.nonzero()]
    if entries and game.has_model:
        with keyed_chance(game, "probe"):
            probe = _Probe(game, spaces)
            for _ in range(3):  # Where one entry belongs depends on where the others stand.
                for role, entry in entries:
                    probe.settle(role, entry)
    return spaces


class _Probe:
    """Finds the place and size of an action that has no bounds, by trying it at every order of magnitude."""

    def __init__(self, game: Game, spaces: Mapping[Role, ActionSpace]) -> None:
        self.game, self.spaces = game, spaces
        self.state = game.start_anywhere(PROBED_STATES, generator_for("probe"))
        self.spread = units_of(self.state).scale
        self.sizes = 2.0 ** torch.arange(-30, 31)

    def _effects(self, role: Role, entry: int, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each value of the entry: the state's change in its own units, reward and g; `[values, states, any]`."""
        game, state = self.game, self.state.repeat(len(values), 1)
        actions = {
            each: self.spaces[each].direct(state.new_zeros(len(state), self.spaces[each].outputs)) for each in ROLES
        }
        actions[role][:, entry] = repeated(values, len(self.state))
        first, second = (self.spaces[each].project(actions[each]) for each in ROLES)
        after, reward, _ = game.step(state, first, second, state.new_zeros(len(state), game.noise_size))
        parts = (after - state) / self.spread, reward[:, None], game.constraint(state, first, second)
        drift, reward, slack = (part.double().unflatten(0, (len(values), -1)) for part in parts)
        return drift, reward, slack

    def settle(self, role: Role, entry: int) -> None:
        space = self.spaces[role]
        (centre, scale), (low, high) = space.units, (float(end[entry]) for end in space.box())
        end = low if math.isfinite(low) else high
        if not math.isfinite(end):
            centre[entry] = self._centre(role, entry, float(centre[entry]))
            scale[entry] = self._size(role, entry, float(centre[entry]), 1)
        else:
            side = 1 if math.isfinite(low) else -1
            best = side * (self._centre(role, entry, float(centre[entry])) - end)
            scale[entry] = max(self._size(role, entry, end, side), best)
            centre[entry] = end + side * scale[entry]

    def _centre(self, role: Role, entry: int, start: float) -> float:
        """Where the player's own reward peaks, or else where g is 0, or else where the state stays put."""

        def costs(values: Tensor) -> list[Tensor]:
            drift, reward, slack = (part.mean(dim=1) for part in self._effects(role, entry, values))
            own = reward[:, 0] * (1 if role == "leader" else -1)
            return [each.nan_to_num(math.inf, math.inf) for each in (own, slack.abs().sum(dim=1), drift.norm(dim=1))]

        steps = torch.cat([-self.sizes.flip(0), torch.zeros(1), self.sizes])
        for number, cost in enumerate(costs(start + steps)):
            # A valley has both sides well above its floor, which rounding alone does not give.
            floor = cost.min()
            if not min(cost[0], cost[-1]) - floor > 1e-3 * floor.abs():
                continue
            for _ in range(8):
                cost = costs(start + steps)[number]
                start += float(steps[(steps.abs().where(cost <= cost.min(), math.inf)).argmin()])
            return start
        return start

    def _size(self, role: Role, entry: int, start: float, side: int) -> float:
        """The least step that changes the state, the reward or g by as much as the starts differ in it."""
        effects = self._effects(role, entry, torch.cat([torch.tensor([start]), start + side * self.sizes]))
        changes = []
        for number, part in enumerate(effects):
            usual = 1.0 if number == 0 or not part.shape[2] else part[0].std(dim=0)
            change = (part[1:] - part[0]).abs().mean(dim=1) / usual
            differs = torch.as_tensor(usual) > (1e-5 * part[0].abs().mean(dim=0) if number else 0)
            changes.append(change.where(differs, 0).nan_to_num(0, 1e30))
        change = torch.cat(changes, dim=1).amax(dim=1)
        if not (change >= 1).any():
            return abs(start) or 1.0
        at = max(int((change >= 1).int().argmax()), 1)
        below, above = (math.log(max(float(each), 1e-30)) for each in change[at - 1 : at + 1])
        return float(self.sizes[at - 1]) * 2 ** min(1, -below / max(above - below, 1e-9))


@torch.no_grad()
def random_play(game: Game, spaces: Mapping[Role, ActionSpace], games: int, key: object = "statistics") -> Rollout:
    """Random, feasible play, with the game's observations; only as many rounds as keep the state in hand."""
    leader, follower = (Observed(kept_feasible(RandomPlayer(game, role, spaces[role]))) for role in ROLES)
    rollout = play(game, leader, follower, draw(game, games, (key,), anywhere=0.25 if game.has_model else 0.0))
    last = game.horizon
    if game.has_model:
        centre, scale = units_of(rollout.state[rollout.round < SETTLING_ROUNDS])
        far = ~((rollout.state - centre).abs() < RUNAWAY * scale).all(dim=1)
        limit = game.horizon if spaces["leader"].is_bounded else SETTLING_ROUNDS
        last = max(SETTLING_ROUNDS, min(limit, int(rollout.round.where(far, limit).min())))
    kept = rollout.round < last
    return rollout.mapped(lambda column: column[kept])


@torch.no_grad()
def measure(game: Game, statistics: Statistics) -> None:
    """Fill in the statistics. They depend on the game alone, so every process and every seed finds the same."""
    spaces, games = measured_spaces(game), GAMES if game.has_model else ENVIRONMENT_GAMES
    rollout = random_play(game, spaces, games)
    for role in ROLES:
        moves = rollout.moves(role)
        assert moves.observation is not None
        # A wrapped environment shows a player nothing while it passes.
        seen = moves.observation if game.has_model or moves.mask is None else moves.observation[moves.mask.any(dim=1)]
        found = [*units_of(seen), *spaces[role].units]
        for part, values in zip([*statistics.observations[role], *statistics.actions[role]], found, strict=True):
            part.copy_(values)
    if len(statistics.slack):
        raw_action = rollout.follower.raw_action if rollout.follower.raw_action is not None else rollout.follower.action
        statistics.slack.copy_(units_of(game.constraint(rollout.state, rollout.leader.action, raw_action)).scale)
    _measure_returns(game, rollout, games, statistics)


def _measure_returns(game: Game, rollout: Rollout, games: int, statistics: Statistics) -> None:
    reward, seen = rollout.reward.nan_to_num(0, 0, 0).double(), int(rollout.round.max()) + 1
    rewards, live = (torch.zeros(game.horizon + 1, games, dtype=torch.float64) for _ in range(2))
    rewards[rollout.round, rollout.game], live[rollout.round, rollout.game] = reward, 1
    # Games that were cut off are taken to go on at the mean reward.
    going = (live[seen - 1] > 0).index_put_((rollout.game[rollout.outcome > 0],), torch.tensor(False))
    rewards[seen:-1, going], live[seen:-1, going] = reward.mean(), 1
    for index in range(game.horizon - 1, -1, -1):
        rewards[index] += game.discount * rewards[index + 1]
    baseline = rewards.sum(dim=1) / live.sum(dim=1).clamp(min=1)
    each = units_of(reward[:, None]).scale
    spread = (rewards - baseline[:, None])[rollout.round, rollout.game].std().nan_to_num(0)
    statistics.reward.copy_(each)
    statistics.value.copy_(each.maximum(spread))
    statistics.baseline.copy_(baseline)
