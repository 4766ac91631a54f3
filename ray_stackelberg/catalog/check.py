"""`ray-stackelberg check`: find what is wrong with a game, and say how to mend it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..evaluation.matches import repair
from ..game import ROLES, Continuous, Discrete, Game, actions_of
from ..policies.players import RandomPlayer
from ..rollouts.draws import draw, generator_for
from ..rollouts.play import Rows, play
from .code import users_traceback

# An odd number, unlike any likely size, so that swapped axes cannot pass.
BATCH = 37
SAMPLED_STATES = 256


class Fault(Exception):
    """What is wrong with a game, and how to mend it."""


def check_game(game: Game, thorough: bool = True) -> list[str]:
    """Each fault found. Without `thorough`, only those of one round's shapes, which stop any training."""
    faults = []
    try:
        _check_round(game)
        if not thorough or not game.has_model:
            return []
        rows = play(game, RandomPlayer(game, "leader"), RandomPlayer(game, "follower"), draw(game, 256, ("check",)))
    except Fault as fault:
        return [str(fault)]
    except Exception as error:
        return [f"The game raised an error. Mend it where this points:\n{users_traceback(error)}"]
    for check in (_check_finite, _check_purity, _check_feasible, _check_gradients):
        try:
            check(game, rows)
        except Fault as fault:
            faults.append(str(fault))
        except Exception as error:
            faults.append(f"The game raised an error. Mend it where this points:\n{users_traceback(error)}")
    return faults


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
        if not isinstance(actions_of(game, role), Discrete | Continuous):
            raise Fault(f"{role}_actions is {actions_of(game, role)!r}. Use ray_stackelberg's Discrete or Continuous.")
    if not game.has_model:
        return
    state = _expect("start()", game.start(BATCH, generator), (BATCH, None), real)
    _expect("start_anywhere()", game.start_anywhere(BATCH, generator), tuple(state.shape), real)
    first, second = (
        torch.randint(space.count, (BATCH,), generator=generator)
        if isinstance(space, Discrete)
        else space.squash(torch.randn(BATCH, space.size, generator=generator))
        for space in (game.leader_actions, game.follower_actions)
    )
    _expect("observe_leader()", game.observe_leader(state.clone()), (BATCH, None), real)
    _expect("observe_follower()", game.observe_follower(state.clone(), first), (BATCH, None), real)
    _expect("constraint()", game.constraint(state.clone(), first, second), (BATCH, None), real)
    for role, mask in zip(ROLES, (game.leader_mask(state), game.follower_mask(state, first)), strict=True):
        if mask is not None:
            _expect(f"{role}_mask()", mask, (BATCH, getattr(actions_of(game, role), "count", None)), (torch.bool,))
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


def _inputs(game: Game, rows: Rows, count: int | None = SAMPLED_STATES) -> list[Tensor]:
    generator = generator_for("check")
    picked = torch.randperm(len(rows["state"]), generator=generator)[:count].sort().values
    noise = torch.randn(len(picked), game.noise_size, generator=generator)
    return [*(rows[name][picked] for name in ("state", "leader_action", "follower_action")), noise]


def _check_finite(game: Game, rows: Rows) -> None:
    inputs = _inputs(game, rows, None)
    for name, function in _functions(game).items():
        output = function(*(part.clone() for part in inputs))
        bad = ~output.isfinite().reshape(len(output), -1).all(dim=1) if output.numel() else output.new_zeros(1).bool()
        if bad.any():
            raise Fault(
                f"{name} is NaN or infinite at state {inputs[0][bad][0].tolist()}. "
                "Guard each log, square root and division, and keep the state bounded."
            )
    if not 0 <= rows["outcome"].min() <= rows["outcome"].max() <= len(game.outcomes):
        raise Fault(f"step() gave outcomes {rows['outcome'].unique().tolist()}. Name each one above 0 in `outcomes`.")


def _check_purity(game: Game, rows: Rows) -> None:
    def same(first: Tensor, second: Tensor) -> bool:
        return torch.allclose(first, second, rtol=1e-4, atol=1e-5, equal_nan=True)

    for name, start in [("start", game.start), ("start_anywhere", game.start_anywhere)]:
        if not same(start(BATCH, generator_for(0)), start(BATCH, generator_for(0))):
            raise Fault(f"{name}() has unseeded randomness. Pass `generator=generator` to every draw.")
    inputs = _inputs(game, rows)
    for name, function in _functions(game).items():
        copies = [part.clone() for part in inputs]
        output = function(*copies)
        if not all(map(same, inputs, copies)):
            raise Fault(f"{name} changes its arguments in place. Write `x = x + ...` for `x += ...`.")
        if not same(output, function(*copies)):
            raise Fault(
                f"{name} has unseeded randomness. Set `noise_size`, and use step()'s `noise` in place of draws."
            )
        if not same(output[:5], function(*(part[:5] for part in copies))):
            raise Fault(f"{name} mixes the games of a batch. Give each sum, mean and norm `dim=1`.")


def _check_feasible(game: Game, rows: Rows) -> None:
    state, first, second, _ = _inputs(game, rows, 4096)
    if isinstance(game.follower_actions, Continuous):
        space, generator = game.follower_actions, generator_for("check")
        best = torch.full((len(state),), -torch.inf)
        for spread in (0.0, 0.1, 0.3, 1.0, 1.0, 3.0, 3.0, 10.0):
            tried = repair(game, state, first, space.squash(spread * torch.randn(second.shape, generator=generator)))
            slack = torch.cat([game.constraint(state, first, tried), torch.zeros(len(state), 1)], dim=1)
            best = best.maximum(slack.amin(dim=1).nan_to_num(0))
        stuck = best < -1e-3
    else:
        mask, derived = game.follower_mask(state, first), Game.follower_mask(game, state, first)
        if mask is None or derived is None:
            return
        if game.constraint(state, first, second).shape[1] and (mask != derived).float().mean() > 1e-3:
            raise Fault("follower_mask() disagrees with constraint(). Make them equal, or delete follower_mask().")
        stuck = ~mask.any(dim=1)
    if stuck.any() and not game.handles_cornered:
        raise Fault(
            f"The follower has no feasible action at state {state[stuck][0].tolist()} after the leader's "
            f"{first[stuck][0].tolist()}. Loosen the constraint, or end the game there in step() and set "
            "`handles_cornered = True`."
        )


def _check_gradients(game: Game, rows: Rows) -> None:
    if not game.differentiable or any(isinstance(actions_of(game, role), Discrete) for role in ROLES):
        return
    inputs, generator = _inputs(game, rows), generator_for("check")
    advice = "or set `differentiable = False` and train with REINFORCE."
    for name, function in _functions(game).items():
        for index, argument in enumerate(("the state", "the leader's action", "the follower's action")):
            point = inputs[index].clone().requires_grad_()

            def at(value: Tensor, index: int = index, function: Callable[..., Tensor] = function) -> Tensor:
                output = function(*inputs[:index], value, *inputs[index + 1 :]).reshape(len(value), -1)
                return output @ torch.linspace(1, 2, output.shape[1])

            try:
                output = at(point * 1)
                slope = (
                    torch.autograd.grad(output.sum(), point, materialize_grads=True)[0]
                    if output.requires_grad
                    else 0 * point
                )
            except RuntimeError as error:
                raise Fault(f"The gradient of {name} is broken: {error} Stay in torch, {advice}") from error
            if (~slope.isfinite().all(dim=1) & output.isfinite()).any():
                raise Fault(f"The gradient of {name} by {argument} is NaN. Add 1e-12 under square roots, {advice}")
            nudge = 1e-2 * torch.randn(point.shape, generator=generator)
            with torch.no_grad():
                change, predicted = (at(point + nudge) - at(point - nudge)) / 2, (slope * nudge).sum(dim=1)
                wrong = (change - predicted).abs() > 0.1 * change.abs() + 1e-5 * (1 + output.abs())
            # Kinks and jumps spoil a few finite differences of a sound game.
            if wrong.float().mean() > 0.2:
                raise Fault(
                    f"The gradient of {name} by {argument} is broken: it disagrees with finite differences. "
                    f"Remove .detach(), .item(), numpy and torch.tensor(...) from its path, {advice}"
                )
