"""Solvers for `min_x max_{y : g(x, y) >= 0} f(x, y)`, with no Ray. See docs/static.md."""

from .accuracy import Accuracy, estimate_accuracy, slater_bound
from .problem import Problem, Solution
from .sets import Ball, Box, Simplex
from .solvers import nested_sgda, oracle_sgd, simultaneous_gda

__all__ = [
    "Accuracy",
    "Ball",
    "Box",
    "Problem",
    "Simplex",
    "Solution",
    "estimate_accuracy",
    "nested_sgda",
    "oracle_sgd",
    "simultaneous_gda",
    "slater_bound",
]
