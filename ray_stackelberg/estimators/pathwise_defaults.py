"""The settings of the pathwise estimator, for the kinds of game for which `auto` chooses it."""

from typing import Any

from ..problem import Problem

#: A run plays about so many rounds for each game of a batch, within the limits on its iterations.
AFFINE_ROUNDS, MANY_ENTRIES_ROUNDS, HIDDEN_STATE_ROUNDS = 300_000, 20_000, 120_000
FEWEST_ITERATIONS, MOST_ITERATIONS = 500, 1500


def _run_of(rounds: int, problem: Problem) -> dict[str, Any]:
    iterations = max(FEWEST_ITERATIONS, min(MOST_ITERATIONS, rounds // problem.horizon))
    return {
        "outer_iterations": iterations,
        "decay_iterations": iterations,
        "batch_size": 128,
        "leader_lr_decay": "linear",
        "follower_lr_decay": "linear",
    }


def affine_defaults(problem: Problem) -> dict[str, Any]:
    run = _run_of(AFFINE_ROUNDS, problem)
    return run | {
        "policy": "linear",
        "horizon_warmup": run["outer_iterations"] // 8,
        "inner_iterations": 2,
        "leader_lr": 6e-3,
        "follower_lr": 1.5e-3,
        "beta1": 0.8,
        "beta2": 0.95,
        "max_gradient_norm": 10.0,
        "action_noise": 0.3,
    }


def many_entries_defaults(problem: Problem) -> dict[str, Any]:
    return _run_of(MANY_ENTRIES_ROUNDS, problem) | {
        "policy": "skip",
        "policy_layers": [128, 64],
        "inner_iterations": 1,
        "optimizer": "soap",
        "leader_lr": 3e-3,
        "follower_lr": 3e-3,
    }


def hidden_state_defaults(problem: Problem) -> dict[str, Any]:
    run = _run_of(HIDDEN_STATE_ROUNDS, problem)
    return run | {
        "schedule": "simultaneous",
        "policy": "skip",
        "batch_size": 64,
        "optimizer": "soap",
        "leader_lr": 5e-3,
        "follower_lr": 3e-3,
        "horizon_warmup": run["outer_iterations"] // 5,
        "outlier_ratio": 5.0,
        "max_gradient_norm": 1e-3,  # Every gradient is longer, so all count alike, however long games have grown.
        "action_noise": 0.0,
        "held_noise": 1.5,
    }
