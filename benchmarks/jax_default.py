"""The default estimators against the same algorithms, networks and batches in JAX, on one core.

    taskset -c 0 python benchmarks/jax_default.py

A peer is one `jit` over many outer iterations, with its draws and SOAP inside. It is written for its one game, so it
projects in closed form. Its gradients are first held to ours on the same draws. Contenders take turns.
"""

import os
import time
from functools import partial

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import jax
import jax.numpy as jnp
import numpy as np
from default_path import NARROW, WIDE
from jax import random
from jax.lax import stop_gradient
from shared import bare_trainer, row, spread, timed

from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.estimators.batches import from_columns
from ray_stackelberg.training.threads import use_threads

ROLES = ("leader", "follower")
NETWORKS = (*ROLES, "critic")
WARM_UP, ITERATIONS, ROUNDS = 75, 100, 7


def array(tensor):
    return jnp.array(tensor.numpy())


def affine(block, values):
    return values @ block[:-1] + block[-1]


def picked(values, index):
    return values[jnp.arange(len(values)), index]


def soap(weights, state, gradient, rate, steps, betas):
    """One layer's step. Its `state` is Adam's two moments, and each side's covariance and eigenvectors."""
    mean, square, left, u, right, v = state
    left = betas[1] * left + (1 - betas[1]) * gradient @ gradient.T
    right = betas[1] * right + (1 - betas[1]) * gradient.T @ gradient
    turned = u.T @ gradient @ v
    mean, square = betas[0] * mean + (1 - betas[0]) * turned, betas[1] * square + (1 - betas[1]) * turned**2
    unbias = jnp.sqrt(1 - betas[1] ** steps)
    weights -= rate * unbias / (1 - betas[0] ** steps) * u @ (mean / (jnp.sqrt(square) + 1e-8 * unbias)) @ v.T

    def fresh_basis(covariance, basis):
        pushed = covariance @ basis
        order = jnp.argsort(-(basis * pushed).sum(axis=0))
        return jnp.linalg.qr((pushed / jnp.trace(covariance).clip(1e-30) + 1e-7 * basis)[:, order])[0]

    def refreshed():
        new_u, new_v = fresh_basis(left, u), fresh_basis(right, v)
        rows, columns = new_u.T @ u, new_v.T @ v
        return rows @ mean @ columns.T, rows**2 @ square @ (columns**2).T, new_u, new_v

    mean, square, u, v = jax.lax.cond(steps % 25 == 1, refreshed, lambda: (mean, square, u, v))
    return weights, (mean, square, left, u, right, v)


class Peer:
    """What both estimators share. `run` holds all that training changes, and begins as a copy of the trainer's."""

    def __init__(self, trainer):
        self.settings, self.game, statistics = trainer.settings, trainer.problem.game, trainer.pair.statistics
        games, self.count = trainer.sampler.estimator.games, self.settings.batch_size
        self.units = {role: jax.tree.map(array, statistics.observations[role]) for role in ROLES}
        self.whitening = jax.tree.map(array, statistics.whitening)
        self.bound = {role: array(statistics.actions[role].scale) for role in ROLES}
        self.rounds_left = array(games.rounds_left)
        left = jnp.arange(self.game.horizon, 0, -1.0)
        self.clock = jnp.stack([2 * left / self.game.horizon - 1, 2 * 0.85 ** (left - 1), 2 * 0.4 ** (left - 1)], 1)
        self.run = {"table": games.table, "rewards": games.reward_range[:2]}
        self.run = jax.tree.map(array, self.run | {"baseline": statistics.baseline, "scale": statistics.value})
        for name in NETWORKS:
            optimizer = trainer.updater.optimizers[name]
            rotation = optimizer.soap
            moments = zip(*map(rotation.blocks, (optimizer.mean, optimizer.square)), rotation.layers, strict=True)
            self.run[name] = list(map(array, rotation.blocks(optimizer.weights)))
            self.run[name + " moments"] = [tuple(map(array, (mean, square, *rest))) for mean, square, rest in moments]
            self.run[name + " steps"] = jnp.float32(optimizer.steps)

    def inputs(self, role, observation, round):
        values = (observation - self.units[role].centre) / self.units[role].scale
        values = values @ self.whitening[role] if self.whitening else values
        clock = jnp.broadcast_to(self.clock[round.clip(max=self.game.horizon - 1)], (*values.shape[:-1], 3))
        return jnp.concatenate([values, clock], axis=-1)

    def value(self, run, state, round):
        predicted = self.predicted(run["critic"], self.inputs("leader", state, round))
        return jnp.where(round < self.game.horizon, predicted * run["scale"] + run["baseline"][round], 0)

    def target(self, run, value, round):
        low, high = -run["rewards"][0] * self.rounds_left[round], run["rewards"][1] * self.rounds_left[round]
        return (value.clip(low, high) - run["baseline"][round]) / run["scale"]

    def late_starts(self, start, uniform):
        round = jnp.floor(uniform * 4 * self.game.horizon)
        return jnp.concatenate([start, jnp.where(round < self.game.horizon, round, 0)[:, None]], axis=1)

    def advanced(self, run, next_state, reward, round, restart):
        is_far = abs(self.inputs("leader", next_state, round)).max(axis=1) >= 30
        rows = jnp.concatenate([next_state, round[:, None] + 1.0], axis=1)
        usual = reward[: self.usual_games]
        rate = 0.02 * (run["leader steps"] <= 0.3 * self.settings.decay_iterations)
        scale = abs(usual - usual.mean()).mean() * jnp.sqrt(self.rounds_left[0])
        return run | {
            "table": jnp.where((is_far | (round + 1 >= self.game.horizon))[:, None], restart, rows),
            "rewards": jnp.maximum(run["rewards"], jnp.stack([-reward.min(), reward.max()])),
            "baseline": run["baseline"] + rate * (usual.mean() * self.rounds_left - run["baseline"]),
            "scale": run["scale"] + rate * (scale - run["scale"]),
        }

    def step(self, players, run, key):
        gradients, run = self.gradients(players, run, self.draw(players, key))
        settings, decay = self.settings, 1 - run["leader steps"] / self.settings.decay_iterations
        for name, layers in gradients.items():
            steps, rate = run[name + " steps"] + 1, decay * getattr(settings, f"{name}_lr")
            step = partial(soap, rate=rate, steps=steps, betas=(settings.beta1, settings.beta2))
            weights, moments = zip(*map(step, run[name], run[name + " moments"], layers), strict=True)
            run = run | {name: list(weights), name + " moments": list(moments), name + " steps": steps}
        return run

    @partial(jax.jit, static_argnums=(0, 1))
    def train(self, iterations, run, key):
        def outer(run, key):
            for players, each in zip(self.schedule, random.split(key, len(self.schedule)), strict=True):
                run = self.step(players, run, each)
            return run, None

        return jax.lax.scan(outer, run, random.split(key, iterations))[0]


class ThermostatMinimax(Peer):
    schedule = (("follower",), ("leader",))
    usual_games = None

    def __init__(self, trainer):
        super().__init__(trainer)
        self.reachable = array(trainer.pair.state("reachable")).reshape(-1, 2)

    @staticmethod
    def network(blocks, values):
        for block in blocks[:-1]:
            values = jax.nn.relu(affine(block, values))
        return affine(blocks[-1], values)

    def predicted(self, blocks, inputs):
        return jnp.sinh(self.network(blocks, inputs)[..., 0].clip(-10, 10))

    def play(self, state, heat, draught, noise):
        error = self.game.insulation * state + heat + draught + 0.05 * noise
        return error, error**2 + self.game.fuel_price * heat**2

    def draw(self, players, key):
        count, (first, second) = self.count, random.split(key)
        normal, uniform = random.normal(first, (count, 6)), random.uniform(second, (count, 19))
        drawn = {}
        for at, role in enumerate(ROLES):
            pairs = int(role in players)
            lengths, directions = normal[:, at : at + pairs], normal[:, 2 + at : 2 + at + pairs]
            drawn[role] = [None, lengths, directions, uniform[:, 3 * at : 3 * at + 3]]
        within, side = uniform[:, 6:14].T.reshape(2, 2, count, 2)
        half = jax.scipy.special.ndtri(((jnp.arange(2) + within) / 4).clip(1e-7)) * jnp.sign(side - 0.5)
        drawn["backups"] = jnp.concatenate([half, -half], axis=2)
        drawn["round"] = uniform[:, 14:18], normal[:, 4]
        return drawn | {"restarts": (self.late_starts(2 * normal[:, 5:], uniform[:, 16]), uniform[:, 18])}

    def candidates(self, role, stepping, drawn, output):
        """In the action's units, `[states, moves, candidates]`, for an `output` `[states, moves, 1]`."""
        lengths, directions, uniform = (each.reshape(self.count, 1, -1) for each in drawn[1:])
        own, inner = output.clip(-1, 1), 2 * uniform - 1
        step, corner = self.settings.action_noise * jnp.exp(1.2 * lengths) * directions, jnp.sign(inner[..., :1])
        if role == "leader":
            far = [corner, inner[..., 1:]] if stepping else [1.2 * inner[..., :1]]
        else:
            far = [corner, -corner, inner[..., 1 : 1 + stepping]]
        far = [jnp.broadcast_to(each, (*own.shape[:2], each.shape[2])) for each in far]
        return jnp.concatenate([own, own + step, own - step, *far], axis=2).clip(-1, 1)

    def policy_loss(self, blocks, inputs, points, gain):
        output = self.network(blocks, inputs)[:, 0]
        way, outside = picked(points, gain.argmax(axis=1)) - points[:, 0], output - points[:, 0]
        slope = (gain.max(axis=1) - gain[:, 0]) / (way**2 + 0.05**2)
        return stop_gradient(0.05 * (outside - outside.clip(-0.2, 0.2)) - slope * way) @ output / self.count

    def critic_loss(self, blocks, inputs, target):
        output, predicted = self.network(blocks, inputs)[:, 0], self.predicted(blocks, inputs)
        return stop_gradient(((predicted - target) / jnp.sqrt(1 + predicted**2)).clip(-3, 3)) @ output / self.count

    def gradients(self, players, run, drawn):
        state, round = run["table"][:, 0], run["table"][:, 1].astype(int)
        uniform, noise = drawn["round"]
        chosen_by, valued_by = (each.reshape(self.count, -1) for each in drawn["backups"])

        def q_of(state, round, heat, draught, noise):
            error, reward = self.play(state[..., None], heat[..., None], draught[..., None], noise)
            return (reward + self.game.discount * self.value(run, error[..., None], round[..., None] + 1)).mean(-1)

        def epsilon_greedy(gain, uniform, epsilon):
            at_random = (uniform / epsilon.clip(1e-9) * gain.shape[1]).clip(max=gain.shape[1]).astype(int)
            return jnp.where(uniform < epsilon, at_random, gain.argmax(axis=1))

        inputs = self.inputs("leader", state[:, None], round)
        output = self.network(run["leader"], inputs)[:, None]
        points = self.candidates("leader", "leader" in players, drawn["leader"], output)[:, 0]
        heat = points * self.bound["leader"]
        seen = self.inputs("follower", jnp.stack(jnp.broadcast_arrays(state[:, None], heat), 2), round[:, None])
        output, limit = self.network(run["follower"], seen), (0.3 + 0.2 * heat**2)[..., None]
        replies = self.candidates("follower", "follower" in players, drawn["follower"], output).clip(-limit, limit)
        q = q_of(state[:, None, None], round[:, None, None], heat[..., None], replies, chosen_by[:, None, None])
        gain, leader_gain = q / run["scale"], -q.max(axis=2) / run["scale"]

        best = leader_gain.argmax(axis=1)
        best_reply = picked(picked(replies, best), picked(q, best).argmax(axis=1))
        target = self.target(run, q_of(state, round, picked(heat, best), best_reply, valued_by), round)
        found = {"critic": jax.grad(self.critic_loss)(run["critic"], inputs, target)}
        if "leader" in players:
            found["leader"] = jax.grad(self.policy_loss)(run["leader"], inputs, points, leader_gain)
        if "follower" in players:
            other = (uniform[:, 3] * points.shape[1]).astype(int)
            rows = (jnp.concatenate([picked(each, best), picked(each, other)]) for each in (seen, replies, gain))
            found["follower"] = jax.grad(self.policy_loss)(run["follower"], *rows)

        epsilon = 0.6 * jnp.linspace(0, 1, self.count) ** 2
        move = epsilon_greedy(leader_gain, uniform[:, 0], epsilon)
        reply = picked(picked(replies, move), epsilon_greedy(picked(gain, move), uniform[:, 1], epsilon))
        error, reward = self.play(state, picked(heat, move), reply, noise.ravel())
        start, place = drawn["restarts"][0], drawn["restarts"][1] / self.settings.reachable_starts
        reached = self.reachable[(place * len(self.reachable)).astype(int) % len(self.reachable)]
        return found, self.advanced(run, error[:, None], reward, round, jnp.where(place[:, None] < 1, reached, start))


class MassesDescentAscent(Peer):
    schedule = (ROLES,)

    def __init__(self, trainer):
        super().__init__(trainer)
        self.motion, self.usual_games = array(self.game.motion), self.count // 4
        self.state_by_inputs = jnp.diag(self.units["leader"].scale) @ jnp.linalg.inv(self.whitening["leader"])

    def network(self, blocks, inputs):
        relus, squares = jnp.split(affine(blocks[0], inputs), [self.settings.policy_layers[0]], axis=-1)
        hidden = jax.nn.relu(affine(blocks[1], jnp.concatenate([jax.nn.relu(relus), squares**2], axis=-1)))
        heads = affine(blocks[2], jnp.concatenate([inputs, squares**2, hidden], axis=-1))
        heads = heads.reshape(*inputs.shape[:-1], 4, -1)
        return heads[..., 0, :] + (heads[..., 1:, :] * inputs[..., -3:, None]).sum(axis=-2)

    def predicted(self, blocks, inputs):
        return self.network(blocks, inputs)[..., 0]

    def play(self, state, move, reply):
        motors = move * self.bound["leader"]
        state = state @ self.motion[:6] + motors @ self.motion[6:8] + reply * self.bound["follower"] * self.motion[8]
        return state, abs(state).sum(axis=-1) + 0.2 * abs(motors).sum(axis=-1)

    def draw(self, players, key):
        first, second = random.split(key)
        normal, uniform = random.normal(first, (self.count, 5)), random.uniform(second, (self.count, 12))
        drawn = {"restarts": [self.late_starts(2 * uniform[:, 5:11] - 1, uniform[:, 11])]}
        for role, at, end in [("leader", 0, 3), ("follower", 3, 5)]:
            step = self.settings.action_noise * jnp.exp(normal[:, at, None]) * normal[:, at + 1 : end]
            drawn[role] = uniform[:, at], step, 1.2 * (2 * uniform[:, at + 1 : end] - 1)
        return drawn

    def explore(self, point, chance, step, anywhere):
        epsilon = 0.5 * jnp.linspace(0, 1, self.count) ** 2
        other = jnp.where((chance < epsilon / 4)[:, None], anywhere, point + step)
        return jnp.where((chance < epsilon)[:, None], other, point).clip(-1, 1), chance < epsilon

    @staticmethod
    def best_reply(q_of, own):
        """One ascent step with a line search, and then the other end. `q_of` takes `[candidates, states, 1]`."""
        q, pull_back = jax.vjp(q_of, own)
        (gradient,) = pull_back(jnp.ones_like(q))
        direction = jnp.sign(gradient)
        first = (own + jnp.array([0.03, 100])[:, None, None] * direction).clip(-1, 1)
        first_q, probe = q_of(first), first[0] - own
        rise = (gradient * probe)[:, 0]
        bend = rise - (first_q[0] - q)
        to_peak = jnp.where(bend > 0, rise / (2 * bend), jnp.inf).clip(0, 2 / 0.03)
        others = [own + to_peak[:, None] * probe, own + 0.3 * direction, jnp.where(gradient < 0, 1.0, -1.0)]
        second = jnp.stack(others).clip(-1, 1)
        winner = jnp.concatenate([q[None], first_q, q_of(second)]).argmax(axis=0)
        return picked(jnp.concatenate([own[None], first, second]).swapaxes(0, 1), winner)

    def gradients(self, players, run, drawn):
        state, round = run["table"][:, :-1], run["table"][:, -1].astype(int)

        def q_of(state, move, reply):
            next_state, reward = self.play(state, move, reply)
            return reward + self.game.discount * self.value(run, next_state, round + 1)

        inputs = self.inputs("leader", state, round)
        output, leader_back = jax.vjp(self.network, run["leader"], inputs)
        move, explored = self.explore(output, *drawn["leader"])
        seen = self.inputs("follower", jnp.concatenate([state, move * self.bound["leader"]], axis=1), round)
        own_reply, follower_back = jax.vjp(lambda blocks: self.network(blocks, seen), run["follower"])
        reply = self.best_reply(partial(q_of, state, move), own_reply.clip(-1, 1))
        q, pull_back = jax.vjp(partial(q_of, reply=reply), state, move)
        by_state, by_move = pull_back(jnp.ones_like(q) / run["scale"])
        target, own = self.target(run, q, round), output.clip(-1, 1)
        wanted_slope = by_state @ self.state_by_inputs + leader_back(by_move * (output == own))[1][:, :6]

        def critic_loss(blocks):
            value, pull_back = jax.vjp(partial(self.predicted, blocks), inputs)
            error, slope_error = value - target, pull_back(jnp.ones_like(value))[0][:, :6] - wanted_slope
            relevance, count = 1 / jnp.sqrt(1 + value**2), (~explored).sum()
            weight = relevance * ~explored
            weighted = slope_error * weight[:, None]
            mean_error, mean_slope_error = weight @ abs(error) / count, abs(weighted).mean(axis=1).sum() / count
            importance = ((mean_error / mean_slope_error) ** 2).clip(max=1)
            weighted = importance * weighted.clip(-10 * mean_slope_error, 10 * mean_slope_error)
            loss = stop_gradient((error * weight).clip(-3, 3)) @ error + (stop_gradient(weighted) * slope_error).sum()
            return loss / self.count, (weight, (error * relevance - 3 * mean_error).clip(0, 3) * explored)

        critic, (weight, gain) = jax.grad(critic_loss, has_aux=True)(run["critic"])
        outside, way = output - own, move - own
        secant = gain[:, None] * way / ((way**2).sum(axis=1, keepdims=True) + 0.1)
        slope = (jnp.where(outside * by_move < 0, 0, by_move) * weight[:, None] - secant).clip(-10, 10)
        leader = leader_back((slope + 0.05 * (outside - outside.clip(-0.05, 0.05))) / self.count)[0]
        (follower,) = follower_back((own_reply - reply).clip(-0.05, 0.05) / self.count)

        next_state, reward = self.play(state, move, self.explore(reply, *drawn["follower"])[0])
        run = self.advanced(run, next_state, reward, round, drawn["restarts"][0])
        return {"leader": leader, "follower": follower, "critic": critic}, run


def difference(trainer, peer):
    """The largest distance between the two's gradients, as a share of the gradient's length."""
    found, estimator = [], trainer.sampler.estimator
    for inner, players in enumerate(peer.schedule):
        step = GradientStep(WARM_UP, inner, players)
        drawn = jax.tree.map(array, estimator.random.of_step(step, slice(0, peer.count)))
        theirs = jax.jit(partial(peer.gradients, players))(peer.run, drawn)[0]
        batch = from_columns(estimator.batch_type, trainer.sampler.sample(step).columns)
        for name, ours in next(trainer.updater.gradients(step, batch)).items():
            flat = np.concatenate([np.ravel(block) for block in theirs[name]])
            found.append(np.linalg.norm(ours.detach().numpy() - flat) / np.linalg.norm(flat))
    return max(found)


def main():
    use_threads(1)
    row("outer iterations a CPU-second", "ours", "JAX", "ours / JAX", "gradients differ by")
    for source, kind in [(NARROW, ThermostatMinimax), (WIDE, MassesDescentAscent)]:
        trainer = bare_trainer(source).train(WARM_UP)
        peer = kind(trainer)

        def theirs(peer=peer):
            return jax.block_until_ready(peer.train(ITERATIONS, peer.run, random.key(0)))

        differs = difference(trainer, peer)
        assert differs < 1e-2, differs
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(theirs()))
        contenders = partial(trainer.train, ITERATIONS), theirs
        paces = [[ITERATIONS / timed(each, time.process_time)[1] for each in contenders] for _ in range(ROUNDS)]
        medians = (f"{np.median(each):.0f}" for each in zip(*paces, strict=True))
        row(kind.__name__, *medians, spread([ours / other for ours, other in paces], 2), f"{differs:.0e}")


if __name__ == "__main__":
    main()
