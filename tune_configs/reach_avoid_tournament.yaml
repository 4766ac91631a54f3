# The Dubins-car game with the rules and recipe of the tournament in the paper's public code.
game:
  name: reach_avoid
  params:
    features: paper
    turn_degrees: 65
    capture_radius: 0.25
    arena: 4
    target: [0, -4]
    reach_bonus: 100
    capture_penalty: 0
    discount: 0.99
    leader_start: [0, -3, 1.5708]
    follower_start_x: [3, 3]
    follower_start_y: [3, 3]
algorithm:
  gradient: reinforce
  clock: false
  normalize: false
  mixed: true  # From one start, only the players' draws make two games differ.
  outer_iterations: 5000
  inner_iterations: 3
  batch_size: 32
  leader_lr: 1e-3
  follower_lr: 1e-3
  optimizer: radam
  beta1: 0.9
  beta2: 0.9
  policy_layers: [64, 64]
  init: uniform
  critic: none
  normalize_advantages: false
  entropy: 0
evaluation: {score: reference, bellman: sampled}
checkpoint: {every: 500}
sweep:
  seeds: [0, 1, 2, 3, 4]
