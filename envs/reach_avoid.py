"""Two Dubins cars: the follower drives to a target and the leader tries to stop it.

State: leader x, y, heading, follower x, y, heading. Actions 0, 1, 2 turn by -`turn_degrees`, 0,
+`turn_degrees`; the car then moves `speed`. After Goktas, Prakash and Greenwald (2023).
"""

import math
from dataclasses import asdict, dataclass
from types import MappingProxyType
from typing import Any, Literal

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from ray_stackelberg.game import Discount, Discrete, Game, Opponent, Role, Step

CAPTURE = 2
STRAIGHT = 1
# Softens the direction to a nearby point, so that its length also tells how near the point is.
NEARNESS = 0.5


@dataclass
class ReachAvoid(Game):
    """Two Dubins cars; the follower must reach a target without meeting the leader."""

    variant: Literal["stackelberg", "simultaneous", "pursuit_evasion"] = "stackelberg"
    reward: Literal["distance", "reach_probability"] = "distance"
    features: Literal["own_frame", "paper"] = "own_frame"
    arena: PositiveFloat = 3.0
    speed: PositiveFloat = 0.25
    turn_degrees: PositiveFloat = 30.0
    capture_radius: NonNegativeFloat = 0.3
    target: tuple[float, float] = (0.0, -3.0)
    target_radius: PositiveFloat = 1.0
    leader_start: tuple[float, float, float] = (0.0, -2.0, math.pi / 2)
    follower_start_x: tuple[float, float] = (-3.0, 3.0)
    follower_start_y: tuple[float, float] = (0.0, 3.0)
    follower_start_heading: float = -math.pi / 2
    reach_bonus: NonNegativeFloat = 200.0
    capture_penalty: NonNegativeFloat = 200.0
    horizon: PositiveInt = 50
    discount: Discount = 0.99
    #: A wall mirrors a car's position and heading; or it cancels the move and reverses the heading.
    wall: Literal["mirror", "reverse"] = "mirror"

    state_names = ("leader_x", "leader_y", "leader_heading", "follower_x", "follower_y", "follower_heading")
    leader_actions, follower_actions = Discrete(3, names=("leader_turn",)), Discrete(3, names=("follower_turn",))
    outcomes = MappingProxyType({"reach": 1.0, "capture": 0.0})
    handles_cornered = traceable = True

    def __post_init__(self) -> None:
        if self.speed > self.arena:
            raise ValueError(f"speed = {self.speed} crosses half the arena in one move. Use at most {self.arena}.")
        for name in ("leader_start", "follower_start_x", "follower_start_y"):
            if max(map(abs, getattr(self, name)[:2])) > self.arena:
                raise ValueError(f"{name} = {getattr(self, name)} is outside the arena. Keep within ±{self.arena}.")
        self.simultaneous = self.variant == "simultaneous"
        self.turn = math.radians(self.turn_degrees)
        if self.reward == "reach_probability" and self.variant != "pursuit_evasion":
            self.return_range = (0.0, 1.0)
        else:
            self.return_scale = 100.0
        self._turns = torch.tensor([-self.turn, 0.0, self.turn])
        self._start = torch.tensor([*self.leader_start, 0.0, 0.0, self.follower_start_heading])
        self._target = torch.tensor(self.target)[:, None]

    def start(self, count: int, generator: torch.Generator) -> Tensor:
        state = self._start.expand(count, 6).clone(memory_format=torch.contiguous_format)
        state[:, 3].uniform_(*sorted(self.follower_start_x), generator=generator)
        state[:, 4].uniform_(*sorted(self.follower_start_y), generator=generator)
        return state

    def start_anywhere(self, count: int, generator: torch.Generator) -> Tensor:
        extent = torch.tensor([self.arena, self.arena, math.pi] * 2)
        state = (2 * torch.rand(count, 6, generator=generator) - 1) * extent
        over = (self._to_target(state.t()[3:5]) <= 0) | (self._apart(state) < self.capture_radius)
        return self.start(count, generator).where(over[:, None], state)

    # Inside, a car is `[3, ...]` (x, y, heading) with the batch last, where torch is fastest.

    def _drive(self, position: Tensor, heading: Tensor) -> tuple[Tensor, Tensor]:
        """Positions `[2, ...]` after moving along `heading`, and which coordinates a wall mirrored."""
        free = torch.add(position, torch.stack([heading.cos(), heading.sin()]), alpha=self.speed)
        inside = free.clamp(-self.arena, self.arena)
        if self.wall == "reverse":
            hit = (inside != free).any(dim=0, keepdim=True)
            return position.where(hit, free), hit
        return inside + (inside - free), inside != free

    def _move(self, car: Tensor, action: Tensor) -> Tensor:
        heading = car[2] + self._turns.to(car).take(action)
        position, mirrored = self._drive(car[:2], heading)
        if self.wall == "reverse":
            heading = torch.where(mirrored[0], heading + math.pi, heading)
        else:
            heading = torch.where(mirrored[0], math.pi - heading, heading)
            heading = torch.where(mirrored[1], -heading, heading)
        return torch.cat([position, ((heading + math.pi).remainder(math.tau) - math.pi)[None]])

    def _options(self, car: Tensor) -> Tensor:
        """Where each action would take the car, `[2, actions, batch]`."""
        return self._drive(car[:2, None], car[2] + self._turns.to(car)[:, None])[0]

    def _to_target(self, position: Tensor) -> Tensor:
        """The distance to the target set; negative inside it."""
        return torch.hypot(*(position - self._target.to(position))) - self.target_radius

    def _apart(self, state: Tensor) -> Tensor:
        return torch.hypot(*(state[:, :2] - state[:, 3:5]).t())

    def _both_moved(self, state: Tensor, leader_action: Tensor, follower_action: Tensor) -> Tensor:
        cars = state.t().reshape(2, 3, -1).transpose(0, 1).contiguous()
        moved = self._move(cars, torch.stack([leader_action, follower_action]))
        return moved.permute(2, 1, 0).reshape(-1, 6)

    def constraint(self, state: Tensor, leader_action: Tensor, follower_action: Tensor) -> Tensor:
        return self._apart(self._both_moved(state, leader_action, follower_action))[:, None] - self.capture_radius

    def follower_mask(self, state: Tensor, leader_action: Tensor) -> Tensor | None:
        if self.simultaneous:
            return None
        cars = state.t()
        turns = self._turns.to(state)
        # One drive for the leader's move (row 0) and the follower's three.
        headings = torch.cat([(cars[2] + turns.take(leader_action))[None], cars[5] + turns[:, None]])
        origins = torch.cat([cars[:2, None], cars[3:5, None].expand(-1, 3, -1)], dim=1)
        ends = self._drive(origins, headings)[0]
        return (torch.hypot(*(ends[:, 1:] - ends[:, :1])) >= self.capture_radius).t()

    def step(self, state: Tensor, leader_action: Tensor, follower_action: Tensor, noise: Tensor) -> Step:
        after = self._both_moved(state, leader_action, follower_action)
        apart, remaining = self._apart(after), self._to_target(after.t()[3:5])
        captured, reached = apart < self.capture_radius, remaining <= 0
        if self.variant == "pursuit_evasion":
            reward = apart.masked_fill(captured, 0.0)
        elif self.reward == "distance":
            reward = remaining.square().neg_().masked_fill_(reached, self.reach_bonus)
            reward = reward.masked_fill_(captured, -self.capture_penalty)
        else:
            reward = (reached & ~captured).to(state.dtype)
        return Step(after, reward, reached.long().masked_fill_(captured, CAPTURE))

    def observe_leader(self, state: Tensor) -> Tensor:
        return self._features(state.t().contiguous())

    def observe_follower(self, state: Tensor, leader_action: Tensor) -> Tensor:
        if self.simultaneous:
            return self.observe_leader(state)
        cars = state.t()
        return self._features(torch.cat([self._move(cars[:3], leader_action), cars[3:]]))

    def _features(self, cars: Tensor) -> Tensor:
        """From `[6, batch]`. Four sight lines are used: leader to target, then the paper's three."""
        position, heading = cars.view(2, 3, -1).split([2, 1], dim=1)
        cos, sin = heading.cos(), heading.sin()
        seen = torch.stack([self._target.to(cars).expand_as(position), position.flip(0)], dim=1)
        dx, dy = (seen - position[:, None]).unbind(2)  # [car, target or other car, batch]
        ahead, left = (dx * cos).addcmul_(dy, sin), (dy * cos).addcmul_(dx, sin, value=-1)
        distance = torch.hypot(dx, dy)
        shared = [
            (position / self.arena).flatten(0, 1),
            cos.squeeze(1),
            sin.squeeze(1),
            distance[1] / self.arena,
        ]
        if self.features == "paper":
            return torch.cat([*shared, torch.atan2(left, ahead).flatten(0, 1)[1:] / math.pi]).t()
        nearness = (distance + NEARNESS).reciprocal_()
        crossing = heading[1] - heading[0]
        sights = [(ahead * nearness).flatten(0, 1), (left * nearness).flatten(0, 1), nearness[1]]
        return torch.cat([*shared, *sights, crossing.cos(), crossing.sin()]).t()

    def chase(self, state: Tensor) -> Tensor:
        """The leader's action that ends nearest to the follower's present position."""
        cars = state.t()
        return torch.hypot(*(self._options(cars[:3]) - cars[3:5, None])).argmin(dim=0)

    def seek_goal(self, state: Tensor, leader_action: Tensor) -> Tensor:
        """The follower's feasible action that ends nearest to the target."""
        remaining = torch.hypot(*(self._options(state.t()[3:]) - self._target.to(state)[:, None])).t()
        mask = self.follower_mask(state, leader_action)
        return (remaining if mask is None else remaining.where(mask, math.inf)).argmin(dim=1)

    def opponents(self) -> dict[str, Opponent]:
        course = ObstacleCourse(**asdict(self))
        return {
            "chaser": Opponent("leader", self.chase, reference=True),
            "goal_seeker": Opponent("follower", self.seek_goal, reference=True),
            "obstacles": Opponent("leader", course.stand, arena=course),
        }

    def search_hint(self, state: Tensor, role: Role) -> Tensor:
        remaining = self._to_target(state.t()[3:5])
        return -remaining if role == "follower" else remaining - self._apart(state)

    def start_position(self, state: Tensor) -> Tensor:
        return state[:, 3:5]

    def draw(self, state: list[float]) -> list[dict[str, Any]]:
        def arrow(x: float, y: float, heading: float) -> list[list[float]]:
            corners = [(0.2, 0.0), (0.14, 2.4), (0.14, -2.4)]
            return [[x + r * math.cos(heading + a), y + r * math.sin(heading + a)] for r, a in corners]

        edge = self.arena
        return [
            {"polygon": [[-edge, -edge], [edge, -edge], [edge, edge], [-edge, edge]], "role": "arena"},
            {"circle": [*self.target, self.target_radius], "role": "target"},
            {"circle": [*state[:2], self.capture_radius], "role": "danger"},
            {"polygon": arrow(*state[:3]), "role": "leader"},
            {"polygon": arrow(*state[3:]), "role": "follower"},
        ]


class ObstacleCourse(ReachAvoid):
    """The leader stands in the follower's way at three places in turn, moving on once it is passed.

    The state holds the leader one move short of where it stands. A follower of any variant, which expects
    the leader to move, then sees and avoids the right spot.
    """

    noise_size = 1

    def _place(self, normal: Tensor, y: Tensor) -> Tensor:
        x = torch.erf(normal / math.sqrt(2)) * self.arena / 3
        return torch.stack([x, y - self.speed, torch.full_like(x, math.pi / 2)], dim=1)

    def start(self, count: int, generator: torch.Generator) -> Tensor:
        obstacle = self._place(torch.randn(count, generator=generator), torch.full((count,), self.arena / 2))
        return torch.cat([obstacle, torch.tensor([0, self.arena, -math.pi / 2]).repeat(count, 1)], dim=1)

    def step(self, state: Tensor, leader_action: Tensor, follower_action: Tensor, noise: Tensor) -> Step:
        after, reward, outcome = super().step(state, leader_action, follower_action, noise)
        y = after[:, 1]
        passed = (after[:, 4] < y) & (y > -self.arena / 4)
        obstacle = self._place(noise[:, 0], y - self.arena / 2).where(passed[:, None], state[:, :3])
        return Step(torch.cat([obstacle, after[:, 3:]], dim=1), reward, outcome)

    def stand(self, state: Tensor) -> Tensor:
        return state.new_full((len(state),), STRAIGHT, dtype=torch.long)

    def draw(self, state: list[float]) -> list[dict[str, Any]]:
        return super().draw([state[0], state[1] + self.speed, *state[2:]])
