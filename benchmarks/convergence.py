"""Error against gradient evaluations for the three static solvers, beside the theorem's rates.

    python benchmarks/convergence.py [docs/images/convergence.png]

The problem is min_x max_{y <= -x} x² + y + 1 with noise of 0.1. Its leader's value is x² - x + 1, so the
error of x is (x - 1/2)². Each curve is the mean of five seeds, for the average over all iterates.
"""

import sys
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure

from ray_stackelberg.minmax import Box, Problem, nested_sgda, oracle_sgd, simultaneous_gda

EVALUATIONS = 3000
PROBLEM = Problem(
    objective=lambda x, y: x**2 + y + 1 + 0.1 * (torch.randn(1) * x + torch.randn(1) * y),
    constraint=lambda x, y: -x - y + 0.1 * torch.randn(1),
    leader_set=Box([-1], [1]),
    follower_set=Box([-1], [1]),
)
SOLVERS = {
    "nested SGDA": partial(nested_sgda, PROBLEM, iterations=EVALUATIONS // 6),
    "oracle SGD": partial(oracle_sgd, PROBLEM, lambda x: (-x, [1.0]), iterations=EVALUATIONS),
    "simultaneous GDA": partial(simultaneous_gda, PROBLEM, iterations=EVALUATIONS),
}


def errors(solver, seed):
    points = []
    solver(seed=seed, average_from=0, callback=lambda spent, x: points.append((spent, float(x - 0.5) ** 2)))
    return points


if __name__ == "__main__":
    torch.set_num_threads(1)
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, solver in SOLVERS.items():
        spent, error = np.mean([errors(solver, seed) for seed in range(5)], axis=0).T
        axes.loglog(spent, error, label=name)
        print(f"{name}: error {error[-1]:.2g} after {spent[-1]:.0f} evaluations")
    spent = np.array([17, EVALUATIONS])
    rates = [
        (4, ":", "nested theorem, n^(-1/4)"),
        (2, "--", "oracle theorem, n^(-1/2)"),
        (1, "-.", "oracle, strongly convex, 1/n"),
    ]
    for power, style, label in rates:
        axes.loglog(spent, 0.25 * (spent / spent[0]) ** (-1 / power), style, color="grey", label=label)
    axes.set(xlabel="gradient evaluations n", ylabel="leader's error in value")
    axes.legend()
    figure.savefig(sys.argv[1] if sys.argv[1:] else "convergence.png", dpi=110)
