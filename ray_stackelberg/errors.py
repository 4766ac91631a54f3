"""The errors that users meet, and the wording of their fixes."""

import difflib
from collections.abc import Iterable
from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message names the value and the fix; the command line exits with 2."""


class TooLarge(InputError):
    """Listing a game, or laying a grid over it, would take more than its budget."""


class NotConvex(InputError):
    """The game is not proved to be one that `convex/` solves. The message is a clause that says why."""


class RunError(RuntimeError):
    """A fault that is not the input's, explained in its message; the command line exits with 1."""


class DivergedError(FloatingPointError):
    """A loss or gradient is not finite."""


def nearest(word: object, choices: Iterable[object]) -> str:
    """A sentence that names the valid choice nearest to `word`, and the others."""
    names = [str(choice) for choice in choices]
    if not names:
        return "There is nothing to choose from here."
    best = difflib.get_close_matches(str(word), names, n=1, cutoff=0)[0]
    return f"Did you mean '{best}'? Valid: {', '.join(names)}."


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"This needs the package '{error.name}'. In the checkout, run: pip install '.[{extra}]'"
        ) from None
