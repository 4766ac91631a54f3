"""The minimax estimator's settings for a game."""

import math
from typing import Any

from ..game import ROLES
from ..problem import Problem
from ..rollouts.draws import generator_for
from .backup_noise import default_noise_nodes, transitions_per_backup
from .candidates import MOST_PAIRS
from .networks import Widths

#: The share of games that begin anywhere that play can reach, and not at a start.
REACHABLE_STARTS = 0.2
#: With more state dimensions, so much can be reached that it would take the critic away from where good play goes.
REACHABLE_DIMENSIONS = 3
#: A step costs about its evaluations of the critic. The batch is as large as this many allow, within the limits below.
EVALUATIONS_PER_STEP = 16_000
SMALLEST_BATCH, SMALLEST_BATCH_WITH_NODES, LARGEST_BATCH = 16, 48, 256
#: A game of several state dimensions is trained for longer, if a step has fewer evaluations than this.
CHEAP_STEP = 12_000
USUAL_ITERATIONS, LONGER_ITERATIONS = 2500, 4000
#: About how many real-valued candidates there are besides the steps near the policy's own action.
GLOBAL_CANDIDATES = 4
#: Against a leader that never errs, a follower that cannot win learns nothing of how to pass a weaker one.
TREMBLE = 0.2
#: A real-valued game of a few states often has jumps in its value, which take a deeper critic and a longer run.
_FOR_JUMPS = {"outer_iterations": 8000, "decay_iterations": 8000, "critic_layers": [96, 96, 96], "critic_lr": 5e-3}


def candidate_pairs(problem: Problem) -> int:
    """About how many pairs of actions are tried at a state."""
    spaces = [problem.actions(role) for role in ROLES]
    return math.prod(space.choices or GLOBAL_CANDIDATES + 2 * min(space.dimensions, MOST_PAIRS) for space in spaces)


def _is_chase(problem: Problem) -> bool:
    """Whether players win by discrete moves in a continuous space. A board game is left to exact backups."""
    if (
        not (problem.has_winner and problem.action_counts)
        or problem.simultaneous
        or problem.finite_starts() is not None
    ):
        return False
    return bool(problem.start(SMALLEST_BATCH, generator_for("chase")).frac().any())


def minimax_defaults(problem: Problem) -> dict[str, Any]:
    noise_nodes = default_noise_nodes(problem)
    evaluations = candidate_pairs(problem) * transitions_per_backup(problem, noise_nodes)
    smallest_batch = SMALLEST_BATCH_WITH_NODES if noise_nodes else SMALLEST_BATCH
    batch_size = max(smallest_batch, min(LARGEST_BATCH, EVALUATIONS_PER_STEP // evaluations))

    dimensions = Widths.of(problem).state
    is_cheap = batch_size * evaluations < CHEAP_STEP
    iterations = LONGER_ITERATIONS if dimensions > 1 and is_cheap else USUAL_ITERATIONS
    settings = {
        "outer_iterations": iterations,
        "decay_iterations": iterations,
        "inner_iterations": 1,
        "batch_size": batch_size,
        "optimizer": "soap",
        "leader_lr": 2e-3,
        "follower_lr": 2e-3,
        "critic_lr": 3e-3 if dimensions > 1 else 2e-3,
        "leader_lr_decay": "linear",
        "follower_lr_decay": "linear",
        "critic_lr_decay": "linear",
        "policy_layers": [64, 64],
        "critic_layers": [128, 128] if dimensions > 1 else [64, 64, 64],
        "exploring_starts": 0.5,
        "entropy": 0.01,
        "lookahead": 0 if problem.simultaneous else 1,
        "noise_nodes": noise_nodes,
        "reachable_starts": REACHABLE_STARTS if dimensions <= REACHABLE_DIMENSIONS else 0.0,
    }
    if _is_chase(problem):
        settings["tremble"] = TREMBLE
    may_jump = problem.is_continuous and 1 < dimensions <= REACHABLE_DIMENSIONS
    return settings | _FOR_JUMPS if may_jump and is_cheap and not problem.has_margin else settings
