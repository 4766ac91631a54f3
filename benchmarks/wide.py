"""Wide games with nothing set, judged by the exact players of `wide_solvers.py`.

    python benchmarks/wide.py [--processes 2] [--games Masses ...] [--seeds 3] [--reports]

`--reports` holds the product's own gap to the true one instead, on the same starts, for half-trained and finished runs.
"""

import argparse
import statistics
import time
from dataclasses import replace
from pathlib import Path

from shared import bare_trainer, measured, row, timed
from wide_games import pd
from wide_solvers import SOLVERS, Winds

from ray_stackelberg.evaluation.meter import GapMeter
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.saved.loading import Policies

#: The starts on which a report is checked, and the share of its iterations after which a run counts as half-trained.
REPORTED_STARTS, HALF_TRAINED = 64, 0.1


def trainer_for(name, seed):
    name, _, states = name.partition("-")
    file = Path(__file__).with_name("misleading_games.py" if name == "Stock" else "wide_games.py")
    return bare_trainer(f"{file}:{name}", {"states": int(states)} if states else None, seed)


def true_gap(solver, policies):
    return solver.conceded_by(policies.leader) - solver.held_by(policies.follower)


def run(name, seed):
    trainer, seconds = timed(lambda: trainer_for(name, seed).train(), time.process_time)
    game, policies = trainer.problem.game, Policies(trainer.pair)
    if name == "Drone":
        winds = Winds(game)
        ours, peer = winds.conceded_by(policies.leader), winds.conceded_by(lambda state, _: pd(state))
        return {"worst case": ours, "pd": peer, "drift": winds.drift(policies.leader), "seconds": seconds}
    solver = SOLVERS[name.partition("-")[0]](game)
    gap = 100 * true_gap(solver, policies) / abs(solver.value())
    return {"true gap, %": gap, "infeasible": solver.broken, "seconds": seconds}


def report(name, stage):
    trainer = trainer_for(name, 0)
    trainer.train(round(trainer.settings.outer_iterations * (HALF_TRAINED if stage == "half" else 1)))
    solver, pair = SOLVERS[name](trainer.problem.game), trainer.pair
    solver.starts = solver.starts[:REPORTED_STARTS]
    meter = GapMeter(pair.problem, len(solver.starts), 0, Effort())
    meter.draws = replace(meter.draws, start=solver.starts)
    gap, seconds = timed(lambda: meter.measure(pair.players(), pair.critic()), time.process_time)
    true = true_gap(solver, Policies(pair))
    return {"true gap, %": 100 * true / abs(solver.value()), "reported share": gap.value / true, "seconds": seconds}


def main(games, processes, reports, seeds):
    if reports:
        cases = [(name, stage) for name in games for stage in ("half", "finished")]
        for case, found in measured(report, cases, "runs/wide", processes).items():
            row(*case, *(f"{key} {value:.3g}" for key, value in found.items()))
        return
    found = measured(run, [(name, seed) for seed in range(seeds) for name in games], "runs/wide", processes)
    for name in games:
        columns = {key: [found[name, seed][key] for seed in range(seeds)] for key in found[name, 0]}
        row(name, *(f"{key} {statistics.median(each):.4g} (most {max(each):.4g})" for key, each in columns.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--games", nargs="+", default=[*SOLVERS, "Drone", "Saturated-100"])
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--reports", action="store_true")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    main(options.games, options.processes, options.reports, options.seeds)
