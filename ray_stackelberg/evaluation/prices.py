"""Shadow prices: the slopes of the value by the entries of the state."""

import torch
from torch import Tensor

from ..backup.q import Value


def value_gradient(value: Value, state: Tensor, round: Tensor) -> Tensor | None:
    """`∂V / ∂state`, `[batch, size]`. None for a value that has no slopes, as a table of listed states has none."""
    with torch.inference_mode(False), torch.enable_grad():
        values = value(state := state.detach().clone().requires_grad_(), round.clone())
        if not values.requires_grad:
            return None
        (slopes,) = torch.autograd.grad(values.sum(), state, materialize_grads=True)
    return slopes.where(values.isfinite()[:, None], torch.nan)
