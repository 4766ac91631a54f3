"""Convex sets, each with its Euclidean projection."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError


def as_doubles(values: Any, name: str) -> Tensor:
    tensor = torch.atleast_1d(torch.as_tensor(values, dtype=torch.float64))
    if tensor.isnan().any():
        raise InputError(f"{name} = {values!r} holds NaN. Give numbers.")
    return tensor


class ConvexSet(ABC):
    @abstractmethod
    def project(self, point: Tensor) -> Tensor:
        """The nearest point of the set."""

    @property
    @abstractmethod
    def center(self) -> Tensor:
        """Where the solvers start."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """The set's typical half-width, which default step sizes are proportional to."""


class Box(ConvexSet):
    """`low <= x <= high`, entry by entry, in any shape. Bounds may be infinite."""

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = as_doubles(low, "low"), as_doubles(high, "high")
        if self.low.shape != self.high.shape or (self.low > self.high).any():
            raise InputError(f"Box({low!r}, {high!r}) is empty or ragged. Give low <= high, in one shape.")

    def project(self, point: Tensor) -> Tensor:
        return point.clamp(self.low.to(point.dtype), self.high.to(point.dtype))

    @property
    def center(self) -> Tensor:
        middle = (self.low + self.high) / 2
        inside = torch.zeros_like(middle).clamp(self.low + 1, self.high - 1)
        return middle.where(middle.isfinite(), inside)

    @property
    def scale(self) -> float:
        return float(((self.high - self.low) / 2).nan_to_num(posinf=1.0).max()) or 1.0


class Ball(ConvexSet):
    """`‖x - center‖ <= radius`."""

    def __init__(self, center: Any, radius: float = 1.0) -> None:
        if not radius > 0:
            raise InputError(f"radius = {radius!r} is not positive. Give a radius above 0.")
        self._center, self.radius = as_doubles(center, "center"), float(radius)

    def project(self, point: Tensor) -> Tensor:
        center = self._center.to(point.dtype)
        return center + (point - center) * (self.radius / (point - center).norm().clamp(min=self.radius))

    @property
    def center(self) -> Tensor:
        return self._center

    @property
    def scale(self) -> float:
        return self.radius


class Simplex(ConvexSet):
    """`x >= 0` with `Σx = total`, in `size` dimensions."""

    def __init__(self, size: int, total: float = 1.0) -> None:
        if size < 1 or not total > 0:
            raise InputError(f"Simplex({size!r}, {total!r}) is empty. Give size >= 1 and total > 0.")
        self.size, self.total = size, float(total)

    def project(self, point: Tensor) -> Tensor:
        """`max(x - τ, 0)`, where τ is the largest of `(sum of the k largest entries - total) / k`."""
        sums = point.sort(descending=True).values.cumsum(0)
        threshold = ((sums - self.total) / torch.arange(1, self.size + 1)).max()
        return (point - threshold).clamp(min=0)

    @property
    def center(self) -> Tensor:
        return torch.full((self.size,), self.total / self.size, dtype=torch.float64)

    @property
    def scale(self) -> float:
        return self.total / 2
