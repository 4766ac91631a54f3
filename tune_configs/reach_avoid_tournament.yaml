# The Dubins-car game under the rules and the recipe of the tournament in the paper's public code.
game:
  name: reach_avoid
  params:
    features: paper
    capture_penalty: 0
    turn_degrees: 65
    capture_radius: 0.25
    arena: 4
    target: [0, -4]
    reach_bonus: 100
algorithm:
  gradient: reinforce
  clock: false
  normalize: false
  outer_iterations: 1250 # 5,000 batches.
  inner_iterations: 3
  batch_size: 32
  optimizer: radam
  beta1: 0.9
  beta2: 0.9
  policy_layers: [64, 64]
  init: uniform
  critic: shared
  critic_lr: 1e-30 # No baseline is learned.
  gae_lambda: 1
  normalize_advantages: false
  entropy: 0
checkpoint: {every: 250}
sweep:
  seeds: [0, 1, 2, 3, 4]
