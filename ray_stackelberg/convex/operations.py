"""What each piecewise-linear operation of torch does to expressions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..engine import Untraceable
from ..problem.tracebacks import at_this_line
from .expressions import Terms, added, widened

#: Two expressions are multiples of each other if they agree to this share.
PARALLEL = 1e-7


def without_conditions(entries: np.ndarray, is_condition: np.ndarray) -> np.ndarray:
    if is_condition.any():
        raise Untraceable("it computes with a comparison of the state or an action, and so has a jump")
    return entries


class Operations:
    """`entries` gives a tensor's expressions, and which of them are conditions. `name` is the running operation's."""

    def __init__(self, terms: Terms, entries: Callable[[Any], tuple[np.ndarray, np.ndarray]], name: str) -> None:
        self.terms, self.entries, self.name = terms, entries, name

    def read(self, given: Any) -> np.ndarray:
        return without_conditions(*self.entries(given))

    def _each(self, function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        shape = np.broadcast_shapes(*(each.shape[:-1] for each in arrays))
        rows = (np.broadcast_to(each, (*shape, each.shape[-1])).reshape(-1, each.shape[-1]) for each in arrays)
        results = [function(*entries) for entries in zip(*rows, strict=True)]
        width = self.terms.width
        return np.array([widened(each, width) for each in results]).reshape(*shape, width)

    def extreme(self, sign: int, *pieces: np.ndarray) -> np.ndarray:
        origin = at_this_line(self.name)
        return sign * self._each(
            lambda *entries: self.terms.maximum(entries, origin), *(sign * each for each in pieces)
        )

    def along(self, entries: np.ndarray, dim: Any) -> np.ndarray:
        """With the axes `dim` as one, in front."""
        axes = range(entries.ndim - 1) if dim in (None, [], ()) else np.atleast_1d(dim) % (entries.ndim - 1)
        moved = np.moveaxis(entries, list(axes), range(len(axes)))
        return moved.reshape(-1, *moved.shape[len(axes) :])

    def reduced(self, sign: int, tensor: Tensor, dim: Any = None, keepdim: bool = False) -> np.ndarray:
        return self.extreme(sign, *self.along(self.read(tensor), dim))

    def absolute(self, entries: np.ndarray) -> np.ndarray:
        return self.extreme(1, entries, -entries)

    def clamp(self, tensor: Tensor, min: Any = None, max: Any = None) -> np.ndarray:
        raised = self.read(tensor) if min is None else self.extreme(1, self.read(tensor), self.read(min))
        return raised if max is None else self.extreme(-1, raised, self.read(max))

    def norm(self, tensor: Tensor, ord: float = 2, dim: Any = None, *_: Any, **__: Any) -> np.ndarray:
        sizes = self.along(self.absolute(self.read(tensor)), dim)
        if ord not in (1, np.inf) and len(sizes) > 1:
            raise Untraceable(f"it takes a norm of order {ord:g}, and that is not piecewise linear")
        return sizes.sum(axis=0) if ord == 1 else self.extreme(1, *sizes)

    def product(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        if (first[..., 1:].any(axis=-1) & second[..., 1:].any(axis=-1)).any():
            raise Untraceable("it multiplies two values that both depend on the state or an action")
        slopes = added(
            *(np.where(one == 0, 0, one * other[..., :1]) for one, other in [(first, second), (second, first)])
        )
        slopes[..., 0] = first[..., 0] * second[..., 0]
        return slopes

    def times(self, first: Any, second: Any) -> np.ndarray:
        for one, other in [(first, second), (second, first)]:
            if self.entries(one)[1].any():
                return self.where(one, other, 0.0)
        return self.product(self.read(first), self.read(second))

    def divided(self, tensor: Tensor, by: Any, rounding_mode: str | None = None) -> np.ndarray:
        if rounding_mode or (divisor := self.read(by))[..., 1:].any():
            raise Untraceable("it divides by the state or an action, or rounds a quotient")
        return self.read(tensor) / divisor[..., :1]

    def matrix_product(self, first: Tensor, second: Tensor) -> np.ndarray:
        left, right = self.read(first), self.read(second)
        right = right[:, None] if second.dim() == 1 else right
        return self.product(left[..., None, :], right[..., None, :, :, :]).sum(axis=-3)

    def where(self, condition: Tensor, chosen: Any, otherwise: Any) -> np.ndarray:
        """`where(d > 0, q + c · d, q) = q + c · relu(d)`. Any other choice by a comparison has a jump."""
        (tested, is_condition), origin = self.entries(condition), at_this_line(self.name)

        def one(test: np.ndarray, is_open: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
            if not is_open[0]:
                return first if test[0] else second
            change = added(first, -second)
            factor = change[1:] @ test[1:] / (test[1:] @ test[1:])
            if not np.allclose(change, factor * test, rtol=PARALLEL, atol=PARALLEL * np.abs(change[1:]).max()):
                raise Untraceable(
                    "it chooses by a comparison between values that differ where it turns, which is a jump"
                )
            return added(second, factor * self.terms.maximum([test, 0 * test], origin))

        return self._each(one, tested, is_condition[..., None], self.read(chosen), self.read(otherwise))


#: Each takes the operation's own arguments.
RULES: dict[str, Callable[..., np.ndarray]] = {
    "add": lambda do, x, y, alpha=1: added(do.read(x), alpha * do.read(y)),
    "sub": lambda do, x, y, alpha=1: added(do.read(x), -alpha * do.read(y)),
    "rsub": lambda do, x, y, alpha=1: added(do.read(y), -alpha * do.read(x)),
    "neg": lambda do, x: -do.read(x),
    "fill": lambda do, x, value: do.read(value),
    "mul": Operations.times,
    "div": Operations.divided,
    "sum": lambda do, x, dim=None, *_, **__: do.along(do.read(x), dim).sum(axis=0),
    "mean": lambda do, x, dim=None, *_, **__: do.along(do.read(x), dim).mean(axis=0),
    "cumsum": lambda do, x, dim, **_: do.read(x).cumsum(axis=dim % x.dim()),
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), Operations.matrix_product),
    "addmm": lambda do, bias, x, y, beta=1, alpha=1: added(beta * do.read(bias), alpha * do.matrix_product(x, y)),
    "constant_pad_nd": lambda do, x, pad, value=0: _padded(do.read(x), pad, value),
    "abs": lambda do, x: do.absolute(do.read(x)),
    "relu": lambda do, x: do.clamp(x, 0.0),
    **dict.fromkeys(("clamp", "clamp_min", "hardtanh"), Operations.clamp),
    "clamp_max": lambda do, x, top: do.clamp(x, None, top),
    "maximum": lambda do, x, y: do.clamp(x, y),
    "minimum": lambda do, x, y: do.clamp(x, None, y),
    **dict.fromkeys(("amax", "max"), lambda do, *given: do.reduced(1, *given)),
    **dict.fromkeys(("amin", "min"), lambda do, *given: do.reduced(-1, *given)),
    "linalg_vector_norm": Operations.norm,
    "where": Operations.where,
}


def _padded(entries: np.ndarray, pad: list[int], value: float) -> np.ndarray:
    planes = torch.from_numpy(entries).movedim(-1, 0)
    padded = [torch.nn.functional.pad(each, pad, value=0 if at else value) for at, each in enumerate(planes)]
    return torch.stack(padded, dim=-1).numpy()
