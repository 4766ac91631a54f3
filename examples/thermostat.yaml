# The game in thermostat.py, with a multiplier that depends on the state.
game:
  name: thermostat.py:Thermostat
  params: {fuel_price: 0.5}
algorithm:
  gradient: pathwise
  multiplier: state
  outer_iterations: 200
  batch_size: 128
  leader_lr: 3e-3
  follower_lr: 3e-3
  multiplier_lr: 3e-3
  penalty: 20
checkpoint: {every: 50}
