"""Who steps when. The bare trainer and the RLlib algorithm both run this loop."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..config.settings import Spec
from ..estimators.base import GradientStep
from ..estimators.registry import estimator_for
from ..game import ROLES
from .players import frozen_source

#: Compiling may take up to this share of a time limit, which says nothing of the pace that follows.
START_UP_SHARE = 0.25


def outer_iteration(
    sample_and_step: Callable[[GradientStep], None], settings: Spec, iteration: int, spent: float = 0.0
) -> None:
    """One outer iteration of gradient descent ascent on `L = f + <λ, g>`.

    repeat inner_iterations times:  y <- y + η_y ∇_y L,  λ <- λ - η_λ ∇_λ L
    then:                           x <- x - η_x ∇_x L

    `spent` is the share of the time limit that is gone. Once that is more than start-up explains, step sizes decay
    by it, so that a run that is cut short still ends on small steps.
    """
    hastened = spent * settings.outer_iterations if spent > START_UP_SHARE else 0.0
    learning = tuple(role for role in ROLES if frozen_source(settings, role) is None)
    if settings.schedule == "simultaneous" or estimator_for(settings).nests_at_each_state:
        sample_and_step(GradientStep(iteration, 0, learning, hastened))
        return
    if "follower" in learning:
        for inner in range(settings.inner_iterations):
            sample_and_step(GradientStep(iteration, inner, ("follower",), hastened))
    if "leader" in learning:
        sample_and_step(GradientStep(iteration, settings.inner_iterations, ("leader",), hastened))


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
