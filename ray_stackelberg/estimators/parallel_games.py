"""The games in progress whose states the minimax estimator backs up, and what their rewards tell of the value."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..config.settings import Spec
from ..game import ROLES
from ..policies.statistics import Statistics
from ..problem import Problem
from ..rollouts.draws import generator_for
from ..rollouts.measuring import MIXING_ROUNDS, random_play
from ..rollouts.reachable import reachable_decisions
from ..rows import TINY
from .base import Total
from .block_draws import block_of_starts
from .critics import FORESIGHT, LARGEST_ERROR, Critic
from .networks import Networks, Widths

#: The name under which every checkpoint so far has saved `ParallelGames.table`.
SAVED_TABLE = "walkers"
#: A game whose observation is this many of its usual sizes from its usual place starts again.
FURTHEST_OBSERVATION = 30
#: The critic's units move this far toward those of the games in progress at each step.
RECENTRING_RATE = 0.02
#: They are fixed after this share of the decay, so that the critic can converge.
RECENTRING_SHARE = 0.3
#: The critic's scale stays above this share of a reward's, even where good play always pays the same.
SMALLEST_SCALE = 1e-3
#: One new game in so many begins at a random round, so that the last rounds are seen from the starts too.
LATE_START_ODDS = 4
#: Reachable starts are saved and sent with the networks, so they take about this many numbers, but no fewer rows.
REACHABLE_NUMBERS, FEWEST_REACHABLE = 8192, 64
#: With no last round, the games of a batch start again after their own numbers of rounds, from the first to the second.
SHORTEST_GAME, LONGEST_GAME = 5, 1500
GOLDEN_RATIO = (1 + 5**0.5) / 2
#: The critic's baseline then takes this share of a Newton step, which decays to the second share of that.
LEVELLING_RATE, SLOWEST_LEVELLING = 0.05, 0.2
#: The discount is at first multiplied by 1 less the first of these, which falls to the second, and is then dropped.
FIRST_LEAK, LAST_LEAK = 0.4, 2e-3
#: That takes this share of the decay.
ANNEALING_SHARE = 0.5
#: The critic's mean output is drawn to 0 by this share of itself.
CENTRING_RATE = 0.02


class Advanced(NamedTuple):
    """For each game that played a round: its `number`, its next `row` of `table`, and its row of `reward_range`."""

    number: Tensor
    row: Tensor
    reward_range: Tensor | None = None


class ParallelGames:
    """`batch_size` games that are always in progress, each at its own round, like parallel environments.

    `table` `[batch_size, size + 1]` holds each game's state and then its round.
    `reward_range` `[3]` holds, of all rounds so far: minus the least reward, the greatest, and 1 if any ended its game.
    Both are saved with the networks.
    """

    def __init__(self, networks: Networks, critic: Critic) -> None:
        self.networks = networks
        self.problem = networks.problem
        self.settings = networks.settings
        self.critic = critic
        with torch.inference_mode(False):
            self.table = networks.state(SAVED_TABLE).view(networks.settings.batch_size, -1)
            self.reward_range = networks.state("rewards")
            problem = self.problem
            #: The round at which a game starts again.
            self.limit = min(LONGEST_GAME, problem.longest_play) if problem.is_endless else problem.horizon
            discounts = problem.discount ** torch.arange(self.limit, dtype=torch.float64)
            #: The return from round t on if every reward is 1, `[horizon + 1]`.
            self.rounds_left = problem.objective.unit_returns(problem.horizon).float().to(networks.device)
            self.discounts = discounts.float().to(networks.device)

    @staticmethod
    def state_sizes(problem: Problem, settings: Spec, widths: Widths) -> dict[str, int]:
        row = widths.state + 1
        sizes = {SAVED_TABLE: settings.batch_size * row, "rewards": 3}
        if problem.is_endless:
            sizes[FORESIGHT] = 1
        if settings.reachable_starts:
            sizes["reachable"] = max(FEWEST_REACHABLE, REACHABLE_NUMBERS // row) * row
        return sizes

    def state_and_round(self, games: slice = slice(None)) -> tuple[Tensor, Tensor]:
        rows = self.table[games]
        return rows[:, :-1].contiguous(), rows[:, -1].long()

    def initialise(self, seed: int) -> None:
        """States from random play, each at its own round; and a smooth baseline."""
        statistics = self.networks.statistics
        if statistics is not None:
            statistics.baseline.copy_(statistics.baseline[0] / self.rounds_left[0] * self.rounds_left)

        spaces = {role: self.networks.space(role) for role in ROLES}
        played = random_play(self.problem, spaces, len(self.table), (SAVED_TABLE, seed))
        self.reward_range[:] = _range_rows(played.reward.nan_to_num(0, 0, 0), played.outcome != 0).amax(dim=0)
        rows = torch.randint(len(played.state), (len(self.table),), generator=generator_for(seed, SAVED_TABLE))
        self.table.copy_(torch.cat([played.state[rows], played.round[rows, None]], dim=1))
        if self.problem.is_endless:
            self.table[:, -1] = self.limit - game_lengths(len(self.table), self.limit)
            self._anneal(torch.zeros(()))

        if self.settings.reachable_starts:
            found = reachable_decisions(self.problem, len(self._reachable))
            if self.problem.is_endless and statistics is not None:  # Given long enough, play can go anywhere.
                is_near = self.critic.inputs(found.state, found.round).abs().amax(dim=1) < FURTHEST_OBSERVATION / 2
                found = found.select(is_near | (found.round == 0))
            rows = torch.linspace(0, len(found.state) - 1, len(self._reachable)).round().long()
            self._reachable.copy_(torch.cat([found.state[rows], found.round[rows, None]], dim=1))
            if self.problem.is_endless:
                self._reachable[:, -1] = max(0, self.limit - MIXING_ROUNDS)

    @property
    def _reachable(self) -> Tensor:
        """Rows of `table` from all over what any play can reach. A prize that random play never finds is among them."""
        return self.networks.state("reachable").view(-1, self.table.shape[1])

    def draw_restarts(self, uniform: Tensor, generator: torch.Generator) -> list[Tensor]:
        """The arguments of `restarts`."""
        count = len(uniform)
        start = block_of_starts(self.networks, count, generator)
        if self.problem.is_endless:
            rows = torch.cat([start, self._first_rounds.repeat(count // len(self.table), 1)], dim=1)
        else:
            rows = self._with_first_round(uniform, start)
        return [rows, torch.rand(count, generator=generator)] if self.settings.reachable_starts else [rows]

    @cached_property
    @torch.inference_mode(False)
    def _first_rounds(self) -> Tensor:
        return (self.limit - game_lengths(len(self.table), self.limit))[:, None]

    def _with_first_round(self, uniform: Tensor, start: Tensor) -> Tensor:
        """One `uniform` draw decides both whether a game begins late, and when."""
        late_round = (uniform * LATE_START_ODDS * self.problem.horizon).long()
        return torch.cat([start, late_round.where(late_round < self.problem.horizon, 0)[:, None]], dim=1)

    def restarts(self, starts: Tensor, uniform: Tensor | None = None) -> Tensor:
        """The row of `table` that each would begin again from."""
        if uniform is None:
            return starts
        row, is_chosen = self._pick_reachable(uniform)
        return self._reachable.index_select(0, row).where(is_chosen, starts)

    def _pick_reachable(self, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """Given `uniform < share`, their ratio picks a state."""
        place, count = uniform / self.settings.reachable_starts, self._reachable.shape[0]
        return (place * count).long() % count, place[:, None] < 1

    def clipped(self, target: Tensor, round: Tensor) -> Tensor:
        """The target, within what the rounds left can pay. A critic that learns from itself can otherwise run away."""
        most_rounds = self.rounds_left.index_select(0, round) if self.settings.clock else self.rounds_left[0]
        least_reward, greatest_reward, may_end = -self.reward_range[0], self.reward_range[1], self.reward_range[2]
        fewest_rounds = most_rounds + may_end * (1 - most_rounds)
        low = torch.minimum(least_reward * most_rounds, least_reward * fewest_rounds)
        high = torch.maximum(greatest_reward * most_rounds, greatest_reward * fewest_rounds)
        return target.clamp(low, high)

    def advance(
        self,
        state: Tensor,
        round: Tensor,
        leader_action: Tensor,
        follower_action: Tensor,
        noise: Tensor,
        restart: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Plays one round. Gives each game's next row of `table`, its row of `reward_range`, and its part of the
        totals `games` and `return`. A game that is over takes its row of `restart`.
        """
        horizon = self.limit
        next_state, reward, outcome = self.problem.step(state, round, leader_action, follower_action, noise)
        has_ended = round < 0 if outcome is None else outcome != 0
        is_over = has_ended | (round + 1 >= horizon)
        if self.problem.has_margin:  # No safe play goes on from there.
            is_over = is_over | (self.problem.margin(next_state, round + 1) < 0)
        if self.networks.statistics is not None:
            observation = self.critic.inputs(next_state.where(~is_over[:, None], state), round)
            is_over = is_over | ~(observation.abs().amax(dim=1) < FURTHEST_OBSERVATION)

        next_row = torch.cat([next_state, (round + 1)[:, None].to(next_state.dtype)], dim=1)
        # Each round counts as its share of a game, and an early end as the rest.
        games = (1 + is_over * (horizon - 1 - round)) / horizon
        if self.problem.is_endless:  # Rounds have no order then, and each is as likely to come up as it counts.
            totals = torch.stack([1 - self.problem.discount * ~has_ended, reward], dim=1)
        else:
            totals = torch.stack([games, self.discounts.index_select(0, round) * reward], dim=1)
        return next_row.where(~is_over[:, None], restart), _range_rows(reward, has_ended), totals

    def update(self, age: Tensor, advanced: Advanced, total: Total, usual: slice = slice(None)) -> None:
        """Takes over the games' next states, and what their rewards tell. `age` is that of the `GradientStep`.

        The critic's units follow the rewards of the `usual` games.
        """
        table, ranges = advanced.row, advanced.reward_range
        assert ranges is not None
        if table.shape[0] < self.table.shape[0]:  # Other learners have the rest.
            table, ranges = (total(self._among_zeros(rows, advanced.number)) for rows in (table, ranges))
        self.table.copy_(table)
        self.reward_range.copy_(self.reward_range.maximum(ranges.amax(dim=0)))

        if self.problem.is_endless:
            self._anneal(age)
        statistics = self.networks.statistics
        if statistics and not self.problem.return_range:
            is_early = age <= self.settings.decay_iterations * RECENTRING_SHARE
            self._recentre(statistics, ranges[usual, 1], RECENTRING_RATE * is_early.to(table.dtype))

    def _anneal(self, age: Tensor) -> None:
        """Discount annealing (Perdomo et al., 2021). Under unstable dynamics, an untrained leader has no finite value
        at the game's own discount. It has one at a lower discount, where it learns enough for a higher one.
        """
        progress = age / (ANNEALING_SHARE * self.settings.decay_iterations)
        leak = (FIRST_LEAK * (LAST_LEAK / FIRST_LEAK) ** progress).where(progress < 1, 0)
        self.networks.state(FORESIGHT).copy_(1 - leak)

    def levelled(self, age: Tensor, inputs: Tensor, target: Tensor, counts: Tensor, total: Total) -> Tensor:
        """With no last round: the targets less their mean error, which the baseline takes over. This is relative value
        iteration. `counts` is 1 in the rows to go by.

        A constant c added to V changes every backup's error by only `-(1 - γ) c`. So near γ = 1 the network would chase
        V's level for thousands of steps, while the baseline can take a Newton step on it.
        """
        statistics = self.networks.statistics
        if not self.problem.is_endless or statistics is None or self.problem.return_range:
            return target
        predicted = self.critic.predicted(self.critic.network.forward(inputs))
        weight = counts * (1 + predicted.square()).rsqrt()
        error = ((target - predicted) * weight).clamp(-LARGEST_ERROR, LARGEST_ERROR)
        sums = total(torch.stack([weight.sum(), error.sum(), weight @ predicted]))
        mean_error, mean_predicted = sums[1:] / sums[0].clamp(min=TINY)
        # Where games end, a constant changes the errors by far more, and the network finds the level by itself.
        never_ends = 1 - self.reward_range[2]
        rate = LEVELLING_RATE * (1 - age / self.settings.decay_iterations).clamp(min=SLOWEST_LEVELLING)
        statistics.baseline.add_(never_ends * rate * mean_error * statistics.value * self.rounds_left[0])
        return target - never_ends * (mean_error + CENTRING_RATE * mean_predicted)

    def _among_zeros(self, rows: Tensor, game_number: Tensor) -> Tensor:
        return rows.new_zeros(len(self.table), rows.shape[1]).index_copy_(0, game_number, rows)

    def _recentre(self, statistics: Statistics, reward: Tensor, rate: Tensor) -> None:
        """Moves the critic's baseline and scale toward those that these rewards imply.

        Good play may differ from the random play that they were measured on by a hundred times, and a critic in the
        wrong units is that much coarser. Units taken from the critic itself would feed on themselves.
        """
        mean = reward.mean()
        rounds = self.rounds_left[0].clamp(max=MIXING_ROUNDS) if self.problem.is_endless else self.rounds_left[0]
        spread = (reward - mean).abs().mean() * rounds.sqrt()
        if not self.problem.is_endless:
            statistics.baseline.lerp_(mean * self.rounds_left, rate)
        statistics.value.lerp_(spread.clamp(min=SMALLEST_SCALE * statistics.reward), rate)


def game_lengths(count: int, longest: int) -> Tensor:
    """For each game of a batch, its rounds. Short games keep the starts in view, and long ones find slow drifts."""
    share = (torch.arange(count) * GOLDEN_RATIO) % 1  # Neighbours, which explore alike, then differ in length.
    return (SHORTEST_GAME * (longest / SHORTEST_GAME) ** share.square()).long().clamp(1, longest)


def _range_rows(reward: Tensor, has_ended: Tensor) -> Tensor:
    """Rows whose maximum is a `reward_range`."""
    return torch.stack([-reward, reward, has_ended.to(reward.dtype)], dim=1)
