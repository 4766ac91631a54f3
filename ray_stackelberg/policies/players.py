"""Players: whatever turns a batch of states into actions.

A player holds the game that it was made for, so it keeps its own information and mask in any arena.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, nearest
from ..game import Game, Role, actions_of
from ..kernels.tracing import active_tracer
from ..spaces import ActionSpace
from .approximator import Approximator, Function
from .feasibility import Projection
from .inputs import Chain, InputTransform, Round
from .mlp import compiled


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
    projection: Projection | None = None

    def __init__(self, game: Game, role: Role) -> None:
        self.game, self.role, self.space = game, role, actions_of(game, role)

    @abstractmethod
    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        """`leader_action` is None for a leader. `noise` is from `space.noise`."""

    def act(self, state: Tensor, leader_action: Tensor | None = None, round: Round = 0) -> Tensor:
        return self.move(state, leader_action, None, round).action

    def probabilities(self, state: Tensor, leader_action: Tensor | None = None, round: Round = 0) -> Tensor:
        """The chance of each listed action, `[batch, choices]`."""
        index = self.space.index(self.act(state, leader_action, round))
        return (index[:, None] == torch.arange(self.space.choices, device=index.device)).float()

    def observe(self, state: Tensor, leader_action: Tensor | None) -> Tensor:
        if leader_action is None:
            return self.game.observe_leader(state)
        return self.game.observe_follower(state, leader_action)

    def mask(self, state: Tensor, leader_action: Tensor | None) -> Tensor | None:
        if not self.space.choices:
            return None
        if leader_action is None:
            return self.game.leader_mask(state)
        return self.game.follower_mask(state, leader_action)


@dataclass(frozen=True)
class Policy:
    """A network, with what stands before it and after it.

    `deviation` is that of real-valued draws. `direct` clips outputs in place of squashing them. `function`
    replaces the network's own, so that autograd can follow the weights.
    """

    network: Approximator
    space: ActionSpace
    inputs: InputTransform = Chain()  # noqa: RUF009
    deviation: float | Tensor = 0.0
    direct: bool = False
    function: Function | None = None


class NetworkPlayer(Player):
    """Acts with a policy: its likeliest action, or a draw if `stochastic`."""

    def __init__(self, game: Game, role: Role, policy: Policy, stochastic: bool = False) -> None:
        super().__init__(game, role)
        self.policy, self.space, self.stochastic = policy, policy.space, stochastic

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        seen = self.observe(state, leader_action)
        return self.answer(seen, self.mask(state, leader_action), noise, round)

    def answer(self, observation: Tensor, mask: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        policy, space, noise = self.policy, self.space, noise if self.stochastic else None
        inputs, network = policy.inputs(observation, round), policy.network
        if not space.choices:
            output = (policy.function or (network if policy.direct else network.in_torch))(inputs)
            if policy.direct:
                action = space.direct(output if noise is None else output + policy.deviation * noise)
            else:
                action = space.act(output, None, noise, policy.deviation)
            return Move(action, inputs, None, noise)
        if noise is None or not space.plain_logits or not network.runs_compiled(inputs):
            return Move(space.act(network(inputs), mask, noise, 0.0), inputs, mask)
        shape = (inputs.shape[0], space.choices)
        allowed = np.ones(shape, bool) if mask is None else np.ascontiguousarray(mask.numpy())
        if allowed.shape != shape or inputs.shape[1] != network.sizes[0]:  # numba checks no bounds.
            raise ValueError(f"The {self.role}'s mask or observation changed shape. Run `ray-stackelberg check`.")
        arrays = np.ascontiguousarray(inputs.numpy()), allowed, np.ascontiguousarray(noise.numpy())
        index = torch.from_numpy(compiled().choose_actions(network.array, network.size_array, *arrays))
        return Move(space.at(index), inputs, mask)

    def output(self, state: Tensor, leader_action: Tensor | None, round: Round) -> Tensor:
        return self.policy.network(self.policy.inputs(self.observe(state, leader_action), round))

    def probabilities(self, state: Tensor, leader_action: Tensor | None = None, round: Round = 0) -> Tensor:
        if not self.stochastic:
            return super().probabilities(state, leader_action, round)
        return self.space.probabilities(self.output(state, leader_action, round), self.mask(state, leader_action))


class RandomPlayer(Player):
    """Uniform over the allowed listed actions, or a standard normal draw squashed into the action set."""

    stochastic = True

    def __init__(self, game: Game, role: Role, space: ActionSpace | None = None) -> None:
        super().__init__(game, role)
        self.space = space or self.space

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        assert noise is not None
        mask = self.mask(state, leader_action)
        return Move(self.space.act(state.new_zeros(len(state), self.space.outputs), mask, noise, 1.0), mask=mask)

    def probabilities(self, state: Tensor, leader_action: Tensor | None = None, round: Round = 0) -> Tensor:
        return self.space.probabilities(
            state.new_zeros(len(state), self.space.outputs), self.mask(state, leader_action)
        )


class TremblingPlayer(Player):
    """A player of listed actions who, with probability `chance`, moves at random instead."""

    stochastic = True

    def __init__(self, player: Player, chance: float) -> None:
        super().__init__(player.game, player.role)
        self.player, self.chance = player, chance

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        assert noise is not None
        # One uniform number decides whether it trembles, and stretched back to [0, 1) then draws the action.
        trembles, space = noise < self.chance, self.space
        noise = (
            (noise / self.chance)
            .where(trembles, (noise - self.chance) / max(1 - self.chance, 1e-9))
            .clamp(max=1 - 1e-7)
        )
        move = self.player.move(state, leader_action, noise, round)
        some = space.act(state.new_zeros(len(state), space.outputs), move.mask, noise, 1.0)
        return move._replace(action=space.at(space.index(some).where(trembles, space.index(move.action))))


class ScriptedPlayer(Player):
    def __init__(self, game: Game, role: Role, script: Callable[..., Tensor]) -> None:
        super().__init__(game, role)
        self.script = script

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        return Move(self.script(state) if leader_action is None else self.script(state, leader_action))


class FeasiblePlayer(Player):
    """A follower whose real-valued action is moved onto the constraint.

    Gradients pass straight through the move: in training, the Lagrangian's term on the `raw_action` is what tells both
    players of the constraint.
    """

    def __init__(self, player: Player) -> None:
        super().__init__(player.game, player.role)
        self.player, self.space, self.stochastic = player, player.space, player.stochastic
        self.projection: Projection = Projection(player.game, player.space)

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        assert leader_action is not None
        move = self.player.move(state, leader_action, noise, round)
        raw_action = move.action
        given, tracer = (state.detach(), leader_action.detach(), raw_action.detach()), active_tracer()
        action = tracer.cut(self.projection, *given) if tracer and tracer.cut else self.projection(*given).action
        return move._replace(
            action=action + (raw_action - raw_action.detach()) if raw_action.requires_grad or tracer else action,
            raw_action=raw_action,
        )


def kept_feasible(player: Player) -> Player:
    """The player, unable to break a constraint that no mask enforces."""
    needed = player.role == "follower" and Projection.is_needed(player.game)
    return FeasiblePlayer(player) if needed and player.projection is None else player


def scripted_names(game: Game, role: Role) -> list[str]:
    """The scripted players that can take this role in the game's usual arena."""
    own = [name for name, each in game.opponents().items() if each.role == role and each.arena is None]
    return ["random", *own]


def scripted_player(game: Game, role: Role, name: str) -> Player:
    if name not in scripted_names(game, role):
        raise InputError(f"'{name}' is no scripted {role} of this game. {nearest(name, scripted_names(game, role))}")
    if name == "random":
        return RandomPlayer(game, role)
    return ScriptedPlayer(game, role, game.opponents()[name].act)
