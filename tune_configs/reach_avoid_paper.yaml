# The Dubins-car game with the paper's recipe, unaltered.
game:
  name: reach_avoid
  params: {features: paper, capture_penalty: 0, discount: 0.99}
algorithm:
  gradient: reinforce
  clock: false
  normalize: false
  outer_iterations: 10_000
  inner_iterations: 3
  batch_size: 32
  leader_lr: 1e-3
  follower_lr: 1e-3
  critic_lr: 1e-3
  optimizer: radam
  beta1: 0.9
  beta2: 0.9
  policy_layers: [64, 64, 64, 64]
  init: uniform
  critic: shared
  critic_layers: [64, 64]
  gae_lambda: 1
  normalize_advantages: false
  entropy: 0
evaluation: {bellman: sampled}
checkpoint: {every: 1000}
sweep:
  seeds: [0, 1, 2, 3, 4]
