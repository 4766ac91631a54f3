# A short sweep of step sizes and inner iterations on the Dubins-car game.
game: {name: reach_avoid}
algorithm:
  gradient: reinforce
  clock: false
  normalize: false
  outer_iterations: 600
  leader_lr_decay: linear
  follower_lr_decay: linear
  decay_iterations: 800
  entropy: 0.1
# Against the chaser and the goal seeker. So short a run has the widest gap in outcomes whatever its settings.
evaluation: {score: reference}
checkpoint: {every: 100}
sweep:
  space:
    algorithm.leader_lr: {grid: [3e-4, 2e-3]}
    algorithm.follower_lr: {grid: [3e-4, 2e-3]}
    algorithm.inner_iterations: {grid: [1, 3]}
