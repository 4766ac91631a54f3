"""Games that wrap another library's environment, and what they declare beyond a `Game`."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

from torch import Tensor

from ..disturbance import Disturbance
from ..game import Game, Role


class Simulator(Game):
    """A game with no model: each of its states can be stepped once."""

    has_model = differentiable = False
    horizon: int
    #: About how many rounds a game lasts.
    usual_rounds: float
    #: Whether its players move one after the other, as in a board game.
    takes_turns = False
    #: Whether the follower has a constraint besides its mask.
    has_constraint = False
    #: What `check` should say of the environment, though it can be trained.
    faults: Sequence[str] = ()

    def findings(self) -> tuple[Sequence[str], Sequence[str]]:
        """Why no new run may be trained on it; and what else `check` should say."""
        return (), self.faults

    @abstractmethod
    def observation_space(self, role: Role) -> Any:
        """As the environment declares it, less any action mask."""

    @abstractmethod
    def cut_short(self, start: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """For the games last played: 1 where a time limit ended one, `[games]`, and what the leader then saw."""

    @abstractmethod
    def release(self) -> None:
        """Gives up every game in progress."""

    @abstractmethod
    def close(self) -> None:
        """Closes every copy of the environment. Further play opens new ones."""

    @abstractmethod
    def act_on(
        self,
        player: Any,
        observations: Sequence[Any],
        infos: Any,
        leader_actions: Any,
        noise: Tensor | None,
        round: Any,
    ) -> Any:
        """A player's actions as the environment takes them, for observations as it gives them."""

    @abstractmethod
    def ask(self, controller: Callable[..., Any], state: Tensor, leader_action: Tensor | None) -> Tensor:
        """The reverse of `act_on`: our actions, from a function that gives the environment's own.

        It is called with the environment's own observations, and the rows of `state` that they belong to.
        """

    @abstractmethod
    def native_actions(self, role: Role, action: Tensor) -> Tensor | None:
        """Our actions as the environment takes them, in torch; None for a player that is no agent of its."""

    def shown_state(self, state: Tensor) -> Tensor:
        """What of a state means something to a reader."""
        return state[:, :0]

    def quick_play(self, players: Any, draws: Any) -> Any:
        """The rollout that `play` would give, by a faster way; or None if there is none for these players."""
        return None


class DisturbedSimulator(Simulator):
    """A single agent's environment, whose follower is a disturbance of some strength."""

    disturbance: float
    #: The user's own kind of disturbance, if there is one.
    adversary: Disturbance | None

    @abstractmethod
    def at_strength(self, disturbance: float) -> AbstractContextManager[None]:
        """Under another disturbance meanwhile."""
