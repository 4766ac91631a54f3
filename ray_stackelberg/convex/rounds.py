"""One round of a game as expressions, in units that suit a linear program."""

from typing import NamedTuple

import numpy as np
import torch

from ..engine import Untraceable, WithoutPython
from ..errors import NotConvex
from ..game import ROLES
from ..problem import Problem
from ..rollouts.draws import generator_for
from .expressions import Terms, added, widened
from .tracing import Tracer

#: Units come from so many games of random moves, of up to so many rounds.
GAMES, ROUNDS = 64, 8
#: A safety margin is kept this share of its parts' size above 0, so that rounding to float32 cannot break it.
RESERVE = 4e-6
#: A limit that is met by this much is no limit.
NO_LIMIT = 1e12
#: The expressions must give the game's own results to this share of their parts' size.
AGREEMENT = 1e-4


class Units(NamedTuple):
    """`entry = centre + scale · variable`, for the entries of the state, the leader's action and the follower's."""

    centre: np.ndarray
    scale: np.ndarray
    reward: float

    @staticmethod
    def measured(problem: Problem) -> "Units":
        generator, states, rewards = generator_for("convex units"), [], []
        state = problem.start(GAMES, generator)
        spaces = [problem.actions(role) for role in ROLES]
        for round in range(min(problem.horizon, ROUNDS)):
            first, second = (
                each.direct(2 * torch.rand(GAMES, each.dimensions, generator=generator) - 1) for each in spaces
            )
            states.append(state)
            state, reward, outcome = problem.step(state, round, first, second, state.new_zeros(GAMES, 0))
            if outcome is not None and outcome.any():
                raise NotConvex("it may end early")
            rewards.append(reward - reward.mean())
        seen = torch.cat([*states, state]).double().nan_to_num(0, 0, 0)
        centre = states[0].double().mean(dim=0)
        scale = (seen - centre).abs().mean(dim=0)
        scale = scale.where(scale > 1e-6 * centre.abs(), centre.abs())
        centres, scales = zip((centre, scale), *(each.units for each in spaces), strict=True)
        reward_scale = float(torch.cat(rewards).abs().nan_to_num(0, 0, 0).mean())
        scale = torch.cat(scales)
        return Units(torch.cat(centres).numpy(), scale.where(scale > 0, 1).numpy(), reward_scale or 1.0)


class RoundModel(NamedTuple):
    """Expressions in the variables `(x, a, b)`. x is the state, and then an entry that is 1 to keep the `RESERVE`.

    `motion` is the next x. The leader must keep its `limits` >= 0, and the follower its own.
    """

    terms: Terms
    reward: np.ndarray
    motion: np.ndarray
    limits: np.ndarray
    follower_limits: np.ndarray

    def outcomes(self, x: np.ndarray, action: np.ndarray, replies: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each reply: the reward `[count]`, how far a limit breaks `[count]`, and the next x."""
        given = np.concatenate([x, action])
        values = self.terms.values(np.column_stack([np.broadcast_to(given, (len(replies), len(given))), replies]))
        return values @ self.reward, (-values @ self.limits.T).max(axis=1, initial=0), values @ self.motion.T


def traced_round(problem: Problem, units: Units, round: int) -> RoundModel:
    sizes = [problem.actions(role).dimensions for role in ROLES]
    size = len(units.centre) - sum(sizes)
    boxes = [
        (torch.full((size,), -np.inf), torch.full((size,), np.inf)),
        *(problem.actions(role).box() for role in ROLES),
    ]
    low, high = ((torch.cat(ends).double().numpy() - units.centre) / units.scale for ends in zip(*boxes, strict=True))
    terms = Terms(np.insert(low, size, -np.inf), np.insert(high, size, np.inf))
    entries = np.insert(np.column_stack([units.centre, np.diag(units.scale)]), 1 + size, 0, axis=1)

    tracer = Tracer(terms)
    given = torch.from_numpy(units.centre).float()[None].split([size, *sizes], dim=1)
    parts = np.split(entries, np.cumsum([size, sizes[0]]))
    arguments = [tracer.write(each.clone(), part) for each, part in zip(given, parts, strict=True)]
    with torch.inference_mode(False), torch.no_grad(), WithoutPython(tracer.is_constant), tracer:
        results, outcome = _results(problem, round, *arguments)
    if outcome is not None and not (tracer.is_constant(outcome) and not outcome.any()):
        raise Untraceable("it may end early")
    reward, motion, limits, margin, follower_limits = (widened(tracer.read(each)[0], terms.width) for each in results)
    _check_against_game(problem, units, round, terms, [reward, motion, limits, margin, follower_limits])

    reserve = np.eye(1, terms.width, 1 + size)
    motion = added(motion, -units.centre[:size, None]) / units.scale[:size, None]
    sizes_of_terms = np.ones(terms.width)
    sizes_of_terms[1 : 1 + size] += np.abs(units.centre / units.scale)[:size]
    margin = _split(terms, margin)
    margin = margin - RESERVE * (np.abs(margin[:, 1:]) @ sizes_of_terms[1:])[:, None] * reserve
    limits = _normalised(np.concatenate([limits, margin]))
    return RoundModel(
        terms, reward[0] / units.reward, np.concatenate([motion, reserve]), limits, _normalised(follower_limits)
    )


def _results(problem: Problem, round: int, state: torch.Tensor, first: torch.Tensor, second: torch.Tensor) -> tuple:
    """The reward, the next state, the leader's constraint, the next margin and the follower's, each `[batch, k]`."""
    limits, follower_limits = (
        problem.leader_constraint(state, round, first),
        problem.constraint(state, round, first, second),
    )
    after, reward, outcome = problem.step(state, round, first, second, state.new_zeros(len(state), 0))
    margin = problem.margin(after, round + 1)[:, None] if "safety_margin" in problem.per_round_methods else after[:, :0]
    return [reward[:, None], after, limits, margin, follower_limits], outcome


def _split(terms: Terms, margin: np.ndarray) -> np.ndarray:
    """A margin `e - c · max(pieces)` as one limit for each piece, so that each has its own reserve and slopes."""
    bends = margin[:, terms.first_maximum :].nonzero()[1]
    if len(bends) != 1 or (weight := margin[0, terms.first_maximum + bends[0]]) > 0:
        return margin
    rest = margin * (np.arange(terms.width) != terms.first_maximum + bends[0])
    return np.concatenate([_split(terms, added(rest, weight * each[None])) for each in terms.maxima[bends[0]].pieces])


def _normalised(limits: np.ndarray) -> np.ndarray:
    sizes = np.abs(limits[:, 1:]).max(axis=1, initial=0)
    is_limit = np.where(sizes > 0, limits[:, 0] < NO_LIMIT * sizes, limits[:, 0] < 0)
    return (limits / np.where(sizes > 0, sizes, 1)[:, None])[is_limit]


@torch.no_grad()
def _check_against_game(problem: Problem, units: Units, round: int, terms: Terms, traced: list[np.ndarray]) -> None:
    """At random points. The proof rests on the trace, and this catches code that the trace could not see."""
    generator, sizes = np.random.default_rng(round), [problem.actions(role).dimensions for role in ROLES]
    size = len(units.centre) - sum(sizes)
    variables = (2 * generator.standard_normal((GAMES, len(terms.low)))).clip(terms.low, terms.high)
    given = torch.from_numpy(units.centre + units.scale * np.delete(variables, size, axis=1)).float()
    results, _ = _results(problem, round, *(each.contiguous() for each in given.split([size, *sizes], dim=1)))
    values = terms.values(variables)
    sizes_of_terms = np.abs(values) + np.abs(units.centre / units.scale).max()
    for expressions, result in zip(traced, results, strict=True):
        with np.errstate(invalid="ignore"):
            ours, theirs = values @ expressions.T, result.double().numpy()
            agrees = (ours == theirs) | (np.abs(ours - theirs) <= AGREEMENT * (sizes_of_terms @ np.abs(expressions).T))
        if not agrees.all():
            raise NotConvex(f"in round {round} its results are not finite, or not those of its traced operations")
