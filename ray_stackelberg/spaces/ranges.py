"""The part of a real-valued action set that a search covers."""

import math

import torch
from torch import Tensor

from .base import ActionSpace


class ActionRange:
    """Maps the cube [-1, 1]^size onto the actions.

    A bounded entry is `centre + scale · u`. An entry with no bound is `centre + scale · sinh(k u)`, which is fine
    near its usual size and ends `reach` usual sizes away.
    """

    def __init__(self, space: ActionSpace, reach: float) -> None:
        self.space, self.reach = space, reach
        self.centre, self.scale = space.units
        self.unbounded, self.stretch = space.open_ended, math.asinh(reach)
        extent = self.scale * torch.where(self.unbounded, reach, 1.0)
        low, high = space.box()
        self.low = (self.centre - extent).maximum(low).where(self.unbounded, low)
        self.high = (self.centre + extent).minimum(high).where(self.unbounded, high)

    def at(self, point: Tensor) -> Tensor:
        """The actions `[..., size]` at these points of the cube. A face gives its bound with no rounding."""
        offset = (self.stretch * point).sinh().where(self.unbounded, point)
        action = self.centre + self.scale * offset
        return self.clamp(action.where(point > -1, self.low).where(point < 1, self.high))

    def slope(self, action: Tensor) -> Tensor:
        """`d action / d point` at these actions."""
        if self.space.is_bounded:
            return self.scale
        return (self.stretch * torch.hypot(self.scale, action - self.centre)).where(self.unbounded, self.scale)

    def clamp(self, action: Tensor) -> Tensor:
        action = action if self.space.is_bounded else action.clamp(self.low, self.high)
        return self.space.project(action)

    def is_nearly_left(self, action: Tensor) -> Tensor:
        """Bool `[batch]`: whether an entry with no bound is over half of the way to the end of the range."""
        return (self.unbounded & ((action - self.centre).abs() > self.reach * self.scale / 2)).any(dim=1)
