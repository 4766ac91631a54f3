"""How training scales with cores, runners, trials and size.

python benchmarks/scaling.py [sweep] [runners] [slow_runners] [trials] [size] [compiling]
"""

import itertools
import statistics
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import torch
from shared import bare_trainer, spread, timed
from speed import pace, stepper

from ray_stackelberg import NestedGDAConfig
from ray_stackelberg.rllib.local import start_local_ray
from ray_stackelberg.runs.storage import folder_at
from ray_stackelberg.training.threads import use_threads
from ray_stackelberg.tune.launch import launch
from ray_stackelberg.tune.observer import Observer
from ray_stackelberg.tune.preflight import configure


class Clock(Observer):
    """For each trial: when it ended, its moves, its seconds of training, and the driver's CPU time by then."""

    def __init__(self):
        self.ends = []

    def trial_changed(self, entry):
        if entry["status"] == "finished":
            self.ends.append((time.perf_counter(), entry["moves"], entry["metrics"]["seconds"], time.process_time()))


def run_sweep(trials, at_once, iterations, more=()):
    overrides = {
        "sweep.space": {},
        "sweep.seeds": list(range(trials)),
        "resources.concurrent_trials": at_once,
        "algorithm.outer_iterations": iterations,
        "checkpoint.every": iterations,
    }
    clock = Clock()
    with tempfile.TemporaryDirectory() as out:
        launch(configure("quickstart", overrides | dict(more), True), folder_at(out), observer=clock)
    return clock.ends


def sweep():
    loads = {1: [], 2: []}

    def moves_a_second(cores):
        """Timed from when each core has ended its first trial, so without start-up."""
        ends = run_sweep(5 * cores, cores, 600)
        started, ended = (statistics.fmean(end[0] for end in part) for part in (ends[:cores], ends[-cores:]))
        loads[cores].append((ends[-1][3] - ends[0][3]) / (ends[-1][0] - ends[0][0]))
        return sum(end[1] for end in ends[cores:]) / (ended - started)

    one, two = zip(*((moves_a_second(1), moves_a_second(2)) for _ in range(3)), strict=True)
    print(f"A sweep, two cores to one: {spread([b / a for a, b in zip(one, two, strict=True)])}", end="; ")
    print(f"{spread(one, 6)} and {spread(two, 6)} moves a second")
    print(f"The driver's share of a core: {spread(loads[1])} with one trial, {spread(loads[2])} with two", flush=True)


def trials():
    for score in ("gap", "reference"):
        ends = run_sweep(8, 1, 2, {"evaluation.score": score})
        costs = [after[0] - before[0] - after[2] for before, after in itertools.pairwise(ends)]
        print(f"Seconds for each further trial beyond its training, scored by {score}: {spread(costs)}")


def slow_runners():
    """PPO's defaults, on an environment that takes 1 ms a step."""
    game = f"gymnasium:{Path(__file__).with_name('slow_environment.py')}:SlowPendulum"
    config = NestedGDAConfig().environment(game, env_config={"horizon": 200}).training(iterations_per_train=1)
    algorithms = [config.copy().env_runners(num_env_runners=count).build_algo() for count in (0, 2)]
    rounds = [[timed(each.train)[1] for each in algorithms] for _ in range(6)][1:]
    print(f"At 1 ms a step, two runners against none: {spread([none / two for none, two in rounds])}", flush=True)
    for each in algorithms:
        each.stop()


def runners():
    def budget(batch):
        config = NestedGDAConfig().environment("budget").training(gradient="pathwise", batch_size=batch)
        return config.training(iterations_per_train=1, inner_iterations=1 if batch > 1000 else 7)

    def pettingzoo(name, batch):
        config = NestedGDAConfig().environment(f"pettingzoo:{name}")
        return config.training(schedule="simultaneous", batch_size=batch, iterations_per_train=max(1, 512 // batch))

    cases = {f"PettingZoo's tic-tac-toe, {batch} games": pettingzoo("tictactoe_v3", batch) for batch in (32, 512)}
    cases["PettingZoo's Connect Four, 512 games"] = pettingzoo("connect_four_v3", 512)
    cases |= {f"budget, pathwise, MLP, {batch} games": budget(batch) for batch in (256, 2048, 16384)}
    for name, config in cases.items():
        share = {"num_cpus_per_env_runner": 0.5}
        algorithms = [config.copy().env_runners(num_env_runners=count, **share).build_algo() for count in (0, 1, 2)]
        rounds = [[pace(stepper(each)) for each in algorithms] for _ in range(8)][1:]
        print(f"{name}: two runners against one {spread([two / one for _, one, two in rounds])},", end=" ")
        print(f"against none {spread([two / none for none, _, two in rounds])}", flush=True)
        for each in algorithms:
            each.stop()


def compiling():
    for batch in (32, 4096):
        trainers = [
            bare_trainer("linear_quadratic", batch_size=batch, horizon_warmup=0, compile=on) for on in (False, True)
        ]
        rounds = [[timed(partial(each.train, 1))[1] for each in trainers] for _ in range(8)]
        gain = spread([plain / compiled for plain, compiled in rounds[1:]])
        print(f"Compiled, pathwise, {batch} games: {gain} times as fast, after {rounds[0][1]:.0f} s", flush=True)


def size():
    """Games that never end early, so that ten times the horizon is ten times the rounds."""

    def cost(batch, horizon):
        params = {"horizon": horizon, "capture_radius": 0.0, "target": [0.0, -9.0]}
        trainer = bare_trainer("reach_avoid", params, batch_size=batch, compile=False).train(1)
        seconds = statistics.median(timed(lambda: trainer.train(1))[1] for _ in range(7))
        tracemalloc.start()  # It sees numpy's arrays; the profiler sees torch's.
        with torch.profiler.profile(profile_memory=True) as profile:
            trainer.train(1)
            peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        changes = sorted((event.time_range.start, event.self_cpu_memory_usage) for event in profile.events())
        return seconds, peak + max(itertools.accumulate(change for _, change in changes))

    cost(32, 50)  # The profiler allocates when it first starts.
    base = cost(32, 50)
    for name, larger in [("batch", cost(320, 50)), ("horizon", cost(32, 500))]:
        print(f"Ten times the {name}: time {larger[0] / base[0]:.1f} times, memory {larger[1] / base[1]:.1f} times")


if __name__ == "__main__":
    use_threads(1)
    start_local_ray(include_dashboard=False, log_to_driver=False)
    parts = {part.__name__: part for part in (size, trials, sweep, runners, slow_runners, compiling)}
    for name in sys.argv[1:] or parts:
        parts[name]()
