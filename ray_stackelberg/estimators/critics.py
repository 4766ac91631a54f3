"""A critic of the game's own value, `V(s, t) = min_a max_b E[r + γV(s', t + 1)]`."""

import math
from abc import abstractmethod

from torch import Tensor
from torch.nn import functional

from ..backup.q import LearnedValue
from ..rows import huber
from .base import variance_explained
from .networks import Networks

#: The largest output that `stretched` heeds, and the largest error that a step follows, both in the output's units.
FARTHEST, LARGEST_ERROR = 10.0, 3.0
FORESIGHT = "foresight"


class FittedCritic(LearnedValue):
    """The network `name` as a value that is fitted to backups."""

    name: str

    @abstractmethod
    def inputs(self, state: Tensor, round: Tensor) -> Tensor: ...

    @abstractmethod
    def loss(self, inputs: Tensor, wanted: Tensor) -> Tensor:
        """`[n]`, for targets in its own units."""


class Critic(FittedCritic):
    """The network `critic` as V, in the game's units; a `Value`. With the clock, V is 0 at the horizon.

    Within a known range of returns, the output is a logit, which resolves values near the ends finely. Otherwise
    `V = baseline_t + scale · output`. If `stretched`, sinh(output) stands there: values near those of good play are
    then as fine as before, while far ones cost the network little.
    """

    name = "critic"

    def __init__(self, networks: Networks, stretched: bool = False) -> None:
        self.problem = networks.problem
        self.network = networks["critic"]
        self.statistics = networks.statistics
        self.transform = networks.inputs("leader")
        self.stretched = stretched and self.problem.return_range is None
        self.has_clock = networks.settings.clock
        #: In early training with no last round, V's differences count only this share, `[1]`.
        self.foresight = networks.state(FORESIGHT) if FORESIGHT in networks.vectors else None

    @property
    def horizon(self) -> float:
        return self.problem.horizon if self.has_clock else math.inf

    @property
    def scale(self) -> Tensor | float:
        return self.problem.return_scale if self.statistics is None else self.statistics.value

    def inputs(self, state: Tensor, round: Tensor) -> Tensor:
        return self.transform(self.problem.observe(state, round), round)

    def baseline(self, round: Tensor) -> Tensor | float:
        if self.statistics is None or not self.has_clock:
            return 0.0 if self.statistics is None else self.statistics.baseline[0]
        return self.statistics.baseline.index_select(0, round.clamp(max=self.problem.horizon))

    def __call__(self, state: Tensor, round: Tensor) -> Tensor:
        predicted = self.predicted(self.network.forward(self.inputs(state, round)))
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

    def loss(self, inputs: Tensor, wanted: Tensor) -> Tensor:
        """The squared error `[n]`, or within a range the cross-entropy, whose gradient stays alive at its ends.

        A stretched error is divided by the slope there, which no target changes, so noisy targets keep their mean.
        """
        output = self.network.forward(inputs)
        if self.problem.return_range is not None:
            return functional.softplus(output[:, 0]) - wanted * output[:, 0]
        if not self.stretched:
            return (output[:, 0] - wanted).square() / 2
        predicted = self.predicted(output.detach())
        wanted_output = output[:, 0].detach() - (predicted - wanted) * (1 + predicted.square()).rsqrt()
        return huber(output[:, 0] - wanted_output, LARGEST_ERROR)

    def explained_variance(self, inputs: Tensor, wanted: Tensor) -> Tensor:
        return variance_explained(self.predicted(self.network(inputs)), wanted)
