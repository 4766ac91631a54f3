# What `make run` sweeps: step sizes and inner iterations of the paper's algorithm, at equal moves and on three seeds.
# The leader's spending comes out of the follower's budget.
game: {name: budget, params: {horizon: 4}}
algorithm:
  gradient: pathwise
  policy: linear
  action_noise: 0.02
  moves: 100000
  batch_size: 32
  follower_lr: 3e-2
  multiplier_lr: 3e-2
  leader_lr_decay: linear
  follower_lr_decay: linear
  multiplier_lr_decay: linear
  beta1: 0.5
  compile: false
evaluation: {games: 32}
checkpoint: {every: 100}
sweep:
  space:
    algorithm.leader_lr: {grid: [5e-3, 5e-2]}
    algorithm.inner_iterations: {grid: [1, 10]}
  seeds: [0, 1, 2]
