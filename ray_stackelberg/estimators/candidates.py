"""The actions that a minimax backup tries.

Discrete actions are all tried. Real-valued candidates are the policy's own, some near it, which give its gradient, and
some across the set and at its extremes, which find a best action that has jumped. Each of the follower's is first
moved onto the constraint, so the leader sees what its move takes from the follower, and no multiplier is needed.
"""

import torch
from torch import Tensor

from ..backup.options import Options, follower_options, leader_options, only
from ..feasibility.feasible_set import FeasibleSet, LeaderProjection
from ..game import Role
from ..policies.players import NetworkPlayer, kept_feasible
from ..rows import aligned
from .networks import Networks

#: The most opposite pairs of steps near the policy's own action.
MOST_PAIRS = 4
#: A step's length is log-normal about `action_noise`, with this deviation, so that it probes at many scales.
LENGTH_SPREAD = 1.2
#: A waiting leader's other move is drawn from a box this much wider than its set, so that some are at a bound.
OVERSHOOT = 1.2


class Candidates:
    """One player's."""

    def __init__(self, networks: Networks, role: Role) -> None:
        self.problem = networks.problem
        self.role = role
        self.frozen = networks.frozen.get(role)
        self.player = NetworkPlayer(self.problem, role, networks.policy(role, direct=True))
        self.space = self.player.space
        self.deviation = networks.settings.action_noise
        self.projection = FeasibleSet.of(self.problem, self.space) if role == "follower" else None
        self.leader_projection = LeaderProjection.of(self.problem, self.space) if role == "leader" else None

    def draw(self, count: int, stepping: bool, generator: torch.Generator) -> list[Tensor]:
        """For `count` states: the player's own noise, and what `_candidates` shapes into steps."""
        noise, size = self.space.noise((count,), generator), self.space.outputs
        if self.problem.is_masked(self.role):
            return [noise]
        pairs = min(size, MOST_PAIRS) if stepping else 0
        lengths, directions = (torch.randn(count, pairs, width, generator=generator) for width in (1, size))
        return [noise, lengths, directions, torch.rand(count, 3, size, generator=generator)]

    def _candidates(
        self, stepping: bool, lengths: Tensor, directions: Tensor, uniform: Tensor, output: Tensor
    ) -> Tensor:
        """A player that does not step gets only what the other one needs: the leader some other moves to be
        answered, the follower its extremes.
        """
        size = self.space.dimensions
        local_samples = self.deviation * (LENGTH_SPREAD * lengths).exp() * directions / size**0.5
        inner = 2 * uniform - 1
        corner = inner[:, :1].sign()
        if self.role == "leader":
            global_samples = [corner, inner[:, 1:]] if stepping else [(OVERSHOOT * inner[:, :1]).clamp(-1, 1)]
        else:
            global_samples = [corner, -corner, *([inner[:, 1:2]] if stepping else [])]
            if size > 1:
                face = inner[:, 2:] / inner[:, 2:].abs().amax(dim=2, keepdim=True)
                global_samples += [face, -face]
        return self.space.candidates(
            output, torch.cat([local_samples, -local_samples], dim=1), torch.cat(global_samples, dim=1)
        )

    def options(
        self, stepping: bool, drawn: list[Tensor], state: Tensor, leader_action: Tensor | None, round: Tensor
    ) -> Options:
        """A row of `drawn` may serve several states."""
        if self.frozen is not None:
            noise = aligned(drawn[0], state)[0]
            return only(kept_feasible(self.frozen).move(state, leader_action, noise, round).action)
        candidates = None
        if not self.problem.is_masked(self.role):
            output = self.player.output(state, leader_action, round)
            candidates = self._candidates(stepping, *aligned(*drawn[1:], output))
        if leader_action is None:
            return leader_options(self.problem, state, round, candidates, self.leader_projection)
        return follower_options(self.problem, state, round, leader_action, candidates, self.projection)
