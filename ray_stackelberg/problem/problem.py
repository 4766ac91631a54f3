"""`Problem`: a game as the rest of the package sees it."""

import copy
import inspect
import math
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from ..game import ROLES, Game, Opponent, Role, Step
from ..rows import Round, rounds_of
from ..spaces import ActionSpace
from .devices import following_arguments
from .members import (
    ARGUMENT_COUNTS,
    OPTIONAL_METHODS,
    Method,
    is_callable_each_round,
    state_names_of,
    takes_round,
    with_round_last,
)
from .objective import DiscountedReturn, EndlessReturn, LargestReward, Objective, ReachAvoid
from .purity import Purity
from .sensors import Sensors
from .simulator import Simulator

#: A game with no last round is played until the rounds to come weigh this share of all, or until play is stationary.
TAIL_SHARE = 1e-3
#: It is played in legs of at most so many rounds, and for at most so many in all.
LONGEST_LEG, LONGEST_PLAY = 200, 12_800
#: A margin runs away if play takes it to so many times its usual size. It is then floored at the second multiple.
RUNAWAY, FLOOR = 20, 2
#: The safety margin of a game that has only a target.
NO_LIMIT = 1e6
#: Reaching a target one round later costs this share of the margin, divided by the horizon or at most by so many
#: rounds. With less, a round's cost is under a critic's error, and a trained leader wanders.
LATENESS, LATE_ROUNDS = 2.5, 50
_START_METHODS = ("start", "start_anywhere")
_OTHER_METHODS = ("finite_starts", "finite_noise", "search_hint", "start_position", "draw", "opponents")


class Shield(Protocol):
    """Keeps a leader to the actions that are safe. Where none is, it leaves the one that is least unsafe."""

    def allowed(self, state: Tensor, round: Tensor) -> Tensor:
        """Of a leader's discrete actions, bool `[batch, count]`."""

    def __call__(self, state: Tensor, round: Tensor, action: Tensor) -> Tensor:
        """Each action if it is safe, or else the nearest that is."""


class Problem:
    """Built once from a `Game`, and the only caller of its methods. It never changes the game.

    Its attributes are the game's traits; `Game` describes those of the same name. Whatever stands between us and a
    method, such as a conversion of types, is put there by `wrap`.
    """

    def __init__(self, game: Game, ignored: Container[str] = ()) -> None:
        """`ignored` names optional methods that mean something else in this game."""
        self.game = game
        self.name = type(game).__name__
        optional = [
            name
            for name in OPTIONAL_METHODS
            if name not in ignored and is_callable_each_round(getattr(game, name, None), ARGUMENT_COUNTS[name])
        ]
        #: The names of the methods that are called in every round, on whole batches.
        self.per_round_methods = (*(name for name in ARGUMENT_COUNTS if name not in OPTIONAL_METHODS), *optional)
        names = (*self.per_round_methods, *_START_METHODS, *_OTHER_METHODS)
        #: The methods that the game defines, and does not inherit from `Game`.
        self.own_methods = frozenset(
            name for name in names if inspect.getattr_static(game, name, None) is not vars(Game).get(name)
        )
        #: The methods whose last argument is the round.
        self.timed_methods = frozenset(
            name for name in self.per_round_methods if takes_round(getattr(game, name), ARGUMENT_COUNTS[name])
        )
        self.methods: Mapping[str, Method] = {name: self._method_of(game, name) for name in names}
        self.state_names = state_names_of(game)
        #: The game itself, if it wraps another library's environment.
        self.simulator = game if isinstance(game, Simulator) else None

        self.leader_actions = game.leader_actions
        self.follower_actions = game.follower_actions
        self.discount = game.discount
        self.is_endless = game.horizon is None
        #: The most rounds of a game that are ever played.
        self.longest_play = _rounds_that_count(game.discount) if game.horizon is None else game.horizon
        #: The rounds of a batch of games. With no last round, that is one leg of longer play.
        self.horizon = min(self.longest_play, LONGEST_LEG) if self.is_endless else self.longest_play
        self.objective: Objective = DiscountedReturn(game.discount)
        if self.is_endless:
            rounds = 1 / (1 - game.discount) if game.discount < 1 else self.horizon
            self.objective = EndlessReturn(game.discount, rounds)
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
        self.has_leader_constraint = "leader_constraint" in optional
        #: Whether there is a margin to keep. The two games that such a game is split into have none.
        self.has_margin = "safety_margin" in optional or "target_margin" in optional
        #: Whether each player has an ending to play for.
        self.has_winner = len(set(game.outcomes.values())) > 1
        self.has_target = "target_margin" in optional
        #: The last round that each timed method is given. The state after the last round has a margin too.
        self.last_rounds = dict.fromkeys(self.timed_methods, self.horizon - 1)
        for name in self.timed_methods & {"safety_margin", "target_margin"}:
            self.last_rounds[name] += not self._lacks_final_margin(name)
        #: In the game of a margin that runs away: its usual size, beyond which only its sign matters.
        self.usual_margin: float | None = None
        #: In a copy from `shielded`, what keeps its leader safe.
        self.shield: Shield | None = None
        #: An environment's games, and those that name their outcomes, may end long before the horizon.
        self.may_end_early = not game.has_model or game.outcomes is not Game.outcomes
        #: Why its methods must be called as they are, and neither compiled nor moved to an accelerator.
        self.why_uncompiled: str | None = None
        if not vars(game).keys().isdisjoint(self.per_round_methods):
            self.why_uncompiled = "it sets a method on the instance, and not on its class"
        self.purity = Purity(game, self.per_round_methods)
        #: Where the leader only measures the state. The states here then end with its measurement and its memory.
        self.sensors: Sensors | None = None
        if "measure" in optional:
            self._add_sensors(Sensors(copy.copy(self), game.measurement_noise_size))

    def _add_sensors(self, sensors: Sensors) -> None:
        self.sensors, self.methods = sensors, sensors.methods()
        self.wrap_opponents(sensors.on_own_state)
        self.noise_size += sensors.noise_size
        self.own_methods |= {"observe_leader", "observe_follower"}
        if "measure" in self.timed_methods:
            self.timed_methods, self.last_rounds = (
                self.timed_methods | {"step"},
                self.last_rounds | {"step": self.horizon - 1},
            )

    def _method_of(self, game: Game, name: str) -> Method:
        return with_round_last(getattr(game, name)) if name in self.timed_methods else getattr(game, name)

    def _lacks_final_margin(self, name: str) -> bool:
        """Whether the margin is read from a table with one row for each round. The last row then serves twice."""

        def is_defined(round: int) -> bool:
            try:
                state = self.start(2, torch.Generator())
                self.methods[name](state, rounds_of(round, state))
            except Exception:
                return False
            return True

        return is_defined(self.horizon - 1) and not is_defined(self.horizon)

    def arguments(self, name: str, round: Round, state: Tensor, *others: Tensor) -> tuple[Tensor, ...]:
        """Those of a per-round method, out of `step`'s. A table with a row for each round is never read past it."""
        arguments = (state, *others)[: ARGUMENT_COUNTS[name]]
        if name not in self.timed_methods:
            return arguments
        return *arguments, rounds_of(round, state).clamp(max=self.last_rounds[name])

    def _call(self, name: str, round: Round, *arguments: Tensor) -> Any:
        return self.methods[name](*self.arguments(name, round, *arguments))

    # Traits that follow from the others.

    def is_traceable(self) -> bool:
        """Whether a trace of its methods would stand for them now."""
        return self.has_model and not self.why_uncompiled and self.purity.holds()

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
    def needs_leader_projection(self) -> bool:
        """Whether the leader has a constraint or a shield that no mask enforces."""
        return (self.has_leader_constraint or self.shield is not None) and not self.is_masked("leader")

    @property
    def round_limit(self) -> float:
        """The first round that does not exist."""
        return math.inf if self.is_endless else self.horizon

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

    def step(self, state: Tensor, round: Round, leader_action: Tensor, follower_action: Tensor, noise: Tensor) -> Step:
        step = self._call("step", round, state, leader_action, follower_action, noise)
        if self.objective.is_sum:
            return step
        reward = -self.margin(step[0], round + 1)
        if self.margin_floor is not None:  # A state that has overflowed has no margin, and counts as lost.
            reward = reward.where(reward <= -self.margin_floor, -self.margin_floor)
        return Step(step[0], reward, step[2])

    @property
    def margin_floor(self) -> float | None:
        """A lower margin counts as this one."""
        return None if self.usual_margin is None else -FLOOR * self.usual_margin

    def is_undecided(self, state: Tensor, round: Round) -> Tensor:
        """Bool `[batch]`: False where the margin has run away, in either direction. A grid need not go there."""
        if self.usual_margin is None:
            return torch.ones_like(state[:, 0], dtype=torch.bool)
        margin = self.margin(state, round) / self.usual_margin
        if self.has_target:
            return (margin >= -FLOOR) & (self.target(state, round) >= -RUNAWAY * self.usual_margin)
        return (margin >= -FLOOR) & (margin <= RUNAWAY)

    def margin(self, state: Tensor, round: Round) -> Tensor:
        """The safety margin, `[batch]`. The state that follows the last round has the round `horizon`."""
        if "safety_margin" not in self.methods:
            return torch.full_like(state[:, 0], NO_LIMIT)
        return self._call("safety_margin", round, state)

    def target(self, state: Tensor, round: Round) -> Tensor:
        """The target margin, likewise."""
        return self._call("target_margin", round, state)

    def margin_with(self, state: Tensor, round: Round, later: Tensor) -> Tensor:
        """`min(l, later)`, or with a target `min(l, max(g, later))`, given the margin of the states that follow."""
        later = later.maximum(self.target(state, round)) if self.has_target else later
        return self.margin(state, round).minimum(later)

    def measure(self, state: Tensor, round: Round, noise: Tensor) -> Tensor:
        return self._call("measure", round, state, noise)

    def own_state(self, state: Tensor) -> Tensor:
        """As the game's author knows it, without the leader's memory."""
        return state if self.sensors is None else self.sensors.parts(state)[0]

    def finite_starts(self) -> Tensor | None:
        return self.methods["finite_starts"]()

    def finite_noise(self) -> tuple[Tensor, Tensor]:
        return self.methods["finite_noise"]()

    # What each player sees, and what it may do. With no `leader_action`, the player is the leader.

    def observe(self, state: Tensor, round: Round, leader_action: Tensor | None = None) -> Tensor:
        if leader_action is None:
            return self._call("observe_leader", round, state)
        return self._call("observe_follower", round, state, leader_action)

    def observes_state(self, role: Role) -> bool:
        """Whether the player's observation is the default one, which begins with the state itself."""
        return f"observe_{role}" not in self.own_methods

    def mask(self, state: Tensor, round: Round, leader_action: Tensor | None = None) -> Tensor | None:
        """The allowed discrete actions, bool `[batch, count]`. None if all are allowed, or if they are real-valued."""
        if not self.is_masked("leader" if leader_action is None else "follower"):
            return None
        if leader_action is not None:
            return self.unchecked_mask(state, round, leader_action)
        if self.shield is not None:
            return self.shield.allowed(state, rounds_of(round, state))
        legal = self.unchecked_mask(state, round)
        if not self.has_leader_constraint:
            return legal
        feasible = self.leader_actions.feasible(self.leader_constraint, state, rounds_of(round, state))
        return feasible if legal is None or feasible is None else legal & feasible

    def unchecked_mask(self, state: Tensor, round: Round, leader_action: Tensor | None = None) -> Tensor | None:
        """What the game gives as a mask, even for actions that can have none."""
        if leader_action is None:
            return self._call("leader_mask", round, state)
        if self.derives_timed_mask:
            return self.follower_actions.feasible(self.constraint, state, rounds_of(round, state), leader_action)
        return self._call("follower_mask", round, state, leader_action)

    @property
    def derives_timed_mask(self) -> bool:
        """Whether the follower's mask comes from a constraint that takes the round, which `Game` cannot give it."""
        return "constraint" in self.timed_methods and "follower_mask" not in self.own_methods and not self.simultaneous

    def constraint(self, state: Tensor, round: Round, leader_action: Tensor, follower_action: Tensor) -> Tensor:
        return self._call("constraint", round, state, leader_action, follower_action)

    def leader_constraint(self, state: Tensor, round: Round, leader_action: Tensor) -> Tensor:
        if not self.has_leader_constraint:
            return state.new_zeros(state.shape[0], 0)
        return self._call("leader_constraint", round, state, leader_action)

    def unmasked_constraint(
        self, state: Tensor, round: Round, leader_action: Tensor, follower_action: Tensor
    ) -> Tensor:
        """The entries of g that need a projection or multipliers: all of them, or under a mask none."""
        if not self.needs_projection:
            return state.new_zeros(state.shape[0], 0)
        return self.constraint(state, round, leader_action, follower_action)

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

    def for_safety(self) -> "Problem":
        """The game of the margins alone. Its return is `max_t -l(s_t)` over the states after the start, or with a
        target that of `ReachAvoid`.
        """
        other = copy.copy(self)
        other.objective, other.discount, other.shield, other.return_range = LargestReward(), 1.0, None, None
        other.has_margin = False
        if self.has_target:
            rounds = LATE_ROUNDS if self.is_endless else max(LATE_ROUNDS // 2, min(LATE_ROUNDS, self.horizon))
            other.objective = ReachAvoid(self.target, 1 - LATENESS / rounds)
        other.longest_play = other.horizon = LONGEST_LEG if self.is_endless else self.horizon
        return other

    def with_open_memory(self) -> "Problem":
        """A copy whose follower also sees the leader's memory, as one could that had watched all its moves."""
        if (sensors := self.sensors) is None:
            return self

        def observed(observe: Method, state: Tensor, *others: Tensor) -> Tensor:
            return torch.cat([observe(state, *others), sensors.observe(state)], dim=1)

        return self.wrapped(["observe_follower"], lambda _, observe: partial(observed, observe))

    def until_arrival(self) -> "Problem":
        """A copy of the game of the margins, whose play ends once it has been in any target and moves away."""

        def ending(step: Method, state: Tensor, *others: Tensor) -> Step:
            after, reward, outcome = step(state, *others)
            has_arrived = self.target(state, 0) > self.target(after, 0).relu()
            return Step(after, reward, has_arrived if outcome is None else has_arrived | (outcome != 0))

        if not self.has_target or "target_margin" in self.timed_methods:
            return self
        return self.wrapped(["step"], lambda _, step: partial(ending, step))

    def cut_short(self, rounds: int) -> "Problem":
        """A copy that ends after so many rounds at most, as a plan does."""
        other = copy.copy(self)
        other.horizon, other.is_endless = min(self.horizon, rounds), False
        return other

    def shielded(self, shield: Shield | None) -> "Problem":
        """The game of the rewards alone, in which the leader may take only the actions that the shield allows."""
        other = copy.copy(self)
        other.shield, other.has_margin = shield, False
        return other

    def on_device(self, device: torch.device) -> "Problem":
        """A copy whose rules run on the device, wherever the game keeps its own tensors. Starts stay on the CPU."""
        if device.type == "cpu" or not self.has_model:
            return self
        return self.wrapped(self.per_round_methods, lambda _, method: following_arguments(method))


def _rounds_that_count(discount: float) -> int:
    if discount == 1:
        return LONGEST_PLAY
    return min(LONGEST_PLAY, math.ceil(math.log(TAIL_SHARE) / math.log(discount)))
