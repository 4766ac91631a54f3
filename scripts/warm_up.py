"""Compiles and caches the numba code that most training needs. It starts no Ray."""

from ray_stackelberg.catalog.games import build_problem
from ray_stackelberg.config.settings import Settings
from ray_stackelberg.training.threads import use_threads
from ray_stackelberg.training.trainer import Trainer

use_threads(1)
for game, gradient in [
    ("reach_avoid", "reinforce"),
    ("budget", "pathwise"),
    ("budget", "minimax"),
    ("budget", "descent_ascent"),
]:
    Trainer(build_problem(game, {"horizon": 2}), Settings(gradient=gradient)).train(1)
