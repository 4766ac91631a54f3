"""The Dubins cars' rollout with both policies inside. Equals `rollouts.play.play` on that game's torch methods."""

import math
from typing import NamedTuple

import numpy as np

from .caching import kernel
from .mlp import choose_actions

Car = tuple[float, float, float, float, float]  # x, y, heading, and its cosine and sine


class Rules(NamedTuple):
    arena: float
    speed: float
    turn: float
    capture_radius: float
    target_x: float
    target_y: float
    target_radius: float
    reach_bonus: float
    capture_penalty: float
    simultaneous: bool
    pursuit: bool
    distance_reward: bool
    paper_features: bool


@kernel()
def _move(rules: Rules, car: np.ndarray, action: int) -> Car:
    heading = car[2] + (action - 1) * rules.turn
    cos, sin = math.cos(heading), math.sin(heading)
    x, y = car[0] + rules.speed * cos, car[1] + rules.speed * sin
    if abs(x) > rules.arena:
        x, heading, cos = math.copysign(2 * rules.arena, x) - x, math.pi - heading, -cos
    if abs(y) > rules.arena:
        y, heading, sin = math.copysign(2 * rules.arena, y) - y, -heading, -sin
    return x, y, heading - math.tau * math.floor(heading / math.tau + 0.5), cos, sin


@kernel()
def _length(dx: float, dy: float) -> float:
    return math.sqrt(dx * dx + dy * dy)


@kernel()
def _observe(rules: Rules, cars: np.ndarray, out: np.ndarray) -> None:
    for who in range(2):
        x, y, cos, sin = cars[who, 0], cars[who, 1], cars[who, 3], cars[who, 4]
        out[2 * who], out[2 * who + 1], out[4 + who], out[6 + who] = (
            x / rules.arena,
            y / rules.arena,
            cos,
            sin,
        )
        for seen in range(2):
            dx = (cars[1 - who, 0] if seen else rules.target_x) - x
            dy = (cars[1 - who, 1] if seen else rules.target_y) - y
            ahead, left, distance = dx * cos + dy * sin, dy * cos - dx * sin, _length(dx, dy)
            line = 2 * who + seen
            if who:
                out[8 + seen] = distance / rules.arena
            if not rules.paper_features:
                nearness = 1 / (distance + 0.5)
                out[10 + line], out[14 + line], out[18 + seen] = ahead * nearness, left * nearness, nearness
            elif line:
                out[9 + line] = math.atan2(left, ahead) / math.pi
    if not rules.paper_features:
        out[20] = cars[1, 3] * cars[0, 3] + cars[1, 4] * cars[0, 4]
        out[21] = cars[1, 4] * cars[0, 3] - cars[1, 3] * cars[0, 4]


@kernel()
def _judge(rules: Rules, cars: np.ndarray) -> tuple[float, int]:
    """The reward and outcome once both cars have moved."""
    apart = _length(cars[0, 0] - cars[1, 0], cars[0, 1] - cars[1, 1])
    remaining = _length(cars[1, 0] - rules.target_x, cars[1, 1] - rules.target_y) - rules.target_radius
    outcome = 2 if apart < rules.capture_radius else 1 if remaining <= 0 else 0
    if rules.pursuit:
        return (0.0 if outcome == 2 else apart), outcome
    if rules.distance_reward:
        return (-remaining * remaining, rules.reach_bonus, -rules.capture_penalty)[outcome], outcome
    return (1.0 if outcome == 1 else 0.0), outcome


@kernel()
def play_cars(
    rules: Rules,
    start: np.ndarray,
    weights: tuple[np.ndarray, np.ndarray],
    sizes: tuple[np.ndarray, np.ndarray],
    uniform: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, ...]:
    horizon, games = uniform[0].shape
    cars = np.empty((games, 2, 5))
    for game in range(games):
        for who in range(2):
            x, y, heading = start[game, 3 * who : 3 * who + 3]
            cars[game, who] = x, y, heading, math.cos(heading), math.sin(heading)

    # Rows are written round by round, so that each round's observations form one matrix.
    capacity = horizon * games
    state, reward = np.empty((capacity, 6), np.float32), np.empty(capacity, np.float32)
    observation = np.empty((2, capacity, sizes[0][0]), np.float32)
    action, mask = np.empty((2, capacity), np.int64), np.ones((2, capacity, 3), np.bool_)
    labels = np.empty((3, capacity), np.int64)  # game, round, outcome
    options = np.empty((games, 3, 5))
    active, first = np.arange(games), 0
    for round_ in range(horizon):
        last = first + len(active)
        for slot in range(len(active)):
            game = active[slot]
            for index in range(6):
                state[first + slot, index] = cars[game, index // 3, index % 3]
            _observe(rules, cars[game], observation[0, first + slot])
        action[0, first:last] = choose_actions(
            weights[0], sizes[0], observation[0, first:last], mask[0, first:last], uniform[0][round_][active]
        )
        for slot in range(len(active)):
            game = active[slot]
            row = first + slot
            if rules.simultaneous:
                _observe(rules, cars[game], observation[1, row])
            cars[game, 0] = leader = _move(rules, cars[game, 0], action[0, row])
            for choice in range(3):
                options[game, choice] = follower = _move(rules, cars[game, 1], choice)
                apart = _length(follower[0] - leader[0], follower[1] - leader[1])
                mask[1, row, choice] = rules.simultaneous or apart >= rules.capture_radius
            if not rules.simultaneous:
                _observe(rules, cars[game], observation[1, row])
        action[1, first:last] = choose_actions(
            weights[1], sizes[1], observation[1, first:last], mask[1, first:last], uniform[1][round_][active]
        )
        for slot in range(len(active)):
            game = active[slot]
            row = first + slot
            for index in range(5):
                cars[game, 1, index] = options[game, action[1, row], index]
            reward[row], labels[2, row] = _judge(rules, cars[game])
            labels[0, row], labels[1, row] = game, round_
        active, first = active[labels[2, first:last] == 0], last
        if len(active) == 0:
            break
    return (
        state[:first],
        reward[:first],
        observation[:, :first],
        action[:, :first],
        mask[1, :first],
        labels[:, :first],
    )
