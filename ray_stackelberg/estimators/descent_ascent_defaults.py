"""The settings of nested descent ascent for a game."""

from typing import Any

from ..backup.ascent import search_cost
from ..policies.statistics import WIDEST_WHITENED
from ..problem import Problem
from .backup_noise import default_noise_nodes, transitions_per_backup
from .minimax_defaults import REACHABLE_DIMENSIONS, REACHABLE_STARTS
from .networks import Widths
from .worst_sequences import suits_worst_sequences

#: A step costs about its values of Q. The batch is as large as this many allow, within the limits.
VALUES_PER_STEP, SMALLEST_BATCH, LARGEST_BATCH = 5000, 96, 256
#: Keeping each move safe costs as much again.
SHIELDED_BATCH = 128
#: Projecting doubles the cost of a step, so a game with a constraint gets fewer in the same time.
ITERATIONS, CONSTRAINED_ITERATIONS = 4500, 2400
#: With worst sequences, the iterations and the batch are these.
SEQUENCE_ITERATIONS, SEQUENCE_BATCH = 2000, 128
#: Beyond so many state dimensions, a run is longer by the square root of their ratio, up to this factor.
USUAL_DIMENSIONS, LONGEST = 25, 2


def descent_ascent_defaults(problem: Problem) -> dict[str, Any]:
    dimensions = Widths.of(problem).state
    noise_nodes = default_noise_nodes(problem)
    # A flip may land beside the best point of a curved or a slanted face, which a second step then reaches.
    ascent_steps = 2 if problem.needs_projection and problem.follower_actions.dimensions > 1 else 1
    values = search_cost(problem.follower_actions, ascent_steps) * transitions_per_backup(problem, noise_nodes)
    usual = CONSTRAINED_ITERATIONS if problem.needs_projection or problem.has_margin else ITERATIONS
    has_sequences = suits_worst_sequences(problem)
    usual = SEQUENCE_ITERATIONS if has_sequences else usual
    iterations = round(usual * min(LONGEST, max(1, dimensions / USUAL_DIMENSIONS) ** 0.5), -2)
    batch = max(SMALLEST_BATCH, min(SHIELDED_BATCH if problem.has_margin else LARGEST_BATCH, VALUES_PER_STEP // values))
    return {
        "outer_iterations": int(iterations),
        "decay_iterations": int(iterations),
        "inner_iterations": ascent_steps,
        "batch_size": SEQUENCE_BATCH if has_sequences else batch,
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
        "whiten": dimensions <= WIDEST_WHITENED,
        "exploring_starts": 0.5,
        "lookahead": 1,
        "worst_sequences": has_sequences,
        "noise_nodes": noise_nodes,
        "reachable_starts": REACHABLE_STARTS if dimensions <= REACHABLE_DIMENSIONS and not problem.is_endless else 0.0,
    }
