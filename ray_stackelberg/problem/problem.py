"""`Problem`: a game as the rest of the package sees it."""

import copy
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..game import ROLES, Game, Opponent, Role, Step
from ..simulator import Simulator
from ..spaces import ActionSpace
from .objective import DiscountedReturn, Objective

Method = Callable[..., Any]

#: The methods that are called in every round, on whole batches.
PER_ROUND_METHODS = ("observe_leader", "observe_follower", "leader_mask", "follower_mask", "constraint", "step")
_START_METHODS = ("start", "start_anywhere")
_OTHER_METHODS = ("finite_starts", "finite_noise", "search_hint", "start_position", "draw", "opponents", "kernel")


class Problem:
    """Built once from a `Game`, and the only caller of its methods. It never changes the game.

    Its attributes are the game's traits; `Game` describes those of the same name. Whatever stands between us and a
    method, such as a compiled loop or a conversion of types, is put there by `wrap`.
    """

    def __init__(self, game: Game) -> None:
        self.game = game
        self.name = type(game).__name__
        self.methods: Mapping[str, Method] = {
            name: getattr(game, name) for name in (*PER_ROUND_METHODS, *_START_METHODS, *_OTHER_METHODS)
        }
        #: The methods that the game defines, and does not inherit from `Game`.
        self.own_methods = frozenset(
            name for name in self.methods if inspect.getattr_static(game, name) is not vars(Game)[name]
        )
        #: The game itself, if it wraps another library's environment.
        self.simulator = game if isinstance(game, Simulator) else None

        self.leader_actions = game.leader_actions
        self.follower_actions = game.follower_actions
        self.horizon = game.horizon
        self.discount = game.discount
        self.objective: Objective = DiscountedReturn(game.discount)
        self.noise_size = game.noise_size
        self.outcomes = game.outcomes
        self.simultaneous = game.simultaneous
        self.handles_cornered = game.handles_cornered
        self.differentiable = game.differentiable
        self.return_scale = game.return_scale
        self.return_range = game.return_range
        self.has_model = game.has_model
        self.hidden_chance = game.hidden_chance

        self.has_constraint = self.simulator.has_constraint if self.simulator else "constraint" in self.own_methods
        #: An environment's games, and those that name their outcomes, may end long before the horizon.
        self.may_end_early = not game.has_model or game.outcomes is not Game.outcomes
        #: Why its methods must be called as they are, and neither compiled nor moved to an accelerator.
        self.why_uncompiled: str | None = None
        if not vars(game).keys().isdisjoint(PER_ROUND_METHODS):
            self.why_uncompiled = "it sets a method on the instance, and not on its class"

    # Traits that follow from the others.

    def actions(self, role: Role) -> ActionSpace:
        return self.leader_actions if role == "leader" else self.follower_actions

    def is_masked(self, role: Role) -> bool:
        """Whether the player's feasible set is a mask over all of its actions. Else its actions are real-valued."""
        return not self.actions(role).dimensions

    @property
    def action_counts(self) -> tuple[int, int] | None:
        """How many actions the leader and the follower have, if both are discrete."""
        counts = self.leader_actions.choices, self.follower_actions.choices
        return counts if all(counts) else None

    @property
    def is_continuous(self) -> bool:
        """Whether both players' actions are real-valued."""
        return not any(map(self.is_masked, ROLES))

    @property
    def needs_projection(self) -> bool:
        """Whether the follower has a constraint that no mask enforces."""
        return self.has_constraint and not self.is_masked("follower")

    @property
    def is_random(self) -> bool:
        return bool(self.noise_size) or self.hidden_chance

    @property
    def simulated_rounds(self) -> float:
        """The calls into an environment that one game takes. A game with a model is played in batches: 1."""
        return self.simulator.usual_rounds if self.simulator else 1

    @property
    def takes_turns(self) -> bool:
        """Whether it is an environment whose players move one after the other, as in a board game."""
        return self.simulator is not None and self.simulator.takes_turns

    # Starts and transitions. `Game` gives the shapes.

    def start(self, count: int, generator: torch.Generator) -> Tensor:
        return self.methods["start"](count, generator)

    def start_anywhere(self, count: int, generator: torch.Generator) -> Tensor:
        return self.methods["start_anywhere"](count, generator)

    def step(self, state: Tensor, leader_action: Tensor, follower_action: Tensor, noise: Tensor) -> Step:
        return self.methods["step"](state, leader_action, follower_action, noise)

    def finite_starts(self) -> Tensor | None:
        return self.methods["finite_starts"]()

    def finite_noise(self) -> tuple[Tensor, Tensor]:
        return self.methods["finite_noise"]()

    # What each player sees, and what it may do. With no `leader_action`, the player is the leader.

    def observe(self, state: Tensor, leader_action: Tensor | None = None) -> Tensor:
        if leader_action is None:
            return self.methods["observe_leader"](state)
        return self.methods["observe_follower"](state, leader_action)

    def observes_state(self, role: Role) -> bool:
        """Whether the player's observation is the default one, which begins with the state itself."""
        return f"observe_{role}" not in self.own_methods

    def mask(self, state: Tensor, leader_action: Tensor | None = None) -> Tensor | None:
        """The allowed discrete actions, bool `[batch, count]`. None if all are allowed, or if they are real-valued."""
        if not self.is_masked("leader" if leader_action is None else "follower"):
            return None
        return self.unchecked_mask(state, leader_action)

    def unchecked_mask(self, state: Tensor, leader_action: Tensor | None = None) -> Tensor | None:
        """What the game gives as a mask, even for actions that can have none."""
        if leader_action is None:
            return self.methods["leader_mask"](state)
        return self.methods["follower_mask"](state, leader_action)

    def constraint(self, state: Tensor, leader_action: Tensor, follower_action: Tensor) -> Tensor:
        return self.methods["constraint"](state, leader_action, follower_action)

    def unmasked_constraint(self, state: Tensor, leader_action: Tensor, follower_action: Tensor) -> Tensor:
        """The entries of g that need a projection or multipliers: all of them, or under a mask none."""
        if not self.needs_projection:
            return state.new_zeros(state.shape[0], 0)
        return self.constraint(state, leader_action, follower_action)

    # What only helps to search, to compare or to draw.

    def search_hint(self, state: Tensor, role: Role) -> Tensor | None:
        return self.methods["search_hint"](state, role)

    def opponents(self) -> Mapping[str, Opponent]:
        return self.methods["opponents"]()

    def arena_of(self, opponent: Opponent) -> "Problem":
        return self if opponent.arena is None else Problem(opponent.arena)

    def draw(self, state: list[float]) -> list[dict[str, Any]] | None:
        return self.methods["draw"](state)

    def start_position(self, state: Tensor) -> Tensor | None:
        return self.methods["start_position"](state)

    def kernel(self) -> Callable[..., dict[str, Tensor]] | None:
        return self.methods["kernel"]()

    # The copies of a wrapped environment.

    def release(self) -> None:
        """Gives up every game in progress."""
        if self.simulator:
            self.simulator.release()

    def close(self) -> None:
        """Closes every copy. Further play opens new ones."""
        if self.simulator:
            self.simulator.close()

    # Other ways to run the same game.

    def wrap(self, names: Iterable[str], wrapper: Callable[[str, Method], Method]) -> None:
        """From now on, `wrapper(name, method)` is called in place of each of these methods. Copies keep theirs."""
        self.methods = {**self.methods, **{name: wrapper(name, self.methods[name]) for name in names}}

    def wrap_opponents(self, wrapper: Callable[[Method], Method]) -> None:
        """A scripted player may call the game's own methods, so it needs the wrappers that they need."""

        def wrapped(opponents: Method) -> dict[str, Opponent]:
            return {name: replace(each, act=wrapper(each.act)) for name, each in opponents().items()}

        self.wrap(["opponents"], lambda _, opponents: partial(wrapped, opponents))

    def wrapped(self, names: Iterable[str], wrapper: Callable[[str, Method], Method]) -> "Problem":
        """A copy, after `wrap`."""
        other = copy.copy(self)
        other.wrap(names, wrapper)
        return other

    def on_device(self, device: torch.device) -> "Problem":
        """A copy whose game's tensors are on the device already, so that its `constant.to(state)` copies nothing."""
        if device.type == "cpu" or not self.has_model or self.why_uncompiled:
            return self
        moved = copy.copy(self.game)
        for name in dir(moved):
            if isinstance(value := inspect.getattr_static(moved, name), Tensor):
                vars(moved)[name] = value.to(device)
        # Starts are still drawn on the CPU, by the original.
        return self.wrapped(PER_ROUND_METHODS, lambda name, _: getattr(moved, name))
