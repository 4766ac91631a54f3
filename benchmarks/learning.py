"""The presets at full size against their known answers and reference opponents.

python benchmarks/learning.py [self_play] [frozen] [defaults] [budget] [linear_quadratic] [grid] [pettingzoo] [curves]
"""

import sys

import numpy as np
from shared import bare_trainer, row, timed

from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.saved.comparisons import evaluate
from ray_stackelberg.saved.loading import Policies
from ray_stackelberg.training.threads import use_threads
from ray_stackelberg.training.trainer import Tally

SEEDS = (0, 1, 2)


def against_chaser(label, **algorithm):
    pairs = [bare_trainer("reach_avoid", seed=seed, **algorithm).train().pair for seed in SEEDS]
    rates = [evaluate(pair, "chaser", 1000, 0, Effort())["reach_rate"] for pair in pairs]
    row(label, f"reaches against the chaser {np.mean(rates):.3f}", rates)
    return pairs


def self_play():
    pair = against_chaser("reach_avoid in self-play")[0]
    gap, seconds = timed(lambda: evaluate(pair, "best-response", 200, 0, Effort()))
    row("its gap from 200 starts", f"{gap['outcome_gap']:.3f} in reach rate", f"{seconds:.0f} s")


def frozen():
    against_chaser(
        "trained against the frozen chaser",
        frozen_leader="chaser",
        outer_iterations=300,
        decay_iterations=330,
    )


def defaults():
    """The two reach-avoid games with only their names given, beside their presets."""
    for name, opponent in [("reach_avoid_affine", "goal_seeker"), ("reach_avoid", "chaser")]:
        for source in ({"game": name}, name):
            trainer, seconds = timed(bare_trainer(source).train)
            rate = evaluate(trainer.pair, opponent, 1000, 0, Effort())["reach_rate"]
            row(source, f"reach rate with {opponent} {rate:.3f}", f"{seconds:.0f} s")


def budget():
    for gradient in ("pathwise", "reinforce"):
        trainer, seconds = timed(bare_trainer("budget", gradient=gradient).train)
        policies, states = Policies(trainer.pair), np.linspace(-1, 1, 21)[:, None]
        (best, price), a = trainer.problem.game.equilibrium(), policies.leader(states, round=0)
        row(
            f"budget, {gradient}",
            f"leader's error {np.abs(a - best).max():.4f}",
            f"multiplier's {abs(float(trainer.pair.vectors['multiplier'].weights) / price - 1):.2%}",
            f"violation {np.maximum(a + policies.follower(states, a, round=0) - states, 0).mean():.5f}",
            f"{seconds:.0f} s",
        )


def linear_quadratic():
    trainer, seconds = timed(bare_trainer("linear_quadratic").train)
    policies, basis = Policies(trainer.pair), np.eye(3)
    gains = [a := policies.leader(basis, round=0), policies.follower(basis, a, round=0)]
    errors = [
        np.linalg.norm(ours.T - exact) / np.linalg.norm(exact)
        for ours, exact in zip(gains, trainer.problem.game.equilibrium(), strict=True)
    ]
    row("linear_quadratic", f"gains' errors {errors[0]:.2%} and {errors[1]:.2%}", f"{seconds:.0f} s")


def grid():
    trainer, seconds = timed(bare_trainer("grid_reach_avoid").train)
    row(
        "grid_reach_avoid",
        f"exact gap {evaluate(trainer.pair, 'best-response', 1, 0, Effort())['gap']:.4f}",
        f"{seconds:.0f} s",
    )


def pettingzoo():
    trainer, seconds = timed(bare_trainer("pettingzoo").train)
    result = evaluate(trainer.pair, "random", 1000, 0, Effort())
    row(
        "PettingZoo's tic-tac-toe",
        f"losses {result['as_leader']['follower_win_rate']} and {result['leader_win_rate']}",
        f"{seconds:.0f} s",
    )


def curves():
    """Self-play return, lowest to highest over the seeds, compiled, and with plain torch."""
    for fast in (True, False):
        trainers, bands = [bare_trainer("reach_avoid", seed=seed, compile=fast) for seed in SEEDS], []
        for _ in range(4):
            for trainer in trainers:
                trainer.tally = Tally()
            returns = [trainer.train(20).tally.means()["return"] for trainer in trainers]
            bands.append(f"{min(returns):.0f} to {max(returns):.0f}")
        row("fast" if fast else "plain torch", *bands)


if __name__ == "__main__":
    use_threads(1)
    parts = {
        part.__name__: part
        for part in (self_play, frozen, defaults, budget, linear_quadratic, grid, pettingzoo, curves)
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
