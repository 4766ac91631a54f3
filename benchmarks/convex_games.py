"""Convex games without limit, of 4 to 20 states, and their values by one linear program over the whole tree.

Each family draws a game from its `seed`. Those in `KEPT_OUT` were used in no tuning of any default.
The tree shares no code with the product, and reads the matrices that `step` is made of.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import torch

from ray_stackelberg import Continuous, Game, Step


@dataclass
class Linear(Game):
    """With `pushed = A s + B a + drift_t + E_t b`:

        next = min(pushed, top)        cost = price_t · a + Σ max(over · z, -under · z),  z = C (next, a) - wanted
        G s + H a + h >= 0             |b| <= 1, and with a budget, Σ_t Σ |b| <= budget

    The game's own states and actions are these in odd `units`, and its last state is any budget.
    """

    seed: int = 0
    discount = 1.0

    def __post_init__(self):
        self.top, self.budget, self.spread = np.inf, None, 0.0
        self.G, self.H, self.h, self.low = None, None, np.zeros(0), 0.0
        self.draw_from(random := np.random.default_rng([self.seed, *type(self).__name__.encode()]))
        (states, actions), rounds = self.B.shape, self.horizon
        self.E = np.broadcast_to(self.E, (rounds, *self.E.shape[-2:]))
        self.drift, self.price = (
            np.broadcast_to(self.drift, (rounds, states)),
            np.broadcast_to(self.price, (rounds, actions)),
        )
        self.top, self.low, self.high = (
            np.broadcast_to(each, size)
            for each, size in [(self.top, states), (self.low, actions), (self.high, actions)]
        )
        if self.G is None:
            self.G, self.H = np.zeros((0, states)), np.zeros((0, actions))
        is_odd = random.random() < 0.4
        self.units, self.action_units, self.money = (
            10.0 ** (is_odd * random.integers(-2, 4, size)) for size in (states, actions, ())
        )
        self.leader_actions = Continuous(actions, bounds=(self.low * self.action_units, self.high * self.action_units))
        self.follower_actions = Continuous(self.E.shape[2], bounds=(-1, 1))
        names = [
            "A",
            "B",
            "E",
            "C",
            "G",
            "H",
            "h",
            "drift",
            "price",
            "top",
            "wanted",
            "over",
            "under",
            "units",
            "action_units",
            "first",
            "spread",
        ]
        self.tensors = {name: torch.tensor(np.array(getattr(self, name)), dtype=torch.float32) for name in names}
        self.money = float(self.money)

    def start(self, count, generator):
        given = self.tensors
        state = given["first"] + given["spread"] * (2 * torch.rand(count, len(self.A), generator=generator) - 1)
        budget = [] if self.budget is None else [torch.full((count, 1), float(self.budget))]
        return torch.cat([state * given["units"], *budget], dim=1)

    def plain(self, state, action):
        return state[:, : self.tensors["units"].shape[0]] / self.tensors["units"], action / self.tensors["action_units"]

    def step(self, state, action, surprise, noise, round):
        given, (s, a) = self.tensors, self.plain(state, action)
        pushed = (
            s @ given["A"].T + a @ given["B"].T + given["drift"][round] + (given["E"][round] * surprise[:, None]).sum(2)
        )
        after = torch.minimum(pushed, given["top"])
        z = torch.cat([after, a], dim=1) @ given["C"].T - given["wanted"]
        cost = (given["price"][round] * a).sum(1) + torch.maximum(given["over"] * z, -given["under"] * z).sum(1)
        budget = [] if self.budget is None else [state[:, -1:] - surprise.abs().sum(1, keepdim=True)]
        return Step(torch.cat([after * given["units"], *budget], dim=1), self.money * cost)

    def replies(self, budget):
        """The follower's vertices, each with the budget that it leaves."""
        entries = itertools.product((-1, 1) if budget is None else (-1, 0, 1), repeat=self.E.shape[2])
        left = ((np.array(each), None if budget is None else budget - np.abs(each).sum()) for each in entries)
        return [(reply, rest) for reply, rest in left if rest is None or rest >= 0]


class Limited:
    def leader_constraint(self, state, action):
        s, a = self.plain(state, action)
        return s @ self.tensors["G"].T + a @ self.tensors["H"].T + self.tensors["h"]


class Budgeted:
    def constraint(self, state, action, surprise):
        return state[:, -1:] - surprise.abs().sum(1, keepdim=True)


def _seasons(random, rounds, count):
    return 1 + 0.4 * np.sin(np.arange(rounds)[:, None] * random.uniform(0.5, 1.2) + random.uniform(0, 6, count))


class Items(Limited, Budgeted, Linear):
    """Inventories of several items that share one line. Their demands follow two markets, and unmet demand waits."""

    def draw_from(self, random):
        count, self.horizon, self.budget = random.integers(3, 9), int(random.integers(5, 8)), int(random.integers(2, 4))
        demand = random.uniform(10, 40, count) * _seasons(random, self.horizon, count)
        self.A, self.B, self.drift = np.eye(count), np.eye(count), -demand
        self.E = -0.35 * demand[:, :, None] * random.dirichlet([0.5, 0.5], count)
        self.high, self.price = 2 * demand.mean(axis=0), random.uniform(1, 3, count)
        self.G, self.H, self.h = (
            np.zeros((1, count)),
            -np.ones((1, count)),
            np.array([1.15 * demand.sum(axis=1).mean()]),
        )
        self.C, self.wanted = np.eye(count, 2 * count), np.zeros(count)
        self.over, self.under = random.uniform(0.5, 2, count), random.uniform(6, 15, count)
        self.first, self.spread = 0.4 * demand[0], 0.4 * demand[0] * (random.random() < 0.3)


class Cascade(Limited, Budgeted, Linear):
    """Reservoirs on one river, which spill. With two plants and shedding, they must meet an uncertain load exactly."""

    def draw_from(self, random):
        count, self.horizon, self.budget = random.integers(2, 7), int(random.integers(4, 7)), int(random.integers(2, 4))
        inflow = random.uniform(15, 50, count) * _seasons(random, self.horizon, count)
        size, power = 4 * inflow.mean(axis=0) + 20, random.uniform(0.5, 1, count)
        load = 1.5 * (inflow.mean(axis=0).cumsum() @ power) * _seasons(random, self.horizon + 1, 1)[:, 0]
        flows = np.eye(count, k=-1) - np.eye(count)
        self.A, self.B = np.diag([*np.ones(count), 0]), np.pad(flows, [(0, 1), (0, 3)])
        self.drift, self.top = np.column_stack([inflow, load[1:]]), np.append(size, np.inf)
        self.E = np.zeros((self.horizon, count + 1, 2))
        self.E[:, :count, 0], self.E[:, count, 1] = -0.6 * inflow, 0.15 * load[1:]
        self.high = np.append(
            2 * inflow.mean(axis=0).cumsum(), [0.25 * load.mean(), 0.25 * load.mean(), 1.3 * load.max()]
        )
        self.price = np.append(np.zeros(count), [30, random.uniform(60, 100), 400])
        balance, is_load = np.append(power, np.ones(3)), np.eye(count + 1)[-1]
        self.G, self.H = (
            np.vstack([-is_load, is_load, np.eye(count, count + 1)]),
            np.vstack([balance, -balance, self.B[:-1]]),
        )
        self.h, self.first = np.zeros(count + 2), np.append(0.6 * size, load[0])
        self.C, self.wanted = np.eye(count, 2 * count + 4), 0.4 * size
        self.over, self.under = np.zeros(count), random.uniform(10, 40, count)


class Springs(Linear):
    """Masses on springs. Motors act on some, and a gust on one."""

    def draw_from(self, random):
        count, self.horizon = random.integers(2, 7), int(random.integers(6, 10))
        motors, stiffness = np.unique(random.integers(0, count, 1 + count // 2)), random.uniform(0.5, 1.5)
        rates = np.zeros((2 * count + len(motors) + 1,) * 2)
        rates[:count, count : 2 * count] = np.eye(count)
        rates[count : 2 * count, :count] = stiffness * (np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count))
        rates[count + motors, 2 * count + np.arange(len(motors))], rates[count + random.integers(count), -1] = 1, 0.3
        motion = torch.matrix_exp(torch.tensor(0.5 * rates)).numpy()[: 2 * count]
        self.A, self.B, self.E = np.split(motion, [2 * count, -1], axis=1)
        self.drift, self.price, self.low, self.high = 0.0, 0.0, -1.0, 1.0
        self.C, self.wanted = np.eye(len(rates) - 1), np.zeros(len(rates) - 1)
        self.over = self.under = np.append(np.ones(2 * count), np.full(len(motors), 0.2))
        is_fixed = random.random() < 0.5
        self.first, self.spread = is_fixed * random.uniform(-1, 1, 2 * count), 1.0 - is_fixed


class Pipeline(Limited, Budgeted, Linear):
    """Stages in series, each some rounds from the one before it. A stage can ship only what it holds."""

    def draw_from(self, random):
        stages, self.horizon, self.budget = (
            random.integers(2, 5),
            int(random.integers(7, 10)),
            int(random.integers(2, 5)),
        )
        ends = np.cumsum(1 + random.integers(1, 4, stages))
        size, stocks = ends[-1], ends - 1  # A stage's entries are its goods on the way, and then its stock.
        demand = 30 * _seasons(random, self.horizon, 1)[:, 0]
        self.A, self.B = np.eye(size, k=-1), np.zeros((size, stages))
        self.A[:, stocks] = np.eye(size)[:, stocks]
        self.B[np.append(0, ends[:-1]), range(stages)], self.B[stocks[:-1], range(1, stages)] = 1, -1
        self.drift = -demand[:, None] * np.eye(size)[-1]
        self.E = 0.4 * self.drift[:, :, None]
        self.high, self.price = 70.0, np.append(random.uniform(1, 3), np.full(stages - 1, 0.2))
        self.G, self.H, self.h = np.eye(size)[stocks[:-1]], -np.eye(stages)[1:], np.zeros(stages - 1)
        self.C, self.wanted = np.eye(size, size + stages)[stocks], np.zeros(stages)
        self.over, self.under = np.linspace(0.4, 2, stages), np.full(stages, random.uniform(8, 20))
        self.first = random.uniform(25, 40, size)


class Network(Limited, Linear):
    """Tanks on a ring of pipes, each with a band to stay in. A contract fixes the sum of what two wells give."""

    def draw_from(self, random):
        count, self.horizon = random.integers(4, 11), int(random.integers(4, 6))
        demand, wells = random.uniform(5, 15, count) * _seasons(random, self.horizon, count), [0, count // 2]
        self.A = np.diag(random.uniform(0.95, 1, count))
        self.B = np.column_stack([np.roll(np.eye(count), 1, axis=0) - np.eye(count), np.eye(count)[:, wells]])
        self.drift, self.E = -demand, -0.3 * demand[:, :, None] * random.dirichlet([0.4, 0.4], count)
        total, is_well = demand.sum(axis=1).mean(), np.append(np.zeros(count), [1, 1])
        self.low, self.high = -0.3 * total * (1 - is_well), 0.3 * total + 0.5 * total * is_well
        self.price = is_well * random.uniform(0.2, 0.6, count + 2) * _seasons(random, self.horizon, count + 2)
        self.G, self.H, self.h = np.zeros((2, count)), np.vstack([is_well, -is_well]), np.array([-total, total])
        tanks, pipes = np.eye(count, 2 * count + 2), np.eye(count, 2 * count + 2, count)
        self.C, self.wanted = np.vstack([tanks, tanks, pipes]), np.repeat([15.0, 25, 0], count)
        self.over, self.under = np.repeat([0, 2, 0.15], count), np.repeat([5, 0, 0.15], count)
        self.first, self.spread = random.uniform(14, 26, count), 6.0 * (random.random() < 0.5)


class Platoon(Linear):
    """Cars behind one that brakes and speeds up. Each has a gap, a relative speed and an engine that lags."""

    def draw_from(self, random):
        count, self.horizon, lag = random.integers(2, 7), int(random.integers(6, 10)), random.uniform(0.2, 0.6)
        one, ahead = np.eye(count), np.eye(count, k=-1) - np.eye(count)
        self.A = np.block([[one, 0.5 * one, 0 * one], [0 * one, one, 0.5 * ahead], [0 * one, 0 * one, lag * one]])
        self.B, self.E = np.vstack([0 * one, 0 * one, (1 - lag) * one]), 0.4 * np.eye(3 * count)[:, [count]]
        self.drift, self.price, self.low, self.high = 0.0, 0.0, -2.0, 1.5
        self.C, self.wanted = np.delete(np.eye(4 * count), np.s_[2 * count : 3 * count], axis=0), np.zeros(3 * count)
        self.over, self.under = np.repeat([1, 0.5, 0.2], count), np.repeat([3, 0.5, 0.2], count)
        is_fixed = random.random() < 0.5
        self.first, self.spread = is_fixed * random.uniform(-1, 1, 3 * count), 1.0 - is_fixed


class Rooms(Limited, Budgeted, Linear):
    """Rooms in a row, each with a radiator that lags and a band to stay in. One boiler meets a few cold spells."""

    def draw_from(self, random):
        count, self.horizon, self.budget = random.integers(2, 7), int(random.integers(6, 9)), int(random.integers(2, 5))
        one, leak = np.eye(count), random.uniform(0.08, 0.2, count)
        walls = 0.1 * (np.eye(count, k=1) + np.eye(count, k=-1))
        self.A = np.block([[one - np.diag(leak + walls.sum(axis=1)) + walls, one], [0 * one, 0.4 * one]])
        self.B, exposed = np.vstack([0 * one, 0.6 * one]), np.append(leak, np.zeros(count))
        self.drift, self.E = 6 * _seasons(random, self.horizon, 1) * exposed, -7 * exposed[:, None]
        self.high, self.price = 30 * leak, _seasons(random, self.horizon, 1)
        self.G, self.H, self.h = np.zeros((1, 2 * count)), -np.ones((1, count)), np.array([19 * leak.sum()])
        self.C, self.wanted = np.tile(np.eye(count, 3 * count), (2, 1)), np.repeat([20.0, 22], count)
        self.over, self.under = np.repeat([0, 1.0], count), np.append(random.uniform(2, 8, count), np.zeros(count))
        self.first = np.append(random.uniform(19, 22, count), 14 * leak)
        self.spread = np.repeat([1.5, 0], count) * (random.random() < 0.4)


class Poles(Linear):
    """Upright poles that springs join, each with a motor at its foot. Left alone they fall. One wind meets all."""

    def draw_from(self, random):
        count, self.horizon = random.integers(2, 6), int(random.integers(6, 10))
        springs, rates = 0.4 * (np.eye(count, k=1) + np.eye(count, k=-1)), np.zeros((3 * count + 1,) * 2)
        falling = np.diag(random.uniform(0.5, 1.5, count) - springs.sum(axis=1)) + springs
        rates[:count, count : 2 * count] = np.eye(count)
        rates[count : 2 * count] = np.column_stack([falling, 0 * springs, np.eye(count), random.uniform(0, 0.5, count)])
        motion = torch.matrix_exp(torch.tensor(0.4 * rates)).numpy()[: 2 * count]
        self.A, self.B, self.E = np.split(motion, [2 * count, -1], axis=1)
        self.drift, self.price, self.low, self.high = 0.0, 0.0, -2.0, 2.0
        self.C, self.wanted = np.eye(3 * count), np.zeros(3 * count)
        self.over = self.under = np.repeat([2, 0.5, 0.2], count)
        is_fixed = random.random() < 0.5
        self.first, self.spread = is_fixed * random.uniform(-0.5, 0.5, 2 * count), 0.5 * (1 - is_fixed)


TUNED_ON, KEPT_OUT = (Items, Cascade, Springs, Platoon), (Pipeline, Network, Rooms, Poles)


def tree_value(game, start):
    """Of a `Linear` game from one start, with an action for each node of the tree of the follower's vertices."""
    import cvxpy

    value = cvxpy.Variable()
    states, costs = (start.double().numpy()[: len(game.A)] / game.units)[None], np.zeros(1)
    budgets, rules = [game.budget], []
    for round in range(game.horizon):
        actions = cvxpy.Variable((len(budgets), game.B.shape[1]))
        rules += [actions >= game.low[None], actions <= game.high[None]]
        rules += [states @ game.G.T + actions @ game.H.T + game.h[None] >= 0] if len(game.h) else []
        branches = [(node, *each) for node, budget in enumerate(budgets) for each in game.replies(budget)]
        parents, replies, budgets = (list(each) for each in zip(*branches, strict=True))
        pushed = (
            (states @ game.A.T + actions @ game.B.T)[parents] + game.drift[round] + np.array(replies) @ game.E[round].T
        )
        states, spills = cvxpy.Variable(pushed.shape), np.isfinite(game.top)
        rules += [states[:, ~spills] == pushed[:, ~spills], states <= pushed]
        rules += [states[:, spills] <= game.top[None, spills]] if spills.any() else []
        z = cvxpy.hstack([states, actions[parents]]) @ game.C.T - game.wanted[None]
        paid = cvxpy.maximum(z @ np.diag(game.over), -z @ np.diag(game.under))
        costs = costs[parents] + actions[parents] @ game.price[round] + cvxpy.sum(paid, axis=1)
    with np.errstate(invalid="ignore"):
        return game.money * cvxpy.Problem(cvxpy.Minimize(value), [*rules, costs <= value]).solve(solver="HIGHS")


@torch.no_grad()
def vertex_worst_cases(game, leader, starts):
    """Of `leader(states, round)` from each start, over every sequence of the follower's vertices.

    The follower's box has the ends 0 or ±1, and any constraint is a whole budget.
    """
    low, high = (np.broadcast_to(each, game.follower_actions.size) for each in game.follower_actions.bounds)
    has_budget = type(game).constraint is not Game.constraint
    ends = (sorted({one, other, *[0.0] * bool(has_budget)}) for one, other in zip(low, high, strict=True))
    replies = torch.tensor(list(itertools.product(*ends))).float()
    state, origin, total = starts, torch.arange(len(starts)), torch.zeros(len(starts), dtype=torch.float64)
    for round in range(game.horizon):
        action = leader(state, round)
        parent, reply = torch.cartesian_prod(torch.arange(len(state)), torch.arange(len(replies))).T
        is_feasible = (game.constraint(state[parent], action[parent], replies[reply]) >= 0).all(dim=1)
        parent, reply = parent[is_feasible], reply[is_feasible]
        rounds = [torch.full_like(parent, round)] * ("round" in game.step.__code__.co_varnames)
        state, cost, _ = game.step(state[parent], action[parent], replies[reply], None, *rounds)
        origin, total = origin[parent], total[parent] + game.discount**round * cost
    return torch.full((len(starts),), -np.inf, dtype=torch.float64).scatter_reduce(0, origin, total, "amax")


def evolved_worst_cases(game, leader, starts, population=600, generations=40):
    """The same over sequences anywhere in the follower's box, by evolution. A network may do worst between vertices.

    A reply is scaled down to the budget that is left, which is the last entry of the state.
    """
    low, high = game.follower_actions.box()
    has_budget, generator = type(game).constraint is not Game.constraint, torch.Generator().manual_seed(0)
    shape = len(starts), population, game.horizon, len(low)

    def uniform(*sizes):
        return torch.rand(sizes, generator=generator)

    def returns(sequences):
        state, total = starts.repeat_interleave(population, 0), 0
        for round, reply in enumerate(sequences.flatten(0, 1).unbind(1)):
            if has_budget:
                reply = reply * (state[:, -1:].relu() / (reply.abs().sum(1, keepdim=True) + 1e-6)).clamp(max=1)
            rounds = [torch.full((len(state),), round)] * ("round" in game.step.__code__.co_varnames)
            state, cost, _ = game.step(state, leader(state, round), reply, None, *rounds)
            total = total + game.discount**round * cost
        return total.view(shape[:2])

    sequences = (low + (high - low) * (2 * uniform(*shape) - 0.5)).clamp(low, high)
    sequences = sequences * (uniform(*shape) < uniform(*shape[:2], 1, 1)) if has_budget else sequences
    for _ in range(generations):
        best = returns(sequences).topk(population // 6, dim=1)
        kept = sequences[torch.arange(len(starts))[:, None], best.indices]
        steps = (high - low) * torch.randn(shape, generator=generator) * uniform(*shape[:2], 1, 1) ** 2
        mutated = kept.repeat(1, 6, 1, 1) + steps * (uniform(*shape) < uniform(*shape[:2], 1, 1) ** 2)
        sequences = torch.cat([kept, mutated[:, population // 6 :].clamp(low, high)], dim=1)
    return best.values[:, 0].double()
