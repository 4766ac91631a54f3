"""`ray-stackelberg check`: find what is wrong with a game, and say how to mend it."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..config.settings import Settings, Spec
from ..errors import InputError
from ..estimators.registry import estimator_for
from ..estimators.resolution import resolve
from ..evaluation.infeasible import leader_breaks, stuck_example, stuck_sentence
from ..game import ROLES
from ..policies.players import RandomPlayer, kept_feasible
from ..problem import Problem
from ..problem.sensors import Sensors
from ..problem.simulator import Simulator
from ..rollouts.chance import keyed_chance, seeded
from ..rollouts.draws import draw, generator_for
from ..rollouts.gradients import gradient_fault, outputs_of
from ..rollouts.listing import listing_fault
from ..rollouts.play import play
from ..rollouts.reachable import reachable_decisions
from ..rollouts.rewards import unbounded_return_fault
from ..rollouts.rollout import Rollout
from ..spaces import ActionSpace
from .code import users_traceback
from .interface import member_fault, member_hints
from .rounding import rounding_fault

# An odd number, unlike any likely size, so that swapped axes cannot pass.
BATCH = 37
SAMPLED_STATES, FEASIBILITY_STATES, REACHED_STATES = 256, 4096, 50_000
#: A hand-written mask may differ from the constraint in this share of its entries, by rounding on the boundary.
MASK_ROUNDING = 1e-3
#: So many rows are run without the others. Rounding differs with the batch, and may tip a comparison in so many.
ROWS_TRIED_ALONE, TIPPED_ROWS = 32, 1
#: Random games that `check` plays, and that training plays before it starts.
CHECKED_GAMES, SCREENED_GAMES = 256, 32
_RAISED, _AT_ONCE = "The game raised an error.", "In the first round,"
_WRONG_LIST, _UNSUPPORTED = "Its lists do not match its play.", "It cannot be trained as it is."
#: Of a wrapped environment, whose every round is a call into Python.
ENVIRONMENT_GAMES, ENVIRONMENT_ROUNDS = 2, 50


class Fault(Exception):
    """What is wrong with a game, and how to mend it."""


class Findings(NamedTuple):
    """`notes` are flaws that do no harm to the estimator that `auto` chooses."""

    faults: list[str]
    notes: list[str]


def examine(problem: Problem) -> Findings:
    """Of a game that is not guarded."""
    try:
        _check_round(problem)
    except Exception as error:
        return Findings([_told(error)], [])
    faults = _faults_in_play(problem, CHECKED_GAMES, _CHECKS)
    hints = member_hints(problem.game)
    of_gradients = [] if not problem.has_model else _faults_in_play(problem, CHECKED_GAMES, [_check_gradients])
    of_gradients = [each for each in of_gradients if each not in faults]
    if of_gradients and not faults and not estimator_for(settings := resolve(Settings(), problem).spec).differentiates:
        reason = f"The default for this game, {settings.gradient}, needs no gradient; pathwise would."
        return Findings([], [f"{each} {reason}" for each in of_gradients] + hints)
    return Findings(faults + of_gradients, hints)


def screen(problem: Problem, name: str) -> None:
    """Refuses a guarded game whose first round has the wrong shapes.

    An error that the game raises is left to fail its trial, with the traceback.
    """
    try:
        with keyed_chance(problem, "check"):
            _check_round(problem)
    except Fault as error:
        raise InputError(f"{name}: {error}") from None
    except Exception:
        return


def screen_gradients(problem: Problem, name: str, settings: Spec) -> None:
    """Warns of a broken gradient, if the estimator follows one through the game."""
    faults = (
        _faults_in_play(problem, SCREENED_GAMES, [_check_gradients]) if estimator_for(settings).differentiates else []
    )
    for fault in faults:
        if not fault.startswith(_RAISED):
            warnings.warn(f"{name}: {fault}", stacklevel=1)


def screen_play(problem: Problem, name: str) -> None:
    """The quick part of `check`: refuses what stops any training, and warns of the rest.

    A run that resumes has passed it, and is not held to it again.
    """
    faults = [fault for fault in _faults_in_play(problem, SCREENED_GAMES, _CHECKS) if not fault.startswith(_RAISED)]
    faults += member_hints(problem.game)
    if problem.hidden_chance:
        faults.append(
            "it draws chance from a generator of its own. That is seeded by the step where it can be, and the gap is "
            "only a lower bound. Set `noise_size`, and use step()'s `noise` and start()'s `generator` instead."
        )
    for fault in faults:
        if fault.startswith((_AT_ONCE, _WRONG_LIST, _UNSUPPORTED)):
            raise InputError(f"{name}: {fault}")
        warnings.warn(f"{name}: {fault}", stacklevel=1)


def _told(error: Exception) -> str:
    return str(error) if isinstance(error, Fault) else f"{_RAISED} Mend it where this points:\n{users_traceback(error)}"


def _faults_in_play(problem: Problem, games: int, checks: Sequence[Callable[[Problem, Rollout], None]]) -> list[str]:
    if problem.simulator:
        return _environment_faults(problem, problem.simulator)
    faults, players = [], (kept_feasible(RandomPlayer(problem, role)) for role in ROLES)
    try:
        rows = play(problem, *players, draw(problem, games, ("check",)))  # type: ignore[call-arg, arg-type]
    except Exception as error:
        return [_told(error)]
    for check in checks:
        try:
            with keyed_chance(problem, "check"):
                check(problem, rows)
        except Exception as error:
            faults.append(_told(error))
    return faults


def _environment_faults(problem: Problem, simulator: Simulator) -> list[str]:
    """Its `reset` and `step` are run, for a few rounds."""
    faults = []
    draws = draw(problem, ENVIRONMENT_GAMES, ("check",)).rounds(slice(ENVIRONMENT_ROUNDS))
    try:
        play(problem, RandomPlayer(problem, "leader"), kept_feasible(RandomPlayer(problem, "follower")), draws)
    except InputError as error:
        faults.append(f"{_UNSUPPORTED} {error}")
    except Exception as error:
        faults.append(_told(error))
    try:
        refusals, others = simulator.findings()
    except Exception as error:
        return faults or [_told(error)]
    return [*(f"{_UNSUPPORTED} {each}" for each in refusals), *faults, *others]


def _expect(name: str, value: Any, shape: tuple[int | None, ...], dtypes: tuple[torch.dtype, ...]) -> Tensor:
    wanted = ", ".join("batch" if size == BATCH else "n" if size is None else str(size) for size in shape)
    if not isinstance(value, Tensor):
        raise Fault(f"{name} is a {type(value).__name__}. Return a torch tensor of shape [{wanted}].")
    if value.dim() != len(shape) or any(size not in (None, got) for size, got in zip(shape, value.shape, strict=True)):
        raise Fault(
            f"{name} has the wrong shape, {list(value.shape)} for a batch of {BATCH}. Return shape [{wanted}]: "
            "`.squeeze(1)` drops an axis and `[:, None]` adds one."
        )
    if value.dtype not in dtypes:
        raise Fault(f"{name} has dtype {value.dtype}. Convert it with `.to({dtypes[0]})`.")
    return value


def _check_round(problem: Problem) -> None:
    real, generator = (torch.float32,), generator_for("check")
    for role in ROLES:
        if not isinstance(problem.actions(role), ActionSpace):
            raise Fault(f"{role}_actions is {problem.actions(role)!r}. Use ray_stackelberg's Discrete or Continuous.")
    if not problem.has_model:
        return
    if fault := member_fault(problem.game):
        raise Fault(fault)
    if problem.sensors is not None:
        _check_round(problem.sensors.plant)
        _check_sensors(problem.sensors)
        return
    state = _expect("start()", problem.start(BATCH, generator), (BATCH, None), real)
    _expect("start_anywhere()", problem.start_anywhere(BATCH, generator), tuple(state.shape), real)
    _check_members(problem, state.shape[1])
    first, second = (
        space.act(torch.zeros(BATCH, space.outputs), None, space.noise((BATCH,), generator), 1.0)
        for space in (problem.leader_actions, problem.follower_actions)
    )
    _expect("observe_leader()", problem.observe(state.clone(), 0), (BATCH, None), real)
    _expect("observe_follower()", problem.observe(state.clone(), 0, first), (BATCH, None), real)
    _expect("constraint()", problem.constraint(state.clone(), 0, first, second), (BATCH, None), real)
    _expect("leader_constraint()", problem.leader_constraint(state.clone(), 0, first), (BATCH, None), real)
    if problem.has_margin:
        _expect("safety_margin()", problem.margin(state.clone(), 0), (BATCH,), real)
    if problem.has_target:
        _expect("target_margin()", problem.target(state.clone(), 0), (BATCH,), real)
    for role, mask in zip(ROLES, (problem.mask(state, 0), problem.mask(state, 0, first)), strict=True):
        if mask is not None:
            _expect(f"{role}_mask()", mask, (BATCH, problem.actions(role).choices), (torch.bool,))
    step = problem.step(state, 0, first, second, torch.randn(BATCH, problem.noise_size, generator=generator))
    if not isinstance(step, tuple) or len(step) != 3:
        raise Fault(f"step() returned a {type(step).__name__}. Return Step(state, reward), with outcome if games end.")
    _expect("step()'s state", step[0], tuple(state.shape), real)
    _expect("step()'s reward", step[1], (BATCH,), real)
    if step[2] is not None:
        _expect("step()'s outcome", step[2], (BATCH,), (torch.int64, torch.bool))


def _check_sensors(sensors: Sensors) -> None:
    try:
        _ = sensors.sizes
    except InputError as error:
        raise Fault(str(error)) from None
    unserved = sensors.plant.own_methods & {"observe_leader", "leader_mask", "leader_constraint"}
    if unserved:
        raise Fault(
            f"It has measure() and {min(unserved)}(), which needs the state that the leader never sees. Delete one of "
            "them. A limit on the action alone can be its `bounds`, or a clamp in step()."
        )


def _check_members(problem: Problem, size: int) -> None:
    names = problem.state_names
    if names is not None and not len(names) == len(set(names)) == size:
        raise Fault(f"state_names is {names}, and a state has {size} entries. Give each entry a name of its own.")
    if problem.is_endless and problem.timed_methods:
        raise Fault(
            f"{min(problem.timed_methods)}() takes the round, but with horizon = None all rounds are alike. Give the "
            "game a horizon, or keep what repeats, such as the month, in its state."
        )


def _inputs(problem: Problem, rows: Rollout, count: int | None = SAMPLED_STATES) -> list[Tensor]:
    generator = generator_for("check")
    picked = torch.randperm(len(rows.state), generator=generator)[:count].sort().values
    noise = torch.randn(len(picked), problem.noise_size, generator=generator)
    return [*(part[picked] for part in (rows.state, rows.round, rows.leader.action, rows.follower.action)), noise]


def _check_finite(problem: Problem, rows: Rollout) -> None:
    inputs = _inputs(problem, rows, None)
    for name, function in outputs_of(problem).items():
        output = function(*(part.clone() for part in inputs))
        bad = ~output.isfinite().reshape(len(output), -1).all(dim=1) if output.numel() else output.new_zeros(1).bool()
        if bad.any():
            when = f"{_AT_ONCE} " if bad[rows.round == 0].all() else ""
            raise Fault(
                f"{when}{name} is NaN or infinite at state {inputs[0][bad][0].tolist()}. "
                "Guard each log, square root and division, and keep the state bounded."
            )
    if not 0 <= rows.outcome.min() <= rows.outcome.max() <= len(problem.outcomes):
        raise Fault(
            f"{_UNSUPPORTED} step() gave outcomes {rows.outcome.unique().tolist()}. Name each above 0 in `outcomes`."
        )


def _same(first: Tensor, second: Tensor, usual: Tensor | None = None) -> bool:
    """Up to rounding, in numbers of the size of the `usual` ones."""
    usual = second if usual is None else usual
    size = float(usual.float().nan_to_num(0, 0, 0).abs().median()) if usual.numel() else 0.0
    return first.shape == second.shape and torch.allclose(
        first.double(), second.double(), rtol=1e-4, atol=1e-4 * size, equal_nan=True
    )


def _check_purity(problem: Problem, rows: Rollout) -> None:
    for name, start in [("start", problem.start), ("start_anywhere", problem.start_anywhere)]:
        if not problem.hidden_chance and not _same(start(BATCH, generator_for(0)), start(BATCH, generator_for(0))):
            raise Fault(f"{name}() has unseeded randomness. Pass `generator=generator` to every draw.")
    inputs = _inputs(problem, rows)
    for name, function in outputs_of(problem).items():
        copies = [part.clone() for part in inputs]
        output = function(*copies)
        if not all(map(_same, inputs, copies)):
            raise Fault(f"{name} changes its arguments in place. Write `x = x + ...` for `x += ...`.")
        if problem.hidden_chance:
            continue
        if not _same(output, function(*copies)):
            raise Fault(
                f"{name} has unseeded randomness. Set `noise_size`, and use step()'s `noise` in place of draws."
            )


def _check_rows_apart(problem: Problem, rows: Rollout) -> None:
    """A game's results must not depend on the others of its batch: neither on their values nor on their number."""
    inputs = _inputs(problem, rows)
    count, functions = len(inputs[0]), dict[str, Callable[..., Any]](outputs_of(problem))
    functions["step()'s outcome"] = lambda *given: problem.step(*given)[2]
    functions["leader_mask()"] = lambda *given: problem.unchecked_mask(*given[:2])
    functions["follower_mask()"] = lambda *given: problem.unchecked_mask(*given[:3])
    alone = torch.linspace(0, count - 1, min(count, ROWS_TRIED_ALONE)).long()

    def output_at(function: Callable[..., Any], chosen: Tensor) -> Any:
        with seeded(problem.game, "rows"):
            return function(*(part[chosen] for part in inputs))

    for name, function in functions.items():
        if (whole := output_at(function, everyone := torch.arange(count))) is None:
            continue
        if not _same(whole, output_at(function, everyone)):  # Its chance cannot be seeded, so nothing compares.
            continue
        # Each keeps its place, and with that any chance that the game draws for it.
        found = [output_at(function, row.expand(count))[row] for row in alone]
        in_pairs = [] if problem.hidden_chance else [output_at(function, row.expand(2))[0] for row in alone]
        differing = {
            int(row)
            for each in (found, in_pairs)
            for one, row in zip(each, alone, strict=False)
            if not _same(one, whole[row], whole)
        }
        if len(differing) > TIPPED_ROWS:
            raise Fault(
                f"{_UNSUPPORTED} {name} mixes the games of a batch. Give each sum, mean, maximum and norm `dim=1`."
            )


def _check_rounding(problem: Problem, rows: Rollout) -> None:
    if fault := rounding_fault(problem.sensors.plant if problem.sensors else problem):
        raise Fault(f"{_UNSUPPORTED} {fault}")


def _check_masks(problem: Problem, rows: Rollout) -> None:
    state, round, first, _, _ = _inputs(problem, rows)
    instead = {
        "leader": "Use leader_constraint(), or give leader_actions `bounds`.",
        "follower": "Use constraint(), or give follower_actions `bounds`.",
    }
    for role, mask in zip(
        ROLES, (problem.unchecked_mask(state, round), problem.unchecked_mask(state, round, first)), strict=True
    ):
        if mask is not None and not problem.is_masked(role):
            raise Fault(f"{_UNSUPPORTED} {role}_mask() is for discrete actions, and these are real. {instead[role]}")


def _check_lists(problem: Problem, rows: Rollout) -> None:
    if fault := listing_fault(problem):
        raise Fault(f"{_WRONG_LIST} {fault}")


def _check_bounded(problem: Problem, rows: Rollout) -> None:
    if fault := unbounded_return_fault(problem):
        raise Fault(f"{_UNSUPPORTED} {fault}")


def _check_target(problem: Problem, rows: Rollout) -> None:
    if not problem.has_target:
        return
    state, round, *_ = reachable_decisions(problem, REACHED_STATES)
    if (best := float(problem.target(torch.cat([state, rows.state]), torch.cat([round, rows.round])).max())) < 0:
        raise Fault(
            f"target_margin() is at most {best:.3g} wherever a search of all play got to, so the target may be out of "
            "reach from every start. It must be >= 0 inside the target. Check its sign, or lengthen the horizon."
        )


def _check_leader_feasible(problem: Problem, rows: Rollout) -> None:
    state, round, first, _, _ = _inputs(problem, rows, FEASIBILITY_STATES)
    if problem.has_leader_constraint and (stuck := leader_breaks(problem, state, round, first)).any():
        raise Fault(stuck_sentence({"state": state[stuck][0].tolist()}))


def _check_feasible(problem: Problem, rows: Rollout) -> None:
    state, round, first, second, _ = _inputs(problem, rows, FEASIBILITY_STATES)
    if not problem.is_masked("follower"):
        if example := stuck_example(problem, state, round, first, second):
            raise Fault(stuck_sentence(example))
        return
    mask = problem.mask(state, round, first)
    if mask is None or problem.simultaneous or problem.hidden_chance:
        return
    derived = problem.follower_actions.feasible(problem.constraint, state, round, first)
    differs = derived is not None and (mask != derived).float().mean() > MASK_ROUNDING
    if problem.constraint(state, round, first, second).shape[1] and differs:
        raise Fault(f"{_UNSUPPORTED} follower_mask() disagrees with constraint(). Make them equal, or delete the mask.")
    if (stuck := ~mask.any(dim=1)).any() and not problem.handles_cornered:
        raise Fault(stuck_sentence({"state": state[stuck][0].tolist(), "leader_action": first[stuck][0].tolist()}))


def _check_gradients(problem: Problem, rows: Rollout) -> None:
    if not problem.differentiable or not problem.is_continuous:
        return
    inputs = _inputs(problem, rows)
    for name, function in outputs_of(problem).items():
        if fault := gradient_fault(name, function, inputs):
            raise Fault(fault)


_CHECKS = (
    _check_finite,
    _check_purity,
    _check_rows_apart,
    _check_rounding,
    _check_masks,
    _check_lists,
    _check_bounded,
    _check_target,
    _check_leader_feasible,
    _check_feasible,
)
