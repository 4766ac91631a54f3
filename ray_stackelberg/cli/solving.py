"""`solve`."""

import math
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from typing import Any, NamedTuple

from .. import api
from ..config.files import parse_game_overrides
from ..convex.model import ConvexModel
from ..convex.plan import Bounds
from ..convex.solver import GAP
from ..errors import InputError, NotConvex, nearest
from ..evaluation.calibration import safe_set_of
from ..evaluation.grid.solution import suits_grid
from ..evaluation.plans import SolvedPlan, solved_plan
from ..evaluation.proved import may_be_convex
from ..evaluation.solving import Solved, solve_outright
from ..evaluation.verdict import floor_sentence, proved_sentence, safety_sentence
from ..problem import Problem
from ..report.terminal import print_json, say
from ..runs.occupancy import refuse_occupied
from ..runs.storage import folder_at
from ..runs.tables import short
from ..saved.solved import plan_pair, solved_pair, write_solved
from ..training.threads import use_threads
from ..tune.preflight import checked_game

METHODS = ("auto", "convex", "grid")
#: The bounds are shown this often at first. The wait then grows by the second factor each time, up to the third number.
FIRST_WAIT, SLOWING, LONGEST_WAIT = 0.5, 1.5, 10.0
MOST_STARTS = 10_000
#: The cuts that come before any bound may take this share of the time.
EXPLORING_SHARE = 0.5


class Options(NamedTuple):
    """All but the `method` are for a convex game."""

    method: str = "auto"
    gap: float = GAP
    time_limit: float = 150.0
    starts: int = 12

    def check(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"--method {self.method} is no method. {nearest(self.method, METHODS)}")
        if not 0 <= self.gap < 1:
            raise InputError(f"--gap {self.gap:g} is no share of the value. Give 0 to 1, such as 0.001 for 0.1%.")
        if not self.time_limit > 0:
            raise InputError(f"--time-limit {self.time_limit:g} is no time. Give a number of seconds above 0.")
        if not 1 <= self.starts <= MOST_STARTS:
            raise InputError(f"--starts {self.starts} is out of range. Give 1 to {MOST_STARTS:,}.")


def solve(source: str, arguments: list[str], out: str | None, as_json: bool, chosen: dict[str, Any]) -> None:
    """`chosen` has those of the `Options` that the user set."""
    use_threads(1)
    (options := Options(**chosen)).check()
    given = [f"--{name.replace('_', '-')} {value}" for name, value in chosen.items()]
    overrides, folder = parse_game_overrides(arguments), folder_at(out) if out else None
    if folder is not None:
        refuse_occupied(folder)
    with redirect_stdout(sys.stderr):
        problem, config, assets = checked_game(source, overrides, is_saved=folder is not None)
        command = " ".join([api.command_line("solve", source, overrides), *given])
        solved = _solved(problem, config.evaluation.tolerance, options, folder is not None)
        result = solved.summary()
        if isinstance(solved, SolvedPlan):
            ignored = [each for each in given if each.startswith("--starts") and result["has_one_start"]]
            if folder is not None:
                write_solved(folder, config, assets, command, plan_pair(problem, solved))
        else:
            ignored = [each for each in given if not each.startswith("--method")]
            pair = (
                solved_pair(problem, solved, folder is not None) if folder is not None or problem.has_margin else None
            )
            if pair is not None and (safe_set := safe_set_of(pair)):
                result["safety"] = safe_set.summary()
                solved.refuse_unfounded(result["safety"]["safe_share"])
            if folder is not None and pair is not None:
                write_solved(folder, config, assets, command, pair, solved)
        for each in ignored:
            say(
                f"{each} is ignored, since "
                + ("the game has one start." if "lower" in result else "no convex program is solved.")
            )
    if as_json:
        print_json(result)
    elif isinstance(solved, SolvedPlan):
        _print_bounds(result)
    else:
        _print_solution(config.game.name, result)
    if out is not None and config.report.at_end:
        with redirect_stdout(sys.stderr) if as_json else nullcontext():
            api.Run(out).report()


def _solved(problem: Problem, tolerance: float, options: Options, is_deployed: bool) -> Solved | SolvedPlan:
    """A proof where there is one. With random starts a grid comes first, since it covers them all."""
    has_no_program = problem.sensors is not None or problem.has_target
    if options.method == "grid" or has_no_program or (options.method == "auto" and not may_be_convex(problem)):
        return solve_outright(problem, tolerance)
    try:
        model = ConvexModel(problem)
        if options.method == "convex" or model.has_one_start or not suits_grid(problem):
            with _Watch(options.time_limit).stopping_at_interrupt() as watch:
                return solved_plan(model, options.starts, options.gap, watch, is_deployed)
    except NotConvex as error:
        reason = f"{problem.name} is not proved to be convex: {error}"
        if options.method == "convex":
            raise InputError(f"{reason}\nLeave out --method, or train it.") from None
        try:
            return solve_outright(problem, tolerance)
        except InputError as other:
            raise type(other)(f"{reason}\n{other}") from None
    return solve_outright(problem, tolerance)


class _Watch:
    """Shows the bounds as they close, and says when to stop."""

    def __init__(self, time_limit: float) -> None:
        self.time_limit, self.next_line, self.wait = time_limit, FIRST_WAIT, FIRST_WAIT

    def __call__(self, seconds: float, bounds: Bounds) -> bool:
        is_exploring = bounds.lower == -math.inf
        if seconds >= self.next_line:
            upper = f"{bounds.upper:.7g}" if bounds.upper < math.inf else "none yet"
            state = "adding cuts along play" if is_exploring else f"lower {bounds.lower:<12.7g} upper {upper}"
            say(f"{seconds:6.1f} s   {state}")
            self.wait = min(LONGEST_WAIT, SLOWING * self.wait)
            self.next_line = seconds + self.wait
        return seconds < self.time_limit * (EXPLORING_SHARE if is_exploring else 1)

    @contextmanager
    def stopping_at_interrupt(self) -> Iterator["_Watch"]:
        """The first Ctrl-C lets the sweep finish, so that its bounds are kept. A second ends the command."""

        def stop(*_: object) -> None:
            self.time_limit = 0
            signal.signal(signal.SIGINT, before)

        before = signal.signal(signal.SIGINT, stop)
        try:
            yield self
        finally:
            signal.signal(signal.SIGINT, before)


def _print_bounds(result: dict[str, Any]) -> None:
    count = len(result["starts"])
    say(
        proved_sentence(
            result["lower"], result["upper"], "its start" if result["has_one_start"] else f"{count} of its starts"
        )
    )
    if not result["has_one_start"]:
        say(
            f"That is the mean over the first {count} starts of `evaluate`, which --json lists. --starts asks for more."
        )
    if result["upper"] == math.inf:
        say("No plan was proved before it stopped, so there is no upper bound. Raise --time-limit.")
    elif not result["converged"]:
        say("It stopped before the bounds came within --gap. Both hold, and a larger --time-limit may close them.")


def _print_solution(name: str, result: dict[str, Any]) -> None:
    how = "exactly, by listing every state" if result["method"] == "exact" else f"± {short(result['error'])}, on a grid"
    if "safety" in result:
        say(safety_sentence(result["safety"]))
    if "objective" in result:
        margin = f"{-result['value']:.5g} {how}.{floor_sentence(result)}"
        say(f"The least margin that the leader of {name} can guarantee, as a mean over the starts: {margin}")
    else:
        starts = "the starts that can be kept safe" if "safety" in result else "the starts"
        say(f"The value of {name}, the follower's mean return from {starts}: {result['value']:.5g} {how}.")
