"""Exact players for the games of `wide_games.py`. They share no code with the product.

Each solver has `starts`, `leader(state, round)` and `follower(state, a, round)`. The follower is exact after any move.
"""

import itertools
from pathlib import Path

import numpy as np
import scipy.sparse as sparse
import torch
from scipy.optimize import linprog
from torch.nn.functional import grid_sample, pad

STARTS = 600


class Solver:
    def __init__(self, game, starts=STARTS):
        self.game, self.starts = game, game.start(starts, torch.Generator().manual_seed(123))
        self.broken = 0

    def play(self, leader, follower):
        """The mean return. Every pair of players meets the same noise."""
        game, state, total, generator = self.game, self.starts, 0, torch.Generator().manual_seed(5)
        for round in range(game.horizon):
            a = leader(state, round)
            b = follower(state, a, round)
            self.broken += int((game.constraint(state, a, b) < -1e-4).any(dim=1).sum()) * (follower != self.follower)
            state, reward, _ = game.step(state, a, b, torch.randn(len(state), game.noise_size, generator=generator))
            total += game.discount**round * float(reward.double().mean())
        return total

    def value(self):
        return self.play(self.leader, self.follower)

    def conceded_by(self, leader):
        return self.play(leader, self.follower)

    def held_by(self, follower):
        return self.play(self.leader, follower)


class Riccati(Solver):
    def __init__(self, game):
        super().__init__(game)
        a, b, c = (each.double() for each in (game.A, game.B, game.C))
        both, later = torch.cat([b, c], dim=1), torch.zeros_like(a)
        price = torch.cat([torch.ones(b.shape[1]), -torch.ones(c.shape[1])]).diag().double()
        self.gains, self.replies = [], []
        for _ in range(game.horizon):
            later = game.discount * later
            curvature = torch.eye(c.shape[1]) - c.T @ later @ c
            assert torch.linalg.eigvalsh(curvature).min() > 0, "The follower's gain has no bound."
            gain = -torch.linalg.solve(price + both.T @ later @ both, both.T @ later @ a)
            self.gains.insert(0, gain[: b.shape[1]].float())
            self.replies.insert(0, torch.linalg.solve(curvature, c.T @ later).float())
            later = torch.eye(len(a)) + a.T @ later @ a + a.T @ later @ both @ gain

    def leader(self, state, round):
        return (state @ self.gains[round].T).clamp(*self.game.leader_actions.bounds)

    def follower(self, state, a, round):
        reply = (state @ self.game.A.T + a @ self.game.B.T) @ self.replies[round].T
        return reply.clamp(*self.game.follower_actions.bounds)


class ClosedBudgets(Solver):
    def leader(self, state, round):
        slope = 0.0
        for _ in range(self.game.horizon - 1 - round):
            slope = 1 + 0.6 * self.game.discount * slope
        return ((1 - self.game.discount * slope * (self.game.effect - 0.1)) / 2).expand(len(state), -1)

    def follower(self, state, a, round):
        return (state - a) @ self.game.uses.inverse()


class Lines(Solver):
    """For a game that is independent games of one state each, seen through a matrix. Its costs are convex in the
    follower's action, so that is at an end of its range.
    """

    NODES, MOVES = 1001, 1201

    def __init__(self, game, low, high):
        super().__init__(game)
        self.line = torch.linspace(low, high, self.NODES)
        self.moves = torch.linspace(*game.leader_actions.bounds, self.MOVES)
        self.values = [torch.zeros(self.NODES, game.leader_actions.size)]
        for _ in range(game.horizon):
            nodes = self.line[:, None].expand_as(self.values[0])
            self.values.insert(0, self.best_move(nodes, self.values[0])[0])

    def q(self, x, a, later):
        """Of each end, `[2, ..., parts]`, and those ends."""
        ends = torch.stack(torch.broadcast_tensors(*self.ends(x, a)))
        after, cost = self.parts(x, a, ends)
        place = ((after - self.line[0]) / (self.line[1] - self.line[0])).clamp(0, self.NODES - 1.001)
        below, part = place.long(), torch.arange(later.shape[1])
        return cost + self.game.discount * later[below, part].lerp(later[below + 1, part], place - below), ends

    def best_move(self, x, later):
        """The best of a coarse line of moves, and then of a fine one around it."""
        coarse = self.moves[::20, None, None]
        best = coarse.flatten()[self.q(x, coarse.expand(-1, *x.shape), later)[0].amax(dim=0).argmin(dim=0)]
        fine = (best + (self.moves[1] - self.moves[0]) * torch.arange(-20, 20.1, 0.5)[:, None, None]).clamp(
            *self.moves[[0, -1]]
        )
        value, best = self.q(x, fine, later)[0].amax(dim=0).min(dim=0)
        return value, fine.gather(0, best[None])[0]

    def leader(self, state, round):
        return self.best_move(self.separated(state), self.values[round + 1])[1]

    def follower(self, state, a, round):
        q, ends = self.q(self.separated(state), a, self.values[round + 1])
        return ends[0].where(q[0] >= q[1], ends[1])


class Shops(Lines):
    def __init__(self, game):
        super().__init__(game, -30, 70)

    def separated(self, books):
        return books @ self.game.parts

    def ends(self, stock, order):
        return torch.tensor(5.0), (10 + 0.3 * (stock.relu() + order)).clamp(max=40)

    def parts(self, stock, order, demand):
        after = (stock + order - demand).clamp(-30, 70)
        return after, 0.2 * order + 0.5 * after.relu() + self.game.shortage * (-after).relu()


class Heaters(Lines):
    def __init__(self, game):
        self.parts = game.parts
        super().__init__(game, 0, 400)

    def separated(self, sensors):
        return sensors @ self.game.unblend

    def ends(self, temperature, heat):
        return -self.game.limit(heat).sqrt(), self.game.limit(heat).sqrt()


class GustTree(Solver):
    """`Masses` is convex in the gust, so a linear program over the tree of its two ends solves each start."""

    def __init__(self, game, folder="runs/wide"):
        super().__init__(game, 12)
        self.gust = game.follower_actions.bounds[1]
        if not (path := Path(folder, "masses.pt")).exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            torch.save([self.solved(start.double().numpy()) for start in self.starts], path)
        values, plans = zip(*torch.load(path), strict=True)
        self.mean_value, self.plans = float(np.mean(values)), torch.stack(plans)

    def solved(self, start):
        """Node n has the children 2n + 1 and 2n + 2. The unknowns are each inner node's motors, each child's state,
        the sizes of both, and each node's worst cost from there on.
        """
        inner = 2**self.game.horizon - 1
        children, motion = 2 * inner, self.game.motion.double().numpy().T
        parent = sparse.kron(sparse.eye(inner), np.ones((2, 1)), "csr")
        inner_child = sparse.eye(inner, children, k=-1)  # Picks each inner node but the root from among the children.
        eye = sparse.eye
        sizes = [2 * inner, 6 * children, 2 * inner, 6 * children, inner]

        def rows(*parts):
            count = next(part.shape[0] for part in parts if part is not None)
            return sparse.hstack(
                [
                    sparse.csr_matrix((count, size)) if part is None else part
                    for part, size in zip(parts, sizes, strict=True)
                ]
            )

        moved = eye(6 * children) - sparse.kron(parent @ inner_child, motion[:, :6])
        dynamics = rows(-sparse.kron(parent, motion[:, 6:8]), moved, None, None, None)
        pushes = np.tile(np.outer([-self.gust, self.gust], motion[:, 8]), (inner, 1))
        pushes[:2] += motion[:, :6] @ start
        limits = [rows(sign * eye(sizes[0]), None, -eye(sizes[0]), None, None) for sign in (1, -1)]
        limits += [rows(None, sign * eye(sizes[1]), None, -eye(sizes[1]), None) for sign in (1, -1)]
        costs = 0.2 * sparse.kron(parent, np.ones((1, 2))), sparse.kron(eye(children), np.ones((1, 6)))
        limits = sparse.vstack([*limits, rows(None, None, *costs, inner_child.T - parent)])
        objective = np.zeros(sum(sizes))
        objective[-inner] = 1
        bounds = [(-1, 1)] * sizes[0] + [(None, None)] * sum(sizes[1:])
        found = linprog(objective, limits, np.zeros(limits.shape[0]), dynamics, pushes.ravel(), bounds, "highs-ipm")
        return float(found.fun), torch.tensor(found.x[: sizes[0]]).view(inner, 2).float()

    def value(self):
        return self.mean_value

    def conceded_by(self, leader):
        """The worst of all sequences of ends."""
        gusts = torch.tensor(list(itertools.product([-self.gust, self.gust], repeat=self.game.horizon)))
        state, total = self.starts.repeat_interleave(len(gusts), dim=0), 0
        for round, gust in enumerate(gusts.repeat(len(self.starts), 1).T):
            state, reward, _ = self.game.step(state, leader(state, round), gust[:, None], None)
            total = total + reward
        return float(total.view(len(self.starts), -1).amax(dim=1).mean())

    def held_by(self, follower):
        """A gust between the ends is a mix of them, and the leader plays the same mix of the tree's plans."""
        state, mix, total = self.starts, torch.ones(len(self.starts), 1), 0
        for round in range(self.game.horizon):
            a = (mix[:, :, None] * self.plans[:, 2**round - 1 : 2 ** (round + 1) - 1]).sum(dim=1)
            b = follower(state, a, round)
            upper = (b / self.gust + 1) / 2
            mix = torch.stack([mix * (1 - upper), mix * upper], dim=2).flatten(1)
            state, reward, _ = self.game.step(state, a, b, None)
            total += float(reward.mean())
        return total


class Months:
    """For `Stock`: backward induction over stock and budget against a frozen player. Its value is 11,715."""

    broken = 0

    def __init__(self, game):
        self.game = game

    def value(self):
        return 11_715.0

    def _induce(self, shape, backup):
        nodes = torch.cartesian_prod(torch.linspace(0, 150, shape[0]), torch.linspace(0, self.game.budget, shape[1]))
        values = torch.zeros(shape)

        def later(state):
            place = (2 * state[:, :2] / nodes[-1] - 1).flip(1)
            return grid_sample(values[None, None], place[None, None], padding_mode="border", align_corners=True)[
                0, 0, 0
            ]

        def q(state, order, deviation):
            after, cost, _ = self.game.step(state, order, deviation, None)
            return cost + later(after)

        for month in reversed(range(self.game.horizon)):
            values = backup(pad(nodes, (0, 1), value=month), month, q).view(shape)
        return float(later(self.game.start(1, None)))

    def conceded_by(self, leader):
        def backup(state, month, q):
            order, left = leader(state, month), state[:, 1:2]
            return torch.stack([q(state, order, each.clamp(-left, left)) for each in torch.linspace(-1, 1, 41)]).amax(0)

        return self._induce((151, 61), backup)

    def held_by(self, follower):
        def backup(state, month, q):
            orders = [torch.full((len(state), 1), float(each)) for each in range(0, 91, 2)]
            return torch.stack([q(state, order, follower(state, order, month)) for order in orders]).amin(0)

        return self._induce((76, 13), backup)


class Winds:
    """For `Drone`, which has no exact solver: a search over corners of the wind that change every few rounds."""

    CORNERS = torch.tensor([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])

    def __init__(self, game):
        self.game, self.starts = game, game.start(300, torch.Generator().manual_seed(123))

    def _returns(self, leader, plans):
        """`plans` `[horizon, corners, starts]` holds the number of a corner."""
        state, total, is_live = self.starts.repeat(len(self.CORNERS), 1), 0, torch.tensor(True)
        for round, corners in enumerate(plans.flatten(1)):
            after, cost, crashed = self.game.step(state, leader(state, round), self.CORNERS[corners], None)
            total, is_live = total + self.game.discount**round * cost * is_live, is_live & ~crashed
            state = after.where(is_live[:, None], state)
        return total.view(plans.shape[1:])

    def conceded_by(self, leader):
        plan = torch.zeros(self.game.horizon, len(self.starts), dtype=torch.long)
        worst = torch.full((len(self.starts),), -torch.inf)
        for change in range(0, self.game.horizon, 4):
            plans = plan[:, None].repeat(1, len(self.CORNERS), 1)
            plans[change:] = torch.arange(len(self.CORNERS))[:, None]
            found, corner = self._returns(leader, plans).max(dim=0)
            plan[change:] = corner.where(found > worst, plan[change:])
            worst = worst.maximum(found)
        return float(worst.mean())

    def drift(self, leader):
        """With no wind: how far it strays from the middle, where it begins at rest."""
        states = [torch.zeros(1, 4)]
        for round in range(self.game.horizon):
            states.append(self.game.step(states[-1], leader(states[-1], round), torch.zeros(1, 2), None)[0])
        return float(torch.cat(states)[:, :2].norm(dim=1).max())


SOLVERS = {
    "Warehouses": Shops,
    "Masses": GustTree,
    "Saturated": Riccati,
    "Budgets": ClosedBudgets,
    "Ovens": Heaters,
    "Chain": Riccati,
    "Delayed": Riccati,
    "Stock": Months,
    "Arm": Riccati,
    "Rotors": Riccati,
    "Kilns": Heaters,
}
