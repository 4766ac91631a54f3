"""What several benchmarks need. The tests use `bare_trainer` too."""

import argparse
import json
import statistics
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from ray_stackelberg.config.settings import Spec
from ray_stackelberg.saved.assets import modules_from, problem_from
from ray_stackelberg.saved.players import frozen_players
from ray_stackelberg.saved.warm_start import starting_weights
from ray_stackelberg.training.threads import use_threads
from ray_stackelberg.training.trainer import Trainer
from ray_stackelberg.tune.preflight import configure

COMMAND = [sys.executable, "-m", "ray_stackelberg"]


def bare_trainer(source, params=None, seed=0, **algorithm):
    """A config in one process with no Ray. Tests hold this bit for bit to `ray-stackelberg train`."""
    overrides = {f"game.params.{key}": value for key, value in (params or {}).items()}
    plan = configure(source, overrides | {f"algorithm.{key}": value for key, value in algorithm.items()}, False)
    spec, assets = Spec.of(plan.config.algorithm), plan.assets
    problem = problem_from(plan.config.game.name, plan.config.game.params, assets)
    frozen, modules = frozen_players(problem, spec, assets), modules_from(spec, assets)
    return Trainer(problem, spec, seed, frozen, modules, starting_weights(spec, assets))


def timed(action, clock=time.perf_counter):
    started = clock()
    result = action()
    return result, clock() - started


def _kept(job):
    function, arguments, path = job
    if not path.exists():
        use_threads(1)
        path.write_text(json.dumps(function(*arguments)))
        print(*arguments, path.read_text()[:400], file=sys.stderr, flush=True)
    return json.loads(path.read_text())


def measured(function, cases, folder, processes=1):
    """`function(*case)` for each case, one core each. Results stay in `folder`, so running again resumes."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    jobs = [(function, case, Path(folder, "-".join(map(str, case)).replace("/", "_") + ".json")) for case in cases]
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        return dict(zip(cases, pool.map(_kept, jobs), strict=True))


def processes_asked(usage):
    """The command line of a benchmark whose one option is `--processes`."""
    parser = argparse.ArgumentParser(description=usage, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--processes", type=int, default=1)
    return parser.parse_args().processes


def spread(values, digits=3):
    """The median, with the least and the most."""
    return f"{statistics.median(values):.{digits}g} [{min(values):.{digits}g}, {max(values):.{digits}g}]"


def command(*arguments):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
