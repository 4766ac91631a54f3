# Connect Four with the convolutional policy in connect_four.py.
game: {name: "pettingzoo:classic.connect_four_v3"}
algorithm: {policy: "connect_four.py:Lines", time_limit: 120}
