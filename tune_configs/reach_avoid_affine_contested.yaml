# The affine game with the leader beside the target, where it can stop only some of the starts.
game: {name: reach_avoid_affine, params: {leader_start: [2.5, -3]}}
algorithm:
  clock: false
  normalize: false
  feasibility: deployed
  gradient: pathwise
  policy: linear
  parameter_bound: 5
  outer_iterations: 300
  batch_size: 128
  leader_lr: 1e-2
  follower_lr: 1e-2
  multiplier_lr: 0.1
  leader_lr_decay: linear
  follower_lr_decay: linear
  decay_iterations: 300
  penalty: 100
  max_gradient_norm: 100
checkpoint: {every: 50}
