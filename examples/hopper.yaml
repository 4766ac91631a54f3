# A plain and a robust agent on Hopper, each against a fresh attack on its observations. Needs `gymnasium[mujoco]`.
game:
  name: gymnasium:Hopper-v5
  params: {adversary: observation}
sweep:
  space:
    game.params.disturbance: {grid: [0, 1.0]}
  seeds: [0, 1, 2]
