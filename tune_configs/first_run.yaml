# What `make run` sweeps: step sizes and inner iterations on the budget game, whose constraint couples the players.
game: {name: budget, params: {horizon: 12}}
algorithm:
  gradient: pathwise
  policy: linear
  outer_iterations: 300
  batch_size: 128
  follower_lr: 1e-2
  leader_lr_decay: linear
  follower_lr_decay: linear
  multiplier_lr_decay: linear
  decay_iterations: 300
  beta1: 0.5
  multiplier_lr: 3e-3
checkpoint: {every: 150}
sweep:
  space:
    algorithm.leader_lr: {grid: [3e-4, 1e-2]}
    algorithm.inner_iterations: {grid: [1, 10]}
