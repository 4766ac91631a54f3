"""Fitted minimax value iteration over candidate actions: the default wherever a game has a model.

`batch_size` games are always in progress, each at its own round. A step gives their states to the backup of
`fitted_backup.py`, with the actions of `candidates.py`. It then plays each game on by one ε-greedy round.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..backup.q import action_values
from ..backup.quadrature import exact_quadrature
from ..config.settings import Settings, Spec
from ..game import ROLES, Role
from ..policies.lookahead import LookaheadPlayer
from ..policies.players import NetworkPlayer, Player
from ..policies.pruned import PrunedPlayer
from ..problem import Problem
from ..rows import picked
from .backing_up import BackingUp
from .base import (
    CriticParameters,
    Gradients,
    GradientStep,
    Losses,
    Shard,
    Total,
    Totals,
)
from .block_draws import Drawn
from .candidates import Candidates
from .critics import Critic
from .fitted_backup import FittedBackup, FittedBatch, policy_inputs
from .minimax_defaults import candidate_pairs, minimax_defaults
from .parallel_games import Advanced

#: The chance of a random move, in the game that explores most.
LARGEST_EPSILON = 0.6
#: An ε of 0 stands for this one, since it divides.
SMALLEST_EPSILON = 1e-9
#: Each further round of search multiplies its cost by the number of action pairs.
DEEPEST_SEARCH = 6
#: The columns of each game's uniform draws.
_LEADER_DRAW, _FOLLOWER_DRAW, _RESTART_DRAW, _ANSWERED_DRAW = range(4)
#: With these, only the policy networks learn.
_POLICY_KEYS = frozenset({
    "leader_lr", "follower_lr", "leader_lr_decay", "follower_lr_decay", "policy_layers", "parameter_bound", "entropy",
    "action_noise", "iterate", "average_from",
})  # fmt: skip


@dataclass(frozen=True)
class MinimaxParameters(CriticParameters):
    action_noise: float
    entropy: float
    tremble: float
    lookahead: int
    pruning: bool
    noise_nodes: int
    reachable_starts: float


class Minimax(BackingUp[MinimaxParameters, FittedBatch]):
    parameters_type = MinimaxParameters
    batch_type = FittedBatch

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

    @cached_property
    def _backup(self) -> FittedBackup:
        mixes = self.problem.simultaneous and not self.networks.frozen
        return FittedBackup(self.networks, self._critic, self.parameters.entropy, self.parameters.tremble, mixes)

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
        return searcher(problem, role, *search)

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

    @property
    def can_fuse(self) -> bool:
        return not self._backup.mixes

    def _draw(self, step: GradientStep, count: int, generator: torch.Generator) -> Drawn:
        drawn: Drawn = {}
        for role, candidates in self._candidates.items():
            drawn[role] = candidates.draw(count, role in step.players, generator)
        drawn["backups"] = self.noise.draw(count, generator)
        uniform = torch.rand(count, 4, generator=generator)
        drawn["round"] = [uniform, torch.randn(count, self.problem.noise_size, generator=generator)]
        drawn["restarts"] = self.games.draw_restarts(uniform[:, _RESTART_DRAW], generator)
        return drawn

    @torch.no_grad()
    def sample(self, step: GradientStep, shard: Shard) -> tuple[FittedBatch, Totals]:
        first, last = (self.settings.batch_size * (shard[0] + edge) // shard[1] for edge in (0, 1))
        arguments = step.players, first, last, self.random.of_step(step, slice(first, last))
        # Matrix games are solved in NumPy.
        batch, games, returns = (
            self._back_up(*arguments) if self._backup.mixes else self.run(step, self._back_up, *arguments)
        )
        totals = {"games": games, "rounds": last - first, "moves": 2 * (last - first), "return": returns}
        return batch._replace(margin=self.margin_batch(step, shard)), totals

    def _back_up(
        self, players: tuple[Role, ...], first: int, last: int, drawn: Drawn
    ) -> tuple[FittedBatch, Tensor, Tensor]:
        """The batch of the games from `first` to `last`, and its totals `games` and `return`."""
        problem, critic, mine = self.problem, self._critic, slice(first, last)
        (uniform, noise), epsilon = drawn["round"], self._epsilons[mine]
        state, round = self.games.state_and_round(mine)

        quadrature, fresh = self.noise.quadratures(drawn["backups"])
        moves = self._candidates["leader"].options("leader" in players, drawn["leader"], state, None, round)
        replier = partial(self._candidates["follower"].options, "follower" in players, drawn["follower"])
        backup = self._backup(state, round, quadrature, moves, replier)
        value = (
            action_values(problem, critic, state, round, backup.best(), fresh)
            if self._evaluates_twice
            else backup.value
        )
        target = critic.as_output(self.games.clipped(value, round), round)

        # The follower learns to answer the leader's best move, and a random one.
        answered = backup.leader_gain.argmax(dim=1), _uniform_choice(moves.allowed, uniform[:, _ANSWERED_DRAW])
        leader = self._backup.leader_targets(backup, state, round) if "leader" in players else None
        follower = self._backup.follower_targets(backup, state, round, *answered) if "follower" in players else None

        # Each game goes on by one round.
        move = epsilon_greedy(backup.leader_gain, moves.allowed, uniform[:, _LEADER_DRAW], epsilon)
        gain, allowed = picked(backup.follower_gain, move), picked(backup.table.allowed, move)
        played = backup.pair(move, epsilon_greedy(gain, allowed, uniform[:, _FOLLOWER_DRAW], epsilon))
        restarts = self.games.restarts(*drawn["restarts"])
        next_rows, reward_ranges, totals = self.games.advance(state, round, *played, noise, restarts)
        advanced = Advanced(torch.arange(first, last, device=self.networks.device), next_rows, reward_ranges)
        games, returns = totals.sum(dim=0).unbind()
        batch = FittedBatch(critic.inputs(state, round), target, torch.ones_like(target), leader, follower, advanced)
        return batch, games, returns

    # The learner's half.

    def gradients(self, step: GradientStep, batch: FittedBatch, total: Total) -> Iterator[Gradients]:
        target = self.games.levelled(self.age_of(step), batch.critic_observation, batch.target, batch.weight, total)
        yield self.differentiated(step, batch._replace(target=target), total)

    def losses(self, players: tuple[Role, ...], batch: FittedBatch, total: Total) -> Losses:
        return self._backup.losses(batch) | self.margin_losses(batch.margin)

    def update_state(self, step: GradientStep, batch: FittedBatch, total: Total) -> None:
        self.update_margin(batch.margin, total)
        assert batch.game is not None
        self.games.update(self.age_of(step), batch.game, total)

    def policy_inputs(self, batch: FittedBatch, role: Role) -> tuple[Tensor, Tensor | None] | None:
        return policy_inputs(batch, role)

    def explained_variance(self, step: GradientStep, batch: FittedBatch) -> Tensor:
        return self._critic.explained_variance(batch.critic_observation, batch.target)


def epsilon_greedy(q: Tensor, allowed: Tensor, u: Tensor, epsilon: Tensor) -> Tensor:
    """Given u < ε, u / ε is uniform again, so one draw both decides and picks."""
    random_action = _uniform_choice(allowed, u / epsilon.clamp(min=SMALLEST_EPSILON))
    explores = random_action < q.shape[1]
    return torch.where(explores, random_action, q.argmax(dim=1))


def _uniform_choice(allowed: Tensor, u: Tensor) -> Tensor:
    """The allowed column that a uniform u picks in each row; or one past the last, where u is 1 or more."""
    allowed_so_far = allowed.cumsum(dim=1)
    return (allowed_so_far <= u[:, None] * allowed_so_far[:, -1:]).sum(dim=1)
