"""Who wins the Dubins-car game: exact backward induction with both cars on a lattice.

    pip install numba; python benchmarks/lattice.py [--cells 8] [--capture-radius 0.3]

Each move is rounded to a lattice with `cells` points to a unit of length. Some lattices round far better than
others: 24 keeps speeds within 3% and headings within 1 degree, and needs 7 GB.
"""

import argparse
from collections import defaultdict

import numpy as np
from numba import njit
from shared import row

from ray_stackelberg_envs.reach_avoid import ReachAvoid


class Lattice:
    """A car's site is `12 · point + heading`. A set of the leader's sites is rows of 64 bits along x."""

    def __init__(self, game, cells):
        self.headings = headings = round(360 / game.turn_degrees)
        edge, angles = round(game.arena * cells), np.arange(headings) * game.turn
        steps = np.rint(game.speed * cells * np.stack([np.cos(angles), np.sin(angles)], axis=1)).astype(int)
        # If every move keeps the parity of x + y, half of the points are never visited.
        stride = 1 if (steps.sum(axis=1) % 2).any() else 2
        grid = np.mgrid[-edge : edge + 1, -edge : edge + 1].reshape(2, -1).T
        points = grid[grid.sum(axis=1) % stride == 0]
        number = np.zeros((2 * edge + 1,) * 2, int)
        number[*(points + edge).T] = np.arange(len(points))
        self.points = points / cells

        point, self.heading = np.repeat(points, headings, axis=0), np.tile(np.arange(headings), len(points))
        moves = []
        for turn in (-1, 0, 1):
            heading = (self.heading + turn) % headings
            free = point + steps[heading]
            inside = free.clip(-edge, edge)
            heading = np.where(free[:, 0] != inside[:, 0], headings // 2 - heading, heading)
            heading = np.where(free[:, 1] != inside[:, 1], -heading, heading)
            moves.append(number[*(2 * inside - free + edge).T] * headings + heading % headings)
        self.moves = np.array(moves, np.uint32)

        word, self.bit = np.divmod((point[:, 0] + edge) // stride, 64)
        self.row = ((point[:, 1] + edge) * (word.max() + 1) + word) * headings + self.heading

    def shifts(self):
        """The leader's moves as `(row, action, row moved to, shift)`, and the bits that each one serves."""
        masks = defaultdict(int)
        for action, to in enumerate(self.moves):
            for start, end, bit, end_bit in zip(self.row, self.row[to], self.bit, self.bit[to], strict=True):
                masks[start, action, end, end_bit - bit] |= 1 << int(bit)
        keys = sorted(masks)
        return np.array(keys), np.array([masks[key] for key in keys], np.uint64)

    def clear_of(self, radius):
        """For each row of heading 0 and each follower's point, the leader's sites that do not capture it."""
        clear = np.zeros((self.row.max() // self.headings + 1, len(self.points)), np.uint64)
        first = slice(None, None, self.headings)
        for point, at, bit in zip(self.points, self.row[first] // self.headings, self.bit[first], strict=True):
            clear[at, np.hypot(*(self.points - point).T) >= radius] |= np.uint64(1 << int(bit))
        return clear


@njit
def one_more_round(wins, replies, moves, shifts, masks, clear, in_target, headings):
    """`wins[row, follower's site]` holds the leader's sites against which the follower forces a win."""
    sites = wins.shape[1]
    for at in range(len(wins)):
        arrived = wins[at]
        for point in range(len(in_target)):
            safe = clear[at // headings, point]
            for site in range(point * headings, (point + 1) * headings):
                arrived[site] = safe if in_target[point] else safe & arrived[site]
        for site in range(sites):
            replies[at, site] = arrived[moves[0, site]] | arrived[moves[1, site]] | arrived[moves[2, site]]
        arrived[:] = ~np.uint64(0)
    for index in range(len(shifts)):
        at, _, to, shift = shifts[index]
        down, up, others = np.uint64(max(shift, 0)), np.uint64(max(-shift, 0)), ~masks[index]
        for site in range(sites):
            wins[at, site] &= (replies[to, site] >> down << up) | others


def shares_won(game, cells):
    """After each round, the share of starts from which the follower can force a win."""
    lattice = Lattice(game, cells)
    headings, (x, y) = lattice.headings, lattice.points.T
    in_target = np.hypot(x - game.target[0], y - game.target[1]) <= game.target_radius
    *position, heading = game.leader_start
    leader = np.hypot(*(lattice.points - position).T).argmin() * headings + round(heading / game.turn) % headings
    (left, right), (low, high) = game.follower_start_x, game.follower_start_y
    starts = np.flatnonzero((x >= left) & (x <= right) & (y >= low) & (y <= high)) * headings
    starts += round(game.follower_start_heading / game.turn) % headings
    rules = lattice.moves, *lattice.shifts(), lattice.clear_of(game.capture_radius), in_target, headings
    wins, replies = np.zeros((2, lattice.row.max() + 1, len(lattice.row)), np.uint64)
    for _ in range(game.horizon):
        one_more_round(wins, replies, *rules)
        yield np.mean(wins[lattice.row[leader], starts] >> np.uint64(lattice.bit[leader]) & np.uint64(1))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cells", type=int, default=8)
    parser.add_argument("--capture-radius", type=float, default=ReachAvoid.capture_radius)
    options = parser.parse_args()
    row("rounds", "starts that the follower wins, %")
    for rounds, share in enumerate(shares_won(ReachAvoid(capture_radius=options.capture_radius), options.cells), 1):
        if rounds % 5 == 0:
            row(rounds, f"{100 * share:.1f}")
