"""The Dubins-car game's gap over the capture radius: `reach_avoid_deep` against a beam of 1,000.

    python benchmarks/robust.py [--processes 2]

`lattice.py --cells 24 --capture-radius R` gives the value to set beside each row.
"""

import time

from shared import bare_trainer, measured, processes_asked, row, spread, timed

from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.saved.comparisons import evaluate

SEEDS = {0.35: 3, 0.2: 3, 0.15: 1, 0.25: 1, 0.3: 1, 0.4: 1, 0.45: 1}
QUICK = {
    "critic_layers": [64] * 4, "batch_size": 256, "tremble": 0.04, "outer_iterations": 64_000,
    "decay_iterations": 64_000,
}  # fmt: skip
ARMS = {"preset": {}, "quick": QUICK}
STARTS, FRESH_SEED = 30, 54321


def run(arm, radius, seed):
    trainer = bare_trainer("reach_avoid_deep", {"capture_radius": radius}, seed, **ARMS[arm])
    pair, seconds = trainer.pair, timed(trainer.train, time.process_time)[1]
    found, judging = timed(lambda: evaluate(pair, "best-response", STARTS, FRESH_SEED, Effort(1000)), time.process_time)
    return {
        **{key: 100 * found[key] for key in ("outcome_gap", "reach_rate", "conceded_rate")},
        "chaser": 100 * evaluate(pair, "chaser", 200, FRESH_SEED, Effort())["reach_rate"],
        "seconds": seconds,
        "judging": judging,
    }


if __name__ == "__main__":
    cases = [(arm, radius, seed) for arm in ARMS for radius, seeds in sorted(SEEDS.items()) for seed in range(seeds)]
    found = measured(run, cases, "runs/robust", processes_asked(__doc__))
    row("arm", "radius", *found[cases[0]])
    for arm, radius in dict.fromkeys(case[:2] for case in cases):
        runs = [found[arm, radius, seed] for seed in range(SEEDS[radius])]
        row(arm, radius, *(spread([each[key] for each in runs]) for key in runs[0]))
