"""The default path's CPU-seconds to a true gap of 2%, on the continuous games of one state dimension.

    python benchmarks/time_to_gap.py

Step sizes decay over a run, so each length is a run of its own. Lengths double until the fine grid's gap is small
enough. The seconds are that run's, with its compiling. To compare releases, put another checkout on PYTHONPATH.
"""

import time

from continuous import FILE, worst_cases
from shared import bare_trainer, row, timed

from ray_stackelberg.saved.loading import Policies
from ray_stackelberg.training.threads import use_threads

GAMES = ("Inventory", "Reservoir", "Fishery", "Battery", "Furnace", "Treasury")
LENGTHS, GOAL = (50, 100, 200, 400, 800, 1600, 3200), 2


def shortest(name):
    source = {"game": f"{FILE}:{name}"}
    for length in LENGTHS:
        settings = {"outer_iterations": length, "decay_iterations": length}
        trainer, seconds = timed(lambda each=settings: bare_trainer(source, **each).train(), time.process_time)
        conceded, held, _ = worst_cases(name, Policies(trainer.pair))
        if (gap := 100 * (conceded - held) / abs((conceded + held) / 2)) <= GOAL:
            break
    return length, f"{gap:.2f}", f"{seconds:.1f}"


if __name__ == "__main__":
    use_threads(1)
    bare_trainer({"game": "budget"}).train(1)  # Imports are not counted.
    row("game", "outer iterations", "gap, %", "seconds")
    for name in GAMES:
        row(name, *shortest(name))
