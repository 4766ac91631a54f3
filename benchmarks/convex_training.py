"""`train` on convex games, with nothing set: the leader's worst case, above the value.

    python benchmarks/convex_training.py [--processes 2] [--families kept|tuned|planning] [--count 50]

The value is the proved lower bound, so no figure flatters the leader. With random starts, both are means over a few.
The worst case is the worst of three: over all vertex scenarios, by evolution between them, and the reported one.
`missed` is how far the reported one falls short of the first, and `missed in all` of the worst of the three.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from convex_games import KEPT_OUT, TUNED_ON, evolved_worst_cases, vertex_worst_cases
from shared import bare_trainer, measured, row, timed

from ray_stackelberg.convex.model import ConvexModel
from ray_stackelberg.convex.plan import Plan
from ray_stackelberg.convex.solver import Solver
from ray_stackelberg.estimators.traits import has_one_start
from ray_stackelberg.evaluation.meter import GapMeter
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.saved.loading import Policies

HERE, STARTS = Path(__file__).parent, 4
#: The solver stops at this gap or after so much work. Its lower bound is the first to settle.
GAP, RUNS = 3e-3, 60_000


def run(name, seed):
    source = f"{HERE / ('planning_games.py' if seed is None else 'convex_games.py')}:{name}"
    params = None if seed is None else {"seed": seed}
    trainer, seconds = timed(lambda: bare_trainer(source, params).train(), time.process_time)
    game, pair = trainer.problem.game, trainer.pair
    meter = GapMeter(trainer.problem, None if has_one_start(trainer.problem) else STARTS, 5, Effort())
    reported = meter.worst_case(pair.player("leader"), pair.player("follower"), pair.critic(), trains=True).value
    starts = meter.draws.start.unique(dim=0)
    plan = meter.proved.plan if meter.proved else Plan(ConvexModel(trainer.problem))
    Solver(plan, starts).solve(GAP, lambda _: plan.runs < RUNS)
    searches, leader = (vertex_worst_cases, evolved_worst_cases), Policies(pair).leader
    at_vertices, evolved = (each(game, leader, starts) for each in searches)
    worst = max(reported, float(at_vertices.maximum(evolved).mean()))
    return {
        "over, %": 100 * (worst / plan.bounds(starts).lower - 1),
        "missed, %": 100 * (1 - reported / float(at_vertices.mean())),
        "missed in all, %": 100 * (1 - reported / worst),
        "starts": len(starts),
        "seconds": seconds,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--families", default="kept", choices=["kept", "tuned", "planning"])
    parser.add_argument("--count", type=int, default=50)
    parser.add_argument("--processes", type=int, default=1)
    options = parser.parse_args()
    families = KEPT_OUT if options.families == "kept" else TUNED_ON
    cases = [(families[at % len(families)].__name__, at // len(families)) for at in range(options.count)]
    if options.families == "planning":
        cases = [(name, None) for name in ("Hydro", "SupplyChain", "LinearSupplyChain")]
    found = measured(run, cases, "runs/convex_training", options.processes)
    for case, each in found.items():
        row(*case, *(f"{key} {value:.3g}" for key, value in each.items()))
    for key in ("over, %", "missed, %", "missed in all, %", "seconds"):
        median, most_of_nine, most = np.quantile([each[key] for each in found.values()], [0.5, 0.9, 1])
        row(key, f"median {median:.3g}", f"nine of ten {most_of_nine:.3g}", f"most {most:.3g}")
