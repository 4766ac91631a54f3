"""Who steps when. The bare trainer and the RLlib algorithm both run this loop."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ..config.settings import Spec
from ..estimators.base import GradientStep
from ..estimators.registry import estimator_for
from ..game import ROLES, Role
from ..problem import Problem
from .players import frozen_source

#: Compiling may take up to this share of a time limit, which says nothing of the pace that follows.
START_UP_SHARE = 0.25


def steps_of(settings: Spec) -> list[tuple[Role, ...]]:
    """Who steps on each sample of an outer iteration."""
    learning = tuple(role for role in ROLES if frozen_source(settings, role) is None)
    if settings.schedule != "nested" or estimator_for(settings).nests_at_each_state:
        return [learning] * (2 if settings.schedule == "extragradient" else 1)
    turns = [ROLES[1]] * settings.inner_iterations + [ROLES[0]]
    return [(role,) if role in learning else () for role in turns]


def outer_iteration(settings: Spec, iteration: int, spent: float = 0.0, moves: float = 0) -> list[GradientStep]:
    """The steps of one outer iteration of gradient descent ascent on `L = f + <λ, g>`. The nested schedule is

    repeat inner_iterations times:  y <- y + η_y ∇_y L,  λ <- λ - η_λ ∇_λ L
    then:                           x <- x - η_x ∇_x L

    `moves` have been sampled so far, and `spent` is the share of the time limit that is gone. Once that is more than
    start-up explains, step sizes decay by it, so that a run that is cut short still ends on small steps.
    """
    length = settings.decay_iterations if settings.moves else settings.outer_iterations
    age = length * moves / settings.moves if settings.moves else iteration
    age = max(age, spent * length if spent > START_UP_SHARE else 0)
    return [GradientStep(iteration, inner, players, age) for inner, players in enumerate(steps_of(settings)) if players]


def planned_iterations(settings: Spec, done: int, moves: float) -> int:
    """The run's length in outer iterations. With `algorithm.moves` it is an estimate, until the run is over."""
    if settings.moves is None or not moves:
        return settings.outer_iterations if settings.moves is None else max(settings.outer_iterations, done + 1)
    return done + max(0, math.ceil((settings.moves - moves) * done / moves))


def iterations_for_moves(settings: Spec, problem: Problem) -> int:
    """About how many make up `algorithm.moves`."""
    each = settings.batch_size * estimator_for(settings).moves_per_game(problem, settings)
    return math.ceil((settings.moves or 0) / (each * sum(map(bool, steps_of(settings)))))


class Timer:
    """A run's seconds of training. They count with no `time_limit` too, since it may be resumed with one."""

    def __init__(self, limit: float | None) -> None:
        self.limit, self.seconds = limit, 0.0

    @property
    def spent(self) -> float:
        return self.seconds / self.limit if self.limit else 0.0

    @property
    def is_up(self) -> bool:
        return self.spent >= 1

    @contextmanager
    def running(self) -> Iterator[None]:
        started = time.monotonic()
        yield
        self.seconds += time.monotonic() - started
