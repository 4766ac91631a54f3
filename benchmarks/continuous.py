"""Users' continuous games with nothing set, and the paper's estimators beside the default.

    python benchmarks/continuous.py [--processes 2] [--games Reservoir ...] [--seeds 3] [--gradients auto pathwise]

Each run is judged twice: by `fine_grid.py` or a closed form, and by the product's own gap.
"""

import argparse
import itertools
import math
import statistics
import time
from pathlib import Path

import numpy as np
import torch
from fine_grid import FineGrid
from shared import bare_trainer, measured, row, timed

from ray_stackelberg.evaluation.judging import judge
from ray_stackelberg.saved.loading import Policies

FILE = Path(__file__).with_name("continuous_games.py")
#: The state's box, the nodes against the leader and against the follower, and the ranges of unbounded actions.
GRIDS = {
    "Inventory": (([-30], [70]), [801], [801], None),
    "Reservoir": (([0], [100]), [2001], [401], None),
    "Fishery": (([0], [1000]), [1001], [201], None),
    "Pendulum": (([-math.pi, -8], [math.pi, 8]), [241, 181], [101, 75], None),
    "Battery": (([0], [1000]), [501], [201], None),
    "Furnace": (([600], [1400]), [801], [201], None),
    "Lander": (([0, -20], [80, 5]), [241, 151], [81, 51], None),
    "Treasury": (([-2e6], [12e6]), [1401], [401], [([-6e6], [6e6]), ([-1.2e6], [1.2e6])]),
    "budget": (([-3], [3]), [241], [61], [([-1], [1.5]), ([-6], [4])]),
}


def linear_quadratic_params():
    generator = np.random.default_rng(7)
    a = generator.normal(size=(10, 10))
    a /= np.abs(np.linalg.eigvals(a)).max()
    b, c = generator.normal(size=(2, 10, 3))
    return {"A": a.tolist(), "B": (b / 2).tolist(), "C": (c / 25).tolist(), "horizon": 50, "discount": 0.95}


def riccati_worst_cases(game, policies):
    """The value, and the best replies' returns against affine policies. A state has a last entry of 1 here."""
    size, firsts, seconds = len(game.matrices["A"]), game.leader_actions.size, game.follower_actions.size
    a, q = np.eye(size + 1), np.zeros((size + 1, size + 1))
    a[:size, :size], q[:size, :size] = game.matrices["A"], game.matrices["Q"]
    b, c = (np.vstack([game.matrices[name], np.zeros(game.matrices[name].shape[1])]) for name in "BC")

    def affine(function, width):
        outputs = function(torch.cat([torch.eye(width), torch.zeros(1, width)])).double().numpy()
        return np.vstack([outputs[:-1] - outputs[-1], outputs[-1]]).T

    def best(later, a, b, q, cross, price, sign=0):
        curvature, slope = price + game.discount * b.T @ later @ b, cross + game.discount * b.T @ later @ a
        if sign and not np.linalg.eigvalsh(sign * curvature).min() > 0:
            raise OverflowError("The best reply gains without bound.")
        return q + game.discount * a.T @ later @ a - slope.T @ np.linalg.solve(curvature, slope)

    value = conceded = held = 0 * q
    for round in reversed(range(game.horizon)):
        lead = affine(lambda s, t=round: policies.leader(s, round=t), size)
        reply = affine(lambda z, t=round: policies.follower(z[:, :size], z[:, size:], round=t), size + firsts)
        by_state, by_move = np.delete(reply, range(size, size + firsts), 1), reply[:, size : size + firsts]
        value = best(value, a, np.hstack([b, c]), q, 0, np.diag([1.0] * firsts + [-1.0] * seconds))
        conceded = best(conceded, a + b @ lead, c, q + lead.T @ lead, 0, -np.eye(seconds), -1)
        price = np.eye(firsts) - by_move.T @ by_move
        held = best(held, a + c @ by_state, b + c @ by_move, q - by_state.T @ by_state, -by_move.T @ by_state, price, 1)
    return [float(np.trace(each)) for each in (value, conceded, held)]


def worst_cases(name, policies):
    """By the fine grid: what the leader concedes, what the follower holds, and how often it is infeasible."""
    (box, fine, coarse, reach), line = GRIDS[name], len(GRIDS[name][1]) == 1
    conceded = FineGrid(policies.game, box, fine, 1, 9 if line else 5, reach).conceded_by_leader(policies)
    grid = FineGrid(policies.game, box, coarse, 61 if line else 9, 2, reach)
    return conceded, *grid.held_by_follower(policies, zooms=4 if line else 1)


def run(name, gradient, seed):
    built_in = name in ("budget", "linear_quadratic")
    params = linear_quadratic_params() if name == "linear_quadratic" else None
    source = {"game": name if built_in else f"{FILE}:{name}"}
    trainer, seconds = timed(lambda: bare_trainer(source, params, seed, gradient=gradient).train(), time.process_time)
    gap, judging = timed(lambda: judge(trainer.pair)["gap"], time.process_time)
    if name == "linear_quadratic":
        (value, conceded, held), infeasible = riccati_worst_cases(trainer.problem.game, Policies(trainer.pair)), 0.0
    else:
        conceded, held, infeasible = worst_cases(name, Policies(trainer.pair))
        value = gap["value"] or (conceded + held) / 2
    return {
        "true": 100 * (conceded - held) / abs(value),
        "reported": 100 * gap["gap"] / abs(value),
        "error": 100 * gap["gap_error"] / abs(value),
        "verdict": gap["verdict"],
        "infeasible": infeasible,
        "seconds": seconds,
        "judging": judging,
        "worst cases": [conceded, held, value],
    }


def main(games, gradients, seeds, processes):
    cases = [(name, gradient, seed) for seed in range(seeds) for gradient in gradients for name in games]
    found = measured(run, cases, "runs/continuous", processes)
    row("game", "gradient", "true gap, %", "reported", "verdicts", "infeasible", "seconds")
    for name, gradient in itertools.product(games, gradients):
        runs = [found[name, gradient, seed] for seed in range(seeds)]
        row(
            name,
            gradient,
            *(", ".join(f"{each[key]:.2f}" for each in runs) for key in ("true", "reported")),
            ", ".join(each["verdict"] for each in runs),
            max(each["infeasible"] for each in runs),
            " + ".join(f"{statistics.median(each[part] for each in runs):.0f}" for part in ("seconds", "judging")),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--games", nargs="+", default=[*GRIDS, "linear_quadratic"])
    parser.add_argument("--gradients", nargs="+", default=["auto"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--processes", type=int, default=1)
    options = parser.parse_args()
    main(options.games, options.gradients, options.seeds, options.processes)
