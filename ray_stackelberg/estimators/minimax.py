"""Fitted minimax value iteration over candidate actions: the default wherever a game has a model.

`batch_size` games are always in progress, each at its own round. A step backs up their states:

    Q(s, a, b) = E[r + γV(s', t + 1)]
    the critic moves toward          min_a max_{b feasible} Q
    the follower is fitted to        argmax_{b feasible} Q(s, a, b),  for the leader's best a and for another
    the leader is fitted to          argmin_a max_{b feasible} Q

It then plays each game on by one ε-greedy round. `candidates.py` says which actions are tried, and `reference.py` has
the three losses in plain torch. Where both move at once, each state's matrix game is solved instead, as in Shapley's
value iteration, and the policies are fitted to its mixed strategies.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..config.settings import Settings
from ..game import ROLES, Game, Role, action_counts
from ..policies.backup import (
    Chance,
    Table,
    action_values,
    few_listed,
    fixed_chance,
    listed_chance,
    mixed_solution,
    payoff_table,
    stratified_noise,
)
from ..policies.feasibility import picked
from ..policies.lookahead import LookaheadPlayer
from ..policies.players import NetworkPlayer, Player
from ..policies.pruned import PrunedPlayer
from ..rollouts.draws import generator_for, sent_together
from ..rollouts.quadrature import fitted_chance
from .base import SIGN, Columns, Estimator, GradientStep, Proposal, Sample, Share, Total, variance_explained
from .candidates import Candidates
from .critics import Critic
from .minimax_defaults import DEPLOYED_DRAWS, DRAWS, candidate_pairs, noise_probes, propose
from .model import Widths, input_width
from .parallel_games import SAVED_TABLE, ParallelGames

#: Reachable starts are saved and sent with the networks, so they take about this many numbers, but no fewer rows.
REACHABLE_NUMBERS, FEWEST_REACHABLE = 8192, 64
#: The chance of a random move, in the game that explores most.
LARGEST_EPSILON = 0.6
#: The columns of each game's uniform draws.
_LEADER_DRAW, _FOLLOWER_DRAW, _RESTART_DRAW, _ANSWERED_DRAW = range(4)
#: With these, only the policy networks learn.
_POLICY_KEYS = frozenset({
    "leader_lr", "follower_lr", "leader_lr_decay", "follower_lr_decay", "policy_layers", "parameter_bound", "entropy",
    "action_noise", "iterate", "average_from",
})  # fmt: skip


class _Choices(NamedTuple):
    """At each of n states: the best pair of actions, and the pair that is played.

    The follower learns to answer two of the leader's moves, its best and a random one: `answered` `[2n, ...]`.
    `replies`, `gains` and `mask`, `[n, 2, b, ...]`, are of its candidates after each.
    """

    best: tuple[Tensor, Tensor]
    played: tuple[Tensor, Tensor]
    answered: Tensor
    replies: Tensor
    gains: Tensor
    mask: Tensor


class Minimax(Estimator):
    keys = frozenset({
        "action_noise", "entropy", "critic_network", "critic_layers", "critic_lr", "critic_lr_decay", "tremble",
        "lookahead", "pruning", "noise_nodes", "reachable_starts",
    })  # fmt: skip
    always_proposes = direct = True

    @staticmethod
    def objection(game: Game, settings: Settings) -> str | None:
        listed = action_counts(game) is not None
        rules = [
            (not game.has_model, "needs a Game whose states can be stepped again. Use 'ppo'."),
            (game.simultaneous and not listed, "needs discrete actions where both move at once. Use 'reinforce'."),
            (
                settings.lookahead > (0 if game.simultaneous else 6 if listed else 1),
                f"cannot search {settings.lookahead} rounds here: real-valued actions allow 1, and moves made at "
                "once 0. Lower algorithm.lookahead.",
            ),
            (
                settings.pruning and settings.lookahead < 3,
                f"has nothing to prune in a search of {settings.lookahead} rounds. Raise algorithm.lookahead to 3 or "
                "more, which needs discrete actions, or unset algorithm.pruning.",
            ),
            (
                settings.noise_nodes and listed_chance(game) is not None,
                "needs no nodes in a game that has no noise, or that lists it. Unset algorithm.noise_nodes.",
            ),
        ]
        return next((f"algorithm.gradient = 'minimax' {text}" for broken, text in rules if broken), None)

    @staticmethod
    def proposal(game: Game) -> Proposal | None:
        return propose(game) if game.has_model else None

    @staticmethod
    def ineffective_keys(game: Game, settings: Settings) -> frozenset[str]:
        """A search tries all discrete actions by the critic, and never asks a policy network."""
        searches = settings.lookahead and settings.frozen_leader is None and settings.frozen_follower is None
        return _POLICY_KEYS if searches and action_counts(game) is not None else frozenset()

    @staticmethod
    def networks(game: Game, settings: Settings, widths: Widths) -> dict[str, tuple[int, ...]]:
        inputs = input_width(game, settings, widths.observed["leader"], settings.policy == "linear")
        hidden = [] if settings.critic_network == "linear" else settings.critic_layers
        row = widths.state + 1
        sizes = {"critic": (inputs, *hidden, 1), SAVED_TABLE: (settings.batch_size * row,), "rewards": (3,)}
        if settings.noise_nodes:
            sizes["noise_nodes"] = (settings.noise_nodes * (game.noise_size + 1),)
        if settings.reachable_starts:
            sizes["reachable"] = (max(FEWEST_REACHABLE, REACHABLE_NUMBERS // row) * row,)
        return sizes

    @staticmethod
    def rows_per_game(game: Game) -> float:
        return candidate_pairs(game)

    def shipped(self) -> list[str]:
        own = ("critic", SAVED_TABLE, "rewards", "noise_nodes", "reachable")
        return [*super().shipped(), *(name for name in own if name in self.model.networks)]

    @cached_property
    def _noise_nodes(self) -> Chance | None:
        """Views of the saved vector, which holds the nodes' weights and then their noise."""
        if not (count := self.settings.noise_nodes):
            return None
        with torch.inference_mode(False):
            vector = self.model.networks["noise_nodes"].weights.data
            return Chance(vector[count:].view(1, count, -1), vector[:count])

    @cached_property
    def games(self) -> ParallelGames:
        return ParallelGames(self.model, self._critic)

    def prepare(self) -> None:
        self.games.prepare(self.seed)
        if self._noise_nodes is not None:
            fitted = fitted_chance(self.game, *noise_probes(self.game), self.settings.noise_nodes)
            for saved, values in zip(self._noise_nodes, fitted, strict=True):
                saved.copy_(values)

    def critic(self) -> Critic:
        return self._critic

    @cached_property
    def _critic(self) -> Critic:
        return Critic(self.model, stretched=True)

    def deployed(self, role: Role) -> Player:
        settings, policy = self.settings, partial(self.model.policy, deployed=True, direct=True)
        policies = {each: NetworkPlayer(self.game, each, policy(each), settings.mixed) for each in ROLES}
        if not settings.lookahead or self.model.frozen:  # A search would take the other player for its best.
            return policies[role]
        chance = self._noise_nodes or fixed_chance(self.game, DEPLOYED_DRAWS)
        searcher = PrunedPlayer if settings.pruning else LookaheadPlayer
        return searcher(self.game, role, self.critic(), chance, policies, settings.lookahead, settings.tremble)

    def exploring(self, role: Role) -> Player:
        return NetworkPlayer(self.game, role, self.model.policy(role, direct=True), stochastic=True)

    @property
    def _temperature(self) -> float:
        return max(self.settings.entropy, 1e-6)

    @cached_property
    def _loops(self) -> dict[str, Callable[..., Any]]:
        """The work between the networks and the game. In torch, its many small operations would cost the most."""
        functions: dict[str, Any] = {"gains": self._gains, "choose": _choose, "target": self._target}
        functions |= {role: partial(self.model.space(role).fit, temperature=self._temperature) for role in ROLES}
        return {name: self.model.fused(function, calls_game=False) for name, function in functions.items()}

    # The runner's half.

    @cached_property
    def _candidates(self) -> dict[Role, Candidates]:
        return {role: Candidates(self.model, role) for role in ROLES}

    @cached_property
    def _epsilons(self) -> Tensor:
        """Each game has its own ε: some stay near the best play, and others map the rest.

        Where both move at once, the likeliest action is not the play, and a mix must hold against every reply.
        """
        epsilons = torch.linspace(0, 1, self.settings.batch_size) ** 2 * LARGEST_EPSILON
        return (torch.ones_like(epsilons) if self.game.simultaneous else epsilons).to(self.model.device)

    @cached_property
    def _fixed_chance(self) -> Chance | None:
        """The transitions to average over, unless they are drawn anew for each state."""
        if self._noise_nodes is not None:
            return self._noise_nodes
        listed = few_listed(self.game, DRAWS)
        return listed and listed.to(self._epsilons)

    @cached_property
    def _draw_weights(self) -> Tensor:
        return torch.full((DRAWS,), 1 / DRAWS).to(self._epsilons)

    @cached_property
    def _evaluates_twice(self) -> bool:
        """The best of several noisy estimates is biased. So it is evaluated again on fresh noise, as in double Q."""
        is_noisy = self._noise_nodes is None and listed_chance(self.game) is None
        return is_noisy and not self.game.simultaneous and not self.settings.tremble

    def _draw(self, step: GradientStep, mine: slice) -> dict[str, list[Tensor]]:
        """A step's randomness. It is drawn for all games, so that a share does not depend on how many there are."""
        count, noise_size = self.settings.batch_size, self.game.noise_size
        generator = generator_for(self.seed, step.iteration, step.inner)
        drawn: dict[str, list[Tensor]] = {}
        for role, candidates in self._candidates.items():
            drawn[role] = candidates.draw(count, role in step.players, generator)
        if self._fixed_chance is None:
            drawn["backups"] = list(stratified_noise(2, count, DRAWS, noise_size, generator))
        uniform = torch.rand(count, 4, generator=generator)
        drawn["round"] = [uniform, torch.randn(count, noise_size, generator=generator)]
        drawn["restarts"] = self.games.draw_restarts(uniform[:, _RESTART_DRAW], generator)

        device = self.model.device
        if device.type == "cpu" and mine.stop - mine.start == count:
            return drawn
        sent = iter(sent_together([each[mine] for group in drawn.values() for each in group], device))
        return {name: [next(sent) for _ in group] for name, group in drawn.items()}

    @torch.inference_mode()
    def sample(self, step: GradientStep, share: Share) -> Sample:
        game, critic = self.game, self._critic
        first, last = (self.settings.batch_size * (share[0] + edge) // share[1] for edge in (0, 1))
        mine, count = slice(first, last), last - first
        drawn = self._draw(step, mine)
        uniform, noise = drawn["round"]
        state, round = self.games.state_and_round(mine)

        # Q for every pair of candidates, and the backup.
        chance = self._fixed_chance or Chance(drawn["backups"][0], self._draw_weights)
        moves = self._candidates["leader"].options("leader" in step.players, drawn["leader"], state, None, round)
        replier = partial(self._candidates["follower"].options, "follower" in step.players, drawn["follower"])
        q, replies = payoff_table(game, critic, state, round, chance, moves, replier)
        value, leader_gain, follower_gain = self._solve(q)
        choices: _Choices = self._loops["choose"](
            moves.actions, replies, leader_gain, follower_gain, q.legal, q.allowed, self._epsilons[mine], uniform
        )
        if self._evaluates_twice:
            fresh = Chance(drawn["backups"][1], self._draw_weights)
            value = action_values(game, critic, state, round, choices.best, fresh)

        # What each network is fitted to.
        observation = critic.inputs(state, round)
        target = self._loops["target"](self.games.reward_range[None], value, round)
        columns = {"critic_observation": observation, "target": target}
        if "leader" in step.players:
            columns.update(leader_observation=observation, leader_tried=moves.actions, leader_gain=leader_gain)
            if game.leader_actions.choices:
                columns["leader_mask"] = moves.allowed
        if "follower" in step.players:
            observation = self._candidates["follower"].inputs(state, round, choices.answered).view(count, 2, -1)
            columns.update(
                follower_observation=observation, follower_tried=choices.replies, follower_gain=choices.gains
            )
            if game.follower_actions.choices:
                columns["follower_mask"] = choices.mask

        # Each game goes on by one round.
        restarts = self.games.restarts(*drawn["restarts"])
        next_rows, reward_ranges, totals = self.games.advance(state, round, *choices.played, noise, restarts)
        game_number = torch.arange(first, last, device=self.model.device)
        columns.update(next_rows=next_rows, reward_ranges=reward_ranges, game_number=game_number)
        games, returns = totals.sum(dim=0).unbind()
        return Sample(columns, {"games": games, "rounds": count, "moves": 2 * count, "return": returns})

    def _solve(self, table: Table) -> tuple[Tensor, Tensor, Tensor]:
        """The backup `[n]`, and each candidate's gain to its player in the critic's units, `[n, a]` and `[n, a, b]`."""
        if not self.game.simultaneous or self.model.frozen:
            return self._loops["gains"](*table)
        value, *strategies = mixed_solution(table)
        leader, follower = (each.clamp(min=1e-30).log() * self._temperature for each in strategies)
        return value, leader.where(table.legal, -math.inf), follower[:, None].expand_as(table.payoff)

    def _gains(self, payoff: Tensor, allowed: Tensor, legal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        table, scale = Table(payoff, allowed, legal), self._critic.scale
        leader = (SIGN["leader"] * table.replies() / scale).where(legal, -math.inf)
        return table.value(self.settings.tremble), leader, (payoff / scale).where(allowed, -math.inf)

    def _target(self, rewards: Tensor, value: Tensor, round: Tensor) -> Tensor:
        return self._critic.as_output(self.games.clipped(rewards, value, round), round)

    # The learner's half.

    def directions(self, step: GradientStep, columns: Columns, total: Total) -> Iterator[dict[str, Tensor]]:
        directions = {"critic": self._critic.direction(columns["critic_observation"], columns["target"])}
        for role in step.players:
            parts = [columns[f"{role}_{name}"] for name in ("observation", "tried", "gain")]
            inputs, tried, gain = (part.flatten(0, 1) for part in parts) if role == "follower" else parts
            network = self.model.network(role)
            trace = network.trace(inputs)
            directions[role] = network.gradient(trace, self._loops[role](trace.output, tried, gain))
        yield directions | self.games.vectors(step.age, columns, total)

    def explained_variance(self, step: GradientStep, columns: Columns) -> Tensor:
        critic = self._critic
        return variance_explained(critic.predicted(critic.network(columns["critic_observation"])), columns["target"])


def _choose(
    moves: Tensor,
    replies: Tensor,
    leader_gain: Tensor,
    follower_gain: Tensor,
    legal: Tensor,
    allowed: Tensor,
    epsilon: Tensor,
    uniform: Tensor,
) -> _Choices:
    """The leader's candidates are `moves` `[n, a, ...]`, and the follower's `replies` `[n, a, b, ...]`."""
    played_move = epsilon_greedy(leader_gain, legal, uniform[:, _LEADER_DRAW], epsilon)
    played_reply = epsilon_greedy(
        picked(follower_gain, played_move), picked(allowed, played_move), uniform[:, _FOLLOWER_DRAW], epsilon
    )
    played = picked(moves, played_move), picked(picked(replies, played_move), played_reply)

    best_move = leader_gain.argmax(dim=1)
    random_move = epsilon_greedy(leader_gain, legal, uniform[:, _ANSWERED_DRAW], torch.ones_like(epsilon))

    def after_both(values: Tensor) -> Tensor:
        return torch.stack([picked(values, best_move), picked(values, random_move)], dim=1)

    answered, answers, gains = after_both(moves), after_both(replies), after_both(follower_gain)
    best = answered[:, 0], picked(answers[:, 0], gains[:, 0].argmax(dim=1))
    return _Choices(best, played, answered.flatten(0, 1), answers, gains, gains > -math.inf)


def epsilon_greedy(q: Tensor, allowed: Tensor, u: Tensor, epsilon: Tensor) -> Tensor:
    """Given u < ε, u / ε is uniform again, so one draw both decides and picks."""
    random_action = _uniform_choice(allowed, u / epsilon.clamp(min=1e-9))
    explores = random_action < q.shape[1]
    return torch.where(explores, random_action, q.argmax(dim=1))


def _uniform_choice(allowed: Tensor, u: Tensor) -> Tensor:
    """The allowed column that a uniform u picks in each row; or one past the last, where u is 1 or more."""
    allowed_so_far = allowed.cumsum(dim=1)
    return (allowed_so_far <= u[:, None] * allowed_so_far[:, -1:]).sum(dim=1)
