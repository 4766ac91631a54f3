"""The parts of a full measure that another process can take. A result never depends on who computed it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..problem import Problem
from ..rollouts.rewards import pays_nothing
from ..training.players import PlayerPair
from .gap import WorstCase
from .grid.solution import GridSolution
from .proved import Proved


class Groundwork(NamedTuple):
    """What a measure needs that does not depend on the run's players, and so can be found while they train."""

    solution: GridSolution | None = None
    #: The weights of the pair that is trained afresh in a wide game, by network.
    rivals: dict[str, Tensor] | None = None
    proved: Proved | None = None


class Helper(ABC):
    @abstractmethod
    def groundwork(self, problem: Problem) -> Groundwork:
        """Whatever of it has been found elsewhere."""

    @abstractmethod
    def start_follower(self, pair: PlayerPair, groundwork: Groundwork) -> Callable[[], WorstCase | None]:
        """Begins on the follower's worst case. What it gives waits for that, or gives None if nobody has begun."""


def can_be_split(problem: Problem) -> bool:
    """An environment's states, and chance that a game draws for itself, belong to one process.

    So does a shield, which is built from the solution of the margin.
    """
    return problem.has_model and not problem.hidden_chance and (not problem.has_margin or pays_nothing(problem))
