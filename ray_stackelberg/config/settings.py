"""The `algorithm` section of a config. docs/configuration.md is written from its docstrings."""

from typing import Annotated, Literal

from pydantic import Field

from ..minmax.steps import Decay
from .validation import (
    Count,
    Fraction,
    LowerOrOwn,
    Momentum,
    Natural,
    NetworkName,
    NonNegative,
    OptimizerName,
    Positive,
    Section,
)


class Settings(Section):
    schedule: Literal["nested", "simultaneous", "extragradient", "optimistic"] = "nested"
    """`nested`; `simultaneous`, where both players step on one sample; or that with a [correction](method.md#schedules)
    against cycling, `extragradient` or `optimistic`.
    """
    gradient: LowerOrOwn = "auto"
    """The [estimator](method.md#estimators): `auto`, `descent_ascent`, `minimax`, `margin`, `ppo`, `pathwise` or
    `reinforce`; or [your own](extending.md), as `file.py:Class`.
    """
    outer_iterations: Count = 1000
    """The length of the run. Nothing else depends on it, so a run can be extended exactly."""
    moves: Count | None = None
    """The length of the run in sampled moves, in place of `outer_iterations`. A round is two moves. Step sizes and all
    else that follows `decay_iterations` then run their course over these.
    """
    inner_iterations: Count = 3
    """Follower steps before each leader step. With `descent_ascent`, they are taken on its action at each state."""
    batch_size: Count = 32
    """Games for each gradient step, over all runners. With `minimax` and `descent_ascent`, states."""

    leader_lr: Positive = 1e-3
    """The leader's step size."""
    follower_lr: Positive = 1e-3
    """The follower's step size."""
    critic_lr: Positive = 1e-3
    """The critics' step size."""
    leader_warmup: Natural = 0
    """Outer iterations before the leader's first step. It is a tenth of the run after `start_from` a controller."""
    multiplier_lr: Positive = 2e-2
    """The multipliers' step size."""
    leader_lr_decay: Decay = "constant"
    """With u = iteration / `decay_iterations`: `constant`; `sqrt`, η/√(1+u); `inverse`, η/(1+u); or `linear`,
    η·max(1-u, 0.01).
    """
    follower_lr_decay: Decay = "constant"
    """The same, for the follower."""
    critic_lr_decay: Decay = "constant"
    """The same, for the critics."""
    multiplier_lr_decay: Decay = "constant"
    """The same, for the multipliers."""
    decay_iterations: Count = 1000
    """Raise it with `outer_iterations` if you lengthen a run."""
    optimizer: OptimizerName = "adam"
    """`adam`, `radam`, `sgd`, `soap` (Vyas et al., 2024); or [any `torch.optim.Optimizer`](extending.md#an-optimiser),
    as `file.py:Class`.
    """
    beta1: Momentum = 0.9
    """The decay of the gradient's running mean."""
    beta2: Momentum = 0.99
    """The decay of its running mean square."""
    max_gradient_norm: Positive | None = None
    """Clips each network's gradient."""

    policy: NetworkName = "mlp"
    """`mlp`, with ReLUs; `tanh`, with tanh units, whose actions are clipped and not squashed; `linear`;
    `skip`, [an MLP beside an affine part](method.md#nested-descent-ascent-on-q); or
    [your own module](#your-own-network).
    """
    policy_layers: list[Count] = Field(default=[64, 64])
    """Hidden ReLU layers."""
    init: Literal["orthogonal", "uniform"] = "orthogonal"
    """`orthogonal`, or `uniform` as in `torch.nn.Linear`."""
    parameter_bound: Positive | None = None
    """Projects each policy weight into ± this."""
    action_noise: NonNegative = 0.1
    """The standard deviation of continuous actions in training. With `ppo`, its first value."""
    held_noise: NonNegative = 0.0
    """With `pathwise`: the standard deviation of an offset that the follower holds for a whole game, in one game of
    three. A leader that does not see the state would otherwise learn to guess it from one follower's habits.
    """
    outlier_ratio: Positive | None = None
    """With `pathwise`: a game's gradient by an action is clipped to so many times the geometric mean over the batch.
    One game that runs away then does not swamp the step.
    """
    entropy: NonNegative = 0.03
    """The entropy bonus of discrete policies, and with `ppo` of continuous ones."""
    exploring_starts: Fraction = 0.0
    """The fraction of games that start from the game's `start_anywhere`."""
    reachable_starts: Fraction = 0.0
    """With `minimax` and `descent_ascent`: the fraction that start anywhere that play can reach, which finds prizes far
    from random play. It is 0 by default for over three state dimensions.
    """
    worst_sequences: bool = False
    """With `descent_ascent`: the leader also descends through whole games, against the worst sequences of the
    follower's actions that it has found. It is on by default in [some short games](method.md#worst-sequences).
    """
    horizon_warmup: Natural = 0
    """Outer iterations over which games grow to the full horizon; for unstable dynamics."""

    critic: Literal["separate", "shared", "minimax", "none"] = "separate"
    """With `reinforce`: a `separate` baseline for each player; one that is `shared`; `none`; or `minimax`, for backups
    at the states of played games.
    """
    critic_network: NetworkName = "mlp"
    """As `policy`, for the critics."""
    critic_layers: list[Count] = Field(default=[64, 64])
    """As `policy_layers`, for the critics."""
    gae_lambda: Fraction = 0.9
    """The λ of generalised advantage estimation. 1 gives plain REINFORCE with a baseline."""
    normalize_advantages: bool = True
    """Gives each batch's advantages a mean of 0 and a variance of 1."""
    backup_states: Count = 512
    """With `critic: minimax`: the states backed up in each step."""
    noise_nodes: Annotated[Natural, Field(le=256)] = 0
    """With `minimax` and `descent_ascent`: average over so many weighted nodes in place of random draws. It is 16 by
    default for a game with rare events.
    """
    tremble: Fraction = 0.0
    """With minimax backups: the chance that the leader moves at random in them. With `ppo`: that the waiting player
    does.
    """
    lookahead: Annotated[Natural, Field(le=6)] = 0
    """With minimax backups: rounds of search when the trained players act. With `descent_ascent`: 1 lets the
    follower ascend when it acts. With `margin`: 1 lets the leader search.
    """
    pruning: bool = False
    """With `minimax` and a `lookahead` of 3 or more: a [far cheaper search](method.md#minimax-backups-and-lookahead),
    which ONNX cannot hold.
    """

    clip_ratio: Positive = 0.2
    """With `ppo`: how far the probability ratio may move from 1."""
    epochs: Count = 8
    """With `ppo`: passes over each sample."""
    minibatches: Count = 8
    """With `ppo`: steps in each pass."""
    rollout_rounds: Natural = 0
    """With `ppo`: each game of a batch is followed by others, until they have lasted so many rounds together."""
    running_units: bool = False
    """With `ppo` on an environment: the units of observations and returns follow all play so far."""
    correlated_noise: bool = True
    """With `ppo`: early in a long game's training, the noise of some games changes slowly."""
    training_discount: Annotated[Positive, Field(le=1)] | None = None
    """With `ppo`: the discount that it learns with. By default that is the game's. If the game's is 1, it is 0.9 for a
    game in turns and 0.98 for another of over 50 rounds, and the run says so.
    """
    disturbance_warmup: Natural = 0
    """With `ppo` on a Gymnasium game: outer iterations over which the disturbance grows to its strength. Scores are
    always at full strength.
    """

    clock: bool = True
    """Networks are told the rounds left."""
    normalize: bool = True
    """Networks and step sizes work in the game's [measured units](method.md#units-and-the-clock)."""
    whiten: bool = False
    """With `normalize`: observations are also decorrelated."""
    feasibility: Literal["always", "deployed", "never"] = "always"
    """When a continuous follower is moved onto its constraint: `always`, only when `deployed`, or `never`."""
    lagrangian: Literal["augmented", "paper"] = "augmented"
    """`augmented`, or `paper` for `E[min(g, 0)]`."""
    penalty: Positive = 2.0
    """The augmented Lagrangian's ρ."""
    multiplier: Literal["constant", "state"] = "constant"
    """`constant`, or `state`: a network of the follower's observation."""
    multiplier_max: Positive = 100.0
    """λ_max."""

    mixed: bool = False
    """Deploy and judge the policies' draws, not their likeliest actions. It is true by default where both move at once
    with discrete actions.
    """
    iterate: Literal["last", "average"] = "last"
    """`last` or `average`: which policies are scored, loaded and exported. Both are saved."""
    average_from: Natural = 0
    """The outer iteration at which averaging starts."""
    frozen_leader: str | None = None
    """A scripted opponent's name or a run folder. That leader does not learn."""
    frozen_follower: str | None = None
    """The same, for the follower."""

    start_from: str | None = None
    """A run folder whose networks this run starts from; or [a controller](control.md#improve-your-controller), as
    `file.py:function` or an ONNX file, to which the leader is first fitted.
    """
    time_limit: Positive | None = None
    """Seconds of training for each trial, those before a resume included. Step sizes decay in time to meet it, so the
    result depends on the machine's speed.
    """
    target_gap: Annotated[Positive, Field(lt=1)] | None = None
    """[Train until the gap found is under this share](evaluation.md#training-to-a-target), or until `time_limit`."""

    compile: bool | Literal["auto"] = "auto"
    """Whether training's steps [run through XLA](performance.md#compiling). With `auto` they do once the run has
    lasted long enough to repay it. `false` is plain torch.
    """


class Spec(Settings):
    """Settings with nothing left open. All that trains or plays takes a `Spec`, and so never resolves one again."""

    @property
    def clips_actions(self) -> bool:
        """Whether the policy's outputs are clipped into the action set, whatever the estimator."""
        return self.policy == "tanh"

    @staticmethod
    def of(settings: Settings) -> "Spec":
        """For settings that are complete already, as a run's own config is."""
        assert settings.gradient != "auto"
        return Spec.model_construct(**dict(settings))
