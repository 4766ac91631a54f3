"""`solve` on convex games, beside the whole tree as one linear program and the best affine rule by RSOME.

pip install rsome; python benchmarks/convex.py [bounds] [other_starts] [peers]
"""

import resource
import sys
import time

import numpy as np
import torch
from convex_games import KEPT_OUT, TUNED_ON, Platoon, tree_value, vertex_worst_cases
from planning_games import Hydro, LinearSupplyChain, SupplyChain
from published_games import Factories
from shared import row, timed
from wide_games import Masses

from ray_stackelberg.convex.model import ConvexModel
from ray_stackelberg.convex.plan import Plan
from ray_stackelberg.convex.solver import Solver
from ray_stackelberg.evaluation.plans import solved_plan
from ray_stackelberg.problem import Problem
from ray_stackelberg.saved.loading import Policies
from ray_stackelberg.saved.solved import plan_pair
from ray_stackelberg.training.threads import use_threads


def solved(game, starts=1, gap=1e-3, is_deployed=False):
    """With its CPU-seconds, which include the proof that the game is convex."""

    def work():
        return solved_plan(ConvexModel(Problem(game)), starts, gap, lambda seconds, _: seconds < 180, is_deployed)

    return timed(work, time.process_time)


def bounds():
    row("game", "starts", "lower", "upper", "apart, %", "seconds", "peak GB so far")
    games = [(each(), 1, 1e-3) for each in (Hydro, SupplyChain, LinearSupplyChain, Factories)]
    for game, starts, gap in [*games, (Masses(), 12, 5e-3), (Masses(horizon=24), 1, 1e-2)]:
        plan, seconds = solved(game, starts, gap)
        lower, upper = plan.history[-1, 1:].tolist()
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        figures = f"{lower:.7g}", f"{upper:.7g}", f"{100 * (upper / lower - 1):.2f}", f"{seconds:.1f}", f"{memory:.2f}"
        row(f"{type(game).__name__}, {game.horizon} rounds", starts, *figures)


def other_starts():
    """What the leader of `solve --out` loses from starts that it was not solved for, over their lower bound."""
    for game in (Masses(), Platoon(seed=2)):
        leader = Policies(plan_pair(Problem(game), solved(game, 12, 5e-3, True)[0])).leader
        starts, losses = game.start(3, torch.Generator().manual_seed(7)), []
        for start, worst in zip(starts, vertex_worst_cases(game, leader, starts), strict=True):
            solver = Solver(plan := Plan(ConvexModel(Problem(game))), start[None])
            solver.solve(1e-3, lambda _, plan=plan: plan.runs < 50_000)
            losses.append(100 * (float(worst) / solver.bounds.lower - 1))
        row(type(game).__name__, "loses from each of three other starts, %", *(f"{each:.2f}" for each in losses))


def affine_value(game, start):
    """The least worst case of a rule that is affine in the rises and falls so far."""
    from rsome import ro

    model, entries = ro.Model(), game.E.shape[2]
    moves = model.rvar((game.horizon, 2 * entries))
    rises, falls = moves[:, :entries], moves[:, entries:]
    limits = [moves >= 0, rises + falls <= 1, *([] if game.budget is None else [moves.sum() <= game.budget])]

    def rule(size, seen):
        found = model.ldr(size)
        if seen:
            found.adapt(moves[:seen])
        return found

    state, total, rules = start.double().numpy()[: len(game.A)] / game.units, 0, []
    for round in range(game.horizon):
        action, paid = rule(game.B.shape[1], round), rule(len(game.C), round + 1)
        rules += [action >= game.low, action <= game.high]
        rules += [game.H @ action + game.G @ state + game.h >= 0] if len(game.h) else []
        state = game.B @ action + game.A @ state + game.drift[round] + game.E[round] @ (rises[round] - falls[round])
        if (spills := np.isfinite(game.top)).any():
            spilled = rule(int(spills.sum()), round + 1)
            state = state - np.eye(len(spills))[:, spills] @ spilled
            rules += [spilled >= 0, np.eye(len(spills))[spills] @ state <= game.top[spills]]
        z = game.C[:, : len(game.A)] @ state + game.C[:, len(game.A) :] @ action - game.wanted
        rules += [paid >= game.over * z, paid >= -game.under * z]
        total = total + game.price[round] @ action + paid.sum()
    model.minmax(total, limits)
    model.st(rules)
    model.solve(display=False)
    return game.money * model.get()


def peers():
    row("game", "ours: lower, upper", "seconds", "the whole tree", "seconds", "RSOME's affine rule", "seconds")
    for family in (*TUNED_ON, *KEPT_OUT):
        plan, seconds = solved(game := family(seed=4))
        cells = [", ".join(f"{each:.6g}" for each in plan.history[-1, 1:]), f"{seconds:.1f}"]
        for peer in (tree_value, affine_value):
            value, seconds = timed(
                lambda peer=peer, game=game, plan=plan: peer(game, plan.starts[0]), time.process_time
            )
            cells += [f"{value:.6g}", f"{seconds:.1f}"]
        row(f"{family.__name__}: {len(game.A)} states, {game.horizon} rounds", *cells)


if __name__ == "__main__":
    use_threads(1)
    parts = {part.__name__: part for part in (bounds, other_starts, peers)}
    for name in sys.argv[1:] or parts:
        parts[name]()
