"""How a budget of transitions is shared between a grid's nodes, its noise nodes and each player's candidates."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from ...game import Role
from ...spaces import ActionSpace
from .search import Search

Part = Literal["nodes", "noise", "leader", "follower"]

#: Along each axis, for each unit of fineness.
NODES, NOISE_NODES, CANDIDATES = 24, 4, {"leader": 1.5, "follower": 1.2}
FEWEST_NODES, MOST_NODES, FEWEST_NOISE_NODES, MOST_NOISE_NODES, MOST_CANDIDATES = 5, 6000, 6, 384, 1500
#: The leader's best action is most often at a kink, where an error costs in proportion. It is refined further.
REFINEMENTS = {"leader": 5, "follower": 3}
FINEST, COARSEST = 24.0, 0.2


@dataclass(frozen=True)
class Resolution:
    """`fineness` scales every part. `emphasis` is a further factor on the cost of those that a check has faulted.

    A player in `coarse` tries only its set's ends and middle, as is enough where its best action is bang-bang.
    """

    fineness: float = FINEST
    emphasis: Mapping[Part, float] = field(default_factory=dict)
    coarse: frozenset[Role] = frozenset()

    def nodes(self, size: int) -> int:
        """Along each of the state's `size` axes."""
        count = NODES * self.fineness * self.emphasis.get("nodes", 1) ** (1 / size)
        return max(FEWEST_NODES, min(MOST_NODES, round(count)))

    def noise_nodes(self, size: int) -> int:
        count = max(FEWEST_NOISE_NODES, NOISE_NODES * self.fineness) * size**0.5 * self.emphasis.get("noise", 1)
        return min(MOST_NOISE_NODES, round(count))

    def search(self, role: Role, space: ActionSpace, reach: float) -> Search:
        if not space.dimensions:
            return Search(space.spanning(0))
        if role in self.coarse:
            return Search.on_lattice(space, reach, 3**space.outputs, 0)
        size, emphasis = space.outputs, self.emphasis.get(role, 1)
        fewest = 7 if size == 1 and (role == "leader" or not space.is_bounded) else 3
        side = max(fewest, CANDIDATES[role] * self.fineness) * emphasis ** (1 / size)
        count = (2 * round((side - 1) / 2) + 1) ** size if size <= 3 else int(2**size * side / 2)
        # A range with no bounds is wide, and takes more halvings to come down to the same step.
        halvings = REFINEMENTS[role] + round(math.log2(emphasis)) + 2 * (not space.is_bounded)
        return Search.on_lattice(space, reach, min(count, MOST_CANDIDATES), halvings)

    def emphasised(self, parts: list[Part], factor: float) -> "Resolution":
        raised = {part: self.emphasis.get(part, 1) * factor for part in parts}
        return replace(self, emphasis={**self.emphasis, **raised}, coarse=self.coarse - set(parts))

    def within(self, budget: float, cost: Callable[["Resolution"], float]) -> "Resolution":
        """The finest, with the same emphasis, that costs no more than the budget; or else the coarsest."""
        coarse, fine = COARSEST, FINEST
        for _ in range(10):
            middle = math.sqrt(coarse * fine)
            coarse, fine = (middle, fine) if cost(replace(self, fineness=middle)) <= budget else (coarse, middle)
        return replace(self, fineness=coarse)
