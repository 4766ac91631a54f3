"""An agent's worst case on Gymnasium's `Pendulum-v1`, from the environment's equations.

Dynamic programming on a grid gives the disturbance's values. It then plays greedily by them in the true dynamics, so
the return is one that a real disturbance reaches.
"""

import math

import torch
from torch.nn.functional import grid_sample

ROUNDS, FASTEST, ANGLES, SPEEDS, STARTS = 200, 8, 201, 161, 300


def step(angle, speed, action):
    """The next angle and speed, and the cost. `action` is in halves of the torque's range."""
    torque = 2 * action.clamp(-1, 1)
    faster = (speed + 0.05 * (15 * angle.sin() + 3 * torque)).clamp(-FASTEST, FASTEST)
    turned = (angle + 0.05 * faster + math.pi) % math.tau - math.pi
    return turned, faster, angle**2 + 0.1 * speed**2 + 0.001 * torque**2


@torch.inference_mode()
def worst_case(agent, disturbance):
    """The mean return of `agent`, which maps observations `[n, 3]` to actions `[n, 1]` in [-1, 1]."""
    pushes = torch.tensor([[-disturbance], [0], [disturbance]])

    def options(angle, speed):
        return step(angle, speed, agent(torch.stack([angle.cos(), angle.sin(), speed], dim=1))[:, 0] + pushes)

    def totals(later, angle, speed, cost):
        places = torch.stack([speed / FASTEST, angle / math.pi], dim=-1)
        return cost + grid_sample(later[None, None], places[None], align_corners=True)[0, 0]

    nodes = torch.cartesian_prod(torch.linspace(-math.pi, math.pi, ANGLES), torch.linspace(-FASTEST, FASTEST, SPEEDS))
    moves, values = options(*nodes.t()), [torch.zeros(ANGLES, SPEEDS)]
    while len(values) < ROUNDS:
        values.append(totals(values[-1], *moves).amax(dim=0).view(ANGLES, SPEEDS))
    angle, speed = 2 * torch.rand(2, STARTS, generator=torch.Generator().manual_seed(0)) - 1
    angle, lost = math.pi * angle, 0
    for later in reversed(values):
        moves = options(angle, speed)
        worst = totals(later, *moves).argmax(dim=0, keepdim=True)
        angle, speed, cost = (each.gather(0, worst)[0] for each in moves)
        lost = lost + cost
    return -float(lost.mean())
