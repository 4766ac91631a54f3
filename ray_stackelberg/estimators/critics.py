"""A critic of the game's own value, `V(s, t) = min_a max_b E[r + γV(s', t + 1)]`."""

import math

from torch import Tensor

from ..policies.backup import LearnedValue
from .model import Model

#: The largest output that `stretched` heeds, and the largest error that a step follows, both in the output's units.
FARTHEST, LARGEST_ERROR = 10.0, 3.0


class Critic(LearnedValue):
    """The network `critic` as V, in the game's units; a `Value`. With the clock, V is 0 at the horizon.

    Within a known range of returns, the output is a logit, which resolves values near the ends finely. Otherwise
    `V = baseline_t + scale · output`. If `stretched`, sinh(output) stands there: values near those of good play are
    then as fine as before, while far ones cost the network little.
    """

    def __init__(self, model: Model, stretched: bool = False) -> None:
        self.game, self.network, self.statistics = model.game, model.network("critic"), model.statistics
        self.transform, self.stretched = model.inputs("leader"), stretched and model.game.return_range is None
        self.has_clock = model.settings.clock
        self.inputs, self.value_of = model.fused(self._inputs), model.fused(self._value_of)
        self.error = model.fused(self._error, calls_game=False)

    @property
    def horizon(self) -> float:
        return self.game.horizon if self.has_clock else math.inf

    @property
    def scale(self) -> Tensor | float:
        return self.game.return_scale if self.statistics is None else self.statistics.value

    def _inputs(self, state: Tensor, round: Tensor) -> Tensor:
        return self.transform(self.game.observe_leader(state), round)

    def baseline(self, round: Tensor) -> Tensor | float:
        if self.statistics is None or not self.has_clock:
            return 0.0 if self.statistics is None else self.statistics.baseline[0]
        return self.statistics.baseline.index_select(0, round.clamp(max=self.game.horizon))

    def __call__(self, state: Tensor, round: Tensor) -> Tensor:
        return self.value_of(self.network.forward(self.inputs(state, round)), round)

    def _value_of(self, output: Tensor, round: Tensor) -> Tensor:
        predicted = self.predicted(output)
        if self.game.return_range is None:
            value = predicted * self.scale + self.baseline(round)
        else:
            low, high = self.game.return_range
            value = low + (high - low) * predicted
        return value.where(round < self.horizon, 0) if self.has_clock else value

    def as_output(self, target: Tensor, round: Tensor) -> Tensor:
        """Values as `predicted` should give them."""
        if self.game.return_range is None:
            return (target - self.baseline(round)) / self.scale
        low, high = self.game.return_range
        return ((target - low) / (high - low)).clamp(0, 1)

    def predicted(self, output: Tensor) -> Tensor:
        output = output.squeeze(1)
        if self.stretched:
            grown = output.clamp(-FARTHEST, FARTHEST).exp()
            return (grown - grown.reciprocal()) / 2
        return output if self.game.return_range is None else output.sigmoid()

    def _error(self, output: Tensor, wanted: Tensor) -> Tensor:
        predicted = self.predicted(output)
        error = predicted - wanted
        if self.stretched:
            error = (error * (1 + predicted.square()).rsqrt()).clamp(-LARGEST_ERROR, LARGEST_ERROR)
        return error[:, None]

    def direction(self, inputs: Tensor, wanted: Tensor, weights: Tensor | None = None) -> Tensor:
        """The gradient of the squared error, or within a range of the cross-entropy, which stays alive at its ends.

        A stretched error is divided by the slope there, which no target changes, so noisy targets keep their mean.
        """
        trace = self.network.trace(inputs)
        error = self.error(trace.output, wanted)
        return self.network.gradient(trace, error if weights is None else error * weights[:, None])
