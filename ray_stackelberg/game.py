"""What a game's author implements.

The leader moves first and minimises. The follower sees that move and maximises, subject to
`constraint >= 0`. A reward is the follower's. Every method takes and returns whole batches.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Annotated, Any, Literal, NamedTuple

import torch
from pydantic import Field
from torch import Tensor

Role = Literal["leader", "follower"]
ROLES: tuple[Role, Role] = ("leader", "follower")
Discount = Annotated[float, Field(gt=0, le=1)]


@dataclass(frozen=True)
class Discrete:
    """Actions 0 .. count - 1, batched as int64 `[batch]`."""

    count: int


@dataclass(frozen=True)
class Continuous:
    """Actions `[batch, size]`: unbounded, each in `bounds = (low, high)`, or in a ball of `radius`."""

    size: int
    bounds: tuple[float, float] | None = None
    radius: float | None = None

    def squash(self, raw: Tensor) -> Tensor:
        """Map a network's output into the set. Unlike a clip, tanh leaves a gradient at the bounds."""
        if self.bounds is None:
            return self.project(raw)
        low, high = self.bounds
        return (low + high) / 2 + (high - low) / 2 * raw.tanh()

    def project(self, action: Tensor) -> Tensor:
        if self.bounds is not None:
            return action.clamp(*self.bounds)
        if self.radius is not None:
            return action * (self.radius / action.norm(dim=-1, keepdim=True).clamp(min=self.radius))
        return action


class Step(NamedTuple):
    """The next states `[batch, size]`, the follower's rewards `[batch]`, and which games ended.

    `outcome` is 0 (or False) where the game goes on, else the 1-based position in `Game.outcomes`.
    """

    state: Tensor
    reward: Tensor
    outcome: Tensor | None = None


@dataclass(frozen=True)
class Opponent:
    """A scripted player: `act(state)` for a leader, `act(state, leader_action)` for a follower.

    `arena` is the game to meet it in, if not the usual one. Reference opponents score sweeps.
    """

    role: Role
    act: Callable[..., Tensor]
    reference: bool = False
    arena: "Game | None" = None


class Game(ABC):
    """A zero-sum Markov Stackelberg game. Its constructor's arguments are its `game.params`."""

    leader_actions: Discrete | Continuous
    follower_actions: Discrete | Continuous
    horizon: int
    discount: float

    #: How many standard normal numbers `step` receives for each game.
    noise_size: int = 0
    #: The ways to end, each with its worth to the follower. A timeout is worth 0.
    outcomes: Mapping[str, float] = MappingProxyType({"end": 0.0})
    #: The follower neither sees the leader's move nor is masked.
    simultaneous: bool = False
    #: `step` deals with a follower that has no feasible action, and is then given action 0.
    handles_cornered: bool = False
    #: Gradients flow through `step` and `constraint`, as the pathwise gradient needs.
    differentiable: bool = True
    #: The methods depend on their arguments alone, so they may be traced once and run as compiled loops.
    #: A class that does not set this is traced in training if its code is plain arithmetic.
    traceable: bool = False
    #: The usual size of a return. Critics predict returns in this unit.
    return_scale: float = 1.0
    #: Bounds on any return, if they are tight. The minimax critic then resolves values near them finely.
    return_range: tuple[float, float] | None = None
    #: Any state can be stepped, any number of times. False only for wrapped environments.
    has_model: bool = True

    @abstractmethod
    def start(self, count: int, generator: torch.Generator) -> Tensor:
        """Start states `[count, size]`, drawn on the CPU with `generator` alone."""

    @abstractmethod
    def step(self, state: Tensor, leader_action: Tensor, follower_action: Tensor, noise: Tensor) -> Step:
        """One round. All randomness comes from `noise`, `[batch, noise_size]`."""

    def constraint(self, state: Tensor, leader_action: Tensor, follower_action: Tensor) -> Tensor:
        """g, `[batch, constraints]`. The follower's action is feasible where every entry is >= 0."""
        return state.new_zeros(state.shape[0], 0)

    def observe_leader(self, state: Tensor) -> Tensor:
        return state

    def observe_follower(self, state: Tensor, leader_action: Tensor) -> Tensor:
        if self.simultaneous:
            return state
        if isinstance(self.leader_actions, Discrete):
            choices = torch.arange(self.leader_actions.count, device=state.device)
            leader_action = (leader_action[:, None] == choices).to(state.dtype)
        return torch.cat([state, leader_action], dim=1)

    def leader_mask(self, state: Tensor) -> Tensor | None:
        """The leader's legal discrete actions, bool `[batch, count]`, or None if all are."""
        return None

    def follower_mask(self, state: Tensor, leader_action: Tensor) -> Tensor | None:
        """The feasible discrete actions, bool `[batch, count]`. Override it only for speed."""
        if self.simultaneous or not isinstance(self.follower_actions, Discrete):
            return None
        batch, count = state.shape[0], self.follower_actions.count
        slack = self.constraint(
            state.repeat_interleave(count, dim=0),
            leader_action.repeat_interleave(count, dim=0),
            torch.arange(count, device=state.device).repeat(batch),
        )
        return (slack >= 0).all(dim=1).view(batch, count)

    def opponents(self) -> Mapping[str, Opponent]:
        """Scripted players by name. `random` is always offered besides."""
        return {}

    def start_anywhere(self, count: int, generator: torch.Generator) -> Tensor:
        """Unfinished states from the whole state space, for `algorithm.exploring_starts`."""
        return self.start(count, generator)

    def finite_starts(self) -> Tensor | None:
        """All start states, equally likely, if finitely many states can be reached from them."""
        return None

    def finite_noise(self) -> tuple[Tensor, Tensor]:
        """For a finite game: a `noise` row for each distinct transition, and its probability."""
        return torch.zeros(1, 0), torch.ones(1)

    def search_hint(self, state: Tensor, role: Role) -> Tensor | None:
        """How promising a state is for `role`, `[batch]`; guides the beam search for its best reply."""
        return None

    def draw(self, state: list[float]) -> list[dict[str, Any]] | None:
        """The shapes that picture one state in the report; see docs/games.md."""
        return None

    def start_position(self, state: Tensor) -> Tensor | None:
        """Where start states lie in the drawing, `[batch, 2]`, for the map of outcomes."""
        return None

    def kernel(self) -> Callable[..., dict[str, Tensor]] | None:
        """A compiled rollout that equals the torch definition; see docs/games.md."""
        return None


def actions_of(game: Game, role: Role) -> Discrete | Continuous:
    return game.leader_actions if role == "leader" else game.follower_actions


def action_counts(game: Game) -> tuple[int, int] | None:
    """How many actions the leader and the follower have, if both are discrete."""
    if isinstance(game.leader_actions, Discrete) and isinstance(game.follower_actions, Discrete):
        return game.leader_actions.count, game.follower_actions.count
    return None


def idle_action(space: Discrete | Continuous, state: Tensor) -> Tensor:
    """A valid action for each state, for probing shapes."""
    if isinstance(space, Discrete):
        return state.new_zeros(len(state), dtype=torch.long)
    return space.squash(state.new_zeros(len(state), space.size))


def other(role: Role) -> Role:
    return "follower" if role == "leader" else "leader"
