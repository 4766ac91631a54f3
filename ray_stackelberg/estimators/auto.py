"""The table by which `gradient: auto` chooses an estimator."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..problem import Problem
from ..rollouts.gradients import has_useful_gradients
from .linear_quadratic import is_linear_quadratic
from .pathwise_defaults import affine_defaults, hidden_state_defaults, many_entries_defaults
from .traits import (
    can_follow_gradients,
    can_try_actions,
    has_many_free_entries,
    hides_state,
    is_control_problem,
    is_endless_quadratic,
    is_pursuit,
    is_wide,
)


class Rule(NamedTuple):
    """It applies where its estimator can train the game at all, and the game has all of the `traits`."""

    gradient: str
    traits: list[Callable[[Problem], bool]]
    reason: str
    #: In place of the estimator's own.
    defaults: Callable[[Problem], dict[str, Any]] | None = None


_FOLLOWS_GRADIENTS = "and has gradients, so both players follow them at each state"

#: The first that applies is taken.
RULES = [
    Rule("margin", [], "all rewards are 0, so the leader maximises the least safety margin"),
    Rule("ppo", [lambda problem: not problem.has_model], "the game has no model, so each sample must go far"),
    Rule(
        "pathwise",
        [hides_state, lambda problem: not problem.hidden_chance, has_useful_gradients],
        "the leader does not see the whole state, so gradients are taken through whole games",
        hidden_state_defaults,
    ),
    Rule(
        "pathwise",
        [lambda problem: not problem.is_endless, is_linear_quadratic],
        "the game is linear-quadratic and unconstrained, so affine policies are optimal",
        affine_defaults,
    ),
    Rule(
        "pathwise",
        [has_many_free_entries],
        "the follower's action has many entries, so gradients are taken through whole games",
        many_entries_defaults,
    ),
    Rule("minimax", [is_pursuit, can_try_actions], "an ending decides the game, so actions are tried at each state"),
    Rule("descent_ascent", [is_wide, can_follow_gradients], f"the game is wide {_FOLLOWS_GRADIENTS}"),
    Rule("descent_ascent", [is_endless_quadratic, can_follow_gradients], f"the game is quadratic {_FOLLOWS_GRADIENTS}"),
    Rule("descent_ascent", [is_control_problem, can_follow_gradients], f"the game is smooth {_FOLLOWS_GRADIENTS}"),
    Rule("minimax", [can_try_actions], "the game has a model, so both players' actions can be tried at each state"),
    Rule("reinforce", [], "it needs nothing of a game but its rewards"),
    Rule("minimax", [], "no other estimator serves all that the game states"),
]
