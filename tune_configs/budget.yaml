# The budget game, by pathwise gradients and an augmented Lagrangian.
game: {name: budget}
algorithm:
  clock: false
  normalize: false
  feasibility: deployed
  gradient: pathwise
  policy: linear
  outer_iterations: 400
  batch_size: 256
  leader_lr: 2e-2
  follower_lr: 3e-2
  multiplier_lr: 3e-2
  critic_lr: 5e-3
  leader_lr_decay: linear
  follower_lr_decay: linear
  multiplier_lr_decay: linear
  decay_iterations: 400
  beta1: 0.5
  action_noise: 0.1
  gae_lambda: 0.5
checkpoint: {every: 50}
