"""The deployed players as ONNX models that take raw states."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..blame import culprit
from ..errors import InputError, RunError, import_extra
from ..evaluation.matches import evaluation_draws, play_match
from ..game import ROLES, Game, Role
from ..policies.players import Player, RandomPlayer, kept_feasible
from ..problem import Problem
from ..training.players import PlayerPair

#: A model is held to torch on up to so many rows, from so many random games.
CHECKED_ROWS, CHECKED_GAMES = 1000, 64
#: Two actions agree within these shares of the actions' range and of their size.
RANGE_ROUNDING, SIZE_ROUNDING = 1e-3, 1e-4
#: The share of rows that must agree. Rounding may tip a choice between two near-equal actions, and a search has many.
AGREEMENT, SEARCH_AGREEMENT = 0.995, 0.9


class _Policy(torch.nn.Module):
    """Called with the inputs `names`."""

    def __init__(self, player: Player, names: list[str], pair: PlayerPair) -> None:
        super().__init__()
        self.player, self.names, self.mixed = player, names, pair.settings.mixed and pair.problem.is_masked(player.role)

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        given = dict(zip(self.names, inputs, strict=True))
        arguments = given["state"], given.get("leader_action"), given.get("round", 0)
        action = self.player.act(*arguments)
        return (action, self.player.probabilities(*arguments)) if self.mixed else (action,)


def export_policies(pair: PlayerPair) -> dict[str, bytes]:
    """`leader.onnx` (state -> action) and `follower.onnx` (state, leader_action -> action), with features, units,
    masks, search and projection inside. Each is run by ONNX Runtime on states from real games and held to torch.

    With the clock, both take an optional `round`. Mixed policies also give `probabilities`.
    """
    import_extra("onnxscript", "onnx")
    if not pair.problem.has_model:
        raise InputError("A wrapped environment has no state to export a policy on. Call it through `load` instead.")
    settings, models = pair.settings, {}
    plain = replace(pair, settings=settings.model_copy(update={"lookahead": 0}))
    for role in ROLES:
        if isinstance(pair.frozen.get(role), RandomPlayer):
            continue
        searches = settings.lookahead and role not in pair.frozen
        try:
            if searches and settings.feasibility == "never":
                raise RunError("This run was trained for format 1.")
            if searches and (why := pair.player(role).why_not_exported):
                raise RunError(why)
            models[f"{role}.onnx"] = _checked_model(pair, role)
        except RunError as error:
            if not searches:
                raise
            warnings.warn(
                f"The {role}'s search is not exported: its model is the policy network without lookahead, to which "
                f"the run's gap does not apply. {str(error).splitlines()[0]}",
                stacklevel=1,
            )
            models[f"{role}.onnx"] = _checked_model(plain, role)
    return models


@torch.no_grad()
def _checked_model(pair: PlayerPair, role: Role) -> bytes:
    problem, runtime = pair.problem, import_extra("onnxruntime", "onnx")
    leader, follower = (kept_feasible(RandomPlayer(problem, each, pair.space(each))) for each in ROLES)
    rows = play_match(problem, leader, follower, evaluation_draws(problem, CHECKED_GAMES, 0)).rollout
    columns = {"state": rows.state, "leader_action": rows.leader.action, "round": rows.round}
    wanted = {"state": True, "leader_action": role == "follower", "round": pair.settings.clock}
    stride = -(-len(rows.state) // CHECKED_ROWS)
    inputs = {name: column[::stride].contiguous() for name, column in columns.items() if wanted[name]}
    policy = _Policy(pair.player(role), list(inputs), pair).eval()
    expected = policy(*inputs.values())
    with _symbolic_len(problem):
        model = _convert(policy, inputs)
    options = runtime.SessionOptions()
    options.log_severity_level = 4
    try:
        answers = runtime.InferenceSession(model, options).run(
            None, {name: each.numpy() for name, each in inputs.items()}
        )
    except Exception as error:
        raise RunError(f"ONNX Runtime cannot run the {role}'s model: {error}") from error
    answer, truth = answers[-1].reshape(len(answers[-1]), -1), expected[-1].reshape(len(answers[-1]), -1).numpy()
    rounding = RANGE_ROUNDING * np.ptp(truth, axis=0) + SIZE_ROUNDING * np.abs(truth).max(axis=0)
    agrees = (np.abs(answer - truth) <= rounding).all(axis=1).mean()
    if agrees < (SEARCH_AGREEMENT if pair.settings.lookahead else AGREEMENT):
        raise RunError(
            f"The {role}'s ONNX model agrees with torch on only {agrees:.1%} of actions, so none was written."
        )
    return model


@contextmanager
def _symbolic_len(problem: Problem) -> Iterator[None]:
    """Python's own `len(state)` would fix the batch's size in the model. So the game's modules get another."""

    def length(value: Any) -> Any:
        return value.shape[0] if isinstance(value, Tensor) else len(value)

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


def _convert(policy: _Policy, inputs: dict[str, Tensor]) -> bytes:
    from onnxscript import opset18

    logging.getLogger("torch.onnx").setLevel(logging.ERROR)

    def hypot(first, second):  # type: ignore[no-untyped-def]  # The exporter reads annotations as ONNX types.
        return opset18.Sqrt(opset18.Add(opset18.Mul(first, first), opset18.Mul(second, second)))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            program = torch.onnx.export(
                policy,
                tuple(inputs.values()),
                input_names=list(inputs),
                output_names=["action", "probabilities"][: 1 + policy.mixed],
                dynamic_shapes=[tuple({0: "batch"} for _ in inputs)],
                custom_translation_table={torch.ops.aten.hypot.default: hypot},
                dynamo=True,
                verbose=False,
            )
        except torch.onnx.OnnxExporterError as error:
            why = culprit(error.__cause__ or error)
            raise RunError(f"The game uses torch in a way that ONNX cannot hold: {why}") from error
    assert program is not None
    model = program.model_proto
    if "round" in inputs:
        _make_round_optional(model.graph)
    return model.SerializeToString()


def _make_round_optional(graph: Any) -> None:
    """`round` may then be left out, or be one number for the whole batch."""
    from onnx import TensorProto, helper

    def constant(name: str, value: int) -> Any:
        return helper.make_node("Constant", [], [name], value_ints=[value])

    def branch(*nodes: Any) -> Any:
        output = helper.make_tensor_value_info(nodes[-1].output[0], TensorProto.INT64, [None])
        return helper.make_graph(nodes, nodes[-1].output[0], [], [output])

    for node in graph.node:
        node.input[:] = ["each_round" if name == "round" else name for name in node.input]
    given = next(each for each in graph.input if each.name == "round")
    given.type.CopyFrom(helper.make_optional_type_proto(helper.make_tensor_type_proto(TensorProto.INT64, None)))
    present = branch(
        helper.make_node("OptionalGetElement", ["round"], ["given_round"]),
        constant("any_length", -1),
        helper.make_node("Reshape", ["given_round", "any_length"], ["flat_round"]),
    )
    first = [
        helper.make_node("OptionalHasElement", ["round"], ["has_round"]),
        helper.make_node(
            "If", ["has_round"], ["rounds"], then_branch=present, else_branch=branch(constant("first_round", 0))
        ),
        helper.make_node("Shape", ["state"], ["batch_size"], end=1),
        helper.make_node("Expand", ["rounds", "batch_size"], ["each_round"]),
    ]
    for at, node in enumerate(first):
        graph.node.insert(at, node)
