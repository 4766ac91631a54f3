# The Dubins-car game in self-play, with our best REINFORCE recipe.
game: {name: reach_avoid}
algorithm:
  gradient: reinforce
  clock: false
  normalize: false
  outer_iterations: 4000
  inner_iterations: 3
  batch_size: 32
  policy_layers: [64, 64, 64, 64]
  leader_lr: 1e-3
  follower_lr: 1e-3
  leader_lr_decay: linear
  follower_lr_decay: linear
  decay_iterations: 4400
  entropy: 0.1
evaluation: {score: outcome_gap, bellman: played}
checkpoint: {every: 400}
sweep:
  space:
    algorithm.leader_lr: {loguniform: [1e-4, 3e-3]}
    algorithm.follower_lr: {loguniform: [1e-4, 3e-3]}
    algorithm.inner_iterations: {grid: [1, 3, 10]}
  seeds: [0, 1, 2]
  scheduler: asha
