"""The two players and the value function that a plan gives."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..game import Role
from ..policies.players import Move, Player
from ..rows import Round, rounds_of
from .plan import Plan
from .programs import TOLERANCE

#: A state this near to the hull has left it by rounding alone.
DRIFT = 1e-4
#: A move by linear programs takes about as long as so many evaluations of a network in a batch.
PROGRAM_LEAVES = 5000


class _ByRows(Player):
    is_traceable = False

    def __init__(self, plan: Plan, role: Role) -> None:
        super().__init__(plan.model.problem, role)
        self.plan, self.model = plan, plan.model

    def _each_row(self, act: Callable[..., np.ndarray], state: Tensor, round: Round, given: np.ndarray) -> np.ndarray:
        """`act(round, level, x, given)`, once for each distinct row."""
        x, level = self.model.place(state, self.plan.reserve)
        rows = np.column_stack([rounds_of(round, state).numpy(), level.clip(0, self.model.levels - 1), x, given])
        distinct, inverse = np.unique(rows, axis=0, return_inverse=True)
        actions = [act(int(each[0]), each[1], *np.split(each[2:], [x.shape[1]])) for each in distinct]
        return np.array(actions).reshape(len(distinct), self.space.dimensions)[inverse]


class PlanLeader(_ByRows):
    """Takes the action that is best by the cuts. With `keeps_guarantee`, it does so only where that action is proved to
    do as well as the points promise. Otherwise it takes theirs.
    """

    leaves = PROGRAM_LEAVES

    def __init__(self, plan: Plan, keeps_guarantee: bool) -> None:
        super().__init__(plan, "leader")
        self.keeps_guarantee = keeps_guarantee

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        return Move(self.model.leader_action(self._each_row(self._action, state, round, np.zeros((len(state), 0)))))

    def _action(self, round: int, level: float, x: np.ndarray, _: np.ndarray) -> np.ndarray:
        (program := self.plan.lower_program(round, math.ceil(level))).forget()
        if (decision := program.solve(x)) is None:
            return np.zeros(self.space.dimensions)
        if not self.keeps_guarantee:
            return decision.action
        weights = {math.ceil(level): level % 1} | {math.floor(level): 1 - level % 1}
        (hull := self.plan.hull(round, *weights)).forget()
        if (sure := hull.solve(x, list(weights.values()))).miss > DRIFT:
            return decision.action
        worst = sum(weight * self._worst(round, each, x, decision.action) for each, weight in weights.items())
        return decision.action if worst <= sure.value + TOLERANCE else sure.action

    def _worst(self, round: int, level: int, x: np.ndarray, action: np.ndarray) -> float:
        """What the action is proved to concede at the most."""
        worst = -math.inf
        for reward, violation, after, left in zip(*self.plan.branches(round, level, x, action), strict=True):
            if violation > TOLERANCE or worst == math.inf:
                return math.inf
            worst = max(worst, reward + self.model.discount * self.plan.hull(round + 1, left).solve(after).proved)
        return worst


class PlanFollower(_ByRows):
    """Takes the vertex that is best by the cuts, which gets it their value against any leader that keeps its limits.

    It first takes any vertex that makes a limit break. It leaves a fraction of a unit of its budget unspent.
    """

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan, "follower")
        self.leaves = PROGRAM_LEAVES // 50

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        assert leader_action is not None
        replies = self._each_row(self._reply, state, round, self.model.leader_variables(leader_action))
        return Move(self.model.follower_action(replies))

    def _reply(self, round: int, level: float, x: np.ndarray, action: np.ndarray) -> np.ndarray:
        branches = self.plan.branches(round, int(level), np.append(x[:-1], 0), action)
        returns, later_violations = self.plan.by_cuts(round, branches)
        violations = np.maximum(branches.violations, later_violations)
        scores = violations if np.ptp(violations) > DRIFT else returns
        return self.model.replies_at(round, int(level)).actions[scores.argmax()]


class PlanValue:
    """The highest cut: a bound on the value from below, which is tight along the plan. Its slope gives shadow prices.

    It is linear between two levels of a budget, and infinite where the cuts show that no policy is feasible.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, self.model = plan, plan.model
        units = self.model.units
        self.centre, self.scale = (torch.from_numpy(each[: self.model.size]) for each in (units.centre, units.scale))

    def __call__(self, state: Tensor, round: Tensor) -> Tensor:
        model, budget = self.model, self.model.budget
        x, round = (state.double() - self.centre) / self.scale, round.repeat_interleave(len(state) // len(round))
        level = torch.zeros(len(state), dtype=torch.float64)
        if budget is not None:
            level = (state[:, budget.entry].double() / budget.unit).clamp(0, budget.top)
        below = level.detach().floor().clamp(max=max(0, model.levels - 2)).long()
        low, high = (self._at_levels(x, round, each) for each in (below, (below + 1).clamp(max=model.levels - 1)))
        value = torch.lerp(low[0], high[0], level - below)
        is_infeasible = (low[1] > DRIFT) | ((high[1] > DRIFT) & (level == below + 1))
        return (model.units.reward * value).float().masked_fill(is_infeasible, math.inf)

    def _at_levels(self, x: Tensor, round: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        value, violation = torch.zeros(2, len(x), dtype=x.dtype)
        for at in torch.stack([round, level], dim=1).unique(dim=0).tolist():
            rows, node = (round == at[0]) & (level == at[1]), self.plan.nodes[at[0]][at[1]]
            cuts = torch.from_numpy(node.cuts.all[node.cuts.all[:, -1] > 0])
            value = value.index_put((rows,), (cuts[:, 0] + x[rows] @ cuts[:, 1:-2].T).max(dim=1).values)
            violation = violation.index_put(
                (rows,), torch.from_numpy(node.violation(np.pad(x[rows].detach(), [(0, 0), (0, 1)])))
            )
        return value, violation
