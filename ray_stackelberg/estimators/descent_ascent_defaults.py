"""The settings of nested descent ascent for a game, and whether `auto` should choose it."""

from typing import Any

from ..backup.ascent import search_cost
from ..game import ROLES
from ..problem import Problem
from ..rollouts.draws import generator_for
from ..rollouts.examples import random_rows
from ..rollouts.gradients import has_useful_gradients
from .backup_noise import default_noise_nodes, transitions_per_backup
from .base import Defaults
from .linear_quadratic import bends_in_play
from .minimax_defaults import REACHABLE_DIMENSIONS, REACHABLE_STARTS, hides_something
from .networks import Widths

#: Up to so many state and action dimensions, a few candidate actions cover a set, and find what no gradient leads to.
SMALL_STATE, SMALL_ACTION = 3, 2
#: A step costs about its values of Q. The batch is as large as this many allow, within the limits.
VALUES_PER_STEP, SMALLEST_BATCH, LARGEST_BATCH = 5000, 96, 256
#: Keeping each move safe costs as much again.
SHIELDED_BATCH = 128
#: Projecting doubles the cost of a step, so a game with a constraint gets fewer in the same time.
ITERATIONS, CONSTRAINED_ITERATIONS = 4500, 2400
#: Beyond so many state dimensions, a run is longer by the square root of their ratio, up to this factor.
USUAL_DIMENSIONS, LONGEST = 25, 2
SAMPLED_STARTS = 64


def descent_ascent_defaults(problem: Problem) -> Defaults:
    dimensions = Widths.of(problem).state
    is_wide = dimensions > SMALL_STATE or any(problem.actions(role).dimensions > SMALL_ACTION for role in ROLES)
    # With no last round, errors add up over 1 / (1 - γ) rounds. Only slopes fit a value closely enough for that.
    is_endless_quadratic = problem.is_endless and not problem.has_margin and not bends_in_play(problem)
    is_suitable = (
        (is_wide or is_endless_quadratic or _is_control_problem(problem))
        and not problem.hidden_chance
        and not hides_something(problem)
        and has_useful_gradients(problem)
    )
    kind = "wide" if is_wide else "quadratic" if is_endless_quadratic else "smooth"
    reason = f"the game is {kind} and has gradients, so both players follow them at each state" if is_suitable else ""
    return Defaults(reason, _settings_for(problem, dimensions))


def _is_control_problem(problem: Problem) -> bool:
    """Whether it has several states, each of which starts anywhere in a range, and never ends early.

    A search among candidates chatters there, which an opponent can use. Budgets, counters and endings bring jumps to
    the value, and those need the candidates.
    """
    starts = problem.start(SAMPLED_STARTS, generator_for("control"))
    all_vary = all(len(entry.unique()) > SAMPLED_STARTS // 2 for entry in starts.T)
    never_ends = problem.step(*random_rows(problem))[2] is None
    return starts.shape[1] > 1 and all_vary and never_ends and not problem.has_margin


def _settings_for(problem: Problem, dimensions: int) -> dict[str, Any]:
    noise_nodes = default_noise_nodes(problem)
    # A flip may land beside the best point of a curved or a slanted face, which a second step then reaches.
    ascent_steps = 2 if problem.needs_projection and problem.follower_actions.dimensions > 1 else 1
    values = search_cost(problem.follower_actions, ascent_steps) * transitions_per_backup(problem, noise_nodes)
    usual = CONSTRAINED_ITERATIONS if problem.needs_projection or problem.has_margin else ITERATIONS
    iterations = round(usual * min(LONGEST, max(1, dimensions / USUAL_DIMENSIONS) ** 0.5), -2)
    return {
        "outer_iterations": int(iterations),
        "decay_iterations": int(iterations),
        "inner_iterations": ascent_steps,
        "batch_size": max(
            SMALLEST_BATCH, min(SHIELDED_BATCH if problem.has_margin else LARGEST_BATCH, VALUES_PER_STEP // values)
        ),
        "optimizer": "soap",
        "leader_lr": 5e-3,
        "follower_lr": 3e-3,
        "critic_lr": 4e-3,
        "leader_lr_decay": "linear",
        "follower_lr_decay": "linear",
        "critic_lr_decay": "linear",
        "policy": "skip",
        "critic_network": "skip",
        "policy_layers": [128, 64],
        "critic_layers": [128, 64],
        "whiten": True,
        "exploring_starts": 0.5,
        "lookahead": 1,
        "noise_nodes": noise_nodes,
        "reachable_starts": REACHABLE_STARTS if dimensions <= REACHABLE_DIMENSIONS and not problem.is_endless else 0.0,
    }
