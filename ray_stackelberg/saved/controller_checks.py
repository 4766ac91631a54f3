"""What an attack assumes of a controller, and leaving the controller as it was.

A search asks about states in any order and in any batch. So each answer must depend on its own row alone.
"""

import functools
import gc
import inspect
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..catalog.code import is_users
from ..errors import InputError
from ..evaluation.matches import Match
from ..game import other
from ..policies.players import RandomPlayer, kept_feasible
from ..rollouts.chance import seeded
from ..rollouts.draws import draw
from ..rollouts.measuring import measured_spaces
from ..rollouts.play import play
from .controllers import TRIED_ROWS, Controller, Question

#: The rounds of trial play, and the games of it in an environment.
TRIED_ROUNDS, ENVIRONMENT_GAMES = 100, 7
#: Of so many questions, so many rows are asked alone, and all are asked within a batch of so many.
SPLIT_QUESTIONS, ROWS_ALONE, LARGE_BATCH = 8, 6, 2048
#: Answers agree within this share of their usual size. Rounding differs with the batch, and may tip so many switches.
ROUNDING, TIPPED_SHARE = 1e-3, 0.05
#: The search through what a controller refers to goes so deep, and through so many objects.
DEPTH, MOST_OBJECTS = 6, 20_000


def held_by(controller: Any) -> list[Any]:
    """It, and what it refers to through attributes, closures, globals and containers."""
    found, level = {id(controller): controller}, [controller]
    for _ in range(DEPTH):
        level = [*{id(each): each for owner in level for each in _referents(owner) if id(each) not in found}.values()]
        level = level[: MOST_OBJECTS - len(found)]
        found |= {id(each): each for each in level}
    return list(found.values())


def _referents(value: Any) -> list[Any]:
    if inspect.isfunction(value):
        closure = gc.get_referents(*(value.__closure__ or ()))
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        return [*closure, *named, *(value.__defaults__ or ())]
    if inspect.ismethod(value):
        return [value.__self__, value.__func__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, list | tuple | dict):
        return list(value.values() if isinstance(value, dict) else value)[:100]
    if isinstance(value, type) or (inspect.ismodule(value) and not is_users(value)):
        return []
    methods = [vars(type(value)).get(name) for name in ("__call__", "forward", "predict")]
    return [*getattr(value, "__dict__", {}).values(), *methods]


@contextmanager
def left_unchanged(controller: Any) -> Iterator[None]:
    """Its torch modules run in evaluation mode, as when deployed. Afterwards they are as they were."""
    modules = {id(part): part for each in held_by(controller) if isinstance(each, nn.Module) for part in each.modules()}
    owners = [*modules.values(), *([controller] if hasattr(controller, "__dict__") else [])]
    attributes = [(vars(each), dict(vars(each))) for each in owners]
    attributes += [(each._buffers, dict(each._buffers)) for each in modules.values() if type(each._buffers) is dict]
    buffers = [(part, part.clone()) for each in modules.values() for part in each.buffers(recurse=False)]
    modes = [(each, each.training) for each in modules.values()]
    try:
        for module in modules.values():
            module.training = False
        yield
    finally:
        for now, before in attributes:
            now.clear()
            now.update(before)
        for module, was_training in modes:
            module.training = was_training
        for buffer, values in buffers:
            buffer.data.copy_(values)


@torch.no_grad()
def check_in_trial_play(controller: Controller) -> None:
    """Against an opponent that is random in half of the games, and extreme in the others."""
    problem, role = controller.problem, other(controller.role)
    opponent = kept_feasible(RandomPlayer(problem, role, measured_spaces(problem)[role]))
    draws = draw(problem, TRIED_ROWS if problem.has_model else ENVIRONMENT_GAMES, ("controller",)).rounds(
        slice(TRIED_ROUNDS)
    )
    if opponent.space.dimensions and opponent.space.is_bounded:
        getattr(draws, role)[:, ::2] *= 8
    controller.questions = questions = list[Question]()
    try:
        players = {controller.role: controller, role: opponent}
        play(problem, players["leader"], players["follower"], draws)
    finally:
        controller.questions = None
    _check(controller, questions)


@torch.no_grad()
def check_in_match(controller: Controller, match: Match) -> None:
    """At the states that the attack's figure rests on. Its notes are then of that play alone."""
    if not controller.problem.has_model:
        return
    rows = match.rollout
    controller.notes.clear()
    controller.act(rows.state, rows.leader.action if controller.role == "follower" else None, rows.round)
    whole, games = controller.question(rows.state, rows.leader.action, rows.round), rows.game < 2 * TRIED_ROWS
    rounds = rows.round[games].unique()[:TRIED_ROUNDS]
    _check(controller, [whole.rows((games & (rows.round == each)).nonzero().squeeze(1)) for each in rounds])


def _check(controller: Controller, questions: Sequence[Question]) -> None:
    """Also finds out whether it draws chance."""
    held, who = held_by(controller.function), f"The {controller.role}'s controller"

    def answer(question: Question, seed: int = 0) -> Tensor:
        with seeded(None, "controller", seed, also=held):
            actions, memory = controller.answer(question)
        return torch.cat([actions.reshape(len(memory), -1).float(), memory], dim=1)

    answers = [answer(each) for each in questions]
    room = ROUNDING * torch.cat(answers).abs().nan_to_num(0, 0, 0).quantile(0.9, dim=0)

    def differs(found: Tensor, expected: Tensor) -> Tensor:
        return ((found - expected).abs() > room + ROUNDING * expected.abs()).any(dim=1)

    for question, expected in zip(questions[::-1], answers[::-1], strict=True):
        again = answer(question)
        answer(question.rows(torch.arange(len(expected)).roll(1)))
        if differs(again, expected).any() or differs(answer(question), expected).any():
            raise InputError(
                f"{who} keeps hidden state: it answers the same question in two ways. An attack asks about states in "
                "any order, so make that state an argument. Write `def controller(state, memory)`, which returns "
                "(actions, next_memory) and gets None at a game's start. If it draws chance, use numpy's or torch's "
                "global generator."
            )

    some = range(0, len(questions), -(-len(questions) // SPLIT_QUESTIONS))
    controller.stochastic |= any(differs(answer(questions[at], 1), answers[at]).any() for at in range(len(questions)))
    if controller.stochastic and controller.layout is not None and controller.problem.has_model:
        raise InputError(f"{who} has a memory and draws chance. Attack it with its chance turned off.")
    is_mixed = []
    for at in some:
        question, expected, count = questions[at], answers[at], len(answers[at])
        for row in torch.linspace(0, count - 1, min(count, ROWS_ALONE)).long():
            # The row keeps its place, and with that any chance that is drawn for it.
            size, place = (count, int(row)) if controller.stochastic else (2, 0)
            is_mixed.append(differs(answer(question.rows(row.expand(size)))[place, None], expected[row, None]))
    in_large_batch = torch.zeros(1, dtype=torch.bool)
    if not controller.stochastic:
        question, expected = max(zip(questions, answers, strict=True), key=lambda pair: float(pair[1].abs().mean()))
        in_large_batch = differs(
            answer(question.rows(torch.arange(LARGE_BATCH) % len(expected)))[: len(expected)], expected
        )
    if max(float(torch.cat(is_mixed).float().mean()), float(in_large_batch.float().mean())) > TIPPED_SHARE:
        raise InputError(
            f"{who} mixes the rows of a batch: its answer at a state depends on the other states. Each row is a game "
            "of its own, so give each sum, mean, maximum and norm the axis 1, or loop over the rows."
        )
