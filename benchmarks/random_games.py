"""Small games drawn from a seed, each a mix of things that mislead a solver, and a reference that solves them.

A game has one real state x, in natural units in which both players' actions lie in [-1, 1]. `Reference` does dynamic
programming on a dense line of x. It knows each game's exact range of states, chances and vertices, and shares no code
with the product.
"""

import random
from itertools import pairwise
from statistics import NormalDist

import numpy as np
import torch

from ray_stackelberg import Continuous, Game, Step

MOTIONS = ("far target", "growth", "early ending", "regulation", "whole numbers", "still")
EXTRAS = ("rare loss", "peak", "jump", "vertex", "season", "odd units")
#: A reply is played from so many starts. Three whole-number starts share them equally.
STARTS = 150


class RandomGame(Game):
    """`motion` says how x moves and what it pays. Each of `extras` adds a term to the reward, or changes the units."""

    def __init__(self, seed=0):
        draw = random.Random(seed)
        self.motion = MOTIONS[seed % len(MOTIONS)]
        self.extras = tuple(sorted(draw.sample(EXTRAS, draw.randint(1, 3))))
        long = self.motion in ("far target", "growth", "early ending")
        self.horizon = draw.randint(12, 18) if long else draw.randint(2, 8)
        self.discount = draw.choice([1.0, 1.0, 0.97])
        self.goal = int(self.horizon * (0.6 if self.motion == "early ending" else 0.8)) - 0.5
        self.prize, self.rate = draw.uniform(5, 25), draw.uniform(0.2, 0.45)
        self.chance = 10 ** draw.uniform(-3, -1.5)
        self.threshold = NormalDist().inv_cdf(1 - self.chance)
        self.noise_size = draw.randint(1, 3) if "rare loss" in self.extras else 0
        direction = torch.tensor([draw.gauss(0, 1) for _ in range(self.noise_size)])
        self.direction = direction / direction.norm()
        self.peak, self.width = draw.uniform(-0.9, 0.9), draw.uniform(0.03, 0.08)
        self.jump, self.budget = draw.uniform(-0.6, 0.6), draw.uniform(-0.5, 0.5)
        self.season = torch.tensor([draw.uniform(-0.7, 0.7) for _ in range(self.horizon)])
        # For the state, each action and the reward: the size of a natural unit, and where 0 lies in such units.
        odd = "odd units" in self.extras
        self.units = [(10 ** draw.uniform(-3, 4), draw.uniform(-20, 20)) if odd else (1.0, 0.0) for _ in range(4)]
        self.leader_actions = Continuous(1, bounds=(self.shown(1, -1), self.shown(1, 1)))
        size = 3 if "vertex" in self.extras else 1
        self.follower_actions = Continuous(size, bounds=(self.shown(2, -1), self.shown(2, 1)))

    def shown(self, quantity, natural):
        return self.units[quantity][0] * (natural + self.units[quantity][1])

    def natural(self, quantity, shown):
        return shown / self.units[quantity][0] - self.units[quantity][1]

    def state_of(self, x, round):
        columns = [self.shown(0, x), round + 0 * x] if "season" in self.extras else [self.shown(0, x)]
        return torch.stack(columns, dim=1)

    def first_x(self, uniform):
        if self.motion == "whole numbers":
            return (3 * uniform).floor()
        return {"growth": 1 + uniform, "regulation": 4 * uniform - 2, "still": uniform}.get(self.motion, 0.3 * uniform)

    def start(self, count, generator):
        return self.state_of(self.first_x(torch.rand(count, generator=generator)), 0)

    def room(self, a):
        """The most that the follower's second and third actions may sum to."""
        return self.budget + 0.3 * a

    def constraint(self, state, a, b):
        if "vertex" not in self.extras:
            return state[:, :0]
        return self.room(self.natural(1, a)) - self.natural(2, b)[:, 1:].sum(dim=1, keepdim=True)

    def move(self, x, a, b):
        """The next x, the reward, and whether the game ends."""
        if self.motion == "far target":
            return x + b, 1 + a**2 - 0.1 * b**2 + self.prize * (x + b >= self.goal), None
        if self.motion == "growth":
            return x * (1 + self.rate * (b + 1) / 2), (1 - b) / 2 * x + a**2, None
        if self.motion == "early ending":
            return x + a + 0.2 * b, 3 + 0.2 * a**2 + 0 * x, x + a + 0.2 * b >= self.goal
        if self.motion == "regulation":
            return 0.9 * x + a + self.rate * b, 2 * (0.9 * x + a + self.rate * b).abs() + 0.3 * a**2, None
        if self.motion == "whole numbers":
            x = x.round() + (1.4 * b).round()
            return x, (x % 3 - 1 - a) ** 2 + 0.2 * x - 0.3 * b**2, None
        return x, 1 + (a - x) ** 2 - 0.5 * (b + 0.3) ** 2, None

    def play(self, x, round, a, b, struck):
        """One round in natural units. `struck` is 1 where the rare loss occurs, or else its chance, for the mean."""
        after, reward, ended = self.move(x, a, b[..., 0])
        if "rare loss" in self.extras:
            cover = (a + 1) / 2
            reward = reward + cover + 3 / self.chance * (1 - cover) ** 2 * struck
        if "peak" in self.extras:
            reward = reward + 1.5 * torch.exp(-(((b[..., 0] - self.peak) / self.width) ** 2))
        if "jump" in self.extras:
            reward = reward + 0.7 * (a > self.jump)
        if "vertex" in self.extras:
            reward = reward + 0.5 * b[..., 1] + b[..., 2]
        if "season" in self.extras:
            reward = reward + 0.5 * (a - self.season[round]).abs()
        return after, reward, ended

    def step(self, state, a, b, noise):
        round = state[:, -1].long() if "season" in self.extras else 0
        struck = (noise * self.direction).sum(dim=1) > self.threshold if self.noise_size else 0
        x, a, b = self.natural(0, state[:, 0]), self.natural(1, a[:, 0]), self.natural(2, b)
        after, reward, ended = self.play(x, round, a, b, struck)
        return Step(
            self.state_of(after, round + 1), self.shown(3, reward) if ended is None else self.scaled(reward), ended
        )

    def scaled(self, reward):
        """A constant would change a game that can end early, so such a game's rewards are only scaled."""
        return self.units[3][0] * reward

    def nodes(self, round, count):
        """Over all x that can occur in the round."""
        if self.motion == "whole numbers":
            return torch.arange(-round, 3 + round, dtype=torch.float64)
        if self.motion == "growth":
            return torch.from_numpy(np.geomspace(1, 2 * (1 + self.rate) ** round, count))
        settled = 2 * 0.9**round + (1 + self.rate) * (1 - 0.9**round) / 0.1
        low, high = {
            "far target": (-round, 0.3 + round),
            "early ending": (-1.2 * round, min(self.goal, 0.3 + 1.2 * round)),
            "regulation": (-settled, settled),
            "still": (0, 1),
        }[self.motion]
        return torch.linspace(low, high, count, dtype=torch.float64)

    def with_best_vertex(self, a, first):
        """The follower's whole action. The third entry pays most, so it takes what room there is."""
        a, first = torch.broadcast_tensors(a, first)
        if "vertex" not in self.extras:
            return first[..., None]
        third = (self.room(a) + 1).clamp(max=1)
        return torch.stack([first, self.room(a) - third, third], dim=-1)


def best_action(gain, rows, count, zooms, cuts=()):
    """`max_u gain(u)` over [-1, 1] for each row, and where. Each piece between the `cuts` is searched by itself."""
    most = best = None
    for low, high in pairwise([-1, *sorted(cut for cut in cuts if abs(cut) < 1), 1]):
        middle, half = (low + high) / 2, (high - low) / 2 - 1e-5 * bool(cuts)
        gains, at = _zoom(lambda u, m=middle, h=half: gain(m + h * u), rows, max(7, round(count * half)), zooms)
        best = middle + half * at if most is None else (middle + half * at).where(gains > most, best)
        most = gains if most is None else gains.maximum(most)
    return most, best


def _zoom(gain, rows, count, zooms):
    """A lattice of `count` over [-1, 1], then finer ones around the best."""
    tried, step = torch.linspace(-1, 1, count, dtype=torch.float64).expand(*rows, count), 2 / (count - 1)
    best = most = None
    for _ in range(1 + zooms):
        gains, index = gain(tried).max(dim=-1, keepdim=True)
        better = torch.ones_like(gains, dtype=torch.bool) if most is None else gains > most
        best = tried.gather(-1, index) if most is None else tried.gather(-1, index).where(better, best)
        most = gains if most is None else gains.maximum(most)
        tried, step = (best + step * torch.tensor([-2, -1, 1, 2]) / 3).clamp(-1, 1), step / 3
    return most[..., 0], best[..., 0]


class Reference:
    """Returns in the game's own units. A `leader` or a `follower` is a function as `Player.act` is."""

    def __init__(self, game):
        self.game = game

    def q(self, later, x, round, a, b):
        after, reward, ended = self.game.play(x, round, a, b, self.game.chance)
        after, reward = torch.broadcast_tensors(after, reward)
        value = torch.from_numpy(np.interp(after, *later))
        if ended is None:
            return self.game.shown(3, reward) + self.game.discount * value
        return self.game.scaled(reward) + self.game.discount * value * ~ended

    def induce(self, backup, count):
        """Backward induction by `backup(later, x, round)`: each round's nodes and values, and 0 after the last."""
        tables = [(np.zeros(1), np.zeros(1))]
        for round in reversed(range(self.game.horizon)):
            x = self.game.nodes(round, 2 + int((count - 2) * (1 if round and self.game.motion != "still" else 0.4)))
            tables.insert(0, (x.numpy(), backup(tables[0], x, round).numpy()))
        return tables

    def starts(self, count):
        return self.game.first_x((torch.arange(count, dtype=torch.float64) + 0.5) / count)

    def against(self, best_actions, count):
        """A frozen player's worst case as the induction predicts it, and as its reply earns it from even starts.

        `best_actions(later, x, round)` gives the value and both actions. Between nodes the prediction is wrong where
        the value jumps, while the play is exact, since x moves without chance.
        """
        game, x = self.game, self.starts(STARTS)
        tables = self.induce(lambda *arguments: best_actions(*arguments)[0], count)
        predicted, earned, going = np.interp(x, *tables[0]).mean(), 0.0, torch.ones_like(x, dtype=torch.bool)
        for round in range(game.horizon):
            _, a, b = best_actions(tables[round + 1], x, round)
            earned += game.discount**round * float((self.q(tables[-1], x, round, a, b) * going).mean())
            x, _, ended = game.move(x, a, b[:, 0])
            going = going if ended is None else going & ~ended
        return np.array([predicted, earned])

    def best_reply(self, later, x, round, a, count=81, zooms=5):
        def gain(b):
            return self.q(later, x[..., None], round, a[..., None], self.game.with_best_vertex(a[..., None], b))

        game, cuts = self.game, [-0.5 / 1.4, 0.5 / 1.4] * (self.game.motion == "whole numbers")
        cuts += [game.peak - 2 * game.width, game.peak + 2 * game.width] * ("peak" in game.extras)
        return best_action(gain, a.shape, count, zooms, cuts)

    def best_move(self, gain, rows, count):
        return best_action(gain, rows, count, 4, [self.game.jump] * ("jump" in self.game.extras))

    def solve(self, count):
        """The value; and for each round its nodes, the leader's best actions, and the best replies to 41 actions."""
        tables = []

        def backup(later, x, round):
            gain, a = self.best_move(lambda a: -self.best_reply(later, x[:, None], round, a, 41, 3)[0], x.shape, 21)
            some = torch.linspace(-1, 1, 41, dtype=torch.float64).expand(len(x), -1)
            tables.insert(0, (x, a, self.best_reply(later, x[:, None], round, some, 41, 3)[1]))
            return -gain

        return float(np.interp(self.starts(3000), *self.induce(backup, count)[0]).mean()), tables

    def conceded_by(self, leader, count):
        game = self.game

        def best_actions(later, x, round):
            a = game.natural(1, leader(game.state_of(x, round).float(), None, round).double())[:, 0]
            value, b = self.best_reply(later, x, round, a)
            return value, a, game.with_best_vertex(a, b)

        return self.against(best_actions, count)

    def held_by(self, follower, count, candidates=25):
        game = self.game

        def answers(x, round, a):
            states, moves = game.state_of(x.repeat_interleave(a.shape[1]), round), game.shown(1, a.reshape(-1, 1))
            return game.natural(2, follower(states.float(), moves.float(), round).double()).view(*a.shape, -1)

        def best_actions(later, x, round):
            gain, a = self.best_move(
                lambda a: -self.q(later, x[:, None], round, a, answers(x, round, a)), x.shape, candidates
            )
            return -gain, a, answers(x, round, a[:, None])[:, 0]

        return self.against(best_actions, count)
