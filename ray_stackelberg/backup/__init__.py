"""The Bellman backup `V(s, t) = min_a max_{b feasible} E[r + γV(s', t + 1)]`, once for the whole package.

`quadrature` says which transitions the expectation is over, and `options` which actions the players choose among.
`q` has the backup itself, and `induction` the backward pass over a game's rounds. `fixed_point` takes its place
in a game with no last round.
"""
