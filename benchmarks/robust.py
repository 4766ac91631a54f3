"""How `reach_avoid_robust` holds against a best response, at each depth of lookahead.

python benchmarks/robust.py [--out runs/robust] [--seeds 3]
"""

import argparse
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from shared import command, row, spread, timed

from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.runs.folder import holds_run
from ray_stackelberg.saved.comparing import entrants_from, evaluate
from ray_stackelberg.training.threads import use_threads

FRESH_SEED = 12345


def at_depth(pair, depth):
    return replace(pair, settings=pair.settings.model_copy(update={"lookahead": depth}))


def judge(label, pairs, starts, widths):
    """Means over the seeds, in points: the gap at each beam width, then the chaser and the obstacles."""
    gaps = [[evaluate(pair, "best-response", starts, FRESH_SEED, Effort(width)) for pair in pairs] for width in widths]
    cells = [f"{100 * np.mean([each['outcome_gap'] for each in found]):.0f}" for found in gaps]
    for opponent in ("chaser", "obstacles"):
        rates = [evaluate(pair, opponent, 10 * starts, FRESH_SEED, Effort())["reach_rate"] for pair in pairs]
        cells.append(f"{100 * np.mean(rates):.1f}")
    row(label, *cells)


def preset(options):
    folders = [options.out / f"seed-{seed}" for seed in range(options.seeds)]
    for seed, folder in enumerate(folders):
        quiet = ["report.at_end=false", "resources.dashboard=false"]
        if not holds_run(folder):
            started = time.monotonic()
            command("train", "reach_avoid_robust", f"seed={seed}", *quiet, "--out", folder)
            print(f"Seed {seed}: {time.monotonic() - started:.0f} s", flush=True)
    (pairs,) = entrants_from([str(folder) for folder in folders]).values()
    row("lookahead", "gap, beam 16", "gap, beam 1,000", "chaser", "obstacles")
    states = pairs[0].game.start_anywhere(1000, torch.Generator().manual_seed(0))
    for depth in (0, 1, 2, 3):
        judge(depth, [at_depth(pair, depth) for pair in pairs], 50, [16, 1000])
        decide = partial(at_depth(pairs[0], depth).player("leader").act, states)
        print(f"A decision, in a batch of 1,000: {spread([timed(decide)[1] for _ in range(3)])} ms", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("runs/robust"))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    use_threads(1)
    preset(options)
