# The game in thermostat.py. Nothing about training needs to be set.
game:
  name: thermostat.py:Thermostat
  params: {fuel_price: 0.5}
