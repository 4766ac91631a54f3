"""What the estimators share that learn from whole games between the present policies."""

from functools import cached_property
from typing import NamedTuple, cast

from torch import Tensor

from ..config.settings import Spec
from ..game import ROLES, Role
from ..policies.players import Player
from ..problem import Problem
from ..rollouts.draws import Draws
from ..rollouts.measuring import Observed
from ..rollouts.play import play
from ..rollouts.rollout import Rollout
from ..spaces import Draw
from .advantages import goes_on
from .base import Estimator, GradientStep, Totals, totals_of
from .multipliers import Multipliers
from .networks import Widths, input_width


class Moves(NamedTuple):
    """One player's, with the fields of a `Move`."""

    observation: Tensor
    action: Tensor
    mask: Tensor | None
    exploration_noise: Tensor | None

    def drawn(self, output: Tensor, deviation: float | Tensor) -> Draw:
        """Given the `output` of the policy that made them."""
        point = None if self.exploration_noise is None else output + deviation * self.exploration_noise
        return Draw(self.action, self.mask, point, deviation)

    def acted(self, live: Tensor) -> Tensor:
        """1 in the rows where it moved. A cornered player took no action, so its row must not reach the policy."""
        return live if self.mask is None else live * self.mask.any(dim=1)


class PlayedBatch(NamedTuple):
    """A row for each round, game by game. `reward` includes the constraint's term, and `slack` is g behind that.

    A player that does not step has no `Moves`. `waiting_observation` is then the leader's, if a critic needs it.
    `cut` is 1 in a row after which an environment's time limit struck, when the leader saw `cut_observation`.
    """

    round: Tensor
    live: Tensor
    reward: Tensor
    slack: Tensor | None
    leader: Moves | None
    follower: Moves | None
    waiting_observation: Tensor | None = None
    cut: Tensor | None = None
    cut_observation: Tensor | None = None

    def moves(self, role: Role) -> Moves:
        moves = self.leader if role == "leader" else self.follower
        assert moves is not None
        return moves

    def observation(self, role: Role) -> Tensor:
        is_waiting = role == "leader" and self.waiting_observation is not None
        return cast(Tensor, self.waiting_observation) if is_waiting else self.moves(role).observation

    def goes_on(self) -> Tensor:
        return goes_on(self.round, self.live)

    def discounts(self, discount: float) -> Tensor:
        """γ^t for each row, and 0 for rows of finished games."""
        return self.live * discount ** self.round.to(self.live.dtype)


def played_batch(
    step: GradientStep, rollout: Rollout, totals: Totals, multipliers: Multipliers | None, needs_leader: bool
) -> PlayedBatch:
    """Adds the constraint's figures to `totals`. `needs_leader` says that a critic sees the leader's observation."""
    reward, slack = rollout.reward, None
    if multipliers:
        term, slack, logged = multipliers.constraint_term(rollout)
        totals.update({name: each.sum() for name, each in logged.items()})
        reward = reward + term

    def moves(role: Role) -> Moves | None:
        played = rollout.moves(role)
        if role not in step.players or played.observation is None:
            return None
        return Moves(played.observation, played.action, played.mask, played.exploration_noise)

    waiting = rollout.leader.observation if needs_leader and "leader" not in step.players else None
    return PlayedBatch(rollout.round, rollout.live, reward, slack, moves("leader"), moves("follower"), waiting)


def critic_sizes(
    problem: Problem, settings: Spec, widths: Widths, hidden: list[int], shared: bool
) -> dict[str, tuple[int, ...]]:
    """Of a critic for each player, or of one that is `shared` and sees what the leader does."""
    viewers: dict[str, Role] = {"critic": "leader"} if shared else {f"{role}_critic": role for role in ROLES}
    affine = settings.policy == "linear"
    return {
        name: (input_width(problem, settings, widths.observed[role], affine), *hidden, 1)
        for name, role in viewers.items()
    }


class SelfPlay:
    """Plays an estimator's batches of games."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self.networks, self.problem = estimator, estimator.networks, estimator.problem

    @cached_property
    def players(self) -> list[Player]:
        leader, follower = (self.networks.in_training(role, self.networks.policy(role)) for role in ROLES)
        return [Observed(leader) if "leader" in self.networks.frozen else leader, follower]

    def __call__(self, step: GradientStep, draws: Draws, players: list[Player] | None = None) -> tuple[Rollout, Totals]:
        """The games' rows, game by game, between the usual players or these."""
        problem, length = self.problem, self.estimator.game_length(step)
        if players is None:
            rollout = self.estimator.run(step, self._play, draws, length)
        else:
            draws = draws if length is None else draws.rounds(slice(int(length)))
            quick = problem.simulator and problem.simulator.quick_play(players, draws)
            rollout = quick or play(problem, players[0], players[1], draws)
        rollout = rollout.game_by_game(len(draws))
        if "leader" in self.networks.frozen:  # It has no network, but a critic may need its inputs.
            assert rollout.leader.observation is not None
            inputs = self.networks.inputs("leader")(rollout.leader.observation, rollout.round)
            rollout = rollout._replace(leader=rollout.leader._replace(observation=inputs))
        return rollout, totals_of(rollout, len(draws), problem.discount)

    def _play(self, draws: Draws, length: Tensor | None) -> Rollout:
        return play(self.problem, self.players[0], self.players[1], draws, length=length)
