"""What the author of an adversary for a Gymnasium environment implements."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from torch import Tensor

from .spaces import ActionSpace


class Disturbance(ABC):
    """The follower of a `gymnasium:` game. `strength` is the game's `disturbance`, and 0 must mean none."""

    #: The follower's actions, its pushes.
    actions: ActionSpace

    def __init__(self, strength: float) -> None:
        self.strength = strength

    @abstractmethod
    def apply(self, env: Any, action: Any, push: np.ndarray) -> Any:
        """The action that one copy of the environment gets in place of the agent's. It may also change `env`."""

    def distort(self, observation: np.ndarray, push: np.ndarray) -> np.ndarray:
        """What the agent is shown in place of the flat observation that follows this push."""
        return observation

    def constraint(self, observation: Tensor, action: Tensor, push: Tensor) -> Tensor:
        """g, `[batch, constraints]`, for flat observations and the agent's actions in the environment's units."""
        return observation.new_zeros(len(observation), 0)
