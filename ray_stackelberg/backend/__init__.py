"""The one interface to compiled code. Torch is the definition, and everything here stands in for it.

| to | use |
| --- | --- |
| run a game's methods as compiled loops | `trace_declared`, `WatchedTrace`; or `torch_compiled` |
| run a torch function of ours as one loop | `fused`, `staged`, `Fused`; within it, `masked_apply` |
| take such a function's gradient as one loop | `fused_gradient`; or in torch, `by_autograd` |
| repeat calls with no Python between them | `replayed`, `Replayed`; within it, `as_one_step`, `on_arrays` |
| learn which path a game takes, and why | `is_compiled`, `why_in_torch` |
| hold compiled code to torch | `agrees_with_torch`, `nudged` |
| call a hand-written numba routine | `backend.NAME`, for each name in `_ROUTINES` |
"""

from importlib import import_module
from typing import Any

from .agreement import nudged
from .compiling import (
    Examples,
    WatchedTrace,
    agrees_with_torch,
    fused,
    fused_gradient,
    is_compiled,
    obstacles,
    refresh_traces,
    replayed,
    staged,
    torch_compiled,
    trace_declared,
    why_in_torch,
)
from .fusing import Fused, loop_of
from .gradients import by_autograd
from .graph import Untraceable
from .masking import masked_apply, mostly_apply, repeats_each_row
from .recording import as_one_step, on_arrays, refuse_recording
from .replay import Replayed
from .tracing import active_tracer

__all__ = [
    "Examples", "Fused", "Replayed", "Untraceable", "WatchedTrace", "active_tracer", "agrees_with_torch", "as_one_step",
    "by_autograd", "fused", "fused_gradient", "is_compiled", "loop_of", "masked_apply", "mostly_apply", "nudged",
    "obstacles", "on_arrays", "refresh_traces", "refuse_recording", "repeats_each_row", "replayed", "staged",
    "torch_compiled", "trace_declared", "why_in_torch",
]  # fmt: skip

#: By file. Importing numba takes a second, so each file waits until one of its routines is asked for.
_ROUTINES = {
    "adam": ("adam_step",),
    "grids": ("corners_of", "interpolate", "keep_best", "nearest_nodes", "repeat_rows"),
    "matrix_games": ("solve_matrix_games",),
    "mlp": ("choose_actions", "network_backward", "network_forward", "write_outputs"),
    "normals": ("last_normals",),
    "polytopes": ("nearest_points", "project_points"),
    "reinforce": ("acted", "critic_pass", "discounted_sums", "discounted_total", "policy_pass", "scaled_rewards"),
    "rounds": ("fill_columns", "play_and_differentiate", "play_listed"),
    "skip": ("skip_by_inputs", "skip_by_weights", "skip_edges", "skip_forward"),
    "soap": ("soap_step",),
}


def __getattr__(name: str) -> Any:
    for file, names in _ROUTINES.items():
        if name in names:
            routine = globals()[name] = getattr(import_module(f".{file}", __name__), name)
            return routine
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
