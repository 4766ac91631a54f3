"""PPO's settings for a game."""

from typing import Any

from ..problem import Problem
from ..problem.simulator import DisturbedSimulator

#: A game of more rounds than this is long.
LONG = 50
#: An undiscounted game that is long, or that only a time limit ends, is learned with this discount.
LONG_DISCOUNT = 0.98
#: One that is played in turns is learned with this, so that a sooner win is the better one.
TURNS_DISCOUNT = 0.9
#: A stronger disturbance is brought in by degrees, since at full strength it can keep a new agent from learning.
MILD_DISTURBANCE = 0.05
#: A batch has about so many rounds, within the limits on its games.
BATCH_ROUNDS, FEWEST_GAMES, MOST_GAMES = 1600, 4, 64


def is_long(problem: Problem) -> bool:
    return problem.horizon > LONG and not problem.takes_turns


def usual_discount(problem: Problem) -> float:
    if problem.discount < 1:
        return problem.discount
    if is_long(problem):
        return LONG_DISCOUNT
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
    if isinstance(simulator, DisturbedSimulator) and simulator.disturbance > MILD_DISTURBANCE:
        settings["disturbance_warmup"] = 60
        # An agent that stops exploring is left with states where a steady push stalls it, which its own adversary
        # seldom finds. A user's own disturbance is in other units, and may be mild.
        if simulator.adversary is None:
            games = max(2 * FEWEST_GAMES, min(MOST_GAMES, round(2 * BATCH_ROUNDS / rounds)))
            settings |= {"entropy": 0.03, "batch_size": games, "epochs": 4}
    return settings
