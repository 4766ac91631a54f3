"""Training moves a second on one core, against stock RLlib PPO, a bare loop and the matrix-multiply limit.

    python benchmarks/speed.py [--rounds 15]

All contenders play the Dubins game with the paper's 13 features and 4 x 64 policies, ours by REINFORCE. They take
turns, and each ratio is taken within a round, so that a noisy machine slows both sides alike.
"""

import argparse
import os
import resource
import statistics
from itertools import pairwise

import stock_ppo
import torch
from shared import row, spread, timed

from ray_stackelberg import NestedGDAConfig
from ray_stackelberg.rllib.local import start_local_ray
from ray_stackelberg.training.threads import use_threads
from ray_stackelberg.training.trainer import Trainer
from ray_stackelberg_envs.reach_avoid import ReachAvoid

#: Environments and moves in a batch. Ours is 32 games, about 1,800 moves.
STOCK_SETTINGS = [(32, 1800), (128, 1800), (256, 1800), (128, 3600)]


class UsersGame(ReachAvoid):
    """As a user's game, it says nothing of `traceable`."""


class Plain(ReachAvoid):
    """As a game runs that cannot be traced."""

    traceable = False


def our_config(iterations, **training):
    config = NestedGDAConfig().environment(UsersGame, env_config={"features": "paper"}).debugging(seed=0)
    return config.training(
        gradient="reinforce",
        clock=False,
        policy_layers=[64] * 4,
        iterations_per_train=iterations,
        outer_iterations=10**6,
        **training,
    )


def stepper(algorithm):
    return lambda: -algorithm.moves + algorithm.train()["moves"]


def through_rllib(config):
    return stepper(config.build_algo())


def bare_loop(config):
    trainer = Trainer(config.build_problem(), config.algorithm_settings(), config.seed)
    return lambda: -trainer.tally.sums["moves"] + trainer.train(config.iterations_per_train).tally.sums["moves"]


def stock(environments, batch):
    algorithm = stock_ppo.build(environments, batch)
    return lambda: algorithm.train()["env_runners"]["num_env_steps_sampled"]


def matrix_limit():
    """Dense float32 products at their best size, counted as the moves whose FLOPs they equal.

    A move costs one forward pass to play it. Half of all moves are learned from, at three passes' cost
    for the policy and for the critic.
    """
    policy, critic = (2 * sum(a * b for a, b in pairwise(sizes)) for sizes in [(13, *[64] * 4, 3), (13, 64, 64, 1)])
    matrix = torch.randn(512, 512)
    return lambda: sum(2 * len(matrix @ matrix) ** 3 for _ in range(50)) / (policy + 1.5 * (policy + critic))


def pace(contender):
    moves, seconds = timed(contender)
    return moves / seconds


def main(rounds):
    start_local_ray(include_dashboard=False, log_to_driver=False)
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    use_threads(1)
    contenders = {
        "ours": through_rllib(our_config(30)),
        "bare loop": bare_loop(our_config(30)),
        "not traced": through_rllib(our_config(5).environment(Plain)),
        "matrix limit": matrix_limit(),
    }
    for contender in contenders.values():
        contender()
    print(f"Peak memory with two algorithms: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")

    rivals = {f"stock, {count} environments, batch {batch}": stock(count, batch) for count, batch in STOCK_SETTINGS}
    contenders.update(rivals)
    measured = [{name: pace(contender) for name, contender in contenders.items()} for _ in range(rounds + 1)][1:]
    best = max(rivals, key=lambda name: statistics.median(each[name] for each in measured))

    row("contender", "moves a second", "times stock at its best")
    for name in contenders:
        row(
            name,
            spread([each[name] for each in measured], 6),
            spread([each[name] / each[best] for each in measured]),
        )
    for label, above, below in [
        ("time through RLlib against the bare loop", "bare loop", "ours"),
        ("ours as a share of the matrix limit", "ours", "matrix limit"),
    ]:
        print(f"{label}: {spread([each[above] / each[below] for each in measured])}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=15)
    main(parser.parse_args().rounds)
