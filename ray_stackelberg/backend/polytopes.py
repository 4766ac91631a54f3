"""The quadratic programs of `feasibility/polytope.py`, solved row by row."""

import numpy as np

from .caching import kernel
from .calling import run_loop

#: Passes over all constraints, and safeguarded Newton steps on one multiplier.
MOST_SWEEPS, MOST_STEPS = 200, 30
#: A constraint is met once it is off by less than this length. A larger multiplier means that it cannot be.
TOLERANCE, LARGEST_MULTIPLIER = 3e-7, 1e7
#: Rows that are projected together, so that their programs stay in the cache.
TILE = 128


@kernel(inline="always")
def _slack(
    point: np.ndarray, normal: np.ndarray, offset: float, low: np.ndarray, high: np.ndarray, shift: float
) -> tuple[float, float]:
    """One constraint at `clip(point + shift · normal)`, and its derivative by the shift."""
    slack, slope = offset, 0.0
    for entry in range(len(point)):
        free = point[entry] + shift * normal[entry]
        slack += normal[entry] * min(max(free, low[entry]), high[entry])
        if low[entry] < free < high[entry]:
            slope += normal[entry] * normal[entry]
    return slack, slope


@kernel(inline="always")
def _best_shift(
    point: np.ndarray, normal: np.ndarray, offset: float, low: np.ndarray, high: np.ndarray, multiplier: float
) -> float:
    """The change of one multiplier that maximises the dual: it meets the constraint exactly, or falls to 0."""
    shift, below, above = 0.0, -multiplier, np.inf
    for step in range(MOST_STEPS):
        slack, slope = _slack(point, normal, offset, low, high, shift)
        if abs(slack) < TOLERANCE or (slack > 0 and shift == -multiplier):
            break
        if slack > 0:
            above = shift
        else:
            below = shift
        newton = shift - slack / slope if slope > 0 else np.nan
        if below < newton < above:
            shift = newton
        elif above == np.inf:  # Every entry is held by a bound, so look further.
            shift = min(4 * shift + 1, LARGEST_MULTIPLIER - multiplier)
        else:
            shift = below if step == 0 else (below + above) / 2
    return shift


@kernel(inline="always")
def _ascend(
    point: np.ndarray,
    normals: np.ndarray,
    offsets: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    multipliers: np.ndarray,
) -> None:
    """Hildreth's coordinate ascent on the dual, with the box solved in closed form. `point` begins as the target."""
    for at in range(len(multipliers)):
        multipliers[at] = 0
    for _ in range(MOST_SWEEPS):
        largest = 0.0
        for at in range(len(offsets)):
            normal = normals[at]
            shift = _best_shift(point, normal, offsets[at], low, high, multipliers[at])
            multipliers[at] += shift
            largest = max(largest, abs(shift))
            for entry in range(len(point) if shift else 0):
                point[entry] += shift * normal[entry]
        if not largest > TOLERANCE:
            break
    for entry in range(len(point)):
        point[entry] = min(max(point[entry], low[entry]), high[entry])


@kernel(error_model="numpy", _nrt=False)  # Counting references to its views would cost more than its arithmetic.
def _solve_rows(
    rows: np.ndarray,
    target: np.ndarray,
    normals: np.ndarray,
    offsets: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    room: tuple[np.ndarray, np.ndarray],
    points: np.ndarray,
    multipliers: np.ndarray,
) -> None:
    """The programs of these `rows`, in float64. Their results go to the first rows of the last two arguments."""
    point, found = room
    for place in range(len(rows)):
        for entry in range(len(point)):
            point[entry] = target[rows[place], entry]
        _ascend(point, normals[rows[place]], offsets[rows[place]], box[0], box[1], found)
        for entry in range(len(point)):
            points[place, entry] = point[entry]
        for at in range(len(found)):
            multipliers[place, at] = found[at]


@kernel()
def nearest_points(
    target: np.ndarray, normals: np.ndarray, offsets: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    points, multipliers = np.empty(target.shape, np.float32), np.empty(offsets.shape, np.float32)
    room = np.empty(target.shape[1]), np.empty(offsets.shape[1])
    _solve_rows(np.arange(len(target)), target, normals, offsets, (low, high), room, points, multipliers)
    return points, multipliers


@kernel(_nrt=False)
def _gather(source: np.ndarray, rows: np.ndarray, of: int, out: np.ndarray) -> None:
    """A row of `source` may serve several of the `of` rows."""
    each = of // len(source)
    for place in range(len(rows)):
        row = rows[place] // each
        for entry in range(source.shape[1]):
            out[place, entry] = source[row, entry]


@kernel()
def project_points(
    loop: int,
    constraints: int,
    passes: int,
    state: np.ndarray,
    rounds: np.ndarray,
    moves: np.ndarray,
    target: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> tuple[int, np.ndarray, np.ndarray]:
    """Nonzero on a fault; then the actions, and which are feasible. `loop` is that of `FeasibleSet._program_at`."""
    count, size = target.shape
    actions, is_feasible = np.empty((count, size), np.float32), np.empty(count, np.bool_)
    floats, flags = np.empty((3, TILE, size), np.float32), np.empty((2, TILE), np.bool_)
    point, action, centre, feasible, may_mend = floats[0], floats[1], floats[2], flags[0], flags[1]
    normals, offsets = np.empty((TILE, constraints, size), np.float32), np.empty((TILE, constraints), np.float32)
    given = (
        np.empty((TILE, state.shape[1]), np.float32),
        np.empty((TILE, 1), np.int64),
        np.empty((TILE, moves.shape[1]), np.float32),
    )
    inputs = [given[0].ctypes.data, given[1].ctypes.data, given[2].ctypes.data, point.ctypes.data]
    outputs = [action.ctypes.data, feasible.ctypes.data, may_mend.ctypes.data]
    arrays = np.array(inputs + outputs + [normals.ctypes.data, offsets.ctypes.data, centre.ctypes.data])
    room, multipliers = (np.empty(size), np.empty(constraints)), np.empty_like(offsets)
    places, fault = np.empty(TILE, np.int64), 0

    for first in range(0, count, TILE):
        rows = np.arange(first, min(first + TILE, count))
        _gather(target, rows, count, point)
        for done in range(passes + 1):
            _gather(state, rows, count, given[0])
            _gather(rounds, rows, count, given[1])
            _gather(moves, rows, count, given[2])
            fault |= run_loop(loop, len(rows), arrays)
            unsettled = 0
            for place in range(len(rows)):
                is_feasible[rows[place]] = feasible[place]
                for entry in range(size):
                    actions[rows[place], entry] = action[place, entry]
                if may_mend[place] or not done:
                    rows[unsettled], places[unsettled] = rows[place], place
                    unsettled += 1
            if not unsettled or done == passes:
                break
            rows, aim = rows[:unsettled], centre if done else point
            _solve_rows(places[:unsettled], aim, normals, offsets, (low, high), room, point, multipliers)
    return fault, actions, is_feasible
