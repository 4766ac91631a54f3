"""The projection of the searches that judge a player. They must reach the vertices of any feasible set."""

from functools import cached_property

from torch import Tensor

from ..backend import masked_apply
from ..problem import Problem
from ..spaces import ActionSpace
from .polytope import FINE_PROBE, FeasibleSet
from .projection import Projected, Projection, is_feasible


class JointProjection(Projection):
    """Where the first Newton steps do not settle, it meets all constraints at once.

    More steps on one constraint at a time would stop short of a vertex, at many times the cost. Players that can be
    exported still take those steps, since a quadratic program cannot be.
    """

    @staticmethod
    def of(problem: Problem, space: ActionSpace) -> "JointProjection | None":
        return JointProjection(problem, space) if problem.needs_projection else None

    @cached_property
    def _feasible_set(self) -> FeasibleSet:
        return FeasibleSet(self.problem, self.space, is_constrained=True, probe=FINE_PROBE)

    def _is_joint(self, slack: Tensor) -> bool:
        return slack.shape[1] > 1 and self.space.outputs > 1

    def joint_share(self, state: Tensor, round: Tensor, leader_action: Tensor, action: Tensor) -> float:
        """The share of these actions that would need quadratic programs."""
        if not self._is_joint(self._slack(state, round, leader_action, action)):
            return 0.0
        return float(self.quickly(state, round, leader_action, action)[1].float().mean())

    def _restore(
        self, state: Tensor, round: Tensor, leader_action: Tensor, raw_action: Tensor, slack: Tensor
    ) -> Projected:
        rows, one_at_a_time = (state, round, leader_action), super()._restore
        if not self._is_joint(slack):
            return one_at_a_time(*rows, raw_action, slack)
        nearest = self._feasible_set.project(*rows, self.space.place(raw_action)).action
        inside = self._feasible_set.strictly_inside(*rows, nearest)
        slack = self._slack(*rows, inside)
        feasible = is_feasible(slack)
        return masked_apply(~feasible, Projected(inside, feasible), one_at_a_time, *rows, inside, slack)
