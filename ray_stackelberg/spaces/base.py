"""The protocol of an action space."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError


class Units(NamedTuple):
    """The usual place and size of each entry of a vector, both `[size]`."""

    centre: Tensor
    scale: Tensor


class Draw(NamedTuple):
    """What was drawn from a policy, as its log-probability needs it.

    `action` is the game's own. `point` `[batch, size]` is a real-valued one before it was squashed, and `deviation` its
    standard deviation about the network's output.
    """

    action: Tensor
    mask: Tensor | None = None
    point: Tensor | None = None
    deviation: float | Tensor = 0.0


class ActionSpace(ABC):
    """A player's actions, and how a network's output `[batch, outputs]` stands for a distribution over them.

    A mask is bool `[batch, choices]`, or None where every action is allowed.
    """

    #: How many actions there are; 0 if they are real-valued.
    choices: int = 0
    #: The real-valued entries of an action; 0 if it is discrete.
    dimensions: int = 0
    #: The width of a policy's output.
    outputs: int
    is_bounded: bool = True
    #: What reports call each entry of an action, if the game says.
    names: tuple[str, ...] | None = None

    @abstractmethod
    def noise(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """The randomness of one draw for each entry of `shape`."""

    @abstractmethod
    def act(self, output: Tensor, mask: Tensor | None, noise: Tensor | None, deviation: float | Tensor) -> Tensor:
        """A draw from the policy, or with no noise its likeliest action."""

    @abstractmethod
    def encode(self, action: Tensor) -> Tensor:
        """Actions as a network's input, `[batch, features]`."""

    @abstractmethod
    def log_probability(self, output: Tensor, draw: Draw) -> Tensor:
        """`log π(action)`, `[batch]`, up to a constant."""

    @abstractmethod
    def entropy(self, output: Tensor, mask: Tensor | None, deviation: float | Tensor) -> Tensor:
        """In nats, `[batch]`."""

    @abstractmethod
    def divergence(self, before: Tensor, after: Tensor, mask: Tensor | None, deviation: float | Tensor) -> Tensor:
        """`KL(before ‖ after)` between the policies of two outputs, `[batch]`."""

    @abstractmethod
    def spanning(self, count: int) -> Tensor:
        """Actions that cover the set, its extremes first, `[actions, ...]`: about `count`, or all if listed."""

    @abstractmethod
    def candidates(self, own: Tensor, local_samples: Tensor, global_samples: Tensor) -> Tensor:
        """The actions that a search tries beside a policy's output `own`, `[batch, candidates, ...]`.

        `local_samples` `[batch, n, outputs]` are steps from the policy's own action, and `global_samples`
        `[batch, m, outputs]` are places in the cube [-1, 1]. A discrete space ignores both, and gives every action.
        """

    @abstractmethod
    def fitting_loss(self, output: Tensor, candidates: Tensor, gain: Tensor, temperature: float) -> Tensor:
        """A loss `[batch]` that draws an output toward the best of `candidates`.

        `candidates` is as `candidates` gave it. `gain` `[batch, candidates]` is -inf for what is not allowed.
        """

    @abstractmethod
    def checked(self, values: Tensor, batch: int, name: str) -> Tensor:
        """A caller's actions in the game's dtype, or an `InputError` that calls them `name`."""

    @abstractmethod
    def gymnasium(self) -> Any:
        """The same set as a Gymnasium space."""

    def is_standard(self) -> bool:
        """Whether a draw is just a softmax's index, or the tanh of output and noise: what a rollout in NumPy plays."""
        return False

    def decode(self, features: Tensor) -> Tensor | None:
        """The actions that `encode` gave these features for; None if that cannot be told."""
        is_itself = features.shape[1] == self.outputs and torch.equal(self.encode(features), features)
        return features if is_itself else None

    def idle(self, state: Tensor) -> Tensor:
        """Some valid action for each state."""
        return self.act(state.new_zeros(len(state), self.outputs), None, None, 0.0)

    def project(self, action: Tensor) -> Tensor:
        """The action, moved into the set if it lies outside."""
        return action

    def at(self, index: Tensor) -> Tensor:
        """The listed actions with these numbers."""
        return index

    def index(self, action: Tensor) -> Tensor:
        """The numbers of these listed actions."""
        return action

    def probabilities(self, output: Tensor, mask: Tensor | None) -> Tensor:
        """Of each listed action, `[batch, choices]`."""
        raise TypeError(f"{self} cannot list its actions.")

    def one_hot(self, action: Tensor) -> Tensor:
        """Bool `[batch, choices]`, true at each of these discrete actions."""
        return self.index(action)[:, None] == torch.arange(self.choices, device=action.device)

    def feasible(self, constraint: Callable[..., Tensor], *rows: Tensor) -> Tensor | None:
        """The mask of the actions at which `constraint(*rows, action) >= 0`; None if they cannot be listed."""
        return None

    def as_normal(self, noise: Tensor) -> Tensor:
        """The standard normal draws that stand for these draws of `noise`."""
        return noise

    def from_normal(self, normal: Tensor) -> Tensor:
        """The inverse of `as_normal`."""
        return normal

    def act_directly(
        self, output: Tensor, mask: Tensor | None, noise: Tensor | None, deviation: float | Tensor
    ) -> Tensor:
        """As `act`, for a policy that `fitting_loss` has trained."""
        return self.act(output, mask, noise, deviation)

    @property
    def is_box(self) -> bool:
        """Whether the set is all real-valued actions within `box`."""
        return False

    def unclipped(self, point: Tensor) -> Tensor:
        """The inverse of `place`, which may lie beyond the set."""
        centre, scale = (beside(part, point) for part in self.units)
        return torch.addcmul(centre, scale, point)

    def place(self, action: Tensor) -> Tensor:
        """The output for which `direct` gives this real-valued action."""
        raise TypeError(f"{self} has no real-valued actions.")

    def direct(self, output: Tensor) -> Tensor:
        """The action of an output that `fitting_loss` has trained."""
        return self.act(output, None, None, 0.0)

    @property
    def units(self) -> Units:
        """Where real-valued actions lie; empty for listed ones."""
        return Units(torch.zeros(0), torch.ones(0))

    @property
    def open_ended(self) -> Tensor:
        """Bool, like `units`: the entries whose size the set does not tell, so that it must be measured."""
        return torch.zeros(0, dtype=torch.bool)

    def box(self) -> tuple[Tensor, Tensor]:
        """The least box around real-valued actions, each end like `units`."""
        return torch.zeros(0), torch.zeros(0)

    def in_units(self, units: Units) -> "ActionSpace":
        """The same set, where an output of size 1 is an action of the usual size."""
        return self

    def on_device(self, device: torch.device) -> "ActionSpace":
        """The same space, with its units there."""
        return self

    def as_in_format_1(self) -> "ActionSpace":
        """The set that runs of that format were trained on."""
        return self


def checked_names(names: Sequence[str] | str | None, entries: int, owner: str) -> tuple[str, ...] | None:
    if names is None:
        return None
    listed = tuple(names) if isinstance(names, list | tuple) else (names,)
    if len(listed) != entries or len(set(map(str, listed))) < entries or not all(isinstance(n, str) for n in listed):
        raise InputError(f"{owner} has the names {names!r}. Give {entries}: a string of its own for each entry.")
    return tuple(map(str, listed))


_copies: dict[tuple[int, torch.device, torch.dtype], Tensor] = {}


def copy_on(constant: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """`constant.to(device, dtype)`. A copy on another device lasts as long as the constant does."""
    dtype = dtype or constant.dtype
    if constant.device == device:
        return constant if constant.dtype == dtype else constant.to(dtype)
    if (key := (id(constant), device, dtype)) not in _copies:
        with torch.inference_mode(False):
            _copies[key] = constant.to(device, dtype)
        weakref.finalize(constant, _copies.pop, key, None)
    return _copies[key]


def beside(constant: Tensor, like: Tensor) -> Tensor:
    """`constant.to(like)`, except that whole numbers and booleans keep their type."""
    return copy_on(constant, like.device, like.dtype if constant.is_floating_point() else None)
