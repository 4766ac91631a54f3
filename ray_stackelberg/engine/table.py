"""Torch's operations in `jax.numpy`, by their ATen names. Those that are missing are decomposed into these.

The trace gives each result the shape and the type that torch's has, so no entry needs to.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax import lax
from jax.scipy import special

from .state import Untraceable

Table = dict[str, Callable[..., Any]]


def jax_type(dtype: torch.dtype) -> np.dtype:
    return np.dtype(str(dtype).removeprefix("torch."))


def _along(x: Any, dim: int, index: Any) -> tuple[Any, ...]:
    return (*[slice(None)] * (dim % x.ndim), index)


def _axes(x: Any, dim: int | Sequence[int] | None) -> tuple[int, ...] | None:
    return None if dim is None or dim == [] or not x.ndim else (dim,) if isinstance(dim, int) else tuple(dim)


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, dim=None, keepdim=False: function(x, axis=_axes(x, dim), keepdims=keepdim)


def _position(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, dim=None, keepdim=False: function(x, axis=dim, keepdims=keepdim)


def _extreme(of_values: Callable[..., Any], of_positions: Callable[..., Any]) -> Callable[..., Any]:
    def extreme(x: Any, dim: int | None = None, keepdim: bool = False) -> Any:
        values = of_values(x, axis=dim, keepdims=keepdim)
        return values if dim is None else (values, of_positions(x, axis=dim, keepdims=keepdim))

    return extreme


def _norm(x: Any, order: float = 2, dim: Any = None, keepdim: bool = False) -> Any:
    return jnp.linalg.vector_norm(x, axis=_axes(x, dim), keepdims=keepdim, ord=order)


def _variance(x: Any, dim: Any = None, correction: int | None = None, keepdim: bool = False) -> Any:
    return jnp.var(x, axis=_axes(x, dim), keepdims=keepdim, ddof=1 if correction is None else correction)


def _divide(x: Any, y: Any, rounding_mode: str | None = None) -> Any:
    return x // y if rounding_mode == "floor" else jnp.trunc(x / y) if rounding_mode else x / y


def _power(x: Any, y: Any) -> Any:
    """A fixed whole or half power is many times faster than the general one."""
    if isinstance(y, float) and (2 * y).is_integer():
        return x ** int(y) if y.is_integer() else jnp.sqrt(x) ** int(2 * y)
    return x**y


def _scaled(x: Any, factor: Any) -> Any:
    return x if factor == 1 else factor * x


def _sort(x: Any, dim: int = -1, descending: bool = False, stable: bool = True) -> tuple[Any, Any]:
    order = jnp.argsort(x, axis=dim, descending=descending)
    return jnp.take_along_axis(x, order, dim), order


def _largest(x: Any, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> list[Any]:
    return [each[_along(x, dim, slice(k))] for each in _sort(x, dim, largest)]


def _grid(index: Any, dim: int) -> tuple[Any, ...]:
    """The entries that `gather` and `scatter` mean by this index."""
    axes = list(jnp.indices(index.shape, sparse=True))
    axes[dim] = index
    return tuple(axes)


def _source(values: Any, index: Any) -> Any:
    return values[tuple(map(slice, index.shape))] if jnp.ndim(values) else values


def _scatter_reduce(x: Any, dim: int, index: Any, values: Any, kind: str, include_self: bool = True) -> Any:
    if not include_self or kind == "mean":
        raise Untraceable("it uses a form of scatter_reduce that cannot be compiled")
    method = {"sum": "add", "prod": "multiply", "amax": "max", "amin": "min"}[kind]
    return getattr(x.at[_grid(index, dim)], method)(_source(values, index))


def _indices(indices: Sequence[Any]) -> tuple[Any, ...]:
    if any(each is not None and each.dtype == bool for each in indices):
        raise Untraceable("it selects rows by a mask, so its shapes depend on its values")
    return tuple(slice(None) if each is None else each for each in indices)


def _read(x: Any, index: tuple[Any, ...]) -> Any:
    """Where torch would refuse an index, a real number becomes NaN, and so does not pass unseen."""
    return x.at[index].get(mode=_out_of_range(x))


def _out_of_range(x: Any) -> str:
    return "fill" if jnp.issubdtype(x.dtype, jnp.floating) else "clip"


def _gather(x: Any, dim: int, index: Any, sparse_grad: bool = False) -> Any:
    within = tuple(slice(None if axis == dim % x.ndim else size) for axis, size in enumerate(index.shape))
    return jnp.take_along_axis(x[within], index, dim, mode=_out_of_range(x))


def _index_put(x: Any, indices: Sequence[Any], values: Any, accumulate: bool = False) -> Any:
    if len(indices) == 1 and indices[0].dtype == bool and values.size == 1:
        mask = indices[0].reshape(indices[0].shape + (1,) * (x.ndim - indices[0].ndim))
        return jnp.where(mask, x + values if accumulate else values, x)
    entries = x.at[_indices(indices)]
    return entries.add(values) if accumulate else entries.set(values)


def _padded(x: Any, shape: Sequence[int], dim: int, start: int, end: int = 0, step: int = 1) -> Any:
    """The gradient of a slice."""
    first = slice(start, None).indices(shape[dim])[0]
    padding = [(0, 0, 0)] * len(shape)
    padding[dim] = first, shape[dim] - first - max(0, (x.shape[dim] - 1) * step + 1), step - 1
    return lax.pad(x, jnp.zeros((), x.dtype), padding)


def _pad(x: Any, pad: Sequence[int], value: float = 0) -> Any:
    pairs = [(pad[at], pad[at + 1], 0) for at in range(0, len(pad), 2)]
    return lax.pad(x, jnp.asarray(value, x.dtype), [(0, 0, 0)] * (x.ndim - len(pairs)) + pairs[::-1])


def _cat(parts: Sequence[Any], dim: int = 0) -> Any:
    return jnp.concatenate([each for each in parts if each.shape != (0,)], dim)


def _searchsorted(line: Any, x: Any, out_int32: bool = False, right: bool = False, side: str | None = None) -> Any:
    search = partial(jnp.searchsorted, side=side or ("right" if right else "left"), method="compare_all")
    return search(line, x) if line.ndim == 1 else jnp.vectorize(search, signature="(n),(m)->(m)")(line, x)


def _nan_to_num(x: Any, nan: float | None = None, posinf: float | None = None, neginf: float | None = None) -> Any:
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    largest = jnp.finfo(x.dtype).max
    high, low = largest if posinf is None else posinf, -largest if neginf is None else neginf
    return jnp.where(jnp.isfinite(x), x, jnp.where(x > 0, high, jnp.where(x < 0, low, nan or 0.0)))


def _split(x: Any, shape: Any, number: int, sizes: int | Sequence[int], dim: int = 0) -> Any:
    first = sizes * number if isinstance(sizes, int) else sum(sizes[:number])
    return lax.slice_in_dim(x, first, first + shape[dim], axis=dim % x.ndim)


def _slice(x: Any, shape: Any, number: int, dim: int = 0, start: Any = None, end: Any = None, step: int = 1) -> Any:
    first, last, _ = slice(start, end).indices(x.shape[dim])
    return lax.slice_in_dim(x, first, max(first, last), step, dim % x.ndim)


def _reshaped(x: Any, shape: Any, *_: Any, **__: Any) -> Any:
    return x.reshape(shape)


#: Each takes the parent, the shape of the view, its number among several, and torch's own further arguments.
VIEWS: Table = {
    **dict.fromkeys(["view", "_unsafe_view", "squeeze", "unsqueeze", "detach", "alias"], _reshaped),
    "expand": lambda x, shape, *_, **__: jnp.broadcast_to(x, shape),
    "t": lambda x, *_: x.T,
    "transpose": lambda x, _, __, first, second: jnp.swapaxes(x, first, second),
    "permute": lambda x, _, __, dims: jnp.transpose(x, dims),
    "select": lambda x, _, __, dim, index: lax.index_in_dim(x, index, dim % x.ndim, keepdims=False),
    "unbind": lambda x, _, number, dim=0: lax.index_in_dim(x, number, dim % x.ndim, keepdims=False),
    "slice": _slice,
    "split": _split,
    "split_with_sizes": _split,
}

#: Their results depend on no entry of their arguments.
SHAPE_ONLY = frozenset(
    {f"{kind}_like" for kind in ("zeros", "ones", "full", "empty")}
    | {f"new_{kind}" for kind in ("zeros", "ones", "full", "empty", "empty_strided")}
)

_SAME_NAME = (
    "abs acos acosh asin asinh atan atan2 atanh ceil copysign cos cosh exp exp2 expm1 floor floor_divide fmax fmin "
    "fmod hypot log log10 log1p log2 logaddexp maximum minimum reciprocal remainder sin sinh sqrt tan tanh trunc "
    "isnan isinf logical_and logical_not logical_or logical_xor bitwise_and bitwise_not bitwise_or bitwise_xor"
)

#: They compute in the type of their result.
POINTWISE: Table = {
    **{name: getattr(jnp, name) for name in _SAME_NAME.split()},
    **{name: getattr(lax, name) for name in ("erf", "erfc", "rsqrt", "lgamma", "digamma")},
    **dict.fromkeys(["sign", "sgn"], lambda x: (x > 0).astype(x.dtype) - (x < 0).astype(x.dtype)),
    "add": lambda x, y, alpha=1: x + _scaled(y, alpha),
    "sub": lambda x, y, alpha=1: x - _scaled(y, alpha),
    "rsub": lambda x, y, alpha=1: y - _scaled(x, alpha),
    "mul": jnp.multiply,
    "div": _divide,
    "neg": jnp.negative,
    "pow": _power,
    "addcmul": lambda x, y, z, value=1: x + _scaled(y * z, value),
    "addcdiv": lambda x, y, z, value=1: x + _scaled(y / z, value),
    "lerp": lambda x, y, share: jnp.where(abs(share) < 0.5, x + share * (y - x), y - (y - x) * (1 - share)),
    "clamp": lambda x, min=None, max=None: jnp.clip(x, min, max),
    "clamp_min": jnp.maximum,
    "clamp_max": jnp.minimum,
    "round": lambda x, decimals=0: jnp.round(x, decimals),
    "relu": lambda x: jnp.maximum(x, 0),
    "sigmoid": lax.logistic,
    "erfinv": lax.erf_inv,
    "special_ndtri": special.ndtri,
    "special_entr": special.entr,
    "nan_to_num": _nan_to_num,
    "threshold_backward": lambda by_output, x, threshold: jnp.where(x <= threshold, 0, by_output),
    "tanh_backward": lambda by_output, output: by_output * (1 - output * output),
    "sigmoid_backward": lambda by_output, output: by_output * (1 - output) * output,
}

OPERATIONS: Table = {
    **POINTWISE,
    **{"eq": jnp.equal, "ne": jnp.not_equal, "lt": jnp.less, "le": jnp.less_equal},
    **{"gt": jnp.greater, "ge": jnp.greater_equal},
    "or": jnp.bitwise_or,
    "where": jnp.where,
    "masked_fill": lambda x, mask, value: jnp.where(mask, value, x),
    # Copies.
    **dict.fromkeys(["clone", "to_copy"], lambda x: x),
    **dict.fromkeys(["copy", "fill"], lambda x, source, non_blocking=False: source),
    "zero": jnp.zeros_like,
    # Reductions.
    **{name: _reduction(getattr(jnp, name)) for name in ("sum", "mean", "prod", "amax", "amin", "all", "any")},
    "logsumexp": _reduction(jax.nn.logsumexp),
    "argmax": _position(jnp.argmax),
    "argmin": _position(jnp.argmin),
    "max": _extreme(jnp.max, jnp.argmax),
    "min": _extreme(jnp.min, jnp.argmin),
    "linalg_vector_norm": _norm,
    "var": _variance,
    "std": lambda *arguments, **options: jnp.sqrt(_variance(*arguments, **options)),
    "cumsum": lambda x, dim: jnp.cumsum(x, dim),
    "cumprod": lambda x, dim: jnp.cumprod(x, dim),
    "softmax": lambda x, dim, _: jax.nn.softmax(x, dim),
    "log_softmax": lambda x, dim, _: jax.nn.log_softmax(x, dim),
    "sort": _sort,
    "topk": _largest,
    "searchsorted": _searchsorted,
    "bucketize": lambda x, line, **options: _searchsorted(line, x, **options),
    # Products. A GPU would otherwise multiply with fewer digits.
    **dict.fromkeys(["mm", "bmm", "mv", "dot"], partial(jnp.matmul, precision="highest")),
    **dict.fromkeys(
        ["addmm", "addmv", "baddbmm"],
        lambda bias, x, y, beta=1, alpha=1: _scaled(bias, beta) + _scaled(jnp.matmul(x, y, precision="highest"), alpha),
    ),
    "linalg_cross": lambda x, y, dim=-1: jnp.cross(x, y, axis=dim),
    # Layout.
    "cat": _cat,
    "stack": lambda parts, dim=0: jnp.stack(parts, dim),
    "repeat": jnp.tile,
    "flip": lambda x, dims: jnp.flip(x, tuple(dims)),
    "roll": lambda x, shifts, dims=(): jnp.roll(x, tuple(shifts), tuple(dims) or None),
    "tril": lambda x, diagonal=0: jnp.tril(x, diagonal),
    "triu": lambda x, diagonal=0: jnp.triu(x, diagonal),
    "constant_pad_nd": _pad,
    "slice_backward": _padded,
    "select_backward": lambda x, shape, dim, index: _padded(jnp.expand_dims(x, dim), shape, dim, index),
    # Indexing.
    "index": lambda x, indices: _read(x, _indices(indices)),
    "index_select": lambda x, dim, index: _read(x, _along(x, dim, jnp.atleast_1d(index))),
    "gather": _gather,
    "index_put": _index_put,
    "index_copy": lambda x, dim, index, values: x.at[_along(x, dim, index)].set(values),
    "index_add": lambda x, dim, index, values, alpha=1: x.at[_along(x, dim, index)].add(_scaled(values, alpha)),
    "scatter": lambda x, dim, index, values: x.at[_grid(index, dim)].set(_source(values, index)),
    "scatter_add": lambda x, dim, index, values: x.at[_grid(index, dim)].add(_source(values, index)),
    "scatter_reduce": _scatter_reduce,
}
