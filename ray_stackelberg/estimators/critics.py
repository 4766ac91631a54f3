"""A critic of the game's own value, `V(s, t) = min_a max_b E[r + γV(s', t + 1)]`."""

import math

from torch import Tensor

from ..backup.q import LearnedValue, Sloped
from .base import variance_explained
from .networks import Networks

#: The largest output that `stretched` heeds, and the largest error that a step follows, both in the output's units.
FARTHEST, LARGEST_ERROR = 10.0, 3.0
FORESIGHT = "foresight"


class Critic(LearnedValue):
    """The network `critic` as V, in the game's units; a `Value`. With the clock, V is 0 at the horizon.

    Within a known range of returns, the output is a logit, which resolves values near the ends finely. Otherwise
    `V = baseline_t + scale · output`. If `stretched`, sinh(output) stands there: values near those of good play are
    then as fine as before, while far ones cost the network little.
    """

    def __init__(self, networks: Networks, stretched: bool = False) -> None:
        self.problem = networks.problem
        self.network = networks["critic"]
        self.statistics = networks.statistics
        self.transform = networks.inputs("leader")
        self.stretched = stretched and self.problem.return_range is None
        self.has_clock = networks.settings.clock
        self.inputs = networks.fused(self._inputs)
        #: In early training with no last round, V's differences count only this share, `[1]`.
        self.foresight = networks.state(FORESIGHT) if FORESIGHT in networks.vectors else None
        also_read = [FORESIGHT] * (self.foresight is not None)
        self.value_of = networks.fused(self._value_of, *also_read)
        self.by_output = networks.fused_gradient(self._value_of, 1, *also_read)
        self.by_state = networks.fused_gradient(self._weighted_inputs, 1)
        self.error = networks.fused(self._error, calls_game=False)

    @property
    def horizon(self) -> float:
        return self.problem.horizon if self.has_clock else math.inf

    @property
    def scale(self) -> Tensor | float:
        return self.problem.return_scale if self.statistics is None else self.statistics.value

    def _inputs(self, state: Tensor, round: Tensor) -> Tensor:
        return self.transform(self.problem.observe(state, round), round)

    def baseline(self, round: Tensor) -> Tensor | float:
        if self.statistics is None or not self.has_clock:
            return 0.0 if self.statistics is None else self.statistics.baseline[0]
        return self.statistics.baseline.index_select(0, round.clamp(max=self.problem.horizon))

    def __call__(self, state: Tensor, round: Tensor) -> Tensor:
        return self.value_of(self.network.forward(self.inputs(state, round)), round)

    def with_slope(self, state: Tensor, round: Tensor) -> Sloped:
        passed = self.network.passed(self.inputs(state, round))
        (by_output,) = self.by_output(passed.output, round)
        (slope,) = self.by_state(state, round, passed.by_inputs(by_output))
        return Sloped(self.value_of(passed.output, round), slope)

    def _weighted_inputs(self, state: Tensor, round: Tensor, weights: Tensor) -> Tensor:
        return self._inputs(state, round) * weights

    def _value_of(self, output: Tensor, round: Tensor) -> Tensor:
        predicted = self.predicted(output)
        if self.problem.return_range is None:
            predicted = predicted if self.foresight is None else predicted * self.foresight
            value = predicted * self.scale + self.baseline(round)
        else:
            low, high = self.problem.return_range
            value = low + (high - low) * predicted
        return value.where(round < self.horizon, 0) if self.has_clock else value

    def as_output(self, target: Tensor, round: Tensor) -> Tensor:
        """Values as `predicted` should give them."""
        if self.problem.return_range is None:
            return (target - self.baseline(round)) / self.scale
        low, high = self.problem.return_range
        return ((target - low) / (high - low)).clamp(0, 1)

    def predicted(self, output: Tensor) -> Tensor:
        output = output.squeeze(1)
        if self.stretched:
            grown = output.clamp(-FARTHEST, FARTHEST).exp()
            return (grown - grown.reciprocal()) / 2
        return output if self.problem.return_range is None else output.sigmoid()

    def _error(self, output: Tensor, wanted: Tensor) -> Tensor:
        predicted = self.predicted(output)
        error = predicted - wanted
        if self.stretched:
            error = (error * (1 + predicted.square()).rsqrt()).clamp(-LARGEST_ERROR, LARGEST_ERROR)
        return error[:, None]

    def gradient(self, inputs: Tensor, wanted: Tensor, weights: Tensor | None = None) -> Tensor:
        """The gradient of the squared error, or within a range of the cross-entropy, which stays alive at its ends.

        A stretched error is divided by the slope there, which no target changes, so noisy targets keep their mean.
        """
        trace = self.network.trace(inputs)
        error = self.error(trace.output, wanted)
        return self.network.gradient(trace, error if weights is None else error * weights[:, None])

    def explained_variance(self, inputs: Tensor, wanted: Tensor) -> Tensor:
        return variance_explained(self.predicted(self.network(inputs)), wanted)
