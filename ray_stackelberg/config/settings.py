"""The `algorithm` section of a config. docs/configuration.md explains each key."""

from typing import Annotated, Literal

from pydantic import Field

from ..minmax.steps import Decay
from .validation import Count, Fraction, Lower, Momentum, Natural, NetworkName, NonNegative, Positive, Section


class Settings(Section):
    schedule: Literal["nested", "simultaneous"] = "nested"
    gradient: Lower = "auto"
    outer_iterations: Count = 1000
    inner_iterations: Count = 3
    batch_size: Count = 32

    leader_lr: Positive = 1e-3
    follower_lr: Positive = 1e-3
    critic_lr: Positive = 1e-3
    multiplier_lr: Positive = 2e-2
    leader_lr_decay: Decay = "constant"
    follower_lr_decay: Decay = "constant"
    critic_lr_decay: Decay = "constant"
    multiplier_lr_decay: Decay = "constant"
    decay_iterations: Count = 1000
    optimizer: Literal["adam", "radam", "sgd", "soap"] = "adam"
    beta1: Momentum = 0.9
    beta2: Momentum = 0.99
    max_gradient_norm: Positive | None = None

    policy: NetworkName = "mlp"
    policy_layers: list[Count] = Field(default=[64, 64])
    init: Literal["orthogonal", "uniform"] = "orthogonal"
    parameter_bound: Positive | None = None
    action_noise: NonNegative = 0.1
    entropy: NonNegative = 0.03
    exploring_starts: Fraction = 0.0
    reachable_starts: Fraction = 0.0
    horizon_warmup: Natural = 0

    critic: Literal["separate", "shared", "minimax", "none"] = "separate"
    critic_network: NetworkName = "mlp"
    critic_layers: list[Count] = Field(default=[64, 64])
    gae_lambda: Fraction = 0.9
    normalize_advantages: bool = True
    backup_states: Count = 512
    noise_nodes: Annotated[Natural, Field(le=256)] = 0
    tremble: Fraction = 0.0
    lookahead: Annotated[Natural, Field(le=6)] = 0
    pruning: bool = False

    clip_ratio: Positive = 0.2
    epochs: Count = 8
    minibatches: Count = 8
    training_discount: Annotated[Positive, Field(le=1)] | None = None
    disturbance_warmup: Natural = 0

    clock: bool = True
    normalize: bool = True
    feasibility: Literal["always", "deployed", "never"] = "always"
    lagrangian: Literal["augmented", "paper"] = "augmented"
    penalty: Positive = 2.0
    multiplier: Literal["constant", "state"] = "constant"
    multiplier_max: Positive = 100.0

    mixed: bool = False
    iterate: Literal["last", "average"] = "last"
    average_from: Natural = 0
    frozen_leader: str | None = None
    frozen_follower: str | None = None

    start_from: str | None = None
    time_limit: Positive | None = None

    kernel: bool = True
    compile: bool = False
