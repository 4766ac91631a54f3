"""Keeping a leader safe: a safety filter on the least margin that it can guarantee.

With `U(s, t) = min_a max_b E[max(-l(s'), U(s', t + 1))]`, the value of the game of the margin l alone:

    an action's margin is    m(s, a) = -max_b E[max(-l(s'), U(s', t + 1))]
    it is safe where         m(s, a) >= level

The level makes up for the error of U. `evaluation/calibration.py` finds it.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..backup.options import leader_options
from ..backup.q import Replier, Value, q_table, reply_values
from ..backup.quadrature import Quadrature
from ..engine import masked_apply
from ..problem import Problem
from ..rows import TINY, picked, repeated, where_rows
from .players import Player

#: The search for the edge of the safe actions cuts a path into so many sections, and then takes so many secant steps.
SECTIONS, SECANT_STEPS = 4, 2
#: A secant step aims this share of its section past the edge, so that rounding leaves it on the safe side.
PAST_EDGE = 2e-3
#: A finite difference's step, in the action's units.
PROBE = 0.05
#: The path along the edge's normal is this many times as long as the way to the edge point that is known.
PATH_LENGTH = 2.0
#: A compiled program replaces so many unsafe actions at a time.
REPLACED_AT_ONCE = 32


@dataclass(frozen=True)
class Safety:
    """A solution of the game of the margin alone, `problem`: its value U, and its two players.

    `replier` gives the follower's actions that an action must be safe against. `scale` is the usual size of a margin.
    """

    problem: Problem
    value: Value
    leader: Player
    follower: Player
    replier: Replier
    quadrature: Quadrature
    scale: float | Tensor

    def action_margin(self, state: Tensor, round: Tensor, action: Tensor) -> Tensor:
        """m(s, a), `[n]`. It is -inf for an action that breaks the leader's constraint."""
        replies = self.replier(state, action, round)
        q = reply_values(self.problem, self.value, state, round, action, replies, self.quadrature.to(state))
        margin = -q.amax(dim=1).float()
        if not self.problem.has_leader_constraint:
            return margin
        return margin.where((self.problem.leader_constraint(state, round, action) >= 0).all(dim=1), -math.inf)


class MarginShield:
    """A `Shield`. Its shapes are static, so it can be exported."""

    def __init__(self, safety: Safety, level: float | Tensor) -> None:
        self.safety, self.level = safety, level
        self.space = safety.leader.space

    def is_safe(self, state: Tensor, round: Tensor) -> Tensor:
        """Whether the state keeps its margin and has a safe action, bool `[n]`."""
        safest = self.safety.leader.act(state, None, round)
        return self.safety.problem.margin_with(state, round, self._spare(state, round, safest)) >= 0

    @torch.no_grad()
    def allowed(self, state: Tensor, round: Tensor) -> Tensor:
        safety = self.safety
        moves, quadrature = leader_options(safety.problem, state, round), safety.quadrature.to(state)
        table, _ = q_table(safety.problem, safety.value, state, round, quadrature, moves, safety.replier)
        is_safe = table.legal & (-table.replies() >= self.level)
        return is_safe | self.space.one_hot(self.space.at(table.choice()))

    @torch.no_grad()
    def __call__(self, state: Tensor, round: Tensor, action: Tensor) -> Tensor:
        if self.safety.problem.is_masked("leader"):
            every = self.space.at(torch.arange(self.space.choices, device=state.device))
            distance = (every - action[:, None]).abs().reshape(action.shape[0], self.space.choices, -1).sum(dim=2)
            return every[distance.float().where(self.allowed(state, round), math.inf).argmin(dim=1)]
        return masked_apply(
            ~(self._spare(state, round, action) >= 0),
            action,
            self._replace,
            state,
            round,
            action,
            at_once=REPLACED_AT_ONCE,
        )

    def _spare(self, state: Tensor, round: Tensor, action: Tensor) -> Tensor:
        return self.safety.action_margin(state, round, action) - self.level

    def _spares(self, state: Tensor, round: Tensor, actions: Tensor) -> Tensor:
        """For several actions at each state, `[n, count]`."""
        count = actions.shape[1]
        return self._spare(repeated(state, count), repeated(round, count), actions.flatten(0, 1)).view(-1, count)

    def _replace(self, state: Tensor, round: Tensor, action: Tensor) -> Tensor:
        safest = self.safety.leader.act(state, None, round)
        return masked_apply(self._spare(state, round, safest) >= 0, safest, self._nearest, state, round, action, safest)

    def _nearest(self, state: Tensor, round: Tensor, action: Tensor, safest: Tensor) -> Tensor:
        """The first safe point on the way to the safest action; or on the way along the normal there, if nearer."""
        scale = self.space.units.scale.to(action).clamp(min=TINY)
        on_edge, was_found = self._first_safe(state, round, action, safest - action)
        on_edge = where_rows(was_found, on_edge, safest)
        if self.space.dimensions == 1:
            return on_edge

        # The probes go back from the edge, toward the side on which the margin that failed is the least.
        steps = PROBE * torch.where(action > on_edge, 1.0, -1.0)
        probes = on_edge[:, None] + (steps * scale)[:, None] * torch.eye(self.space.dimensions, device=action.device)
        spares = self._spares(state, round, torch.cat([on_edge[:, None], probes], dim=1))
        normal = ((spares[:, 1:] - spares[:, :1]) / steps).nan_to_num(0, 0, 0)
        normal = normal / normal.square().sum(dim=1, keepdim=True).sqrt().clamp(min=TINY)

        def distance(other: Tensor) -> Tensor:
            return ((other - action) / scale).square().sum(dim=1).sqrt()

        way = PATH_LENGTH * distance(on_edge)[:, None] * normal * scale
        other, was_found = self._first_safe(state, round, action, way)
        return where_rows(was_found & (distance(other) < distance(on_edge)), other, on_edge)

    def _first_safe(self, state: Tensor, round: Tensor, action: Tensor, way: Tensor) -> tuple[Tensor, Tensor]:
        """The first safe point of `action + share · way` for a share in [0, 1], and whether there is one."""

        def at(share: Tensor) -> Tensor:
            return self.space.project(action + share[:, None] * way)

        shares = torch.arange(SECTIONS + 1, device=action.device) / SECTIONS
        spares = self._spares(state, round, self.space.project(action[:, None] + shares[:, None] * way[:, None]))
        unsafe_before = ((spares >= 0).int().cumsum(dim=1) == 0).sum(dim=1)
        first = unsafe_before.clamp(1, SECTIONS)
        low, high, low_spare, high_spare = (
            shares[first - 1],
            shares[first],
            picked(spares, first - 1),
            picked(spares, first),
        )
        for _ in range(SECANT_STEPS):
            root = (low_spare / (low_spare - high_spare)).nan_to_num(0.5, 0.5, 0.5)
            middle = low + (root + PAST_EDGE).clamp(0, 1) * (high - low)
            spare = self._spare(state, round, at(middle))
            is_safe = spare >= 0
            low, low_spare = low.where(is_safe, middle), low_spare.where(is_safe, spare)
            high, high_spare = middle.where(is_safe, high), spare.where(is_safe, high_spare)
        return at(high), unsafe_before <= SECTIONS
