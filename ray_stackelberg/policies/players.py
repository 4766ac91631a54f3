"""Players: whatever turns a batch of states into actions.

A player holds the game that it was made for, so it keeps its own information and mask in any arena.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..errors import InputError, nearest
from ..feasibility.feasible_set import FeasibleSet, LeaderProjection
from ..game import Role
from ..problem import Problem
from ..problem.members import takes_round
from ..rows import TINY, Round, rounds_of, straight_through
from ..spaces import ActionSpace
from ..spaces.discrete import UNIFORM_STEP
from .approximator import Approximator
from .inputs import Chain, InputTransform


class Move(NamedTuple):
    """A batch of actions, and what a learner needs of them.

    `observation` `[batch, inputs]` is what the network was given, and `mask` `[batch, choices]` what was allowed.
    `exploration_noise` `[batch, size]` is the normal draw behind a real-valued action.
    `raw_action` is that action before it was moved onto the constraint.
    """

    action: Tensor
    observation: Tensor | None = None
    mask: Tensor | None = None
    exploration_noise: Tensor | None = None
    raw_action: Tensor | None = None


class Player(ABC):
    #: Whether `move` draws on its noise.
    stochastic = False
    #: The rounds that it searches, and the states that it evaluates for one move. A policy alone has none of either.
    depth = leaves = 0
    #: What moves the follower's actions onto the constraint, in a player that does so itself.
    projection: FeasibleSet | None = None
    #: The same for a leader.
    leader_projection: LeaderProjection | None = None
    #: Why ONNX cannot hold it, if that is known beforehand.
    why_not_exported: str | None = None
    #: Whether it runs only our own code and the game's per-round methods, so that a trace can stand for it.
    is_traceable = True

    def __init__(self, problem: Problem, role: Role) -> None:
        self.problem = problem
        self.role = role
        self.space = problem.actions(role)

    @abstractmethod
    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        """`leader_action` is None for a leader. `noise` is from `space.noise`."""

    def act(self, state: Tensor, leader_action: Tensor | None = None, round: Round = 0) -> Tensor:
        return self.move(state, leader_action, None, round).action

    def probabilities(self, state: Tensor, leader_action: Tensor | None = None, round: Round = 0) -> Tensor:
        """The chance of each listed action, `[batch, choices]`."""
        return self.space.one_hot(self.act(state, leader_action, round)).float()


@dataclass(frozen=True)
class Policy:
    """A network, with what stands before it and after it.

    `deviation` is that of real-valued draws. `direct` clips outputs in place of squashing them.
    """

    network: Approximator
    space: ActionSpace
    inputs: InputTransform = Chain()  # noqa: RUF009
    deviation: float | Tensor = 0.0
    direct: bool = False


class NetworkPlayer(Player):
    """Acts with a policy: its likeliest action, or a draw if `stochastic`."""

    def __init__(self, problem: Problem, role: Role, policy: Policy, stochastic: bool = False) -> None:
        super().__init__(problem, role)
        self.policy, self.space, self.stochastic = policy, policy.space, stochastic

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        seen = self.problem.observe(state, round, leader_action)
        return self.answer(seen, self.problem.mask(state, round, leader_action), noise, round)

    def answer(self, observation: Tensor, mask: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        policy, space = self.policy, self.space
        noise = noise if self.stochastic else None
        inputs = policy.inputs(observation, round)
        act = space.act_directly if policy.direct else space.act
        action = act(policy.network.forward(inputs), mask, noise, policy.deviation)
        return Move(action, inputs, mask, noise if space.dimensions else None)

    def inputs_at(self, state: Tensor, round: Round, leader_action: Tensor | None = None) -> Tensor:
        return self.policy.inputs(self.problem.observe(state, round, leader_action), round)

    def output(self, state: Tensor, leader_action: Tensor | None, round: Round) -> Tensor:
        return self.policy.network(self.inputs_at(state, round, leader_action))

    def probabilities(self, state: Tensor, leader_action: Tensor | None = None, round: Round = 0) -> Tensor:
        if not self.stochastic:
            return super().probabilities(state, leader_action, round)
        return self.space.probabilities(
            self.output(state, leader_action, round), self.problem.mask(state, round, leader_action)
        )


class RandomPlayer(Player):
    """Uniform over the allowed listed actions, or a standard normal draw squashed into the action set."""

    stochastic = True

    def __init__(self, problem: Problem, role: Role, space: ActionSpace | None = None) -> None:
        super().__init__(problem, role)
        self.space = space or self.space
        self.leader_projection = LeaderProjection.of(problem, self.space) if role == "leader" else None

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        assert noise is not None
        mask = self.problem.mask(state, round, leader_action)
        action = self.space.act(state.new_zeros(len(state), self.space.outputs), mask, noise, 1.0)
        if self.leader_projection is not None:
            action = self.leader_projection(state, rounds_of(round, state), action)
        return Move(action, mask=mask)

    def probabilities(self, state: Tensor, leader_action: Tensor | None = None, round: Round = 0) -> Tensor:
        return self.space.probabilities(
            state.new_zeros(len(state), self.space.outputs), self.problem.mask(state, round, leader_action)
        )


class IdlePlayer(Player):
    """Takes the real-valued action nearest to 0, or the first listed one that is allowed."""

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        zero = state.new_zeros(len(state), self.space.outputs)
        if self.space.dimensions:
            return Move(self.space.project(zero))
        return Move(self.space.act(zero, self.problem.mask(state, round, leader_action), None, 0.0))


class TremblingPlayer(Player):
    """A player of listed actions who, with probability `chance`, moves at random instead."""

    stochastic = True

    def __init__(self, player: Player, chance: float) -> None:
        super().__init__(player.problem, player.role)
        self.player, self.chance = player, chance

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        assert noise is not None
        # One uniform number decides whether it trembles, and stretched back to [0, 1) then draws the action.
        space = self.space
        trembles = noise < self.chance
        if_trembling = noise / self.chance
        if_steady = (noise - self.chance) / max(1 - self.chance, TINY)
        noise = if_trembling.where(trembles, if_steady).clamp(max=1 - UNIFORM_STEP)
        move = self.player.move(state, leader_action, noise, round)
        random_action = space.act(state.new_zeros(len(state), space.outputs), move.mask, noise, 1.0)
        return move._replace(action=space.at(space.index(random_action).where(trembles, space.index(move.action))))


class ScriptedPlayer(Player):
    is_traceable = False

    def __init__(self, problem: Problem, role: Role, script: Callable[..., Tensor]) -> None:
        super().__init__(problem, role)
        self.script = script
        self.takes_round = takes_round(script, 1 if role == "leader" else 2)

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        arguments = [state] if leader_action is None else [state, leader_action]
        return Move(self.script(*arguments, **({"round": rounds_of(round, state)} if self.takes_round else {})))


class FeasiblePlayer(Player):
    """A follower whose real-valued action is moved onto the constraint.

    Gradients pass straight through the move: in training, the Lagrangian's term on the `raw_action` is what tells both
    players of the constraint.
    """

    def __init__(self, player: Player) -> None:
        super().__init__(player.problem, player.role)
        self.player, self.space, self.stochastic = player, player.space, player.stochastic
        self.is_traceable, self.depth, self.leaves = player.is_traceable, player.depth, player.leaves
        self.projection: FeasibleSet = FeasibleSet(player.problem, player.space)

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        assert leader_action is not None
        move = self.player.move(state, leader_action, noise, round)
        raw_action = move.action
        action = self.projection.project(state, rounds_of(round, state), leader_action, raw_action).action
        action = straight_through(action, raw_action) if raw_action.requires_grad else action
        return move._replace(action=action, raw_action=raw_action)


class FeasibleLeader(Player):
    """A leader whose real-valued action is moved onto its constraint. Gradients pass straight through the move."""

    def __init__(self, player: Player) -> None:
        super().__init__(player.problem, player.role)
        self.player, self.space, self.stochastic = player, player.space, player.stochastic
        self.is_traceable, self.depth, self.leaves = player.is_traceable, player.depth, player.leaves
        self.leader_projection: LeaderProjection = LeaderProjection(player.problem, player.space)

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        move = self.player.move(state, None, noise, round)
        raw_action = move.action
        action = self.leader_projection(state.detach(), rounds_of(round, state), raw_action.detach())
        return move._replace(action=straight_through(action, raw_action) if raw_action.requires_grad else action)


class NearestLeader(Player):
    """Takes the feasible action that is nearest to its network's output, which is not clipped to the bounds first.

    So an output far beyond a bound keeps the action there, while the other entries meet the constraint.
    """

    def __init__(self, player: NetworkPlayer) -> None:
        super().__init__(player.problem, player.role)
        self.player, self.space = player, player.space
        self.leader_projection: LeaderProjection = LeaderProjection(player.problem, player.space)

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        wanted = self.space.unclipped(self.player.output(state, None, round))
        action = self.leader_projection(state.detach(), rounds_of(round, state), wanted.detach())
        clipped = self.space.project(wanted)
        return Move(straight_through(action, clipped) if wanted.requires_grad else action, raw_action=clipped)


def kept_feasible(player: Player) -> Player:
    """The player, unable to break a constraint that no mask enforces."""
    if player.role == "leader":
        is_needed = player.problem.needs_leader_projection and player.leader_projection is None
        return FeasibleLeader(player) if is_needed else player
    return FeasiblePlayer(player) if player.problem.needs_projection and player.projection is None else player


def scripted_names(problem: Problem, role: Role) -> list[str]:
    """The scripted players that can take this role in the game's usual arena."""
    own = [name for name, each in problem.opponents().items() if each.role == role and each.arena is None]
    return ["random", *own]


def scripted_player(problem: Problem, role: Role, name: str) -> Player:
    if name not in scripted_names(problem, role):
        raise InputError(f"'{name}' is no scripted {role} of this game. {nearest(name, scripted_names(problem, role))}")
    if name == "random":
        return RandomPlayer(problem, role)
    return ScriptedPlayer(problem, role, problem.opponents()[name].act)
