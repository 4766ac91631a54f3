"""Any `torch.optim.Optimizer` on a network's flat weights, with its state as a checkpoint's tensors."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError

#: What every optimiser has. `state_dict` covers what matters of it.
_USUAL_ATTRIBUTES = {"defaults", "state", "param_groups"}
_LAYOUT = "layout"


class OwnOptimizer:
    """It is given a parameter for each layer: the matrix `[inputs + 1, outputs]`, whose last row is the bias."""

    is_traceable = False

    def __init__(self, kind: type[Any], weights: Tensor, blocks: Sequence[tuple[int, int]]) -> None:
        self.shapes: list[Any] = [*blocks] or [weights.shape]
        self.parameters = [nn.Parameter(each) for each in self._pieces(weights)]
        self.optimizer = kind(self.parameters, lr=1e-3)

    def _pieces(self, flat: Tensor) -> list[Tensor]:
        pieces = flat.split([torch.Size(shape).numel() for shape in self.shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]

    def move(self, gradient: Tensor, rate: float | Tensor) -> None:
        for group in self.optimizer.param_groups:
            group["lr"] = rate
        for parameter, piece in zip(self.parameters, self._pieces(gradient), strict=True):
            parameter.grad = piece.clone()
        views = [each.data for each in self.parameters]
        self.optimizer.step()
        for parameter, view in zip(self.parameters, views, strict=True):
            if parameter.data_ptr() != view.data_ptr():  # It set `p.data = ...`, which the network would never see.
                parameter.data = view.copy_(parameter.data)

    def state(self) -> dict[str, Tensor]:
        """Its tensors by number, and as JSON where each belongs. No pickle is written."""
        tensors: list[Tensor] = []
        layout = json.dumps(_encoded(self.optimizer, tensors)).encode()
        numbered = {str(number): each.detach().contiguous() for number, each in enumerate(tensors)}
        return numbered | {_LAYOUT: torch.frombuffer(bytearray(layout), dtype=torch.uint8)}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        layout = json.loads(state[_LAYOUT].numpy().tobytes())
        _decoded(layout, state, self.optimizer)


def _holds_parameter(value: Any) -> bool:
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    return isinstance(value, nn.Parameter) or any(map(_holds_parameter, parts))


def _encoded(value: Any, tensors: list[Tensor]) -> Any:
    if isinstance(value, torch.optim.Optimizer):
        own = {
            name: each
            for name, each in vars(value).items()
            if name not in _USUAL_ATTRIBUTES
            and "hook" not in name
            and not callable(each)
            and not _holds_parameter(each)
        }
        attributes = {name: _encoded(each, tensors) for name, each in own.items()}
        return {"optimizer": _encoded(value.state_dict(), tensors), "attributes": attributes}
    if isinstance(value, Tensor):
        tensors.append(value)
        return {"tensor": len(tensors) - 1}
    if isinstance(value, dict):
        return {"dict": [[_encoded(each, tensors) for each in pair] for pair in value.items()]}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_encoded(each, tensors) for each in value]}
    if isinstance(value, int | float | str | None):
        return value
    raise InputError(
        f"algorithm.optimizer keeps a {type(value).__name__}, which a checkpoint cannot hold. Keep its state in "
        "tensors, numbers, strings, lists and dicts."
    )


def _decoded(layout: Any, tensors: Mapping[str, Tensor], present: Any = None) -> Any:
    """An optimiser is restored in place of the `present` one."""
    match layout:
        case {"optimizer": state, "attributes": attributes}:
            present.load_state_dict(_decoded(state, tensors))
            for name, each in attributes.items():
                setattr(present, name, _decoded(each, tensors, getattr(present, name, None)))
            return present
        case {"tensor": number}:
            return tensors[str(number)].clone()
        case {"dict": pairs}:
            return {_decoded(key, tensors): _decoded(each, tensors) for key, each in pairs}
        case {"list": parts}:
            return [_decoded(each, tensors) for each in parts]
        case {"tuple": parts}:
            return tuple(_decoded(each, tensors) for each in parts)
    return layout
