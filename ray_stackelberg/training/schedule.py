"""Who steps when. The bare trainer and the RLlib algorithm both run this loop."""

from collections.abc import Callable
from typing import NamedTuple

from ..game import ROLES, Role
from .model import frozen_source
from .settings import Settings


class Turn(NamedTuple):
    """One fresh sample, and a step on it for `players`. The first two fields key the sample's randomness."""

    iteration: int
    inner: int
    players: tuple[Role, ...]


def outer_iteration(sample_and_step: Callable[[Turn], None], settings: Settings, iteration: int) -> None:
    """One outer iteration of gradient descent ascent on `L = f + <λ, g>`.

    repeat inner_iterations times:  y <- y + η_y ∇_y L,  λ <- λ - η_λ ∇_λ L
    then:                           x <- x - η_x ∇_x L
    """
    learning = tuple(role for role in ROLES if frozen_source(settings, role) is None)
    if settings.schedule == "simultaneous":
        sample_and_step(Turn(iteration, 0, learning))
        return
    if "follower" in learning:
        for inner in range(settings.inner_iterations):
            sample_and_step(Turn(iteration, inner, ("follower",)))
    if "leader" in learning:
        sample_and_step(Turn(iteration, settings.inner_iterations, ("leader",)))
