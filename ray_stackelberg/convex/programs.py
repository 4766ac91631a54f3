"""One round as a linear program for HiGHS. With a copy of the next state y and of its value w for each reply:

    minimise θ   subject to   θ >= reward + γ w,   limits >= -e,   y = motion

From below, w lies above the next round's cuts. From above, `(y, w)` is a mixture of its points, moved along its rays.
A program holds only the cuts and points that it has needed lately, and takes in others as they prove to matter.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np

from .rounds import RoundModel

#: A limit, a cut or a hull that is missed by less is met. HiGHS works to a tenth of this.
TOLERANCE = 1e-7
#: What the upper program pays for each unit by which it leaves the hull or breaks a limit. Only 0 proves a bound.
PENALTY = 1e4
#: A program drops its idle cuts or points once it holds so many for each reply, and the second number besides.
HELD_FOR_EACH, HELD = 30, 100
#: So many of them are taken in at a time for each reply.
AT_ONCE = 3
OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "primal_feasibility_tolerance": TOLERANCE / 10,
}


class Rows:
    """A matrix that grows."""

    def __init__(self, rows: np.ndarray) -> None:
        self._room, self._count = rows.copy(), len(rows)

    def __len__(self) -> int:
        return self._count

    @property
    def all(self) -> np.ndarray:
        return self._room[: self._count]

    def add(self, row: np.ndarray) -> None:
        if self._count == len(self._room):
            self._room = np.concatenate([self._room, np.zeros((self._count + 8, len(row)))])
        self._room[self._count] = row
        self._count += 1


class Node:
    """What is known of the value V in one round, at one level of the budget.

    A cut `[α, g, is_value]` says that `V(x) >= α + g · x`; or with `is_value` 0, that no policy is feasible where that
    is positive. A point `[x, 1, v, a]` says that the action a guarantees v from x. A ray is a point `[d, 0, c, 0]`.
    """

    def __init__(self, cuts: np.ndarray, points: np.ndarray) -> None:
        self.cuts, self.points, self.size = Rows(cuts), Rows(points), cuts.shape[1] - 2

    def heights(self, x: np.ndarray) -> np.ndarray:
        """Of each cut, `[batch, cuts]`."""
        return self.cuts.all[:, 0] + x @ self.cuts.all[:, 1:-1].T

    def lower(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.cuts.all[:, -1] > 0, self.heights(x), -np.inf).max(axis=1, initial=-np.inf)

    def violation(self, x: np.ndarray) -> np.ndarray:
        """A bound from below on how far the follower can force a limit to break."""
        return np.where(self.cuts.all[:, -1] > 0, 0, self.heights(x)).max(axis=1, initial=0)


class _Program:
    """Its first columns are x. `next_states` `[replies, size]` and `next_values` `[replies]` number columns."""

    def __init__(self, size: int, blocks: int) -> None:
        self.highs: Any = highspy.Highs()
        self.size, self.blocks = size, blocks
        for name, value in OPTIONS.items():
            self.highs.setOptionValue(name, value)
        self.runs = 0

    def _add_columns(self, cost: object, low: object, high: object, count: int) -> np.ndarray:
        first = self.highs.getNumCol()
        parts = (np.broadcast_to(np.asarray(each, float), count).copy() for each in (cost, low, high))
        self.highs.addCols(count, *parts, 0, np.zeros(count, np.int32), np.zeros(0, np.int32), np.zeros(0))
        return np.arange(first, first + count, dtype=np.int32)

    def _add_rows(self, low: np.ndarray, high: object, columns: np.ndarray, values: np.ndarray) -> None:
        """Each row has as many entries: `values` `[rows, entries]` in those `columns`."""
        high = np.broadcast_to(np.asarray(high, float), len(low)).copy()
        self.highs.addRows(len(low), low, high, *_packed(columns, values))

    def _add_round(self, model: RoundModel, replies: np.ndarray, discount: float) -> None:
        terms, size = model.terms, self.size
        actions = slice(size, len(terms.low) - replies.shape[1])
        self.x = self._add_columns(0, 0, 0, size)
        self.action = self._add_columns(0, terms.low[actions], terms.high[actions], actions.stop - size)
        (self.worst,), (self.excess,) = self._add_columns(1, -np.inf, np.inf, 1), self._add_columns(0, 0, 0, 1)
        self.next_states = self._add_columns(0, -np.inf, np.inf, len(replies) * size).reshape(-1, size)
        self.next_values = self._add_columns(0, -np.inf, np.inf, len(replies))

        pieces, numbers = terms.definitions(np.vstack([model.reward, model.motion, model.limits]))
        pieces = np.eye(terms.width)[numbers] - pieces
        reply_terms = slice(1 + actions.stop, terms.first_maximum)

        def follows_reply(rows: np.ndarray) -> np.ndarray:
            return np.array([terms.used_by(each[None])[reply_terms].any() for each in rows], bool)

        # The column of each term for each reply. A maximum that the reply cannot change has one for all.
        columns = np.zeros((len(replies), terms.width), np.int32)
        columns[:, 1 : reply_terms.start] = np.concatenate([self.x, self.action])
        for number in np.unique(numbers):
            copies = len(replies) if follows_reply(np.eye(1, terms.width, number))[0] else 1
            columns[:, number] = self._add_columns(0, -np.inf, np.inf, copies)

        def add(
            rows: np.ndarray, extra: list[tuple[object, float]], is_equal: bool = False, once: bool = False
        ) -> None:
            """`rows + Σ factor · column >= 0` for each reply, with a column for each reply and row."""
            count = 1 if once else len(replies)
            shape, constant = (count, len(rows)), rows[:, 0] + replies[:count] @ rows[:, reply_terms].T
            slopes = rows.copy()
            slopes[:, 0] = slopes[:, reply_terms] = 0
            places = [np.broadcast_to(columns[:count, None], (*shape, terms.width))]
            places += [np.broadcast_to(np.asarray(each), shape)[..., None] for each, _ in extra]
            values = [np.broadcast_to(slopes, places[0].shape), *(np.full((*shape, 1), factor) for _, factor in extra)]
            place, value = (
                np.concatenate(each, axis=2).reshape(-1, terms.width + len(extra)) for each in (places, values)
            )
            self._add_rows(-constant.ravel(), -constant.ravel() if is_equal else np.inf, place, value)

        for rows, extra in [(pieces, []), (model.limits, [(self.excess, 1.0)])]:
            add(rows[~follows_reply(rows)], extra, once=True)  # type: ignore[arg-type]
            add(rows[follows_reply(rows)], extra)  # type: ignore[arg-type]
        add(model.motion, [(self.next_states, -1.0)], is_equal=True)
        add(-model.reward[None], [(self.worst, 1.0), (self.next_values[:, None], -discount)])

    def _run(self) -> bool:
        """Whether it has an optimum. A basis that has gone bad gets one more try, from none."""
        self.runs += 1
        for _ in range(2):
            self.highs.run()
            if (status := self.highs.getModelStatus()) in _CLEAR:
                break
            self.highs.clearSolver()
        return status == highspy.HighsModelStatus.kOptimal

    @property
    def _limit(self) -> int:
        return HELD + HELD_FOR_EACH * self.blocks


_CLEAR = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible


def _packed(places: np.ndarray, values: np.ndarray) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    is_entry = np.abs(values) > 1e-12
    starts = np.concatenate([[0], is_entry.sum(axis=1).cumsum()[:-1]]).astype(np.int32)
    return int(is_entry.sum()), starts, places[is_entry].astype(np.int32), values[is_entry].astype(float)


def _best_few(gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a row for each reply: where the few largest are that pass the tolerance."""
    if not gains.size:
        return np.zeros(0, int), np.zeros(0, int)
    best = np.argpartition(-gains, min(AT_ONCE, gains.shape[1]) - 1, axis=1)[:, :AT_ONCE]
    blocks, ranks = (np.take_along_axis(gains, best, axis=1) > TOLERANCE).nonzero()
    return blocks, best[blocks, ranks]


class Decision(NamedTuple):
    """The `action` that is best by the cuts, and the new `cuts` that the duals give.

    `violation` is how far the limits must break at the least. The action then breaks them by no more.
    """

    action: np.ndarray
    value: float
    violation: float
    cuts: list[np.ndarray]


class LowerProgram(_Program):
    def __init__(self, model: RoundModel, replies: np.ndarray, children: Sequence[Node], discount: float) -> None:
        super().__init__(len(model.motion), len(replies))
        self._add_round(model, replies, discount)
        self.groups = _grouped(children)
        self._add_cuts(np.arange(len(replies)), np.array([each.cuts.all[0] for each in children]))
        self.own_rows = self.highs.getNumRow()

    def _add_cuts(self, blocks: np.ndarray, cuts: np.ndarray) -> None:
        bounded = np.where(cuts[:, -1] > 0, self.next_values[blocks], self.excess)
        columns = np.column_stack([self.next_states[blocks], bounded])
        self._add_rows(cuts[:, 0].copy(), np.inf, columns, np.column_stack([-cuts[:, 1:-1], np.ones(len(cuts))]))

    def forget(self) -> None:
        """The next solution then depends on no earlier one."""
        rows = np.arange(self.own_rows, self.highs.getNumRow(), dtype=np.int32)
        self.highs.deleteRows(len(rows), rows)
        self.highs.clearSolver()

    def _drop_idle(self) -> None:
        if self.highs.getNumRow() - self.own_rows > self._limit and self.highs.getBasis().valid:
            is_idle = np.array([each == highspy.HighsBasisStatus.kBasic for each in self.highs.getBasis().row_status])
            rows = (self.own_rows + is_idle[self.own_rows :].nonzero()[0]).astype(np.int32)
            self.highs.deleteRows(len(rows), rows)

    def _optimum(self, is_of_value: bool) -> tuple[np.ndarray, np.ndarray] | None:
        """The columns, and the objective's slopes by x."""
        taken: set[tuple[int, int]] = set()
        while self._run():
            solution = self.highs.getSolution()
            columns, before = np.array(solution.col_value), len(taken)
            for node, blocks in self.groups:
                values = columns[self.next_values[blocks], None] if is_of_value else np.inf
                bounded = np.where(node.cuts.all[:, -1] > 0, values, columns[self.excess])
                chosen, cuts = _best_few(node.heights(columns[self.next_states[blocks]]) - bounded)
                if len(cuts):
                    self._add_cuts(blocks[chosen], node.cuts.all[cuts])
                    taken.update(zip(blocks[chosen].tolist(), cuts.tolist(), strict=True))
            if len(taken) == before:
                return columns, np.array(solution.col_dual[: self.size])
        return None

    def solve(self, x: np.ndarray | None) -> Decision | None:
        """With no x, the least over all states. None if the program is unbounded."""
        self._drop_idle()
        ends = (np.full(self.size, -np.inf), np.full(self.size, np.inf)) if x is None else (x, x)
        self.highs.changeColsBounds(self.size, self.x, *ends)
        cuts, violation = [], 0.0

        def cut(height: float, slopes: np.ndarray, is_value: bool) -> np.ndarray:
            slopes = np.zeros(self.size) if x is None else slopes
            return np.concatenate([[height - (0 if x is None else slopes @ x)], slopes, [is_value]])

        if (optimum := self._optimum(True)) is None:
            self._aim(0.0, np.inf)
            if (least := self._optimum(False)) is not None:
                violation = least[0][self.excess]
                cuts += [cut(violation, least[1], False)] if violation > TOLERANCE else []
                self._aim(1.0, violation + TOLERANCE / 2)
                optimum = self._optimum(True)
            self._aim(1.0, 0.0)
        if optimum is None:
            return None
        value = optimum[0][self.worst]
        return Decision(optimum[0][self.action], value, violation, [cut(value, optimum[1], True), *cuts])

    def _aim(self, at_value: float, most_excess: float) -> None:
        self.highs.changeColCost(self.worst, at_value)
        self.highs.changeColCost(self.excess, 1 - at_value)
        self.highs.changeColBounds(self.excess, 0, most_excess)


def _grouped(children: Sequence[Node]) -> list[tuple[Node, np.ndarray]]:
    return [(node, np.array([each is node for each in children]).nonzero()[0]) for node in dict.fromkeys(children)]


class Guarantee(NamedTuple):
    """The `action` guarantees `value`, if the `miss` of the hull and of the limits is 0."""

    action: np.ndarray
    value: float
    miss: float

    @property
    def proved(self) -> float:
        return self.value if self.miss <= TOLERANCE else np.inf

    @property
    def penalised(self) -> float:
        return self.value + PENALTY * self.miss


class _OnPoints(_Program):
    """Each block has the rows `mixture - y = 0`, `Σ weights = weight` and `mixed value - w = 0`, for one node."""

    next_states: np.ndarray
    next_values: np.ndarray

    def _add_hulls(self, nodes: Sequence[Node]) -> None:
        count, size, first = len(nodes), self.size, self.highs.getNumRow()
        columns = np.column_stack([self.next_states, self.next_values, self.next_values]).reshape(-1, 1)
        is_weight = np.tile(np.arange(size + 2) == size, count).astype(float)
        self._add_rows(is_weight, is_weight, columns, is_weight[:, None] - 1)
        self.hull_rows = np.arange(first, first + count * (size + 2)).reshape(count, -1)
        self.groups = _grouped(nodes)
        # At a penalty, a step along any axis and a point at the origin. They keep the program feasible.
        rows = np.column_stack([self.hull_rows[:, :size], self.hull_rows[:, : size + 1]]).reshape(-1, 1)
        signs = np.tile(np.repeat([-1.0, 1.0], [size, size + 1]), count)[:, None]
        self.misses = self._add_entries(PENALTY, rows, signs)
        self.own_columns = self.highs.getNumCol()
        #: The block and the point of each further column.
        self.held = np.zeros((0, 2), int)

    def _add_entries(self, cost: float, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        first, count = self.highs.getNumCol(), len(rows)
        self.highs.addCols(count, np.full(count, cost), np.zeros(count), np.full(count, np.inf), *_packed(rows, values))
        return np.arange(first, first + count)

    def _keep(self, is_kept: np.ndarray) -> None:
        columns = (self.own_columns + (~is_kept).nonzero()[0]).astype(np.int32)
        self.highs.deleteCols(len(columns), columns)
        self.held = self.held[is_kept]

    def forget(self) -> None:
        self._keep(np.zeros(len(self.held), bool))
        self.highs.clearSolver()

    def _optimum(self) -> np.ndarray | None:
        if len(self.held) > self._limit and self.highs.getBasis().valid:
            states = self.highs.getBasis().col_status[self.own_columns :]
            self._keep(np.array([each == highspy.HighsBasisStatus.kBasic for each in states]))
        taken: set[tuple[int, int]] = set()
        while self._run():
            solution, before = self.highs.getSolution(), len(taken)
            duals = np.array(solution.row_dual)
            for node, blocks in self.groups:
                points = node.points.all[:, : self.size + 2]
                chosen, numbers = _best_few(duals[self.hull_rows[blocks]] @ points.T)
                if len(numbers):
                    self._add_entries(0.0, self.hull_rows[blocks[chosen]], points[numbers])
                    self.held = np.concatenate([self.held, np.column_stack([blocks[chosen], numbers])])
                    taken.update(zip(blocks[chosen].tolist(), numbers.tolist(), strict=True))
            if len(taken) == before:
                return np.array(solution.col_value)
        return None


class UpperProgram(_OnPoints):
    def __init__(self, model: RoundModel, replies: np.ndarray, children: Sequence[Node], discount: float) -> None:
        super().__init__(len(model.motion), len(replies))
        self._add_round(model, replies, discount)
        self.highs.changeColCost(self.excess, PENALTY)
        self.highs.changeColBounds(self.excess, 0, np.inf)
        self._add_hulls(children)

    def solve(self, x: np.ndarray) -> Guarantee:
        self.highs.changeColsBounds(self.size, self.x, x, x)
        if (columns := self._optimum()) is None:
            return Guarantee(np.zeros(len(self.action)), np.inf, np.inf)
        miss = np.abs(columns[self.misses]).sum() + abs(columns[self.excess])
        return Guarantee(columns[self.action], columns[self.worst], miss)


class Hull(_OnPoints):
    """The least value of any mixture of points that makes up a state. Its action is the same mixture of theirs.

    A fractional budget mixes the nodes of the two levels beside it.
    """

    def __init__(self, nodes: Sequence[Node]) -> None:
        super().__init__(nodes[0].size, len(nodes))
        self.nodes = nodes
        self.next_states = self._add_columns(0, -np.inf, np.inf, len(nodes) * self.size).reshape(len(nodes), -1)
        self.next_values = self._add_columns(1, -np.inf, np.inf, len(nodes))
        self._add_rows(np.zeros(self.size), 0, self.next_states.T, np.ones((self.size, len(nodes))))
        self._add_hulls(nodes)

    def solve(self, x: np.ndarray, weights: Sequence[float] = (1.0,)) -> Guarantee:
        rows, sums = np.append(np.arange(self.size), self.hull_rows[:, self.size]), np.append(x, weights)
        self.highs.changeRowsBounds(len(rows), rows.astype(np.int32), sums, sums)
        action = np.zeros(self.nodes[0].points.all.shape[1] - self.size - 2)
        if (columns := self._optimum()) is None:
            return Guarantee(action, np.inf, np.inf)
        shares = columns[self.own_columns :]
        for at in shares.nonzero()[0]:
            action += shares[at] * self.nodes[self.held[at, 0]].points.all[self.held[at, 1], self.size + 2 :]
        miss = np.abs(columns[self.misses]).sum()
        return Guarantee(action, columns[self.next_values].sum(), miss)
