"""What a game is like, as far as that decides which estimator suits it."""

from functools import partial

import torch

from ..game import ROLES, Role
from ..problem import Problem
from ..rollouts.draws import generator_for
from ..rollouts.examples import random_rows
from ..rollouts.gradients import has_useful_gradients
from .linear_quadratic import bends_in_play
from .minimax_defaults import candidate_pairs
from .networks import Widths

#: Up to so many state and action dimensions, a few candidate actions cover a set, and find what no gradient leads to.
SMALL_STATE, SMALL_ACTION = 3, 2
#: With more entries in the follower's action, a search at each state is dearer than a gradient through whole games.
MANY_ENTRIES = 24
#: With more pairs of actions at a state, a policy gradient is cheaper than trying them all.
MOST_ACTION_PAIRS = 4096
SAMPLED_STARTS = 64
#: An entry of the start counts as fixed if it spreads over less than this share of its usual move in a round.
FIXED_SPREAD = 0.01


def is_wide(problem: Problem) -> bool:
    actions = max(problem.actions(role).dimensions for role in ROLES)
    return Widths.of(problem).state > SMALL_STATE or actions > SMALL_ACTION


def is_pursuit(problem: Problem) -> bool:
    """Whether an ending wins or loses it, and a few candidates cover each action. No gradient shows such an ending."""
    return problem.has_winner and max(problem.actions(role).dimensions for role in ROLES) <= SMALL_ACTION


def has_one_start(problem: Problem) -> bool:
    starts = problem.start(SAMPLED_STARTS, generator_for("control"))
    return bool((starts == starts[0]).all())


def is_endless_quadratic(problem: Problem) -> bool:
    """With no last round, errors add up over 1 / (1 - γ) rounds. Only slopes fit a value closely enough for that."""
    return problem.is_endless and not problem.has_margin and not bends_in_play(problem)


def is_control_problem(problem: Problem) -> bool:
    """Whether it has several states, each of which starts anywhere in a range, and never ends early.

    A search among candidates chatters there, which an opponent can use. Budgets, counters and endings bring jumps to
    the value, and those need the candidates.
    """
    starts, rows = problem.start(SAMPLED_STARTS, generator_for("control")), random_rows(problem)
    next_state, _, outcome = problem.step(*rows)
    # Late moves of an unstable plant dwarf any start.
    usual_move = (next_state - rows.state)[rows.round == rows.round.min()].abs().median(dim=0).values
    is_counter = any(len(entry.unique()) <= SAMPLED_STARTS // 2 for entry in starts.T)
    all_vary = not is_counter and bool((starts.std(dim=0) > FIXED_SPREAD * usual_move).all())
    return starts.shape[1] > 1 and all_vary and outcome is None and not problem.has_margin


def has_many_free_entries(problem: Problem) -> bool:
    """Whether the follower's action has dozens of entries and no constraint, and gradients see the whole game."""
    is_plain = not (problem.needs_projection or problem.hidden_chance or problem.is_endless)
    if not is_plain or problem.follower_actions.dimensions <= MANY_ENTRIES:
        return False
    # No slope shows an early end.
    return problem.step(*random_rows(problem))[2] is None and has_useful_gradients(problem)


def can_follow_gradients(problem: Problem) -> bool:
    return is_transparent(problem) and has_useful_gradients(problem)


def can_try_actions(problem: Problem) -> bool:
    return candidate_pairs(problem) <= MOST_ACTION_PAIRS and is_transparent(problem)


@torch.no_grad()
def hides_state(problem: Problem, role: Role = "leader") -> bool:
    """Whether some entry of the state has no effect on what this player observes."""
    if problem.sensors is not None or not problem.has_model or problem.observes_state(role):
        return problem.sensors is not None
    state, round, leader_action, _, _ = random_rows(problem)
    observe = partial(problem.observe, round=round, leader_action=leader_action if role == "follower" else None)
    seen = observe(state)
    for entry in range(state.shape[1]):
        changed = state.clone()
        changed[:, entry] = state[:, entry].roll(len(state) // 3)
        if not torch.equal(state, changed) and torch.equal(seen, observe(changed)):
            return True
    return False


@torch.no_grad()
def is_transparent(problem: Problem) -> bool:
    """Whether chance is an argument, and observations show each entry of the state and the leader's move.

    A backup at a state sees all of those.
    """
    if problem.hidden_chance or any(hides_state(problem, role) for role in ROLES):
        return False
    state, round, move, _, _ = random_rows(problem)
    other = move.roll(1, dims=0)
    shows_move = not torch.equal(problem.observe(state, round, move), problem.observe(state, round, other))
    return problem.simultaneous or shows_move or torch.equal(move, other)
