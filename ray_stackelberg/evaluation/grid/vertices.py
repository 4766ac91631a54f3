"""The vertices of a follower's feasible set, where its best action lies whenever its payoff is convex.

They are exact where the constraints are linear, or are linear between the box's centre and its faces, as a budget on
absolute values is. Elsewhere they are near the boundary, and the projection takes them onto it.
"""

import itertools
from functools import cache

import torch
from torch import Tensor

from ...problem import Problem
from ...rows import TINY, repeated
from ...spaces.ranges import ActionRange

#: The most vertices of each of the two kinds that are tried at one state.
MOST_VERTICES = 48
#: Linear systems solved for one state. More constraints than this allows leave their crossings to the local search.
MOST_SYSTEMS = 300


class Vertices:
    def __init__(self, problem: Problem, actions: ActionRange) -> None:
        self.problem, self.actions, self.size = problem, actions, len(actions.scale)
        points, self.ends = _lattice(self.size)
        self.points = actions.low + (actions.high - actions.low) * points

    def __call__(self, state: Tensor, round: Tensor, leader_action: Tensor) -> Tensor:
        """`[n, count, size]`. A state with fewer than `count` has other actions in the spare places."""
        slack = self._slack(state, round, leader_action, self.points)
        found = [self._on_edges(slack)]
        if 0 < len(_active_sets(self.size, slack.shape[2])) <= MOST_SYSTEMS:
            found.append(self._of_several_constraints(state, round, leader_action))
        return self.actions.clamp(torch.cat(found, dim=1).nan_to_num(0))

    def _slack(self, state: Tensor, round: Tensor, leader_action: Tensor, points: Tensor) -> Tensor:
        states, rounds, moves = (repeated(each, len(points)) for each in (state, round, leader_action))
        return self.problem.constraint(states, rounds, moves, points.repeat(len(state), 1)).unflatten(
            0, (len(state), len(points))
        )

    def _on_edges(self, slack: Tensor) -> Tensor:
        """Where an edge of the lattice enters or leaves the set, with g taken as linear along the edge."""
        before, after = slack[:, self.ends[0]], slack[:, self.ends[1]]
        root = before / (before - after)
        enters = root.where(before < 0, 0).amax(dim=2)
        leaves = root.where(after < 0, 1).amin(dim=2)
        crosses = ~((before < 0) & (after < 0)).any(dim=2) & (enters <= leaves + 1e-6)
        share, wanted = (
            torch.cat([enters, leaves], dim=1),
            torch.cat([crosses & (enters > 0), crosses & (leaves < 1)], 1),
        )
        chosen = _first_wanted(wanted)
        start, end = (self.points[each[chosen % len(each)]] for each in self.ends)
        return start.lerp(end, share.gather(1, chosen).clamp(0, 1)[:, :, None])

    def _of_several_constraints(self, state: Tensor, round: Tensor, leader_action: Tensor) -> Tensor:
        """Where two or more linearised constraints meet, with bounds holding the remaining entries."""
        size, eye = self.size, torch.eye(self.size)
        centre, half = (self.actions.high + self.actions.low) / 2, (self.actions.high - self.actions.low) / 2
        slack = self._slack(state, round, leader_action, centre + half * torch.cat([torch.zeros(1, size), eye / 2]))
        # In units of the box, each constraint and each bound is `offset + slope · u >= 0`.
        slope, offset = 2 * (slack[:, 1:] - slack[:, :1]).mT, slack[:, 0]
        length = slope.norm(dim=2).clamp(min=TINY)
        slope = torch.cat([slope / length[:, :, None], torch.cat([eye, -eye]).expand(len(state), -1, -1)], dim=1)
        offset = torch.cat([offset / length, torch.ones(len(state), 2 * size)], dim=1)
        active = _active_sets(size, slack.shape[2])
        point = torch.linalg.solve_ex(slope[:, active], -offset[:, active, None]).result.squeeze(3)
        chosen = _first_wanted((offset[:, None] + point @ slope.mT >= -1e-3).all(dim=2))
        return centre + half * point.gather(1, chosen[:, :, None].expand(-1, -1, size))


def _first_wanted(wanted: Tensor) -> Tensor:
    """For each row, the columns that are True and then others, as many as the fullest row needs."""
    count = min(MOST_VERTICES, int(wanted.sum(dim=1).max()))
    return wanted.to(torch.uint8).argsort(dim=1, descending=True, stable=True)[:, :count]


@cache
@torch.inference_mode(False)
def _lattice(size: int) -> tuple[Tensor, Tensor]:
    """Points of [0, 1]^size, and the numbers of each edge's two ends, `[2, edges]`. The box's own edges come first."""
    levels = [0.0, 0.5, 1.0] if size <= 4 else [0.0, 1.0]
    points = torch.tensor(list(itertools.product(levels, repeat=size)))
    offset = points[None] - points[:, None]
    ends = ((offset.abs().sum(dim=2) == levels[1]) & (offset.sum(dim=2) > 0)).nonzero()
    inner_entries = (points[ends].mean(dim=1) == 0.5).sum(dim=1)
    return points, ends[inner_entries.argsort(stable=True)].t()


@cache
@torch.inference_mode(False)
def _active_sets(size: int, constraints: int) -> Tensor:
    """Each choice of `size` rows among the constraints, low bounds and high bounds, with two or more constraints."""
    sets = (
        [*held, *(constraints + entry + size * side for entry, side in zip(entries, sides, strict=True))]
        for count in range(2, min(size, constraints) + 1)
        for held in itertools.combinations(range(constraints), count)
        for entries in itertools.combinations(range(size), size - count)
        for sides in itertools.product((0, 1), repeat=size - count)
    )
    return torch.tensor(list(itertools.islice(sets, MOST_SYSTEMS + 1)), dtype=torch.long)
