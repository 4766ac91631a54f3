"""Are the verdicts true? Random small games, each with a pair of players, against an independent reference.

    python benchmarks/verdicts.py [--games 200] [--first-seed 2000] [--processes 2]

A pair is trained for 800 iterations or for 60, or is the reference's own and spoiled by a random amount.
Seeds under 2,000 were used while the judge was written, and the published ones were not.
"""

import argparse
import random
from functools import partial

import numpy as np
import torch
from random_games import MOTIONS, RandomGame, Reference
from shared import measured, row

from ray_stackelberg.config.settings import Settings
from ray_stackelberg.evaluation.meter import GapMeter
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.policies.players import Move, Player, kept_feasible
from ray_stackelberg.problem import Problem
from ray_stackelberg.rows import rounds_of
from ray_stackelberg.training.trainer import Trainer

ITERATIONS = {"trained": 800, "half-trained": 60}
KINDS = ("spoiled", *ITERATIONS)
#: The reference's nodes: for the value, against a leader and against a follower.
NODES = 400, 1200, 300
#: While the reference's prediction and its play differ by over this share of the tolerance, its nodes are multiplied.
AGREEMENT, REFINEMENTS = 0.1, (1, 5)
NEAREST = BORDER = 1  # The modes of `grid_sampler`.


class Spoiled(Player):
    """The reference's best action at the nearest node, moved by `error` in the rounds from `since` on."""

    def __init__(self, game, role, tables, error=0.0, since=0):
        super().__init__(Problem(game), role)
        self.tables, self.error, self.since = tables, error, since

    def move(self, state, leader_action, noise, round):
        game, rounds = self.problem.game, rounds_of(round, state)
        x, action = game.natural(0, state[:, 0].detach().double()), torch.zeros(len(state), dtype=torch.float64)
        a = None if leader_action is None else game.natural(1, leader_action[:, 0].detach().double())
        for each in rounds.unique().tolist():
            rows, (nodes, moves, replies) = rounds == each, self.tables[each]
            if a is None:
                action[rows] = moves[np.interp(x[rows], nodes, np.arange(len(nodes))).round().astype(int)]
                continue
            place = 2 * torch.from_numpy(np.interp(x[rows], nodes, np.linspace(0, 1, len(nodes)))) - 1
            points = torch.stack([a[rows], place], dim=1)[None, None]
            action[rows] = torch.grid_sampler(replies[None, None], points, NEAREST, BORDER, True).flatten()
        action = (action + self.error * (rounds >= self.since)).clamp(-1, 1)
        shown = game.shown(1, action[:, None]) if a is None else game.shown(2, game.with_best_vertex(a, action))
        return Move(self.space.project(shown.float()))


def spoiled_pair(game, tables, seed):
    draw = random.Random(-seed)
    role, error = draw.choice(["leader", "follower"]), draw.choice([-1, 1]) * 10 ** draw.uniform(-2, -0.2)
    since = draw.choice([0, game.horizon // 2])
    return {each: Spoiled(game, each, tables, error * (each == role), since) for each in ("leader", "follower")}


def true_gap(reference, players, tolerance):
    """The gap that the reference's replies earn, and its distance from the one that the reference predicts."""
    leader, follower = (kept_feasible(players[role]).act for role in ("leader", "follower"))
    # A table is quick to ask, and it has narrow weaknesses.
    nodes_held, candidates = (NODES[1], 61) if isinstance(players["follower"], Spoiled) else (NODES[2], 25)
    held_by = partial(reference.held_by, candidates=candidates)
    cases = []
    for worst_case, player, nodes in [
        (reference.conceded_by, leader, NODES[1]),
        (held_by, follower, nodes_held),
    ]:
        for finer in REFINEMENTS:
            with torch.no_grad():
                predicted, earned = worst_case(player, finer * nodes)
            if abs(predicted - earned) <= AGREEMENT * tolerance:
                break
        cases.append((earned, abs(predicted - earned)))
    return float(cases[0][0] - cases[1][0]), float(cases[0][1] + cases[1][1])


def trial(seed, kind=None, effort=None):
    """What the product says of one pair, beside the truth."""
    game, kind = RandomGame(seed), kind or KINDS[seed // len(MOTIONS) % len(KINDS)]
    reference = Reference(game)
    value, tables = reference.solve(NODES[0])
    if kind == "spoiled":
        players, critic = spoiled_pair(game, tables, seed), None
    else:
        settings = Settings(gradient="minimax", outer_iterations=ITERATIONS[kind], decay_iterations=ITERATIONS[kind])
        pair = Trainer(Problem(game), settings).train().pair
        players, critic = pair.players(), pair.critic()
    said = GapMeter(Problem(game), None, 0, effort or Effort()).measure(players, critic).summary()
    truth, doubt = true_gap(reference, players, said["tolerance"])
    kept = ("gap", "gap_error", "tolerance", "verdict", "value", "value_error", "method", "reason")
    about = {"seed": seed, "game": [game.motion, *game.extras], "players": kind}
    return about | {key: said[key] for key in kept} | {"true": truth, "doubt": doubt, "true_value": value}


def is_within_error(pair, slack=0.0):
    """A lower bound claims one side only."""
    miss = max(0.0, pair["true"]) - pair["gap"]
    return (abs(miss) if pair["method"] == "grid" else -miss) <= pair["gap_error"] + slack


def figures(pairs):
    near = [each for each in pairs if each["verdict"] == "near_equilibrium"]
    blamed = [each for each in pairs if each["verdict"] == "exploitable"]
    good = [each for each in pairs if each["true"] <= each["tolerance"] / 2]
    return {
        "pairs": len(pairs),
        "false `near_equilibrium`": f"{sum(each['true'] > each['tolerance'] for each in near)} of {len(near)}",
        "false `exploitable`": f"{sum(each['true'] < each['tolerance'] for each in blamed)} of {len(blamed)}",
        "truth within the error": f"{np.mean([is_within_error(each) for each in pairs]):.1%}",
        "or the reference's own": f"{np.mean([is_within_error(each, each['doubt']) for each in pairs]):.1%}",
        "good pairs called so": f"{np.mean([each in near for each in good]):.1%} of {len(good)}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--games", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--processes", type=int, default=1)
    options = parser.parse_args()
    cases = [(seed,) for seed in range(options.first_seed, options.first_seed + options.games)]
    pairs = list(measured(trial, cases, "runs/verdicts", options.processes).values())
    row("players", *figures(pairs))
    for kind in [*KINDS, None]:
        row(kind or "all", *figures([each for each in pairs if kind in (None, each["players"])]).values())
