"""Games whose answers are published or in closed form, with nothing set. No judge here shares code with the product.

    python benchmarks/published.py [--processes 2] [--games Air3D ...] [--ways train solve] [--seeds 1]

`air3d_reference.npz` has 4,000 states and their margins, from hj_reachability 0.7.0 on 71 x 56 x 60 nodes, `very_high`.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from scipy.linalg import solve_discrete_are
from shared import bare_trainer, measured, row, timed

from ray_stackelberg.catalog.games import build_problem
from ray_stackelberg.evaluation.solving import solve_outright
from ray_stackelberg.saved.loading import Policies
from ray_stackelberg.saved.solved import solved_pair

HERE = Path(__file__).parent
FACTORIES_VALUE = 44_272.83


def starts(game, count):
    return game.start(count, torch.Generator().manual_seed(123))


def air3d(game, policies):
    reference = np.load(HERE / "air3d_reference.npz")
    ours, theirs = policies.safety_margin(reference["states"], 0) < 0, reference["margin"] < 0
    return {"overlap": (ours & theirs).sum() / (ours | theirs).sum()}


def carts(game, policies, rounds):
    """The wind blows the way that each cart would stop, or in every other game one way for ever."""
    state = starts(game, 5000)
    is_claimed, is_safe = policies.safety_margin(state) >= 0, game.is_safe(state)
    found = {"found, %": 100 * float((is_claimed & is_safe).sum() / is_safe.sum())}
    claimed, size = state[is_claimed][:400], game.leader_actions.size
    signs = torch.randn(2, len(claimed), size, generator=torch.Generator().manual_seed(0)).sign()
    full_thrust = game.leader_actions.project(10 * signs[0])
    for name, leader in {
        "lost": policies.leader,
        "lost by the filter": lambda s: policies.filter(s, full_thrust),
    }.items():
        state, is_lost = claimed, torch.zeros(len(claimed), dtype=torch.bool)
        for _ in range(rounds):
            wind = 0.3 * game.stops_at(state).sign()
            wind[::2] = 0.3 * signs[1, ::2]
            state = game.step(state, leader(state), wind, None).state
            is_lost |= game.safety_margin(state) < 0
            state = state.where(~is_lost[:, None], claimed)
        found[f"{name}, of {len(claimed)}"] = int(is_lost.sum())
    return found


def factories(game, policies):
    """Backward induction over the stock against the frozen leader; and the range of stocks that it can come to."""
    stock, values, reached = torch.linspace(500, 2000, 3001)[:, None], np.zeros(3001), []
    for round in reversed(range(game.horizon)):
        made, rounds = policies.leader(stock, round), torch.full((len(stock),), round)
        steps = [game.step(stock, made, torch.full_like(stock, each), None, rounds) for each in (-1, -0.5, 0, 0.5, 1)]
        values = np.max(
            [cost.numpy() + np.interp(after[:, 0], stock[:, 0], values) for after, cost, _ in steps], axis=0
        )
        reached.insert(0, (steps[-1].state, steps[0].state))
    low = high = least = most = 500.0
    for lowest, highest in reached:
        is_reached = (stock >= low - 0.25) & (stock <= high + 0.25)
        low, high = float(lowest[is_reached].min()), float(highest[is_reached].max())
        least, most = min(least, low), max(most, high)
    return {"worst case": values[0], "over, %": 100 * (values[0] / FACTORIES_VALUE - 1), "least": least, "most": most}


def subscribers(game, policies):
    """Each subscriber ends at an affine function of the actions, which the leader drives to 0 and the follower away."""

    def conceded(leader):
        state = starts(game, 500)
        for round in range(game.horizon):
            rounds, zero = torch.full((len(state),), round), torch.zeros(len(state), game.size - 1)

            def end(control, state=state, round=round, zero=zero):
                for later in range(round, game.horizon):
                    state = game.step(state, control if later == round else zero, zero, None, torch.tensor(later)).state
                return state[:, 1:].double()

            exact = (-end(zero) / (end(zero + 1) - end(zero))).nan_to_num(0).clamp(-0.5, 0.5).float()
            control = exact if leader is None else leader(state, round)
            state, cost, _ = game.step(state, control, 0.3 * torch.where(end(control) < 0, -1.0, 1.0), None, rounds)
        return float(cost.mean())

    value = conceded(None)
    return {"value of each": value / (game.size - 1), "leader's loss, %": 100 * (conceded(policies.leader) / value - 1)}


def endless(game, policies, leader, follower, value):
    """Each player against the other's closed form, on the same noise, until the rest weighs under 0.1%."""

    def played(leader, follower):
        state, total, generator = starts(game, 100), 0.0, torch.Generator().manual_seed(5)
        for round in range(min(1500, int(7 / (1 - game.discount)))):
            a = leader(state)
            noise = torch.randn(len(state), game.noise_size, generator=generator)
            state, reward, _ = game.step(state, a, follower(state, a), noise)
            total += game.discount**round * float(reward.mean())
        return total

    gap = played(policies.leader, follower) - played(leader, policies.follower)
    weight = 1 - game.discount ** min(1500, int(7 / (1 - game.discount))) if game.noise_size else 1
    state = starts(game, 1000)
    return {
        "true gap, %": 100 * gap / weight / abs(float(value(state).mean())),
        "leader off by, %": 100
        * float((policies.leader(state) - leader(state)).abs().mean() / leader(state).abs().mean()),
        "value off by, %": 100 * float(policies.value(state).mean() / value(state).mean() - 1),
    }


def budget(game, policies):
    action, slope = game.equilibrium()[0], 1 / (1 - 0.6 * game.discount)
    constant = -(action**2) / (1 - game.discount)
    return endless(game, policies, lambda s: 0 * s + action, lambda s, a: s - a, lambda s: slope * s[:, 0] + constant)


def linear_quadratic(game, policies):
    a, b, c, q = game.matrices.values()
    root = game.discount**0.5
    later = solve_discrete_are(root * a, root * np.hstack([b, c]), q, np.diag([1.0, -1.0]))
    reply = np.linalg.solve(np.eye(1) - game.discount * c.T @ later @ c, game.discount * c.T @ later)
    gain, a, b, reply, later = (torch.tensor(each).float() for each in (game.equilibrium()[0], a, b, reply, later))
    return endless(
        game,
        policies,
        lambda s: s @ gain.T,
        lambda s, u: (s @ a.T + u @ b.T) @ reply.T,
        lambda s: (s @ later * s).sum(1),
    )


JUDGES = {
    "Air3D": air3d,
    "Braking": lambda *given: carts(*given, 10_000),
    "Carts": lambda *given: carts(*given, 1000),
    "Rovers": lambda *given: carts(*given, 1000),
    "Factories": factories,
    "Subscribers": subscribers,
    **{f"{each.__name__}-{discount}": each for each in (budget, linear_quadratic) for discount in (0.8, 0.999)},
}
SOLVABLE = ("Air3D", "Braking", "Factories")


def run(name, way, seed):
    kind, _, discount = name.partition("-")
    source = kind if discount else f"{HERE / 'published_games.py'}:{kind}"
    params = {"horizon": None, "discount": float(discount)} if discount else {}

    def players():
        if way == "train":
            return Policies(bare_trainer({"game": source}, params, seed).train().pair)
        return Policies(solved_pair(problem := build_problem(source, params), solve_outright(problem)))

    policies, seconds = timed(players, time.process_time)
    return {key: float(value) for key, value in JUDGES[name](policies.game, policies).items()} | {"seconds": seconds}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--games", nargs="+", default=list(JUDGES))
    parser.add_argument("--ways", nargs="+", default=["train", "solve"])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--processes", type=int, default=1)
    options = parser.parse_args()
    cases = [(name, way, seed) for seed in range(options.seeds) for name in options.games for way in options.ways]
    cases = [case for case in cases if case[1] == "train" or (case[0] in SOLVABLE and case[2] == 0)]
    for case, found in measured(run, cases, "runs/published", options.processes).items():
        row(*case, *(f"{key} {value:.6g}" for key, value in found.items()))
