# Does nesting help? Six schedules at equal moves, each at three step sizes, with the paper's estimator.
# Only `nested` reads inner_iterations, so the other schedules run once. docs/paper.md runs it on three games.
game: {name: budget}
algorithm:
  gradient: pathwise
  policy: linear
  clock: false
  normalize: false
  feasibility: deployed
  moves: 600000
  batch_size: 32
  follower_lr: 3e-2
  multiplier_lr: 3e-2
  leader_lr_decay: linear
  follower_lr_decay: linear
  multiplier_lr_decay: linear
  beta1: 0.5
evaluation: {games: 32}
checkpoint: {every: 10000}  # Each trial is scored once, at its end.
sweep:
  space:
    algorithm.schedule: {grid: [nested, simultaneous, extragradient, optimistic]}
    algorithm.inner_iterations: {grid: [1, 3, 10]}
    algorithm.leader_lr: {grid: [5e-3, 2e-2, 8e-2]}
  seeds: [0, 1, 2, 3, 4]
