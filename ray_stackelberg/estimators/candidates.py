"""The actions that a minimax backup tries.

Listed actions are all tried. Real-valued candidates are the policy's own, some near it, which give its gradient, and
some across the set and at its extremes, which find a best action that has jumped. Each of the follower's is first
moved onto the constraint, so the leader sees what its move takes from the follower, and no multiplier is needed.
"""

from functools import partial

import torch
from torch import Tensor

from ..game import Role
from ..kernels.fusing import aligned
from ..policies.backup import Options, follower_options, leader_options, only
from ..policies.feasibility import Projection
from ..policies.players import NetworkPlayer, kept_feasible
from .model import Model

#: The most opposite pairs of steps near the policy's own action.
MOST_PAIRS = 4


class Candidates:
    """One player's."""

    def __init__(self, model: Model, role: Role) -> None:
        self.game, self.role, self.frozen = model.game, role, model.frozen.get(role)
        self.player = NetworkPlayer(model.game, role, model.policy(role, direct=True))
        self.space, self.deviation = self.player.space, model.settings.action_noise
        needed = role == "follower" and Projection.is_needed(model.game)
        self.projection = Projection(model.game, self.space) if needed else None
        self.inputs = model.fused(self._inputs)
        self.tried = {each: model.fused(partial(self._tried, each), calls_game=False) for each in (False, True)}

    def _inputs(self, state: Tensor, round: Tensor, leader_action: Tensor | None = None) -> Tensor:
        return self.player.policy.inputs(self.player.observe(state, leader_action), round)

    def draw(self, count: int, stepping: bool, generator: torch.Generator) -> list[Tensor]:
        """For `count` states: the player's own noise, and what `_tried` shapes into steps."""
        noise, size = self.space.noise((count,), generator), self.space.outputs
        if self.space.choices:
            return [noise]
        pairs = min(size, MOST_PAIRS) if stepping else 0
        lengths, ways = (torch.randn(count, pairs, width, generator=generator) for width in (1, size))
        return [noise, lengths, ways, torch.rand(count, 3, size, generator=generator)]

    def _tried(self, stepping: bool, lengths: Tensor, ways: Tensor, uniform: Tensor, output: Tensor) -> Tensor:
        """A player that does not step gets only what the other one needs: the leader some other moves to be
        answered, the follower its extremes.
        """
        size, inner = self.space.outputs, 2 * uniform - 1
        near, corner = self.deviation * (1.2 * lengths).exp() * ways / size**0.5, inner[:, :1].sign()
        if self.role == "leader":
            across = [corner, inner[:, 1:]] if stepping else [(1.2 * inner[:, :1]).clamp(-1, 1)]
        else:
            across = [corner, -corner, *([inner[:, 1:2]] if stepping else [])]
            if size > 1:
                face = inner[:, 2:] / inner[:, 2:].abs().amax(dim=2, keepdim=True)
                across += [face, -face]
        return self.space.candidates(output, torch.cat([near, -near], dim=1), torch.cat(across, dim=1))

    def options(
        self, stepping: bool, drawn: list[Tensor], state: Tensor, leader_action: Tensor | None, round: Tensor
    ) -> Options:
        """A row of `drawn` may serve several states."""
        if self.frozen is not None:
            noise = aligned(drawn[0], state)[0]
            return only(kept_feasible(self.frozen).move(state, leader_action, noise, round).action)
        tried = None
        if not self.space.choices:
            inputs = self.inputs(state, round) if leader_action is None else self.inputs(state, round, leader_action)
            tried = self.tried[stepping](*drawn[1:], self.player.policy.network.forward(inputs))
        if leader_action is None:
            return leader_options(self.game, state, tried)
        return follower_options(self.game, state, leader_action, tried, self.projection)
