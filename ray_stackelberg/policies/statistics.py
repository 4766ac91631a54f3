"""The units of a game, as measured once before training and saved with its networks."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..game import ROLES, Role
from ..problem import Problem
from ..spaces import Units

#: A scale is at least the range over this, which for a normal sample is about its standard deviation.
RANGE_IN_SCALES = 6
#: A value that moves by less than this share of its size moves by rounding alone.
ROUNDING = 1e-6
#: Whitening counts a smaller variance as this, so that a direction that hardly varies is not blown up.
SMALLEST_VARIANCE = 1e-3
#: Whitening costs the cube of the entries, so a wider observation gets none by default.
WIDEST_WHITENED = 1000


class Statistics:
    """Named views of one flat vector.

    `observations[role]` and `actions[role]` are `Units`. `slack` `[constraints]` is the usual size of each entry of
    g, `reward` `[1]` that of a round's reward about its mean, and `value` `[1]` that of the return from a round on,
    about its mean `baseline[round]`. `baseline` is `[horizon + 1]`, and ends in 0. With `whiten`, the matrix
    `whitening[role]` decorrelates an observation that is in its units.
    """

    def __init__(
        self, vector: Tensor, problem: Problem, observed: Mapping[Role, int], constraints: int, whiten: bool
    ) -> None:
        parts = iter(vector.split(self.layout(problem, observed, constraints, whiten)))
        self.observations = {role: Units(next(parts), next(parts)) for role in ROLES}
        self.actions = {role: Units(next(parts), next(parts)) for role in ROLES}
        self.whitening = {role: next(parts).view(observed[role], -1) for role in ROLES if whiten}
        self.slack, self.reward, self.value, self.baseline = parts
        #: What training never changes.
        self.fixed = vector[: -1 - len(self.baseline)]

    @staticmethod
    def layout(problem: Problem, observed: Mapping[Role, int], constraints: int, whiten: bool) -> list[int]:
        widths = [*(observed[role] for role in ROLES), *(len(problem.actions(role).units.scale) for role in ROLES)]
        matrices = [observed[role] ** 2 for role in ROLES if whiten]
        return [width for width in widths for _ in Units._fields] + matrices + [constraints, 1, 1, problem.horizon + 1]


def units_of(values: Tensor) -> Units:
    """Of each column of `[rows, size]`. A rare large value counts through the range, so that it stays near 1."""
    values = values[values.isfinite().all(dim=1)].double()
    if len(values) < 2 or not values.shape[1]:
        return Units(torch.zeros(values.shape[1]), torch.ones(values.shape[1]))
    centre = values.mean(dim=0)
    scale = values.std(dim=0).maximum((values.amax(dim=0) - values.amin(dim=0)) / RANGE_IN_SCALES)
    # What never moved here may yet move in better play. Its own size is the best guess, then its neighbours'.
    varies = scale > ROUNDING * centre.abs()
    guess = centre.abs().where(centre != 0, scale[varies].max() if varies.any() else 1.0)
    return Units(centre.float(), scale.where(varies, guess).float())


def whitening_of(values: Tensor) -> Tensor:
    """The inverse square root of the columns' correlation matrix (ZCA), which leaves independent columns alone."""
    values = values[values.isfinite().all(dim=1)].double()
    correlation = values.t().corrcoef().nan_to_num(0).view(values.shape[1], -1).fill_diagonal_(1)
    variances, axes = torch.linalg.eigh(correlation)
    return ((axes * variances.clamp(min=SMALLEST_VARIANCE).rsqrt()) @ axes.t()).float()
