"""Runs torch functions through XLA. No other package knows of JAX.

| name | compiled | in plain torch |
| --- | --- | --- |
| `Compiled(function)` | one XLA program for each set of shapes | the function itself |
| `CompiledRows(function)` | the same, for batches of any size, once it has been called often | the function itself |
| `compiled_steps(...)` | many steps that change tensors in place, in one call | |
| `scan`, `while_loop`, `while_any` | a loop within that program | a Python loop |
| `masked_apply` | a loop over the wanted rows, some at a time | one call on the wanted rows |

JAX is imported by the first function that is compiled.
"""

from .agreement import differing_rows
from .compiled import Compiled, CompiledRows, compiled_steps
from .escapes import WithoutPython
from .loops import has_static_shapes, is_settled, masked_apply, scan, while_any, while_loop
from .state import Untraceable, is_tracing, repeatably

__all__ = [
    "Compiled", "CompiledRows", "Untraceable", "WithoutPython", "compiled_steps", "differing_rows", "has_static_shapes",
    "is_settled", "is_tracing", "masked_apply", "repeatably", "scan", "while_any", "while_loop",
]  # fmt: skip
