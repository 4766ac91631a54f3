"""Policies as ONNX models that take raw states."""

import logging
import warnings

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, RunError, import_extra
from ..evaluation.matches import evaluation_draws, play_match
from ..game import ROLES, Discrete
from ..policies.players import NetworkPlayer, Player, RandomPlayer
from ..training.model import Pair


class _Policy(torch.nn.Module):
    def __init__(self, player: Player) -> None:
        super().__init__()
        self.player = player
        self.network = getattr(player, "network", None)

    def forward(self, state: Tensor, leader_action: Tensor | None = None) -> Tensor:
        return self.player.act(state, leader_action)


def export_policies(pair: Pair) -> dict[str, bytes]:
    """`leader.onnx` (state -> action) and `follower.onnx` (state, leader_action -> action), with features and
    masks inside. Each is run by ONNX Runtime on states from real games and held to torch.
    """
    import_extra("onnxscript", "onnx")
    runtime, game = import_extra("onnxruntime", "onnx"), pair.game
    if not game.has_model:
        raise InputError("A wrapped environment has no state to export a policy on. Call it through `load` instead.")
    rows = play_match(
        game, RandomPlayer(game, "leader"), RandomPlayer(game, "follower"), evaluation_draws(game, 64, 0)
    ).rows
    models = {}
    for role in ROLES:
        player = pair.player(role)
        if pair.settings.lookahead and role not in pair.frozen:
            warnings.warn(
                "A search cannot be exported: the models are the policy networks, without lookahead.",
                stacklevel=1,
            )
            player = NetworkPlayer(game, role, pair.networks[role])
        if player.stochastic:
            continue
        inputs = {name: rows[name] for name in ["state", "leader_action"][: 1 + (role == "follower")]}
        model = _convert(_Policy(player).eval(), inputs)
        (answer,) = runtime.InferenceSession(model).run(None, {name: column.numpy() for name, column in inputs.items()})
        agrees = np.isclose(answer, player.act(*inputs.values()).numpy(), rtol=1e-3, atol=1e-4).mean()
        # Rounding may tip a discrete choice between two near-equal actions.
        if agrees < (0.995 if isinstance(player.space, Discrete) else 1):
            raise RunError(
                f"The {role}'s ONNX model agrees with torch on only {agrees:.1%} of actions, so none was written."
            )
        models[f"{role}.onnx"] = model
    return models


def _convert(policy: _Policy, inputs: dict[str, Tensor]) -> bytes:
    from onnxscript import opset18

    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    batch = torch.export.Dim("batch")

    def hypot(first, second):  # type: ignore[no-untyped-def]  # The exporter reads annotations as ONNX types.
        return opset18.Sqrt(opset18.Add(opset18.Mul(first, first), opset18.Mul(second, second)))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            program = torch.onnx.export(
                policy,
                tuple(inputs.values()),
                input_names=list(inputs),
                output_names=["action"],
                dynamic_shapes=[{0: batch}] * len(inputs),
                custom_translation_table={torch.ops.aten.hypot.default: hypot},
                dynamo=True,
                verbose=False,
            )
        except torch.onnx.OnnxExporterError as error:
            raise RunError(
                f"The game's observations or mask use torch in a way that ONNX cannot hold: {error.__cause__ or error}"
            ) from error
    assert program is not None
    return program.model_proto.SerializeToString()
