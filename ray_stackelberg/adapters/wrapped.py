"""What all environments that are wrapped as a `Game` share."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..problem.simulator import Simulator

Ticket = tuple[float, float]


def as_number(reward: Any) -> float:
    """Anything that `float` takes, or an array with one such entry."""
    try:
        return float(reward.item() if hasattr(reward, "item") else reward[0] if _is_single(reward) else reward)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"The environment's step() gave the reward {reward!r}. Give one number.") from None


def _is_single(reward: Any) -> bool:
    return isinstance(reward, list | tuple) and len(reward) == 1


class Pool:
    """The copies of an environment: lent by ticket, reused, and closed when the pool is closed or collected."""

    def __init__(self, new: Callable[[], Any]) -> None:
        self.new, self.idle, self.lent = new, list[Any](), dict[Ticket, Any]()
        weakref.finalize(self, Pool._close, self.idle, self.lent)

    def lend(self, ticket: Ticket) -> Any:
        if ticket not in self.lent:
            self.lent[ticket] = self.idle.pop() if self.idle else self.new()
        return self.lent[ticket]

    def take_back(self, *tickets: Ticket) -> None:
        self.idle.extend(self.lent.pop(ticket) for ticket in tickets)

    def close(self) -> None:
        self._close(self.idle, self.lent)

    @staticmethod
    def _close(idle: list[Any], lent: dict[Ticket, Any]) -> None:
        while idle or lent:
            (idle.pop() if idle else lent.popitem()[1]).close()


class WrappedGame(Simulator):
    """A state begins with a ticket, two random numbers, for a running copy of the environment, and then the round.
    So each state can be stepped once.
    """

    def __init__(self, new: Callable[[], Any]) -> None:
        self.pool, self._last_seen = Pool(new), dict[Ticket, np.ndarray]()

    def start(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.cat([torch.randint(1 << 24, (count, 2), generator=generator), torch.zeros(count, 1)], dim=1)

    def release(self) -> None:
        self.pool.take_back(*self.pool.lent)
        self._last_seen.clear()

    def close(self) -> None:
        self.release()
        self.pool.close()

    def cut_short(self, start: Tensor, width: int) -> tuple[Tensor, Tensor]:
        seen = [self._last_seen.get((first, second)) for first, second in start[:, :2].tolist()]
        rows = np.array([np.zeros(width) if each is None else each for each in seen], np.float32)
        return torch.tensor([float(each is not None) for each in seen]), torch.from_numpy(rows)
