"""Finding the line of a user's game at which an error arose."""

import contextlib
import functools
import traceback
from pathlib import Path

import torch

NEAREST_FRAMES = 24


def _foreign(frames: traceback.StackSummary) -> list[traceback.FrameSummary]:
    """The frames that are in neither this package, torch nor Python's own library: the game's."""
    folders = Path(__file__).parents[1], Path(torch.__file__).parent
    ours = (*(f"{folder}/" for folder in folders), "<", contextlib.__file__, functools.__file__)
    return [each for each in frames if not each.filename.startswith(ours)]


def _place(frames: list[traceback.FrameSummary]) -> str:
    return f", at {Path(frames[-1].filename).name}:{frames[-1].lineno}: {frames[-1].line}" if frames else ""


def foreign_frames(error: BaseException) -> list[traceback.FrameSummary]:
    return _foreign(traceback.extract_tb(error.__traceback__))


def culprit(error: BaseException) -> str:
    """The error's message, and at which line of the game it arose."""
    return f"{error}{_place(foreign_frames(error))}"


def at_this_line(text: str) -> str:
    """The text, and the line of the game that is running now."""
    return text + _place(_foreign(traceback.extract_stack(limit=NEAREST_FRAMES)))
