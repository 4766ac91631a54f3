"""The rules of docs/architecture.md that import-linter cannot state."""

import re
import sys

import pytest
from support import ORDINARY, ROOT, TRAPS, trainer_for

import ray_stackelberg.problem.problem as home
from ray_stackelberg.evaluation.judging import judge
from ray_stackelberg.evaluation.replies import Effort
from ray_stackelberg.game import Game

PACKAGE = ROOT / "ray_stackelberg"
SOURCES = {path.relative_to(PACKAGE).as_posix(): path.read_text() for path in PACKAGE.rglob("*.py")}
METHODS = [name for name, member in vars(Game).items() if callable(member) and not name.startswith("_")]


def files_with(pattern):
    return {name for name, text in SOURCES.items() if re.search(pattern, text)}


def test_no_code_but_problems_names_a_method_of_a_game():
    assert files_with(rf"\b(game|simulator)\.({'|'.join(METHODS)})\b(?!`)") == set()


@pytest.mark.parametrize("name", ["StrictListed", "StrictReals"])
def test_every_call_of_a_game_in_training_and_judging_comes_through_its_problem(name):
    callers = set()

    def note_caller(frame, event, _):
        if event == "call" and frame.f_code.co_name in METHODS and isinstance(frame.f_locals.get("self"), Game):
            files = []
            while frame := frame.f_back:
                files.append(frame.f_code.co_filename)
            callers.add(home.__file__ in files)

    trainer = trainer_for(f"{ORDINARY}:{name}", batch_size=4)
    sys.setprofile(note_caller)
    try:
        judge(trainer.train(1).pair, 4, effort=Effort(4, 1, 0.001))
    finally:
        sys.setprofile(None)
    assert callers == {True}


def test_nothing_asks_a_game_a_player_or_a_critic_what_it_can_do():
    """`Problem` reads a game's optional members once, and declares them as traits."""
    assert files_with(r'(has|get)attr\((self\.)?(game|problem|player|critic|simulator), "') == {"problem/members.py"}


def test_only_spaces_asks_which_kind_a_space_is():
    asking = files_with(r"isinstance\([^)]*\b(Continuous|\w*Discrete|Listed)\b|\b(if|not|and) [\w.()]*\.choices\b")
    assert {name for name in asking if not name.startswith("spaces/")} == set()


def test_a_problem_leaves_its_game_as_it_was():
    trainer = trainer_for(f"{TRAPS}:StepsInPlace").train(1)
    assert trainer.problem.why_uncompiled == "it writes into its arguments"
    assert vars(trainer.problem.game) == vars(type(trainer.problem.game)())
