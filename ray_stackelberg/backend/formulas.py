"""torch's operations on single entries, by their names in its dispatcher."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import Any

from .graph import Place, Untraceable, Value, total


def clamp(value: Value, low: Any = None, high: Any = None) -> Value:
    value = value if low is None else (value < low).select(low, value)
    return value if high is None else (value > high).select(high, value)


def _clamp_between(value: Value, low: Any = None, high: Any = None) -> Value:
    """torch's own: a bound that is NaN spreads, and where the bounds meet or cross, the low one gets no gradient."""
    ends = [end for end in (low, high) if isinstance(end, Value) and end.constant is None]
    if ends and low is not None and high is not None:
        value = (low > high).select(high, clamp(value, low.equals(high).select(low.stopped(), low), high))
    else:
        value = clamp(value, low, high)
    for end in ends:
        value = end.differs(end).select(end, value) if end.kind == "float" else value
    return value


def _hardtanh(value: Value, low: Any = -1.0, high: Any = 1.0) -> Value:
    """Unlike a clamp, it has no gradient at its bounds."""
    return (value <= low).select(low, (value >= high).select(high, value))


def maximum(first: Value, second: Any) -> Value:
    first, second = first.alike(second)
    return first.call("max", second) if first.kind == "float" else (first < second).select(second, first)


def minimum(first: Value, second: Any) -> Value:
    first, second = first.alike(second)
    return -maximum(-first, -second) if first.kind == "float" else (first > second).select(second, first)


def power(base: Value, exponent: Value) -> Value:
    known = exponent.constant
    if known in (0.5, -0.5):
        return base.call("sqrt") if known > 0 else 1 / base.call("sqrt")
    if known is not None and float(known).is_integer() and 0 < abs(known) <= 8:
        product = reduce(operator.mul, [base] * abs(int(known)))
        return product if known > 0 else 1 / product
    if base.kind != "float" and exponent.kind != "float":
        raise Untraceable("it raises a whole number to a varying power")
    return base.call("pow", exponent)


def _truncated(value: Value) -> Value:
    return value.sign() * abs(value).call("floor")


def _floor_quotient(first: Value, second: Value) -> Value:
    """As Python divides reals: by way of the exact remainder, so that `1.0 // 0.1` is 9."""
    rest = first.call("fmod", second)
    whole = (first - rest) / second - _has_other_sign(rest, second).to("float")
    return second.equals(0).select(first / second, whole.call("rint")).stopped()


def _has_other_sign(rest: Value, divisor: Value) -> Value:
    return rest.differs(0) & ((rest < 0) ^ (divisor < 0))


def _remainder(first: Value, second: Value, takes_divisors_sign: bool) -> Value:
    first, second = first.alike(second)
    if first.kind != "float":
        return first - second * quotient(first, second, "floor" if takes_divisors_sign else "trunc")
    rest = first.call("fmod", second)
    if not takes_divisors_sign:
        return rest
    rest = _has_other_sign(rest, second).select(rest + second, rest)
    return rest.with_gradient_of(first - second * _floor_quotient(first, second))


def quotient(first: Value, second: Value, rounding_mode: str | None = None) -> Value:
    first, second = first.alike(second)
    if rounding_mode is None:
        return first / second
    if first.kind == "float":
        return _floor_quotient(first, second) if rounding_mode == "floor" else _truncated(first / second).stopped()
    first.graph.faults.append(second.equals(0))
    cut = first.graph.add("sdiv", "int", first, second.equals(0).select(1, second))
    return (
        cut - ((cut * second).differs(first) & ((first < 0) ^ (second < 0))).to("int")
        if rounding_mode == "floor"
        else cut
    )


def _exp(value: Value) -> Value:
    return value.call("exp")


def _scaled(value: Value, factor: Any) -> Value:
    return value if getattr(factor, "constant", factor) == 1 else value * factor


def _softplus(value: Value, beta: Any = 1, threshold: Any = 20) -> Value:
    return (value * beta > threshold).select(value, _exp(clamp(value * beta, None, threshold)).call("log1p") / beta)


def _nan_to_num(value: Value, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Value:
    if value.kind != "float":
        return value
    largest = 3.4028234663852886e38
    value = value.differs(value).select(0.0 if nan is None else nan, value)
    bounded = value.equals(-math.inf).select(-largest if neginf is None else neginf, value)
    return value.equals(math.inf).select(largest if posinf is None else posinf, bounded)


ELEMENTWISE: dict[str, Callable[..., Value]] = {
    **{
        name: partial(Value.call, name=name)
        for name in ("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "asin", "erf")
    },
    **{name: getattr(operator, name) for name in ("mul", "neg", "abs", "lt", "le", "gt", "ge")},
    **dict.fromkeys(("clamp", "clamp_min"), _clamp_between),
    "hardtanh": _hardtanh,
    **dict.fromkeys(("sign", "sgn"), lambda a: a.sign().stopped()),
    **dict.fromkeys(("maximum", "max"), maximum),
    **dict.fromkeys(("minimum", "min"), minimum),
    "add": lambda a, b, alpha=1: a + _scaled(b, alpha),
    "sub": lambda a, b, alpha=1: a - _scaled(b, alpha),
    "rsub": lambda a, b, alpha=1: b - _scaled(a, alpha),
    "addcmul": lambda a, b, c, value=1: a + _scaled(b, value) * c,
    "addcdiv": lambda a, b, c, value=1: a + _scaled(b, value) / c,
    "lerp": lambda a, b, share: (abs(share) < 0.5).select(a + share * (b - a), b - (b - a) * (1 - share)),
    "div": quotient,
    "floor_divide": lambda a, b: quotient(a, b, "floor"),
    "remainder": partial(_remainder, takes_divisors_sign=True),
    "fmod": partial(_remainder, takes_divisors_sign=False),
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / a.call("sqrt"),
    "pow": power,
    "eq": Value.equals,
    "ne": Value.differs,
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "bitwise_xor": operator.xor,
    "bitwise_not": operator.invert,
    "logical_and": lambda a, b: a.to("bool") & b.to("bool"),
    "logical_or": lambda a, b: a.to("bool") | b.to("bool"),
    "logical_xor": lambda a, b: a.to("bool") ^ b.to("bool"),
    "logical_not": lambda a: ~a.to("bool"),
    "isnan": lambda a: a.differs(a),
    "isinf": lambda a: abs(a).equals(math.inf),
    "nan_to_num": _nan_to_num,
    "floor": lambda a: a.call("floor") if a.kind == "float" else a,
    "ceil": lambda a: -(-a).call("floor") if a.kind == "float" else a,
    "round": lambda a: a.call("rint") if a.kind == "float" else a,
    "trunc": lambda a: _truncated(a).stopped() if a.kind == "float" else a,
    "clamp_max": lambda a, high: _clamp_between(a, None, high),
    "relu": lambda a: (a <= 0).select(0, a),
    "leaky_relu": lambda a, negative_slope=0.01: (a > 0).select(a, a * negative_slope),
    "sigmoid": lambda a: 1 / (1 + _exp(clamp(-a, None, 80.0))),
    "softplus": _softplus,
    "log2": lambda a: a.call("log") / math.log(2),
    "log10": lambda a: a.call("log") / math.log(10),
    "tan": lambda a: a.call("sin") / a.call("cos"),
    "sinh": lambda a: (a.call("expm1") - (-a).call("expm1")) / 2,
    "cosh": lambda a: (_exp(a) + _exp(-a)) / 2,
    "acos": lambda a: math.pi / 2 - a.call("asin"),
    "atan": lambda a: a.call("atan2", 1.0),
    "atan2": lambda a, b: a.call("atan2", b),
    "hypot": lambda a, b: (a * a + b * b).call("sqrt"),
    "where": Value.select,
    "masked_fill": lambda a, mask, value: mask.select(value.to(a.kind), a),
    "copy": lambda a, b, non_blocking=False: b,
    "fill": lambda a, value: value,
    "zero": lambda a: a.graph.literal(0),
}


def _shared_by_ties(pick: Callable[[Value, Value], Value], values: Sequence[Value]) -> Value:
    """The greatest or the least. Entries that tie for it share its gradient evenly."""
    best = reduce(pick, values)
    if len(values) <= 2 or all(each.has_no_gradient for each in values):
        return best
    ties = [each.equals(best) for each in values]
    tied = total(tie.select(each, 0.0) for tie, each in zip(ties, values, strict=True))
    return best.with_gradient_of(tied / total(tie.to("float") for tie in ties))


def norm(values: Sequence[Value], order: float = 2) -> Value:
    if order in (1, math.inf):
        sizes = [abs(each) for each in values]
        return total(sizes) if order == 1 else _shared_by_ties(maximum, sizes)
    if order != 2:
        raise Untraceable(f"it uses the {order}-norm")
    square = total(each * each for each in values)
    return square.equals(0).select(0.0, square.equals(0).select(1.0, square).call("sqrt"))  # torch's slope at 0 is 0.


def extreme(values: Sequence[Value], greatest: bool) -> tuple[Value, Value]:
    """The first greatest or least, and its position."""
    best, position = values[0], values[0].graph.literal(0)
    for at, value in enumerate(values[1:], 1):
        better = (value > best if greatest else value < best) | (value.differs(value) & best.equals(best))
        best, position = better.select(value, best), better.select(at, position)
    return best, position


#: Each takes the entries along the reduced axes.
REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": lambda values: total(each.alike(0)[0] for each in values),
    "mean": lambda values: total(values) / len(values),
    "prod": lambda values: reduce(operator.mul, values),
    "any": lambda values: reduce(operator.or_, (each.to("bool") for each in values)),
    "all": lambda values: reduce(operator.and_, (each.to("bool") for each in values)),
    "amax": partial(_shared_by_ties, maximum),
    "amin": partial(_shared_by_ties, minimum),
    "max": lambda values: extreme(values, True),
    "min": lambda values: extreme(values, False),
    "argmax": lambda values: extreme(values, True)[1],
    "argmin": lambda values: extreme(values, False)[1],
    "linalg_vector_norm": norm,
}


def _log_softmax(values: Sequence[Value]) -> list[Value]:
    shifted = [each - reduce(maximum, values).stopped() for each in values]
    return [each - total(map(_exp, shifted)).call("log") for each in shifted]


ALONG_AN_AXIS: dict[str, Callable[[Sequence[Value]], Iterable[Value]]] = {
    "cumsum": lambda values: accumulate(each.alike(0)[0] for each in values),
    "_softmax": lambda values: map(_exp, _log_softmax(values)),
    "_log_softmax": _log_softmax,
}


def dot(firsts: Sequence[Value], seconds: Sequence[Value]) -> Value:
    """A matrix of constants is often mostly zeros and ones."""
    pairs = [(a, b) for a, b in zip(firsts, seconds, strict=True) if 0 not in (a.constant, b.constant)]
    return total([_scaled(a, b) for a, b in pairs] or [firsts[0].graph.literal(0.0)])


def looked_up(table: Sequence[Value], index: Value, wraps: bool) -> Value:
    """`table[index]`. With `wraps`, a negative index counts from the end."""
    if index.constant is not None:
        return table[index.constant]
    graph, index = index.graph, (index < 0).select(index + len(table), index) if wraps else index
    graph.faults.append((index < 0) | (index >= len(table)))
    nodes, inside = [each.node for each in table], clamp(index, 0, len(table) - 1)
    if len(table) > 4 and all(node.operation == "literal" for node in nodes):
        return graph.add(
            "table", table[0].kind, inside, detail=tuple(each.to(table[0].kind).constant for each in table)
        )
    first = nodes[0].detail
    if (
        len(table) > 4
        and isinstance(first, Place)
        and first.layout == "shared"
        and all(node.detail == first._replace(offset=first.offset + at) for at, node in enumerate(nodes))
    ):
        return graph.add("table", "float", inside, detail=first)
    return reduce(lambda rest, at: index.equals(at).select(table[at], rest), range(1, len(table)), table[0])
