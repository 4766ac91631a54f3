"""The protocol of an estimator: where a step's gradients come from."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ..backup.q import Value
from ..config.settings import Settings, Spec
from ..engine import Compiled
from ..game import ROLES, Role
from ..policies.approximator import Approximator, learning
from ..policies.players import NetworkPlayer, Player
from ..policies.shield import Safety
from ..problem import Problem
from ..rollouts.draws import Draws, draw
from ..rollouts.play import play
from ..rollouts.rollout import Rollout
from .batches import Batch
from .networks import Networks, Widths

#: Sums over what was played: `games`, `rounds`, `moves`, `return`, and any of `violation` and `multiplier`.
Totals = dict[str, Tensor | float]
#: Sums a tensor over all learners.
Total = Callable[[Tensor], Tensor]
#: By network, the gradient that it descends.
Gradients = dict[str, Tensor]
#: By network, the loss that it descends: a sum over the rows of a batch.
Losses = dict[str, Tensor]
#: Part `shard[0]` of `shard[1]` of a batch.
Shard = tuple[int, int]
#: What a player gains from a unit of the follower's reward.
SIGN = {"leader": -1.0, "follower": 1.0}
#: With `compile: auto`, a run is compiled if its step sizes decay over at least the first number of outer iterations.
#: Its first iterations, the second number, are still in plain torch, since a trial of the command may end there.
COMPILED_BACKUPS, COMPILED_GAMES = (250, 50), (60, 20)

Parameters = TypeVar("Parameters")


def alone(values: Tensor) -> Tensor:
    """The `Total` of a learner that has the whole batch."""
    return values


class GradientStep(NamedTuple):
    """One fresh sample, and a step on it for `players`. The first two fields key the sample's randomness."""

    iteration: int
    inner: int
    players: tuple[Role, ...]
    #: Where the run's length is in moves, or a time limit will cut it short: the iteration as far through the decay.
    paced: float | Tensor | None = None
    #: Within a compiled loop, this step's row of `Estimator.stacked_draws`. It then has no `iteration`, but -1.
    drawn: Any = None

    @property
    def age(self) -> Any:
        """The iteration at which step sizes are taken. It is a number, or within a compiled loop a tensor."""
        return self.iteration if self.paced is None else self.paced


@dataclass(frozen=True)
class CriticParameters:
    """The keys of every estimator that has a critic."""

    critic_network: str
    critic_layers: list[int]
    critic_lr: float
    critic_lr_decay: str

    @property
    def hidden_layers(self) -> list[int]:
        return [] if self.critic_network == "linear" else self.critic_layers


@dataclass(frozen=True)
class NoParameters:
    pass


class Estimator(ABC, Generic[Parameters, Batch]):
    """A runner and a learner each hold one, and call their own half.

    `settings` has the keys that all estimators share: those of the schedule, the optimiser and the policies.
    `parameters` has this one's own.
    """

    #: A dataclass whose fields are the `algorithm` keys that it reads, besides the shared ones.
    parameters_type: ClassVar[Any] = NoParameters
    #: The named tuple that a runner hands a learner. Shards are joined row by row, and are cut among learners where
    #: a field `round` is 0, or anywhere if there is none.
    batch_type: ClassVar[Any]
    #: Whether it follows gradients through the game, which `check` must then find sound.
    differentiates: ClassVar[bool] = False
    #: Whether it takes the follower's inner steps itself, at each state, so that one batch serves a whole iteration.
    nests_at_each_state: ClassVar[bool] = False
    #: Whether its real-valued policies' outputs are clipped into the set, in place of being squashed.
    direct: ClassVar[bool] = False
    #: Whether it learns from backups of single states, and not from whole games.
    backs_up: ClassVar[bool] = False

    def __init__(self, networks: Networks, seed: int = 0) -> None:
        self.networks = networks
        self.problem = networks.problem
        self.settings = networks.settings
        self.parameters = self.parameters_from(networks.settings)
        self.seed = seed
        #: Why the runner's half must stay in plain torch.
        self.obstacle: str | None = None
        self.compiled: dict[object, Compiled] = {}

    # Before a run.

    @classmethod
    def own_keys(cls) -> frozenset[str]:
        return frozenset(each.name for each in fields(cls.parameters_type))

    @classmethod
    def parameters_from(cls, settings: Settings) -> Parameters:
        return cls.parameters_type(**{each.name: getattr(settings, each.name) for each in fields(cls.parameters_type)})

    @classmethod
    def unsupported_reason(cls, problem: Problem, settings: Settings) -> str | None:
        """Why it cannot train this game, with the fix."""
        return None

    @classmethod
    def unserved_reason(cls, problem: Problem) -> str | None:
        """What the game states that only an estimator which `backs_up` can serve, or only one which does not."""
        if cls.backs_up:
            return None if problem.sensors is None else "would show the state to a leader that has measure()"
        if problem.has_margin or problem.shield is not None:
            return "cannot keep a safety_margin()"
        if problem.needs_leader_projection:
            return "cannot keep a leader_constraint() on real-valued actions"
        if problem.horizon < problem.longest_play and problem.sensors is None:
            return f"learns from whole games. With no last round, a discount of {problem.discount} makes those too long"
        return None

    @classmethod
    def defaults(cls, problem: Problem) -> dict[str, Any]:
        """Its settings for this game, where they differ from those of `Settings`."""
        return {}

    @classmethod
    def network_sizes(cls, problem: Problem, settings: Spec, widths: Widths) -> dict[str, tuple[int, ...]]:
        """The layer sizes of each network that it needs besides the policies."""
        return {}

    @classmethod
    def state_sizes(cls, problem: Problem, settings: Spec, widths: Widths) -> dict[str, int]:
        """The length of each vector that it keeps from step to step. They are saved, and sent to every runner."""
        return {}

    @classmethod
    def rows_per_game(cls, problem: Problem) -> float:
        """About how many rows a network is given at once for each game of a batch."""
        return problem.simulated_rounds if problem.may_end_early else problem.horizon

    @classmethod
    def moves_per_game(cls, problem: Problem, settings: Spec) -> float:
        """About how many moves a sample has for each unit of `batch_size`."""
        rounds = problem.simulator.usual_rounds if problem.simulator else problem.horizon
        return 2 * (1 if cls.backs_up else rounds)

    @classmethod
    def ineffective_keys(cls, problem: Problem, settings: Spec) -> frozenset[str]:
        """Keys that it reads, but that cannot change how the deployed players play this game."""
        return frozenset()

    @classmethod
    def notes(cls, problem: Problem, settings: Spec) -> list[str]:
        """What the user should know of how it trains this game."""
        return []

    def initialise_state(self) -> None:
        """Gives the vectors of `state_sizes` their first values."""

    # Compiling.

    @property
    def plain_iterations(self) -> float:
        """How many outer iterations come before the first that is compiled. No clock decides, so a resume is exact."""
        if self.settings.compile != "auto":
            return 0 if self.settings.compile else math.inf
        if self.networks.device.type == "cuda":
            return 0
        shortest, plain = COMPILED_BACKUPS if self.backs_up else COMPILED_GAMES
        return plain if self.settings.decay_iterations >= shortest else math.inf

    @property
    def can_fuse(self) -> bool:
        """Whether whole steps can run in one compiled loop. Their only chance must then be their `drawn`."""
        return False

    def stacked_draws(self, steps: Sequence[GradientStep]) -> Any:
        """For the same step of successive iterations, the `drawn` of each, along a new first axis."""
        return tree_map(lambda *each: torch.stack(each), *(self._draw_games(step, (0, 1)) for step in steps))

    def compiles(self, step: GradientStep) -> bool:
        return step.iteration >= self.plain_iterations and not self.obstacle

    def run(self, step: GradientStep, function: Callable[..., Any], *arguments: Any) -> Any:
        """A function of the game and the networks that changes nothing, compiled if this step is."""
        if not self.compiles(step) or not all(player.is_traceable for player in self.networks.frozen.values()):
            return function(*arguments)
        if function not in self.compiled:
            self.compiled[function] = Compiled(function, self.problem.is_traceable)
        return self.compiled[function](*arguments)

    # The runner's half.

    def shipped(self) -> list[str]:
        """The networks and the state that `sample` reads, which are all that a remote runner is sent."""
        networks = [name for name in (*ROLES, "multiplier") if name in self.networks.vectors]
        return networks + self.networks.state_names

    @abstractmethod
    def sample(self, step: GradientStep, shard: Shard) -> tuple[Batch, Totals]:
        """All that needs the game."""

    def draws(self, step: GradientStep, shard: Shard) -> Draws:
        """This shard of the step's batch of games."""
        if step.drawn is not None:
            return step.drawn
        draws = self._draw_games(step, shard)
        return draws if self.networks.device.type == "cpu" else draws.to(self.networks.device)

    def _draw_games(self, step: GradientStep, shard: Shard) -> Draws:
        key, settings = (self.seed, step.iteration, step.inner), self.settings
        return draw(self.problem, settings.batch_size, key, shard, settings.exploring_starts)

    def played(self, step: GradientStep, shard: Shard) -> tuple[Rollout, Totals]:
        """This shard's games between the present policies, which draw their actions. It is compiled if the step is."""
        draws = self.draws(step, shard)
        rollout = self.run(step, self._self_play, draws)
        return rollout, totals_of(rollout, len(draws), self.problem.discount)

    def _self_play(self, draws: Draws) -> Rollout:
        leader, follower = (self.networks.in_training(role, self.networks.policy(role)) for role in ROLES)
        return play(self.problem, leader, follower, draws)

    def game_length(self, step: GradientStep) -> Tensor | None:
        """The rounds that are played, if games grow to the full horizon over `horizon_warmup` iterations."""
        if not (warmup := self.settings.horizon_warmup):
            return None
        return (self.problem.horizon * ((self.age_of(step) + 1) / warmup).clamp(max=1)).ceil().long()

    def age_of(self, step: GradientStep) -> Tensor:
        """As a tensor, so that the same code serves within a compiled loop."""
        if isinstance(step.age, Tensor):
            return step.age
        return torch.full((), step.age, dtype=torch.float64, device=self.networks.device)

    # The learner's half.

    def losses(self, players: tuple[Role, ...], batch: Any, total: Total) -> Losses:
        """Each is summed over this learner's rows. The updater divides by `batch_size`."""
        raise NotImplementedError(f"{type(self).__name__} needs `losses`, or else `gradients` of its own.")

    def gradients(self, step: GradientStep, batch: Batch, total: Total) -> Iterator[Gradients]:
        """Each dict is one optimiser step, which is taken before the next is asked for."""
        yield self.differentiated(step, batch, total)

    def differentiated(self, step: GradientStep, batch: tuple, total: Total, has_usual_shape: bool = True) -> Gradients:
        """Of `losses`. Each new shape would be compiled anew, and no program can wait for other learners' sums."""
        if not (self.compiles(step) and has_usual_shape and total is alone):
            return self._gradients_of_losses(step.players, batch, total)
        if "losses" not in self.compiled:
            self.compiled["losses"] = Compiled(self._gradients_of_losses)
        return self.compiled["losses"](step.players, batch, total)

    def _gradients_of_losses(self, players: tuple[Role, ...], batch: tuple, total: Total) -> Gradients:
        networks = self.networks
        with learning(each for each in networks.vectors.values() if isinstance(each, Approximator)):
            losses = self.losses(players, batch, total)
            # Networks may share a loss. No loss may reach a network that it is not named for.
            distinct = list({id(loss): loss for loss in losses.values()}.values())
            gradients = torch.autograd.grad(distinct, [networks[name].weights for name in losses])
        return dict(zip(losses, gradients, strict=True))

    def update_state(self, step: GradientStep, batch: Batch, total: Total) -> None:
        """After the steps on a batch. Every learner must end with the same state."""

    def policy_inputs(self, batch: Batch, role: Role) -> tuple[Tensor, Tensor | None] | None:
        """What a stepping policy's network is given in a batch, and its mask, for the log of its entropy."""
        return None

    def explained_variance(self, step: GradientStep, batch: Batch) -> Tensor | None:
        """`1 - Var(target - critic) / Var(target)` on a batch, if it has a critic."""
        return None

    def deviation(self, role: Role) -> float | Tensor:
        """The standard deviation of a real-valued policy's draws."""
        return self.settings.action_noise

    # What it has learned.

    def deployed(self, role: Role) -> Player:
        """The trained player, before it is made feasible."""
        return NetworkPlayer(self.problem, role, self.networks.policy(role, deployed=True), self.settings.mixed)

    def searches(self, role: Role) -> bool:
        """Whether the deployed player asks the game many times for each move."""
        return False

    def exploring(self, role: Role) -> Player:
        """The player that draws from its policy, as in training."""
        return NetworkPlayer(self.problem, role, self.networks.policy(role), stochastic=True)

    def critic(self) -> Value | None:
        """Its estimate of the game's own value, if it has one."""
        return None

    def safety(self) -> Safety | None:
        """What it has learned of the game's safety margin, if there is one."""
        return None


def totals_of(rollout: Rollout, games: int, discount: float) -> Totals:
    rounds = rollout.live.sum()
    masks = rollout.leader.mask, rollout.follower.mask
    moves = sum(rounds if mask is None else (rollout.live * mask.any(dim=1)).sum() for mask in masks)
    returns = rollout.discounts(discount).dot(rollout.reward.detach())
    return {"games": games, "rounds": rounds, "moves": moves, "return": returns}


def variance_explained(prediction: Tensor, target: Tensor) -> Tensor:
    if not len(target):
        return torch.tensor(math.nan)
    return 1 - (target - prediction).var(correction=0) / target.var(correction=0)
