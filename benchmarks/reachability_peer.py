"""`solve` on Air3D against hj_reachability on ever finer grids, in CPU-seconds on one core, with compiling included.

    pip install hj_reachability; taskset -c 0 python benchmarks/reachability_peer.py

The reference is the peer's own answer on 71 x 56 x 60 nodes at `very_high`, so the overlap favours the peer.
"""

import os
import time

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import hj_reachability as hj
import jax
import numpy as np
from published import HERE, run
from shared import row, timed

from ray_stackelberg.training.threads import use_threads

#: The peer's box holds the starts and no more.
BOX = np.array([-6.0, -10.0, 0.0]), np.array([20.0, 10.0, 2 * np.pi])
SHAPES = (26, 20, 25), (36, 28, 35), (51, 40, 50)
#: The game's 28 rounds last 0.1 s each.
DURATION, SEPARATION = 2.8, 5


def peer_overlap(shape, accuracy):
    reference = np.load(HERE / "air3d_reference.npz")
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(hj.sets.Box(*BOX), shape, periodic_dims=2)
    settings = hj.SolverSettings.with_accuracy(accuracy, hamiltonian_postprocessor=hj.solver.backwards_reachable_tube)
    margin = np.linalg.norm(grid.states[..., :2], axis=-1) - SEPARATION
    margin = hj.step(settings, hj.systems.Air3d(), grid, 0.0, margin, -DURATION, progress_bar=False)
    found = np.asarray(jax.vmap(lambda state: grid.interpolate(margin, state))(reference["states"])) < 0
    known = reference["margin"] < 0
    return (found & known).sum() / (found | known).sum()


if __name__ == "__main__":
    use_threads(1)
    ours = run("Air3D", "solve", 0)
    row("solver", "overlap", "seconds", "seconds / ours")
    row("`solve`", f"{ours['overlap']:.4f}", f"{ours['seconds']:.1f}", 1)
    for shape in SHAPES:
        for accuracy in ("medium", "very_high"):
            overlap, seconds = timed(lambda given=(shape, accuracy): peer_overlap(*given), time.process_time)
            row(f"{shape}, `{accuracy}`", f"{overlap:.4f}", f"{seconds:.1f}", f"{seconds / ours['seconds']:.2f}")
