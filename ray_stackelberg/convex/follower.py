"""The replies of the follower that suffice against a convex value: the vertices of its set.

A budget is an entry of the state that only the follower spends, by `next = budget - u(b) >= 0` with u convex. The value
is not convex in it, so each whole level of it gets its own cuts and points. That suffices if every vertex of
`{(b, u) : u >= u(b)}` spends whole units. By systematic sampling, any play is then a mixture of whole plays that needs
no knowledge of the future.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import NotConvex
from .expressions import Terms
from .rounds import RoundModel, Units

#: The limits on the follower's entries, its vertices in one round, and the levels of a budget.
MOST_ENTRIES, MOST_REPLIES, MOST_LEVELS = 8, 300, 64
#: An action with no bound gets this one. A vertex that stays there shows that the set is unbounded.
FAR = 1e5
ON_FACE = 1e-8
#: A number of units counts as whole if it is this near, since the game's constants are float32.
WHOLE = 2e-5
#: The unit of a budget is the least that a vertex spends, over one of these.
DIVISORS = (1, 2, 3, 4, 5, 10)


class Replies(NamedTuple):
    """`actions` `[count, entries]` as variables, and the units of the budget that each `spends`."""

    actions: np.ndarray
    spends: np.ndarray

    def within(self, level: int) -> "Replies":
        return Replies(self.actions[self.spends <= level], self.spends[self.spends <= level])


class Budget(NamedTuple):
    """`entry` is its place in the state. Its level is that entry over `unit`, and `top` is the highest of any start."""

    entry: int
    unit: float
    top: int


def vertices(terms: Terms, limits: np.ndarray, free: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Of the polytope in the `free` variables where the concave `limits` are >= 0, by the double description method."""
    corners = np.stack(np.meshgrid(*zip(low, high, strict=True), indexing="ij"), axis=-1).reshape(-1, len(free))
    points = np.unique(corners, axis=0)
    on_faces = np.column_stack([points == low, points == high])
    while len(points) and len(limits):
        variables = _embedded(terms, free, points)
        slack = terms.values(variables) @ limits.T / (1 + np.abs(points).max(axis=1, keepdims=True))
        point, limit = np.unravel_index(slack.argmin(), slack.shape)
        if slack[point, limit] >= -10 * ON_FACE:
            break
        face = terms.active_piece(limits[limit], variables[point])
        height = face[0] + points @ face[1 + free]
        side = np.sign(height) * (np.abs(height) > ON_FACE * (1 + np.abs(points).max(axis=1)))
        counted = on_faces.astype(np.float32)
        inside, outside = (side > 0).nonzero()[0], (side < 0).nonzero()[0]
        pairs = (counted[inside] @ counted[outside].T >= len(free) - 1).nonzero()
        inside, outside = inside[pairs[0]], outside[pairs[1]]
        # Two vertices share an edge if no third lies on all the faces that they share.
        shared = counted[inside] * counted[outside]
        is_edge = (shared @ counted.T == shared.sum(axis=1, keepdims=True)).sum(axis=1) == 2
        inside, outside, shared = inside[is_edge], outside[is_edge], shared[is_edge] > 0
        share = (height[inside] / (height[inside] - height[outside]))[:, None]
        points = np.concatenate([points[side >= 0], (1 - share) * points[inside] + share * points[outside]])
        is_on_new = np.concatenate([side[side >= 0] == 0, np.ones(len(shared), bool)])
        on_faces = np.column_stack([np.concatenate([on_faces[side >= 0], shared]), is_on_new])
        if len(points) > 10 * MOST_REPLIES:
            raise NotConvex(f"the follower's set has over {MOST_REPLIES} vertices")
    return points


def _embedded(terms: Terms, free: np.ndarray, points: np.ndarray) -> np.ndarray:
    variables = np.zeros((len(points), len(terms.low)))
    variables[:, free] = points
    return variables


def budget_entry(rounds: Sequence[RoundModel], entries: int, names: Sequence[str]) -> int | None:
    """The one entry of the state that the follower's set depends on, if there is one."""
    size = len(rounds[0].motion)
    used = np.any([each.terms.used_by(each.follower_limits)[1 : each.terms.first_maximum] for each in rounds], axis=0)
    if used[size:-entries].any():
        raise NotConvex("the follower's constraint depends on the leader's action")
    if not used[:size].any():
        return None
    entry, *others = used[:size].nonzero()[0].tolist()
    if others:
        raise NotConvex(
            f"the follower's constraint depends on both {names[entry]} and {names[others[0]]}, and not on one budget"
        )
    for each in rounds:
        spent = each.motion[entry] - np.eye(1, each.terms.width, 1 + entry)[0]
        if each.terms.used_by(spent[None])[1 : each.terms.first_maximum - entries].any():
            raise NotConvex(
                f"the follower's constraint depends on {names[entry]}, which more than its own spending moves"
            )
        if origin := each.terms.fault(-spent):
            raise NotConvex(f"what the follower spends of {names[entry]} is not convex, by {origin}")
        rest = np.vstack([each.reward, np.delete(each.motion, entry, axis=0), each.limits])
        if each.terms.used_by(rest)[1 + entry]:
            raise NotConvex(f"its budget {names[entry]} also enters a reward, a limit or another state")
    return entry


def replies_of(
    rounds: Sequence[RoundModel], entries: int, units: Units, entry: int | None, starts: np.ndarray
) -> tuple[list[Replies], Budget | None]:
    """For each round. `starts` are states, and show which budgets a game begins with."""
    if entries > MOST_ENTRIES:
        raise NotConvex(f"the follower's action has {entries} entries, and the limit is {MOST_ENTRIES}")
    sets, known = [], dict[bytes, _Set]()
    for each in rounds:
        rows = each.follower_limits if entry is None else np.vstack([each.follower_limits, each.motion[entry]])
        if (key := rows.tobytes() + each.terms.definitions(rows)[0].tobytes()) not in known:
            known[key] = _Set(each, entries, units, entry)
        sets.append(known[key])
    budget = None if entry is None else _budget(entry, [each.spends for each in known.values()], starts[:, entry])
    found = {each: each.replies(budget) for each in known.values()}
    return [found[each] for each in sets], budget


def _budget(entry: int, spends: Sequence[np.ndarray], given: np.ndarray) -> Budget:
    amounts = np.concatenate([*spends, given])
    positive = amounts[amounts > WHOLE * amounts.max()]
    for unit in (positive.min() if len(positive) else 1.0) / np.array(DIVISORS):
        levels = amounts / unit
        is_whole = np.allclose(levels, levels.round(), rtol=0, atol=WHOLE) and levels.min() > -WHOLE
        if is_whole and given.max() / unit < MOST_LEVELS + 0.5:
            return Budget(entry, float(np.float32(unit)), round(given.max() / unit))
    shown = [
        ", ".join(f"{each:g}" for each in np.unique(part.round(5))[:4]) for part in (given, np.concatenate(spends))
    ]
    raise NotConvex(
        f"its budget starts at {shown[0]} and the follower's vertices spend {shown[1]}. All of those must be whole "
        f"multiples of one unit, with at most {MOST_LEVELS} units in the budget"
    )


class _Set:
    """The follower's set in one round. With a budget, `spends` has the amounts at which the set gains a vertex."""

    def __init__(self, round: RoundModel, entries: int, units: Units, entry: int | None) -> None:
        self.terms, self.limits, self.entry = round.terms, round.follower_limits, entry
        for origin in filter(None, map(self.terms.fault, -self.limits)):
            raise NotConvex(f"the follower's set is not convex, by {origin}")
        self.free = np.arange(len(self.terms.low))[-entries:]
        self.low, self.high = self.terms.low[self.free].clip(min=-FAR), self.terms.high[self.free].clip(max=FAR)
        self.spends = np.zeros(1)
        if entry is None:
            return
        self.centre, self.scale = units.centre[entry], units.scale[entry]
        #: What is left after the round, over `scale`.
        self.left = round.motion[entry] + np.eye(1, self.terms.width)[0] * self.centre / self.scale
        others = self.limits[[not self.terms.used_by(each[None])[1 + entry] for each in self.limits]]
        lifted = self._vertices(self.limits, -FAR, FAR)
        by_spending = self._vertices(np.vstack([others, self.left]), -FAR, FAR)
        if len(lifted) != len(by_spending) or not all(
            np.isclose(by_spending, each, atol=1e-6).all(axis=1).any() for each in lifted
        ):
            raise NotConvex("the follower's constraint on its budget is not `budget - spending >= 0`")
        self.spends = self.centre + self.scale * lifted[lifted[:, -1] < FAR / 2, -1]

    def _vertices(self, limits: np.ndarray, least: float, most: float) -> np.ndarray:
        """With the budget's variable as a last entry, between those two."""
        free, low, high = np.append(self.free, self.entry or 0), np.append(self.low, least), np.append(self.high, most)
        return vertices(self.terms, limits, free, low, high)

    def replies(self, budget: Budget | None) -> Replies:
        if budget is None:
            levels = [vertices(self.terms, self.limits, self.free, self.low, self.high)]
        else:
            most = min(budget.top, round(self.spends.max(initial=0) / budget.unit))
            levels = [self._spending_all_of(level * budget.unit, budget.unit) for level in range(most + 1)]
        if not len(levels[0]):
            raise NotConvex("the follower can be left with no feasible action")
        actions = np.concatenate(levels)
        if np.abs(actions).max() > FAR / 1e2:
            raise NotConvex("the follower's set is unbounded")
        if len(actions) > MOST_REPLIES:
            raise NotConvex(f"the follower's set has {len(actions)} vertices, and the limit is {MOST_REPLIES}")
        return Replies(actions, np.repeat(range(len(levels)), [len(each) for each in levels]))

    def _spending_all_of(self, amount: float, unit: float) -> np.ndarray:
        nearest = self.spends[np.abs(self.spends - amount).argmin()]
        amount = nearest if abs(nearest - amount) < WHOLE * unit else amount
        points = self._vertices(self.limits, *[(amount - self.centre) / self.scale] * 2)
        left = self.terms.values(_embedded(self.terms, np.append(self.free, self.entry or 0), points)) @ self.left
        return points[left * self.scale < WHOLE * unit, :-1]
