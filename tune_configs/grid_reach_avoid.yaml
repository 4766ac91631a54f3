# Reach-avoid on a 5 x 5 grid, with advantages from the minimax critic; its gap is exact.
game: {name: grid_reach_avoid}
algorithm:
  gradient: reinforce
  clock: false
  normalize: false
  critic: minimax
  outer_iterations: 600
  inner_iterations: 1
  batch_size: 128
  backup_states: 256
  leader_lr: 5e-3
  follower_lr: 5e-3
  critic_lr: 5e-3
  leader_lr_decay: linear
  follower_lr_decay: linear
  critic_lr_decay: linear
  decay_iterations: 650
  entropy: 0.03
checkpoint: {every: 100}
