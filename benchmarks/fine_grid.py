"""An independent judge for games of one or two state dimensions: backward induction on a fine, even grid.

It shares no code with the product's own grid, and meets a run's players only through `Policies`.
"""

import numpy as np
import torch

from ray_stackelberg.rollouts.draws import generator_for


class FineGrid:
    """`box` has the state's two corners. `reach` gives those of an action that has no bounds."""

    def __init__(self, game, box, nodes, leads, replies, reach=None):
        self.game, self.shape = game, tuple(nodes)
        self.low, self.high = (torch.tensor(corner, dtype=torch.float32) for corner in box)
        self.states = lattice(self.low, self.high, nodes)
        boxes = reach or [space.box() for space in (game.leader_actions, game.follower_actions)]
        self.leads = lattice(*boxes[0], [leads])
        self.replies = lattice(*boxes[1], [replies] * game.follower_actions.size)
        points, weights = np.polynomial.hermite_e.hermegauss(9 if game.noise_size else 1)
        self.chances = list(zip(points, weights / weights.sum(), strict=True))
        self.starts = game.start(20_000, generator_for("fine grid"))

    def at(self, values, states):
        place = 2 * (states - self.low) / (self.high - self.low) - 1
        place = torch.nn.functional.pad(place, (0, 2 - place.shape[1])).flip(1)
        table = values.view(1, 1, self.shape[0], -1)
        return torch.nn.functional.grid_sample(
            table, place[None, None], padding_mode="border", align_corners=True
        ).flatten()

    def payoff(self, values, states, a, b):
        total = 0
        for point, weight in self.chances:
            after, reward, ended = self.game.step(states, a, b, torch.full((len(states), self.game.noise_size), point))
            total += weight * (
                reward + self.game.discount * self.at(values, after) * (1 if ended is None else ended == 0)
            )
        return total

    def holds(self, states, a, b):
        return (self.game.constraint(states, a, b) >= 0).all(dim=1)

    def feasible_replies(self, a):
        """The lattice's feasible actions, and for each other one the edge on its way to the nearest that is."""
        count, states = len(self.replies), self.states.repeat_interleave(len(self.replies), 0)
        a, outside = a.repeat_interleave(count, 0), self.replies.repeat(len(self.states), 1)
        fine = self.holds(states, a, outside).view(-1, count)
        scaled = self.replies / (self.replies.amax(0) - self.replies.amin(0))
        nearest = (torch.cdist(scaled, scaled)[None] + 1e3 * ~fine[:, None]).argmin(dim=2).flatten()
        inside = self.replies[nearest]
        for _ in range(14):
            middle = (inside + outside) / 2
            good = self.holds(states, a, middle)[:, None]
            inside, outside = middle.where(good, inside), outside.where(good, middle)
        return states, a, inside

    def induce(self, backup):
        values = torch.zeros(len(self.states))
        for round in reversed(range(self.game.horizon)):
            values = backup(values, round)
        return float(self.at(values, self.starts).double().mean())

    def conceded_by_leader(self, policies):
        def backup(values, round):
            rows = self.feasible_replies(policies.leader(self.states, round=round))
            return self.payoff(values, *rows).view(len(self.states), -1).amax(dim=1)

        return self.induce(backup)

    def held_by_follower(self, policies, zooms=0):
        """The follower's return against the best leader, and the share of its answers that are infeasible.

        The leader's best action is often at a kink, so each of the `zooms` tries closer around the best so far.
        """
        broken = []

        def best_of(options, values, round):
            states, a = self.states.repeat(len(options), 1), torch.cat(options)
            b = policies.follower(states, a, round=round)
            broken.append(1 - float(self.holds(states, a, b).double().mean()))
            least, chosen = self.payoff(values, states, a, b).view(len(options), -1).min(dim=0)
            return least, torch.stack(options)[chosen, torch.arange(len(chosen))]

        def backup(values, round):
            options = [policies.leader(self.states, round=round), *(a.expand(len(self.states), -1) for a in self.leads)]
            (least, best), step = best_of(options, values, round), self.leads[1] - self.leads[0]
            for _ in range(zooms):
                around = [(best + step * third / 3).clamp(self.leads[0], self.leads[-1]) for third in range(-2, 3)]
                (least, best), step = best_of(around, values, round), step / 3
            return least

        return self.induce(backup), float(np.mean(broken))


def lattice(low, high, counts):
    axes = [
        torch.linspace(float(first), float(last), count) for first, last, count in zip(low, high, counts, strict=True)
    ]
    return torch.cartesian_prod(*axes).view(-1, len(axes))
