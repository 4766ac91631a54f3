"""Measuring a game's units from random play, so that no setting has to know them."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ..game import ROLES, Role
from ..policies.players import Move, Player, RandomPlayer, kept_feasible
from ..policies.statistics import Statistics, units_of, whitening_of
from ..problem import Problem
from ..rows import Round, repeated
from ..spaces import ActionSpace, Units
from .chance import keyed_chance
from .draws import draw, generator_for
from .play import play
from .rollout import Rollout

#: The games of random play that are measured. A wrapped environment is slow, so it gets fewer.
GAMES, ENVIRONMENT_GAMES = 256, 16
#: The share of those that begin at `start_anywhere`.
STARTS_ANYWHERE = 0.25
#: An action with no bounds is tried at so many states, at each power of 2 up to this one and down to its inverse.
PROBED_STATES, LARGEST_POWER = 64, 30
#: Where one entry belongs depends on where the others stand, so all are placed so many times over.
PROBING_PASSES = 3
#: Each search for an entry's centre starts from the last one's, and gains about a binary digit.
CENTRING_STEPS = 8
#: A cost has a valley if both of its ends are above its floor by this share, which rounding alone does not give.
VALLEY_DEPTH = 1e-3
# A leader with no bounds can hold the state near its starts, so later rounds of random play say nothing.
SETTLING_ROUNDS = 5
# Random play counts until its states have spread to this many times their early range.
RUNAWAY = 100
#: A margin of so many times the usual least margin only says that there is no limit.
DWARFED = 10
#: With no last round, the values of two states differ by the rewards of about so many rounds, whatever the discount.
MIXING_ROUNDS = 30


def rounds_in_spread(problem: Problem) -> float:
    """The rounds whose rewards make up the usual difference between two values."""
    rounds = float(problem.objective.unit_returns(problem.horizon)[0])
    return min(rounds, MIXING_ROUNDS) if problem.is_endless else rounds


class Observed(Player):
    """A player whose moves carry the game's own observation."""

    def __init__(self, player: Player) -> None:
        super().__init__(player.problem, player.role)
        self.player, self.is_traceable = player, player.is_traceable

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        move = self.player.move(state, leader_action, noise, round)
        return move._replace(observation=self.problem.observe(state, round, leader_action))


@torch.no_grad()
def measured_spaces(problem: Problem) -> dict[Role, ActionSpace]:
    """The two action spaces, in the units of their usual actions."""
    spaces = {role: problem.actions(role) for role in ROLES}
    units = {role: Units(*(part.clone() for part in space.units)) for role, space in spaces.items()}
    spaces = {role: space.in_units(units[role]) for role, space in spaces.items()}
    entries = [(role, int(entry)) for role in ROLES for entry in spaces[role].open_ended.nonzero()]
    if entries and problem.has_model:
        with keyed_chance(problem, "probe"):
            probe = _Probe(problem, spaces)
            for _ in range(PROBING_PASSES):
                for role, entry in entries:
                    probe.settle(role, entry)
    return spaces


class _Probe:
    """Finds the place and size of an action that has no bounds, by trying it at every order of magnitude."""

    def __init__(self, problem: Problem, spaces: Mapping[Role, ActionSpace]) -> None:
        self.problem, self.spaces = problem, spaces
        self.state = problem.start_anywhere(PROBED_STATES, generator_for("probe"))
        self.spread = units_of(self.state).scale
        self.sizes = 2.0 ** torch.arange(-LARGEST_POWER, LARGEST_POWER + 1)

    def _effects(self, role: Role, entry: int, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each value of the entry: the state's change in its own units, reward and g; `[values, states, any]`."""
        problem, state = self.problem, self.state.repeat(len(values), 1)
        actions = {
            each: self.spaces[each].direct(state.new_zeros(len(state), self.spaces[each].outputs)) for each in ROLES
        }
        round = torch.arange(len(self.state)).repeat(len(values)) % problem.horizon
        actions[role][:, entry] = repeated(values, len(self.state))
        first, second = (self.spaces[each].project(actions[each]) for each in ROLES)
        after, reward, _ = problem.step(state, round, first, second, state.new_zeros(len(state), problem.noise_size))
        parts = (after - state) / self.spread, reward[:, None], problem.constraint(state, round, first, second)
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
            floor = cost.min()
            if not min(cost[0], cost[-1]) - floor > VALLEY_DEPTH * floor.abs():
                continue
            for _ in range(CENTRING_STEPS):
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
def random_play(
    problem: Problem, spaces: Mapping[Role, ActionSpace], games: int, key: object = "statistics"
) -> Rollout:
    """Random, feasible play, with the game's observations; only as many rounds as keep the state in hand."""
    leader, follower = (Observed(kept_feasible(RandomPlayer(problem, role, spaces[role]))) for role in ROLES)
    rollout = play(
        problem, leader, follower, draw(problem, games, (key,), anywhere=STARTS_ANYWHERE if problem.has_model else 0.0)
    )
    last = problem.horizon
    if problem.has_model:
        centre, scale = units_of(rollout.state[rollout.round < SETTLING_ROUNDS])
        far = ~((rollout.state - centre).abs() < RUNAWAY * scale).all(dim=1)
        limit = problem.horizon if spaces["leader"].is_bounded else SETTLING_ROUNDS
        last = max(SETTLING_ROUNDS, min(limit, int(rollout.round.where(far, limit).min())))
    kept = rollout.round < last
    return rollout.mapped(lambda column: column[kept])


def unless_far_too_large(scale: float, rows: Rollout, problem: Problem) -> float:
    """A scale of the margins in these `rows` of random play; or that of the games' least margins, if it dwarfs them.

    A limit that holds only in some rounds is written with a large margin in the others.
    """
    least = rows.returns(problem.objective, int(rows.game.max()) + 1).double().nan_to_num(0, 0, 0)
    size = max(float(least.quantile(0.9) - least.quantile(0.1)), float(least.abs().median()))
    return size if 0 < DWARFED * size < scale else scale


@torch.no_grad()
def measure(problem: Problem, statistics: Statistics) -> None:
    """Fill in the statistics. They depend on the game alone, so every process and every seed finds the same."""
    spaces, games = measured_spaces(problem), GAMES if problem.has_model else ENVIRONMENT_GAMES
    rollout = random_play(problem, spaces, games)
    for role in ROLES:
        moves = rollout.moves(role)
        assert moves.observation is not None
        # A wrapped environment shows a player nothing while it passes.
        seen = (
            moves.observation if problem.has_model or moves.mask is None else moves.observation[moves.mask.any(dim=1)]
        )
        found = [*units_of(seen), *spaces[role].units]
        for part, values in zip([*statistics.observations[role], *statistics.actions[role]], found, strict=True):
            part.copy_(values)
        if role in statistics.whitening:
            statistics.whitening[role].copy_(whitening_of(seen))
    if len(statistics.slack):
        raw_action = rollout.follower.raw_action if rollout.follower.raw_action is not None else rollout.follower.action
        statistics.slack.copy_(
            units_of(problem.constraint(rollout.state, rollout.round, rollout.leader.action, raw_action)).scale
        )
    _measure_returns(problem, rollout, games, statistics)


def _measure_returns(problem: Problem, rollout: Rollout, games: int, statistics: Statistics) -> None:
    reward, seen = rollout.reward.nan_to_num(0, 0, 0).double(), int(rollout.round.max()) + 1
    rewards, live = (torch.zeros(problem.horizon + 1, games, dtype=torch.float64) for _ in range(2))
    rewards[rollout.round, rollout.game], live[rollout.round, rollout.game] = reward, 1
    # Games that were cut off are taken to go on at the mean reward.
    going = (live[seen - 1] > 0).index_put_((rollout.game[rollout.outcome > 0],), torch.tensor(False))
    rewards[seen:-1, going], live[seen:-1, going] = reward.mean(), 1
    for index in range(problem.horizon - 1, -1, -1):
        rewards[index] = problem.objective.backup(rewards[index], rewards[index + 1])
    baseline = rewards.sum(dim=1) / live.sum(dim=1).clamp(min=1)
    each = units_of(reward[:, None]).scale
    spread = (rewards - baseline[:, None])[rollout.round, rollout.game].std().nan_to_num(0)
    statistics.reward.copy_(each)
    statistics.value.copy_(each.maximum(spread))
    statistics.baseline.copy_(baseline)
    if problem.is_endless:
        statistics.value.copy_(each * rounds_in_spread(problem) ** 0.5)
        statistics.baseline.fill_(float(rollout.returns(problem.objective, games).nan_to_num(0, 0, 0).mean()))
