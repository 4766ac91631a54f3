"""Finding the line of a user's game at which an error arose."""

import contextlib
import functools
import traceback
from pathlib import Path

import torch


def foreign_frames(error: BaseException) -> list[traceback.FrameSummary]:
    """The frames of its traceback that are in neither this package, torch nor Python's own library: the game's."""
    folders = Path(__file__).parents[1], Path(torch.__file__).parent
    ours = (*(f"{folder}/" for folder in folders), "<", contextlib.__file__, functools.__file__)
    return [each for each in traceback.extract_tb(error.__traceback__) if not each.filename.startswith(ours)]


def culprit(error: BaseException) -> str:
    """The error's message, and at which line of the game it arose."""
    frames = foreign_frames(error)
    if not frames:
        return str(error)
    return f"{error}, at {Path(frames[-1].filename).name}:{frames[-1].lineno}: {frames[-1].line}"
