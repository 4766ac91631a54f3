"""One file for each kind of action. Nothing outside this package asks which kind it has."""

from .base import ActionSpace, Draw, Units
from .continuous import Continuous
from .discrete import Discrete
from .multi_discrete import MultiDiscrete

__all__ = ["ActionSpace", "Continuous", "Discrete", "Draw", "MultiDiscrete", "Units"]
