"""`attack`, `solve --out` and training on misleading games, with nothing set, each against an independent answer.

python benchmarks/answers.py [--processes 2]
"""

import itertools
import tempfile
import time
from pathlib import Path

import torch
from continuous import FILE, worst_cases
from shared import bare_trainer, command, measured, processes_asked, row, timed
from wide_games import Masses

from ray_stackelberg import Run, attack, load
from ray_stackelberg.saved.loading import Policies

GAIN = torch.tensor([[-0.3, -0.1, 0.0, -0.8, -0.1, 0.0], [0.0, -0.1, -0.3, 0.0, -0.1, -0.8]])
#: Each game's value, the leader's best action and the follower's. None depends on the state.
MISLEADING = {"RareLoss": (2, 1.0, 0.0), "FarPrize": (147.6, 0.0, 1.0), "Harbour": (50, 1.0, -0.2)}


def linear(state):
    return (state @ GAIN.T).clamp(-1, 1)


def attacked(name):
    """The return is convex in the gust unless the motors saturate, so every sequence of its ends is tried."""
    game = Masses()
    found, seconds = timed(lambda: attack(game, leader=linear), time.process_time)
    table = found.scenario()
    start = torch.tensor(table[table["round"] == 0].filter(like="state").to_numpy())

    def total(state, gusts):
        total = 0
        for gust in gusts:
            state, reward, _ = game.step(state, linear(state), gust[:, None], None)
            total = total + reward
        return total

    ends = torch.tensor(list(itertools.product(game.follower_actions.bounds, repeat=game.horizon))).T
    exact = sum(float(total(each.expand(ends.shape[1], -1), ends).max()) for each in start) / len(start)
    replayed = total(start, torch.tensor(table["follower_action"].to_numpy()).view(len(start), -1).T).mean()
    return {
        "of the exact, %": 100 * found.worst_case / exact,
        "replayed / said": float(replayed) / found.worst_case,
        "seconds": seconds,
    }


def solved(name):
    with tempfile.TemporaryDirectory() as out:
        _, seconds = timed(lambda: command("solve", f"{FILE}:{name}", "--out", out))
        conceded, held, infeasible = worst_cases(name, load(out))
        value = Run(out).evaluate()["value"]
    return {"true gap, %": 100 * (conceded - held) / abs(value), "infeasible": infeasible, "wall seconds": seconds}


def misled(name):
    """Each player meets the other's best action. The rare loss is taken at its mean."""
    source = f"{Path(__file__).with_name('misleading_games.py')}:{name}"
    trainer, seconds = timed(lambda: bare_trainer(source).train(), time.process_time)
    game, policies, (value, best_move, best_reply) = trainer.problem.game, Policies(trainer.pair), MISLEADING[name]

    def played(leader, follower):
        state, total, is_live = game.start(200, torch.Generator().manual_seed(0)), 0, torch.ones(200, dtype=torch.bool)
        for round in range(game.horizon):
            a = leader(state, round)
            state, reward, ended = game.step(state, a, follower(state, a, round), torch.zeros_like(state))
            total = total + (reward + (3 * (1 - a[:, 0]) if name == "RareLoss" else 0)) * is_live
            is_live = is_live if ended is None else is_live & ~ended
        return float(total.mean())

    conceded = played(policies.leader, lambda state, *_: torch.full_like(state, best_reply))
    held = played(lambda state, _: torch.full_like(state, best_move), policies.follower)
    if name == "FarPrize":  # That follower pays for walking on after it has arrived, which the best one does not.
        conceded += value - played(*(lambda state, *_, each=each: 0 * state + each for each in (best_move, best_reply)))
    return {"true gap, %": 100 * (conceded - held) / value, "seconds": seconds}


def run(way, name):
    return {"attack": attacked, "solve": solved, "train": misled}[way](name)


if __name__ == "__main__":
    cases = [("attack", "Masses"), *(("solve", name) for name in ("Inventory", "Reservoir", "Fishery"))]
    cases += [("train", name) for name in MISLEADING]
    for case, found in measured(run, cases, "runs/answers", processes_asked(__doc__)).items():
        row(*case, *(f"{key} {value:.4g}" for key, value in found.items()))
