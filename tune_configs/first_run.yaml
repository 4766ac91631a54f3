# What `make run` sweeps: step sizes and inner iterations of nested descent ascent, on a game too wide for a grid.
# Two motors steady three coupled oscillators, and a disturbance pushes all three.
game:
  name: linear_quadratic
  params:
    horizon: 10
    discount: 0.9
    A:
      - [0.9, 0.3, 0, 0, 0, 0]
      - [-0.3, 0.9, 0.1, 0, 0, 0]
      - [0, 0, 0.9, 0.3, 0, 0]
      - [0.1, 0, -0.3, 0.9, 0.1, 0]
      - [0, 0, 0, 0, 0.9, 0.3]
      - [0, 0, 0.1, 0, -0.3, 0.9]
    B: [[0, 0], [1, 0], [0, 0], [0, 0], [0, 0], [0, 1]]
    C: [[0.15, 0, 0], [0, 0, 0], [0, 0.15, 0], [0, 0, 0], [0, 0, 0.15], [0, 0, 0]]
algorithm:
  gradient: descent_ascent
  outer_iterations: 400
  decay_iterations: 400
  batch_size: 128
evaluation: {score: reference}
sweep:
  space:
    algorithm.leader_lr: {grid: [1e-4, 3e-3]}
    algorithm.inner_iterations: {grid: [1, 4]}
