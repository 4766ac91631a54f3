# The Dubins-car game by minimax backups and a pruned search of four rounds: our hardest players to beat.
game:
  name: reach_avoid
  params: {reward: reach_probability}
algorithm:
  gradient: minimax
  normalize: false
  schedule: simultaneous
  outer_iterations: 96_000
  decay_iterations: 96_000
  batch_size: 512
  exploring_starts: 0.1
  tremble: 0.015
  lookahead: 4
  pruning: true
  critic_layers: [128, 128, 128, 128]
  critic_lr: 3e-3
  policy_layers: [32]  # The search plays; these networks do not.
evaluation: {score: outcome_gap, games: 64, gap_games: 12}
checkpoint: {every: 24_000}
