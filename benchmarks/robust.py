"""What makes reach-avoid policies hold against a best response.

    python benchmarks/robust.py [preset] [ablation] [small_games] [--out runs/robust] [--seeds 3]

`preset` trains `reach_avoid_robust` and judges it at each lookahead depth. `ablation` tries one idea at a
time on a short budget; those that did not pay live only here. `small_games` gives exact gaps.
"""

import argparse
import copy
import random
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from shared import bare_trainer, command, row, spread, timed

from ray_stackelberg.evaluation.gap import Effort, GapMeter
from ray_stackelberg.game import ROLES, other
from ray_stackelberg.runs.folder import holds_run
from ray_stackelberg.saved.comparing import entrants_from, evaluate
from ray_stackelberg.training.sampler import Sampler
from ray_stackelberg.training.threads import use_threads
from ray_stackelberg.training.trainer import Trainer

FRESH_SEED = 12345


class Pool(Trainer):
    """Half of the steps are against one of the opponent's past selves."""

    def sample_and_step(self, turn):
        if turn.iteration % 25 == 0 and turn.inner == 0:
            self.past = [*getattr(self, "past", []), copy.deepcopy(self.networks)]
        chance, rival = random.Random(str(turn)), other(turn.players[0])
        networks = {**self.networks, rival: chance.choice(self.past)[rival]} if chance.random() < 0.5 else self.networks
        self.updater.update(
            turn, Sampler(replace(self.pair, networks=networks), self.sampler.seed).sample(turn).columns
        )


class Optimistic(Trainer):
    """Each policy moves by twice its new step less its last one."""

    def sample_and_step(self, turn):
        steps, before = (
            self.__dict__.setdefault("steps", {}),
            {role: self.networks[role].weights.clone() for role in turn.players},
        )
        super().sample_and_step(turn)
        for role, old in before.items():
            step = self.networks[role].weights - old
            self.networks[role].weights.data += step - steps.get(role, step)
            steps[role] = step


class Anchored(Trainer):
    """Each policy is pulled toward a slowly moving copy of its weights."""

    def sample_and_step(self, turn):
        anchors = self.__dict__.setdefault("anchors", {role: self.networks[role].weights.clone() for role in ROLES})
        super().sample_and_step(turn)
        for role in turn.players:
            anchors[role].lerp_(self.networks[role].weights, 0.01)
            self.networks[role].weights.data.lerp_(anchors[role], 0.01)


class LostStarts(Trainer):
    """Exploring starts come from the games that a best response has just won."""

    def sample_and_step(self, turn):
        if turn.iteration % 200 == 100 and turn.inner == 0:
            gap = GapMeter(self.game, self.settings, 24, turn.iteration, Effort(16)).measure(
                self.pair.players(), self.pair.critic()
            )
            states = torch.cat([case.match.rows["state"] for case in (gap.leader, gap.follower)])
            self.game.start_anywhere = lambda count, generator: states[
                torch.randint(len(states), (count,), generator=generator)
            ]
        super().sample_and_step(turn)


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


def ablation(options):
    short = {"outer_iterations": 600, "decay_iterations": 660, "policy_layers": [64, 64]}
    minimax = {"outer_iterations": 1200, "decay_iterations": 1200, "lookahead": 1}
    variants = {
        "REINFORCE": ("reach_avoid", short),
        "+ starts anywhere": ("reach_avoid", {**short, "exploring_starts": 0.5}),
        "+ starts where a best response won": (
            "reach_avoid",
            {**short, "exploring_starts": 0.5, "kind": LostStarts},
        ),
        "+ a pool of past opponents": ("reach_avoid", {**short, "kind": Pool}),
        "+ averaged policies": ("reach_avoid", {**short, "iterate": "average", "average_from": 200}),
        "+ optimistic steps": ("reach_avoid", {**short, "kind": Optimistic}),
        "+ a slow reference": ("reach_avoid", {**short, "kind": Anchored}),
        "minimax critic, lookahead 1": ("reach_avoid_robust", minimax),
        "- starts anywhere": ("reach_avoid_robust", {**minimax, "exploring_starts": 0.0}),
        "- trembling": ("reach_avoid_robust", {**minimax, "tremble": 0.0}),
        "+ starts where a best response won ": ("reach_avoid_robust", {**minimax, "kind": LostStarts}),
    }
    row("variant", "gap, beam 16", "gap, beam 1,000", "chaser", "obstacles")
    for label, (name, changes) in variants.items():
        judge(
            label,
            [bare_trainer(name, seed=seed, **changes).train().pair for seed in range(options.seeds)],
            50,
            [16, 1000],
        )


def small_games(options):
    """The exact gap, as a mean over seeds, after 10, 40 and 400 outer iterations."""
    budget = {"schedule": "simultaneous", "batch_size": 64, "backup_states": 128}
    recipes = {
        "REINFORCE": {"critic": "separate", "lookahead": 0, "exploring_starts": 0.0},
        "robust options": {"critic": "minimax", "exploring_starts": 0.5, "tremble": 0.1, "lookahead": 2},
    }
    for name in ("grid_reach_avoid", "tic_tac_toe"):
        for label, recipe in recipes.items():
            trainers = [bare_trainer(name, seed=seed, **budget, **recipe) for seed in range(options.seeds)]
            meter = GapMeter(trainers[0].game, trainers[0].settings, 1, 0, Effort())
            gaps = [
                [meter.measure(each.train(more).pair.players()).value for each in trainers] for more in (10, 30, 360)
            ]
            row(name, label, *(f"{np.mean(found):.3f}" for found in gaps))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parts = {part.__name__: part for part in (preset, ablation, small_games)}
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--out", type=Path, default=Path("runs/robust"))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    use_threads(1)
    for part in options.parts:
        parts[part](options)
