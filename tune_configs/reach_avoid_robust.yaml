# The Dubins-car game with the minimax critic and two rounds of lookahead.
game:
  name: reach_avoid
  params: {reward: reach_probability}
algorithm:
  gradient: reinforce
  clock: false
  normalize: false
  critic: minimax
  schedule: simultaneous
  outer_iterations: 20_000
  batch_size: 64
  backup_states: 1024
  exploring_starts: 0.5
  tremble: 0.1
  lookahead: 2
  critic_layers: [128, 128, 128]
  critic_lr: 2e-3
  critic_lr_decay: linear
  leader_lr_decay: linear
  follower_lr_decay: linear
  decay_iterations: 20_000
evaluation: {games: 64, gap_games: 12}
checkpoint: {every: 4000}
