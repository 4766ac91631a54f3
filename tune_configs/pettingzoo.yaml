# PettingZoo's tic-tac-toe by REINFORCE; set game.name=pettingzoo:MODULE for another environment.
game: {name: "pettingzoo:classic.tictactoe_v3"}
algorithm:
  gradient: reinforce
  clock: false
  normalize: false
  schedule: simultaneous
  outer_iterations: 1500
  batch_size: 64
  policy_layers: [128, 128]
  leader_lr: 3e-3
  follower_lr: 3e-3
  critic_lr: 3e-3
  leader_lr_decay: linear
  follower_lr_decay: linear
  decay_iterations: 1700
  entropy: 0.3
checkpoint: {every: 250}
