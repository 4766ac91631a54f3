# Tic-tac-toe with a model, the minimax critic and lookahead; its gap is exact.
game: {name: tic_tac_toe}
algorithm:
  gradient: reinforce
  clock: false
  normalize: false
  critic: minimax
  schedule: simultaneous
  outer_iterations: 1000
  batch_size: 128
  backup_states: 256
  exploring_starts: 0.5
  tremble: 0.05
  lookahead: 1
  leader_lr: 5e-3
  follower_lr: 5e-3
  critic_lr: 5e-3
checkpoint: {every: 250}
