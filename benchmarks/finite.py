"""Finite games with nothing set but their names, by their exact gaps.

python benchmarks/finite.py [--processes 2]
"""

import time
from pathlib import Path

from shared import bare_trainer, measured, processes_asked, row, spread, timed

from ray_stackelberg.evaluation.judging import judge

TESTS = Path(__file__).parents[1] / "tests"
GAMES = {
    "tic_tac_toe": "tic_tac_toe",
    "grid_reach_avoid": "grid_reach_avoid",
    "nim": f"{TESTS}/games.py:Nim",
    "rock-paper-scissors": f"{TESTS}/traps.py:RockPaperScissors",
    "a biased one": f"{TESTS}/games.py:Biased",
    "simultaneous tag on a ring": f"{TESTS}/games.py:Tag",
}


def run(name, seed):
    trainer, seconds = timed(lambda: bare_trainer({"game": GAMES[name]}, seed=seed).train(), time.process_time)
    return judge(trainer.pair)["gap"]["gap"], seconds


if __name__ == "__main__":
    found = measured(
        run,
        [(name, seed) for seed in range(3) for name in GAMES],
        "runs/finite",
        processes_asked(__doc__),
    )
    for name in GAMES:
        gaps, seconds = zip(*(found[name, seed] for seed in range(3)), strict=True)
        row(name, ", ".join(f"{gap:.2g}" for gap in gaps), spread(seconds, 2))
