"""PPO's settings for a game."""

from typing import Any

from ..problem import Problem
from ..problem.simulator import DisturbedSimulator

#: A game of more rounds than this is long.
LONG = 50
#: An undiscounted game that is long, or that only a time limit ends, is learned with this discount.
LONG_DISCOUNT, MANY_MOTORS_DISCOUNT = 0.98, 0.99
#: One that is played in turns is learned with this, so that a sooner win is the better one.
TURNS_DISCOUNT = 0.9
#: A stronger disturbance is brought in by degrees, since at full strength it can keep a new agent from learning.
MILD_DISTURBANCE = 0.05
#: A batch has about so many rounds, within the limits on its games.
BATCH_ROUNDS, FEWEST_GAMES, MOST_GAMES = 1600, 4, 64
#: With many motors, larger steps unlearn a gait. These are Stable-Baselines3's defaults, under `VecNormalize`.
PEER_ROUNDS = 2000
_AS_THE_PEER = {
    "schedule": "simultaneous", "outer_iterations": 250, "decay_iterations": 250, "epochs": 10, "minibatches": 32,
    "leader_lr": 3e-4, "follower_lr": 3e-4, "critic_lr": 3e-4, "entropy": 0.0, "gae_lambda": 0.95, "action_noise": 1.0,
    "leader_lr_decay": "constant", "follower_lr_decay": "constant", "critic_lr_decay": "constant",
    "max_gradient_norm": 0.5, "running_units": True, "correlated_noise": False,
    "policy": "tanh", "critic_network": "tanh",
}  # fmt: skip


def is_long(problem: Problem) -> bool:
    return problem.horizon > LONG and not problem.takes_turns


def has_many_motors(problem: Problem) -> bool:
    """Whether it is a long environment whose agent must coordinate several real-valued entries."""
    return is_long(problem) and not problem.has_model and problem.leader_actions.dimensions > 1


def usual_discount(problem: Problem) -> float:
    if problem.discount < 1:
        return problem.discount
    if is_long(problem):
        return MANY_MOTORS_DISCOUNT if has_many_motors(problem) else LONG_DISCOUNT
    return TURNS_DISCOUNT if problem.takes_turns else 1.0


def ppo_settings(problem: Problem) -> dict[str, Any]:
    simulator = problem.simulator
    rounds = simulator.usual_rounds if simulator else problem.horizon
    iterations = 300 if problem.takes_turns else 200
    settings = {
        "outer_iterations": iterations,
        "decay_iterations": iterations,
        "inner_iterations": 1,
        "batch_size": max(FEWEST_GAMES, min(MOST_GAMES, round(BATCH_ROUNDS / rounds))),
        "leader_lr": 2e-3,
        "follower_lr": 2e-3,
        "critic_lr": 3e-3,
        "leader_lr_decay": "linear",
        "follower_lr_decay": "linear",
        "critic_lr_decay": "linear",
        "action_noise": 0.7,
        "entropy": 0.005,
        "gae_lambda": 0.9,
        "max_gradient_norm": 1.0,
        "beta2": 0.999,
    }
    if problem.takes_turns:
        settings |= {
            "policy_layers": [128, 128],
            "epochs": 3,
            "minibatches": 4,
            "entropy": 0.02,
            "gae_lambda": 0.7,
            "tremble": 0.8,
        }
    if isinstance(simulator, DisturbedSimulator) and not simulator.disturbance:
        settings["schedule"] = "simultaneous"  # The follower has no effect, and so gets no samples of its own.
    if has_many_motors(problem):
        games = max(2, round(PEER_ROUNDS / problem.horizon))
        settings |= _AS_THE_PEER | {"batch_size": games, "rollout_rounds": PEER_ROUNDS // games}
    if isinstance(simulator, DisturbedSimulator) and simulator.disturbance > MILD_DISTURBANCE:
        settings["disturbance_warmup"] = 60
        # An agent that stops exploring is left with states where a steady push stalls it, which its own adversary
        # seldom finds. A user's own disturbance is in other units, and may be mild.
        if simulator.adversary is None and not has_many_motors(problem):
            games = max(2 * FEWEST_GAMES, min(MOST_GAMES, round(2 * BATCH_ROUNDS / rounds)))
            settings |= {"entropy": 0.03, "batch_size": games, "epochs": 4}
    return settings
