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
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backend import Replayed
from ..backup.q import QTable, action_values, q_table
from ..backup.quadrature import exact_quadrature
from ..config.settings import Settings, Spec
from ..game import ROLES, Role
from ..policies.lookahead import LookaheadPlayer
from ..policies.players import NetworkPlayer, Player
from ..policies.pruned import PrunedPlayer
from ..problem import Problem
from ..rollouts.draws import generator_for, shard_of
from ..rows import TINY, picked
from .backing_up import BackingUp
from .base import (
    SIGN,
    CriticParameters,
    Gradients,
    GradientStep,
    Shard,
    Total,
    Totals,
)
from .batches import map_rows
from .candidates import Candidates
from .critics import Critic
from .margin_learning import MarginBatch
from .minimax_defaults import candidate_pairs, minimax_defaults
from .parallel_games import Advanced

#: The chance of a random move, in the game that explores most.
LARGEST_EPSILON = 0.6
#: An entropy of 0 stands for this temperature, and an ε of 0 for this one, since both divide.
COLDEST, SMALLEST_EPSILON = 1e-6, 1e-9
#: Each further round of search multiplies its cost by the number of action pairs.
DEEPEST_SEARCH = 6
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


@dataclass(frozen=True)
class MinimaxParameters(CriticParameters):
    action_noise: float
    entropy: float
    tremble: float
    lookahead: int
    pruning: bool
    noise_nodes: int
    reachable_starts: float


class PolicyTargets(NamedTuple):
    """A policy's inputs, its candidate actions there, and the `gain` of each in the critic's units.

    The follower has two rows for each state, `[states, 2, ...]`. Only discrete actions have a `mask`.
    """

    observation: Tensor
    candidates: Tensor
    gain: Tensor
    mask: Tensor | None


class MinimaxBatch(NamedTuple):
    """A row for each game in progress. `target` is its backup, in the critic's units."""

    critic_observation: Tensor
    target: Tensor
    leader: PolicyTargets | None
    follower: PolicyTargets | None
    game: Advanced
    margin: MarginBatch | None = None

    def targets(self, role: Role) -> PolicyTargets:
        targets = self.leader if role == "leader" else self.follower
        assert targets is not None
        return targets


class Minimax(BackingUp[MinimaxParameters, MinimaxBatch]):
    parameters_type = MinimaxParameters
    batch_type = MinimaxBatch

    @classmethod
    def unsupported_reason(cls, problem: Problem, settings: Settings) -> str | None:
        parameters = cls.parameters_from(settings)
        is_discrete = problem.action_counts is not None
        deepest = 0 if problem.simultaneous else DEEPEST_SEARCH if is_discrete else 1
        rules = [
            (not problem.has_model, "needs a Game whose states can be stepped again. Use 'ppo'."),
            (
                problem.simultaneous and not is_discrete,
                "needs discrete actions where both move at once. Use 'reinforce'.",
            ),
            (
                parameters.lookahead > deepest,
                f"cannot search {parameters.lookahead} rounds here: real-valued actions allow 1, and moves made at "
                "once 0. Lower algorithm.lookahead.",
            ),
            (
                parameters.pruning and parameters.lookahead < 3,
                f"has nothing to prune in a search of {parameters.lookahead} rounds. Raise algorithm.lookahead to 3 or "
                "more, which needs discrete actions, or unset algorithm.pruning.",
            ),
            (
                parameters.noise_nodes and exact_quadrature(problem) is not None,
                "needs no nodes in a game that has no noise, or that lists it. Unset algorithm.noise_nodes.",
            ),
        ]
        reason = next((text for broken, text in rules if broken), None) or cls.margin_reason(problem, settings)
        return reason and f"algorithm.gradient = 'minimax' {reason}"

    @classmethod
    def defaults(cls, problem: Problem) -> dict[str, Any]:
        return minimax_defaults(problem) if problem.has_model else {}

    @classmethod
    def ineffective_keys(cls, problem: Problem, settings: Spec) -> frozenset[str]:
        """A search tries all discrete actions by the critic, and never asks a policy network."""
        searches = settings.lookahead and settings.frozen_leader is None and settings.frozen_follower is None
        return _POLICY_KEYS if searches and problem.action_counts is not None else frozenset()

    @classmethod
    def rows_per_game(cls, problem: Problem) -> float:
        return candidate_pairs(problem)

    def critic(self) -> Critic:
        return self._critic

    @cached_property
    def _critic(self) -> Critic:
        return Critic(self.networks, stretched=True)

    def searches(self, role: Role) -> bool:
        """A search would take a frozen player for its best."""
        return bool(self.parameters.lookahead) and not self.networks.frozen

    def deployed(self, role: Role) -> Player:
        parameters, policy = self.parameters, partial(self.networks.policy, deployed=True, direct=True)
        problem = self.leader_problem(deployed=True)
        policies = {each: NetworkPlayer(problem, each, policy(each), self.settings.mixed) for each in ROLES}
        if not self.searches(role):
            return policies[role]
        quadrature = self.noise.deployed()
        searcher = PrunedPlayer if parameters.pruning else LookaheadPlayer
        search = self._critic, quadrature, policies, parameters.lookahead, parameters.tremble
        return searcher(problem, role, *search, as_loop=self.networks.fused)

    @property
    def _temperature(self) -> float:
        return max(self.parameters.entropy, COLDEST)

    @cached_property
    def _loops(self) -> dict[str, Callable[..., Any]]:
        """The work between the networks and the game. In torch, its many small operations would cost the most."""
        functions: dict[str, Any] = {"gains": self._gains, "choose": _choose, "target": self._target}
        functions |= {role: partial(self.networks.space(role).fit, temperature=self._temperature) for role in ROLES}
        return {name: self.networks.fused(function, calls_game=False) for name, function in functions.items()}

    @cached_property
    def _replays(self) -> dict[str, Callable[..., Any]]:
        return {"sample": self.networks.replayed(self._back_up), "gradients": Replayed(self._gradients)}

    # The runner's half.

    @cached_property
    def _candidates(self) -> dict[Role, Candidates]:
        leading = replace(self.networks, problem=self.leader_problem(deployed=False)) if self.margin else self.networks
        return {"leader": Candidates(leading, "leader"), "follower": Candidates(self.networks, "follower")}

    @cached_property
    def _epsilons(self) -> Tensor:
        """Each game has its own ε: some stay near the best play, and others map the rest.

        Where both move at once, the likeliest action is not the play, and a mix must hold against every reply.
        """
        epsilons = torch.linspace(0, 1, self.settings.batch_size) ** 2 * LARGEST_EPSILON
        return (torch.ones_like(epsilons) if self.problem.simultaneous else epsilons).to(self.networks.device)

    @property
    def _evaluates_twice(self) -> bool:
        return self.noise.is_sampled and not self.problem.simultaneous and not self.parameters.tremble

    def _draw(self, step: GradientStep, mine: slice) -> dict[str, list[Tensor]]:
        """A step's randomness. It is drawn for all games, so that a share does not depend on how many there are."""
        count, noise_size = self.settings.batch_size, self.problem.noise_size
        generator = generator_for(self.seed, step.iteration, step.inner)
        drawn: dict[str, list[Tensor]] = {}
        for role, candidates in self._candidates.items():
            drawn[role] = candidates.draw(count, role in step.players, generator)
        drawn["backups"] = self.noise.draw(count, generator)
        uniform = torch.rand(count, 4, generator=generator)
        drawn["round"] = [uniform, torch.randn(count, noise_size, generator=generator)]
        drawn["restarts"] = self.games.draw_restarts(uniform[:, _RESTART_DRAW], generator)
        return shard_of(drawn, mine, count, self.networks.device)

    @torch.inference_mode()
    def sample(self, step: GradientStep, shard: Shard) -> tuple[MinimaxBatch, Totals]:
        first, last = (self.settings.batch_size * (shard[0] + edge) // shard[1] for edge in (0, 1))
        batch, games, returns = self._replays["sample"](step.players, first, last, self._draw(step, slice(first, last)))
        totals = {"games": games, "rounds": last - first, "moves": 2 * (last - first), "return": returns}
        return batch._replace(margin=self.margin_batch(step, shard)), totals

    def _back_up(
        self, players: tuple[Role, ...], first: int, last: int, drawn: dict[str, list[Tensor]]
    ) -> tuple[MinimaxBatch, Tensor, Tensor]:
        """The batch of the games from `first` to `last`, and its totals `games` and `return`."""
        problem, critic = self.problem, self._critic
        mine, count = slice(first, last), last - first
        uniform, noise = drawn["round"]
        state, round = self.games.state_and_round(mine)

        # Q for every pair of candidates, and the backup.
        quadrature, fresh = self.noise.quadratures(drawn["backups"])
        moves = self._candidates["leader"].options("leader" in players, drawn["leader"], state, None, round)
        replier = partial(self._candidates["follower"].options, "follower" in players, drawn["follower"])
        q, replies = q_table(problem, critic, state, round, quadrature, moves, replier)
        value, leader_gain, follower_gain = self._solve(q)
        choices: _Choices = self._loops["choose"](
            moves.actions, replies, leader_gain, follower_gain, q.legal, q.allowed, self._epsilons[mine], uniform
        )
        if self._evaluates_twice:
            value = action_values(problem, critic, state, round, choices.best, fresh)

        # What each network is fitted to.
        observation = critic.inputs(state, round)
        target = self._loops["target"](self.games.reward_range[None], value, round)
        leader = follower = None
        if "leader" in players:
            mask = moves.allowed if problem.is_masked("leader") else None
            leader = PolicyTargets(observation, moves.actions, leader_gain, mask)
        if "follower" in players:
            inputs = self._candidates["follower"].inputs(state, round, choices.answered).view(count, 2, -1)
            mask = choices.mask if problem.is_masked("follower") else None
            follower = PolicyTargets(inputs, choices.replies, choices.gains, mask)

        # Each game goes on by one round.
        restarts = self.games.restarts(*drawn["restarts"])
        next_rows, reward_ranges, totals = self.games.advance(state, round, *choices.played, noise, restarts)
        advanced = Advanced(torch.arange(first, last, device=self.networks.device), next_rows, reward_ranges)
        games, returns = totals.sum(dim=0).unbind()
        return MinimaxBatch(observation, target, leader, follower, advanced), games, returns

    def _solve(self, table: QTable) -> tuple[Tensor, Tensor, Tensor]:
        """The backup `[n]`, and each candidate's gain to its player in the critic's units, `[n, a]` and `[n, a, b]`."""
        if not self.problem.simultaneous or self.networks.frozen:
            return self._loops["gains"](*table)
        value, *strategies = table.mixed_solution()
        leader, follower = (each.clamp(min=TINY).log() * self._temperature for each in strategies)
        return value, leader.where(table.legal, -math.inf), follower[:, None].expand_as(table.q)

    def _gains(self, q: Tensor, allowed: Tensor, legal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        table, scale = QTable(q, allowed, legal), self._critic.scale
        leader = (SIGN["leader"] * table.replies() / scale).where(legal, -math.inf)
        return table.value(self.parameters.tremble), leader, (q / scale).where(allowed, -math.inf)

    def _target(self, rewards: Tensor, value: Tensor, round: Tensor) -> Tensor:
        return self._critic.as_output(self.games.clipped(rewards, value, round), round)

    # The learner's half.

    def gradients(self, step: GradientStep, batch: MinimaxBatch, total: Total) -> Iterator[Gradients]:
        inputs, target = batch.critic_observation, batch.target
        target = self.games.levelled(step.age, inputs, target, torch.ones_like(target), total)
        fitted = {role: batch.targets(role) for role in step.players}
        yield self._replays["gradients"](step.players, inputs, target, fitted) | self.margin_gradients(batch.margin)

    def _gradients(
        self, players: tuple[Role, ...], inputs: Tensor, target: Tensor, fitted: dict[Role, PolicyTargets]
    ) -> Gradients:
        gradients = {"critic": self._critic.gradient(inputs, target)}
        for role in players:
            targets = fitted[role]
            if role == "follower":
                targets = map_rows(lambda column: column.flatten(0, 1), targets)
            trace = self.networks[role].trace(targets.observation)
            descent = self._loops[role](trace.output, targets.candidates, targets.gain)
            gradients[role] = self.networks[role].gradient(trace, descent)
        return gradients

    def update_state(self, step: GradientStep, batch: MinimaxBatch, total: Total) -> None:
        self.update_margin(batch.margin, total)
        self.games.update(step.age, batch.game, total)

    def policy_inputs(self, batch: MinimaxBatch, role: Role) -> tuple[Tensor, Tensor | None]:
        return batch.targets(role).observation, batch.targets(role).mask

    def explained_variance(self, step: GradientStep, batch: MinimaxBatch) -> Tensor:
        return self._critic.explained_variance(batch.critic_observation, batch.target)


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
    random_action = _uniform_choice(allowed, u / epsilon.clamp(min=SMALLEST_EPSILON))
    explores = random_action < q.shape[1]
    return torch.where(explores, random_action, q.argmax(dim=1))


def _uniform_choice(allowed: Tensor, u: Tensor) -> Tensor:
    """The allowed column that a uniform u picks in each row; or one past the last, where u is 1 or more."""
    allowed_so_far = allowed.cumsum(dim=1)
    return (allowed_so_far <= u[:, None] * allowed_so_far[:, -1:]).sum(dim=1)
