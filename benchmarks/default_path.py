"""What a user waits for with nothing set, as ratios within one run. It needs two idle cores.

python benchmarks/default_path.py [decision] [constraints] [curved] [own_network] [scores] [growth] [run]
"""

import os
import resource
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import torch
from planning_games import Hydro
from shared import bare_trainer, command, row, timed
from wide_games import Masses, Ovens, Saturated

from ray_stackelberg import Continuous, Game
from ray_stackelberg.config.sections import Evaluation
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.evaluation.judging import judge
from ray_stackelberg.evaluation.scoring import Scorer
from ray_stackelberg.problem import Problem
from ray_stackelberg.saved.loading import Policies
from ray_stackelberg.training.threads import use_threads
from ray_stackelberg.training.trainer import Trainer

WIDE = f"{Path(__file__).with_name('wide_games.py')}:Masses"
CONSTRAINED = WIDE.replace(":Masses", ":Ovens")
NARROW = f"{Path(__file__).parents[1] / 'examples' / 'thermostat.py'}:Thermostat"


def ratio(first, second, calls):
    """The two take turns, since a machine's speed drifts."""

    def seconds(action):
        return timed(lambda: [action() for _ in range(calls)], time.process_time)[1]

    first(), second()
    return statistics.median(seconds(first) / seconds(second) for _ in range(7))


def decision():
    for source in (WIDE, NARROW):
        policies = Policies(bare_trainer(source).train(2).pair)
        state, layers = policies.game.start(1, torch.Generator()), torch.nn
        bare = layers.Sequential(
            layers.Linear(state.shape[1], 64), layers.ReLU(), layers.Linear(64, 64), layers.ReLU(), layers.Linear(64, 1)
        ).requires_grad_(False)
        for _ in range(300):  # A search is compiled once it has made so many decisions.
            policies.leader(state, 1)
        found = ratio(partial(policies.leader, state, 1), partial(bare, state), 300)
        row(f"one decision in {source.rpartition(':')[2]} / a bare 64 x 64 network", f"{found:.1f}")


class FreeOvens(Ovens):
    constraint = Game.constraint


class FreeHydro(Hydro):
    constraint, leader_constraint = Game.constraint, None


def constraints():
    """Both have the constrained game's settings, so that they do the same work besides."""
    for game, without in [(Ovens, FreeOvens), (Hydro, FreeHydro)]:
        bound = Trainer(Problem(game()), Settings()).train(75)
        free = Trainer(Problem(without()), bound.settings).train(75)
        found = ratio(partial(bound.train, 25), partial(free.train, 25), 1)
        row(f"an iteration of {game.__name__} / with no constraints", f"{found:.1f}")


def curved():
    always, deployed = (
        bare_trainer(CONSTRAINED, gradient="pathwise", feasibility=each).train(25) for each in ("always", "deployed")
    )
    found = ratio(partial(always.train, 25), partial(deployed.train, 25), 1)
    row("pathwise on Ovens / the same with `feasibility: deployed`", f"{found:.1f}")


def perceptron(inputs, outputs):
    layers = torch.nn
    return layers.Sequential(
        layers.Linear(inputs, 64), layers.ReLU(), layers.Linear(64, 64), layers.ReLU(), layers.Linear(64, outputs)
    )


def own_network():
    """SOAP serves only the built-in networks, so both have Adam."""
    settings = {"optimizer": "adam", "policy_layers": [64, 64], "critic_layers": [64, 64]}
    own, built_in = (
        Trainer(Problem(Masses()), Settings(policy=each, critic_network=each, **settings), modules={each: perceptron})
        for each in ("mine.py:perceptron", "mlp")
    )
    found = ratio(partial(built_in.train(75).train, 25), partial(own.train(75).train, 25), 1)
    row("the pace of a user's own network / the built-in one of its shape", f"{found:.2f}")


def scores():
    """A run is scored after each quarter of its iterations."""
    for source in (WIDE, NARROW):
        trainer = bare_trainer(source).train(2)
        scorer, quarter, shares = Scorer(trainer.pair, Evaluation()), trainer.settings.outer_iterations // 4, []
        for _ in range(2):
            training = timed(partial(trainer.train, quarter), time.process_time)[1]
            shares.append(timed(scorer.measure, time.process_time)[1] / training)
        row(f"the first two scores of {source.rpartition(':')[2]} / the training before", *(f"{s:.2f}" for s in shares))


@dataclass
class Sized(Saturated):
    actions: int = 2

    def __post_init__(self):
        super().__post_init__()
        self.leader_actions = self.follower_actions = Continuous(self.actions, bounds=(-8, 8))
        mixing = torch.randn(3, self.actions, generator=torch.Generator().manual_seed(0)) / self.actions**0.5
        self.B, self.C = self.B @ mixing, self.C @ mixing


def _cost(states=6, actions=2, horizon=10, starts=0):
    """The CPU-seconds of 100 iterations, or of judging so many starts; and the process's peak memory."""
    use_threads(1)
    trainer = Trainer(Problem(Sized(states, horizon, actions=actions)), Settings(gradient="descent_ascent")).train(60)
    seconds = timed(partial(trainer.train, 100), time.process_time)[1]
    if starts:
        seconds = timed(partial(judge, trainer.pair, starts), time.process_time)[1]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def growth():
    row("ten times the", "time", "peak memory")
    larger = {"states": 60, "actions": 20, "horizon": 100, "starts": 200}
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        training, judging = pool.submit(_cost).result(), pool.submit(_cost, starts=20).result()
        for name, size in larger.items():
            pairs = zip(
                pool.submit(_cost, **{name: size}).result(), judging if name == "starts" else training, strict=True
            )
            row(name, *(f"{large / small:.2f}" for large, small in pairs))


def run():
    def wait(source, cores, *settings):
        everywhere = os.sched_getaffinity(0)
        os.sched_setaffinity(0, sorted(everywhere)[:cores])
        with tempfile.TemporaryDirectory() as out:
            _, seconds = timed(lambda: command("train", source, "--out", out, *settings))
        os.sched_setaffinity(0, everywhere)
        return seconds

    row("game", "seconds on two cores", "one core / two", "a whole run / with no gap")
    for source in (WIDE, CONSTRAINED, NARROW):
        unjudged = wait(source, 2, "evaluation.score=reference", "report.at_end=false")
        two, one = wait(source, 2), wait(source, 1)
        row(source.rpartition(":")[2], f"{two:.0f}", f"{one / two:.2f}", f"{two / unjudged:.2f}")


if __name__ == "__main__":
    use_threads(1)
    parts = {part.__name__: part for part in (decision, constraints, curved, own_network, scores, growth, run)}
    for name in sys.argv[1:] or parts:
        parts[name]()
