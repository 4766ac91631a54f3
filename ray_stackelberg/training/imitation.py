"""Fitting the leader's network to a controller, by behaviour cloning with noise (Laskey et al., 2017).

The controller plays against a random follower. Its moves are disturbed, so that the games show how it recovers.
"""

import torch
from torch import Tensor

from ..estimators.networks import Networks
from ..estimators.registry import acts_directly
from ..policies.approximator import learning
from ..policies.players import Move, Player, RandomPlayer, kept_feasible
from ..rollouts.draws import draw, generator_for
from ..rollouts.measuring import ENVIRONMENT_GAMES
from ..rollouts.play import play
from ..rows import Round, huber
from ..spaces import Draw
from .optimizer import Optimizer

GAMES, STEPS, BATCH, STEP_SIZE = 512, 600, 256, 1e-2
#: In the action's units: the noise on the controller's moves, and the error beyond which the loss is linear.
NOISE, HUBER_WIDTH = 0.15, 0.1


class _Demonstrator(Player):
    """Its moves carry the inputs of the leader's network, and the controller's own action as `raw_action`."""

    def __init__(self, networks: Networks, teacher: Player) -> None:
        super().__init__(teacher.problem, "leader")
        self.networks, self.teacher, self.space = networks, teacher, networks.space("leader")

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        assert noise is not None
        problem, own = self.networks.problem, state[:, : self.networks.widths.state]  # Less the controller's memory.
        inputs = self.networks.inputs("leader")(problem.observe(own, round), round)
        action = played = self.teacher.move(state, None, noise, round).action
        if self.space.dimensions:
            played = self.space.project(action + NOISE * self.space.units.scale * noise)
        return Move(played, inputs, problem.mask(own, round), raw_action=action)


@torch.no_grad()
def imitate(networks: Networks, teacher: Player, seed: int) -> None:
    arena, settings, network, space = teacher.problem, networks.settings, networks["leader"], networks.space("leader")
    games = GAMES if arena.has_model else ENVIRONMENT_GAMES
    draws = draw(arena, games, (seed, "imitation"), anywhere=settings.exploring_starts)
    draws.follower[:, ::2] = draws.follower[0, ::2].clone()  # Half of the followers hold their first action.
    follower = kept_feasible(RandomPlayer(arena, "follower", networks.space("follower")))
    shown = play(arena, kept_feasible(_Demonstrator(networks, teacher)), follower, draws).leader
    inputs, actions, mask = shown.observation, shown.raw_action, shown.mask
    assert inputs is not None and actions is not None
    is_usable = inputs.isfinite().all(dim=1) & (True if mask is None else mask.any(dim=1))
    usable, is_direct = is_usable.nonzero().squeeze(1), acts_directly(settings)

    def loss(rows: Tensor) -> Tensor:
        output = network(inputs[rows])
        if not space.dimensions:
            return -space.log_probability(output, Draw(actions[rows], None if mask is None else mask[rows])).mean()
        point = output if is_direct else space.place(space.act(output, None, None, 0.0))
        return huber(point - space.place(actions[rows]), HUBER_WIDTH).sum(dim=1).mean()

    optimizer = Optimizer(network.weights.data, settings.model_copy(update={"optimizer": "soap"}), network.blocks)
    generator = generator_for(seed, "imitation")
    for step in range(STEPS):
        with learning([network]) as weights:
            rows = usable[torch.randint(len(usable), (BATCH,), generator=generator)]
            (gradient,) = torch.autograd.grad(loss(rows), weights)
        optimizer.descend(gradient, STEP_SIZE * (1 - step / STEPS))
