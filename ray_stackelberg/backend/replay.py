"""A batched function that is called again and again with the same shapes, as a list of recorded steps.

With small networks, the Python between the compiled calls costs as much as the calls do. A replay leaves it out. It
makes the same calls, so its result has the same bits, and that is checked now and then.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .agreement import is_due_for_check
from .fusing import may_loop
from .recording import Recording, active_recording, same_bits
from .results import builder_of, leaves_of, tensors_of

#: Recording costs as much as many calls save, so it waits for this many with the same shapes.
CALLS_BEFORE_RECORDING = 20
#: A call that fills more memory than this spends little of its time in Python.
MOST_BYTES = 16 << 20
#: The shapes that are counted at once, and those that have a replay.
REMEMBERED_SHAPES, MOST_REPLAYS = 64, 6
#: A replay is dropped once over this share of its calls were given up, and more than so many.
ABANDONED_SHARE, ABANDONED_CALLS = 0.3, 20


class _Replay:
    def __init__(self, recording: Recording, inputs: list[Tensor], result: Any) -> None:
        self.steps, self.memory, self.inputs = recording.steps, recording.memory, inputs
        self.outputs, self.build = tensors_of(result), builder_of(result)
        self.calls = self.abandoned = 0

    def __call__(self, tensors: Sequence[Tensor]) -> Any:
        """None if a step gave up, as a compiled loop does at an index that is out of range."""
        self.calls += 1
        torch._foreach_copy_(self.inputs, tensors)  # type: ignore[arg-type]
        for step in self.steps:
            if isinstance(gave_up := step(), int) and gave_up:
                self.abandoned += 1
                return None
        return self.build(map(Tensor.clone, self.outputs))


@dataclass
class _Shapes:
    """What is known of the calls with one set of shapes."""

    calls: int = 0
    replay: _Replay | None = None


class Replayed:
    """`function` must change nothing, and depend only on its arguments and on tensors whose memory stays in place.
    Its arguments may be nested, and those that are no tensors count as part of the shapes.

    Where it cannot be recorded it is called as it is, and `failure` says why. So it is once `lapses` has an entry.
    """

    def __init__(self, function: Callable[..., Any], lapses: Sequence[object] = ()) -> None:
        self.function, self.lapses = function, lapses
        self.by_shapes: dict[object, _Shapes] = {}
        self.failure: str | None = None
        self.in_use = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """The steps hold addresses, so a copy records its own."""
        return Replayed, (self.function, self.lapses)

    def __call__(self, *arguments: Any) -> Any:
        leaves = leaves_of(arguments)
        tensors = [each for each in leaves if isinstance(each, Tensor)]
        is_plain = self.lapses or torch.is_grad_enabled() or not may_loop(tensors) or active_recording()
        if is_plain or not self.in_use.acquire(blocking=False):  # A replay's memory serves one call at a time.
            return self.function(*arguments)
        try:
            return self._call(self._known(leaves), arguments, tensors)
        finally:
            self.in_use.release()

    def _known(self, leaves: list[Any]) -> _Shapes:
        shapes = [(each.shape, each.dtype) if isinstance(each, Tensor) else each for each in leaves]
        key = torch.is_inference_mode_enabled(), *shapes
        if (known := self.by_shapes.get(key)) is None:
            if len(self.by_shapes) >= REMEMBERED_SHAPES:
                self.by_shapes = {shapes: each for shapes, each in self.by_shapes.items() if each.replay}
            known = self.by_shapes[key] = _Shapes()
        return known

    def _call(self, known: _Shapes, arguments: tuple[Any, ...], tensors: Sequence[Tensor]) -> Any:
        known.calls += 1
        if known.calls == CALLS_BEFORE_RECORDING:
            known.replay = self._recorded(arguments, tensors)
        if (replay := known.replay) is None:
            return self.function(*arguments)
        result = replay(tensors)
        if result is not None and not is_due_for_check(replay.calls):
            return result
        plain = self.function(*arguments)
        if result is not None and not all(map(same_bits, tensors_of(result), tensors_of(plain))):
            known.replay, self.failure = None, "its replay gives other results"
        elif replay.abandoned > max(ABANDONED_CALLS, ABANDONED_SHARE * replay.calls):
            known.replay, self.failure = None, "its replay is given up too often"
        return plain

    def _recorded(self, arguments: tuple[Any, ...], tensors: Sequence[Tensor]) -> _Replay | None:
        if sum(each.replay is not None for each in self.by_shapes.values()) >= MOST_REPLAYS:
            return None
        recording, inputs = Recording(), [each.clone(memory_format=torch.contiguous_format) for each in tensors]
        with recording.running():
            result = self.function(*builder_of(arguments)(iter(inputs)))
        sizes = {each.untyped_storage().data_ptr(): each.untyped_storage().nbytes() for each in recording.memory}
        if sum(sizes.values()) > MOST_BYTES:
            recording.refuse("it is too large")
        self.failure = recording.refusal or self.failure
        return None if recording.refusal else _Replay(recording, inputs, result)
