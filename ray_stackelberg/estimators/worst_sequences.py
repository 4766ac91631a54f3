"""The leader's descent through whole games, against the worst sequences of the follower's actions that are known.

Without chance, the follower's best reply from a start is a sequence. The games of a batch form groups that share a
start. A group keeps its worst sequences, and its other games try fresh ones and mutations. With R a game's return,

    the leader descends     Σ_games (softmax(R / τ) + MEAN_SHARE / games) · R,     within each group

and τ falls as step sizes do. A critic is coarse at the kinks where the leader must balance two replies, and this needs
none. The mean keeps the leader good against the sequences that are not the worst just now.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..config.settings import Spec
from ..engine import scan
from ..feasibility.feasible_set import FeasibleSet
from ..problem import Problem
from ..rollouts.draws import draw_starts, generator_for
from ..rollouts.examples import random_rows
from ..rows import TINY
from .base import Total
from .networks import Networks, Widths
from .traits import has_one_start, is_wide

TABLE = "worst_sequences"
#: With random starts, a group has about a game for each entry of a sequence, within these limits, and keeps its start
#: for so many steps. One start has one group.
SMALLEST_GROUP, LARGEST_GROUP, LIFETIME = 8, 32, 20
#: The share of a group that is kept. Of the rest, the share that is fresh; the others are mutations of kept ones.
KEPT_SHARE, FRESH_SHARE = 1 / 3, 0.2
#: This share of both goes only part of the way. A leader that has met only vertices can be far worse between them.
PARTIAL_SHARE = 0.3
#: A mutation that draws entries anew draws about so many.
REDRAWN = 2.5
#: τ falls from the first to the second, as a share of how far the worst return of a group is above its mean.
FIRST_TEMPERATURE, LAST_TEMPERATURE = 0.7, 0.03
MEAN_SHARE = 0.05
#: The mean size of this loss's slope, where that of the critic's is about 1.
WEIGHT = 20.0
#: The leader's output may lie this far outside its feasible set. Beyond that it is drawn back with this stiffness.
FREE_OVERSHOOT, STIFFNESS = 0.2, 0.3
#: An entry is idle within this distance of the action that is nearest to 0.
IDLE = 0.1
#: The search is too weak for a sequence of more entries.
MOST_ENTRIES = 48


class Sequences(NamedTuple):
    """A row for each game, `[games, rounds, ...]`. `slope` is that of its return by the leader's `point`.

    `row` is its row of the table, and `weight` its return until the learner has weighed it.
    """

    number: Tensor
    row: Tensor
    weight: Tensor
    observation: Tensor
    point: Tensor
    slope: Tensor


@torch.no_grad()
def unsupported_reason(problem: Problem) -> str | None:
    if problem.is_random or problem.is_endless or problem.has_margin or not problem.follower_actions.is_bounded:
        return "a game with a last round, a bounded follower, no chance and no safety margin"
    return None if problem.step(*random_rows(problem))[2] is None else "a game that never ends early"


@torch.no_grad()
def suits_worst_sequences(problem: Problem) -> bool:
    """Whether sequences are short, and nothing in the reward draws the follower away from its extremes.

    With random starts a critic does better, unless the game is wide and the follower has a constraint such as a budget.
    """
    if problem.horizon * problem.follower_actions.dimensions > MOST_ENTRIES or unsupported_reason(problem):
        return False
    if not has_one_start(problem) and not (is_wide(problem) and problem.needs_projection):
        return False
    state, round, move, reply, noise = random_rows(problem)
    other = reply.roll(1, dims=0)
    one, middle, two = (
        problem.step(state, round, move, each, noise)[1] for each in (reply, (reply + other) / 2, other)
    )
    return bool((middle <= (one + two) / 2 + 1e-5 * (one.abs() + two.abs())).float().mean() > 0.95)


class WorstSequences:
    """`table` has a row for each game: its start, the follower's points, and the vertex up their gradient.

    Within a group the worst come first. It is saved with the networks.
    """

    def __init__(self, networks: Networks, along_faces: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]) -> None:
        self.networks, self.problem, self.along_faces = networks, networks.problem, along_faces
        self.count, self.rounds = networks.settings.batch_size, self.problem.horizon
        self.leader = FeasibleSet(self.problem, networks.space("leader"), "leader")
        self.follower = FeasibleSet(self.problem, networks.space("follower"))
        self.entries = self.rounds * self.follower.space.dimensions
        group = min(LARGEST_GROUP, max(SMALLEST_GROUP, 2 ** round(math.log2(self.entries))))
        self.group = self.count if has_one_start(self.problem) else math.gcd(self.count, group)
        self.kept = max(1, int(KEPT_SHARE * self.group))
        with torch.inference_mode(False):
            self.table = networks.state(TABLE).view(self.count, -1)

    @staticmethod
    def state_sizes(problem: Problem, settings: Spec, widths: Widths) -> dict[str, int]:
        return {TABLE: settings.batch_size * (widths.state + 2 * problem.horizon * problem.follower_actions.dimensions)}

    # The runner's half.

    def draw(self, iteration: int, generator: torch.Generator) -> list[Tensor]:
        """The further arguments of `play`: each game's parent, whether it is kept or has a new start, and chance."""
        number, groups = torch.arange(self.count), self.count // self.group
        rank, is_kept = number % self.group, number % self.group < self.kept
        parent = (
            number - rank + rank.where(is_kept, (torch.rand(self.count, generator=generator) ** 2 * self.kept).long())
        )
        is_new = ((number // self.group + iteration) % LIFETIME == 0) & (groups > 1) | (iteration == 0)
        start = draw_starts(self.problem, groups, generator, 0.0).repeat_interleave(self.group, dim=0)
        uniform = (torch.rand(self.count, size, generator=generator) for size in (8, *[self.entries] * 4))
        return [parent, is_kept, is_new, start, *uniform]

    def _proposals(self, drawn: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Each game's start, and the follower's points `[games, rounds · size]`."""
        parent, is_kept, is_new, new_start, choices, sides, idling, picks, depths = drawn
        start, old, uphill = self.table.index_select(0, parent).split(
            [new_start.shape[1], self.entries, self.entries], dim=1
        )
        is_fresh, kind, density, share, one, other, is_partial, depth = choices.T[:, :, None]
        low, high = (end.repeat(self.rounds) for end in self.follower.box)
        space, entry = self.follower.space, torch.arange(self.entries, device=old.device)
        idle = space.place(space.project(old.new_zeros(1, space.dimensions))).repeat(1, self.rounds)
        fresh = low.where(sides < 0.5, high)
        fresh_in_use = fresh.where((fresh - idle).abs() > IDLE, low + high - fresh)
        if self.follower.is_constrained:  # A budget would be gone in the first rounds, unless most entries are idle.
            fresh = fresh.where(idling < torch.exp(-math.log(self.entries) * density), idle)

        def moved(points: Tensor, priority: Tensor, place: Tensor) -> Tensor:
            """An entry that is in use changes places with any other, so that as much of a budget is spent as before."""
            is_in_use = (points - idle).abs() > IDLE
            is_source = entry == (priority + is_in_use).argmax(dim=1, keepdim=True)
            is_target = entry == (place * self.entries).long()
            displaced = (points * is_target).sum(dim=1, keepdim=True)
            displaced = displaced.where((is_in_use & is_target).any(dim=1, keepdim=True), idle)
            return fresh_in_use.where(is_target, displaced.where(is_source, points))

        twice = moved(once := moved(old, idling, one), picks, other)
        mutations = [
            uphill.where(picks < share, old),
            once,
            twice,
            moved(twice, 1 - picks, share),
            fresh.where(picks < REDRAWN / self.entries, old),
            fresh.where(entry >= (one * self.entries).long(), old),
        ]
        is_partial = is_partial < PARTIAL_SHARE
        points = fresh = fresh.lerp(idle, depths * is_partial)
        for number, each in enumerate(mutations):
            points = each.lerp(old, depth * is_partial).where(
                (is_fresh > FRESH_SHARE) & (kind * len(mutations) >= number), points
            )
        points = fresh.where(is_new[:, None], old.where(is_kept[:, None], points))
        return new_start.where(is_new[:, None], start), points

    def _inputs(self, state: Tensor, round: Tensor) -> Tensor:
        return self.networks.inputs("leader")(self.problem.observe(state, round), round)

    def play(self, first: int, last: int, drawn: Sequence[Tensor]) -> Sequences:
        problem, network, leader, follower = self.problem, self.networks["leader"], self.leader, self.follower
        (start, points), games = self._proposals(drawn), last - first
        rounds, nothing = torch.arange(self.rounds, device=start.device)[:, None].expand(-1, games), start[:, :0]

        def forward(state: Tensor, given: tuple[Tensor, Tensor]) -> tuple[Tensor, tuple[Tensor, ...]]:
            round, point = given
            move = leader.project_point(
                state, round, nothing, network(self._inputs(state, round)), searches=False
            ).action
            reply, is_feasible = follower.project_point(state, round, move, point, searches=False)
            reply = reply.where(is_feasible[:, None], follower.space.project(0 * reply))
            after, reward, _ = problem.step(state, round, move, reply, nothing)
            return after, (state, move, reply, reward)

        def backward(later: Tensor, given: tuple[Tensor, ...]) -> tuple[Tensor, tuple[Tensor, Tensor]]:
            """The adjoint method: `later` is the slope of the return from the next round on, by the next state."""
            round, state, move, reply = given
            with torch.enable_grad():
                state, reply, offset = (each.detach().requires_grad_() for each in (state, reply, 0 * move))
                own = network(self._inputs(state, round)) * leader.space.units.scale
                move = leader.following(state, round, nothing, move + own - own.detach(), False) + offset
                # A reply on its constraint moves with it, which tells the leader what its move takes from the follower.
                held = follower.following(state, round, move, reply, True) if follower.is_constrained else reply
                after, reward, _ = problem.step(state, round, move, held, nothing)
                value = reward.sum() + problem.discount * (after * later).sum()
                by_state, by_move, by_reply = torch.autograd.grad(value, [state, offset, reply], materialize_grads=True)
            return by_state, (by_move, by_reply)

        *played, rewards = scan(forward, start, (rounds, points.view(games, self.rounds, -1).transpose(0, 1)))[1]
        slopes = scan(backward, 0 * start, tuple(each.flip(0) for each in (rounds, *played)))[1]
        discounts = problem.discount ** rounds[:, :1].float()
        by_move, by_reply = ((each.flip(0) * discounts[:, None]).nan_to_num(0, 0, 0) for each in slopes)

        def by_game(values: Tensor) -> Tensor:
            return values.transpose(0, 1).flatten(0, 1)

        state, move, reply, round = map(by_game, (*played, rounds))
        point, (low, high) = leader.space.place(move), follower.box
        slope = self.along_faces(state, round, point, by_game(by_move) * leader.space.units.scale)
        sequences = (
            each.reshape(games, -1) for each in (follower.space.place(reply), high.where(by_game(by_reply) > 0, low))
        )
        return Sequences(
            torch.arange(first, last, device=start.device),
            torch.cat([start, *sequences], dim=1),
            (discounts * rewards).sum(dim=0),
            *(each.unflatten(0, (games, -1)) for each in (self._inputs(state, round), point, slope)),
        )

    # The learner's half.

    @cached_property
    def _hashes(self) -> Tensor:
        return torch.randint(1, 5000, (self.entries,), generator=generator_for(TABLE)).float().to(self.table.device)

    def _of_all_learners(self, batch: Sequences, total: Total) -> tuple[Tensor, Tensor, Tensor]:
        """The rows, and the returns `[groups, games]`: as they are, and with -inf for the repeats of a sequence."""
        rows = torch.cat([batch.row, batch.weight[:, None]], dim=1)
        if len(rows) < self.count:
            rows = total(rows.new_zeros(self.count, rows.shape[1]).index_copy_(0, batch.number, rows))
        rows, returns = rows[:, :-1], rows[:, -1].view(-1, self.group)
        keys = ((2 * rows[:, -2 * self.entries : -self.entries]).round() @ self._hashes).view_as(returns)
        is_repeat = (keys[:, :, None] == keys[:, None]).tril(-1).any(dim=2)
        return rows, returns, returns.masked_fill(is_repeat, -math.inf)

    def weighed(self, batch: Sequences, progress: float, total: Total) -> Sequences:
        """Its weights sum to about the batch's size, and its slopes have a mean size of 1 under them."""
        _, returns, distinct = self._of_all_learners(batch, total)
        spread = (returns.amax(dim=1) - returns.mean(dim=1)).mean().clamp(min=TINY)
        temperature = spread * FIRST_TEMPERATURE * (LAST_TEMPERATURE / FIRST_TEMPERATURE) ** min(progress, 1)
        excess = distinct - distinct.amax(dim=1, keepdim=True)
        weight = (
            (self.group * (excess / temperature).softmax(dim=1) + MEAN_SHARE).flatten().index_select(0, batch.number)
        )
        size = total(weight @ batch.slope.abs().mean(dim=(1, 2))) / self.count
        return batch._replace(weight=weight, slope=batch.slope / size.clamp(min=TINY))

    def loss(self, batch: Sequences) -> Tensor:
        """The return to first order in the leader's output, and that output's distance beyond its feasible set."""
        output = self.networks["leader"](batch.observation.flatten(0, 1)).view_as(batch.point)
        beyond = ((output - batch.point).abs() - FREE_OVERSHOOT).relu()
        return WEIGHT * batch.weight @ (batch.slope * output + STIFFNESS * beyond.square() / 2).sum(dim=2).mean(dim=1)

    def update(self, batch: Sequences, total: Total) -> None:
        rows, _, distinct = self._of_all_learners(batch, total)
        firsts = torch.arange(0, self.count, self.group, device=rows.device)[:, None]
        self.table.copy_(
            rows.index_select(0, (firsts + distinct.argsort(dim=1, descending=True, stable=True)).flatten())
        )
