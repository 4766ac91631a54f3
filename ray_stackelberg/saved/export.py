"""The deployed players as ONNX models that take raw states."""

import builtins
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, RunError, import_extra
from ..evaluation.calibration import safe_set_of
from ..evaluation.matches import evaluation_draws
from ..evaluation.plans import PlanPair
from ..evaluation.safe_set import SafetyFilter
from ..evaluation.solving import SOLVED
from ..game import ROLES, Game, Role
from ..policies.players import NetworkPlayer, RandomPlayer, kept_feasible
from ..problem import Problem
from ..problem.sensors import Sensors
from ..problem.tracebacks import culprit
from ..rollouts.measuring import Observed
from ..rollouts.play import play
from ..rollouts.rollout import Rollout
from ..rows import Round, rounds_of
from ..runs.files import Folder
from ..runs.folder import JUDGEMENT, holds_run
from ..training.players import PlayerPair
from .onnx_graph import IS_KNOWN, PRODUCER, broadcast_round, fail_unless_known

#: A model is held to torch on up to so many rows, from so many random games.
CHECKED_ROWS, CHECKED_GAMES = 1000, 64
#: A wrapped environment gets fewer games, and a game with a safety margin only so many rounds.
ENVIRONMENT_GAMES, SAFE_ROUNDS = 4, 8
#: Two actions agree within these shares of the actions' range and of their size.
RANGE_ROUNDING, SIZE_ROUNDING = 1e-3, 1e-4
#: The share of rows that must agree. Rounding may tip a choice between two near-equal actions, and a search has many.
AGREEMENT, SEARCH_AGREEMENT = 0.995, 0.9
#: The exporter takes minutes to optimise a larger graph, which ONNX Runtime does in a moment as it loads one.
MOST_OPTIMISED_NODES = 1000
#: All that an export may write.
EXPORTED = ("leader.onnx", "follower.onnx", "filter.onnx", JUDGEMENT)


class _Model(torch.nn.Module):
    """`function` is called with the inputs `names` as keywords, and gives the `outputs`.

    A last output says for which rows they hold: those of a round that exists, and of a state that the `pair` covers.
    """

    def __init__(
        self, pair: PlayerPair, function: Callable[..., tuple[Tensor, ...]], names: list[str], outputs: list[str]
    ) -> None:
        super().__init__()
        self.pair, self.function, self.names, self.outputs = pair, function, names, outputs

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        given = dict(zip(self.names, inputs, strict=True))
        round = rounds_of(given.get("round", 0), inputs[0])
        if "memory" in given and "round" in given:  # The memory counts the rounds.
            round = round.maximum(given["memory"][:, 0].long())
        existing = round.clamp(0, self.pair.problem.horizon - 1)
        is_known = (round == existing) & self.pair.is_known(inputs[0], existing, "proposed_action" not in given)
        return *self.function(**given | ({"round": existing} if "round" in given else {})), is_known


def refuse_overwriting(folder: Folder) -> None:
    """An earlier export may be replaced, and nothing else."""
    for name in EXPORTED:
        content, mark = folder.read(name), b'"leader_worst_case"' if name == JUDGEMENT else PRODUCER.encode()
        if content is not None and (mark not in content or (name == JUDGEMENT and holds_run(folder))):
            raise InputError(f"{folder / name} exists, and is not from an export. Choose another --out.")


def without_search(pair: PlayerPair) -> PlayerPair:
    if pair.settings.gradient == SOLVED:
        raise InputError("A solved run has no network. Leave out --plain.")
    return replace(pair, settings=pair.settings.model_copy(update={"lookahead": 0}))


def export_policies(pair: PlayerPair) -> tuple[dict[str, bytes], list[str]]:
    """`leader.onnx` (state -> action) and `follower.onnx` (state, leader_action -> action), with features, units,
    masks, search and projection inside. Each is run by ONNX Runtime on states from real games and held to torch.

    Policies that depend on the round take `round`. Mixed policies also give `probabilities`.
    With `measure`, `leader.onnx` is (measurement, memory -> action, next_memory).
    A game with a safety margin also gets `filter.onnx` (state, proposed_action -> action).
    Also gives a refusal for each player that cannot be written as it was judged.
    """
    if isinstance(pair, PlanPair):
        raise InputError(
            "A convex plan acts by linear programs, which ONNX cannot hold. Use `load`. For ONNX, train the game; or "
            "if it has up to three states, solve it with --method grid."
        )
    import_extra("onnxscript", "onnx")
    if not pair.problem.has_model:
        return _environment_models(pair), []
    settings, models, refusals, safe_set = pair.settings, {}, [], safe_set_of(pair)
    for role in ROLES:
        if isinstance(pair.frozen.get(role), RandomPlayer):
            continue
        try:
            if why := pair.player(role).why_not_exported:
                raise RunError(why)
            models[f"{role}.onnx"] = _player_model(pair, role)
        except RunError as error:
            if not settings.lookahead or role in pair.frozen or settings.gradient == SOLVED:
                raise
            refusals.append(
                f"{role}.onnx was not written, since ONNX cannot hold the {role} that was judged. "
                f"{str(error).splitlines()[0]} With --plain, both policy networks are written and judged by themselves."
            )
    if safe_set is not None and not pair.problem.has_target:
        models["filter.onnx"] = _filter_model(pair, SafetyFilter(safe_set))
    return models, refusals


def _random_rows(pair: PlayerPair) -> Rollout:
    problem = pair.problem
    leader, follower = (kept_feasible(RandomPlayer(problem, each, pair.space(each))) for each in ROLES)
    draws = evaluation_draws(problem, CHECKED_GAMES if problem.has_model else ENVIRONMENT_GAMES, 0)
    # Later rounds of random play are lost games, which would leave the filter nothing to do.
    rounds = SAFE_ROUNDS if problem.has_margin else problem.horizon
    rows = play(problem, Observed(leader), Observed(follower), draws.rounds(slice(rounds)))
    return rows.mapped(lambda column: column[:: -(-len(rows.state) // CHECKED_ROWS)].contiguous())


def _round_input(pair: PlayerPair, rows: Rollout) -> dict[str, Tensor]:
    return {"round": rows.round} if pair.settings.clock or pair.depends_on_round else {}


@torch.no_grad()
def _player_model(pair: PlayerPair, role: Role) -> bytes:
    player, rows = pair.player(role), _random_rows(pair)
    is_mixed = pair.settings.mixed and pair.problem.is_masked(role)

    def act(state: Tensor, leader_action: Tensor | None = None, round: Round = 0) -> tuple[Tensor, ...]:
        action = player.act(state, leader_action, round)
        return (action, player.probabilities(state, leader_action, round)) if is_mixed else (action,)

    if role == "leader" and pair.problem.sensors is not None:
        return _controller_model(pair, pair.problem.sensors, rows)
    inputs = {
        "state": pair.problem.own_state(rows.state).contiguous(),
        **({"leader_action": rows.leader.action} if role == "follower" else {}),
    }
    inputs |= _round_input(pair, rows)
    model = _Model(pair, act, list(inputs), ["action", "probabilities"][: 1 + is_mixed])
    has_search = player.leaves or pair.settings.lookahead or pair.problem.has_margin
    return _checked(pair.problem, role, model, inputs, SEARCH_AGREEMENT if has_search else AGREEMENT)


def _controller_model(pair: PlayerPair, sensors: Sensors, rows: Rollout) -> bytes:
    if pair.settings.mixed:
        raise InputError("This leader draws its actions and remembers them, which ONNX cannot hold. Use `load`.")
    player = pair.player("leader")

    def control(measurement: Tensor, memory: Tensor, round: Round = 0) -> tuple[Tensor, Tensor]:
        state = sensors.without_state(measurement, memory)
        action = player.act(state, None, round)
        return action, sensors.next_memory(state, action)

    _, measurement, memory = (each.contiguous() for each in sensors.parts(rows.state))
    inputs = {"measurement": measurement, "memory": memory} | _round_input(pair, rows)
    model = _Model(pair, control, list(inputs), ["action", "next_memory"])
    return _checked(pair.problem, "leader", model, inputs, AGREEMENT)


@torch.no_grad()
def _filter_model(pair: PlayerPair, safety_filter: SafetyFilter) -> bytes:
    def filtered(state: Tensor, proposed_action: Tensor, round: Round = 0) -> tuple[Tensor]:
        return (safety_filter(state, rounds_of(round, state), proposed_action),)

    rows = _random_rows(pair)
    inputs = {"state": rows.state, "proposed_action": rows.leader.action}
    inputs |= _round_input(pair, rows)
    return _checked(pair.problem, "filter", _Model(pair, filtered, list(inputs), ["action"]), inputs, SEARCH_AGREEMENT)


@torch.no_grad()
def _environment_models(pair: PlayerPair) -> dict[str, bytes]:
    """For each of its agents: the flat observation, and any mask, to the action that the environment takes."""
    simulator, rows, models = pair.problem.simulator, _random_rows(pair), {}
    assert simulator is not None
    for role in ROLES:
        player, moves = pair.player(role), rows.moves(role)
        if not isinstance(player, NetworkPlayer) or simulator.native_actions(role, moves.action) is None:
            continue

        def act(
            observation: Tensor, action_mask: Tensor | None = None, round: Round = 0, player: NetworkPlayer = player
        ) -> Any:
            return (simulator.native_actions(player.role, player.answer(observation, action_mask, None, round).action),)

        assert moves.observation is not None
        inputs = {"observation": moves.observation, **({} if moves.mask is None else {"action_mask": moves.mask})}
        inputs |= _round_input(pair, rows)
        models[f"{role}.onnx"] = _checked(
            pair.problem, role, _Model(pair, act, list(inputs), ["action"]), inputs, AGREEMENT
        )
    return models


def _checked(problem: Problem, name: str, policy: _Model, inputs: dict[str, Tensor], agreement: float) -> bytes:
    runtime, (*expected, is_known) = import_extra("onnxruntime", "onnx"), policy.eval()(*inputs.values())
    inputs, expected = {name: each[is_known] for name, each in inputs.items()}, [each[is_known] for each in expected]
    with _symbolic_len(problem):
        model = _convert(policy, inputs)
    options = runtime.SessionOptions()
    options.log_severity_level = 4
    try:
        answers = runtime.InferenceSession(model, options).run(
            None, {name: each.numpy() for name, each in inputs.items()}
        )
    except Exception as error:
        raise RunError(f"ONNX Runtime cannot run the {name}'s model: {error}") from error
    at = policy.outputs.index("probabilities") if "probabilities" in policy.outputs else 0
    answer, truth = (np.column_stack(each[at:]) for each in (answers, expected))
    rounding = RANGE_ROUNDING * np.ptp(truth, axis=0) + SIZE_ROUNDING * np.abs(truth).max(axis=0)
    agrees = (np.abs(answer - truth) <= rounding).all(axis=1).mean()
    if agrees < agreement:
        raise RunError(
            f"The {name}'s ONNX model agrees with torch on only {agrees:.1%} of actions, so none was written."
        )
    return model


@contextmanager
def _symbolic_len(problem: Problem) -> Iterator[None]:
    """Python's own `len(state)` would fix the batch's size in the model. So the game's modules get another."""

    def length(value: Any) -> Any:
        return value.shape[0] if isinstance(value, Tensor) else builtins.len(value)

    kinds = [kind for kind in type(problem.game).__mro__ if issubclass(kind, Game) and kind is not Game]
    names = {kind.__module__.partition(".")[0] for kind in kinds}
    modules = [vars(module) for name, module in list(sys.modules.items()) if name.partition(".")[0] in names]
    scopes = [scope for scope in modules if "len" not in scope]
    for scope in scopes:
        scope["len"] = length
    try:
        yield
    finally:
        for scope in scopes:
            scope.pop("len", None)


def _convert(policy: _Model, inputs: dict[str, Tensor]) -> bytes:
    from onnxscript import opset18

    for library in ("torch.onnx", "onnxscript"):
        logging.getLogger(library).setLevel(logging.ERROR)

    def hypot(first, second):  # type: ignore[no-untyped-def]  # The exporter reads annotations as ONNX types.
        return opset18.Sqrt(opset18.Add(opset18.Mul(first, first), opset18.Mul(second, second)))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            program = torch.onnx.export(
                policy,
                tuple(inputs.values()),
                input_names=list(inputs),
                output_names=[*policy.outputs, IS_KNOWN],
                dynamic_shapes=[tuple({0: "batch"} for _ in inputs)],
                custom_translation_table={torch.ops.aten.hypot.default: hypot},
                dynamo=True,
                optimize=False,
                verbose=False,
            )
        except torch.onnx.OnnxExporterError as error:
            why = culprit(error.__cause__ or error)
            raise RunError(f"The game uses torch in a way that ONNX cannot hold: {why}") from error
    assert program is not None
    if len(program.model.graph) <= MOST_OPTIMISED_NODES:
        program.optimize()
    model = program.model_proto
    model.producer_name = PRODUCER
    if "round" in inputs:
        broadcast_round(model.graph, is_needed=policy.pair.depends_on_round and "memory" not in inputs)
    fail_unless_known(model.graph)
    return model.SerializeToString()
