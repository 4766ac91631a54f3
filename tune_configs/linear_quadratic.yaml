# The linear-quadratic game, by pathwise gradients with a growing horizon.
game: {name: linear_quadratic}
algorithm:
  clock: false
  normalize: false
  feasibility: deployed
  gradient: pathwise
  policy: linear
  outer_iterations: 500
  inner_iterations: 2
  batch_size: 64
  leader_lr: 3e-2
  follower_lr: 1e-2
  leader_lr_decay: linear
  follower_lr_decay: linear
  decay_iterations: 450
  beta1: 0.5
  beta2: 0.9
  max_gradient_norm: 10
  action_noise: 0
  horizon_warmup: 200
checkpoint: {every: 50}
