# A plain and a robust agent on Hopper, each against a fresh attack on its observations. Needs `gymnasium[mujoco]`.
game:
  name: gymnasium:Hopper-v5
  params: {adversary: observation}
algorithm:  # With the defaults, which suit shorter games, the plain agent learns only to fall forward.
  training_discount: 0.99
  gae_lambda: 0.95
  batch_size: 8
  leader_lr: 0.0005
  critic_lr: 0.001
  decay_iterations: 250
sweep:
  space:
    game.params.disturbance: {grid: [0, 0.15]}
  seeds: [0, 1, 2]
