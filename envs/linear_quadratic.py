"""A controller against a disturbance: the zero-sum linear-quadratic game, solved by a Riccati equation."""

from dataclasses import dataclass

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor

from ray_stackelberg.game import Continuous, Discount, Game, Opponent, Step

Matrix = list[list[float]]
#: The default instance. A is unstable, so an untrained leader lets the state grow.
PUBLISHED = {
    "A": [[0.956488, 0.0816012, -0.0005], [0.0741349, 0.94121, -0.000708383], [0.0, 0.0, 0.132655]],
    "B": [[-0.00550808], [-0.096], [0.867345]],
    "C": [[0.00951892], [0.0038373], [0.001]],
}


@dataclass
class LinearQuadratic(Game):
    """s' = As + Ba + Cb with reward sᵀQs + aᵀa - bᵀb, in any dimensions; solved by Riccati's equation."""

    A: Matrix | None = None
    B: Matrix | list[float] | None = None
    C: Matrix | list[float] | None = None
    Q: Matrix | None = None
    discount: Discount = 1.0
    horizon: PositiveInt | None = 100

    def __post_init__(self) -> None:
        size = len(self.A or PUBLISHED["A"])
        defaults = {**PUBLISHED, "Q": np.eye(size).tolist()}
        self.matrices: dict[str, np.ndarray] = {}
        for name, default in defaults.items():
            given = getattr(self, name) or default
            rows = [row if isinstance(row, list) else [row] for row in given]
            columns = size if name in "AQ" else max(len(rows[0]), 1)
            if len(rows) != size or any(len(row) != columns for row in rows):
                raise ValueError(f"{name} = {given} does not fit. Give it {size} rows of {columns} numbers.")
            self.matrices[name] = np.array(rows, float)
        a, b, c, q = self.matrices.values()
        self.state_names = tuple(f"s_{at}" for at in range(size))
        self.leader_actions, self.follower_actions = (
            Continuous(count, names=tuple(f"{name}_{at}" for at in range(count)))
            for name, count in (("control", b.shape[1]), ("disturbance", c.shape[1]))
        )
        # One product of (s, a, b) gives the next state, and another the reward.
        cost = np.diag([0.0] * size + [1.0] * b.shape[1] + [-1.0] * c.shape[1])
        cost[:size, :size] = q
        self._dynamics, self._cost = (torch.tensor(m, dtype=torch.float32) for m in (np.hstack([a, b, c]).T, cost))

    def start(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.randn(count, len(self.matrices["A"]), generator=generator)

    def step(self, state: Tensor, leader_action: Tensor, follower_action: Tensor, noise: Tensor) -> Step:
        joint = torch.cat([state, leader_action, follower_action], dim=1)
        return Step(joint @ self._dynamics.to(joint), (joint @ self._cost.to(joint) * joint).sum(dim=1))

    def opponents(self) -> dict[str, Opponent]:
        try:
            leader, follower = (torch.tensor(gain.T, dtype=torch.float32) for gain in self.equilibrium())
        except np.linalg.LinAlgError:
            return {}
        return {
            "riccati_leader": Opponent("leader", lambda state: state @ leader.to(state), reference=True),
            "riccati_follower": Opponent("follower", lambda state, _: state @ follower.to(state), reference=True),
        }

    def equilibrium(self) -> tuple[np.ndarray, np.ndarray]:
        """The gains of `a = K s` and `b = L s` for an endless game."""
        from scipy.linalg import solve_discrete_are

        a, b, c = (self.discount**0.5 * self.matrices[name] for name in "ABC")
        inputs, price = np.hstack([b, c]), np.diag([1.0] * b.shape[1] + [-1.0] * c.shape[1])
        value = solve_discrete_are(a, inputs, self.matrices["Q"], price)
        gains = -np.linalg.solve(price + inputs.T @ value @ inputs, inputs.T @ value @ a)
        return gains[: b.shape[1]], gains[b.shape[1] :]
