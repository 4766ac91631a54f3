"""Real-valued actions: a Gaussian in the network's output, squashed into a box, a ball or their intersection."""

import copy
import math
from dataclasses import dataclass, field
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..rows import TINY, picked, straight_through
from .base import ActionSpace, Draw, Units, beside, checked_names, copy_on

# Gymnasium and others write "no bound" as the largest float32, or half of it.
NO_BOUND = 1e37
# `fitting_loss` divides a gain by the distance to the winner, but by no less than this.
NEAREST = 0.05
# An output may lie this far outside the set. Beyond that, `fitting_loss` draws it back with this stiffness.
FREE_OVERSHOOT, PULL_BACK = 0.2, 0.05
# An entry with no bounds is searched up to so many of its usual sizes from its usual place.
OPEN_REACH = 3


@dataclass(frozen=True)
class Continuous(ActionSpace):
    """Actions `[batch, size]` within `bounds = (low, high)` and within `radius` of the origin, where those are given.

    Each end is a number, or one for each entry, and may be infinite.
    """

    size: int
    bounds: tuple[Any, Any] | None = None
    radius: float | None = None
    names: tuple[str, ...] | None = field(default=None, compare=False, repr=False)
    _measured = False

    def __post_init__(self) -> None:
        if not isinstance(self.size, Integral) or self.size < 1:
            raise InputError(f"Continuous({self.size!r}) has no entries. Give a whole number, 1 or more.")
        if self.radius is not None and not self.radius > 0:
            raise InputError(f"Continuous has radius = {self.radius!r}. Use more than 0.")
        vars(self)["names"] = checked_names(self.names, self.size, f"Continuous({self.size})")
        ends = self._read_bounds()
        reach = self.radius or math.inf
        if np.linalg.norm(np.clip(0, *ends)) > reach:
            raise InputError(f"No action is within both bounds = {self.bounds} and radius = {reach}. Widen one.")
        low, high = np.maximum(ends[0], -reach), np.minimum(ends[1], reach)
        closed = np.isfinite(low) & np.isfinite(high)
        # +1 where only the low end is finite, -1 where only the high end is.
        side = np.isfinite(low).astype(float) - np.isfinite(high)
        first, last = np.where(np.isfinite(low), low, 0), np.where(np.isfinite(high), high, 0)
        centre = np.where(closed, (first + last) / 2, first + last + side)
        scale = np.where(closed, (last - first) / 2, 1)
        with torch.inference_mode(False):
            parts = [torch.tensor(each, dtype=torch.float32) for each in (low, high, side, centre, scale)]
            self._low: Tensor
            self._high: Tensor
            self._side: Tensor
            self._units: Units
            vars(self).update(_low=parts[0], _high=parts[1], _side=parts[2], _units=Units(*parts[3:]))
        self._closed: np.ndarray
        vars(self).update(
            size=int(self.size),
            outputs=int(self.size),
            dimensions=int(self.size),
            _closed=closed,
            is_bounded=bool(closed.all()),
        )

    def _read_bounds(self) -> np.ndarray:
        """`[2, size]`. `bounds` itself becomes plain numbers or tuples, so that spaces compare and hash."""
        if self.bounds is None:
            return np.array([[-math.inf], [math.inf]]).repeat(self.size, axis=1)
        try:
            given = [np.asarray(end.tolist() if isinstance(end, Tensor) else end, float) for end in self.bounds]
            low, high = (np.broadcast_to(end, self.size) for end in given)
        except (TypeError, ValueError):
            raise InputError(
                f"Continuous({self.size}) has bounds = {self.bounds!r}. Give (low, high), each a number or "
                f"{self.size} of them."
            ) from None
        if not ((low <= high) & (low < NO_BOUND) & (high > -NO_BOUND)).all():
            raise InputError(f"Continuous has bounds = {self.bounds!r}. Give (low, high) with low <= high.")
        vars(self)["bounds"] = tuple(tuple(end.tolist()) if end.ndim else end.item() for end in given)
        return np.array([np.where(low < -NO_BOUND, -math.inf, low), np.where(high > NO_BOUND, math.inf, high)])

    @property
    def units(self) -> Units:
        return self._units

    @property
    def is_box(self) -> bool:
        return self.radius is None or self.size == 1

    @property
    def open_ended(self) -> Tensor:
        return torch.from_numpy(~self._closed)

    def is_standard(self) -> bool:
        return self == Continuous(self.outputs, (-1, 1))

    def in_units(self, units: Units) -> "Continuous":
        scaled = copy.copy(self)
        vars(scaled).update(_units=units, _measured=True)
        return scaled

    def on_device(self, device: torch.device) -> "Continuous":
        moved = copy.copy(self)
        vars(moved).update(_units=Units._make(copy_on(part, device) for part in self._units))
        return moved

    def as_in_format_1(self) -> "Continuous":
        return self if self.bounds is None else Continuous(self.size, self.bounds)

    def box(self) -> tuple[Tensor, Tensor]:
        return self._low, self._high

    def squash(self, raw: Tensor) -> Tensor:
        """Map a network's output into the set. Unlike a clip, tanh and softplus leave a gradient at the bounds."""
        if self.bounds is None and not self._measured:
            return self.project(raw)
        centre, scale = (beside(part, raw) for part in self._units)
        if self.bounds is not None and self._measured:  # A unit may be far smaller than the range.
            half = (beside(self._high, raw) - beside(self._low, raw)) / 2
            reach = half.where(half.isfinite(), scale)
            raw, scale = raw * (scale / reach.clamp(min=TINY)), reach
        if self.bounds is not None and self.is_bounded:
            raw = raw.tanh()
        elif self.bounds is not None:
            side = beside(self._side, raw)
            one_sided = side * (torch.nn.functional.softplus(side * raw + 0.5) - 1)
            raw = raw.tanh().where(
                beside(self._low, raw).isfinite() & beside(self._high, raw).isfinite(), one_sided.where(side != 0, raw)
            )
        action = centre + scale * raw
        return action if self.radius is None and self.is_bounded else self.project(action)

    def direct(self, output: Tensor) -> Tensor:
        return self.project(self.unclipped(output))

    def project(self, action: Tensor) -> Tensor:
        """Clamp into the box, then shrink into the ball, toward the box's point nearest the origin."""
        if self.bounds is None:
            if self.radius is None:
                return action
            return action * (self.radius / action.norm(dim=-1, keepdim=True).clamp(min=self.radius))
        low, high = beside(self._low, action), beside(self._high, action)
        action = action.clamp(low, high)
        if self.radius is None:
            return action
        inner = torch.zeros_like(low).clamp(low, high)
        ray = action - inner
        along, length = (ray * inner).sum(-1, keepdim=True), ray.square().sum(-1, keepdim=True)
        room = self.radius**2 - inner.square().sum()
        reach = room / (along + (along * along + length * room).clamp(min=TINY).sqrt())
        return inner + reach.clamp(max=1) * ray

    def noise(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return torch.randn(*shape, self.size, generator=generator)

    def act(self, output: Tensor, mask: Tensor | None, noise: Tensor | None, deviation: float | Tensor) -> Tensor:
        if noise is None:
            return self.squash(output)
        if isinstance(deviation, Tensor):
            return self.squash(output.addcmul(noise, deviation))
        return self.squash(output.add(noise, alpha=deviation))

    def act_directly(
        self, output: Tensor, mask: Tensor | None, noise: Tensor | None, deviation: float | Tensor
    ) -> Tensor:
        return self.direct(output if noise is None else output + deviation * noise)

    def encode(self, action: Tensor) -> Tensor:
        return action

    def log_probability(self, output: Tensor, draw: Draw) -> Tensor:
        assert draw.point is not None
        standardised = (draw.point - output) / draw.deviation
        return -(standardised.square() / 2 + (torch.zeros_like(output) + draw.deviation).log()).sum(dim=1)

    def entropy(self, output: Tensor, mask: Tensor | None, deviation: float | Tensor) -> Tensor:
        """Of the Gaussian, before it is squashed."""
        return (torch.zeros_like(output) + deviation).log().sum(dim=1) + self.size * math.log(2 * math.pi * math.e) / 2

    def divergence(self, before: Tensor, after: Tensor, mask: Tensor | None, deviation: float | Tensor) -> Tensor:
        return ((before - after) / deviation).square().sum(dim=1) / 2

    def _stretched(self, points: Tensor) -> Tensor:
        """Points of the cube as outputs. Its faces stand for the bounds, or for well beyond the usual size."""
        if self.is_bounded:
            return points
        is_closed = beside(self._low, points).isfinite() & beside(self._high, points).isfinite()
        return points.where(is_closed, OPEN_REACH * points)

    def spanning(self, count: int) -> Tensor:
        return self.direct(self._stretched(beside(cube(self.size, count), self._units.scale)))

    def place(self, action: Tensor) -> Tensor:
        """The output for which `direct` gives this action."""
        centre, scale = (beside(part, action) for part in self._units)
        return (action - centre) / scale.clamp(min=TINY)

    def candidates(self, own: Tensor, local_samples: Tensor, global_samples: Tensor) -> Tensor:
        own = self.place(self.direct(own))[:, None]
        return self.direct(torch.cat([own, own + local_samples, self._stretched(global_samples)], dim=1))

    def fitting_loss(self, output: Tensor, candidates: Tensor, gain: Tensor, temperature: float) -> Tensor:
        """The squared distance to the winner, weighed so that its slope is that of the gain along the secant.

        For a winner close by, that is the gradient; for one far off, it crosses any valley between them. An
        output outside the set is drawn back, so that it stays near enough to the edge to leave it again.
        """
        places = self.place(candidates)
        best, winner = gain.max(dim=1)
        own = places[:, 0]
        distance = (picked(places, winner) - straight_through(own, output)).square().sum(dim=1)
        weight = (best - gain[:, 0]).nan_to_num(0, 0, 0) / (distance.detach() + NEAREST**2)
        return weight * distance / 2 + overshoot_loss(output, own, FREE_OVERSHOOT)

    def checked(self, values: Tensor, batch: int, name: str) -> Tensor:
        if list(values.shape) != (shape := [batch, self.size]):
            raise InputError(f"{name} has shape {list(values.shape)}. Give {shape}, as `leader` returns.")
        return values.float()

    def gymnasium(self) -> Any:
        from gymnasium import spaces

        return spaces.Box(self._low.numpy(), self._high.numpy(), (self.size,), np.float32)


def overshoot_loss(output: Tensor, clipped: Tensor, free: float) -> Tensor:
    """Quadratic in how much further than `free` an output lies outside its set, `[batch]`."""
    return PULL_BACK * ((output - clipped).abs() - free).relu().square().sum(dim=1) / 2


@cache
def cube(size: int, count: int) -> Tensor:
    """About `count` points of [-1, 1]^size, `[points, size]`: a lattice if one fits, or else the faces' centres,
    then corners and inner points from a Sobol sequence. The outermost come first.
    """
    with torch.inference_mode(False):
        side = int(count ** (1 / size) + 1e-9)
        if side >= 3 or size == 1:
            points = torch.cartesian_prod(*[torch.linspace(-1, 1, max(side, 2))] * size).view(-1, size)
            return points[points.abs().sum(dim=1).argsort(descending=True, stable=True)]
        faces = torch.cat([torch.eye(size), -torch.eye(size)])
        spare = max(count - 2 * size, min(2**size, 8))
        sobol = 2 * torch.quasirandom.SobolEngine(size, scramble=True, seed=0).draw(max(spare, 2 ** min(size, 8))) - 1
        corners = sobol.sign().unique(dim=0) if 2**size <= spare else sobol[:spare].sign()
        return torch.cat([corners, faces, sobol[: spare - len(corners)]])
