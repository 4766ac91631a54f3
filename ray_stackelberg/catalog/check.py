"""`ray-stackelberg check`: find what is wrong with a game, and say how to mend it."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..config.settings import Settings
from ..errors import InputError
from ..estimators.table import choose, estimator_for
from ..evaluation.infeasible import stuck_example, stuck_sentence
from ..game import ROLES, Game, actions_of
from ..policies.players import RandomPlayer, kept_feasible
from ..rollouts.chance import keyed_chance
from ..rollouts.draws import draw, generator_for
from ..rollouts.listing import listing_fault
from ..rollouts.play import play
from ..rollouts.rollout import Rollout
from ..simulator import Simulator
from ..spaces import ActionSpace
from .code import users_traceback
from .gradients import gradient_fault

# An odd number, unlike any likely size, so that swapped axes cannot pass.
BATCH = 37
SAMPLED_STATES = 256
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


def examine(game: Game) -> Findings:
    """Of a game that is not guarded."""
    try:
        _check_round(game)
    except Exception as error:
        return Findings([_told(error)], [])
    faults = _faults_in_play(game, CHECKED_GAMES, _CHECKS)
    of_gradients = [] if not game.has_model else _faults_in_play(game, CHECKED_GAMES, [_check_gradients])
    of_gradients = [each for each in of_gradients if each not in faults]
    if of_gradients and not faults and not estimator_for(settings := choose(game, Settings()).settings).differentiates:
        reason = f"The default for this game, {settings.gradient}, needs no gradient; pathwise would."
        return Findings([], [f"{each} {reason}" for each in of_gradients])
    return Findings(faults + of_gradients, [])


def check_game(game: Game) -> list[str]:
    """Each flaw found in a game that is not guarded, whether or not the default estimator minds it."""
    faults, notes = examine(game)
    return faults + notes


def screen(game: Game, name: str) -> None:
    """Refuses a guarded game whose first round has the wrong shapes.

    An error that the game raises is left to fail its trial, with the traceback.
    """
    try:
        with keyed_chance(game, "check"):
            _check_round(game)
    except Fault as error:
        raise InputError(f"{name}: {error}") from None
    except Exception:
        return


def screen_gradients(game: Game, name: str, settings: Settings) -> None:
    """Warns of a broken gradient, if the estimator follows one through the game."""
    faults = _faults_in_play(game, SCREENED_GAMES, [_check_gradients]) if estimator_for(settings).differentiates else []
    for fault in faults:
        if not fault.startswith(_RAISED):
            warnings.warn(f"{name}: {fault}", stacklevel=1)


def screen_play(game: Game, name: str) -> None:
    """The quick part of `check`: refuses what stops any training, and warns of the rest.

    A run that resumes has passed it, and is not held to it again.
    """
    faults = [fault for fault in _faults_in_play(game, SCREENED_GAMES, _CHECKS) if not fault.startswith(_RAISED)]
    if game.hidden_chance:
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


def _faults_in_play(game: Game, games: int, checks: Sequence[Callable[[Game, Rollout], None]]) -> list[str]:
    if isinstance(game, Simulator):
        return _environment_faults(game)
    faults, players = [], (kept_feasible(RandomPlayer(game, role)) for role in ROLES)
    try:
        rows = play(game, *players, draw(game, games, ("check",)))  # type: ignore[call-arg, arg-type]
    except Exception as error:
        return [_told(error)]
    for check in checks:
        try:
            with keyed_chance(game, "check"):
                check(game, rows)
        except Exception as error:
            faults.append(_told(error))
    return faults


def _environment_faults(game: Simulator) -> list[str]:
    """Its `reset` and `step` are run, for a few rounds."""
    faults = [f"{_UNSUPPORTED} {each}" for each in game.refusals]
    draws = draw(game, ENVIRONMENT_GAMES, ("check",)).rounds(slice(ENVIRONMENT_ROUNDS))
    try:
        play(game, RandomPlayer(game, "leader"), kept_feasible(RandomPlayer(game, "follower")), draws)
    except InputError as error:
        faults.append(f"{_UNSUPPORTED} {error}")
    except Exception as error:
        faults.append(_told(error))
    return [*faults, *game.faults]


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


def _check_round(game: Game) -> None:
    real, generator = (torch.float32,), generator_for("check")
    for role in ROLES:
        if not isinstance(actions_of(game, role), ActionSpace):
            raise Fault(f"{role}_actions is {actions_of(game, role)!r}. Use ray_stackelberg's Discrete or Continuous.")
    if not game.has_model:
        return
    state = _expect("start()", game.start(BATCH, generator), (BATCH, None), real)
    _expect("start_anywhere()", game.start_anywhere(BATCH, generator), tuple(state.shape), real)
    first, second = (
        space.act(torch.zeros(BATCH, space.outputs), None, space.noise((BATCH,), generator), 1.0)
        for space in (game.leader_actions, game.follower_actions)
    )
    _expect("observe_leader()", game.observe_leader(state.clone()), (BATCH, None), real)
    _expect("observe_follower()", game.observe_follower(state.clone(), first), (BATCH, None), real)
    _expect("constraint()", game.constraint(state.clone(), first, second), (BATCH, None), real)
    for role, mask in zip(ROLES, (game.leader_mask(state), game.follower_mask(state, first)), strict=True):
        if mask is not None and actions_of(game, role).choices:
            _expect(f"{role}_mask()", mask, (BATCH, actions_of(game, role).choices), (torch.bool,))
    step = game.step(state, first, second, torch.randn(BATCH, game.noise_size, generator=generator))
    if not isinstance(step, tuple) or len(step) != 3:
        raise Fault(f"step() returned a {type(step).__name__}. Return Step(state, reward), with outcome if games end.")
    _expect("step()'s state", step[0], tuple(state.shape), real)
    _expect("step()'s reward", step[1], (BATCH,), real)
    if step[2] is not None:
        _expect("step()'s outcome", step[2], (BATCH,), (torch.int64, torch.bool))


def _functions(game: Game) -> dict[str, Callable[..., Tensor]]:
    """Each output of the game as a function of (state, leader action, follower action, noise)."""
    return {
        "step()'s state": lambda *inputs: game.step(*inputs)[0],
        "step()'s reward": lambda *inputs: game.step(*inputs)[1],
        "constraint()": lambda state, first, second, _: game.constraint(state, first, second),
        "observe_leader()": lambda state, *_: game.observe_leader(state),
        "observe_follower()": lambda state, first, *_: game.observe_follower(state, first),
    }


def _inputs(game: Game, rows: Rollout, count: int | None = SAMPLED_STATES) -> list[Tensor]:
    generator = generator_for("check")
    picked = torch.randperm(len(rows.state), generator=generator)[:count].sort().values
    noise = torch.randn(len(picked), game.noise_size, generator=generator)
    return [*(part[picked] for part in (rows.state, rows.leader.action, rows.follower.action)), noise]


def _check_finite(game: Game, rows: Rollout) -> None:
    inputs = _inputs(game, rows, None)
    for name, function in _functions(game).items():
        output = function(*(part.clone() for part in inputs))
        bad = ~output.isfinite().reshape(len(output), -1).all(dim=1) if output.numel() else output.new_zeros(1).bool()
        if bad.any():
            when = f"{_AT_ONCE} " if bad[rows.round == 0].all() else ""
            raise Fault(
                f"{when}{name} is NaN or infinite at state {inputs[0][bad][0].tolist()}. "
                "Guard each log, square root and division, and keep the state bounded."
            )
    if not 0 <= rows.outcome.min() <= rows.outcome.max() <= len(game.outcomes):
        raise Fault(f"step() gave outcomes {rows.outcome.unique().tolist()}. Name each one above 0 in `outcomes`.")


def _check_purity(game: Game, rows: Rollout) -> None:
    def same(first: Tensor, second: Tensor) -> bool:
        size = float(second.nan_to_num(0, 0, 0).abs().float().mean()) if second.numel() else 0.0
        return torch.allclose(first, second, rtol=1e-4, atol=1e-5 * size, equal_nan=True)

    for name, start in [("start", game.start), ("start_anywhere", game.start_anywhere)]:
        if not game.hidden_chance and not same(start(BATCH, generator_for(0)), start(BATCH, generator_for(0))):
            raise Fault(f"{name}() has unseeded randomness. Pass `generator=generator` to every draw.")
    inputs = _inputs(game, rows)
    for name, function in _functions(game).items():
        copies = [part.clone() for part in inputs]
        output = function(*copies)
        if not all(map(same, inputs, copies)):
            raise Fault(f"{name} changes its arguments in place. Write `x = x + ...` for `x += ...`.")
        if game.hidden_chance:
            continue
        if not same(output, function(*copies)):
            raise Fault(
                f"{name} has unseeded randomness. Set `noise_size`, and use step()'s `noise` in place of draws."
            )
        if not same(output[:5], function(*(part[:5] for part in copies))):
            raise Fault(f"{name} mixes the games of a batch. Give each sum, mean and norm `dim=1`.")


def _check_masks(game: Game, rows: Rollout) -> None:
    state, first, _, _ = _inputs(game, rows)
    instead = {
        "leader": "Give leader_actions `bounds`, or clamp the action in step().",
        "follower": "Use constraint(), or give follower_actions `bounds`.",
    }
    for role, mask in zip(ROLES, (game.leader_mask(state), game.follower_mask(state, first)), strict=True):
        if mask is not None and not actions_of(game, role).choices:
            raise Fault(f"{_UNSUPPORTED} {role}_mask() is for discrete actions, and these are real. {instead[role]}")


def _check_lists(game: Game, rows: Rollout) -> None:
    if fault := listing_fault(game):
        raise Fault(f"{_WRONG_LIST} {fault}")


def _check_feasible(game: Game, rows: Rollout) -> None:
    state, first, second, _ = _inputs(game, rows, 4096)
    if not game.follower_actions.choices:
        if example := stuck_example(game, state, first, second):
            raise Fault(stuck_sentence(example))
        return
    mask, derived = game.follower_mask(state, first), Game.follower_mask(game, state, first)
    if mask is None or derived is None or game.hidden_chance:
        return
    if game.constraint(state, first, second).shape[1] and (mask != derived).float().mean() > 1e-3:
        raise Fault("follower_mask() disagrees with constraint(). Make them equal, or delete follower_mask().")
    if (stuck := ~mask.any(dim=1)).any() and not game.handles_cornered:
        raise Fault(stuck_sentence({"state": state[stuck][0].tolist(), "leader_action": first[stuck][0].tolist()}))


def _check_gradients(game: Game, rows: Rollout) -> None:
    if not game.differentiable or any(actions_of(game, role).choices for role in ROLES):
        return
    inputs = _inputs(game, rows)
    for name, function in _functions(game).items():
        if fault := gradient_fault(name, function, inputs):
            raise Fault(fault)


_CHECKS = (_check_finite, _check_purity, _check_masks, _check_lists, _check_feasible)
