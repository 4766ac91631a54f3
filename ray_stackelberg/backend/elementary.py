"""Elementary functions from arithmetic alone, so that they run on whole vectors. Each is within 3 units of rounding.

All reduce the argument to a short interval, and sum the Taylor series there.
"""

import math
from collections.abc import Callable, Sequence

from .formulas import clamp
from .graph import Value

#: Past these, a reduction in double precision is no longer exact enough, and the batch is left to torch.
LARGEST_ANGLE, LARGEST_QUOTIENT = 1e6, 2.0**28


def _polynomial(value: Value, coefficients: Sequence[float]) -> Value:
    """Lowest power first."""
    result = value.graph.literal(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = result.call("fmuladd", value, coefficient)
    return result


def _exp(value: Value) -> Value:
    value = clamp(value, -104.0, 89.0)
    twos = (value * (1 / math.log(2))).call("rint")
    rest = value.graph.add("less_multiple", "float", value, twos, detail=math.log(2))
    half = (twos * 0.5).call("floor")  # 2^twos itself may be out of range.
    return _polynomial(rest, [1 / math.factorial(k) for k in range(8)]) * half.call("exp2") * (twos - half).call("exp2")


def _tanh(value: Value) -> Value:
    near = value * _polynomial(
        value * value, [1.0, -1 / 3, 2 / 15, -17 / 315, 62 / 2835, -1382 / 155925, 21844 / 6081075]
    )
    return (abs(value) < 0.45).select(near, (1 - 2 / (_exp(2 * abs(value)) + 1)).call("copysign", value))


def _wave(value: Value, quarters_ahead: int) -> Value:
    value.graph.faults.append((abs(value) > LARGEST_ANGLE) & (abs(value) < math.inf))
    quarters = (value * (2 / math.pi)).call("rint")
    rest = value.graph.add("less_multiple", "float", value, quarters, detail=math.pi / 2)
    sine = rest * _polynomial(rest * rest, [(-1) ** k / math.factorial(2 * k + 1) for k in range(5)])
    cosine = _polynomial(rest * rest, [(-1) ** k / math.factorial(2 * k) for k in range(6)])
    quadrant = (quarters + quarters_ahead) - 4 * ((quarters + quarters_ahead) * 0.25).call("floor")
    wave = (quadrant.equals(1) | quadrant.equals(3)).select(cosine, sine)
    return (quadrant >= 2).select(-wave, wave)


def _atan2(up: Value, across: Value) -> Value:
    steep = abs(up) > abs(across)
    small, large = steep.select(abs(across), abs(up)), steep.select(abs(up), abs(across))
    far = small > large * math.tan(math.pi / 8)
    slope = far.select(small - large, small) / far.select(small + large, large.equals(0).select(1.0, large))
    angle = slope * _polynomial(slope * slope, [(-1) ** k / (2 * k + 1) for k in range(9)]) + far.select(
        math.pi / 4, 0.0
    )
    angle = steep.select(math.pi / 2 - angle, angle)
    return (across.graph.literal(1.0).call("copysign", across) < 0).select(math.pi - angle, angle).call("copysign", up)


def _fmod(value: Value, divisor: Value) -> Value:
    value.graph.faults.append((abs(value / divisor) > LARGEST_QUOTIENT) | abs(divisor).equals(math.inf))
    return value.graph.add("wide_remainder", "float", value, divisor).call("copysign", value)


EXPANDED: dict[str, Callable[..., Value]] = {
    "exp": _exp,
    "tanh": _tanh,
    "sin": lambda value: _wave(value, 0),
    "cos": lambda value: _wave(value, 1),
    "atan2": _atan2,
    "max": lambda first, second: ((first > second) | first.differs(first)).select(first, second),
    "fmod": _fmod,
    "stop": lambda value: value,
    "surrogate": lambda value, other: value,
}
