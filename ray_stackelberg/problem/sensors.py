"""A game whose leader only measures the state, as a Markov game in a wider state.

That state is `[the game's own, the measurement, the memory]`, and the leader observes the last two. The memory holds

    the rounds so far    which is 0 at a game's start
    a window             the last few measurements and actions, newest first
    slow averages        of both, which show a constant that the window is too short for

It is a fixed function of the past, so no weight changes the game, and every estimator and search applies as it is.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial, wraps
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..game import Step
from ..rows import Round
from .members import Method

if TYPE_CHECKING:
    from .problem import Problem

#: The window has about so many measured numbers for each entry of the state, within these limits on its rounds.
MEASURED_PER_ENTRY, SHORTEST_WINDOW, LONGEST_WINDOW = 3, 2, 12
#: Each slow average moves by this share toward the newest value.
AVERAGING_RATES = 0.2, 0.05
#: The leader observes this to the power of the rounds so far, which tells it how full its window is.
AGEING = 0.7
#: An odd number, unlike any likely size, so that swapped axes cannot pass.
PROBED_ROWS = 37


class Sizes(NamedTuple):
    """The entries of the game's own state, of a measurement and of an encoded action; and the window's rounds."""

    state: int
    measurement: int
    action: int
    window: int

    @property
    def memory(self) -> int:
        return 1 + (self.window + len(AVERAGING_RATES)) * (self.measurement + self.action)


class Sensors:
    """`plant` is the game with its own state, of which its leader sees all."""

    def __init__(self, plant: "Problem", noise_size: int) -> None:
        self.plant, self.noise_size = plant, noise_size

    @cached_property
    @torch.no_grad()
    def sizes(self) -> Sizes:
        state, space = self.plant.start(PROBED_ROWS, torch.Generator()), self.plant.leader_actions
        measured = self.plant.measure(state, 0, state.new_zeros(PROBED_ROWS, self.noise_size))
        if (
            not isinstance(measured, Tensor)
            or measured.dim() != 2
            or len(measured) != PROBED_ROWS
            or not measured.numel()
        ):
            found = (
                f"has shape {list(measured.shape)}"
                if isinstance(measured, Tensor)
                else f"is a {type(measured).__name__}"
            )
            raise InputError(
                f"measure() {found} for a batch of {PROBED_ROWS}. Return a tensor of shape [batch, n]: "
                "`state[:, :1]` keeps the axis that `state[:, 0]` drops."
            )
        window = math.ceil(MEASURED_PER_ENTRY * state.shape[1] / measured.shape[1])
        encoded = space.encode(space.idle(state)).shape[1]
        return Sizes(state.shape[1], measured.shape[1], encoded, min(LONGEST_WINDOW, max(SHORTEST_WINDOW, window)))

    def parts(self, state: Tensor) -> list[Tensor]:
        """The game's own state, the measurement and the memory."""
        first, second = self.sizes.state, self.sizes.state + self.sizes.measurement
        return [state[:, :first], state[:, first:second], state[:, second : second + self.sizes.memory]]

    def joined(self, own: Tensor, measurement: Tensor, memory: Tensor | None = None) -> Tensor:
        """A memory of zeros starts a game. The plant is then taken to have rested at this measurement."""
        space = self.plant.leader_actions
        resting = torch.cat(
            [measurement, space.encode(space.idle(own[:1, :1])).to(own).expand(own.shape[0], -1)], dim=1
        )
        first = torch.cat(
            [torch.zeros_like(own[:, :1]), resting.repeat(1, self.sizes.window + len(AVERAGING_RATES))], dim=1
        )
        return torch.cat([own, measurement, first if memory is None else memory.where(memory[:, :1] > 0, first)], dim=1)

    def without_state(self, measurement: Tensor, memory: Tensor | None) -> Tensor:
        """A wider state for the deployed leader, with zeros for all that it cannot know."""
        return self.joined(measurement.new_zeros(measurement.shape[0], self.sizes.state), measurement, memory)

    def next_memory(self, state: Tensor, action: Tensor) -> Tensor:
        _, measurement, memory = self.parts(state)
        newest = torch.cat([measurement, self.plant.leader_actions.encode(action).to(state)], dim=1)
        width = newest.shape[1]
        age, kept, _, *averages = memory.split([1, (self.sizes.window - 1) * width, *[width] * 3], dim=1)
        averages = [each + rate * (newest - each) for each, rate in zip(averages, AVERAGING_RATES, strict=True)]
        return torch.cat([(age + 1).clamp(max=self.plant.horizon), newest, kept, *averages], dim=1)

    def observe(self, state: Tensor) -> Tensor:
        """Past measurements are given as differences from the next one, since they are much alike."""
        _, measurement, memory = self.parts(state)
        size, window = self.sizes.measurement, self.sizes.window
        past = memory[:, 1:].unflatten(1, (-1, size + self.sizes.action))
        newest = measurement[:, None]
        later = torch.cat([newest, past[:, : window - 1, :size], *[newest] * len(AVERAGING_RATES)], dim=1)
        return torch.cat(
            [
                measurement,
                (later - past[:, :, :size]).flatten(1),
                past[:, :, size:].flatten(1),
                AGEING ** memory[:, :1],
            ],
            dim=1,
        )

    def _start(self, start: Method, count: int, generator: torch.Generator) -> Tensor:
        own = start(count, generator)
        noise = torch.randn(count, self.noise_size, generator=generator)
        return self.joined(own, self._measured(own, 0, noise))

    def _measured(self, own: Tensor, round: Round, noise: Tensor) -> Tensor:
        return self.plant.measure(own.clone(), round, noise).reshape(own.shape[0], self.sizes.measurement)

    def _step(self, state: Tensor, move: Tensor, reply: Tensor, noise: Tensor, round: Round = 0) -> Step:
        memory, count = self.next_memory(state, move), self.plant.noise_size
        after, reward, outcome = self.plant.step(self.parts(state)[0], round, move, reply, noise[:, :count])
        return Step(
            torch.cat([after, self._measured(after, round + 1, noise[:, count:]), memory], dim=1), reward, outcome
        )

    def on_own_state(self, method: Callable[..., Any]) -> Method:
        @wraps(method)
        def call(state: Any, *others: Any, **keywords: Any) -> Any:
            own = state[: self.sizes.state] if isinstance(state, list) else state[:, : self.sizes.state]
            return method(own, *others, **keywords)

        return call

    def methods(self) -> dict[str, Method]:
        """Those of the wider game."""
        own = self.plant.methods
        of_states = (*self.plant.per_round_methods, "search_hint", "start_position", "draw")
        wider = {name: self.on_own_state(own[name]) for name in of_states}
        wider |= {name: partial(self._start, own[name]) for name in ("start", "start_anywhere")}
        return {**own, **wider, "step": self._step, "observe_leader": self.observe, "finite_starts": lambda: None}
