"""The figures of "Plants" in docs/results.md: sensors, goals to reach, attacks, and controllers to improve.

    python benchmarks/plants.py [PART ...]

`hamilton_jacobi` needs `pip install hj_reachability`. No reference here shares code with the product.
"""

import itertools
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import onnxruntime
import torch
from glider_grid import glider_value
from plant_games import Glider, NoisyCart, Quadrotor, UnknownMass, cascade
from reach_games import Docking, Homing, is_won
from scipy.optimize import minimize
from sensor_games import KEPT_OUT, LinearPlant, kalman_with_riccati, mean_cost
from shared import bare_trainer, command, row, timed

from ray_stackelberg import attack, load
from ray_stackelberg.saved.export import export_policies
from ray_stackelberg.saved.loading import Policies
from ray_stackelberg.training.threads import use_threads

PLANTS = Path(__file__).with_name("plant_games.py")


def trained(game, **settings):
    trainer, seconds = timed(lambda: bare_trainer(game, **settings).train(), time.process_time)
    return trainer.pair, f"{seconds:.0f} s"


def starts(game, count):
    return game.start(count, torch.Generator().manual_seed(5))


def kalman():
    for game in map(LinearPlant, range(KEPT_OUT, KEPT_OUT + 6)):
        pair, seconds = trained(game)
        ours, best = (mean_cost(game, each).mean() for each in (Policies(pair).control, kalman_with_riccati(game)))
        radius = torch.linalg.eigvals(game.A).abs().max()
        row(game.seed, f"states, sensors {[*game.C.T.shape]}", f"radius {radius:.2f}", f"{ours / best:.3f}", seconds)


def unknown_mass():
    """The worst corner of constant winds and masses, for each start."""
    game = UnknownMass()
    corners = list(itertools.product(*zip(*(each.tolist() for each in game.follower_actions.box()), strict=True)))
    controls = {
        "cascade": lambda measurement, memory, round: (cascade(measurement), None),
        "trained for one mass": Policies(trained(Quadrotor())[0]).control,
        "ours": Policies(trained(game)[0]).control,
    }
    for name, control in controls.items():
        row(name, f"{torch.stack([mean_cost(game, control, each, 500) for each in corners]).amax(dim=0).mean():.3f}")


def cart_filter(position_gain, speed_gain, log_process_noise):
    """A Kalman filter with the true start and sensor, and a state feedback."""
    motion, push, covariance, gains = (
        torch.tensor([[1, 0.2], [0, 1]]),
        torch.tensor([[0.04, 0.2]]),
        torch.eye(2) / 3,
        [],
    )
    for _ in range(NoisyCart.horizon):
        gains.append(covariance[0] / (covariance[0, 0] + 0.03**2))
        covariance = motion @ (covariance - gains[-1].outer(covariance[0])) @ motion.T
        covariance = covariance + float(np.exp(log_process_noise)) * push.T @ push

    def control(measurement, memory, round):
        guess = torch.zeros(len(measurement), 2) if memory is None else memory
        guess = guess + (measurement - guess[:, :1]) * torch.stack(gains)[round]
        action = -(float(position_gain) * guess[:, :1] + float(speed_gain) * guess[:, 1:]).clamp(-2, 2)
        return action, guess @ motion.T + action @ push

    return control


def noisy_cart():
    """The filter is tuned against the two constant pushes. Both then meet those, and `attack`."""
    game = NoisyCart()

    def held(control, count=4000):
        return float(torch.stack([mean_cost(game, control, each, count) for each in (-0.3, 0.3)]).amax(dim=0).mean())

    tuned = minimize(lambda gains: held(cart_filter(*gains), 1000), [3, 2.5, -2], method="Nelder-Mead", tol=1e-3).x
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "leader.onnx")
        model.write_bytes(export_policies(pair := trained(game)[0])[0]["leader.onnx"])
        row("ours", held(Policies(pair).control), attack(game, leader=model).worst_case)
    row("Kalman", held(cart_filter(*tuned)), attack(game, leader=cart_filter(*tuned)).worst_case, tuned)


def overlap(first, second):
    return f"{(first & second).sum() / (first | second).sum():.3f}"


def glider():
    state = starts(Glider(), 3000).numpy()
    truth = glider_value()(state) >= 0
    for verb in ("train", "solve"):
        with tempfile.TemporaryDirectory() as folder:
            said, seconds = timed(lambda verb=verb: command(verb, f"{PLANTS}:Glider", "--out", f"{folder}/run"))
            print(said)
            row(verb, overlap(load(f"{folder}/run").safety_margin(state, 0) >= 0, truth), f"{seconds:.0f} s")


def hamilton_jacobi():
    """It solves the Glider in continuous time, and so a slightly different game."""
    import hj_reachability as hj
    import jax.numpy as jnp

    class Motion(hj.ControlAndDisturbanceAffineDynamics):
        def open_loop_dynamics(self, state, time):
            return jnp.array([jnp.cos(state[2]), jnp.sin(state[2]), 0.0])

        def control_jacobian(self, state, time):
            return jnp.eye(3)[:, 2:]

        def disturbance_jacobian(self, state, time):
            return jnp.eye(3)[:, :2]

    motion = Motion("min", "max", hj.sets.Box(jnp.array([-1.5]), jnp.array([1.5])), hj.sets.Ball(jnp.zeros(2), 0.25))
    box = hj.sets.Box(np.array([-3.5, -2.5, -np.pi]), np.array([3, 2.5, np.pi]))
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, (66, 51, 40), periodic_dims=2)
    x, y = grid.states[..., 0], grid.states[..., 1]
    danger, distance = 0.6 - jnp.hypot(x, y), jnp.hypot(x - 1.5, y) - 0.4
    settings = hj.SolverSettings.with_accuracy(
        "high", value_postprocessor=lambda time, value: jnp.maximum(danger, jnp.minimum(distance, value))
    )
    value, seconds = timed(
        lambda: np.array(hj.step(settings, motion, grid, 0.0, jnp.maximum(danger, distance), -8.0, progress_bar=False))
    )
    state = starts(Glider(), 3000).numpy()
    found = np.array([grid.interpolate(jnp.asarray(value), each) for each in state]) <= 0
    row("hj_reachability", overlap(found, glider_value()(state) >= 0), f"{seconds:.0f} s")


def reach():
    for game in (Docking(2), Homing(5), Docking(4)):
        pair, seconds = trained(game)
        policies, state = Policies(pair), starts(game, 4000)
        is_claimed, truth = policies.safety_margin(state, 0) >= 0, game.can_be_won(state)
        found, lost = is_claimed[truth].double().mean(), (~is_won(game, policies.leader, state[is_claimed])).sum()
        row(game, f"{truth.double().mean():.0%} can be won", f"{found:.1%}", f"{lost} of {is_claimed.sum()}", seconds)


def gradient_attack(game, controller, start, steps=150):
    """Adam on whole sequences of wind, from each constant corner."""
    low, high = game.follower_actions.box()
    corners = torch.cartesian_prod(*torch.stack([low, high], dim=1))
    winds = corners.repeat_interleave(len(start), 0).repeat(game.horizon, 1, 1).requires_grad_()
    optimizer, worst = torch.optim.Adam([winds], 0.3, maximize=True), torch.zeros(len(start))
    for _ in range(steps):
        state, total = start.repeat(len(corners), 1), 0
        for wind in winds:
            state, cost, _ = game.step(state, controller(state), wind, None)
            total = total + cost
        worst = worst.maximum(total.detach().view(len(corners), -1).amax(dim=0))
        optimizer.zero_grad()
        total.sum().backward()
        optimizer.step()
        winds.data.clamp_(low, high)
    return float(worst.mean())


def attacks():
    game = Quadrotor()
    for name, controller in {
        "torch": cascade,
        "numpy": lambda state: cascade(torch.tensor(state.numpy())).numpy(),
    }.items():
        found, seconds = timed(lambda each=controller: attack(game, leader=each, games=200), time.process_time)
        start = torch.tensor(found.scenario().query("round == 0")[list(game.state_names)].to_numpy())
        row(
            name,
            found.worst_case,
            f"{found.worst_case / gradient_attack(game, cascade, start):.1%}",
            f"{seconds:.0f} s",
        )


def improve():
    whole, from_cascade = bare_trainer(Quadrotor()).planned, {"start_from": f"{PLANTS}:cascade"}
    half = {"outer_iterations": whole // 2, "decay_iterations": whole // 2}
    row("cascade", gradient_attack(Quadrotor(), cascade, start := starts(Quadrotor(), 200), 40))
    for settings in ({}, half, half | from_cascade):
        pair, seconds = trained(Quadrotor(), **settings)
        policies, rounds = Policies(pair), itertools.cycle(range(Quadrotor.horizon))
        row(
            settings,
            gradient_attack(Quadrotor(), lambda s, p=policies, r=rounds: p.leader(s, next(r)), start, 40),
            seconds,
        )


def regulator():
    game = Quadrotor(None, 0.98)
    pair, seconds = trained(game)
    model = onnxruntime.InferenceSession(export_policies(pair)[0]["leader.onnx"])
    winds = torch.cartesian_prod(torch.linspace(-2, 2, 3), torch.linspace(-1, 1, 3)).repeat_interleave(500, 0)
    state = starts(game, len(winds))
    for _ in range(3000):
        state = game.step(state, torch.tensor(model.run(None, {"state": state.numpy()})[0]), winds, None).state
    row(f"{(~(state.abs().amax(dim=1) < 3)).sum()} of {len(state)} flights lost", seconds)


PARTS = kalman, unknown_mass, noisy_cart, glider, hamilton_jacobi, reach, attacks, improve, regulator

if __name__ == "__main__":
    use_threads(1)
    for part in PARTS:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            print(part.__name__)
            part()
