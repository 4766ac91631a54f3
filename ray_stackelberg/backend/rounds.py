"""Whole games with no Python between rounds: a game's compiled loops, with the networks between them.

The loops come as addresses, so these kernels are compiled once for all games.
"""

from typing import Any

import numpy as np

from .caching import kernel
from .calling import run_loop
from .mlp import TILE, backward_room, backward_tile, draw_actions, empty_traces, forward_tile, outputs_of
from .packing import INPUTS, OUTPUTS, packed, plan_of, unpack, zero_gradient


@kernel()
def play_listed(
    loops: np.ndarray,
    start: np.ndarray,
    weights: tuple[np.ndarray, np.ndarray],
    sizes: tuple[np.ndarray, np.ndarray],
    uniform: tuple[np.ndarray, np.ndarray],
    noise: np.ndarray,
) -> tuple[Any, ...]:
    """Equals `rollouts.play.play` for two networks that draw listed actions, with the rows game by game.

    The loops are (state, round) -> (inputs, mask) for the leader; (state, round, a) -> (inputs, mask) for the
    follower; and (state, a, b, noise) -> (state, reward, outcome). The first result is nonzero on a fault.
    """
    horizon, games = uniform[0].shape
    most = horizon * games
    # Rows are written round by round, so that each round's observations form one matrix.
    state, after = np.empty((most + games, start.shape[1]), np.float32), np.empty_like(start)
    seen = np.empty((most, sizes[0][0]), np.float32), np.empty((most, sizes[1][0]), np.float32)
    masks = np.empty((most, sizes[0][-1]), np.bool_), np.empty((most, sizes[1][-1]), np.bool_)
    game, rounds, outcome = np.empty(most + games, np.int64), np.empty(most, np.int64), np.empty(most, np.int64)
    actions, reward = np.empty((2, most), np.int64), np.empty(most, np.float32)
    luck, drawn = np.empty((games, noise.shape[2]), np.float32), np.empty(games, np.float32)
    for row in range(games):
        game[row] = row
        for column in range(start.shape[1]):
            state[row, column] = start[row, column]
    arrays, lengths = np.empty(7, np.uint64), np.zeros(games + 1, np.int64)
    first, last, fault = 0, games, 0
    plans = plan_of(sizes[0]), plan_of(sizes[1])
    lines = packed(weights[0], plans[0], np.bool_(False)), packed(weights[1], plans[1], np.bool_(False))
    traces = empty_traces(plans[0], 1, TILE), empty_traces(plans[1], 1, TILE)
    for round_ in range(horizon):
        count = last - first
        rounds[first:last] = round_
        arrays[0], arrays[1], arrays[2] = (
            state[first:].ctypes.data,
            rounds[first:].ctypes.data,
            actions[0, first:].ctypes.data,
        )
        for who in range(2):
            arrays[2 + who], arrays[3 + who] = seen[who][first:].ctypes.data, masks[who][first:].ctypes.data
            fault |= run_loop(loops[who], count, arrays)
            for row in range(count):
                drawn[row] = uniform[who][round_, game[first + row]]
            logits = outputs_of(lines[who], plans[who], seen[who][first:last], *traces[who])
            draw_actions(logits, masks[who][first:last], drawn, actions[who, first:last])
            arrays[2] = actions[0, first:].ctypes.data
        for row in range(count):
            for column in range(luck.shape[1]):
                luck[row, column] = noise[round_, game[first + row], column]
        arrays[1], arrays[2], arrays[3] = arrays[2], actions[1, first:].ctypes.data, luck.ctypes.data
        arrays[4], arrays[5], arrays[6] = after.ctypes.data, reward[first:].ctypes.data, outcome[first:].ctypes.data
        fault |= run_loop(loops[2], count, arrays)
        going = last
        for row in range(count):
            lengths[game[first + row] + 1] += 1
            if outcome[first + row] == 0:
                game[going] = game[first + row]
                for column in range(after.shape[1]):
                    state[going, column] = after[row, column]
                going += 1
        first, last = last, going
        if first == last:
            break
    order, starts = np.empty(first, np.int64), np.cumsum(lengths)
    for row in range(first):
        order[starts[game[row]] + rounds[row]] = row
    moves = [(actions[who][order], _taken(seen[who], order), _taken(masks[who], order)) for who in range(2)]
    # The last two are returned to keep them alive: numba sees only their addresses used.
    return (
        fault,
        (game[order], rounds[order], _taken(state, order), reward[order], outcome[order]),
        moves[0],
        moves[1],
        luck,
        after,
    )


@kernel()
def _taken(rows: np.ndarray, order: np.ndarray) -> np.ndarray:
    out = np.empty((len(order), rows.shape[1]), rows.dtype)
    for row in range(len(order)):
        for column in range(rows.shape[1]):
            out[row, column] = rows[order[row], column]
    return out


@kernel()
def fill_columns(tape: np.ndarray, first: int, values: np.ndarray) -> None:
    """`tape[round, first + k, game] = values[round, game, k]`. Padding repeats the last game."""
    for round_ in range(len(values)):
        for column in range(values.shape[2]):
            line, given = tape[round_, first + column], values[round_].reshape(-1)
            if values.shape[2] == 1:  # Only this loop vectorises.
                for game in range(len(given)):
                    line[game] = given[game]
            else:
                for game in range(values.shape[1]):
                    line[game] = values[round_, game, column]
            line[values.shape[1] :] = line[values.shape[1] - 1]


@kernel()
def play_and_differentiate(
    stages: np.ndarray,
    arrays: np.ndarray,
    tape: np.ndarray,
    weights: tuple[np.ndarray, ...],
    sizes: tuple[np.ndarray, ...],
    gradients: tuple[np.ndarray, ...],
) -> int:
    """Equals autograd through `rollouts.play.play`. Returns nonzero on a fault.

    `tape` is `[rounds + 1, columns, games]`. Each row of `stages` holds a forward and a backward loop, then what
    runs after the first: a network's number with its first input and output columns; or -1, a column of flags,
    and a loop to call if any is set; or -2 for nothing. `arrays` are the loops', and the first four are set here:
    this round's tape and the next, and their adjoints. A network with an empty gradient only passes adjoints back.
    """
    rounds, games = len(tape) - 1, tape.shape[2]
    tiles, networks = -(-games // TILE), range((stages[:, 2] >= 0).sum())
    plans = [plan_of(sizes[each]) for each in networks]
    lines = [packed(weights[each], plans[each], np.bool_(True)) for each in networks]
    traces = [empty_traces(plans[each], rounds * tiles, min(games, TILE)) for each in networks]
    for round_ in range(rounds):
        now = tape[round_]
        arrays[0], arrays[1] = now.ctypes.data, tape[round_ + 1].ctypes.data
        for stage in range(len(stages)):
            loop, _, network, first, second = stages[stage]
            if run_loop(loop, games, arrays) or (
                network == -1 and now[first].any() and run_loop(second, games, arrays)
            ):
                return 1
            for tile in range(tiles if network >= 0 else 0):
                (values, masks), plan, at = traces[network], plans[network], round_ * tiles + tile
                seen, outputs = _ends(now, plan, first, second, tile)
                # Only a network that learns needs its activations again; the others' stay in the cache.
                forward_tile(
                    lines[network], plan, seen, values[at if len(gradients[network]) else 0], masks[at], outputs
                )
    sums = [zero_gradient(plans[each]) if len(gradients[each]) else lines[each][:0] for each in networks]
    rooms = [backward_room(plans[each]) for each in networks]
    adjoints = np.zeros((2, tape.shape[1], games), np.float32)
    for round_ in range(rounds - 1, -1, -1):
        now, later = adjoints[round_ % 2], adjoints[1 - round_ % 2]
        now.fill(0)
        arrays[0], arrays[2], arrays[3] = tape[round_].ctypes.data, now.ctypes.data, later.ctypes.data
        for stage in range(len(stages) - 1, -1, -1):
            _, loop, network, first, second = stages[stage]
            for tile in range(tiles if network >= 0 else 0):
                (values, masks), plan, at = traces[network], plans[network], round_ * tiles + tile
                seen, (back, delta) = (
                    _ends(tape[round_], plan, first, second, tile)[0],
                    _ends(now, plan, first, second, tile),
                )
                backward_tile(
                    lines[network], plan, seen, values[at], masks[at], delta, rooms[network], sums[network], back
                )
            if loop:
                run_loop(loop, games, arrays)
    for each in networks:
        if len(gradients[each]):
            unpack(sums[each], plans[each], gradients[each])
    return 0 * adjoints.size  # Keeps it alive to the end.


@kernel(inline="always")
def _ends(columns: np.ndarray, plan: np.ndarray, first: int, second: int, tile: int) -> tuple[np.ndarray, np.ndarray]:
    """A network's inputs and outputs for one tile of games, as views `[games, width]` of a round's columns."""
    games = columns[:, tile * TILE : (tile + 1) * TILE]
    return games[first : first + plan[0, INPUTS]].T, games[second : second + plan[-2, OUTPUTS]].T
