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

from .spaces import ActionSpace
from .spaces import Continuous as Continuous
from .spaces import Discrete as Discrete

Role = Literal["leader", "follower"]
ROLES: tuple[Role, Role] = ("leader", "follower")
Discount = Annotated[float, Field(gt=0, le=1)]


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
    """A zero-sum Markov Stackelberg game. Its constructor's arguments are its `game.params`.

    Any method that is called in each round may take a further parameter `round`, int64 `[batch]`, from 0.
    A game may also define these, which this class leaves free:

    - `leader_constraint(state, a)`, `[batch, k]`: the leader's action is feasible where every entry is >= 0.
    - `safety_margin(state)`, `[batch]`: the leader must keep it >= 0, whatever the follower does.
    - `target_margin(state)`, `[batch]`: the leader must make it >= 0 in some round, and keep safe until then.
    - `measure(state, noise)`, `[batch, k]`: all that the leader sees. It then has a memory.
    - `state_names`: a name for each entry of the state.
    """

    leader_actions: ActionSpace
    follower_actions: ActionSpace
    #: The number of rounds; or None for a game with no last round, whose policies are stationary.
    horizon: int | None
    discount: float

    #: How many standard normal numbers `step` receives for each game.
    noise_size: int = 0
    #: The same for `measure`.
    measurement_noise_size: int = 0
    #: The ways to end, each with its worth to the follower. A timeout is worth 0.
    outcomes: Mapping[str, float] = MappingProxyType({"end": 0.0})
    #: The follower neither sees the leader's move nor is masked.
    simultaneous: bool = False
    #: `step` deals with a follower that has no feasible action, and is then given action 0.
    handles_cornered: bool = False
    #: Gradients flow through `step` and `constraint`, as the pathwise gradient needs.
    differentiable: bool = True
    #: The methods depend on their arguments alone, so they may be traced once and compiled.
    #: A class that does not set this is traced in training if its code is plain arithmetic.
    traceable: bool = False
    #: The usual size of a return, for runs with `algorithm.normalize` off. Other runs measure it.
    return_scale: float = 1.0
    #: Bounds on any return, if they are tight. The minimax critic then resolves values near them finely.
    return_range: tuple[float, float] | None = None
    #: Any state can be stepped, any number of times. False only for wrapped environments.
    has_model: bool = True
    #: The methods draw from a generator of their own. This is found out when the game is built.
    hidden_chance: bool = False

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
        return torch.cat([state, self.leader_actions.encode(leader_action).to(state.dtype)], dim=1)

    def leader_mask(self, state: Tensor) -> Tensor | None:
        """The leader's legal discrete actions, bool `[batch, count]`, or None if all are."""
        return None

    def follower_mask(self, state: Tensor, leader_action: Tensor) -> Tensor | None:
        """The feasible discrete actions, bool `[batch, count]`. Override it only for speed."""
        if self.simultaneous:
            return None
        return self.follower_actions.feasible(self.constraint, state, leader_action)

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


def other(role: Role) -> Role:
    return "follower" if role == "leader" else "leader"
