"""All that is known of a convex game's value: cuts below it and points above it, with the programs on them."""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, NotConvex
from ..problem import Problem
from .model import ConvexModel
from .programs import Hull, LowerProgram, Node, UpperProgram
from .rounds import Units

#: A run folder that holds a plan has this tensor.
COEFFICIENTS = "coefficients"
#: Each bound is moved out by this share of itself, and by the second share of a round's reward for each round. That
#: covers the programs' tolerance, and play in float32.
ROUNDING_OF_VALUE, ROUNDING_OF_ROUND = 1e-5, 1e-6


class Bounds(NamedTuple):
    """On the mean of the value over some starts, in the game's units. `upper` is infinite until a plan is proved."""

    lower: float
    upper: float


class Branches(NamedTuple):
    """For each reply: the reward, how far a limit breaks, and the next x and level."""

    rewards: np.ndarray
    violations: np.ndarray
    x: np.ndarray
    levels: np.ndarray


class Plan:
    """Values are in units of `model.units.reward`. `reserve` is the last entry of x, 1 unless that is infeasible."""

    def __init__(self, model: ConvexModel) -> None:
        self.model, self.reserve = model, 1.0
        size, actions = model.size + 1, model.problem.leader_actions.dimensions
        self.nodes: list[list[Node]] = []
        for rays in model.rays:
            rays = rays[np.isfinite(rays[:, -1])]
            points = np.column_stack([rays[:, :-1], np.zeros(len(rays)), rays[:, -1], np.zeros((len(rays), actions))])
            self.nodes.append([Node(np.zeros((0, size + 2)), points) for _ in range(model.levels)])
        for end in self.nodes[-1]:
            end.cuts.add(np.eye(1, size + 2, size + 1)[0])
            end.points.add(np.eye(1, size + 2 + actions, size)[0])
        self._programs: list[LowerProgram | UpperProgram | Hull] = []
        self.lower_program, self.upper_program, self.hull = cache(self._lower), cache(self._upper), cache(self._hull)

    def __reduce__(self) -> tuple:
        """HiGHS stays in its process, so a copy builds its own programs."""
        return Plan.restored, (self.model.problem, self.tables())

    @property
    def runs(self) -> int:
        """How often a program has been solved, weighed by its replies. It measures work, and reads no clock."""
        return sum(each.runs * (1 + each.blocks) for each in self._programs)

    def _round(self, round: int, level: int) -> tuple:
        replies = self.model.replies_at(round, level)
        children = [self.nodes[round + 1][level - spent] for spent in replies.spends]
        return self.model.rounds[round], replies.actions, children, self.model.discount

    def _lower(self, round: int, level: int) -> LowerProgram:
        self._programs.append(program := LowerProgram(*self._round(round, level)))
        return program

    def _upper(self, round: int, level: int) -> UpperProgram:
        self._programs.append(program := UpperProgram(*self._round(round, level)))
        return program

    def _hull(self, round: int, *levels: int) -> Hull:
        self._programs.append(program := Hull([self.nodes[round][level] for level in levels]))
        return program

    def branches(self, round: int, level: int, x: np.ndarray, action: np.ndarray) -> Branches:
        replies = self.model.replies_at(round, level)
        rewards, violations, after = self.model.rounds[round].outcomes(x, action, replies.actions)
        return Branches(rewards, violations, after, level - replies.spends)

    def by_cuts(self, round: int, branches: Branches) -> tuple[np.ndarray, np.ndarray]:
        """For each reply in this round: its return by the next cuts, and how far they say that a limit will break."""
        later, violation = np.zeros((2, len(branches.rewards)))
        for level in np.unique(branches.levels):
            node, rows = self.nodes[round + 1][level], branches.levels == level
            later[rows], violation[rows] = node.lower(branches.x[rows]), node.violation(branches.x[rows])
        return branches.rewards + self.model.discount * later, violation

    def in_game(self, lower: float, upper: float) -> Bounds:
        room = ROUNDING_OF_VALUE * abs(lower) + ROUNDING_OF_ROUND * self.model.horizon
        lower, upper = (float(self.model.units.reward * each) for each in (lower - room, upper + room))
        if not lower <= upper:
            raise NotConvex(
                f"its programs are too badly scaled: they put the value above {lower:g} and below {upper:g}"
            )
        return Bounds(lower, upper)

    def bounds(self, starts: Tensor) -> Bounds:
        """The lower one is of the game itself, with no reserve on its margin."""
        distinct, counts = starts.unique(dim=0, return_counts=True)
        ends = []
        for x, level in zip(*self.model.place(distinct, self.reserve), strict=True):
            (hull := self.hull(0, int(level))).forget()
            ends.append([self.nodes[0][int(level)].lower(np.append(x[:-1], 0)[None])[0], hull.solve(x).proved])
        return self.in_game(*np.average(ends, axis=0, weights=counts))

    def tables(self) -> dict[str, Tensor]:
        units, nodes = self.model.units, [node for each in self.nodes for node in each]
        tables = {
            COEFFICIENTS: self.model.coefficients(),
            "units": np.stack([np.append(units.centre, self.reserve), np.append(units.scale, units.reward)]),
            "counts": np.array([[len(each.cuts), len(each.points)] for each in nodes]),
            "cuts": np.concatenate([each.cuts.all for each in nodes]),
            "points": np.concatenate([each.points.all for each in nodes]),
        }
        return {name: torch.from_numpy(each) for name, each in tables.items()}

    @staticmethod
    def restored(problem: Problem, tables: Mapping[str, Tensor]) -> "Plan":
        centre, scale = tables["units"].numpy()
        try:
            model = ConvexModel(problem, Units(centre[:-1], scale[:-1], float(scale[-1])))
            now, then = model.coefficients(), tables[COEFFICIENTS].numpy()
            is_same = now.shape == then.shape and np.allclose(now, then, rtol=1e-5, atol=1e-6)
        except NotConvex:
            is_same = False
        if not is_same:
            raise InputError(
                f"{problem.name} has changed since it was solved, so its bounds no longer hold. Solve it again."
            )
        plan, ends = Plan(model), tables["counts"].cumsum(dim=0).numpy()
        cuts, points = (iter(np.split(tables[name].numpy(), ends[:, at])) for at, name in enumerate(["cuts", "points"]))
        plan.nodes = [[Node(next(cuts), next(points)) for _ in each] for each in plan.nodes]
        plan.reserve = float(centre[-1])
        return plan
