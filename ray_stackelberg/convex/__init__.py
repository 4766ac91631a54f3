"""Proved bounds on the value of a convex, piecewise-linear game, by robust dual dynamic programming.

| step | file |
| --- | --- |
| Follow the game's torch code into piecewise-linear expressions | `expressions.py`, `tracing.py`, `rounds.py` |
| Prove that the value is convex, and that the follower's vertices suffice | `model.py`, `rays.py`, `follower.py` |
| One round as a linear program, on cuts from below or on points from above | `programs.py`, `plan.py` |
| Add cuts and points until the two bounds meet | `solver.py` |
| Act on them | `players.py` |

The method is from Georghiou, Tsoukalas and Wiesemann, Operations Research 67(3), 2019.
"""
